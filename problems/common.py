"""The record of a test problem, and the formulas that several papers use."""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclasses.dataclass(frozen=True, eq=False)
class TestProblem:
    name: str
    fun: Callable[[Array], Array]
    bounds: Sequence[tuple[float, float]]
    minimum: float
    minimizers: np.ndarray  # global minimizers as rows; not always all of them


def indices(x: Array) -> np.ndarray:
    """1, 2, ..., n in the precision of `x`."""
    return np.arange(1, x.size + 1, dtype=x.dtype)


def ackley(x: Array) -> Array:
    funnel = jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2)))
    return -20 * funnel - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * x))) + 20 + jnp.e


def rastrigin(x: Array) -> Array:
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)
