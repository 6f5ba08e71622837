"""The random numbers of `jax.random`, also on NumPy, so that a key gives the same run on both.

Its generator, Threefry-2x32 (Salmon et al., 2011), is written out here. On the host, where a key is
its two words, JAX would compile a program for each draw. In a compiled search, each of JAX's draws
is a loop of several large kernels, and together they would be half of what there is to compile.
"""

import functools
import math
import statistics
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxopt_bb.arrays.barriers import stored
from jaxopt_bb.arrays.host import Array, xp

_THREEFRY = "threefry2x32"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY, _INJECTIONS = 0x1BD11BDA, 5
_LANES = 128  # a compiled draw is a multiple of this, since shorter loops are written out in full


def key_of(seed: int) -> jax.Array:
    """`jax.random.key(seed)`, but as a rule without the compilation that it takes."""
    config: Any = jax.config
    is_usual = config.jax_default_prng_impl == _THREEFRY and not config.jax_random_seed_offset
    if not (is_usual and 0 <= seed <= np.iinfo(jax.dtypes.canonicalize_dtype(int)).max):
        return jax.random.key(seed)
    return jax.random.wrap_key_data(jax.device_put(np.array(divmod(seed, 2**32), np.uint32)))


def _is_threefry(key: jax.Array) -> bool:
    config: Any = jax.config
    return str(jax.random.key_impl(key)) == _THREEFRY and config.jax_threefry_partitionable


def key_for_host(key: jax.Array) -> np.ndarray | None:
    """None if JAX has been set to another generator."""
    return jax.device_get(jax.random.key_data(key)) if _is_threefry(key) else None


def _threefry(key: Array, counters: Array) -> tuple[Array, Array]:
    words = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(_PARITY))
    left, right = words[0], counters + words[1]
    for turn in range(1, _INJECTIONS + 1):
        for by in _ROTATIONS[(turn - 1) % 2]:
            left = left + right
            right = (right << by | right >> (32 - by)) ^ left
        left = left + words[turn % 3]
        right = right + words[(turn + 1) % 3] + np.uint32(turn)
    return left, right


def _joined(left: Array, right: Array, dtype: np.dtype) -> Array:
    return left.astype(dtype) << 32 | right.astype(dtype) if dtype == np.uint64 else left ^ right


def fold_in(key: Array, number: Array) -> Array:
    if xp.is_numpy:
        return np.concatenate(_threefry(key, np.array([number], np.uint32)))
    if not _is_threefry(key):
        return jax.random.fold_in(key, number)
    words = _folded(jax.random.key_data(key), xp.asarray(number).astype(np.uint32))
    return jax.random.wrap_key_data(words[:2], impl=_THREEFRY)


@jax.jit
def _folded(key: Array, number: Array) -> Array:
    """The new key's words, at the start of a vector that is worth a loop."""
    key, number = stored((key, number))
    place = lax.iota(np.uint32, _LANES)
    return stored(xp.where(place == 0, *_threefry(key, number + (place >> 1))))


def bits(key: Array, count: int, dtype: np.dtype) -> Array:
    """Unsigned integers of 32 or 64 bits."""
    if xp.is_numpy:
        return _joined(*_threefry(key, np.arange(count, dtype=np.uint32)), dtype)
    if not _is_threefry(key):
        return jax.random.bits(key, (count,), dtype)
    return _drawn(jax.random.key_data(key), count + -count % _LANES, dtype)[:count]


@functools.partial(jax.jit, static_argnums=(1, 2))
def _drawn(key: Array, count: int, dtype: np.dtype) -> Array:
    return stored(_joined(*_threefry(stored(key), lax.iota(np.uint32, count)), dtype))


def uniform(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """In [0, 1)."""
    size, digits = 8 * dtype.itemsize, np.finfo(dtype).nmant
    drawn = bits(key, math.prod(shape), np.dtype(f"uint{size}"))
    return ((drawn >> (size - digits)).astype(dtype) * 2.0**-digits).reshape(shape)


def normal(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    # JAX moves the draws off zero by this much.
    offset, shares = float(np.finfo(dtype).eps) / 4, uniform(key, (math.prod(shape),), dtype)
    if xp.is_numpy:
        found = np.vectorize(statistics.NormalDist().inv_cdf)(shares.astype(float) + offset)
        return found.astype(dtype).reshape(shape)
    return stored(math.sqrt(2) * lax.erf_inv(2 * shares + (2 * offset - 1))).reshape(shape)


def normal_cdf(x: Array) -> Array:
    if not xp.is_numpy:
        return stored(jax.scipy.special.ndtr(stored(x)))
    return np.vectorize(statistics.NormalDist().cdf)(x).astype(x.dtype)
