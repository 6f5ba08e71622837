"""Start points in the unit cube."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_SOBOL_BITS = 16


@functools.cache
def _sobol_directions(dimension: int) -> np.ndarray:
    from scipy.stats import qmc  # a slow import that most calls never need

    sampler, directions = qmc.Sobol(dimension, scramble=False, bits=32), []
    for bit in range(_SOBOL_BITS):
        # In Gray code order, points 2^k - 1 and 2^k differ by the k-th direction number.
        skipped = 2**bit - 1
        pair = (sampler.reset().fast_forward(skipped) if skipped else sampler).random(2)
        directions.append(np.bitwise_xor(*(pair * 2**32).astype(np.uint32)))
    return np.array(directions)


def sobol(key: Array, index: Array, dimension: int, dtype: np.dtype) -> Array:
    """The points with these numbers, as columns, of a randomly shifted Sobol sequence."""
    index = index.astype(jnp.uint32)
    shift, stride = jax.random.bits(key, (2, dimension, 1), jnp.uint32)
    # Every 65,536 points the sequence repeats under another shift.
    digits = shift + stride * (index >> _SOBOL_BITS)
    for bit, direction in enumerate(_sobol_directions(dimension)):
        digits ^= (index >> bit & 1) * direction[:, None]
    return digits.astype(dtype) * 2.0**-32


def next_dispersed(key: Array, occupancy: Array, dispersion: Array) -> tuple[Array, Array]:
    """One more point of Algorithm 2 of Baniya et al., and the counts with it.

    `occupancy[variable, quarter]` counts the points so far. A quarter is chosen with a weight of
    `dispersion` to the power of its deficit, so above 1 the emptier quarters are preferred.
    """
    choice, within = jax.random.uniform(key, (2, len(occupancy)), dispersion.dtype)
    deficit = (occupancy.max(axis=1, keepdims=True) - occupancy).astype(dispersion.dtype)
    cumulative = jnp.cumsum(dispersion**deficit, axis=1)
    quarter = (cumulative[:, :-1] <= choice[:, None] * cumulative[:, -1:]).sum(axis=1)
    chosen = (quarter[:, None] == np.arange(4)).astype(occupancy.dtype)
    return (quarter.astype(within.dtype) + within) / 4, occupancy + chosen


def dispersed(key: Array, count: int, dimension: int, dispersion: Array) -> Array:
    """Algorithm 2 all at once, as rows: the points that `MCSFilter` draws one at a time."""

    def draw(occupancy: Array, number: Array) -> tuple[Array, Array]:
        return next_dispersed(jax.random.fold_in(key, number), occupancy, dispersion)[::-1]

    return jax.lax.scan(draw, jnp.zeros((dimension, 4), jnp.int32), jnp.arange(count))[1]
