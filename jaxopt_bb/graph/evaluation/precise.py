"""Run a schedule at one point, in numbers with twice the digits.

Arithmetic keeps those digits. Any other operation gets its usual enclosure, which is exact at the
few points where such a function is a whole number.

An infinity is exact if it was given, or if a divisor is exactly zero. The sign of that zero is the
one that plain floats give it, so those are computed alongside.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxopt_bb.arrays.barriers import fenced
from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.dense import Dense
from jaxopt_bb.graph.evaluation.batches import AtPoints, OnBoxes
from jaxopt_bb.graph.evaluation.schedule import Group, Schedule
from jaxopt_bb.graph.forms import twins
from jaxopt_bb.intervals import infinities, many_digits, precise, rounding
from jaxopt_bb.intervals.interval import CONTINUOUS, MAY_JUMP, Interval
from jaxopt_bb.intervals.precise import Precise, Words

_FIELDS = len(Words._fields) + len(Interval._fields) + 1
_HIGHEST_POWER = 16
_SQRT, _EXP2 = ops.MONOTONE["sqrt"], ops.MONOTONE["exp2"]
_RULES: dict[Any, Callable[..., Words]] = {
    ops.NEG: Words.negated,
    ops.ADD: precise.add,
    ops.SUB: lambda x, y: precise.add(x, y.negated()),
    ops.MUL: precise.mul,
    ops.DIV: precise.div,
    ops.ABS: precise.absolute,
    ops.MAX: precise.maximum,
    ops.MIN: lambda x, y: precise.maximum(x.negated(), y.negated()).negated(),
    ops.NAMED: lambda x: x,
    twins.TWIN: lambda original, _: original,
    # In real arithmetic this cast changes nothing.
    ops.cast(np.dtype(np.float32)): lambda x: x,
}
_AT_ZERO = {ops.EXP: 1, ops.COS: 1, ops.COSH: 1, ops.TAN: 0, ops.MONOTONE["logistic"]: 0.5}
# With one operand at infinity or on a pole, these are monotone in the other.
_WITH_LIMITS = {ops.ADD, ops.SUB, ops.MUL, ops.DIV, ops.POW, ops.COSH, *ops.MONOTONE.values()}


def _packed(x: Precise, plain_float: Array) -> Array:
    """The fields along the last axis, where another evaluation has its lanes."""
    fields = (*x.words, *x.range[:2], x.range.flaws, plain_float)
    return xp.concatenate(xp.broadcast_arrays(*fields), axis=-1)


def _unpacked(packed: Array) -> Precise:
    *words, low, high, flaw = (packed[..., k : k + 1] for k in range(_FIELDS - 1))
    return Precise(Words(*words), Interval(low, high, flaw))


def _equals(x: Interval, number: float) -> Array:
    return (x.low == number) & (x.high == number)


def _is_whole(x: Interval) -> Array:
    return (x.low == x.high) & (xp.floor(x.low) == x.low)


def _exact_where(condition: Array, value: Any, x: Interval) -> Interval:
    return Interval(xp.where(condition, value, x.low), xp.where(condition, value, x.high), x.flaw)


def _sharpened(operation: Any, operands: Sequence[Interval], found: Interval) -> Interval:
    """The enclosure, without its margin where the value is known."""
    if operation in _AT_ZERO:
        return _exact_where(_equals(operands[0], 0), _AT_ZERO[operation], found)
    if operation is ops.REM:
        x, y = operands
        rest = xp.fmod(x.low, y.low)
        is_exact = _is_whole(x) & _is_whole(y) & xp.isfinite(rest)
        return _exact_where(is_exact, rest, found)
    if operation not in (ops.POW, _EXP2):
        return found
    exponent = operands[-1]
    is_whole = _is_whole(exponent) & (exponent.low >= 0)
    if operation is ops.POW:
        base = operands[0]
        is_whole = (is_whole & _is_whole(base)) | _equals(exponent, 0) | _equals(base, 1)
        is_whole |= _equals(base, 0) & (exponent.low > 0)
    nearest = xp.ceil(found.low)
    return _exact_where(is_whole & (nearest == xp.floor(found.high)), nearest, found)


def _is_infinite(x: Interval) -> Array:
    return (x.low == x.high) & xp.isinf(x.low)


def _at_limit(
    operation: Any, operands: Sequence[Interval], floats: Sequence[Array], found: Interval
) -> Interval:
    """The enclosure, made exact where an operand is infinite or on a pole."""
    if operation not in _WITH_LIMITS and not operation.exponent:
        return found
    is_limit = functools.reduce(operator.or_, map(_is_infinite, operands))
    flaws = functools.reduce(xp.maximum, (x.flaws for x in operands))
    if (pole := operation.pole) is not None:
        is_zero = _equals(operands[pole], 0) & (floats[pole] == 0)
        operands = list(operands)
        operands[pole] = _exact_where(is_zero, floats[pole], operands[pole])
    first, last = (operation.value(*(x[k] for x in operands)) for k in (0, 1))
    if pole is not None:
        is_pole = is_zero & xp.isinf(first)
        is_limit, flaws = is_limit | is_pole, xp.where(is_pole, xp.maximum(flaws, MAY_JUMP), flaws)
    if operation is ops.POW:
        is_limit &= ~xp.signbit(operands[0].low)
    # A limit that is no whole number, such as that of atan, has been rounded.
    is_exact = is_limit & _is_whole(Interval(first, last)) & (flaws <= MAY_JUMP)
    return _exact_where(is_exact, first, found)._replace(
        flaw=xp.where(is_exact, flaws, found.flaws)
    )


def _with_infinite_term(parts: list[tuple[Interval, int]], found: Interval) -> Interval:
    """A sum's enclosure, made exact where a term is infinite and none can cancel it."""
    low, high = (ops.SUM.value([(x[k], axis) for x, axis in parts]) for k in (0, 1))
    is_limit = functools.reduce(operator.or_, (_is_infinite(x).any(axis) for x, axis in parts))
    return _exact_where(is_limit & (low == high), low, found)


def _by_ends(parts: list[tuple[Interval, int]], plain: Interval) -> Interval:
    """A sum's ends from those of its terms, so that a term that underflows keeps its sign."""
    low, high = (
        precise.total([(Words.of(Interval(x[k], x[k])), axis) for x, axis in parts]).range[k]
        for k in (0, 1)
    )
    return Interval(xp.fmax(low, plain.low), xp.fmin(high, plain.high), plain.flaw)


def _with_play(x: Precise) -> Interval:
    """A step could come out otherwise for the decimals as they were typed."""
    reach = 2 * x.words.play
    low = xp.where(reach > 0, rounding.down(x.range.low - reach), x.range.low)
    high = xp.where(reach > 0, rounding.up(x.range.high + reach), x.range.high)
    return Interval(low, high, x.range.flaw)


def _in_words(operation: Any, operands: list[Precise], plain: Interval) -> Words | None:
    words = [x.words for x in operands]
    if operation in _RULES:
        return _RULES[operation](*words)
    if operation is ops.SELECT:
        which = operands[0].range
        return precise.chosen(_equals(which, 0), _equals(which, 1), *words[1:])
    if operation is _SQRT:
        return precise.sqrt(words[0], plain)
    if not operation.exponent or abs(operation.exponent) > _HIGHEST_POWER:
        return None
    raised = precise.whole_power(words[0], abs(operation.exponent))
    one = xp.ones_like(raised.head)
    return raised if operation.exponent > 0 else precise.div(Words.of(Interval(one, one)), raised)


class Precisely(AtPoints):
    """`boxes` encloses each operation and the `given` floats. `radii` are the plays of those.

    With `spares_no_time`, which needs the host, some other functions keep all digits too.
    """

    def __init__(
        self,
        boxes: OnBoxes,
        given: Sequence[Array],
        radii: Sequence[Array] | None,
        spares_no_time: bool,
    ) -> None:
        leaves = [
            _packed(Precise.of(_exact_where(xp.isinf(value), value, x), play), value)
            for x, value, play in zip(boxes.given, given, radii or [0] * len(given), strict=True)
        ]
        # XLA would merge a constant with the next one that is added.
        super().__init__(list(map(fenced, leaves)), _FIELDS, boxes.matrices)
        self._boxes, self._spares_no_time = boxes, spares_no_time

    def at(self, schedule: Schedule, variables: Precise) -> Precise:
        return _unpacked(self.run(schedule, [fenced(_packed(variables, variables.range.low))])[0])

    def multiplied(self, dense: Dense, x: Array) -> Array:
        plain = self._boxes.multiplied(dense, _with_play(_unpacked(x)))
        return fenced(_packed(Precise.of(plain), super().multiplied(dense, x[..., -1:])))

    def computed(self, group: Group, operands: list[Array]) -> Array:
        operation, numbers = group.operation, list(map(_unpacked, operands))
        is_step = operation is ops.REM or (operation.levels and not operation.has_kinks)
        ranges = [
            _with_play(x) if is_step and operation is not ops.SELECT else x.range for x in numbers
        ]
        floats = [x[..., -1:] for x in operands]
        plain = _sharpened(operation, ranges, self._boxes.computed(group, ranges))
        if group.terms or operation.indeterminate:
            # The rules for boxes count on a pole's flaw, which an exact infinity has all but lost.
            meet = (
                infinities.is_whole_line(plain) if group.terms else operation.indeterminate(*ranges)
            )
            plain = infinities.undefined_where(meet & (plain.flaws > CONTINUOUS), plain)
        plain = _at_limit(operation, ranges, floats, plain)
        if group.terms:
            parts = self._terms(group, operands)
            words: Any = precise.total([(_unpacked(x).words, axis) for x, axis in parts])
            terms = [(_unpacked(x).range, axis) for x, axis in parts]
            plain = _with_infinite_term(terms, _by_ends(terms, plain))
        elif self._spares_no_time and (function := many_digits.FUNCTIONS.get(operation.name)):
            slow = many_digits.applied(function, [x.words for x in numbers])
            words = precise.chosen(plain.low == plain.high, np.True_, Words.of(plain), slow)
        else:
            words = _in_words(operation, numbers, plain)
        exact = Precise.of(plain) if words is None else Precise.of_both(words, plain)
        found = _packed(exact, super().computed(group, floats))
        return fenced(xp.broadcast_to(found, (group.size, _FIELDS)))
