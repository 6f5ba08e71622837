"""Weighted sums of constraints that are at most zero wherever the constraints hold."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_bb.core.backend import stored
from jaxopt_bb.intervals import arithmetic
from jaxopt_bb.intervals.interval import Interval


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
