"""The two lower bounds of Herrera et al., from the cones f_i - K |x - v_i| at the vertices.

    (6)   max_i  f_i - K max_j |v_j - v_i|
    (10)  min_i  f_i - K |c - v_i|,   c = the mean of the v_i weighted by 1 / (f_i - best)

Bound (10) holds for any point c, so errors in the weights cannot make it false.
"""

import functools
import operator
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxopt_bb.intervals.rounding import SQUARED_DISTANCE
from jaxopt_bb.simplicial.simplex import Point, largest, squared_distance, squared_lengths, total


def lower_bounds(vertices: Array, values: Array, lipschitz: Array, best: Array) -> Array:
    """The larger of (6) and (10), for vertices [coordinate, vertex, lane].

    A vertex whose value is +inf has no cone.
    """
    reach = jnp.square(vertices[:, :, None] - vertices[:, None]).sum(axis=0).max(axis=0)
    defined = values < jnp.inf

    def cones(squared: Array) -> Array:
        drop = lipschitz * jnp.sqrt(squared + SQUARED_DISTANCE * reach)
        return jnp.where(defined & (drop < jnp.inf), values - drop, -jnp.inf)

    weights = 1 / (values - best)
    centre = (vertices * (weights / weights.sum(axis=0))).sum(axis=1, keepdims=True)
    spheres = cones(jnp.square(vertices - centre).sum(axis=0)).min(axis=0)
    return jnp.maximum(
        cones(reach).max(axis=0), jnp.where((values > best).all(axis=0), spheres, -jnp.inf)
    )


def is_rejected(
    vertices: Sequence[Point], radii: Sequence[Array], weights: Sequence[Array]
) -> Array:
    """Whether (6) or (10) exceeds a threshold, given radii (f_i - threshold) / K that are >= 0.

    Both sides are squared, and (10) is multiplied by the sum of the weights, which leaves no root
    and no division. A NaN radius or an infinite weight fails its comparison, as it should.
    """
    count = len(vertices)
    lengths = squared_lengths(vertices)
    reach = [largest(lengths[i, j] for j in range(count) if j != i) for i in range(count)]
    one_covers = (jnp.square(radii[i]) > reach[i] * (1 + SQUARED_DISTANCE) for i in range(count))

    scale = total(weights)
    centre = [total(map(operator.mul, weights, axis)) for axis in zip(*vertices, strict=True)]
    reach_centre = (
        jnp.square(scale * radii[i])
        > squared_distance(centre, [scale * p for p in vertices[i]])
        + SQUARED_DISTANCE * (reach[i] * scale) * scale
        for i in range(count)
    )
    return functools.reduce(operator.or_, one_covers, functools.reduce(operator.and_, reach_centre))
