"""Weighted sums of constraints that are at most zero wherever the constraints hold."""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.barriers import stage
from jaxopt_bb.arrays.host import Array, larger, smaller, xp
from jaxopt_bb.bounding.linear_program import row_weights
from jaxopt_bb.graph.model import Model
from jaxopt_bb.intervals import arithmetic
from jaxopt_bb.intervals.interval import Interval
from jaxopt_bb.problem.constraints import Constraints
from jaxopt_bb.problem.problem import Problem


class Combination(NamedTuple):
    """weights . (rows - limits). Both are [row, lane]."""

    weights: Array
    limits: Array

    @classmethod
    @stage
    def of(cls, weights: Array, limits: Interval) -> "Combination":
        """Each weight takes the limit that its sign asks for, or is dropped if there is none."""
        limit = xp.where(weights > 0, limits.high, limits.low)
        used = xp.isfinite(limit) & xp.isfinite(weights)
        return cls(xp.where(used, weights, 0), xp.where(used, limit, 0))

    def value(self, rows: Interval) -> Interval:
        """Its value, given those of the rows."""
        return _total(arithmetic.sub(rows, Interval(self.limits, self.limits)), self.weights)

    def slopes(self, rows: Interval) -> Interval:
        """Its slopes, given those of the rows."""
        return _total(rows, self.weights[:, None])


def _total(terms: Interval, weights: Array) -> Interval:
    weighted = arithmetic.mul(terms._replace(flaw=None), Interval(weights, weights))
    return arithmetic.reduce_sum(weighted, 0)


def row_limits(constraints: Constraints, cutoff: Array) -> Interval:
    """The limits of the objective, which is row 0, and of the constraints, each as a column."""
    lower, upper = constraints.widest
    lower = xp.concatenate([xp.full(1, -np.inf, cutoff.dtype), lower])
    return Interval(lower[:, None], xp.concatenate([cutoff[None], upper])[:, None])


@stage
def multipliers_at(problem: Problem, model: Model, x: Array) -> Array:
    """The constraints' multipliers if `x` is a minimizer, from the linear program close around it.

    Those that a local search ends with are lost in rounding once its penalties have grown.
    """
    constraints = problem.constraints
    assert constraints is not None and model.rows is not None
    values, slopes = (part[..., 0] for part in model.rows.computed_slopes(x[:, None]))
    reach = float(np.finfo(x.dtype).eps) ** 0.25 * problem.width
    low, high = larger(problem.lower - x, -reach), smaller(problem.upper - x, reach)
    at_middle = values + (slopes * (low + high) / 2).sum(axis=1)
    limits = row_limits(constraints, xp.asarray(np.inf, x.dtype))
    weights = row_weights(
        (slopes * (high - low) / 2)[..., None],
        limits.low - at_middle[:, None],
        limits.high - at_middle[:, None],
    )[:, 0]
    return xp.where(weights[0] == 1, weights[1:], 0)
