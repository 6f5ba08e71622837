"""Withdraw a success that floating point has made meaningless.

A product of many probabilities underflows to zero at every point, and then any point is optimal.
And float32 can be so coarse that the data of a fit all round to one number, which then fits them
perfectly. Both are judged from a few points, and can only take a success away.
"""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.arrays.cache import Recent
from jaxopt_bb.arrays.host import Array, on_host, xp
from jaxopt_bb.arrays.pytrees import is_eager
from jaxopt_bb.graph.enclosure import Enclosure, holds_enclosure
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.graph.refusals import UnsupportedError
from jaxopt_bb.graph.underflow import values_without_underflow
from jaxopt_bb.problem import survey
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tolerance import default_tolerances, is_float32_default, smallest_rise
from jaxopt_bb.results.result import Minima, Result
from jaxopt_bb.results.status import Status, first_status, is_proof
from jaxopt_bb.runtime.solver import Request

# A local search is judged at so many points, within this share of each variable's size.
_LOCAL_PROBES, _LOCAL_REACH = 4, 1e-2
_MOST_LOCAL_VARIABLES = 100  # beyond this, the function's graph costs more than the search
# These failures have another remedy, or none, if underflow is their cause.
_EXPLAINED_BY_UNDERFLOW = (
    *(Status.PRECISION, Status.NOT_TIGHT, Status.STALLED, Status.PLATEAU),
    *(Status.CONTINUUM, Status.UNRESOLVED, Status.TOO_MANY_MINIMA),
)
# These stay, and their message also tells of the underflow.
_CUT_SHORT = (Status.MAX_EVALS, Status.MAX_STEPS, Status.TIME_LIMIT, Status.NOT_ENCLOSABLE)
# A function needs one of these primitives to underflow everywhere, or a product of high degree.
_SHRINKING = frozenset({"exp", "exp2", "pow", "logistic", "erfc", "reduce_prod", "cumprod", "scan"})
_HIGH_DEGREE = 16

# Each function has a `jit` of its own, so that what was compiled for it is freed with it.
_compiled: Recent[Any] = Recent(32)


def _can_underflow(problem: Problem) -> bool:
    program = problem.objective.program
    degree = sum(
        abs(eqn.params.get("y", 1))
        for eqn in jaxprs.equations(program.outline.jaxpr)
        if eqn.primitive.name in ("mul", "integer_pow")
    )
    return degree >= _HIGH_DEGREE or not _SHRINKING.isdisjoint(program.primitives)


def _best(result: Result | Minima) -> tuple[Array, Array]:
    """The flat point and its value."""
    leaves = jax.tree.leaves(result.x)
    if isinstance(result, Minima):
        return xp.concatenate([leaf[0].ravel() for leaf in leaves]), result.fun[0]
    return xp.concatenate([leaf.ravel() for leaf in leaves]), result.fun


def _probes(problem: Problem, x: Array, *, is_local: bool) -> Array:
    """Columns from all over the box, or from around a local search's point."""
    if not is_local:
        return problem.domain.rounded(survey.points(problem.lower, problem.upper).T)
    reach = _LOCAL_REACH * xp.maximum(abs(x), 1)
    ends = (xp.clip(end, problem.lower, problem.upper) for end in (x - reach, x + reach))
    return survey.points(*ends)[:_LOCAL_PROBES].T


def _have_vanished(values: Array, best: Array) -> Array:
    """Whether all are too small for a tolerance to tell them apart, and yet not really zero."""
    sizes, limit = xp.where(xp.isfinite(values), abs(values), 0), smallest_rise(best.dtype)
    return (abs(best) < limit) & (sizes.max() < limit) & (sizes.max() > 0)


def _faults(
    problem: Problem, function: Enclosure, result: Any, is_local: bool, checks_spacing: bool
) -> tuple[Array, Array]:
    """Whether the function underflows, and whether the floats around the point are too coarse."""
    x, best = _best(result)
    points = _probes(problem, x, is_local=is_local)
    if not checks_spacing:
        return _have_vanished(values_without_underflow(function, points), best), np.False_
    steps = x[:, None] * (np.finfo(x.dtype).eps * np.array([-1, 1], x.dtype))
    neighbours = problem.domain.where_integer(xp.stack([x, x], axis=1), x[:, None] + steps)
    values = values_without_underflow(function, xp.concatenate([neighbours, points], axis=1))
    # If the very next float is far worse on both sides, rounding has made this minimum.
    noticeable = xp.maximum(default_tolerances(x.dtype)[1] * abs(best), 1)
    is_coarse = (values[:2].astype(x.dtype) - best > noticeable).all()
    return _have_vanished(values[2:], best), is_coarse


def _verdict(status: Array, underflows: Array, is_coarse: Array) -> Array:
    is_success = status < int(Status.MAX_EVALS)
    is_explained = (status == np.array(_EXPLAINED_BY_UNDERFLOW, np.int32)).any()
    return first_status(
        (underflows & (is_success | is_explained), Status.UNDERFLOW),
        (is_coarse & is_proof(status), Status.PRECISION),
        otherwise=status,
    )


def _graph_of(problem: Problem) -> Enclosure | None:
    """The one that a proof has built. Failing that, one for the objective alone."""
    for functions in dict.fromkeys([problem.functions, problem.functions[:1]]):
        with contextlib.suppress(UnsupportedError):
            return model_of(functions).objective
    return None


def _underflows_without_graph(problem: Problem, best: Array, nfev: int) -> bool:
    """Here nothing tells a real zero from underflow, but for the operations of the function.

    A black box is judged by the values that it gave, if this run has seen them all. With
    constraints, zero everywhere is the usual way to ask for any feasible point.
    """
    if problem.objective.program.is_blackbox:
        (box,) = problem.objective.program.blackboxes
        is_telling = box.answered >= max(nfev, survey.COUNT)
        is_meant = box.largest == 0 and problem.constraints is not None
        return is_telling and not is_meant and box.largest < smallest_rise(best.dtype)
    if problem.calls_back or not _can_underflow(problem):
        return False
    function, rows = problem.objective, _probes(problem, best, is_local=False).T
    with on_host(False):
        values = jax.device_get(function.program.at_rows(function.inputs, rows))
    return bool((abs(values[np.isfinite(values)]) < smallest_rise(best.dtype)).all())


def _judged_now(problem: Problem, result: Any, is_local: bool, checks_spacing: bool) -> Any:
    found = jax.device_get(result)
    with on_host():
        best = _best(found)[1]
        checks_spacing &= bool(found.certified)
        if not (checks_spacing or abs(best) < smallest_rise(problem.dtype)):
            return result
    function = _graph_of(problem)
    with on_host():
        if function is None:
            faults = not is_local and _underflows_without_graph(problem, best, found.nfev), False
        else:
            faults = _faults(problem, function, found, is_local, checks_spacing)
        status = Status(int(_verdict(found.status, *faults)))
    if faults[0] and status in _CUT_SHORT:
        detail = f"{Status.UNDERFLOW.message} {result.detail}".strip()
        return dataclasses.replace(result, detail=detail)
    return result if status == found.status else result._stopped(status)


def _judged_in_trace(problem: Problem, function: Enclosure, result: Any, *how: bool) -> Any:
    status = _verdict(result.status, *_faults(problem, function, result, *how))
    return status, is_proof(status)


def judged(problem: Problem, solver: Any, request: Request | None, result: Any) -> Any:
    """The result, with the status `UNDERFLOW` or `PRECISION` if that is its due.

    A local search has no `request`.
    """
    is_local = request is None
    if problem.objective.program.ignores_x or (is_local and problem.size > _MOST_LOCAL_VARIABLES):
        return result
    checks_spacing = (
        request is not None
        and is_float32_default(request.tol, request.rtol, problem.dtype)
        and (request.max_minima is None or request.only_global)
    )
    if is_eager((problem, result)):
        return _judged_now(problem, result, is_local, checks_spacing)
    # Under tracing this is compiled whether it is needed or not, so it should cost little.
    encloses = not is_local and holds_enclosure(solver)
    problem = lax.stop_gradient(problem)
    if not (encloses or _can_underflow(problem)) or (function := _graph_of(problem)) is None:
        return result
    run = _compiled.get(function.outputs) or _compiled.put(
        function.outputs, jax.jit(lambda *given: _judged_in_trace(*given), static_argnums=(3, 4))
    )
    operands = problem, function, lax.stop_gradient(result)
    status, certified = run(*operands, is_local, checks_spacing and encloses)
    return dataclasses.replace(result, status=status, certified=certified)
