"""The parts of a formula, and arithmetic on them.

Typed numbers are combined as exact fractions and rounded once, so 0.7/0.1 is 7. Each part also
knows if its values are evenly spaced, which makes a strict inequality an ordinary one.
"""

import dataclasses
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

# A function of the variables' values, by name.
Formula = Callable[[Mapping[str, Any]], Any]

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_LARGEST_WHOLE_EXPONENT = 2**20
_MOST_EXACT_BITS = 1000  # a longer fraction might not fit a float, and could grow without limit
_MOST_DENOMINATOR_BITS = 30  # a finer spacing would be lost among rounding errors


@dataclasses.dataclass(frozen=True)
class Node:
    value: Fraction | float | Formula
    denominator: int | None = None  # if known, every value times this is whole
    is_natural: bool = False  # known to be whole and not negative, as an exponent should be

    def __call__(self, variables: Mapping[str, Any]) -> Any:
        return self.value(variables) if callable(self.value) else float(self.value)

    @property
    def varies(self) -> bool:
        return callable(self.value)


def _spaced(value: Fraction | float | Formula, denominator: int | None) -> Node:
    is_usable = denominator and denominator.bit_length() <= _MOST_DENOMINATOR_BITS
    return Node(value, denominator if is_usable else None)


def _bits(number: Fraction) -> int:
    return max(number.numerator.bit_length(), number.denominator.bit_length())


def _exact(number: Fraction) -> Node | None:
    if _bits(number) > _MOST_EXACT_BITS:
        return None
    if number.denominator == 1:
        return Node(number, 1, is_natural=number >= 0)
    return _spaced(number, number.denominator)


def decimal(number: float) -> Node:
    """The shortest decimal that rounds to this finite number."""
    return _exact(Fraction(repr(number))) or Node(number)


def applied(function: Callable[..., Any], *nodes: Node, denominator: int | None = None) -> Node:
    if any(node.varies for node in nodes):
        return _spaced(lambda values: function(*(node(values) for node in nodes)), denominator)
    with np.errstate(all="ignore"):
        return _spaced(float(function(*(np.float64(node({})) for node in nodes))), denominator)


def common_denominator(*nodes: Node) -> int | None:
    return math.lcm(*(node.denominator or 0 for node in nodes)) or None


def negated(node: Node) -> Node:
    if isinstance(node.value, Fraction):
        return Node(-node.value, node.denominator)
    return applied(operator.neg, node, denominator=node.denominator)


def _combined(left: Node, symbol: str, right: Node) -> Node:
    function = _OPERATORS[symbol]
    are_exact = isinstance(left.value, Fraction) and isinstance(right.value, Fraction)
    is_defined = symbol != "/" or right.value != 0
    if are_exact and is_defined and (exact := _exact(function(left.value, right.value))):
        return exact
    if symbol in "+-":
        return applied(function, left, right, denominator=common_denominator(left, right))
    factor = right.denominator
    if symbol == "/":
        factor = abs(right.value.numerator) if isinstance(right.value, Fraction) else None
    return applied(function, left, right, denominator=(left.denominator or 0) * (factor or 0))


def chain(first: Node, rest: Sequence[tuple[str, Node]]) -> Node:
    """A sum or a product, from left to right. `rest` has each further operator and operand."""
    result, unfolded = first, []
    for symbol, node in rest:
        result = _combined(result, symbol, node)
        if result.varies:
            unfolded.append((symbol, node))
        else:
            first = result

    # One flat node, so that a long sum is not a deep recursion.
    def evaluate(variables: Mapping[str, Any]) -> Any:
        value = first(variables)
        for symbol, node in unfolded:
            value = _OPERATORS[symbol](value, node(variables))
        return value

    is_natural = first.is_natural and all(s in "+*" and node.is_natural for s, node in unfolded)
    return Node(evaluate, result.denominator, is_natural) if unfolded else first


def power(base: Node, exponent: Node) -> Node:
    # A whole exponent must stay an int: only then is a negative base allowed everywhere.
    if exponent.varies or not (
        exponent({}).is_integer() and abs(exponent({})) < _LARGEST_WHOLE_EXPONENT
    ):
        is_whole = base.denominator == 1 and exponent.is_natural
        return applied(operator.pow, base, exponent, denominator=1 if is_whole else None)
    whole, number = int(exponent({})), base.value
    if isinstance(number, Fraction) and number and abs(whole) * _bits(number) <= _MOST_EXACT_BITS:
        return _spaced(number**whole, (number**whole).denominator)
    is_spaced = base.denominator and 0 <= whole <= _MOST_EXACT_BITS
    denominator = (base.denominator or 0) ** whole if is_spaced else None
    return applied(lambda value: value**whole, base, denominator=denominator)
