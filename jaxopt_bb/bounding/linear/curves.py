"""Tight lines around any activation, from a table of its values that intervals have checked.

The table is a polygon within a known distance of the curve. Its slope rises or falls on a few
stretches, so a line of any slope is farthest from it at an end, or at one corner in each stretch.
On a short interval that distance would dominate, and the table's curvatures serve instead.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_bb.arrays.host import Array, is_all_below, larger, on_host, smaller, xp
from jaxopt_bb.bounding.chords import Line, middle_and_radius
from jaxopt_bb.graph.forms.activations import Formula
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.interval import CONTINUOUS, MAY_JUMP, Interval, converted

# A formula may change its branch at a corner, so this much around each is enclosed by itself.
_SLIVER = 2.0**-40
_NOISE_OF_SLOPES = 1e-9  # by which they may turn back within a stretch
# A table reaches at least so far from zero, and on while the curve keeps as near to it.
_CORE, _DISTANCE_OF_TAILS = 8, 1e-5
_MOST_STRETCHES, _MOST_DISTANCE, _STEEPEST = 6, 1e-3, 1e3


def _corners() -> np.ndarray:
    """Short binary numbers, which float32 holds too. The usual kinks are among them."""
    near, even = 2.0 ** np.arange(-16, -7), np.arange(1, 2**10) / 2**7
    far = (2.0 ** np.arange(3, 20)[:, None] * (1 + np.arange(32) / 32)).ravel()
    positive = np.concatenate([near, even, far])
    return np.concatenate([-positive[::-1], [0], positive])


_CORNERS = _corners()


class Table(NamedTuple):
    corners: Array
    values: Array
    # For each stretch: 1 if the slope rises and else -1, and that times the slope of every edge,
    # with -inf before the stretch and +inf after it.
    turns: Array
    slopes: Array
    curvatures: Array  # [least and most, corner] on the two edges after it; infinite if not smooth
    distance: Array  # from the curve, as a share of the larger of 1 and the neuron's size
    steepest: Array


def _stretches(slopes: np.ndarray) -> list[tuple[int, int, int]]:
    """The first and the last edge of each, and its turn."""
    found, first, extreme, turn, listed = [], 0, 0, 0, slopes.tolist()
    for edge, slope in enumerate(listed):
        change = slope - listed[extreme]
        if turn * change > 0:
            extreme = edge
        elif abs(change) > _NOISE_OF_SLOPES:
            if turn:
                found.append((first, extreme, turn))
                first = extreme
            extreme, turn = edge, 1 if change > 0 else -1
    return [*found, (first, len(listed) - 1, turn or 1)]


def _distances(formula: Formula, parameters: list[Interval], values: np.ndarray) -> np.ndarray:
    """Of the curve from each edge of the polygon. It is NaN if the curve may have no value."""
    x, widths = _CORNERS, np.diff(_CORNERS)
    sliver = _SLIVER * np.maximum(abs(x), 1)
    (near,) = formula.enclosed(
        [Interval(x - sliver, x + sliver), *parameters], with_derivatives=False
    )
    between = Interval((x + sliver / 2)[:-1], (x - sliver / 2)[1:])
    inner, slope, curvature = formula.enclosed([between, *parameters], with_derivatives=True)
    at_corner = np.maximum(near.high - values, values - near.low)
    at_corner = np.where(near.flaws > MAY_JUMP, np.nan, at_corner)
    at_ends = np.maximum(at_corner[:-1], at_corner[1:])
    at_ends += abs(np.diff(values) / widths) * np.maximum(sliver[:-1], sliver[1:])
    ends = np.sort([values[:-1], values[1:]], axis=0)
    by_range = np.maximum(inner.high - ends[0], ends[1] - inner.low)
    is_smooth = np.maximum(inner.flaws, slope.flaws) == CONTINUOUS
    inside = np.where(is_smooth, np.fmin(curvature.magnitude * widths**2 / 8, by_range), by_range)
    return np.where(inner.flaws > MAY_JUMP, np.nan, at_ends + inside)


def _sorted_slopes(slopes: np.ndarray, stretches: list[tuple[int, int, int]]) -> np.ndarray:
    keys = np.full((len(stretches), slopes.size), np.inf)
    for row, (first, last, turn) in zip(keys, stretches, strict=True):
        row[:first] = -np.inf
        row[first : last + 1] = np.maximum.accumulate(turn * slopes[first : last + 1])
    return keys


def _curvatures(formula: Formula, parameters: list[Interval], x: np.ndarray) -> Interval:
    pairs = Interval(x, np.append(x[2:], [x[-1]] * 2))
    value, slope, curvature = formula.enclosed([pairs, *parameters], with_derivatives=True)
    is_smooth = np.maximum(value.flaws, slope.flaws) == CONTINUOUS
    return Interval(
        np.where(is_smooth, curvature.low, -np.inf), np.where(is_smooth, curvature.high, np.inf)
    )


@functools.lru_cache(64)
def table_of(formula: Formula, ranges: tuple[tuple[float, float], ...], dtype: Any) -> Table | None:
    """For any parameters in these ranges. None unless the curve is as tame as activations are."""
    x, parameters = _CORNERS, [Interval(np.full((1, 1), a), np.full((1, 1), b)) for a, b in ranges]
    with on_host():
        at_corners = formula.enclosed([Interval(x, x.copy()), *parameters], with_derivatives=False)
        values, nearest = middle_and_radius(at_corners[0])[0], np.minimum(abs(x[:-1]), abs(x[1:]))
        distances = _distances(formula, parameters, values) / np.maximum(nearest, 1)
        distance = max(distances[nearest < _CORE].max(), _DISTANCE_OF_TAILS)
        # The table ends where intervals can no longer follow the curve.
        is_kept = abs(x) <= nearest[~(distances <= distance)].min(initial=np.inf)
        if not (distance < _MOST_DISTANCE and x[is_kept].max(initial=0) >= _CORE):
            return None
        x, values, distance = (
            x[is_kept],
            values[is_kept],
            distances[is_kept[1:] & is_kept[:-1]].max(),
        )
        slopes = np.diff(values) / np.diff(x)
        size, stretches = (
            (abs(values) / np.maximum(abs(x), 1)).max() + abs(slopes).max(),
            _stretches(slopes),
        )
        if not size < _STEEPEST or len(stretches) > _MOST_STRETCHES:
            return None
        # Slopes that turn back, or are rounded, can misplace the farthest corner by this much.
        misplaced = 8 * _NOISE_OF_SLOPES + 4 * rounding.of_lines(np.asarray(size, dtype))
        return Table(
            x.astype(dtype),
            values.astype(dtype),
            np.array([turn for *_, turn in stretches], dtype),
            _sorted_slopes(slopes, stretches).astype(dtype),
            np.stack(converted(_curvatures(formula, parameters, x), np.dtype(dtype))[:2]),
            np.asarray(2 * (distance + misplaced), dtype),
            np.asarray(abs(slopes).max(), dtype),
        )


def _place(ordered: Array, keys: Array, side: str = "left") -> Array:
    if xp.is_numpy:
        return ordered.searchsorted(keys, side)
    return jax.numpy.searchsorted(ordered, keys, side, method="scan")


def _extremes(
    table: Table, x: Interval, slope: Array, ends: Sequence[Array]
) -> tuple[Array, Array]:
    """Of the curve less slope * x, given that difference at both ends."""
    least, most = xp.minimum(*ends), xp.maximum(*ends)
    for turn, slopes in zip(table.turns, table.slopes, strict=True):
        corner = _place(slopes, turn * slope)
        at = table.corners[corner]
        height = xp.where((at > x.low) & (at < x.high), table.values[corner] - slope * at, ends[0])
        least, most = xp.minimum(least, height), xp.maximum(most, height)
    distance = table.distance * larger(x.magnitude, 1)
    return least - distance, most + distance


def line_and_range(
    formula: Formula, table: Table, x: Interval, parameters: Sequence[Interval]
) -> tuple[Line, Interval]:
    """There is no line outside the table, or where the neuron may have no value."""
    table, neuron = jax.tree.map(xp.asarray, table), x
    corners = table.corners
    is_known = (x.magnitude < corners[-1]) & (x.flaws <= MAY_JUMP)
    x = Interval(xp.where(is_known, x.low, 0), xp.where(is_known, x.high, 0))
    ends = xp.stack(x[:2])
    (found,) = formula.enclosed([Interval(ends, ends + 0), *parameters], with_derivatives=False)
    (first, last), noise = middle_and_radius(found)
    width, noise = x.high - x.low, noise.max(axis=0)
    slope = xp.clip(xp.where(width > 0, (last - first) / width, 0), -table.steepest, table.steepest)
    at_ends = first - slope * x.low, last - slope * x.high
    least, most = _extremes(table, x, slope, at_ends)

    corner = _place(corners, x.low, "right") - 1
    is_short = x.high <= corners[xp.minimum(corner + 2, len(corners) - 1)]
    sag, (concave, convex) = xp.where(is_short, width * width / 8, np.nan), table.curvatures
    least = larger(xp.minimum(*at_ends) - larger(convex[corner], 0) * sag, least)
    most = smaller(xp.maximum(*at_ends) - smaller(concave[corner], 0) * sag, most)

    size = abs(first) + abs(last) + abs(slope) * x.magnitude + abs(least) + abs(most)
    slack = xp.where(is_known, noise + rounding.of_lines(size), np.inf)
    low, high = _extremes(table, x, xp.zeros((), slope.dtype), (first, last))
    values = Interval(low - slack, high + slack)
    if not (xp.is_numpy and is_all_below(slack, np.inf)):
        (plain,) = formula.enclosed([neuron, *parameters], with_derivatives=False)
        values = Interval(
            larger(values.low, plain.low),
            smaller(values.high, plain.high),
            xp.where(slack < np.inf, xp.zeros_like(slack), plain.flaws),
        )
    return Line([slope], (least + most) / 2, (most - least) / 2 + slack), values
