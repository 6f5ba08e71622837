"""The line of each operation, for linear bounds."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, larger, smaller, xp
from jaxopt_bb.bounding import chords
from jaxopt_bb.bounding.chords import Line, middle_and_radius
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.forms import twins
from jaxopt_bb.intervals import arithmetic, rounding
from jaxopt_bb.intervals.interval import MAY_JUMP, Interval


class Kink(NamedTuple):
    """The operation is base . operands + height * max(switch . operands, 0)."""

    base: tuple[int, ...]
    height: int
    switch: tuple[int, ...]


KINKS: dict[Any, Kink] = {
    ops.MAX: Kink((0, 1), 1, (1, -1)),
    ops.MIN: Kink((0, 1), -1, (-1, 1)),
    ops.ABS: Kink((-1,), 2, (1,)),
}
COMPARISONS = (ops.LT, ops.LE)


class Bend(NamedTuple):
    """Another line for the side on which a convex or a concave node may have any tangent.

    It is that side of the usual line, plus turn * (switch . the operands' deviations) + shift.
    """

    sign: int  # 1 if it is convex
    switch: tuple[int, ...]
    turn: Array
    shift: Array
    steepest: Array  # no factor of this line is larger, unless it is that of the usual one
    size: Array  # no shift is larger, however it is tuned
    # At an open kink: the turns of its two sides, and the shift for each unit of turn.
    least: Array | None = None
    most: Array | None = None
    lever: Array | None = None

    def each(self, move: Callable[[Array], Array]) -> "Bend":
        return Bend(self.sign, self.switch, *(x if x is None else move(x) for x in self[2:]))  # type: ignore[arg-type]


def around_kink(kink: Kink, switch: Interval, centre: Array) -> tuple[Line, Bend]:
    """The chord, and the line through the kink along its longer side. `centre` is the switch's."""
    (low, high, _), height = switch, kink.height
    is_open, on = (low < 0) & (high > 0), (low >= 0).astype(low.dtype)
    slope = xp.where(is_open, xp.clip(high / (high - low), 0, 1), on)
    gap = xp.where(is_open, xp.maximum(-slope * low, (1 - slope) * high), 0)
    # A factor may be off by the rounding of 1, however small it is.
    doubt = xp.where(is_open, rounding.of_lines(high - low), 0)
    pairs = zip(kink.base, kink.switch, strict=True)
    factors = [base + (height * sign) * slope for base, sign in pairs]
    line = Line(factors, height / 2 * gap, abs(height) * (gap / 2 + doubt))
    opened, lever = is_open.astype(low.dtype), xp.where(is_open, centre, 0)
    least, most = opened * (-height * slope), opened * (height * (1 - slope))
    turn, size = xp.where(high > -low, most, least), abs(height * lever)
    sign = 1 if height > 0 else -1
    return line, Bend(sign, kink.switch, turn, turn * lever, opened, size, least, most, lever)


def _under_square(at: Array, x: Interval) -> tuple[Array, Array]:
    return 2 * at, -at * at


def _over_root(at: Array, x: Interval) -> tuple[Array, Array]:
    """The plane above a root is highest where its operand is, so the tangent leans that way."""
    slope = 0.5 / xp.sqrt((larger(at, 0) + x.high) / 2)
    return slope, 0.25 / slope


# Their sign, and the slope and the offset of a tangent near a point.
TANGENTS = {ops.SQUARE: (1, _under_square), ops.MONOTONE["sqrt"]: (-1, _over_root)}


def through_point(operation: Any, line: Line, x: Interval, centre: Array, point: Array) -> Bend:
    """The tangent at the value that the operand has in the middle of the box.

    Tangents at the middles of the ranges would belong to no one point, and their slopes would not
    cancel as those of the function do. That decides the variance of a Gaussian process.
    """
    (sign, tangent), (usual,) = TANGENTS[operation], line.factors
    slope, offset = tangent(smaller(larger(point, x.low), x.high), x)
    turn = slope - usual
    size = abs(offset) + abs(line.offset) + line.error + (abs(slope) + abs(usual)) * abs(centre)
    shift = turn * centre + (offset - line.offset) + sign * (line.error - rounding.of_lines(size))
    is_known = abs(shift) < np.inf
    turn, shift, steepest = (xp.where(is_known, own, 0) for own in (turn, shift, abs(slope)))
    return Bend(sign, (1,), turn, shift, steepest, abs(shift))


def is_straight(operation: Any, varies: Sequence[bool]) -> bool:
    """Whether the operation is linear in those of its operands that vary."""
    is_scaled = (operation is ops.MUL and not all(varies)) or (
        operation is ops.DIV and not varies[1]
    )
    return is_scaled or operation in chords.EXACT


def _one_of(is_first: Array, is_second: Array, like: Array) -> Line:
    error = xp.where(is_first | is_second, xp.zeros_like(like), np.inf)
    return Line([is_first.astype(like.dtype), is_second.astype(like.dtype)], 0, error)


def of_operation(
    operation: ops.Operation, operands: Sequence[Interval], varies: Sequence[bool], values: Interval
) -> Line:
    """Given its `values` on the operands. The error is infinite or NaN where it has no line."""
    if operation in chords.EXACT:
        return Line(chords.EXACT[operation], 0, 0)
    if operation is ops.MUL:
        return chords.product(*operands)
    if operation is ops.DIV and not varies[1]:
        factor, radius = middle_and_radius(arithmetic.reciprocal(operands[1]))
        return Line([factor, None], 0, radius * operands[0].magnitude)
    if operation is ops.SELECT:
        which = operands[0]
        is_known = which.flaws <= MAY_JUMP
        line = _one_of(
            is_known & (which.magnitude == 0), is_known & (which.mignitude > 0), values.low
        )
        return line._replace(factors=[None, *line.factors])
    if operation.is_twin or operation in (twins.UNLESS_FLAWED, twins.REQUIRING):
        error = xp.where(operands[1].flaws > MAY_JUMP, np.inf, xp.zeros_like(values.low))
        return Line([None, 1] if operation.is_twin else [1, None], 0, error)
    if operation in chords.CURVES:
        return chords.CURVES[operation](operands[0], values)
    return chords.of_any(operation, operands, varies)
