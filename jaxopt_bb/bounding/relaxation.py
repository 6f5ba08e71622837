"""What the constraints, taken together, tell about a batch of boxes.

The objective is row 0, with the cutoff as its upper limit, and the constraints are the other rows.
Their mean-value forms make a linear program on each box. Its multipliers add the rows up to a
Lagrangian, which bounds the box, and every row cuts off the parts of the box where it cannot hold.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.lagrangian import Combination
from jaxopt_bb.bounding.linear_program import row_weights
from jaxopt_bb.bounding.mean_value import Model, stacked
from jaxopt_bb.graph.enclosure import enclosure_of
from jaxopt_bb.intervals import arithmetic
from jaxopt_bb.intervals.interval import CONTINUOUS, MAY_JUMP, UNDEFINED, Interval, larger, smaller
from jaxopt_bb.intervals.rounding import down, up
from jaxopt_bb.problem.constraints import Constraints
from jaxopt_bb.runtime.backend import staged, stored

# A side on which all is linear adds no error, but must be cut when nothing else is left.
_SLOPE_WEIGHT = 0.02


class Relaxed(NamedTuple):
    boxes: Boxes  # less parts that are infeasible or above the cutoff, as all of a new face is
    feasible: Array  # the centre satisfies the constraints
    nearly_feasible: Array  # or does so to their default tolerance
    met: Array  # [constraint, lane]: it holds on the whole box
    smooth: Array  # the objective and the other constraints are continuous
    spread: Array  # what a unit of each side's width adds to the gap


def _rows(objective: Model, constraints: Constraints, boxes: Boxes, centre: Array) -> Model:
    models = [
        Model(
            *enclosure_of(c).slopes(c, boxes.low, boxes.high),
            enclosure_of(c).values(c, centre, centre),
        )
        for c in constraints.functions
    ]
    return stacked([objective, *models])


def _weights(rows: Model, limits: Interval, reach: Array, left_out: Array) -> Array:
    """The multipliers for the rows' middle slopes, with the limits widened by the error of that."""
    low, high = (
        jnp.where(reach > 0, end * reach, 0) for end in (rows.slopes.low, rows.slopes.high)
    )
    error = stored(((high - low) / 2).sum(axis=1))
    return row_weights(
        stored(jnp.where(left_out[:, None], 0, (low + high) / 2)),
        limits.low - rows.at_centre.high - error,
        limits.high - rows.at_centre.low + error,
    )


def _lagrangian(rows: Model, limits: Interval, weights: Array) -> Model:
    """Wherever the constraints hold, this is at most the objective times its weight."""
    combination = Combination.of(weights, Interval(limits.low, limits.high.at[0].set(0)))
    flaws = jnp.where(combination.weights != 0, rows.values.flaws, 0).max(axis=0)
    unknown = jnp.full_like(flaws, jnp.inf)
    return Model(
        Interval(-unknown, unknown, flaws),
        combination.slopes(rows.slopes),
        combination.value(rows.at_centre),
    )


def _allowed(slopes: Interval, terms: Interval, whole: Interval, limits: Interval) -> Interval:
    """The offsets from the centre at which each row can be within its limits.

    A row's mean-value form is `whole`, and each variable adds one of the `terms` to it.
    """
    room = Interval(
        down(down(limits.low - whole.high)[..., None, :] + terms.high),
        up(up(limits.high - whole.low)[..., None, :] + terms.low),
    )
    room = stored(room)
    offsets = arithmetic.div(room, slopes)
    # Zero over zero allows any offset.
    tells = (slopes.mignitude > 0) | (room.mignitude > 0)
    return Interval(
        jnp.where(tells, offsets.low, -jnp.inf), jnp.where(tells, offsets.high, jnp.inf)
    )


def _shares(width: Array, slopes: Array) -> Array:
    """The rows of `slopes`, added up so that each counts alike and all together count as one."""

    def scaled(slopes: Array) -> Array:
        variation = (slopes * width).sum(axis=-2, keepdims=True)
        return jnp.where(slopes > 0, jnp.where(variation < jnp.inf, slopes / variation, jnp.inf), 0)

    return scaled(stored(scaled(stored(jnp.where(width > 0, slopes, 0))).sum(axis=0)))


def _spread(width: Array, rows: Interval, lagrangian: Interval, met: Array) -> Array:
    """Cutting helps most where the linear program errs, which is where slopes vary."""
    varying, steep = (jnp.where(met[:, None], 0, v) for v in (rows.high - rows.low, rows.magnitude))
    return (
        _shares(width, (lagrangian.high - lagrangian.low)[None])
        + _shares(width, varying)
        + _SLOPE_WEIGHT * _shares(width, steep)
    )


def relax(
    objective: Model, constraints: Constraints, boxes: Boxes, centre: Array, cutoff: Array
) -> Relaxed:
    """Bound and shrink the boxes. `centre` holds their middles."""
    rows = staged(_rows, objective, constraints, boxes, centre)
    limits = stored(
        Interval(
            jnp.append(-jnp.inf, constraints.lower)[:, None],
            jnp.append(cutoff, constraints.upper)[:, None],
        )
    )
    offsets = stored(boxes.offsets(centre))
    terms = staged(arithmetic.mul, rows.slopes, offsets)
    whole = staged(rows.with_terms, terms)
    low, high = larger(rows.values.low, whole.low), smaller(rows.values.high, whole.high)
    continuous = rows.values.flaws == CONTINUOUS
    violated = (low > limits.high) | (high < limits.low) | (rows.values.flaws == UNDEFINED)
    met = stored(((low >= limits.low) & (high <= limits.high) & continuous).at[0].set(False))
    empty = stored(violated.any(axis=0))

    weights = staged(_weights, rows, limits, offsets.magnitude, met | empty | ~continuous)
    lagrangian = staged(_lagrangian, rows, limits, weights)
    own_terms = staged(arithmetic.mul, lagrangian.slopes, offsets)
    own_whole = staged(lagrangian.with_terms, own_terms)
    has_objective = weights[0] == 1
    bound = jnp.where(has_objective, larger(boxes.bound, own_whole.low), boxes.bound)
    ceiling = jnp.where(has_objective, cutoff, jnp.where(weights[0] == 0, 0, jnp.inf))
    own_limits = Interval(jnp.full_like(ceiling, -jnp.inf), ceiling)

    by_rows = staged(_allowed, rows.slopes, terms, whole, limits)
    by_lagrangian = staged(_allowed, lagrangian.slopes, own_terms, own_whole, own_limits)
    # Strictly outward, so that a box which is later dropped with its new face loses nothing.
    low = larger(down(centre + larger(by_rows.low.max(axis=0), by_lagrangian.low)), boxes.low)
    high = smaller(up(centre + smaller(by_rows.high.min(axis=0), by_lagrangian.high)), boxes.high)
    low, high = stored((low, high))
    empty |= (low > high).any(axis=0) | (own_whole.low > ceiling)
    low, high = jnp.where(empty, boxes.low, low), jnp.where(empty, boxes.high, high)
    boxes = stored(Boxes(low, high, boxes.urge, jnp.where(empty, jnp.inf, bound)))

    def holds(slack: Array | int) -> Array:
        low, high, flaws = (end[1:] for end in (*rows.at_centre[:2], rows.at_centre.flaws))
        within = (low >= limits.low[1:] - slack) & (high <= limits.high[1:] + slack)
        return (within & (flaws <= MAY_JUMP)).all(axis=0)

    return Relaxed(
        boxes,
        holds(0),
        holds(constraints.tolerance[:, None]),
        met[1:],
        continuous.all(axis=0),
        staged(_spread, boxes.high - boxes.low, rows.slopes, lagrangian.slopes, met),
    )
