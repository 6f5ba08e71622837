"""Bound boxes of the variables by a lifted model, on NumPy or compiled."""

import numpy as np

from jaxopt_bb.arrays.host import Array, larger, smaller, xp
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.propagation import is_empty, propagated, sides, within
from jaxopt_bb.intervals import rounding
from jaxopt_bb.lifting.model import Lifted
from jaxopt_bb.problem.problem import Problem

_ROUNDS = 8  # of propagation


def lifted_ends(problem: Problem, lifted: Lifted, low: Array, high: Array, cutoff: Array) -> Array:
    """Boxes of the variables as boxes of all columns, with the objective at most `cutoff`."""
    dtype = lifted.inequalities.sizes.dtype
    unknown = xp.full((lifted.size - problem.size, low.shape[1]), -np.inf, dtype)
    ends = xp.concatenate([low.astype(dtype), unknown, -high.astype(dtype), unknown])
    if len(lifted.limited) and (constraints := problem.constraints) is not None:
        limits = xp.concatenate([constraints.lower, -constraints.upper]).astype(dtype)[:, None]
        places = xp.concatenate([lifted.limited, lifted.limited + lifted.size])
        # Two constraints may have one column.
        is_own = places == np.arange(len(ends))[:, None].astype(places.dtype)
        ends = larger(xp.where(is_own[..., None], limits, -np.inf).max(axis=1), ends)
    return below(lifted, ends, cutoff)


def below(lifted: Lifted, ends: Array, cutoff: Array) -> Array:
    limit = xp.reshape(cutoff, (1, 1))
    return within(ends, lifted.objective[None], xp.full_like(limit, -np.inf), limit)


def projected(problem: Problem, lifted: Lifted, ends: Array, boxes: Boxes) -> Boxes:
    """The boxes, narrowed to the lifted ones."""
    low, high, _ = sides(ends)
    bound = rounding.narrowed(low[lifted.objective], high[lifted.objective], problem.dtype)[0]
    low, high = rounding.narrowed(low[: problem.size], high[: problem.size], problem.dtype)
    # Strictly outward, so that a box which is later dropped with its new face loses nothing.
    low, high = larger(rounding.down(low), boxes.low), smaller(rounding.up(high), boxes.high)
    boxes = boxes._replace(bound=larger(bound, boxes.bound))
    return boxes.narrowed(*problem.domain.inward(low, high), is_empty(ends))


def narrowed_by_propagation(problem: Problem, lifted: Lifted, boxes: Boxes, cutoff: Array) -> Boxes:
    """Points whose value is above `cutoff` may be lost."""
    ends = lifted_ends(problem, lifted, boxes.low, boxes.high, cutoff)
    return projected(problem, lifted, propagated(lifted, ends, _ROUNDS), boxes)
