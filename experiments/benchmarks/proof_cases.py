"""The calls of `minimize` that the benchmarks of proofs time.

They use the public interface alone, so that an earlier release can run them too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from problems import constrained, madsen, mcs
from problems.common import indices, styblinski_tang
from problems.sfr import extended_maratos

GAP = 1e-6


class Case(NamedTuple):
    fun: Callable[..., Any]
    bounds: Any
    options: dict[str, Any]
    minimum: float | None = None  # where it is known


def michalewicz(x: jax.Array) -> jax.Array:
    return -jnp.sum(jnp.sin(x) * jnp.sin(indices(x) * x**2 / jnp.pi) ** 20)


def _to_the_gap(problem: Any, **options: Any) -> Case:
    return Case(problem.fun, problem.bounds, {"tol": GAP, **options}, problem.minimum)


CLASSIC = {
    **{n: _to_the_gap(madsen.PROBLEMS[n]) for n in ("goldstein_price", "hansen", "shekel_10")},
    "hartmann_6": _to_the_gap(mcs.PROBLEMS["P5"]),
    **{name: _to_the_gap(madsen.PROBLEMS[name]) for name in ("levy_7", "griewank")},
    "shubert_4": Case(mcs.shubert_product, [(-10, 10)] * 4, {"tol": GAP}, -39303.5500543),
    "michalewicz_8": Case(michalewicz, [(0, np.pi)] * 8, {"tol": GAP}, -7.6637573),
}
# Textbook functions of two variables, with their published minima.
_EASY: dict[str, tuple[Callable[..., Any], Any, float]] = {
    "himmelblau": (lambda x, y: (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2, [(-5, 5)] * 2, 0),
    "rosenbrock": (lambda x, y: 100 * (y - x**2) ** 2 + (1 - x) ** 2, [(-5, 10)] * 2, 0),
    "beale": (
        lambda x, y: sum((c - x + x * y**k) ** 2 for k, c in ((1, 1.5), (2, 2.25), (3, 2.625))),
        [(-4.5, 4.5)] * 2,
        0,
    ),
    "camel": (
        lambda x, y: (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2,
        [(-3, 3), (-2, 2)],
        -1.0316285,
    ),
    "branin": (
        lambda x, y: (
            (y - 5.1 / (4 * np.pi**2) * x**2 + 5 / np.pi * x - 6) ** 2
            + 10 * (1 - 1 / (8 * np.pi)) * jnp.cos(x)
            + 10
        ),
        [(-5, 10), (0, 15)],
        0.3978874,
    ),
    "mccormick": (
        lambda x, y: jnp.sin(x + y) + (x - y) ** 2 - 1.5 * x + 2.5 * y + 1,
        [(-1.5, 4), (-3, 4)],
        -1.9132230,
    ),
}


def _of_a_vector(fun: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x: fun(x[0], x[1])


EASY = {
    name: Case(_of_a_vector(fun), bounds, {"tol": GAP}, minimum)
    for name, (fun, bounds, minimum) in _EASY.items()
}
CONSTRAINED = list(constrained.PROBLEMS)

TIMES = np.linspace(0, 10, 200)
# The model, the parameters behind the synthetic data, and their bounds. NumPy makes the data, so
# that JAX has done nothing before the call that is timed.
_MODELS: dict[str, tuple[Callable[..., Any], list[float], list[tuple[float, float]]]] = {
    "damped_sine": (
        lambda xp, a, b, c, d, t: a * xp.exp(-b * t) * xp.sin(c * t + d),
        [2, 0.3, 3, 0.5],
        [(0, 5), (0, 2), (0.5, 6), (-3, 3)],
    ),
    "cubic": (
        lambda xp, a, b, c, d, t: a + b * t + c * t**2 + d * t**3,
        [1, -2, 0.5, -0.03],
        [(-5, 5)] * 4,
    ),
    "two_exponentials": (
        lambda xp, a, b, c, d, t: a * xp.exp(-b * t) + c * xp.exp(-d * t),
        [2, 0.3, 1, 0.7],
        [(0, 5), (0, 0.5), (0, 5), (0.5, 3)],
    ),
    "logistic": (
        lambda xp, a, b, c, d, t: a + b / (1 + xp.exp(-c * (t - d))),
        [1, 3, 0.5, 7],
        [(-5, 5), (0, 10), (0.05, 3), (0, 10)],
    ),
    "rational": (
        lambda xp, a, b, c, d, t: a * (t**2 + b * t) / (t**2 + c * t + d),
        [2, 0.5, 1, 3],
        [(0, 5), (0, 5), (0, 5), (0.1, 8)],
    ),
}


def misfit(model: Callable[..., Any]) -> Callable[..., Any]:
    return lambda parameters, data: jnp.sum((model(*parameters, TIMES) - data) ** 2)


def _fit(model: Callable[..., Any], truth: list[float], bounds: Any) -> Case:
    data = model(np, *truth, TIMES) + np.random.default_rng(0).normal(0, 0.05, TIMES.size)
    return Case(misfit(functools.partial(model, jnp)), bounds, {"args": (data,)})


FITS_AND_SUMS = {
    **{name: _fit(*description) for name, description in _MODELS.items()},
    "michalewicz_20": Case(michalewicz, [(0, np.pi)] * 20, {}),
    "styblinski_tang_100": Case(styblinski_tang, [(-5, 5)] * 100, {}),
    "extended_maratos_12": Case(extended_maratos, [(-2, 2)] * 12, {}),
}


def case(name: str) -> Case:
    """A constrained one is made only when it is wanted, since counting its constraints runs JAX."""
    if (problem := constrained.PROBLEMS.get(name)) is None:
        return (CLASSIC | EASY | FITS_AND_SUMS)[name]
    return _to_the_gap(problem, constraints=problem.constraints)
