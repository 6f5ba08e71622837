"""The mean-value form of functions on a batch of boxes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_bb.intervals import arithmetic, structure
from jaxopt_bb.intervals.interval import CONTINUOUS, Interval
from jaxopt_bb.runtime.backend import stored


class Model(NamedTuple):
    """Enclosures of one or several functions on the boxes, of their slopes, and at the centres."""

    values: Interval
    slopes: Interval
    at_centre: Interval

    def mean_value(self, offsets: Interval) -> Interval:
        """f(c) + slopes . (box - c), where f is continuous; otherwise the whole line."""
        return self.with_terms(arithmetic.mul(self.slopes, offsets))

    def with_terms(self, terms: Interval) -> Interval:
        """`mean_value`, given the products of slopes and offsets."""
        change = arithmetic.reduce_sum(terms, (terms.low.ndim - 2,))
        found, holds = arithmetic.add(self.at_centre, change), self.values.flaws == CONTINUOUS
        return Interval(
            jnp.where(holds, found.low, -jnp.inf), jnp.where(holds, found.high, jnp.inf)
        )


def stacked(models: list[Model]) -> Model:
    """One model with the rows of all; a scalar function is one row."""

    def joined(parts: tuple[Interval, ...], rank: int) -> Interval:
        def join(*ends: Array) -> Array:
            return jnp.concatenate([end if end.ndim == rank else end[None] for end in ends])

        return structure.moved(join, stored(list(parts)))

    return Model(*map(joined, zip(*models, strict=True), (2, 3, 2)))
