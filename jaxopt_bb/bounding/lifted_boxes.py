"""Bound boxes of the variables by a lifted model, on NumPy or compiled."""

import dataclasses
from typing import ClassVar

import numpy as np

from jaxopt_bb.arrays.barriers import stored
from jaxopt_bb.arrays.branches import branch
from jaxopt_bb.arrays.host import Array, larger, on_host, smaller, with_entry, xp
from jaxopt_bb.arrays.pytrees import pytree
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.contractor import Contracted, Contractor, Scope
from jaxopt_bb.bounding.linear_program import row_weights
from jaxopt_bb.bounding.planes import (
    Aggregate,
    Pattern,
    Planes,
    pattern_of,
    planes_on,
    spread_points,
)
from jaxopt_bb.bounding.propagation import is_empty, propagated, sides, within
from jaxopt_bb.graph.model import Model
from jaxopt_bb.intervals import rounding
from jaxopt_bb.lifting.lift import lift
from jaxopt_bb.lifting.model import Lifted
from jaxopt_bb.problem import decimals
from jaxopt_bb.problem.domain import least_size
from jaxopt_bb.problem.problem import Problem

_ROUNDS = 12  # of propagation
# A larger graph gets no propagation, and a linear program with more rows times columns is not
# solved.
_MOST_NODES, _LARGEST_TABLEAU = 2000, 4000
_OPEN_REACH = 1e3  # where the simplex method takes an open side to end, in sizes of the other
# The relaxation costs as much as many steps. So it runs in each of the first 64 steps, and then
# only in every eighth.
_FIRST_RELAXED_STEPS, _TURN_OF_RELAXATION = 64, 8


def lifted_ends(problem: Problem, lifted: Lifted, low: Array, high: Array, cutoff: Array) -> Array:
    """Boxes of the variables as boxes of all columns, with the objective at most `cutoff`."""
    dtype = lifted.inequalities.sizes.dtype
    if dtype != low.dtype and problem.constraints is not None:
        # The rows have their decimals as typed, and those may lie just outside the rounded box.
        low, high = decimals.outward(low, high)
    unknown = xp.full((lifted.size - problem.size, low.shape[1]), -np.inf, dtype)
    ends = xp.concatenate([low.astype(dtype), unknown, -high.astype(dtype), unknown])
    if len(lifted.limited) and (constraints := problem.constraints) is not None:
        least, most = constraints.widest
        limits = xp.concatenate([least, -most]).astype(dtype)[:, None]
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


def _weights(lifted: Lifted, pattern: Pattern, planes: Planes, ends: Array) -> Array:
    """Multipliers from the batched simplex method, which needs every side closed."""
    low, high, _ = sides(ends)
    reach = _OPEN_REACH * least_size(low, high)
    low, high = larger(low, -reach), smaller(high, reach)
    middle, radius = (low + high) / 2, (high - low) / 2
    count, columns = len(planes.high), pattern.columns
    scaled = planes.entries * columns.spread(radius)
    matrix = xp.zeros((1 + count, *low.shape), ends.dtype)
    matrix = with_entry(matrix, (1 + pattern.rows.owners, columns.owners), scaled)
    matrix = with_entry(matrix, (0, lifted.objective), 1)
    at_middle = pattern.rows.sum(planes.entries * columns.spread(middle))
    limits = (xp.concatenate([xp.zeros_like(end[:1]), end - at_middle]) for end in planes[1:])
    return row_weights(matrix, *limits)[1:]


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class LiftedBounds(Contractor):
    """Propagation and, with a `pattern`, the linear relaxation on all boxes at once."""

    lifted: Lifted
    pattern: Pattern | None = None

    name: ClassVar[str] = "propagation"

    @classmethod
    def for_compiled_code(cls, problem: Problem, model: Model) -> "LiftedBounds | None":
        """They add to its compilation, so a plain box does without them."""
        if not (problem.domain.integers or problem.domain.is_known_open):
            return None
        with on_host():
            if (lifting := lift(problem, model, compiled=True, most_nodes=_MOST_NODES)) is None:
                return None
        lifted, pattern = lifting.model, pattern_of(lifting.model)
        is_small = 0 < len(pattern.rows.sizes) * lifted.size <= _LARGEST_TABLEAU
        return cls(lifted, pattern if is_small else None)

    def contract(self, scope: Scope, boxes: Boxes, cutoff: Array) -> Contracted:
        return Contracted(self.narrowed(scope.problem, boxes, cutoff, scope.step), cutoff)

    @property
    def largest_array(self) -> int:
        return self.lifted.size * (1 if self.pattern is None else 1 + len(self.pattern.rows.sizes))

    def narrowed(self, problem: Problem, boxes: Boxes, cutoff: Array, step: Array) -> Boxes:
        """Bound and narrow the boxes. Points whose value is above `cutoff` may be lost."""
        lifted, pattern = self.lifted, self.pattern
        ends = propagated(lifted, lifted_ends(problem, lifted, *boxes[:2], cutoff), _ROUNDS)
        if pattern is None:
            return projected(problem, lifted, ends, boxes)

        def relaxed() -> Array:
            planes = stored(planes_on(lifted, pattern, ends, spread_points(pattern, ends)))
            row = Aggregate.of(pattern, planes, stored(_weights(lifted, pattern, planes, ends)))
            return xp.where(is_empty(ends), ends, stored(row).narrowed(ends))

        is_due = (step < _FIRST_RELAXED_STEPS) | (step % _TURN_OF_RELAXATION == 0)
        return projected(problem, lifted, branch(is_due, relaxed, ends, is_rare=True), boxes)
