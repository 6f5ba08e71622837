"""The default local method against SciPy's CG, optimistix's NonlinearCG and optax's L-BFGS.

All get the same autodiff gradient and the same budget, and stop at a gradient norm of 1e-6.
"""

import argparse
import functools
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import jaxopt_bb as bb
from experiments.measure import cold_and_warm, require
from experiments.tables import Table, with_progress
from problems import sfr

GTOL, BUDGET = 1e-6, 20_000

# A function of the start that returns the last point and the evaluations made.
Solve = Callable[[np.ndarray], tuple[Any, Any]]


def _ours(fun: Any) -> Solve:
    def solve(x0: np.ndarray) -> tuple[Any, Any]:
        result = bb.minimize_local(fun, x0, method="cg", gtol=GTOL, max_steps=BUDGET // 2)
        return result.x, result.nfev

    return solve


def _scipy(fun: Any) -> Solve:
    both = jax.jit(jax.value_and_grad(fun))

    def solve(x0: np.ndarray) -> tuple[Any, Any]:
        options = {"gtol": GTOL, "norm": 2, "maxiter": BUDGET // 2 + BUDGET // 8}
        found = scipy.optimize.minimize(
            lambda x: tuple(map(np.asarray, both(x))), x0, jac=True, method="CG", options=options
        )
        return found.x, found.nfev

    return solve


def _optimistix(fun: Any) -> Solve:
    solver = require("optimistix").NonlinearCG(rtol=0, atol=0)
    shape = jax.ShapeDtypeStruct((), jnp.float64)
    common: dict[str, Any] = {
        "fn": lambda x, _: (fun(x), None),
        "args": None,
        "options": {},
        "tags": frozenset(),
    }

    # Stepped by hand, because its own stopping rule does not look at the gradient.
    def unfinished(carry: Any) -> jax.Array:
        _, state, count = carry
        return (count == 0) | ((jnp.linalg.norm(state.f_info.grad) > GTOL) & (count < BUDGET))

    def step(carry: Any) -> Any:
        return *solver.step(y=carry[0], state=carry[1], **common)[:2], carry[2] + 1

    def solve(x0: Any) -> tuple[Any, Any]:
        state = solver.init(y=x0, f_struct=shape, aux_struct=None, **common)
        return jax.lax.while_loop(unfinished, step, (x0, state, 0))[::2]

    return jax.jit(solve)


def _lbfgs(fun: Any) -> Solve:
    optimizer, get = optax.lbfgs(), optax.tree_utils.tree_get

    def unfinished(carry: Any) -> jax.Array:
        _, state, count = carry
        return (count == 1) | ((jnp.linalg.norm(get(state, "grad")) > GTOL) & (count < BUDGET))

    def step(carry: Any) -> Any:
        x, state, count = carry
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return x + updates, state, count + get(state, "num_linesearch_steps")

    return jax.jit(
        lambda x0: jax.lax.while_loop(unfinished, step, (x0, optimizer.init(x0), 1))[::2]
    )


_SOLVERS = {"ours": _ours, "SciPy": _scipy, "optimistix": _optimistix, "L-BFGS": _lbfgs}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sizes", type=int, nargs="*", default=[10_000])
    parser.add_argument("--problems", nargs="+", choices=sfr.NAMES, default=sfr.PAPER_NAMES)
    parser.add_argument("--scaling", type=int, nargs="*", default=[10**4, 10**5, 10**6])


def _compare(n: int, names: list[str]) -> Table:
    rows = []
    ratios: dict[str, list[float]] = {peer: [] for peer in _SOLVERS if peer != "ours"}
    for name in with_progress(names, f"n = {n}"):
        problem, seconds = sfr.problem(name, n), {}
        row: dict[str, Any] = {"problem": name}
        gradient = jax.jit(jax.grad(problem.fun))
        for label, build in _SOLVERS.items():
            solve = functools.partial(build(problem.fun), problem.x0)
            (x, evaluations), compiling, warm = cold_and_warm(solve)
            solved = evaluations <= BUDGET and np.linalg.norm(gradient(x)) <= GTOL
            row[label] = f"{1e3 * warm:,.1f} ({int(evaluations):,}){'' if solved else '*'}"
            if solved:
                seconds[label] = warm
            if label == "ours":
                row["our compile, s"] = compiling
        for peer in ratios.keys() & seconds.keys() if "ours" in seconds else ():
            ratios[peer].append(seconds[peer] / seconds["ours"])
        rows.append(row)
    means = {
        peer: f"{statistics.geometric_mean(own):.1f}x on {len(own)}"
        for peer, own in ratios.items()
        if own
    }
    rows.append({"problem": "time over ours, where both solve", **means})
    note = f"Warm milliseconds (evaluations); * not solved within {BUDGET:,} evaluations."
    return Table(f"Local minimization against peers, n = {n:,}", rows, note)


def _scaling(sizes: list[int]) -> Table:
    rows = []
    for n in sizes:
        problem = sfr.problem("extended_rosenbrock", n)
        result, _, warm = cold_and_warm(
            functools.partial(bb.minimize_local, problem.fun, problem.x0, method="cg")
        )
        whole_run = jax.jit(functools.partial(bb.minimize_local, problem.fun, method="cg"))
        memory: Any = whole_run.lower(problem.x0).compile().memory_analysis()
        rows.append(
            {
                "n": n,
                "iterations": int(result.nit),
                "ns per variable and iteration": 1e9 * warm / int(result.nit) / n,
                "bytes per variable": (memory.temp_size_in_bytes + memory.output_size_in_bytes) / n,
            }
        )
    return Table("Cost of conjugate gradients by size", rows, "Extended Rosenbrock, warm.")


def run(options: argparse.Namespace) -> list[Table]:
    tables = [_compare(n, options.problems) for n in options.sizes]
    return [*tables, _scaling(options.scaling)] if options.scaling else tables
