"""One measurement in a process of its own: `python -m experiments.benchmarks.worker TASK`.

TASK is JSON: a function from here, `batch_cases`, `network_cases` or `acasxu_runs`, and its
arguments. The last line of the output is JSON too.
"""

import contextlib
import json
import os
import signal
import sys
import threading
import time
from typing import Any

import jax
import numpy as np

import jaxopt_bb as bb
from experiments.benchmarks import acasxu_runs, batch_cases, limit_cases, network_cases, point_cases
from experiments.benchmarks.proof_cases import GAP, case
from experiments.benchmarks.scalar_forms import FORMS
from experiments.measure import peak_megabytes, timed
from problems.structured import FAMILIES

_WARM_RUNS, _MOST_WARM_SECONDS = 15, 3
_LEAST_SHARE = 1e-12
_SLACK = 100 * GAP  # a published minimum has few digits, and a point may miss a constraint


def first_call(name: str, with_scalars: bool = False) -> dict[str, Any]:
    fun, bounds, options, minimum = case(name)
    fun, minimize = FORMS[name] if with_scalars else fun, bb.minimize
    result, seconds = timed(lambda: minimize(fun, bounds, **options))
    if not result.certified or (minimum is not None and abs(result.fun - minimum) > _SLACK):
        raise RuntimeError(f"{name} was not proved at its minimum:\n{result}")
    return {"seconds": seconds, "boxes": int(result.nodes)}


def under_jit(name: str, max_evals: int) -> dict[str, Any]:
    fun, bounds, options, _ = case(name)
    box = bb.Box(*np.array(bounds, float).T)
    solve = jax.jit(lambda own: bb.minimize(fun, own, max_evals=max_evals, **options))
    first, warm = timed(lambda: solve(box))[1], list[float]()
    while len(warm) < _WARM_RUNS and sum(warm) < _MOST_WARM_SECONDS:
        warm.append(timed(lambda: solve(box))[1])
    return {"compile": first - min(warm), "warm": min(warm)}


def peer(name: str, solver: str) -> dict[str, Any]:
    from experiments.benchmarks.proof_peers import solved_by

    return solved_by(solver, name)


def structured(name: str, size: int, limit: float) -> dict[str, Any]:
    """The relative tolerance matters only where float64 cannot tell the absolute one."""
    family, minimize = FAMILIES[name], bb.minimize
    options: Any = {"tol": GAP, "rtol": _LEAST_SHARE, "time_limit": limit}
    result, seconds = timed(lambda: minimize(family.fun, family.bounds(size), **options))
    return {
        "seconds": seconds,
        "proved": bool(result.certified),
        "value": float(result.fun),
        "gap": float(result.fun) - float(result.lower_bound),
        "megabytes": peak_megabytes(),
    }


def structured_by_scip(name: str, size: int, limit: float) -> dict[str, Any]:
    from experiments.benchmarks.proof_peers import scip_on_box

    family = FAMILIES[name]
    return scip_on_box(family.fun, family.bounds(size), limit) | {"megabytes": peak_megabytes()}


def within_limits(name: str) -> dict[str, Any]:
    make, seconds, memory = limit_cases.CASES[name]
    search = make()
    jax.devices()
    before = peak_megabytes()
    result, took = timed(lambda: search(time_limit=seconds, memory_limit=memory))
    figures = {"took, s": took, "took, MB": peak_megabytes() - before, "status": str(result.status)}
    if hasattr(result, "lower_bound"):
        figures |= {"value": f"{result.fun:.6g}", "bound": f"{result.lower_bound:.6g}"}
    return figures


def interrupted(name: str) -> dict[str, Any]:
    """The seconds after Ctrl-C; None if the search has ended before."""
    make, seconds, memory = limit_cases.CASES[name]
    search, wait = make(), seconds * 2 / 3
    signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(wait, os.kill, (os.getpid(), signal.SIGINT))
    started = time.perf_counter()
    timer.start()
    with contextlib.suppress(KeyboardInterrupt):
        search(memory_limit=memory)
    timer.cancel()
    late = time.perf_counter() - started - wait
    return {"Ctrl-C, s": late if late > 0 else None}


def best_point(name: str, method: str | None, limit: float) -> dict[str, Any]:
    result = bb.minimize(**point_cases.CASES[name](), method=method, time_limit=limit)
    return {"status": str(result.status), "value": float(result.fun)}


def black_boxes() -> dict[str, Any]:
    """The first two NumPy functions of two variables, one after the other."""
    functions = {
        "first": lambda x: np.sum(x**2 - 10 * np.cos(2 * np.pi * x)),
        "second": lambda x: np.hypot(x[0] - 1, x[1]),
    }
    seconds, minimize = {}, bb.minimize
    for name, fun in functions.items():
        start = time.perf_counter()
        jax.block_until_ready(minimize(bb.blackbox(fun), [(-5, 4)] * 2))
        seconds[name] = time.perf_counter() - start
    return seconds


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    task, *arguments = json.loads(sys.argv[1])
    tasks = vars(acasxu_runs) | vars(network_cases) | vars(batch_cases) | globals()
    print("\n" + json.dumps(tasks[task](*arguments)), flush=True)
    os._exit(0)  # Python would wait for any compilation that a stopped search has left behind.
