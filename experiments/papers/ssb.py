"""Table I of Samuelsson: how often each method comes within 1e-6 in 4,000 evaluations.

SSB runs its trials as one `vmap` over the seeds 0, 1, 2, ... SciPy's optimizers are restarted from
random points until the evaluations are spent, and run only if `--peer-trials` is given.
"""

import argparse
import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.stats

import jaxopt_bb as bb
from experiments.cells import cell
from experiments.tables import Table, with_progress
from problems import ssb

BUDGET, CLOSE = 4000, 1e-6
LOCAL_PEERS = ("BFGS", "CG", "L-BFGS-B", "Nelder-Mead", "Powell", "SLSQP", "TNC")
GLOBAL_PEERS = ("differential_evolution", "dual_annealing", "direct")
# Successes in 1,000 trials, for the local peers and then SSB.
PAPER = {
    0: (0, 0, 0, 0, 0, 0, 0, 27),
    1: (45, 57, 76, 17, 835, 52, 52, 896),
    2: (1000, 1000, 1000, 1000, 1000, 1000, 1000, 989),
    3: (999, 1000, 1000, 1000, 1000, 996, 921, 188),
    4: (521, 725, 741, 998, 109, 975, 716, 661),
    5: (949, 493, 1000, 1000, 951, 1000, 1000, 765),
    6: (1000, 1000, 1000, 1000, 1000, 1000, 1000, 862),
    7: (0, 0, 0, 0, 0, 0, 0, 0),
    8: (1000, 1000, 1000, 1000, 966, 1000, 1000, 872),
    9: (50, 89, 140, 545, 1000, 149, 34, 897),
    10: (448, 1000, 960, 1000, 984, 920, 1000, 844),
    11: (297, 239, 289, 136, 222, 269, 202, 638),
    12: (397, 259, 440, 380, 251, 391, 310, 890),
    14: (91, 112, 251, 52, 136, 201, 57, 808),
    16: (42, 34, 75, 9, 109, 159, 163, 857),
    17: (83, 68, 147, 17, 10, 243, 34, 815),
    18: (996, 1000, 1000, 1000, 1000, 1000, 998, 906),
    20: (125, 156, 160, 975, 1000, 460, 48, 256),
    21: (1000, 750, 1000, 0, 1000, 1000, 585, 829),
    22: (0, 0, 0, 0, 304, 0, 0, 626),
    24: (2, 0, 13, 14, 111, 0, 2, 139),
    25: (121, 19, 265, 73, 205, 221, 635, 803),
}


class Spent(Exception):
    """The budget of a peer has run out, or it has reached its target."""


def run_peer(
    name: str,
    fun: Callable[[Any], float],
    bounds: Any,
    budget: int,
    seed: int,
    reached: Callable[[float], bool],
) -> float:
    """The least value that a SciPy optimizer sees, with restarts, until `reached` or `budget`."""
    rng, seen = np.random.default_rng(seed), [np.inf]

    def counted(x: np.ndarray) -> float:
        seen.append(float(fun(x)))
        if len(seen) > budget or reached(seen[-1]):
            raise Spent
        return seen[-1]

    with contextlib.suppress(Spent), warnings.catch_warnings(action="ignore"):
        while name != "direct":
            if name in LOCAL_PEERS:
                scipy.optimize.minimize(counted, rng.uniform(*np.transpose(bounds)), method=name)
            else:
                getattr(scipy.optimize, name)(counted, bounds, rng=rng)

        # It is deterministic, so a restart would gain nothing. It cannot pass an exception on.
        def quietly(x: np.ndarray) -> float:
            if len(seen) <= budget:
                seen.append(float(fun(x)))
            return seen[-1]

        scipy.optimize.direct(
            quietly, bounds, maxfun=budget, maxiter=budget, len_tol=1e-14, vol_tol=0
        )
    return float(np.nanmin(seen))


def _any_function(x: jax.Array, index: jax.Array) -> jax.Array:
    # One program for all 22, so that each method is compiled once.
    return jax.lax.switch(index, [problem.fun for problem in ssb.PROBLEMS.values()], x)


def _our_successes(number: int, refine: bool, trials: int) -> int:
    problem, index = ssb.PROBLEMS[number], list(ssb.PROBLEMS).index(number)
    solve = functools.partial(
        bb.minimize, _any_function, problem.bounds, args=(index,), max_evals=BUDGET
    )
    runs = jax.vmap(lambda seed: solve(method=bb.SSB(refine), key=seed))(np.arange(trials))
    return int((np.asarray(runs.fun) - problem.minimum < CLOSE).sum())


def _peer_successes(number: int, name: str, trials: int) -> int:
    problem = ssb.PROBLEMS[number]
    fun = jax.jit(problem.fun)

    def reached(value: float) -> bool:
        return value - problem.minimum < CLOSE

    return sum(
        reached(run_peer(name, fun, problem.bounds, BUDGET, seed, reached))
        for seed in range(trials)
    )


def _share(successes: int, trials: int) -> str:
    low, high = scipy.stats.binomtest(successes, trials).proportion_ci(method="wilson")
    return f"{100 * successes / trials:.1f} ({100 * low:.0f}-{100 * high:.0f})"


def _table(title: str, functions: list[int], columns: dict[str, tuple[list[int], int]]) -> Table:
    rows = [
        {"function": f"{number} {ssb.PROBLEMS[number].name}"}
        | {name: _share(wins[i], trials) for name, (wins, trials) in columns.items()}
        for i, number in enumerate(functions)
    ]
    means = {
        name: _share(sum(wins), trials * len(wins)) for name, (wins, trials) in columns.items()
    }
    note = "Percent of trials that succeed, with 95% Wilson intervals."
    return Table(title, [*rows, {"function": "mean", **means}], note)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    peers = LOCAL_PEERS + GLOBAL_PEERS
    parser.add_argument("--functions", type=int, nargs="+", choices=PAPER, default=list(PAPER))
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--peer-trials", type=int, default=0)
    parser.add_argument("--peers", nargs="+", choices=peers, default=peers)


def run(options: argparse.Namespace) -> list[Table]:
    functions = options.functions

    def measured(count: Callable[..., int], what: Any, trials: int) -> tuple[list[int], int]:
        return [
            cell(options, count, f, what, trials) for f in with_progress(functions, str(what))
        ], trials

    def printed(column: int) -> tuple[list[int], int]:
        return [PAPER[number][column] for number in functions], 1000

    ours = {
        "paper's SSB": printed(-1),
        "SSB()": measured(_our_successes, False, options.trials),
        "SSB(refine=True)": measured(_our_successes, True, options.trials),
    }
    tables = [_table(f"Samuelsson, Table I: SSB in {options.trials:,} trials", functions, ours)]
    if options.peer_trials:
        peers = {}
        for name in options.peers:
            peers[name] = measured(
                _peer_successes, name, 1 if name == "direct" else options.peer_trials
            )
            if name in LOCAL_PEERS:
                peers[f"{name}, paper"] = printed(LOCAL_PEERS.index(name))
        tables.append(
            _table(f"Samuelsson, Table I: SciPy in {options.peer_trials} trials", functions, peers)
        )
    return tables
