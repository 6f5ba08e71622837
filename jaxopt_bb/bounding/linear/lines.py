"""The line of each operation, for linear bounds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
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


def around_kink(kink: Kink, switch: Interval) -> tuple[Line, Array]:
    """The chord and the line beside it through the kink, and their slope along the switch.

    On that second side any slope from 0 to 1 would do, and `backward` chooses one.
    """
    low, high, _ = switch
    is_open, on = (low < 0) & (high > 0), (low >= 0).astype(low.dtype)
    slope = xp.where(is_open, xp.clip(high / (high - low), 0, 1), on)
    gap = xp.where(is_open, xp.maximum(-slope * low, (1 - slope) * high), 0)
    # A factor may be off by the rounding of 1, however small it is.
    doubt = xp.where(is_open, rounding.of_lines(high - low), 0)
    pairs = zip(kink.base, kink.switch, strict=True)
    factors = [base + (kink.height * sign) * slope for base, sign in pairs]
    return Line(factors, kink.height / 2 * gap, abs(kink.height) * (gap / 2 + doubt)), slope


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
