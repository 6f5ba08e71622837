"""Bound a batch of boxes by each first-order way in turn, and say how to cut those that remain."""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.barriers import stage
from jaxopt_bb.arrays.host import Array, larger, xp
from jaxopt_bb.bounding import mean_value
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.mean_value import Expansion
from jaxopt_bb.bounding.monotonicity import shrunk_to_faces
from jaxopt_bb.bounding.relaxation import Relaxed, relax
from jaxopt_bb.graph.evaluation.disjoint import SideBySide
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.model import Model
from jaxopt_bb.graph.structure import jumps
from jaxopt_bb.intervals.interval import CONTINUOUS, Interval
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.problem.domain import horizon
from jaxopt_bb.problem.magnitudes import log_width, spans_decades
from jaxopt_bb.problem.problem import Problem, as_lanes

# A side is not cut below this power of epsilon of the whole box, nor below two ulps.
_DIGITS_OF_SHORTEST_SIDE = 1.5


class Assessment(NamedTuple):
    boxes: Boxes
    centre: Array
    feasible: Array  # the centre satisfies the constraints
    nearly_feasible: Array  # or does so to their default tolerance
    at_centre: Interval
    continuous: Array  # on the whole box, the objective and the constraints
    may_bind: Array | None  # [constraint, lane]: it is continuous, and may fail on the box
    stale: Array  # it shrank, so that another look would tell more
    undecided: Array | None = None  # rounding hides whether the centre is feasible


def cuttable_sides(problem: Problem, boxes: Boxes) -> Array:
    width, eps = boxes.high - boxes.low, precision(problem.dtype).eps
    is_long = width / as_lanes(problem.width) > eps**_DIGITS_OF_SHORTEST_SIDE
    is_long |= as_lanes(spans_decades(problem.lower, problem.upper))
    has_digits = width > 2 * eps * larger(-boxes.low, boxes.high)
    if problem.domain.is_open:
        is_near = larger(boxes.low, -boxes.high) < horizon(problem.dtype)
        has_digits = xp.where(width < np.inf, has_digits, is_near)
    return problem.domain.where_integer(True, is_long) & has_digits


def side_lengths(problem: Problem, boxes: Boxes) -> Array:
    """Each side's share of the whole box. An open variable is first mapped onto a finite range."""
    unit = as_lanes(problem.width)
    shares = (boxes.high - boxes.low) / unit
    is_wide = as_lanes(spans_decades(problem.lower, problem.upper))
    if not xp.is_numpy or is_wide.any():
        decades = xp.log1p((boxes.high - boxes.low) / xp.minimum(abs(boxes.low), abs(boxes.high)))
        shares = xp.where(
            is_wide, decades / as_lanes(abs(log_width(problem.lower, problem.upper))), shares
        )
    if not problem.domain.is_open:
        return shares
    # The map flattens so slowly that a side far out still gets its turn.
    low, high = (xp.sign(x) * (1 - 1 / (1 + xp.log1p(abs(x) / unit))) for x in boxes[:2])
    is_open = as_lanes(problem.upper - problem.lower == np.inf)
    return xp.where(is_open, larger(high - low, precision(problem.dtype).tiny), shares)


def _centres(
    problem: Problem, function: Enclosure | SideBySide, points: Array, boxes: Boxes, smooth: Array
) -> Array:
    domain = as_lanes(problem.lower), as_lanes(problem.upper)
    points = jumps.snapped(function, domain, boxes[:2], points, ~smooth)
    return problem.domain.rounded(problem.domain.inside(points, boxes.low, boxes.high))


def _variation(problem: Problem, slopes: Interval) -> Array:
    """A constant slope needs no cut, unless the centre cannot go to the face that it leads to."""
    variation = slopes.high - slopes.low
    if not problem.domain.is_open:
        return variation
    is_open = as_lanes(problem.upper - problem.lower == np.inf)
    return xp.where(is_open & (variation == 0), slopes.magnitude, variation)


@stage
def _split_scores(problem: Problem, boxes: Boxes, spread: Array, smooth: Array) -> Array:
    """Cut where the slope varies most over the side or, failing that, the longest side."""
    width, cuttable = boxes.high - boxes.low, cuttable_sides(problem, boxes)
    smear = xp.where(cuttable & (spread != 0), spread * width, 0)
    usable = smooth & (smear < np.inf).all(axis=0)
    by_length = xp.where(cuttable & ~(smooth & (spread == 0)), side_lengths(problem, boxes), 0)
    return xp.where(usable, smear, by_length)


def rescored(boxes: Boxes, scores: Array) -> Boxes:
    """Take these split scores for the sides that may be cut, where they tell anything."""
    scores = xp.where(boxes.split_score > 0, scores, 0)
    usable = (scores < np.inf).all(axis=0) & (scores > 0).any(axis=0)
    return boxes._replace(split_score=xp.where(usable, scores, boxes.split_score))


def assess(problem: Problem, model: Model, boxes: Boxes, cutoff: Array) -> Assessment:
    """Bound and shrink the boxes. With constraints, points above `cutoff` may be lost."""
    if problem.constraints is not None and model.rows is not None:
        # The best corner tends to be infeasible, and the middle serves all functions.
        values, slopes = model.rows.slopes(boxes.low, boxes.high)
        smooth = (values.flaws == CONTINUOUS).all(axis=0)
        centre = _centres(problem, model.rows, boxes.middle, boxes, smooth)
        rows = Expansion(values, slopes, model.rows.values(centre, centre))
        boxes = mean_value.bounded(boxes, rows.row(0), centre)
        relaxed = relax(rows, problem.constraints, boxes, centre, cutoff)
        return _constrained(problem, boxes, centre, rows.row(0), relaxed)
    return assess_without_constraints(problem, model.objective, boxes)


def assess_centres(problem: Problem, function: Enclosure, boxes: Boxes) -> Assessment:
    """For boxes that a contractor has bounded as well as slopes could. Each may have a jump."""
    everywhere = xp.ones(boxes.bound.shape, bool)
    centre = _centres(problem, function, boxes.middle, boxes, ~everywhere)
    scores = xp.where(cuttable_sides(problem, boxes), side_lengths(problem, boxes), 0)
    boxes, at_centre = boxes._replace(split_score=scores), function.values(centre, centre)
    return Assessment(
        boxes, centre, everywhere, everywhere, at_centre, ~everywhere, None, ~everywhere
    )


def assess_without_constraints(
    problem: Problem, function: Enclosure | SideBySide, boxes: Boxes
) -> Assessment:
    """Each lane may have a problem of its own, whose corners are then [variable, lane]."""
    values, slopes = function.slopes(boxes.low, boxes.high)
    smooth, best = values.flaws == CONTINUOUS, mean_value.best_centre(boxes, values, slopes)
    centre = _centres(problem, function, best, boxes, smooth)
    objective = Expansion(values, slopes, function.values(centre, centre))
    boxes = shrunk_to_faces(problem, mean_value.bounded(boxes, objective, centre), slopes, smooth)
    scores = _split_scores(problem, boxes, _variation(problem, slopes), smooth)
    boxes, everywhere = boxes._replace(split_score=scores), xp.ones(boxes.bound.shape, bool)
    return Assessment(
        boxes, centre, everywhere, everywhere, objective.at_centre, smooth, None, ~everywhere
    )


@stage
def _constrained(
    problem: Problem, before: Boxes, centre: Array, objective: Expansion, relaxed: Relaxed
) -> Assessment:
    smooth = relaxed.continuous.all(axis=0)
    slopes, inside = objective.slopes, smooth & relaxed.met.all(axis=0)
    boxes = shrunk_to_faces(problem, relaxed.boxes.with_whole_ends(problem.domain), slopes, inside)
    width = boxes.high - boxes.low
    # Shares do not fall as a side is cut, so the others would wait for ever.
    spread = relaxed.spread * xp.sqrt(side_lengths(problem, boxes))
    scores = _split_scores(
        problem, boxes, xp.where(inside, _variation(problem, slopes), spread), smooth
    )
    lost_centre = (centre < boxes.low) | (centre > boxes.high)
    shrank = cuttable_sides(problem, before) & (
        lost_centre | (2 * width < before.high - before.low)
    )
    stale = shrank.any(axis=0)
    scores = xp.where(stale & (scores == 0).all(axis=0), shrank.astype(scores.dtype), scores)
    return Assessment(
        boxes._replace(split_score=scores),
        centre,
        relaxed.feasible,
        relaxed.nearly_feasible,
        objective.at_centre,
        smooth,
        # A constraint that holds on the whole box could only lower a Lagrangian.
        relaxed.continuous[1:] & ~relaxed.met,
        stale,
        relaxed.undecided,
    )
