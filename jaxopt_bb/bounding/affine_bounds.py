"""Bound and narrow boxes by affine forms of the objective or, in a fit, of its residuals."""

import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np

from jaxopt_bb.arrays.barriers import stage
from jaxopt_bb.arrays.host import Array, larger, smaller, xp
from jaxopt_bb.arrays.pytrees import pytree, static
from jaxopt_bb.bounding import least_squares
from jaxopt_bb.bounding.affine import forms_of
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.chords import middle_and_radius
from jaxopt_bb.bounding.contractor import Contracted, Contractor, Price, Scope
from jaxopt_bb.bounding.least_squares import Lines, Sum
from jaxopt_bb.bounding.second_order import least_of_sum
from jaxopt_bb.graph.evaluation.enclosure import VALUES, Enclosure
from jaxopt_bb.graph.forms.fit import Fit, fit_to_data, without_squares
from jaxopt_bb.graph.model import Model
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.interval import MAY_BE_UNDEFINED, Interval, converted
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.problem.problem import Problem

_MOST_VARIABLES = 32  # every box has a dense matrix to factor
_MOST_COMPILED_GROUPS = 30  # XLA takes about a third of a second for the forms of each
# Affine forms cost as much as this many interval evaluations, and this many more for each variable.
# A fit adds this many calls to a step, and this many entries for each square and variable.
_FORMS, _FORMS_PER_VARIABLE, _CALLS_OF_A_FIT, _ENTRIES_OF_A_FIT = 4, 0.5, 100, 8


class Level(NamedTuple):
    """Where the sum is above `total`, the objective is at least `objective`."""

    total: Array
    objective: Array


class _Linearized(NamedTuple):
    terms: Sum
    holds: Array  # no weight is negative
    middle: Array
    radius: Array


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class AffineBounds(Contractor):
    """Bounds from affine forms of the residuals of a fit."""

    fit: Fit = static()

    name: ClassVar[str] = "bounds for fits"
    chooses_cuts: ClassVar[bool] = True
    is_dense: ClassVar[bool] = True

    @classmethod
    def of(cls, problem: Problem, model: Model, *, compiled: bool = False) -> "AffineBounds | None":
        """None unless the objective is a fit to data, and small enough."""
        if problem.size > _MOST_VARIABLES:
            return None
        if (fit := fit_to_data(model.objective, problem.lower, problem.upper)) is None:
            return None
        return cls(fit).if_compilable(model) if compiled else cls(fit)

    def if_compilable(self, model: Model) -> "AffineBounds | None":
        code = model.objective.of(self.fit.terms).costs(VALUES).code
        return self if code <= _MOST_COMPILED_GROUPS else None

    def price(self, problem: Problem, model: Model) -> Price:
        values = (model.rows or model.objective).costs(VALUES)
        entries = (_FORMS + _FORMS_PER_VARIABLE * problem.size) * values.entries
        entries += _ENTRIES_OF_A_FIT * self.fit.count * problem.size
        return Price(2 * _FORMS * values.calls + _CALLS_OF_A_FIT, entries)

    def contract(self, scope: Scope, boxes: Boxes, cutoff: Array) -> Contracted:
        total, lost = self.level(scope, cutoff)
        narrowed = self.narrowed(scope.model.objective, scope.problem.domain, boxes, total)
        return Contracted(narrowed, lost)

    def _outer(self, objective: Enclosure, total: Array) -> Array:
        """A bound on the objective where the sum is at least `total`, which is [lane], or NaN.

        The bounds pass over a NaN, but the outer function may make a number of it.
        """
        if self.fit.outer is None:
            return total
        low = smaller(total, rounding.precision(total.dtype).largest)[None]
        sums = Interval(low, xp.full_like(low, np.inf), xp.full_like(low, MAY_BE_UNDEFINED))
        return larger(objective.of(self.fit.outer).values_given(sums).low, -np.inf)

    def level(self, scope: Scope, cutoff: Array) -> Level:
        """The level above which points may go.

        It is that of the cutoff or, if a function is applied to the sum, that of the best point.
        """
        if self.fit.total is None:
            return Level(cutoff, cutoff)
        objective, best = scope.model.objective, scope.best[:, None]
        total = objective.of(self.fit.total).values(best, best).high[0]
        lost = self._outer(objective, total)[0]
        may_be_lost = (lost >= cutoff) | scope.is_rejected(lost)
        return Level(*(xp.where(may_be_lost, level, np.inf) for level in (total[0], lost)))

    def _linearized(self, objective: Enclosure, boxes: Boxes) -> _Linearized:
        fit, box = self.fit, converted(Interval(boxes.low, boxes.high), objective.data.dtype)
        middle, radius = middle_and_radius(box)
        radius = xp.where(box.low < box.high, smaller(rounding.up(radius), np.inf), 0)
        interval, linear = forms_of(objective.of(fit.terms), box, middle, radius)
        fields = (*linear, interval.mignitude, interval.magnitude)
        lines = Lines(*(xp.moveaxis(own, -1, 0).copy() for own in fields))

        def rows(first: int, count: int) -> Lines:
            return Lines(*(own[:, first : first + count] for own in lines))

        below = rows(1 + fit.count, fit.count) if fit.has_denominators else None
        holds = (interval.low[fit.first_weight :] >= 0).all(axis=0)
        return _Linearized(Sum(rows(0, 1), rows(1, fit.count), below), holds, middle, radius)

    @stage
    def narrowed(self, objective: Enclosure, domain: Domain, boxes: Boxes, level: Array) -> Boxes:
        """Bound, narrow and score the boxes. Points whose sum is above the level are cut off."""
        terms, holds, middle, radius = self._linearized(objective, boxes)
        found = least_squares.confined(terms, level.astype(middle.dtype))
        slack = rounding.of_lines(abs(middle) + radius)
        ends = middle + radius * found.low.T - slack, middle + radius * found.high.T + slack
        low, high, _ = converted(Interval(*ends), boxes.low.dtype)
        low = xp.where(holds & (found.low.T > -1), larger(low, boxes.low), boxes.low)
        high = xp.where(holds & (found.high.T < 1), smaller(high, boxes.high), boxes.high)
        total = converted(Interval(found.bound, found.bound), low.dtype).low
        bound = xp.where(holds, larger(self._outer(objective, total), boxes.bound), boxes.bound)
        scores = found.scores.T * larger((found.high - found.low).T / 2, 0)
        scored = Boxes(boxes.low, boxes.high, scores.astype(low.dtype), bound)
        is_empty = holds & (found.bound > level)
        return scored.narrowed(low, high, is_empty).with_whole_ends(domain)

    @stage
    def second_order(self, objective: Enclosure, boxes: Boxes, level: Array) -> Array:
        """A bound from the curvature of sum(2 m t - m^2 W), in which that of the t cancels."""
        terms, holds, _, _ = self._linearized(objective, boxes)
        multipliers = least_squares.multipliers_for(terms, caution=0)
        below = 1 if terms.below is None else terms.below.centre
        # At this length, the multipliers show best that the sum is above the level.
        squares = (multipliers * multipliers * below).sum(axis=1)
        length = xp.sqrt((level - terms.rest.centre[:, 0]) / squares)
        multipliers = (multipliers * length[:, None]).T.astype(boxes.low.dtype)
        multipliers = xp.where(abs(multipliers) < np.inf, multipliers, 0)
        squares, ones = rounding.up(multipliers * multipliers), xp.ones_like(multipliers[:1])
        weights, shift = [ones, 2 * multipliers], xp.zeros_like(ones[0])
        if terms.below is None:
            shift = rounding.above_sum(squares.sum(axis=0), self.fit.count)
        else:
            weights.append(xp.where(multipliers == 0, 0, -squares))
        used = objective.of_nodes(tuple(self.fit.terms.nodes[: self.fit.first_weight].tolist()))
        total = rounding.down(least_of_sum(used, xp.concatenate(weights), boxes) - shift)
        return xp.where(holds, self._outer(objective, larger(total, -np.inf)), -np.inf)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class AffineForms(AffineBounds):
    """The same for any objective. They pay where terms cancel by many digits, as in a factorization
    or with an inverse kernel matrix."""

    name: ClassVar[str] = "affine forms"

    @classmethod
    def of_objective(cls, model: Model) -> "AffineForms":
        return cls(without_squares(model.objective.outputs))
