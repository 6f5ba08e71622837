"""The expressions of an .nl file, and the JAX function that computes some of them.

Like operations of one level become one array operation, so a large model is traced quickly.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_bb.interfaces.nl.streams import Stream, UnsupportedModelError, damaged, lacks

MOST_NODES, MOST_LEVELS = 2_000_000, 500
_ANY_NUMBER = -1  # of operands
_LARGEST_WHOLE_EXPONENT = 2**20


class Operator(NamedTuple):
    arity: int
    function: Callable[..., Any]  # with any number of operands, of one array [node, operand]


def _test(function: Callable[..., Any], arity: int = 2) -> Operator:
    return Operator(arity, lambda *x: function(*x).astype(x[0].dtype))


PLUS, TIMES, POWER, SUM = 0, 2, 5, 54
_SQUARE, _POWERS = 77, (POWER, 76, 78)
_UNARY: dict[int, Any] = {
    13: lax.floor,
    14: lax.ceil,
    15: lax.abs,
    16: lax.neg,
    37: lax.tanh,
    38: lax.tan,
}
_UNARY |= {39: lax.sqrt, 40: lax.sinh, 41: lax.sin, 42: jnp.log10, 43: lax.log, 44: lax.exp}
_UNARY |= {45: lax.cosh, 46: lax.cos, 47: lax.atanh, 49: lax.atan, 50: lax.asinh, 51: lax.asin}
_UNARY |= {52: lax.acosh, 53: lax.acos, _SQUARE: lax.square, 79: lax.logistic}
_BINARY: dict[int, Any] = {
    PLUS: lax.add,
    1: lax.sub,
    TIMES: lax.mul,
    3: lax.div,
    4: lax.rem,
    48: lax.atan2,
}
_TESTS: dict[int, Any] = {
    20: jnp.logical_or,
    21: jnp.logical_and,
    22: lax.lt,
    23: lax.le,
    24: lax.eq,
}
_TESTS |= {28: lax.ge, 29: lax.gt, 30: lax.ne}
OPERATORS: dict[int, Operator] = {
    **{code: Operator(1, function) for code, function in _UNARY.items()},
    **{code: Operator(2, function) for code, function in _BINARY.items()},
    **{code: Operator(2, lax.pow) for code in _POWERS},
    **{code: _test(function) for code, function in _TESTS.items()},
    6: Operator(2, lambda x, y: jnp.maximum(x - y, 0)),
    11: Operator(_ANY_NUMBER, functools.partial(jnp.min, axis=1)),
    12: Operator(_ANY_NUMBER, functools.partial(jnp.max, axis=1)),
    34: _test(jnp.logical_not, 1),
    35: Operator(3, lambda test, x, y: jnp.where(test != 0, x, y)),
    SUM: Operator(_ANY_NUMBER, functools.partial(lax.reduce_sum, axes=(1,))),
    55: Operator(2, lambda x, y: jnp.trunc(x / y)),
    80: Operator(2, lambda x, y: lax.sign(x) * lax.pow(lax.abs(x), y)),
}
_LACKING = {56: "precision", 57: "round", 58: "trunc", 59: "count", 60: "numberof", 61: "numberof"}
_LACKING |= {62: "atleast", 63: "atmost", 64: "<<piecewise linear>>", 65: "if on strings"}
_LACKING |= {66: "exactly", 67: "atleast", 68: "atmost", 69: "exactly", 70: "forall", 71: "exists"}
_LACKING |= {72: "==>", 73: "<==>", 74: "alldiff", 75: "alldiff"}


@functools.cache
def _whole_power(exponent: int) -> Operator:
    return Operator(1, functools.partial(lax.integer_pow, y=exponent))


class Expressions:
    """A node is a number: first the variables, and then constants and operations as they come."""

    def __init__(self, variables: int) -> None:
        self.variables = variables
        # For each node its operator and its operands; a constant has None and its value.
        self._nodes: list[tuple[Any, Any]] = [(None, None)] * variables
        self._constants: dict[float, int] = {}

    def _added(self, applied: Operator | None, operands: Any) -> int:
        if len(self._nodes) >= MOST_NODES:
            raise UnsupportedModelError(
                f"it has over {MOST_NODES:,} operations, the limit. Make it smaller."
            )
        self._nodes.append((applied, operands))
        return len(self._nodes) - 1

    def constant(self, value: float) -> int:
        if value not in self._constants:
            self._constants[value] = self._added(None, value)
        return self._constants[value]

    def applied(self, code: int, operands: list[int]) -> int:
        if code in _POWERS:
            kind, exponent = self._nodes[operands[1]]
            is_whole = kind is None and exponent is not None and exponent.is_integer()
            if is_whole and abs(exponent) < _LARGEST_WHOLE_EXPONENT:
                return self._added(_whole_power(int(exponent)), operands[:1])
        if code not in (PLUS, SUM):
            return self._added(OPERATORS[code], operands)
        terms = [term for term in operands if term != self._constants.get(0.0)]
        if len(terms) < 2:
            return terms[0] if terms else self.constant(0.0)
        return self._added(OPERATORS[SUM], terms)

    def with_linear_part(self, node: int, terms: Sequence[tuple[int, float]]) -> int:
        products = [
            own if factor == 1 else self.applied(TIMES, [self.constant(factor), own])
            for own, factor in terms
            if factor
        ]
        return self.applied(SUM, [node, *products])

    def read(self, stream: Stream, variable: Callable[[], int]) -> int:
        """One expression in prefix notation. `variable` reads a variable, and returns its node."""
        unfinished: list[tuple[int, int, list[int]]] = []  # operator, arity, operands so far
        while True:
            letter = stream.letter()
            if letter == "o":
                unfinished.append((*_operator(stream), []))
                continue
            node = variable() if letter == "v" else self.constant(_number(stream, letter))
            while unfinished:
                code, arity, operands = unfinished[-1]
                operands.append(node)
                if len(operands) < arity:
                    break
                node = self.applied(code, unfinished.pop()[2])
            else:
                return node

    def _needed(self, outputs: Sequence[int]) -> dict[int, Any]:
        """The operands of each node that the outputs need. Nested sums become one."""
        readers, front = collections.Counter(outputs), list(set(outputs))
        for node in front:
            applied, operands = self._nodes[node]
            for operand in operands if applied else ():
                readers[operand] += 1
                if readers[operand] == 1:
                    front.append(operand)
        needed: dict[int, Any] = {}
        merged: set[int] = set()
        for node in sorted(set(readers) - set(range(self.variables)), reverse=True):
            applied, operands = self._nodes[node]
            if node in merged:
                continue
            if applied is OPERATORS[SUM]:
                pending, operands = operands[::-1], []
                while pending:
                    term = pending.pop()
                    if self._nodes[term][0] is applied and readers[term] == 1:
                        merged.add(term)
                        pending += self._nodes[term][1][::-1]
                    else:
                        operands.append(term)
            needed[node] = operands
        return dict(reversed(needed.items()))

    def function(self, outputs: Sequence[int]) -> "Program":
        needed, level = self._needed(outputs), [0] * len(self._nodes)
        constants, groups = [], collections.defaultdict(list)
        for node, operands in needed.items():
            if (applied := self._nodes[node][0]) is None:
                constants.append(node)
                continue
            level[node] = 1 + max(level[operand] for operand in operands)
            groups[level[node], applied, len(operands)].append(node)
        if max(level) > MOST_LEVELS:
            raise UnsupportedModelError(
                f"it nests over {MOST_LEVELS} operations, the limit. Make it flatter."
            )
        ordered = sorted(groups.items(), key=lambda group: group[0][0])
        order = [*range(self.variables), *constants, *(n for _, own in ordered for n in own)]
        place = np.zeros(len(self._nodes), np.int32)
        place[order] = np.arange(len(order))
        steps = [(key[0], key[1], place[[needed[n] for n in own]]) for key, own in ordered]
        numbers = np.array([needed[node] for node in constants], float)
        return Program(numbers, steps, place[list(outputs)])


def _number(stream: Stream, letter: str) -> float:
    if letter == "n":
        return stream.real()
    if letter in ("s", "l"):
        return float(stream.integer("h" if letter == "s" else "i"))
    if letter in ("f", "h"):
        raise lacks("external functions" if letter == "f" else "strings")
    raise damaged(f"an expression was expected at {stream.place}")


def _operator(stream: Stream) -> tuple[int, int]:
    """Read an operator: its code, and the number of its operands."""
    if (code := stream.operator()) in _LACKING:
        raise lacks(f"the operator '{_LACKING[code]}'")
    if code not in OPERATORS:
        raise damaged(f"the operator {code} at {stream.place} does not exist")
    if (arity := OPERATORS[code].arity) == _ANY_NUMBER:
        stream.begin()
        if (arity := stream.integer()) < 1:
            raise damaged(f"the list at {stream.place} is empty")
    return code, arity


_ENTRIES = lax.GatherDimensionNumbers((), (0,), (0,))


def _picked(values: Any, places: np.ndarray) -> Any:
    # Indexing takes several times as long to trace.
    return lax.gather(values, places[..., None], _ENTRIES, (1,), mode="promise_in_bounds")


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A vector function. Its values are the variables, its numbers, and then each step's."""

    numbers: np.ndarray
    steps: list[tuple[int, Operator, np.ndarray]]  # the level, and the operands as [node, operand]
    outputs: np.ndarray

    def __call__(self, x: Any) -> Any:
        parts, last = [x, self.numbers.astype(x.dtype)], 0
        for level, applied, table in self.steps:
            if level > last:
                parts, last = [lax.concatenate(parts, 0)], level
            columns = [table] if applied.arity == _ANY_NUMBER else table.T
            parts.append(applied.function(*map(functools.partial(_picked, parts[0]), columns)))
        return _picked(lax.concatenate(parts, 0), self.outputs)
