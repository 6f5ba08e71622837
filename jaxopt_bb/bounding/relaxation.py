"""What the constraints, taken together, tell about a batch of boxes.

The objective is row 0, with the cutoff as its upper limit, and the constraints are the other rows.
Their mean-value forms make a linear program on each box. Its multipliers add the rows up to a
Lagrangian, which bounds the box, and every row cuts off the parts of the box where it cannot hold.
"""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.barriers import stage, with_barriers
from jaxopt_bb.arrays.host import Array, larger, smaller, with_entry, xp
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.lagrangian import Combination, row_limits
from jaxopt_bb.bounding.linear_program import row_weights
from jaxopt_bb.bounding.mean_value import Expansion
from jaxopt_bb.intervals import arithmetic
from jaxopt_bb.intervals.interval import CONTINUOUS, MAY_JUMP, UNDEFINED, Interval
from jaxopt_bb.intervals.rounding import down, up
from jaxopt_bb.problem.constraints import Constraints

# A side on which all is linear adds no error, but must be cut when nothing else is left.
_SLOPE_WEIGHT = 0.02


class Relaxed(NamedTuple):
    boxes: Boxes  # less parts that are infeasible or above the cutoff, as all of a new face is
    feasible: Array  # the centre satisfies the constraints
    nearly_feasible: Array  # or does so to their default tolerance
    undecided: Array  # it nearly does, and rounding hides whether it does
    met: Array  # [constraint, lane]: it holds on the whole box
    continuous: Array  # [row, lane]
    spread: Array  # what a unit of each side's width adds to the gap


@stage
def _weights(rows: Expansion, limits: Interval, reach: Array, left_out: Array) -> Array:
    """The multipliers for the rows' middle slopes, with the limits widened by the error of that."""
    low, high = (xp.where(reach > 0, end * reach, 0) for end in (rows.slopes.low, rows.slopes.high))
    error = ((high - low) / 2).sum(axis=1)
    return row_weights(
        xp.where(left_out[:, None], 0, (low + high) / 2),
        limits.low - rows.at_centre.high - error,
        limits.high - rows.at_centre.low + error,
    )


@stage
def _lagrangian(rows: Expansion, limits: Interval, weights: Array) -> Expansion:
    """Wherever the constraints hold, this is at most the objective times its weight."""
    combination = Combination.of(weights, Interval(limits.low, with_entry(limits.high, 0, 0)))
    flaws = xp.where(combination.weights != 0, rows.values.flaws, 0).max(axis=0)
    unknown = xp.full_like(flaws, np.inf)
    return Expansion(
        Interval(-unknown, unknown, flaws),
        combination.slopes(rows.slopes),
        combination.value(rows.at_centre),
    )


@stage
@with_barriers
def _allowed(slopes: Interval, terms: Interval, whole: Interval, limits: Interval) -> Interval:
    """The offsets from the centre at which each row can be within its limits.

    A row's mean-value form is `whole`, and each variable adds one of the `terms` to it.
    """
    room = Interval(
        down(down(limits.low - whole.high)[..., None, :] + terms.high),
        up(up(limits.high - whole.low)[..., None, :] + terms.low),
    )
    offsets = arithmetic.div(room, slopes)
    # Zero over zero allows any offset.
    tells = (slopes.mignitude > 0) | (room.mignitude > 0)
    return Interval(xp.where(tells, offsets.low, -np.inf), xp.where(tells, offsets.high, np.inf))


def _shares(width: Array, slopes: Array) -> Array:
    """The rows of `slopes`, added up so that each counts alike and all together count as one."""

    def scaled(slopes: Array) -> Array:
        variation = (slopes * width).sum(axis=-2, keepdims=True)
        return xp.where(slopes > 0, xp.where(variation < np.inf, slopes / variation, np.inf), 0)

    return scaled(scaled(xp.where(width > 0, slopes, 0)).sum(axis=0))


@with_barriers
def _spread(width: Array, rows: Interval, lagrangian: Interval, met: Array) -> Array:
    """Cutting helps most where the linear program errs, which is where slopes vary."""
    varying, steep = (xp.where(met[:, None], 0, v) for v in (rows.high - rows.low, rows.magnitude))
    return (
        _shares(width, (lagrangian.high - lagrangian.low)[None])
        + _shares(width, varying)
        + _SLOPE_WEIGHT * _shares(width, steep)
    )


@stage
def _mean_value_forms(functions: Expansion, offsets: Interval) -> tuple[Interval, Interval]:
    """Each variable's term, and the whole forms."""
    terms = arithmetic.mul(functions.slopes, offsets)
    return terms, functions.with_terms(terms)


@stage
def _verdicts(rows: Expansion, whole: Interval, limits: Interval) -> tuple[Array, Array]:
    """The constraints that hold on the whole box, and whether any row fails on all of it."""
    low, high = larger(rows.values.low, whole.low), smaller(rows.values.high, whole.high)
    violated = (low > limits.high) | (high < limits.low) | (rows.values.flaws == UNDEFINED)
    met = (low >= limits.low) & (high <= limits.high) & (rows.values.flaws == CONTINUOUS)
    return with_entry(met, 0, False), violated.any(axis=0)


@stage
@with_barriers
def _contracted(
    boxes: Boxes, centre: Array, allowed: tuple[Interval, Interval], empty: Array
) -> Boxes:
    by_rows, by_lagrangian = allowed
    # Strictly outward, so that a box which is later dropped with its new face loses nothing.
    low = larger(down(centre + larger(by_rows.low.max(axis=0), by_lagrangian.low)), boxes.low)
    high = smaller(up(centre + smaller(by_rows.high.min(axis=0), by_lagrangian.high)), boxes.high)
    return boxes.narrowed(low, high, empty)


def relax(
    rows: Expansion, constraints: Constraints, boxes: Boxes, centre: Array, cutoff: Array
) -> Relaxed:
    """Bound and shrink the boxes. `centre` holds their middles."""
    limits, offsets = row_limits(constraints, cutoff), boxes.offsets(centre)
    terms, whole = _mean_value_forms(rows, offsets)
    (met, empty), continuous = _verdicts(rows, whole, limits), rows.values.flaws == CONTINUOUS

    weights = _weights(rows, limits, offsets.magnitude, met | empty | ~continuous)
    lagrangian = _lagrangian(rows, limits, weights)
    own_terms, own_whole = _mean_value_forms(lagrangian, offsets)
    has_objective = weights[0] == 1
    bound = xp.where(has_objective, larger(boxes.bound, own_whole.low), boxes.bound)
    ceiling = xp.where(has_objective, cutoff, xp.where(weights[0] == 0, weights[0], np.inf))
    own_limits = Interval(xp.full_like(ceiling, -np.inf), ceiling)

    allowed = (
        _allowed(rows.slopes, terms, whole, limits),
        _allowed(lagrangian.slopes, own_terms, own_whole, own_limits),
    )
    boxes = _contracted(
        boxes._replace(bound=bound), centre, allowed, empty | (own_whole.low > ceiling)
    )

    low, high, flaws = (end[1:] for end in (*rows.at_centre[:2], rows.at_centre.flaws))
    lower, upper = constraints.lower[:, None], constraints.upper[:, None]

    def holds(slack: Array | int) -> Array:
        within = (low >= lower - slack) & (high <= upper + slack)
        return (within & (flaws <= MAY_JUMP)).all(axis=0)

    feasible, nearly_feasible = holds(0), holds(constraints.tolerance[:, None])
    return Relaxed(
        boxes,
        feasible,
        nearly_feasible,
        nearly_feasible & ~feasible & ((high >= lower) & (low <= upper)).all(axis=0),
        met[1:],
        continuous,
        _spread(boxes.high - boxes.low, rows.slopes, lagrangian.slopes, met),
    )
