"""Tight lines around any activation, from a table of its values that intervals have checked.

The table is a polygon within a known distance of the curve. Its slope rises or falls on a few
stretches, so a line of any slope is farthest from it at an end, or at one corner in each stretch.
On a short interval that distance would dominate, and the table's curvatures serve instead.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_bb.arrays.host import Array, in_lanes, is_all_below, larger, on_host, smaller, xp
from jaxopt_bb.bounding.chords import Line, middle_and_radius
from jaxopt_bb.graph.forms.activations import Formula
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.interval import CONTINUOUS, MAY_JUMP, Interval, converted

# A formula may change its branch at a corner, so this much around each is enclosed by itself.
_SLIVER = 2.0**-40
_NOISE_OF_SLOPES = 1e-9  # by which they may turn back within a stretch
# A table reaches at least so far from zero, and on while the curve keeps as near to it.
_CORE, _DISTANCE_OF_TAILS = 8, 1e-5
_SLOPES = 2**14
_SHORT, _SHORT_IN_TAILS = 2**-6, 2**-4  # two edges are no longer, or than this share of their size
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
    curvatures: Array  # [least and most, corner] on the two edges after it; infinite if not smooth
    # For each stretch, and for evenly spaced slopes: the farthest corner, and the value there.
    farthest: Array  # [stretch, place and value, slope]
    flattest: Array  # [stretch, place and value] for the slope zero, where it changes sign
    least_slope: Array
    spacing: Array  # of the slopes
    distance: Array  # from the curve, as a share of the larger of 1 and the neuron's size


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
    (near,) = formula.enclosed([Interval(x - sliver, x + sliver), *parameters])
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


def _farthest(slopes: np.ndarray, stretch: tuple[int, int, int], wanted: np.ndarray) -> np.ndarray:
    """The corners at which the slopes of a stretch pass the wanted ones."""
    first, last, turn = stretch
    return first + np.maximum.accumulate(turn * slopes[first : last + 1]).searchsorted(
        turn * wanted
    )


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
        at_corners = formula.enclosed([Interval(x, x.copy()), *parameters])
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
        least = np.asarray(slopes.min(), dtype)
        spacing = np.asarray((slopes.max() - least + misplaced) / (_SLOPES - 1), dtype)
        wanted, points = float(least) + float(spacing) * np.arange(_SLOPES), np.stack([x, values])
        turning = [
            own
            for own in stretches
            if (part := slopes[own[0] : own[1] + 1]).min()
            < -_NOISE_OF_SLOPES
            < _NOISE_OF_SLOPES
            < part.max()
        ]
        return Table(
            x.astype(dtype),
            np.stack(converted(_curvatures(formula, parameters, x), np.dtype(dtype))[:2]),
            np.array([points[:, _farthest(slopes, own, wanted)] for own in stretches], dtype),
            points.T[[_farthest(slopes, own, np.zeros(())) for own in turning]].astype(dtype),
            least,
            spacing,
            np.asarray(2 * (distance + misplaced), dtype),
        )


def _extremes(x: Interval, ends: Sequence[Array], inner: Iterable[Sequence[Array]]) -> list[Array]:
    """The least and the greatest height, at the ends and at those places that are inside."""
    least, most = xp.minimum(*ends), xp.maximum(*ends)
    for place, height in inner:
        height = xp.where((place > x.low) & (place < x.high), height, ends[0])
        least, most = xp.minimum(least, height), xp.maximum(most, height)
    return [least, most]


def _sags(table: Table, low: Array, high: Array) -> Array:
    """How far the curve can be below and above its chord; NaN unless the interval is short."""
    corners, (concave, convex) = table.corners, table.curvatures
    corner = xp.searchsorted(corners, low, "right") - 1
    is_short = high <= corners[xp.minimum(corner + 2, len(corners) - 1)]
    sag = xp.where(is_short, (high - low) ** 2 / 8, np.nan)
    return xp.stack([larger(convex[corner], 0) * sag, larger(-concave[corner], 0) * sag])


def _line(table: Table, x: Interval, first: Array, last: Array) -> Line:
    """Parallel to the chord, given the values at its ends. Their error is left out."""
    width, size = x.high - x.low, x.magnitude
    steepest = table.least_slope + (_SLOPES - 1) * table.spacing
    slope = smaller(larger((last - first) / width, table.least_slope), steepest)
    ends = first - slope * x.low, last - slope * x.high
    nearest = ((slope - table.least_slope) / table.spacing + 0.5).astype(np.int32)
    inner = [[xp.take(row, nearest, mode="clip") for row in own] for own in table.farthest]
    least, most = _extremes(x, ends, ((place, value - slope * place) for place, value in inner))
    distance = table.distance * larger(size, 1) + table.spacing * width
    least, most = least - distance, most + distance
    may_be_short = width <= xp.where(size < _CORE, _SHORT, size * _SHORT_IN_TAILS)
    if not xp.is_numpy or may_be_short.any():
        unknown = xp.full((2, width.size), np.nan, width.dtype)
        flat = x.low.ravel(), x.high.ravel()
        sags = in_lanes(may_be_short.ravel(), functools.partial(_sags, table), flat, unknown)
        below, above = sags.reshape(2, *width.shape)
        least, most = (
            larger(xp.minimum(*ends) - below, least),
            smaller(xp.maximum(*ends) + above, most),
        )
    doubt = rounding.of_lines(abs(slope) * size + abs(least) + abs(most))
    return Line([slope], (least + most) / 2, (most - least) / 2 + doubt)


def line_and_range(
    formula: Formula, table: Table, x: Interval, parameters: Sequence[Interval]
) -> tuple[Line, Interval]:
    """There is no line outside the table, or where the neuron may have no value."""
    table, neuron = table if xp.is_numpy else jax.tree.map(xp.asarray, table), x
    is_known = (x.magnitude < table.corners[-1]) & (x.flaws <= MAY_JUMP)
    if not (are_all_known := xp.is_numpy and is_known.all()):
        x = Interval(xp.where(is_known, x.low, 0), xp.where(is_known, x.high, 0))
    ends = xp.stack(x[:2])
    (found,) = formula.enclosed([Interval(ends, ends), *parameters])
    (first, last), noise = middle_and_radius(found)
    noise = xp.maximum(*noise) + rounding.of_lines(abs(first) + abs(last))
    noise = noise if are_all_known else xp.where(is_known, noise, np.inf)
    line = _line(table, x, first, last)
    low, high = _extremes(x, (first, last), table.flattest)
    slack = noise + table.distance * larger(x.magnitude, 1)
    values = Interval(low - slack, high + slack)
    if not (xp.is_numpy and is_all_below(slack, np.inf)):
        (plain,) = formula.enclosed([neuron, *parameters], is_finite=False)
        values = Interval(
            larger(values.low, plain.low),
            smaller(values.high, plain.high),
            xp.where(slack < np.inf, xp.zeros_like(slack), plain.flaws),
        )
    return line._replace(error=line.error + noise), values
