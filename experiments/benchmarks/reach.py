"""What the default method proves beyond the usual test sets: fits, long sums, and many at once."""

import argparse
import functools
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_bb as bb
from experiments.benchmarks import proof_tables
from experiments.benchmarks.proof_cases import FITS_AND_SUMS, TIMES, misfit
from experiments.measure import cold_and_warm, in_fresh_processes, peak_megabytes
from experiments.tables import Table

_JIT_BUDGET = 30_000


def _many_fits(count: int) -> dict[str, Any]:
    rng, fun = np.random.default_rng(0), misfit(lambda a, b, t: a * jnp.sin(b * t))
    data = rng.uniform(1, 4, (count, 1)) * np.sin(rng.uniform(1, 4, (count, 1)) * TIMES)
    data += rng.normal(0, 0.1, data.shape)
    solve = jax.vmap(lambda own: bb.minimize(fun, [(0, 5), (0.5, 5)], args=(own,)))
    results, compiling, warm = cold_and_warm(lambda: solve(data))
    return {
        "data sets": count,
        "certified": int(results.certified.sum()),
        "compile, s": compiling,
        "warm, s": warm,
        "peak MB": peak_megabytes(),
    }


def add_arguments(parser: argparse.ArgumentParser) -> None:
    proof_tables.add_arguments(parser, list(FITS_AND_SUMS), peers=False)
    parser.add_argument("--fits", type=int, default=1000, help="in one vmap; 0 leaves them out")


def run(options: argparse.Namespace) -> list[Table]:
    tables = proof_tables.tables(options, "Fits and long sums", _JIT_BUDGET)
    if options.fits:
        job = (functools.partial(_many_fits, options.fits), range(os.cpu_count() or 1))
        note = "A sine wave fitted to each set of 200 points, in a fresh process."
        tables.append(
            Table("Many proofs in one vmap", in_fresh_processes([job], options.device), note)
        )
    return tables
