"""Narrow the range of an operand, or of the difference of two, by backward passes.

Only some rows in some lanes need that. Those are gathered into columns, a chunk at a time. So the
work follows their number on both backends, and memory does not.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import (
    Array,
    lane_numbers,
    larger,
    on_accelerator,
    smaller,
    while_loop,
    with_entry,
    xp,
)
from jaxopt_bb.bounding.linear.backward import Plane, Steps
from jaxopt_bb.bounding.linear.forms import Form
from jaxopt_bb.bounding.linear.tape import Link
from jaxopt_bb.intervals import arithmetic, rounding
from jaxopt_bb.intervals.interval import MAY_JUMP, Interval, broadcast

# A chunk has about this many weights for each source, which a CPU keeps in its cache. But a matrix
# product needs some columns to be efficient, as long as they fit in the last number.
_WEIGHTS, _WEIGHTS_ON_AN_ACCELERATOR, _FEWEST_COLUMNS, _MOST_WEIGHTS = 2**15, 2**24, 128, 2**21
_COMPILED_CHUNKS = 8  # at least, since a compiled chunk costs the same however little of it is used
_LOOSE = 1.5  # times the width that its slopes account for


class Combination(NamedTuple):
    """A signed sum of operands, as [row, lane]."""

    interval: Interval
    centre: Array
    pending: Array  # with the rounding of the sum
    reach: Array


Wanted = Callable[[Combination], Array]


def is_open(total: Combination) -> Array:
    return (total.interval.low < 0) & (total.interval.high > 0)


def is_loose(total: Combination) -> Array:
    """Whether much of its width is error, which may cancel."""
    return total.interval.high - total.interval.low > 2 * _LOOSE * total.reach + 4 * total.pending


def combination(
    operands: Sequence[Form], signs: Sequence[int], shape: tuple[int, int]
) -> Combination:
    signed = [
        x.interval if sign > 0 else arithmetic.neg(x.interval)
        for x, sign in zip(operands, signs, strict=True)
    ]
    interval = signed[0] if len(signed) == 1 else arithmetic.add(*signed)
    centre = error = pending = size = reach = 0
    slopes = []
    for sign, x in zip(signs, operands, strict=True):
        middle, own = x.centre_and_error
        centre, error = centre + sign * middle, error + own
        pending = pending + (own if x.linear is None else x.linear.pending)
        size = size + x.size
        if x.linear is not None:
            reach = x.linear.reach
            slopes.append((sign, x.linear.slopes))
    doubt = rounding.of_linear_bounds(size, 0)
    if len(slopes) == 2:
        both = slopes[0][1] + slopes[1][1] if signs[0] == signs[1] else slopes[0][1] - slopes[1][1]
        interval, linear = Form.of(interval, centre, error + doubt, pending, both)
        reach = linear.reach  # type: ignore[union-attr]
    low, high, *rest = (
        broadcast(x, shape) for x in (*interval[:2], centre, pending + doubt, reach)
    )
    return Combination(Interval(low, high, interval.flaw), *rest)


def given_difference(
    operands: list[Interval], signs: Sequence[int], total: Interval
) -> list[Interval]:
    """The operands, narrowed by the range of their signed sum where all have finite values."""
    if len(operands) == 1:
        return [total]
    counts = (total.flaws <= MAY_JUMP) & (total.magnitude < np.inf)
    found = []
    for own, other, sign in zip(operands, operands[::-1], signs, strict=True):
        low, high, _ = arithmetic.add(total if sign > 0 else arithmetic.neg(total), other)
        low = xp.where(counts, larger(low, own.low), own.low)
        high = xp.where(counts, larger(smaller(high, own.high), low), own.high)
        found.append(Interval(low, high, own.flaw))
    return found


def columns_at_once(widest: int, copies: int) -> int:
    if on_accelerator():
        return max(_WEIGHTS_ON_AN_ACCELERATOR // (widest * copies), 1)
    return max(min(max(_WEIGHTS // widest, _FEWEST_COLUMNS), _MOST_WEIGHTS // widest) // copies, 1)


def narrowed(
    steps: Steps, operands: Sequence[tuple[Sequence[Link], int]], total: Combination, wanted: Array
) -> Interval:
    """The range of the total. `operands` has the links and the sign of each."""
    (rows, lanes), dtype = wanted.shape, total.centre.dtype
    wanted = (wanted & (total.pending < np.inf)).ravel()
    if (xp.is_numpy and not wanted.any()) or not any(links for links, _ in operands):
        return total.interval
    sides = np.array([1] if steps.is_symmetric else [1, -1], dtype)[:, None, None]
    count, chunk = wanted.sum(dtype=np.int32), 2 * columns_at_once(steps.tape.widest, sides.size)
    if xp.is_numpy:
        places = np.flatnonzero(wanted)
    else:
        chunk = min(chunk, -(-wanted.size // _COMPILED_CHUNKS))
        size = wanted.size + -wanted.size % chunk
        places = xp.nonzero(wanted, size=size, fill_value=wanted.size)[0].astype(np.int32)

    def following(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first, least = carry
        own = places[first : first + chunk] if xp.is_numpy else places[first + lane_numbers(chunk)]
        seeds = []
        for links, sign in (operand for operand in operands if operand[0]):
            links, picks = steps.seed_of(links, own // lanes, rows)
            seeds.append((links, sign * sides * picks))
        found = xp.broadcast_to(
            Plane.of(*steps.substituted(seeds, own % lanes)).least, (2, own.size)
        )
        if xp.is_numpy:
            least[:, own] = found
        return first + chunk, least if xp.is_numpy else with_entry(least, (..., own), found)

    # The last place is for the columns that fill up a chunk.
    start = np.int32(0), xp.full((2, wanted.size + 1), -np.inf, dtype)
    least = while_loop(lambda carry: carry[0] < count, following, start)[1][:, :-1]
    below, above = least.reshape(2, rows, lanes) - total.pending
    low = larger(
        total.centre + (below - rounding.of_lines(abs(below) + abs(total.centre))),
        total.interval.low,
    )
    high = smaller(
        total.centre - (above - rounding.of_lines(abs(above) + abs(total.centre))),
        total.interval.high,
    )
    return Interval(low, larger(high, low), total.interval.flaw)
