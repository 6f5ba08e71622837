"""The 15 functions of Abbo and Mohammed, each at a cost linear in n, with their start points."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems.common import indices


@dataclasses.dataclass(frozen=True, eq=False)
class SfrProblem:
    name: str
    fun: Callable[[Array], Array]
    x0: np.ndarray


def _groups(x: Array, size: int) -> list[Array]:
    return list(x.reshape(-1, size).T)


def extended_trigonometric(x: Array) -> Array:
    versine = 1 - jnp.cos(x)
    return jnp.sum((jnp.sum(versine) + indices(x) * versine - jnp.sin(x)) ** 2)


def extended_rosenbrock(x: Array) -> Array:
    u, v = _groups(x, 2)
    return jnp.sum(100 * (v - u**2) ** 2 + (1 - u) ** 2)


def extended_white_holst(x: Array) -> Array:
    u, v = _groups(x, 2)
    return jnp.sum(100 * (v - u**3) ** 2 + (1 - u) ** 2)


def extended_penalty(x: Array) -> Array:
    return jnp.sum((x[:-1] - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2


def extended_himmelblau(x: Array) -> Array:
    u, v = _groups(x, 2)
    return jnp.sum((u**2 + v - 11) ** 2 + (u + v**2 - 7) ** 2)


def generalized_psc1(x: Array) -> Array:
    u, v = x[:-1], x[1:]
    return jnp.sum((u**2 + v**2 + u * v) ** 2 + jnp.sin(u) ** 2 + jnp.cos(u) ** 2)


def extended_psc1(x: Array) -> Array:
    u, v = _groups(x, 2)
    return jnp.sum((u**2 + v**2 + u * v) ** 2 + jnp.sin(u) ** 2 + jnp.cos(v) ** 2)


def extended_powell(x: Array) -> Array:
    a, b, c, d = _groups(x, 4)
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def full_hessian_fh2(x: Array) -> Array:
    return (x[0] - 5) ** 2 + jnp.sum((jnp.cumsum(x)[1:] - 1) ** 2)


def extended_maratos(x: Array) -> Array:
    u, v = _groups(x, 2)
    return jnp.sum(u + 100 * (u**2 + v**2 - 1) ** 2)


def nondquar(x: Array) -> Array:
    return (x[0] - x[1]) ** 2 + jnp.sum((x[:-2] + x[1:-1] + x[-1]) ** 4) + (x[-2] + x[-1]) ** 2


def dqdrtic(x: Array) -> Array:
    return jnp.sum(x[:-2] ** 2 + 100 * x[1:-1] ** 2 + 100 * x[2:] ** 2)


def dixmaan(x: Array, letter: str = "a") -> Array:
    """Sets "a" to "l": four choices of weights, each with the powers 0, 1 and 2."""
    power, row = divmod("abcdefghijkl".index(letter), 4)
    beta, gamma = ((0, 0.125), (0.0625, 0.0625), (0.125, 0.125), (0.26, 0.26))[row]
    m, ramp = x.size // 3, (indices(x) / x.size) ** power
    return (
        1
        + jnp.sum(ramp * x**2)
        + beta * jnp.sum(x[:-1] ** 2 * (x[1:] + x[1:] ** 2) ** 2)
        + gamma * jnp.sum(x[: 2 * m] ** 2 * x[m : 3 * m] ** 4)
        + gamma * jnp.sum(ramp[:m] * x[:m] * x[2 * m : 3 * m])
    )


def almost_perturbed_quadratic(x: Array) -> Array:
    return jnp.sum(indices(x) * x**2) + (x[0] + x[-1]) ** 2 / 100


def staircase_2(x: Array) -> Array:
    return jnp.sum((jnp.cumsum(x) - indices(x)) ** 2)


_DIXMAAN = {f"dixmaan_{k}": (functools.partial(dixmaan, letter=k), [2.0]) for k in "abcdefghijkl"}
# The function and the pattern that its start repeats; None is 1, 2, ..., n. In the paper's order.
_PAPER: dict[str, tuple[Callable[[Array], Array], list[float] | None]] = {
    "extended_trigonometric": (extended_trigonometric, [0.2]),
    "extended_rosenbrock": (extended_rosenbrock, [-1.2, 1.0]),
    "extended_white_holst": (extended_white_holst, [-1.2, 1.0]),
    "extended_penalty": (extended_penalty, None),
    "extended_himmelblau": (extended_himmelblau, [1.0, 1.0]),
    "generalized_psc1": (generalized_psc1, [3.0, 0.1]),
    "extended_psc1": (extended_psc1, [3.0, 0.1]),
    "extended_powell": (extended_powell, [3.0, -1.0, 0.0, 1.0]),
    "full_hessian_fh2": (full_hessian_fh2, [0.01]),
    "extended_maratos": (extended_maratos, [1.1, 0.1]),
    "nondquar": (nondquar, [1.0, -1.0]),
    "dqdrtic": (dqdrtic, [3.0]),
    "dixmaan_a": _DIXMAAN["dixmaan_a"],
    "almost_perturbed_quadratic": (almost_perturbed_quadratic, [0.5]),
    "staircase_2": (staircase_2, [0.0]),
}
PAPER_NAMES = tuple(_PAPER)
NAMES = tuple(_PAPER | _DIXMAAN)


def problem(name: str, n: int) -> SfrProblem:
    """The problem `name`, one of `NAMES`, in `n` variables."""
    fun, pattern = _PAPER.get(name) or _DIXMAAN[name]
    if pattern is None:
        return SfrProblem(name, fun, np.arange(1.0, n + 1))
    if name.startswith("extended") and n % len(pattern):
        raise ValueError(f"{name} needs n to be a multiple of {len(pattern)}, not {n}.")
    return SfrProblem(name, fun, np.resize(pattern, n))
