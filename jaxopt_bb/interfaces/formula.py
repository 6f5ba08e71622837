"""Read a formula by a small grammar. Its text is never run as code.

chain   = sum (("<" | "<=" | "=" | ">=" | ">") sum)+
sum     = product (("+" | "-") product)*
product = signed (("*" | "/") signed | power)*      the last is 2x, 3(x + 1), (x)(y)
signed  = ("+" | "-")* power
power   = atom superscript? ("^" signed)?
atom    = number | name | name "(" sum ("," sum)* ")" | "(" sum ")" | "|" sum "|" | "√" power

A product without a sign is refused where people read it in two ways: 1/2x, e^-2x and √2x.
"""

import contextlib
import difflib
import functools
import math
import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp
import jax.scipy.special

from jaxopt_bb.interfaces import formula_nodes as nodes
from jaxopt_bb.interfaces.formula_nodes import Formula, Node
from jaxopt_bb.interfaces.tokens import FormulaError, Token, tokenize

MAX_NESTING = 50

CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_ARC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_UNARY: dict[str, Callable[..., Any]] = {
    **{name: getattr(jnp, name) for name in _ARC},
    **{prefix + name: getattr(jnp, "arc" + name) for name in _ARC for prefix in ("a", "arc")},
    **{name: getattr(jnp, name) for name in ("exp", "expm1", "log", "log2", "log10", "log1p")},
    **{name: getattr(jnp, name) for name in ("sqrt", "cbrt", "abs", "sign", "floor", "ceil")},
    "ln": jnp.log,
    "erf": jax.scipy.special.erf,
}
_FOLDING: dict[str, Callable[..., Any]] = {
    "min": jnp.minimum,
    "max": jnp.maximum,
    "hypot": lambda a, b: jnp.sqrt(a**2 + b**2),
}
FUNCTIONS = (*_UNARY, *_FOLDING)
_WHOLE_VALUED, _KEEPING_THE_SPACING = ("sign", "floor", "ceil"), ("abs", "min", "max")
_RELATIONS = ("<", "<=", "=", ">=", ">")


class Comparison(NamedTuple):
    """`difference`, the left side less the right one, stands in this relation to zero."""

    difference: Node
    relation: str


def _called(name: str, *arguments: Node) -> Node:
    denominator = 1 if name in _WHOLE_VALUED else None
    if name in _KEEPING_THE_SPACING:
        denominator = nodes.common_denominator(*arguments)
    function = _UNARY.get(name, lambda *values: functools.reduce(_FOLDING[name], values))
    return nodes.applied(function, *arguments, denominator=denominator)


class _Parser:
    def __init__(
        self, text: str, variables: Collection[str], integers: Mapping[str, float]
    ) -> None:
        self._text, self._variables, self._integers = text, variables, integers
        self._tokens = tokenize(text)
        self._index = self._depth = 0

    @property
    def _next(self) -> Token:
        return self._tokens[self._index]

    def _take(self) -> Token:
        self._index += 1
        return self._tokens[self._index - 1]

    def _accept(self, *symbols: str) -> str | None:
        return (
            self._take().text
            if self._next.kind == "symbol" and self._next.text in symbols
            else None
        )

    def _fail(self, complaint: str, token: Token | None = None) -> NoReturn:
        raise FormulaError(complaint, self._text, (token or self._next).position)

    def _unexpected(self, wanted: str) -> NoReturn:
        if self._next.text == ",":
            self._fail("A comma only separates the arguments of a function. Write 1.5, not 1,5.")
        found = "the end of the formula" if self._next.kind == "end" else repr(self._next.text)
        self._fail(f"Expected {wanted}, but found {found}.")

    @contextlib.contextmanager
    def _nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_NESTING:
            self._fail(f"The formula is nested more than {MAX_NESTING} deep; use file.py:name.")
        yield
        self._depth -= 1

    def whole(self) -> Node:
        node = self._sum()
        if self._next.kind != "end":
            self._unexpected("an operator")
        return node

    def comparisons(self) -> list[Comparison]:
        left, found = self._sum(), []
        while relation := self._accept(*_RELATIONS):
            right = self._sum()
            found.append(Comparison(nodes.chain(left, [("-", right)]), relation))
            left = right
        if not found or self._next.kind != "end":
            self._unexpected("<=, >=, =, < or >")
        return found

    def _sum(self) -> Node:
        first, rest = self._product(), []
        while symbol := self._accept("+", "-"):
            rest.append((symbol, self._product()))
        return nodes.chain(first, rest)

    def _product(self) -> Node:
        first = self._signed()
        rest: list[tuple[str, Node]] = []
        while True:
            if symbol := self._accept("*", "/"):
                rest.append((symbol, self._signed()))
            elif self._factor_follows:
                if rest and rest[-1][0] == "/":
                    self._fail(
                        "This could multiply the divisor or the quotient. Add brackets or *."
                    )
                rest.append(("*", self._power()))
            else:
                return nodes.chain(first, rest)

    @property
    def _factor_follows(self) -> bool:
        return self._next.kind == "name" or self._next.text in ("(", "√")

    def _may_reach_further(self, start: int) -> bool:
        """Whether the operand read since `start` could be meant to take in the next factor."""
        ends = self._tokens[start].text, self._tokens[self._index - 1].text
        return self._factor_follows and ends != ("(", ")")

    def _signed(self) -> Node:
        negative = False
        while symbol := self._accept("+", "-"):
            negative ^= symbol == "-"
        node = self._power()
        return nodes.negated(node) if negative else node

    def _power(self) -> Node:
        node = self._atom()
        if self._next.kind == "superscript":
            node = nodes.power(node, Node(float(self._take().text)))
        if self._accept("^"):
            start = self._index
            with self._nested():
                exponent = self._signed()
            # The space in x^2 y ends the exponent, but that in e^-k t or in e^2 x may not.
            token = self._tokens[start]
            is_monomial = node.varies and token.kind == "number" and self._index == start + 1
            is_apart = token.position + len(token.text) < self._next.position
            if self._may_reach_further(start) and not (is_monomial and is_apart):
                self._fail("This could multiply the exponent or the power. Add brackets or *.")
            node = nodes.power(node, exponent)
        return node

    def _root(self) -> Node:
        start, radicand = self._index, self._power()
        if self._may_reach_further(start):
            self._fail("This could stand under the root or beside it. Add brackets or *.")
        return _called("sqrt", radicand)

    def _atom(self) -> Node:
        if self._next.kind == "number":
            if math.isinf(float(self._next.text)):
                self._fail("This number is too large for float64.")
            return nodes.decimal(float(self._take().text))
        if self._next.kind == "name":
            return self._named(self._take())
        symbol = self._accept("(", "|", "√")
        if symbol is None:
            self._unexpected("a number, a name or '('")
        with self._nested():
            if symbol == "√":
                return self._root()
            node = self._sum()
        self._close(")" if symbol == "(" else "|")
        return node if symbol == "(" else _called("abs", node)

    def _close(self, symbol: str) -> None:
        if not self._accept(symbol):
            self._unexpected(repr(symbol))

    def _named(self, token: Token) -> Node:
        name = token.text
        if name in self._variables:
            if name in self._integers:
                return Node(operator.itemgetter(name), 1, is_natural=self._integers[name] >= 0)
            return Node(operator.itemgetter(name))
        if name.lower() in FUNCTIONS:
            return self._call(token)
        if name in CONSTANTS or name.lower() == "pi":
            return Node(CONSTANTS[name.lower()])
        if self._next.text == "(":
            close = difflib.get_close_matches(name.lower(), FUNCTIONS, 1)
            hint = f"Did you mean {close[0]}?" if close else f"Known: {', '.join(FUNCTIONS)}."
            self._fail(f"Unknown function {name!r}. {hint}", token)
        if len(name) > 1 and all(letter in self._variables for letter in name):
            self._fail(f"Unknown name {name!r}. For a product write {'*'.join(name)}.", token)
        self._fail(f"{name!r} has no bounds. If it is a variable, add {name}=LOW:HIGH.", token)

    def _call(self, token: Token) -> Node:
        name = token.text.lower()
        if not self._accept("("):
            self._fail(f"{name} needs brackets around its argument, as in {name}(x).")
        with self._nested():
            arguments = [self._sum()]
            while name in _FOLDING and self._next.text == ",":
                before, comma, after = self._tokens[self._index - 1 : self._index + 2]
                touching = before.position + len(before.text) + 1 == after.position
                if touching and before.kind == after.kind == "number":
                    self._fail("A decimal comma or two numbers? Write 1.5, or 1, 5.", comma)
                self._take()
                arguments.append(self._sum())
        self._close(")")
        if name in _FOLDING and len(arguments) < 2:
            self._fail(f"{name} needs at least two arguments.", token)
        return _called(name, *arguments)


def parse_formula(text: str, variables: Collection[str]) -> Formula:
    """The formula as a function of a mapping from the variables' names to their values."""
    return _Parser(text, variables, {}).whole()


def parse_comparisons(
    text: str, variables: Collection[str], integers: Mapping[str, float]
) -> list[Comparison]:
    """Each link of a chain such as 0 < x <= y. `integers` has the lower bounds of those."""
    return _Parser(text, variables, integers).comparisons()


def parse_number(text: str) -> float:
    """The value of a formula without variables, such as -pi/2."""
    if text.strip().lstrip("+-−").lower() in ("inf", "infinity", "∞", "nan"):
        raise FormulaError("Expected a finite number.", text, 0)
    return float(parse_formula(text, ())({}))
