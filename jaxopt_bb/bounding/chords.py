"""Each operation as a linear function of its operands, within a known error, on given intervals.

A curve is replaced by a line parallel to its chord, which has the least error of any line. On a
short interval that is a quarter of the error of the mean-value form.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.barriers import stored
from jaxopt_bb.arrays.host import Array, larger, smaller, xp
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.evaluation.lone import derivatives_of
from jaxopt_bb.graph.forms.preconditioning import SEALED
from jaxopt_bb.intervals import arithmetic, rounding
from jaxopt_bb.intervals.interval import CONTINUOUS, MAY_JUMP, Interval


class Line(NamedTuple):
    """The value is offset + sum of factor * operand, within the error, which may be NaN."""

    factors: Sequence[Array]
    offset: Array
    error: Array

    def stored(self) -> "Line":
        """Plain numbers stay as they are."""
        arrays = iter(stored([own for own in self.factors if hasattr(own, "shape")]))
        return self._replace(
            factors=[next(arrays) if hasattr(f, "shape") else f for f in self.factors]
        )


def middle_and_radius(x: Interval) -> tuple[Array, Array]:
    """The radius may be short by a rounding of its own size, which every user allows for."""
    middle = x.low / 2 + x.high / 2
    return middle, xp.maximum(x.high - middle, middle - x.low)


def _between(slope: Array, least: Array, most: Array, slack: Array) -> Line:
    """The line for a function that lies from `least` to `most` above slope * x."""
    return Line([slope], (least + most) / 2, abs(most - least) / 2 + slack)


def product(x: Interval, y: Interval) -> Line:
    (x_middle, x_radius), (y_middle, y_radius) = map(middle_and_radius, (x, y))
    return Line([y_middle, x_middle], -x_middle * y_middle, x_radius * y_radius)


def _square(x: Interval, _: Interval) -> Line:
    middle, radius = middle_and_radius(x)
    half = radius * radius / 2
    return Line([2 * middle], half - middle * middle, half)


def _absolute(x: Interval, _: Interval) -> Line:
    slope = xp.clip((abs(x.high) - abs(x.low)) / (x.high - x.low), -1, 1)
    slope = xp.where(x.low >= 0, 1, xp.where(x.high <= 0, -1, slope))
    highest = xp.maximum(abs(x.low) - slope * x.low, abs(x.high) - slope * x.high)
    return _between(slope, 0, highest, rounding.few_roundings(x.magnitude))


def _bent(
    name: str, touch: Callable[[Array], Array], *, falls: bool = False, is_concave: bool = False
) -> Callable[[Interval, Interval], Line]:
    """For a monotone curve that bends one way. `touch` is the offset of the tangent with a slope.

    The curve's values at the ends are those of its enclosure, within twice its margin.
    """

    def rule(x: Interval, y: Interval) -> Line:
        first, last = (y.high, y.low) if falls else (y.low, y.high)
        slope = (last - first) / (x.high - x.low)
        ends = first - slope * x.low, last - slope * x.high
        chord, tangent = (xp.minimum if is_concave else xp.maximum)(*ends), touch(slope)
        size = y.magnitude + abs(slope) * x.magnitude + abs(tangent)
        return _between(slope, tangent, chord, rounding.of_chords(name, size, slope))

    return rule


_above_zero = _bent("reciprocal", lambda slope: 2 * xp.sqrt(-slope), falls=True)


def _reciprocal(x: Interval, y: Interval) -> Line:
    line = _above_zero(arithmetic.absolute(x), arithmetic.absolute(y))
    error = xp.where(x.mignitude > 0, line.error, np.inf)
    return Line(line.factors, xp.sign(x.low) * line.offset, error)


def _inside_domain(rule: Callable[[Interval, Interval], Line]) -> Callable[..., Line]:
    """Points below zero have no value, and need no line."""
    return lambda x, y: rule(Interval(larger(x.low, 0), x.high), y)


# The factors of the operations that are their own lines.
EXACT = {ops.ADD: [1, 1], ops.SUB: [1, -1], ops.NEG: [-1], ops.NAMED: [1], SEALED: [1]}
# Each takes the operand's enclosure, and the result's as the operation's own rule gives it.
CURVES: dict[ops.Operation, Callable[[Interval, Interval], Line]] = {
    ops.SQUARE: _square,
    ops.ABS: _absolute,
    ops.power(-1): _reciprocal,
    ops.EXP: _bent("exp", lambda slope: slope * (1 - xp.log(slope))),
    ops.LOG: _inside_domain(_bent("log", lambda slope: -1 - xp.log(slope), is_concave=True)),
    ops.MONOTONE["sqrt"]: _inside_domain(_bent("sqrt", lambda s: 0.25 / s, is_concave=True)),
}


def _at(operation: ops.Operation, *points: Array) -> Interval:
    return operation.enclosure(*(Interval(x, x.copy() if xp.is_numpy else x + 0) for x in points))


def _by_curvature(operation: ops.Operation, x: Interval, curvature: Interval) -> Line:
    """A curve leaves its chord by at most its curvature times the squared width over 8."""
    ends = _at(operation, xp.stack(xp.broadcast_arrays(x.low, x.high)))
    (first, last), noise = middle_and_radius(ends)
    width = x.high - x.low
    slope = (last - first) / width
    start, stop, sag = first - slope * x.low, last - slope * x.high, width * width / 8
    least = xp.minimum(start, stop) - larger(curvature.high, 0) * sag
    most = xp.maximum(start, stop) - smaller(curvature.low, 0) * sag
    size = abs(first) + abs(last) + abs(slope) * x.magnitude
    return _between(slope, least, most, noise.max(axis=0) + rounding.of_lines(size))


def _by_slopes(
    operation: ops.Operation, operands: Sequence[Interval], slopes: Sequence[Interval | None]
) -> Line:
    """The mean-value form. An operand without a slope does not vary."""
    middles, radii = zip(*map(middle_and_radius, operands), strict=True)
    at = [
        x if s is None else Interval(m, m + 0)
        for x, m, s in zip(operands, middles, slopes, strict=True)
    ]
    offset, error = middle_and_radius(operation.enclosure(*at))
    factors, size = [], abs(offset)
    for slope, middle, radius in zip(slopes, middles, radii, strict=True):
        factor, spread = (None, None) if slope is None else middle_and_radius(slope)
        factors.append(factor)
        if factor is not None:
            offset, error = offset - factor * middle, error + spread * radius
            size = size + abs(factor * middle)
    return Line(factors, offset, error + rounding.of_lines(size))


def of_any(operation: ops.Operation, operands: Sequence[Interval], varies: Sequence[bool]) -> Line:
    """The line of any operation, from its derivatives in the table of operations."""
    found = derivatives_of(operation, tuple(varies)).enclosed(operands)
    if found.curvature is None:
        line, is_valid = _by_slopes(operation, operands, found.slopes), found.flaw == CONTINUOUS
    else:
        line = _by_curvature(operation, operands[0], found.curvature)
        is_valid = found.flaw == CONTINUOUS
    # An operation may turn a NaN into a number, of which its derivatives know nothing.
    is_valid = functools.reduce(xp.logical_and, (x.flaws <= MAY_JUMP for x in operands), is_valid)
    return line._replace(error=xp.where(is_valid, line.error, np.inf))
