"""Bound each factor on its boxes, so that the sum of the bounds is tight to second order.

At a minimizer the slopes of a variable's factors cancel, but each factor alone still falls across a
cell. So each is tilted: a linear function of the variable is taken off it. The tilts on one cell
add up to zero, and so leave the sum as it is. Any tilts give a valid bound. Good ones make each
factor level on the best box that has the cell.

A constraint counts as a factor that is zero wherever it holds. Any multiple of its excess that is
not positive there may stand in for it, as in a Lagrangian.
"""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.bounding.lagrangian import Combination
from jaxopt_bb.intervals import arithmetic, rounding
from jaxopt_bb.intervals.interval import CONTINUOUS, Interval
from jaxopt_bb.search.engines.decomposition.factors import (
    HUGE,
    Enclosed,
    Limits,
    Ports,
    lowered,
    reach,
)


class Boxes(NamedTuple):
    """The factors' boxes that are still open."""

    found: Enclosed
    ports: Ports
    radius: np.ndarray  # [place, box]
    limits: Limits | None
    may_bind: np.ndarray
    multipliers: np.ndarray  # a guess for each constraint that may bind, and otherwise 0

    @property
    def weights(self) -> np.ndarray | float:
        """The weight of each factor in the Lagrangian."""
        if self.limits is None:
            return 1.0
        return np.where(self.limits.is_constraint, self.multipliers, 1)

    @property
    def slopes(self) -> Interval:
        return Interval(self.found.slope_low, self.found.slope_high)


def tilts_for(boxes: Boxes, merits: np.ndarray, cell_count: int) -> np.ndarray:
    """For each port. The box with the least merit counts."""
    if not merits.size:  # No box is left to take a slope from.
        return np.zeros(boxes.ports.cell.size)
    found, ports, every = boxes.found, boxes.ports, np.arange(merits.size)
    places, leaders = np.nonzero(ports.least(merits, every)[ports.of_boxes] == merits)
    own = ports.of_boxes[places, leaders]
    place, box = np.zeros((2, ports.cell.size), np.intp)
    place[own], box[own] = places, leaders

    def total(of_ports: np.ndarray) -> np.ndarray:
        return np.bincount(ports.cell, of_ports, cell_count)[ports.cell]

    weights = np.broadcast_to(boxes.weights, merits.shape)[box]
    slopes = weights * (found.slope_low[place, box] / 2 + found.slope_high[place, box] / 2)
    is_usable = (found.flaw[box] == CONTINUOUS) & (abs(slopes) < HUGE)
    # On a wide box the natural bound is the better one, and a tilt would only lower that.
    spread = (found.slope_high[:, box] - found.slope_low[:, box]) * boxes.radius[:, box]
    gain = (found.centre_low - found.low)[box] - spread.sum(axis=0) / 2
    gain = np.where(weights == 0, 0, np.where(is_usable, abs(weights) * gain, -np.inf))
    slopes = np.where(is_usable, slopes, 0)

    # What is left of the slopes goes to the constraints that may bind, or else to the objective.
    binds = boxes.may_bind[box]
    takes = np.where(total(binds) > 0, binds, weights != 0)
    tilts = slopes - takes * total(slopes) / np.maximum(total(takes), 1)
    return np.where(total(gain) >= 0, tilts, 0)


def _of_constraints(boxes: Boxes, own: np.ndarray, tilts: np.ndarray) -> np.ndarray:
    assert boxes.limits is not None
    found, radius, tilts = boxes.found.at(own), boxes.radius[:, own], tilts[:, own]
    limits = Interval(boxes.limits.lower[None, own], boxes.limits.upper[None, own])
    at_centre = Interval(found.centre_low[None], found.centre_high[None])
    slopes = Interval(found.slope_low[None], found.slope_high[None])
    middle = radius * (found.slope_low / 2 + found.slope_high / 2)
    fitting = (middle * radius * tilts).sum(axis=0) / (middle**2).sum(axis=0)
    bound = lowered(np.zeros(own.size), abs(tilts) * radius)
    for multipliers in (boxes.multipliers[own], fitting):
        excess = Combination.of(multipliers[None], limits)
        level = arithmetic.sub(excess.slopes(slopes), Interval(tilts, tilts))
        tilted = lowered(excess.value(at_centre).low, reach(level, radius))
        bound = np.where(found.flaw == CONTINUOUS, np.fmax(tilted, bound), bound)
    return bound


def of_objective(
    found: Enclosed, radius: np.ndarray, tilts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A lower bound on each tilted factor, and as [place, box] what each side costs it."""
    falls = reach(Interval(found.slope_low - tilts, found.slope_high - tilts), radius)
    natural = lowered(found.low, abs(tilts) * radius)
    mean_value = np.where(found.flaw == CONTINUOUS, lowered(found.centre_low, falls), -np.inf)
    return np.fmax(mean_value, natural), falls


def tilted_bounds(boxes: Boxes, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `of_objective`, for the constraints too."""
    bounds, falls = of_objective(boxes.found, boxes.radius, tilts)
    if boxes.limits is not None and (own := np.flatnonzero(boxes.limits.is_constraint)).size:
        bounds[own] = _of_constraints(boxes, own, tilts)
    return bounds, falls


def imbalance(ports: Ports, tilts: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """For each cell, the most that the sum loses because its rounded tilts do not quite cancel."""
    total, sizes, counts = (
        np.bincount(ports.cell, own, radius.size) for own in (tilts, abs(tilts), None)
    )
    return (abs(total) + rounding.of_dot_products(sizes, counts)) * radius
