"""Weighted sums of constraints that are at most zero wherever the constraints hold."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_bb.bounding.linear_program import row_weights
from jaxopt_bb.intervals import arithmetic
from jaxopt_bb.intervals.interval import Interval, larger, smaller
from jaxopt_bb.problem.constraints import Constraints
from jaxopt_bb.problem.derivatives import value_and_jacobian
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime.backend import stored


class Combination(NamedTuple):
    """weights . (rows - limits). Both are [row, lane]."""

    weights: Array
    limits: Array

    @classmethod
    def of(cls, weights: Array, limits: Interval) -> "Combination":
        """Each weight takes the limit that its sign asks for, or is dropped if there is none."""
        limit = jnp.where(weights > 0, limits.high, limits.low)
        used = jnp.isfinite(limit) & jnp.isfinite(weights)
        return stored(cls(jnp.where(used, weights, 0), jnp.where(used, limit, 0)))

    def value(self, rows: Interval) -> Interval:
        """Its value, given those of the rows."""
        return _total(arithmetic.sub(rows, Interval(self.limits, self.limits)), self.weights)

    def slopes(self, rows: Interval) -> Interval:
        """Its slopes, given those of the rows."""
        return _total(rows, self.weights[:, None])


def _total(terms: Interval, weights: Array) -> Interval:
    weighted = arithmetic.mul(terms._replace(flaw=None), Interval(weights, weights))
    return arithmetic.reduce_sum(weighted, (0,))


def multipliers_at(problem: Problem, constraints: Constraints, x: Array) -> Array:
    """The constraints' multipliers if `x` is a minimizer, from the linear program close around it.

    Those that a local search ends with are lost in rounding once its penalties have grown.
    """
    fun, box = problem.objective, (problem.lower, problem.upper)
    _, gradient = stored(value_and_jacobian(fun, fun.derivative_mode, x, *box))
    values, jacobian = stored(value_and_jacobian(constraints, constraints.derivative_mode, x, *box))
    reach = float(jnp.finfo(x.dtype).eps) ** 0.25 * problem.width
    low, high = larger(problem.lower - x, -reach), smaller(problem.upper - x, reach)
    at_middle = values + (jacobian * (low + high) / 2).sum(axis=1)
    weights = row_weights(
        stored(jnp.vstack([gradient, jacobian]) * (high - low) / 2)[..., None],
        jnp.append(-jnp.inf, constraints.lower - at_middle)[:, None],
        jnp.append(jnp.inf, constraints.upper - at_middle)[:, None],
    )[:, 0]
    return stored(jnp.where(weights[0] == 1, weights[1:], 0))
