"""MAiNGO and SCIP with default settings, given a problem's formulas in their own operators."""

import contextlib
import functools
import operator
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.benchmarks.proof_cases import GAP, case
from experiments.measure import require, timed
from jaxopt_bb.arrays import jaxprs
from problems import constrained
from problems.constrained import ConstrainedProblem

LIMIT = 20.0  # seconds


def _translated(problem: ConstrainedProblem, variables: list[Any], library: Any) -> list[Any]:
    """The terms on a peer's variables: their jaxpr, evaluated on NumPy arrays of expressions."""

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
        entries = np.concatenate([operand.ravel() for operand in operands])
        numbers = np.split(np.arange(float(entries.size)), np.cumsum([o.size for o in operands]))
        shaped = [own.reshape(o.shape) for own, o in zip(numbers, operands, strict=False)]
        return [
            entries[np.asarray(m, int).ravel()].reshape(m.shape) for m in jaxprs.bind(eqn, shaped)
        ]

    def elementwise(function: Callable[..., Any]) -> Callable[..., np.ndarray]:
        return lambda *operands, **_: each(function, *operands)

    rules: dict[str, Callable[..., np.ndarray]] = {
        **{name: elementwise(getattr(library, name)) for name in ("sin", "cos", "exp", "sqrt")},
        **{name: elementwise(getattr(operator, name)) for name in ("add", "sub", "mul", "neg")},
        "abs": elementwise(abs),
        "div": elementwise(operator.truediv),
        "integer_pow": lambda x, y: each(lambda entry: entry**y, x),
        "reduce_sum": functools.partial(folded, "add"),
        "reduce_prod": functools.partial(folded, "mul"),
    }
    x = np.empty(len(variables), object)
    for i, variable in enumerate(variables):
        x[i] = variable
    closed = jax.make_jaxpr(problem.terms)(np.zeros(x.size))
    return [term[()] for term in jaxprs.interpret(*jaxprs.open_jaxpr(closed), [x], apply)]


def _maingo(maingopy: Any, problem: ConstrainedProblem) -> tuple[float, float | None]:
    def variables(_: Any) -> list[Any]:
        return [
            maingopy.OptimizationVariable(maingopy.Bounds(*ends), maingopy.VT_CONTINUOUS)
            for ends in problem.bounds
        ]

    def evaluate(_: Any, x: list[Any]) -> Any:
        container = maingopy.EvaluationContainer()
        container.objective, *residuals = _translated(problem, x, maingopy)
        container.eq = residuals[: problem.equalities]
        container.ineq = residuals[problem.equalities :]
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


def _run_scip(scip: Any, problem: ConstrainedProblem, limit: float) -> tuple[Any, float, bool]:
    """Its model after the run, the seconds, and whether it has a proof."""
    model = scip.Model()
    model.hideOutput()
    variables, value = (
        [model.addVar(lb=low, ub=high) for low, high in problem.bounds],
        model.addVar(lb=None),
    )
    objective, *residuals = _translated(problem, variables, scip)
    model.addCons(objective <= value)
    for i, residual in enumerate(residuals):
        model.addCons(residual == 0 if i < problem.equalities else residual <= 0)
    model.setObjective(value)
    model.setParams({"limits/absgap": GAP, "limits/time": limit})
    seconds = timed(model.optimize)[1]
    return model, seconds, model.getStatus() in ("optimal", "gaplimit")


def _scip(scip: Any, problem: ConstrainedProblem) -> tuple[float, float | None]:
    model, seconds, is_proved = _run_scip(scip, problem, LIMIT)
    return seconds, model.getObjVal() if is_proved else None


def scip_on_box(fun: Callable[..., Any], bounds: Any, limit: float) -> dict[str, Any]:
    problem = ConstrainedProblem(lambda x: [fun(x)], bounds, np.nan)
    model, seconds, is_proved = _run_scip(require("pyscipopt"), problem, limit)
    gap = model.getPrimalbound() - model.getDualbound()
    return {"seconds": seconds, "proved": is_proved, "gap": gap}


class Peer(NamedTuple):
    module: str
    solve: Callable[[Any, ConstrainedProblem], tuple[float, float | None]]


PEERS = {"MAiNGO": Peer("maingopy", _maingo), "SCIP": Peer("pyscipopt", _scip)}


def solved_problem(peer: str, problem: ConstrainedProblem) -> tuple[float, float | None]:
    """The peer's seconds, and the minimum if it has proved one."""
    return PEERS[peer].solve(require(PEERS[peer].module), problem)


def solved_by(peer: str, name: str) -> dict[str, Any]:
    """The peer's seconds on a case, without building its model, and any remark on the outcome."""
    fun, bounds, _, minimum = case(name)
    assert minimum is not None
    problem = constrained.PROBLEMS.get(name) or ConstrainedProblem(
        lambda x: [fun(x)], bounds, minimum
    )
    seconds, value = solved_problem(peer, problem)
    if value is None:
        return {"seconds": LIMIT, "remark": "limit"}
    # The peers allow constraints more slack, which lowers their values in proportion.
    if abs(value - minimum) > 1e-3 + 1e-6 * abs(minimum):
        return {"seconds": seconds, "remark": f"{seconds:.3g} (wrong)"}
    return {"seconds": seconds}
