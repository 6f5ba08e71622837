"""Enclose the factors on their boxes, and drop the boxes that hold no minimizer."""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.segments import Segments
from jaxopt_bb.bounding.propagation import slack_for_each
from jaxopt_bb.graph.evaluation.disjoint import SideBySide
from jaxopt_bb.graph.evaluation.enclosure import SLOPES
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.interval import CONTINUOUS, UNDEFINED, Interval
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.search.engines.decomposition.cells import Cells, Links, least_by
from jaxopt_bb.search.engines.decomposition.network import OBJECTIVE, Network

# Factors are enclosed together if padding them to one number of boxes wastes at most this share,
# or fewer boxes than planning another evaluation would cost.
_SHARE_OF_PADDING, _CHEAP_PADDING = 0.25, 16_384
_BOXES_AT_ONCE, _MOST_ENTRIES = 2**14, 2**23  # more would leave the cache
# The test for stationary points runs up to this many times, as long as each pass leaves at most
# this share of the boxes.
_PASSES, _SHARE_LEFT = 3, 0.9
HUGE = 1e100  # sums of such numbers do not overflow


class Enclosed(NamedTuple):
    """The enclosures on each box, in float64. The slopes are [place in the scope, box]."""

    low: np.ndarray
    high: np.ndarray
    flaw: np.ndarray
    centre_low: np.ndarray
    centre_high: np.ndarray
    centre_flaw: np.ndarray
    slope_low: np.ndarray
    slope_high: np.ndarray

    def at(self, boxes: np.ndarray) -> "Enclosed":
        return Enclosed(*(field.take(boxes, axis=-1) for field in self))


class Geometry(NamedTuple):
    """Where each cell lies."""

    centre: np.ndarray
    radius: np.ndarray  # in float64, rounded to nearest
    # Real cells are enclosed a little wider, so that a slope also holds just outside them.
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, sides: Problem, cells: Cells) -> "Geometry":
        """`sides` has the bounds of the variable of each cell."""
        domain, (low, high) = sides.domain, cells[:2]
        centre = domain.rounded(np.clip(low / 2 + high / 2, low, high))
        radius = np.maximum(centre.astype(float) - low, high.astype(float) - centre)
        wide_low = domain.where_integer(low, np.maximum(rounding.down(low), sides.lower))
        wide_high = domain.where_integer(high, np.minimum(rounding.up(high), sides.upper))
        return cls(centre, radius, wide_low, wide_high)


def _teams(counts: np.ndarray) -> Iterator[np.ndarray]:
    """Factors with similar numbers of boxes."""
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    while order.size:
        needed = np.cumsum(counts[order])
        padding = counts[order[0]] * np.arange(1, order.size + 1) - needed
        is_cheap = padding <= _SHARE_OF_PADDING * needed + _CHEAP_PADDING
        team, order = np.split(order, [order.size if is_cheap.all() else is_cheap.argmin()])
        yield np.sort(team)


def enclosed(
    factors: SideBySide, box_counts: np.ndarray, table: np.ndarray, geometry: Geometry
) -> Generator[None, None, Enclosed]:
    """Enclose the boxes, yielding after each evaluation. `table` has their cells, by factor."""
    found = Enclosed(*map(np.empty, [table.shape[1:]] * 6 + [table.shape] * 2))
    starts = np.cumsum(box_counts) - box_counts
    for team in _teams(box_counts):
        own = factors if team.size == box_counts.size else factors.some(team)
        counts, entries = box_counts[team, None], own.enclosure.costs(SLOPES).entries
        lanes = max(min(_BOXES_AT_ONCE // team.size, int(_MOST_ENTRIES // (entries + 1))), 4)
        for first in range(0, counts.max(), lanes):
            lane = np.arange(first, min(first + lanes, counts.max()))
            boxes = (starts[team, None] + np.minimum(lane, counts - 1)).ravel()
            cells = table.take(boxes, axis=1)
            values, slopes = own.slopes(geometry.low[cells], geometry.high[cells])
            centre = geometry.centre[cells]
            at_centre = own.values(centre, centre)
            ends = [end for x in (values, at_centre) for end in (x.low, x.high, x.flaws)]
            for field, own_values in zip(found, [*ends, slopes.low, slopes.high], strict=True):
                field[..., boxes] = own_values
            yield
    return found


class Limits(NamedTuple):
    """What each box's factor must stay within. Those of the objective have no limits."""

    is_constraint: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, problem: Problem, network: Network, factor: np.ndarray) -> "Limits | None":
        if (constraints := problem.constraints) is None:
            return None
        number, (least, most) = network.constraints[factor], constraints.widest
        lower = np.append(least, [-np.inf]).astype(float)[number]
        upper = np.append(most, [np.inf]).astype(float)[number]
        return cls(number != OBJECTIVE, lower, upper)


def reach(slopes: Interval, radius: np.ndarray) -> np.ndarray:
    """[place, box]: how far a function with these slopes can move from the centre."""
    return np.where(radius > 0, slopes.magnitude * radius, 0)


def lowered(values: np.ndarray, falls: np.ndarray) -> np.ndarray:
    """No more than the values less the true sum of the falls, each of which was rounded thrice."""
    return rounding.down(values - rounding.above_sum(falls.sum(axis=0), len(falls)))


def judged(found: Enclosed, limits: Limits | None, radius: np.ndarray) -> tuple[np.ndarray, ...]:
    """The boxes that may hold a candidate, and those on which a constraint may bind."""
    has_values = found.flaw != UNDEFINED
    if limits is None:
        return has_values, np.zeros_like(has_values)
    falls = reach(Interval(found.slope_low, found.slope_high), radius)
    is_continuous = found.flaw == CONTINUOUS
    low = np.where(is_continuous, np.fmax(lowered(found.centre_low, falls), found.low), found.low)
    high = np.where(
        is_continuous, np.fmin(-lowered(-found.centre_high, falls), found.high), found.high
    )
    holds = is_continuous & (found.low >= limits.lower) & (found.high <= limits.upper)
    return has_values & (low <= limits.upper) & (
        high >= limits.lower
    ), limits.is_constraint & ~holds


class Ports(NamedTuple):
    """A port is where a factor meets a cell of one of its variables."""

    of_boxes: np.ndarray  # [place, box]
    cell: np.ndarray

    @classmethod
    def of(cls, network: Network, cells: Cells, links: Links) -> "Ports":
        starts = cells.starts(network)
        counts = np.diff(starts)[network.scopes].ravel()
        shifts = np.cumsum(counts) - counts - starts[network.scopes].ravel()
        of_boxes = links.boxes + shifts.reshape(network.scopes.shape).repeat(links.counts, axis=1)
        return cls(of_boxes, np.arange(counts.sum()) - shifts.repeat(counts))

    def least(self, values: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        """For each port, over these boxes. Their `values` may have a row for each place."""
        ports = self.of_boxes.take(boxes, axis=1)
        return least_by(ports.ravel(), np.broadcast_to(values, ports.shape).ravel(), self.cell.size)


def stationary(
    ports: Ports, slopes: Interval, boxes: np.ndarray, may_stop: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Those of the boxes that may hold a minimizer, and the cells that only rise and only fall.

    The slope by a variable is the sum of its factors' slopes, each taken over all its boxes that
    have the cell. Where that sum is positive, a minimizer lies on a cell that `may_stop` at its
    lower end: otherwise a point just below would be better. The same holds the other way round.
    """
    by_cell, zero = Segments.of(ports.cell, may_stop[0].size), np.zeros((may_stop[0].size, 1))
    ends = [
        np.where(end < -HUGE, -np.inf, np.minimum(end, HUGE)) for end in (slopes.low, -slopes.high)
    ]
    for _ in range(_PASSES):
        is_monotone, before = [], boxes.size
        for end, stops in zip(ends, may_stop, strict=True):
            own = end.take(boxes, axis=1)
            least = np.minimum(ports.least(own, boxes), HUGE)
            most, is_steady = slack_for_each(least[:, None], by_cell, zero)
            most = np.where(stops[ports.cell], np.inf, most[:, 0])
            boxes = boxes[~(own > most[ports.of_boxes.take(boxes, axis=1)]).any(axis=0)]
            is_monotone.append(is_steady[:, 0])
        if boxes.size > _SHARE_LEFT * before:
            break
    return boxes, is_monotone
