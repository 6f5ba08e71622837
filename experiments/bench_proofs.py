"""Seconds to prove a minimum to a gap of 1e-6, against MAiNGO and SCIP with default settings.

Our side gets ordinary `jax.numpy` code. The peers get the same formulas in their own operators.
"""

import argparse
import contextlib
import functools
import math
import operator
import statistics
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_bb as bb
from experiments.measure import cold_and_warm, require, timed
from experiments.tables import Table, with_progress
from jaxopt_bb.core import jaxprs
from problems import madsen, mcs
from problems.common import TestProblem, indices

GAP, LIMIT = 1e-6, 20.0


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


def _translated(problem: TestProblem, variables: list[Any], library: Any) -> Any:
    """The function on a peer's variables: its jaxpr, evaluated on NumPy arrays of expressions."""

    def each(function: Callable[..., Any], *operands: Any) -> np.ndarray:
        entries = np.broadcast_arrays(*operands)
        result = np.empty(entries[0].shape, object)
        for index in np.ndindex(result.shape):
            result[index] = function(
                *(e[index] if e.dtype == object else float(e[index]) for e in entries)
            )
        return result

    def folded(operation: str, x: np.ndarray, axes: tuple[int, ...], **_: Any) -> np.ndarray:
        rows = np.moveaxis(x, axes, range(len(axes))).reshape(-1, *np.delete(x.shape, axes))
        return functools.reduce(rules[operation], (rows[i, ...] for i in range(len(rows))))

    def apply(eqn: Any, operands: list[Any]) -> list[Any]:
        name, params = eqn.primitive.name, eqn.params
        if all(np.asarray(operand).dtype != object for operand in operands):
            return [np.asarray(output) for output in jaxprs.bind(eqn, operands)]
        if name in rules:
            return [rules[name](*operands, **params)]
        # Anything else only moves entries, which their numbers show.
        numbers = np.arange(operands[0].size, dtype=float).reshape(operands[0].shape)
        return [
            operands[0].ravel()[np.asarray(m, int).ravel()].reshape(m.shape)
            for m in jaxprs.bind(eqn, [numbers])
        ]

    def elementwise(function: Callable[..., Any]) -> Callable[..., np.ndarray]:
        return lambda *operands, **_: each(function, *operands)

    rules: dict[str, Callable[..., np.ndarray]] = {
        **{name: elementwise(getattr(library, name)) for name in ("sin", "cos", "exp")},
        **{name: elementwise(getattr(operator, name)) for name in ("add", "sub", "mul", "neg")},
        "div": elementwise(operator.truediv),
        "integer_pow": lambda x, y: each(lambda entry: entry**y, x),
        "reduce_sum": functools.partial(folded, "add"),
        "reduce_prod": functools.partial(folded, "mul"),
    }
    x = np.empty(len(variables), object)
    for i, variable in enumerate(variables):
        x[i] = variable
    closed = jax.make_jaxpr(problem.fun)(np.zeros(x.size))
    return jaxprs.interpret(*jaxprs.open_jaxpr(closed), [x], apply)[0][()]


def _maingo(problem: TestProblem) -> tuple[float, float | None]:
    maingopy = require("maingopy")

    def variables(_: Any) -> list[Any]:
        return [
            maingopy.OptimizationVariable(maingopy.Bounds(*ends), maingopy.VT_CONTINUOUS)
            for ends in problem.bounds
        ]

    def evaluate(_: Any, x: list[Any]) -> Any:
        container = maingopy.EvaluationContainer()
        container.objective = _translated(problem, x, maingopy)
        return container

    model = type(
        "Model", (maingopy.MAiNGOmodel,), {"get_variables": variables, "evaluate": evaluate}
    )()
    solver = maingopy.MAiNGO(model)
    settings = {
        "epsilonA": GAP,
        "epsilonR": 1e-9,
        "maxTime": LIMIT,
        "loggingDestination": 0,
        "writeResultFile": 0,
    }
    for name, value in settings.items():
        solver.set_option(name, value)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        status, seconds = timed(solver.solve)
    return seconds, solver.get_objective_value() if status == maingopy.GLOBALLY_OPTIMAL else None


def _scip(problem: TestProblem) -> tuple[float, float | None]:
    scip = require("pyscipopt")
    model = scip.Model()
    model.hideOutput()
    variables, value = (
        [model.addVar(lb=low, ub=high) for low, high in problem.bounds],
        model.addVar(lb=None),
    )
    model.addCons(_translated(problem, variables, scip) <= value)
    model.setObjective(value)
    model.setParams({"limits/absgap": GAP, "limits/time": LIMIT})
    seconds = timed(model.optimize)[1]
    return seconds, model.getObjVal() if model.getStatus() in ("optimal", "gaplimit") else None


_PEERS = {"MAiNGO": _maingo, "SCIP": _scip}


def _ours(fun: Callable[..., Any], bounds: Any) -> tuple[bb.Result, float, float]:
    return cold_and_warm(lambda: bb.minimize(fun, bounds, tol=GAP), repeats=9)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--peers", nargs="*", choices=_PEERS, default=list(_PEERS))


def run(options: argparse.Namespace) -> list[Table]:
    _, compiling, warm = _ours(lambda x: (x[0] - 1) ** 2 + x[0] * x[1] + x[1] ** 2, [(-5, 5)] * 2)
    rows: list[dict[str, Any]] = [{"problem": "2-D quadratic", "compile": compiling, "warm": warm}]
    ratios: dict[str, list[float]] = {peer: [] for peer in options.peers}
    for name in with_progress(options.problems, "proofs"):
        problem = PROBLEMS[name]
        result, compiling, warm = _ours(problem.fun, problem.bounds)
        if not (result.certified and abs(result.fun - problem.minimum) <= 2 * GAP):
            raise RuntimeError(f"{name} was not proved at its known minimum:\n{result}")
        rows.append(
            {"problem": name, "compile": compiling, "warm": warm, "boxes": int(result.nodes)}
        )
        for peer in options.peers:
            seconds, value = _PEERS[peer](problem)
            ratios[peer].append((LIMIT if value is None else seconds) / warm)
            wrong = value is not None and abs(value - problem.minimum) > 1e-3
            rows[-1][peer] = (
                "limit" if value is None else f"{seconds:.3g}{' (wrong)' if wrong else ''}"
            )
            rows[-1][f"{peer} / ours"] = ratios[peer][-1]
    means = {f"{peer} / ours": statistics.geometric_mean(own) for peer, own in ratios.items()}
    note = f"Seconds. A run at the limit counts as {LIMIT:.0f} s."
    return [
        Table(
            "Proofs against MAiNGO and SCIP", [*rows, {"problem": "geometric mean", **means}], note
        )
    ]
