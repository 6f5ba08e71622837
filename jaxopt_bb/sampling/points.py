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
