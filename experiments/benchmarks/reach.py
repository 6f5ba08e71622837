"""What the default method proves beyond the usual test sets: fits, long sums, and many at once."""

import argparse
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_bb as bb
from experiments.benchmarks.proofs import michalewicz
from experiments.measure import cold_and_warm, in_fresh_processes, peak_megabytes, timed
from experiments.tables import Table, with_progress
from problems.common import styblinski_tang
from problems.sfr import extended_maratos

_TIMES = np.linspace(0, 10, 200)
# The model, the parameters behind the synthetic data, and their bounds.
_MODELS: dict[str, tuple[Callable[..., Any], list[float], list[tuple[float, float]]]] = {
    "damped_sine": (
        lambda a, b, c, d, t: a * jnp.exp(-b * t) * jnp.sin(c * t + d),
        [2, 0.3, 3, 0.5],
        [(0, 5), (0, 2), (0.5, 6), (-3, 3)],
    ),
    "cubic": (
        lambda a, b, c, d, t: a + b * t + c * t**2 + d * t**3,
        [1, -2, 0.5, -0.03],
        [(-5, 5)] * 4,
    ),
    "two_exponentials": (
        lambda a, b, c, d, t: a * jnp.exp(-b * t) + c * jnp.exp(-d * t),
        [2, 0.3, 1, 0.7],
        [(0, 5), (0, 0.5), (0, 5), (0.5, 3)],
    ),
    "logistic": (
        lambda a, b, c, d, t: a + b / (1 + jnp.exp(-c * (t - d))),
        [1, 3, 0.5, 7],
        [(-5, 5), (0, 10), (0.05, 3), (0, 10)],
    ),
    "rational": (
        lambda a, b, c, d, t: a * (t**2 + b * t) / (t**2 + c * t + d),
        [2, 0.5, 1, 3],
        [(0, 5), (0, 5), (0, 5), (0.1, 8)],
    ),
}
_SUMS = {
    "michalewicz_20": (michalewicz, [(0, np.pi)] * 20),
    "styblinski_tang_100": (styblinski_tang, [(-5, 5)] * 100),
    "extended_maratos_12": (extended_maratos, [(-2, 2)] * 12),
}


def _misfit(model: Callable[..., Any]) -> Callable[..., Any]:
    return lambda parameters, data: jnp.sum((model(*parameters, _TIMES) - data) ** 2)


def _row(name: str) -> dict[str, Any]:
    if name in _SUMS:
        solve = functools.partial(bb.minimize, *_SUMS[name])
    else:
        model, truth, bounds = _MODELS[name]
        data = model(*truth, _TIMES) + np.random.default_rng(0).normal(0, 0.05, _TIMES.size)
        solve = functools.partial(bb.minimize, _misfit(model), bounds, args=(data,))
    first, (result, warm) = timed(solve)[1], timed(solve)
    return {
        "problem": name,
        "certified": "yes" if result.certified else "no",
        "boxes": int(result.nodes),
        "compile, s": first - warm,
        "warm, s": warm,
    }


def _many_fits(count: int) -> dict[str, Any]:
    rng, misfit = np.random.default_rng(0), _misfit(lambda a, b, t: a * jnp.sin(b * t))
    data = rng.uniform(1, 4, (count, 1)) * np.sin(rng.uniform(1, 4, (count, 1)) * _TIMES)
    data += rng.normal(0, 0.1, data.shape)
    solve = jax.vmap(lambda own: bb.minimize(misfit, [(0, 5), (0.5, 5)], args=(own,)))
    results, compiling, warm = cold_and_warm(lambda: solve(data))
    return {
        "data sets": count,
        "certified": int(results.certified.sum()),
        "compile, s": compiling,
        "warm, s": warm,
        "peak MB": peak_megabytes(),
    }


def add_arguments(parser: argparse.ArgumentParser) -> None:
    names = [*_MODELS, *_SUMS]
    parser.add_argument("--problems", nargs="+", choices=names, default=names)
    parser.add_argument("--fits", type=int, default=1000, help="in one vmap; 0 leaves them out")


def run(options: argparse.Namespace) -> list[Table]:
    rows = [_row(name) for name in with_progress(options.problems, "proofs")]
    note = "Fits have four parameters and 200 synthetic points; a number counts the variables."
    tables = [Table("Proofs of fits and of long sums", rows, note)]
    if options.fits:
        job = (functools.partial(_many_fits, options.fits), range(os.cpu_count() or 1))
        note = "A sine wave fitted to each set of 200 points, in a fresh process."
        tables.append(
            Table("Many proofs in one vmap", in_fresh_processes([job], options.device), note)
        )
    return tables
