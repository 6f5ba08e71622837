"""Seconds to prove a minimum to a gap of 1e-6, against MAiNGO and SCIP with default settings.

Our side gets ordinary `jax.numpy` code. The peers get the same formulas in their own operators.
"""

import argparse
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_bb as bb
from experiments.benchmarks.proof_peers import GAP, NOTE, PEERS, beside, with_means
from experiments.measure import cold_and_warm
from experiments.tables import Table, with_progress
from problems import madsen, mcs
from problems.common import TestProblem, indices
from problems.constrained import ConstrainedProblem


def michalewicz(x: jax.Array) -> jax.Array:
    return -jnp.sum(jnp.sin(x) * jnp.sin(indices(x) * x**2 / jnp.pi) ** 20)


_UNKNOWN = np.zeros((0, 0))
PROBLEMS: dict[str, TestProblem] = {
    **{name: madsen.PROBLEMS[name] for name in ("goldstein_price", "hansen", "shekel_10")},
    "hartmann_6": mcs.PROBLEMS["P5"],
    **{name: madsen.PROBLEMS[name] for name in ("levy_7", "griewank")},
    "shubert_4": TestProblem("", mcs.shubert_product, [(-10, 10)] * 4, -39303.5500543, _UNKNOWN),
    "michalewicz_8": TestProblem("", michalewicz, [(0, math.pi)] * 8, -7.6637573, _UNKNOWN),
}


def _as_terms(problem: TestProblem) -> ConstrainedProblem:
    return ConstrainedProblem(lambda x: [problem.fun(x)], problem.bounds, problem.minimum)


def _ours(fun: Callable[..., Any], bounds: Any) -> tuple[bb.Result, float, float]:
    return cold_and_warm(lambda: bb.minimize(fun, bounds, tol=GAP), repeats=9)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))


def run(options: argparse.Namespace) -> list[Table]:
    _, compiling, warm = _ours(lambda x: (x[0] - 1) ** 2 + x[0] * x[1] + x[1] ** 2, [(-5, 5)] * 2)
    rows: list[dict[str, Any]] = [{"problem": "2-D quadratic", "compile": compiling, "warm": warm}]
    for name in with_progress(options.problems, "proofs"):
        problem = PROBLEMS[name]
        result, compiling, warm = _ours(problem.fun, problem.bounds)
        if not (result.certified and abs(result.fun - problem.minimum) <= 2 * GAP):
            raise RuntimeError(f"{name} was not proved at its known minimum:\n{result}")
        rows.append(
            {"problem": name, "compile": compiling, "warm": warm, "boxes": int(result.nodes)}
        )
        rows[-1] |= beside(_as_terms(problem), options.peers, warm)
    return [Table("Proofs against MAiNGO and SCIP", with_means(rows, options.peers), NOTE)]
