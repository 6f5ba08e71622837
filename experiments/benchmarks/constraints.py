"""Seconds to prove a constrained minimum to a gap of 1e-6, against MAiNGO and SCIP."""

import argparse
import functools
from typing import Any

import jaxopt_bb as bb
from experiments.benchmarks.proof_peers import GAP, NOTE, PEERS, beside, with_means
from experiments.measure import cold_and_warm
from experiments.tables import Table, with_progress
from problems.constrained import PROBLEMS


def _row(name: str, peers: list[str]) -> dict[str, Any]:
    problem = PROBLEMS[name]
    solve = functools.partial(
        bb.minimize, problem.fun, problem.bounds, constraints=problem.constraints, tol=GAP
    )
    result, compiling, warm = cold_and_warm(solve)
    if not (result.certified and abs(result.fun - problem.minimum) <= 100 * GAP):
        raise RuntimeError(f"{name} was not proved at its known minimum:\n{result}")
    ours = {"compile": compiling, "warm": warm, "boxes": int(result.nodes)}
    return {"problem": name, "n": len(problem.bounds), **ours, **beside(problem, peers, warm)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))


def run(options: argparse.Namespace) -> list[Table]:
    rows = [_row(name, options.peers) for name in with_progress(options.problems, "proofs")]
    return [Table("Constrained proofs", with_means(rows, options.peers), NOTE)]
