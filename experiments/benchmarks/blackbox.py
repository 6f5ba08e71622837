"""SSB against SciPy's global optimizers: targets reached on BBOB, and trials a second."""

import argparse
import functools
from typing import Any

import jax
import numpy as np

import jaxopt_bb as bb
from experiments.cells import cell
from experiments.measure import cold_and_warm, require, timed
from experiments.papers.ssb import BUDGET, GLOBAL_PEERS, run_peer
from experiments.tables import Table, with_progress
from problems import ssb

_SOLVERS = ("SSB(refine=True)", *GLOBAL_PEERS, "CMA-ES")


def _cma(problem: Any, budget: int, seed: int) -> None:
    cma, rng, size = (
        require("cma"),
        np.random.default_rng(seed),
        4 + int(3 * np.log(problem.dimension)),
    )
    while problem.evaluations + size <= budget and not problem.final_target_hit:
        settings = {
            "bounds": [-5, 5],
            "popsize": size,
            "seed": int(rng.integers(1, 2**31)),
            "verbose": -9,
        }
        strategy = cma.CMAEvolutionStrategy(rng.uniform(-4, 4, problem.dimension), 2, settings)
        while problem.evaluations + size <= budget and not (
            strategy.stop() or problem.final_target_hit
        ):
            points = strategy.ask()
            strategy.tell(points, [problem(x) for x in points])
        size *= 2


def _targets_reached(solver: str, n: int, instances: int) -> int:
    suite = require("cocoex").Suite("bbob", f"instances: 1-{instances}", f"dimensions: {n}")
    bounds, budget, reached = [(-5.0, 5.0)] * n, 2000 * n, 0
    # One black box for the whole suite, so that it is compiled once.
    box = bb.blackbox(lambda rows: [problem(x) for x in rows], batched=True)
    for seed, problem in enumerate(suite):
        if solver in GLOBAL_PEERS:
            run_peer(solver, problem, bounds, budget, seed, lambda _, p=problem: p.final_target_hit)  # type: ignore[misc]
        elif solver == "CMA-ES":
            _cma(problem, budget, seed)
        else:
            bb.minimize(box, bounds, method=bb.SSB(refine=True), max_evals=budget, key=seed)
        if problem.evaluations > budget:
            raise RuntimeError(f"{solver} went past its budget on {problem.id}.")
        reached += problem.final_target_hit
    return int(reached)


def _rates(seeds: int, peer_trials: int) -> Table:
    problem, rows = ssb.PROBLEMS[20], []

    def rastrigin(x: np.ndarray) -> float:
        return np.sum(x**2 + 10 * (1 - np.cos(2 * np.pi * x)))

    def peer_loop() -> list[float]:
        return [
            run_peer(GLOBAL_PEERS[0], rastrigin, problem.bounds, BUDGET, s, lambda _: False)
            for s in range(peer_trials)
        ]

    for refine in (False, True):
        solve = functools.partial(
            bb.minimize, problem.fun, problem.bounds, method=bb.SSB(refine), max_evals=BUDGET
        )
        batch = jax.vmap(lambda seed, solve=solve: solve(key=seed))
        _, compiling, warm = cold_and_warm(functools.partial(batch, np.arange(seeds)))
        peer_rate = peer_trials / timed(peer_loop)[1]
        rates = {"trials/s": seeds / warm, "differential evolution, trials/s": peer_rate}
        rows.append(
            {
                "method": f"SSB(refine={refine})",
                "compile, s": compiling,
                **rates,
                "ratio": seeds / warm / peer_rate,
            }
        )
    note = (
        f"Rastrigin in 2-D, {seeds:,} seeds of {BUDGET:,} evaluations. SciPy gets a NumPy function."
    )
    return Table("Many seeds at once", rows, note)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dimensions", type=int, nargs="*", choices=[2, 3, 5, 10], default=[2, 5])
    parser.add_argument("--instances", type=int, default=5, help="of each of the 24 functions")
    parser.add_argument("--seeds", type=int, default=1000, help="for the rate; 0 leaves it out")


def run(options: argparse.Namespace) -> list[Table]:
    tables = [_rates(options.seeds, peer_trials=20)] if options.seeds else []
    if options.dimensions:
        rows = [
            {"n": n, "problems": 24 * options.instances}
            | {
                s: cell(options, _targets_reached, s, n, options.instances)
                for s in with_progress(_SOLVERS, f"n = {n}")
            }
            for n in options.dimensions
        ]
        note = "Within 1e-8 in 2,000 n evaluations. Peers restart; CMA-ES doubles its population."
        tables.append(Table("Final targets reached on BBOB", rows, note))
    return tables
