"""The names that a random program may use. A printed failure imports them all."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg, special
from numpy import inf, nan

import jaxopt_bb as bb

__all__ = ["bb", "inf", "jax", "jnp", "lax", "linalg", "nan", "np", "special"]
__all__ += ["definite", "long", "triangle", "vec", "whole"]

LENGTH, _REPEATS = 3, 11


def vec(value: Any) -> jax.Array:
    return jnp.broadcast_to(value, (LENGTH,))


def long(value: Any) -> jax.Array:
    return jnp.tile(vec(value), _REPEATS)


def whole(value: Any) -> jax.Array:
    return jnp.clip(jnp.nan_to_num(value), -9.0, 9.0).astype(jnp.int32)


def definite(value: Any, size: int) -> jax.Array:
    """A matrix so well conditioned that the plain function's rounding stays small."""
    waves = jnp.cos(jnp.resize(value, (size,)) * jnp.arange(1.0, size + 1))
    return 2 * jnp.eye(size) + jnp.outer(waves, waves) - 0.1


def triangle(pivot: Any, first: Any, second: Any) -> jax.Array:
    """A regular lower triangle, most of whose entries are constant."""
    pivot, first, second = map(jnp.sum, (pivot, first, second))
    return jnp.array([[1 + pivot * pivot / 16, 0, 0], [0, 1, 0], [first, second, 1]])
