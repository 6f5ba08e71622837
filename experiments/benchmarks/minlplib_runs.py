"""One solver on one .nl file, in a process of its own. Values are those of a minimization."""

import functools
import math
import multiprocessing
import operator
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import jaxopt_bb as bb
from jaxopt_bb.interfaces.nl.expressions import OPERATORS, SUM, Program
from jaxopt_bb.interfaces.nl.reader import NlModel, read_nl

RELATIVE_GAP, ABSOLUTE_GAP = 1e-4, 1e-6
_ANY_BUDGET = 10**12
_GRACE = 5.0  # seconds past the limit, after which a process is killed
_NOTHING = {"proved": False, "value": math.inf, "bound": -math.inf, "sign": 1}
_INFIX: dict[int, Any] = {
    0: operator.add,
    1: operator.sub,
    2: operator.mul,
    3: operator.truediv,
    16: operator.neg,
}
_BY_OPERATOR = {OPERATORS[code]: function for code, function in _INFIX.items()}
_BY_OPERATOR[OPERATORS[SUM]] = lambda *terms: functools.reduce(operator.add, terms)


def scalar_function(program: Program) -> Callable[[Any], list[Any]]:
    """The same outputs, computed one number at a time, as a person would write the model."""

    def function(x: Any) -> list[Any]:
        values = [*x, *program.numbers.tolist()]
        for _, applied, table in program.steps:
            for row in table.tolist():
                operands = [values[i] for i in row]
                if applied in _BY_OPERATOR:
                    values.append(_BY_OPERATOR[applied](*operands))
                elif applied.arity == len(row):
                    values.append(applied.function(*operands))
                else:
                    values.append(applied.function(jax.numpy.array([operands]))[0])
        return [values[i] for i in program.outputs]

    return function


def _with_scalars(model: NlModel) -> NlModel:
    objective = scalar_function(model.objective)
    constraints = [
        bb.Constraint(scalar_function(own.fun), own.lower, own.upper)  # type: ignore[arg-type]
        for own in model.constraints
    ]
    return model._replace(objective=lambda x: objective(x)[0], constraints=constraints)  # type: ignore[arg-type]


def _ours(
    path: Path, deadline: float, rewritten: Callable[[NlModel], NlModel] = lambda m: m
) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    model = rewritten(read_nl(path))
    sign, optimize = (-1, bb.maximize) if model.maximizes else (1, bb.minimize)
    result: Any = optimize(
        **model.arguments,
        tol=ABSOLUTE_GAP,
        rtol=RELATIVE_GAP,
        max_evals=_ANY_BUDGET,
        progress=lambda _: time.perf_counter() > deadline,  # A time limit would not count tracing.
    )
    bound = result.upper_bound if model.maximizes else result.lower_bound
    value, bound = sign * float(result.fun), sign * float(bound)
    return {"proved": bool(result.certified), "value": value, "bound": bound, "sign": sign}


def _scip(path: Path, deadline: float) -> dict[str, Any]:
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))
    seconds = max(deadline - time.perf_counter(), 0)
    model.setParams(
        {"limits/time": seconds, "limits/gap": RELATIVE_GAP, "limits/absgap": ABSOLUTE_GAP}
    )
    model.optimize()
    sign = -1 if model.getObjectiveSense() == "maximize" else 1
    return {
        "proved": model.getStatus() in ("optimal", "gaplimit", "infeasible"),
        "value": sign * model.getObjVal() if model.getNSols() else math.inf,
        "bound": sign * model.getDualbound(),
        "sign": sign,
    }


SOLVERS: dict[str, Callable[[Path, float], dict[str, Any]]] = {
    "ours": _ours,
    "ours-scalar": functools.partial(_ours, rewritten=_with_scalars),
    "SCIP": _scip,
}


def _work(solver: str, path: Path, limit: float, pipe: Any) -> None:
    start = time.perf_counter()
    figures = SOLVERS[solver](path, start + limit)
    pipe.send(figures | {"seconds": time.perf_counter() - start})


def in_new_process(solver: str, path: Path, limit: float) -> dict[str, Any]:
    """A run that fails or overruns has found nothing."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "pyscipopt"])
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(solver, path, limit, theirs))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(limit + _GRACE) else _NOTHING | {"seconds": limit}
    except EOFError:
        return _NOTHING | {"seconds": limit, "failed": True}
    finally:
        process.kill()
        process.join()
        ours.close()
