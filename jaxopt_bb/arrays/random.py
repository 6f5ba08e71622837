"""The random numbers of `jax.random`, also on NumPy, so that a key gives the same run on both.

JAX would compile a program for each draw. So its generator, Threefry-2x32 (Salmon et al., 2011), is
written out here for the host, where a key is its two words.
"""

import math
import statistics
from typing import Any

import jax
import numpy as np

from jaxopt_bb.arrays.host import Array, xp

_THREEFRY = "threefry2x32"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY, _INJECTIONS = 0x1BD11BDA, 5


def key_of(seed: int) -> jax.Array:
    """`jax.random.key(seed)`, but as a rule without the compilation that it takes."""
    config: Any = jax.config
    is_usual = config.jax_default_prng_impl == _THREEFRY and not config.jax_random_seed_offset
    if not (is_usual and 0 <= seed <= np.iinfo(jax.dtypes.canonicalize_dtype(int)).max):
        return jax.random.key(seed)
    return jax.random.wrap_key_data(jax.device_put(np.array(divmod(seed, 2**32), np.uint32)))


def key_for_host(key: jax.Array) -> np.ndarray | None:
    """None if JAX has been set to another generator."""
    config: Any = jax.config
    is_usual = str(jax.random.key_impl(key)) == _THREEFRY and config.jax_threefry_partitionable
    return jax.device_get(jax.random.key_data(key)) if is_usual else None


def _threefry(key: np.ndarray, counters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    words = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(_PARITY))
    left, right = np.full_like(counters, words[0]), counters + words[1]
    for turn in range(1, _INJECTIONS + 1):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            left += right
            right = (right << bits | right >> (32 - bits)) ^ left
        left += words[turn % 3]
        right = right + words[(turn + 1) % 3] + np.uint32(turn)
    return left, right


def fold_in(key: Array, number: Array) -> Array:
    if not xp.is_numpy:
        return jax.random.fold_in(key, number)
    return np.concatenate(_threefry(key, np.array([number], np.uint32)))


def uniform(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """In [0, 1)."""
    if not xp.is_numpy:
        return jax.random.uniform(key, shape, dtype)
    left, right = _threefry(key, np.arange(math.prod(shape), dtype=np.uint32))
    bits = left.astype(np.uint64) << 32 | right if dtype.itemsize == 8 else left ^ right
    digits = np.finfo(dtype).nmant
    return ((bits >> (8 * dtype.itemsize - digits)).astype(dtype) / 2.0**digits).reshape(shape)


def normal(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    if not xp.is_numpy:
        return jax.random.normal(key, shape, dtype)
    # JAX moves the draws off zero by this much.
    shares = uniform(key, shape, dtype).astype(float) + float(np.finfo(dtype).eps) / 4
    return np.vectorize(statistics.NormalDist().inv_cdf)(shares).astype(dtype)


def normal_cdf(x: Array) -> Array:
    if not xp.is_numpy:
        return jax.scipy.special.ndtr(x)
    return np.vectorize(statistics.NormalDist().cdf)(x).astype(x.dtype)
