"""What interval arithmetic can tell about a batch of boxes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.mean_value import Model
from jaxopt_bb.bounding.relaxation import Relaxed, relax
from jaxopt_bb.graph.enclosure import enclosure_of
from jaxopt_bb.intervals.interval import CONTINUOUS, UNDEFINED, Interval, larger
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime.backend import staged, stored


class Assessment(NamedTuple):
    boxes: Boxes  # shrunk to faces where possible; a bound of +inf means no minimizer is inside
    centre: Array
    feasible: Array  # the centre satisfies the constraints
    nearly_feasible: Array  # or does so to their default tolerance
    at_centre: Interval
    continuous: Array  # on the whole box, the objective and the constraints
    met: Array | None  # [constraint, lane]: it holds on the whole box
    stale: Array  # it shrank, so that another look would tell more


def _best_centre(boxes: Boxes, slopes: Interval) -> Array:
    """Baumann's centre, which gives the highest mean-value bound."""
    share = -slopes.low / (slopes.high - slopes.low)
    share = jnp.where(jnp.abs(slopes.low) + jnp.abs(slopes.high) < jnp.inf, share, 0.5)
    inside = boxes.low + jnp.where(share == share, share, 0.5) * (boxes.high - boxes.low)
    inside = jnp.clip(inside, boxes.low, boxes.high)
    return jnp.where(slopes.low > 0, boxes.low, jnp.where(slopes.high < 0, boxes.high, inside))


def _monotone(problem: Problem, boxes: Boxes, slopes: Interval, applies: Array) -> Boxes:
    """Where f only rises along a variable, a minimizer can lie only on the lower face.

    Inside the domain that face also belongs to a neighbour, so the box can go. An infinite slope
    may hide a cusp on the face, which the neighbour would give up as well; then the face is kept.
    """
    wide = applies & (boxes.low < boxes.high)
    rises, falls = wide & (slopes.low > 0), wide & (slopes.high < 0)
    shared = (rises & (boxes.low > problem.lower[:, None])) | (
        falls & (boxes.high < problem.upper[:, None])
    )
    gone = (shared & (slopes.magnitude < jnp.inf)).any(axis=0)
    return boxes._replace(
        low=jnp.where(falls, boxes.high, boxes.low),
        high=jnp.where(rises, boxes.low, boxes.high),
        bound=jnp.where(gone, jnp.inf, boxes.bound),
    )


def _cuttable(problem: Problem, boxes: Boxes) -> Array:
    width, eps = boxes.high - boxes.low, float(jnp.finfo(problem.dtype).eps)
    is_long = width / problem.width[:, None] > eps**1.5
    return is_long & (width > 2 * eps * larger(-boxes.low, boxes.high))


def _urge(problem: Problem, boxes: Boxes, spread: Array, smooth: Array) -> Array:
    """Cut where the slope varies most over the side or, failing that, the longest side."""
    width, cuttable = boxes.high - boxes.low, _cuttable(problem, boxes)
    smear = jnp.where(cuttable, spread * width, 0)
    usable = smooth & (smear < jnp.inf).all(axis=0)
    by_length = jnp.where(cuttable & ~(smooth & (spread == 0)), width / problem.width[:, None], 0)
    return jnp.where(usable, smear, by_length)


def assess(problem: Problem, boxes: Boxes, cutoff: Array) -> Assessment:
    """Bound the boxes, drop or shrink those that allow it, and say how to cut the rest.

    With constraints, points whose value is above `cutoff` may be lost.
    """
    fun, constraints = problem.objective, problem.constraints
    enclosure = enclosure_of(fun)
    values, slopes = staged(enclosure.slopes, fun, boxes.low, boxes.high)
    smooth = values.flaws == CONTINUOUS
    # With constraints the best corner tends to be infeasible, and the middle serves all functions.
    middle = boxes.low + (boxes.high - boxes.low) / 2
    centre = (
        stored(middle)
        if constraints
        else staged(lambda: jnp.where(smooth, _best_centre(boxes, slopes), middle))
    )
    objective = Model(values, slopes, staged(enclosure.values, fun, centre, centre))
    bound = larger(larger(boxes.bound, values.low), objective.mean_value(boxes.offsets(centre)).low)
    boxes = boxes._replace(bound=stored(jnp.where(values.flaws == UNDEFINED, jnp.inf, bound)))
    if constraints is not None:
        relaxed = relax(objective, constraints, boxes, centre, cutoff)
        return _constrained(problem, boxes, centre, objective, relaxed)
    boxes = staged(_monotone, problem, boxes, slopes, smooth)
    boxes = boxes._replace(urge=staged(_urge, problem, boxes, slopes.high - slopes.low, smooth))
    everywhere = jnp.ones(bound.shape, bool)
    return Assessment(
        boxes, centre, everywhere, everywhere, objective.at_centre, smooth, None, ~everywhere
    )


def _constrained(
    problem: Problem, before: Boxes, centre: Array, objective: Model, relaxed: Relaxed
) -> Assessment:
    slopes, inside = objective.slopes, relaxed.smooth & relaxed.met.all(axis=0)
    boxes = staged(_monotone, problem, relaxed.boxes, slopes, inside)
    width = boxes.high - boxes.low
    # Shares do not fall as a side is cut, so the others would wait for ever.
    spread = relaxed.spread * jnp.sqrt(width / problem.width[:, None])
    spread = jnp.where(inside, slopes.high - slopes.low, spread)
    urge = staged(_urge, problem, boxes, spread, relaxed.smooth)
    lost_centre = (centre < boxes.low) | (centre > boxes.high)
    shrank = _cuttable(problem, before) & (lost_centre | (2 * width < before.high - before.low))
    stale = stored(shrank.any(axis=0))
    urge = jnp.where(stale & (urge == 0).all(axis=0), shrank.astype(urge.dtype), urge)
    boxes = boxes._replace(urge=stored(urge))
    return Assessment(
        boxes,
        centre,
        relaxed.feasible,
        relaxed.nearly_feasible,
        objective.at_centre,
        relaxed.smooth,
        relaxed.met,
        stale,
    )
