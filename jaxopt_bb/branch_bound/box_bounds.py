"""What interval arithmetic can tell about a batch of boxes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_bb.branch_bound.boxes import Boxes
from jaxopt_bb.core.backend import staged, stored
from jaxopt_bb.core.constraints import Constraints, feasibility_tolerance
from jaxopt_bb.core.problem import Problem
from jaxopt_bb.intervals import arithmetic, structure
from jaxopt_bb.intervals.enclosure import enclosure_of
from jaxopt_bb.intervals.interval import CONTINUOUS, UNDEFINED, Interval, larger


class Assessment(NamedTuple):
    boxes: Boxes  # shrunk to faces where possible; a bound of +inf means no minimizer is inside
    centre: Array
    feasible: Array  # the centre satisfies the constraints
    at_centre: Interval


class _Model(NamedTuple):
    """Enclosures of one or several functions on the boxes, of their slopes, and at the centres."""

    values: Interval
    slopes: Interval
    at_centre: Interval

    def mean_value(self, offsets: Interval) -> Interval:
        """f(c) + slopes . (box - c), where f is continuous; otherwise the whole line."""
        terms = arithmetic.mul(self.slopes, offsets)
        change = arithmetic.reduce_sum(terms, (terms.low.ndim - 2,))
        found, holds = arithmetic.add(self.at_centre, change), self.values.flaws == CONTINUOUS
        return Interval(
            jnp.where(holds, found.low, -jnp.inf), jnp.where(holds, found.high, jnp.inf)
        )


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


def _urge(problem: Problem, boxes: Boxes, spread: Array, smooth: Array) -> Array:
    """Cut where the slope varies most over the side or, failing that, the longest side."""
    width, eps = boxes.high - boxes.low, float(jnp.finfo(problem.dtype).eps)
    relative = width / problem.width[:, None]
    cuttable = (relative > eps**1.5) & (width > 2 * eps * larger(-boxes.low, boxes.high))
    smear = jnp.where(cuttable, spread * width, 0)
    usable = smooth & (smear < jnp.inf).all(axis=0)
    by_length = jnp.where(cuttable & ~(smooth & (spread == 0)), relative, 0)
    return jnp.where(usable, smear, by_length)


def _stacked(parts: list[Interval]) -> Interval:
    return structure.moved(lambda *ends: jnp.concatenate(ends), stored(parts))


def _constraint_model(constraints: Constraints, boxes: Boxes, centre: Array) -> _Model:
    models = [
        (
            *enclosure_of(c).slopes(c, boxes.low, boxes.high),
            enclosure_of(c).values(c, centre, centre),
        )
        for c in constraints.functions
    ]
    return _Model(*(_stacked(list(parts)) for parts in zip(*models, strict=True)))


def _lagrangian(
    objective: _Model, model: _Model, constraints: Constraints, multipliers: Array
) -> _Model:
    """f + multipliers . (c - limit), which is at most f wherever the constraints hold."""
    limit = jnp.where(multipliers > 0, constraints.upper, constraints.lower)
    used = (multipliers != 0) & jnp.isfinite(limit) & jnp.isfinite(multipliers)
    weights, limit = (jnp.where(used, v, 0)[:, None] for v in (multipliers, limit))

    def plus(own: Interval, terms: Interval, weights: Array) -> Interval:
        weighted = arithmetic.mul(Interval(weights, weights), terms._replace(flaw=None))
        return arithmetic.add(own, arithmetic.reduce_sum(weighted, (0,)))

    flaws = jnp.where(used[:, None], model.values.flaws, 0).max(axis=0)
    return _Model(
        objective.values._replace(flaw=larger(objective.values.flaws, flaws)),
        plus(objective.slopes, model.slopes, weights[:, None]),
        plus(objective.at_centre, arithmetic.sub(model.at_centre, Interval(limit, limit)), weights),
    )


def assess(problem: Problem, boxes: Boxes, multipliers: Array | None) -> Assessment:
    """Bound the boxes, drop or shrink those that allow it, and say how to cut the rest."""
    fun, constraints = problem.objective, problem.constraints
    enclosure = enclosure_of(fun)
    values, slopes = staged(enclosure.slopes, fun, boxes.low, boxes.high)
    smooth = values.flaws == CONTINUOUS
    # With constraints the best corner tends to be infeasible, and the middle serves all functions.
    middle = boxes.low + (boxes.high - boxes.low) / 2
    centre = (
        middle
        if constraints
        else staged(lambda: jnp.where(smooth, _best_centre(boxes, slopes), middle))
    )
    objective = _Model(values, slopes, staged(enclosure.values, fun, centre, centre))
    offsets = arithmetic.sub(Interval(boxes.low, boxes.high), Interval(centre, centre))
    bound = larger(larger(boxes.bound, values.low), objective.mean_value(offsets).low)
    bound = jnp.where(values.flaws == UNDEFINED, jnp.inf, bound)
    bound = stored(bound)
    spread, inside, feasible = slopes.high - slopes.low, smooth, jnp.ones(bound.shape, bool)

    if constraints is not None:
        assert multipliers is not None
        model = staged(_constraint_model, constraints, boxes, centre)
        tighter = model.mean_value(offsets)
        low, high = (
            larger(model.values.low, tighter.low),
            jnp.minimum(model.values.high, tighter.high),
        )
        lower, upper = constraints.lower[:, None], constraints.upper[:, None]
        excluded = ((low > upper) | (high < lower) | (model.values.flaws == UNDEFINED)).any(axis=0)
        met = (low >= lower) & (high <= upper) & (model.values.flaws == CONTINUOUS)
        relaxed = _lagrangian(objective, model, constraints, multipliers).mean_value(offsets)
        bound = jnp.where(excluded, jnp.inf, larger(bound, relaxed.low))
        inside = smooth & met.all(axis=0)
        slack, point = feasibility_tolerance(problem.dtype), model.at_centre
        holds = (point.low >= lower - slack) & (point.high <= upper + slack) & (point.flaws <= 1)
        feasible = holds.all(axis=0)
        smooth = smooth & (met | (model.values.flaws == CONTINUOUS)).all(axis=0)
        spread = jnp.where(inside, spread, _shares(boxes, slopes, model.slopes, met))

    boxes = staged(_monotone, problem, boxes._replace(bound=bound), slopes, inside)
    boxes = boxes._replace(urge=staged(_urge, problem, boxes, spread, smooth))
    return Assessment(boxes, centre, feasible, objective.at_centre)


def _shares(boxes: Boxes, objective: Interval, constraints: Interval, met: Array) -> Array:
    """Slopes summed over the objective and the undecided constraints, each counting alike."""
    width = boxes.high - boxes.low
    slopes = jnp.concatenate(
        [objective.magnitude[None], jnp.where(met[:, None], 0, constraints.magnitude)]
    )
    slopes = jnp.where(width > 0, slopes, 0)
    variation = (slopes * width).sum(axis=1, keepdims=True)
    return jnp.where(
        slopes > 0, jnp.where(variation < jnp.inf, slopes / variation, jnp.inf), 0
    ).sum(axis=0)
