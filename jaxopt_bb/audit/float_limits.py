"""Withdraw a success that floating point has made meaningless.

A product of many probabilities underflows to zero at every point, and then any point is optimal.
And float32 can be so coarse that the data of a fit all round to one number, which then fits them
perfectly. Both are judged from a few points, and can only take a success away.
"""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxopt_bb.arrays.cache import Recent
from jaxopt_bb.arrays.host import Array, on_host, xp
from jaxopt_bb.arrays.pytrees import is_eager
from jaxopt_bb.graph.evaluation.enclosure import Enclosure, holds_enclosure
from jaxopt_bb.graph.evaluation.underflow import values_without_underflow
from jaxopt_bb.graph.model import Model, model_of
from jaxopt_bb.graph.refusals import UnsupportedError
from jaxopt_bb.problem import survey
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tolerance import (
    default_tolerances,
    is_float32_default,
    smallest_rise,
    smallest_size,
)
from jaxopt_bb.results.result import Minima, Result
from jaxopt_bb.results.status import Status, first_status, is_proof
from jaxopt_bb.runtime.solver import Request
from jaxopt_bb.search.points import feasible_survey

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
_SKIPS_WHOLE_NUMBERS = 2.0**24  # From this size on, float32 does.
_FEW_STEPS = 32  # from one float to the next, which cannot resolve a side or a set of data
_COARSE_DATA = (
    "The function's data are float32, which cannot tell them apart. Pass them as NumPy float64 "
    "arrays, or subtract their common part first."
)

# Each function has a `jit` of its own, so that what was compiled for it is freed with it.
_compiled: Recent[Any] = Recent(32)


class _Checks(NamedTuple):
    is_local: bool
    has_default_gap: bool  # and it shrinks with the function
    checks_spacing: bool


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


def _have_vanished(values: Array, best: Array, is_resolved: Array) -> Array:
    """Whether all are too small to be told apart, and yet not really zero.

    A proof with a gap in the function's own units `is_resolved`, unless digits underflow.
    """
    size = xp.where(xp.isfinite(values), abs(values), 0).max()
    limit = xp.where(is_resolved, smallest_size(best.dtype), smallest_rise(best.dtype))
    return (abs(best) < smallest_rise(best.dtype)) & (size < limit) & (size > 0)


def _is_made_by_rounding(
    problem: Problem, function: Enclosure, x: Array, best: Array, surveyed: Array
) -> Array:
    """Whether a side holds few floats, and the next one is noticeably worse in both directions."""
    step, width = np.finfo(x.dtype).eps * x, problem.upper - problem.lower
    is_narrow = (width > 0) & (width <= _FEW_STEPS * abs(step))
    steps = xp.where(is_narrow, step, 0)[:, None] * np.array([-1, 1], x.dtype)
    neighbours = problem.domain.where_integer(xp.stack([x, x], axis=1), x[:, None] + steps)
    rise = survey.upper_quartile(surveyed)[1] - best
    noticeable = default_tolerances(x.dtype)[1] * xp.maximum(abs(best), rise)
    return is_narrow.any() & (function.computed(neighbours) - best > noticeable).all()


def _fits_merged_data(problem: Problem, x: Array) -> Array:
    """Whether a variable sits on float32 data that rounding has run together, as timestamps are.

    An array that is no longer than x may just give each variable its target.
    """
    function, found = problem.objective, np.False_
    for values, shape in zip(function.inputs, function.program.input_shapes, strict=True):
        if shape.dtype == np.float32 and shape.size > x.size:
            low, high = xp.min(xp.asarray(values)), xp.max(xp.asarray(values))
            reach = _FEW_STEPS * np.finfo(np.float32).eps * abs(x)
            is_on = (abs(low - x) <= reach) & (abs(high - x) <= reach)
            found |= (is_on & (abs(x) >= _SKIPS_WHOLE_NUMBERS)).any()
    return found


def _faults(problem: Problem, model: Model, result: Any, checks: _Checks) -> tuple[Array, Array]:
    """Whether the function underflows, and whether the floats around the point are too coarse."""
    x, best = _best(result)
    values = values_without_underflow(
        model.objective, _probes(problem, x, is_local=checks.is_local)
    )
    is_resolved = result.certified & (result.status != int(Status.PROVED_GIVEN_LIPSCHITZ))
    is_resolved &= checks.has_default_gap
    underflows = _have_vanished(values, best, is_resolved)
    if not checks.is_local and feasible_survey.is_worthwhile(problem, model):
        feasible = feasible_survey.feasible_values(problem, model)
        underflows |= _have_vanished(feasible, best, is_resolved)
    if not checks.checks_spacing:
        return underflows, np.False_
    is_coarse = _is_made_by_rounding(problem, model.objective, x, best, values)
    return underflows, is_coarse | _fits_merged_data(problem, x)


def _verdict(status: Array, underflows: Array, is_coarse: Array) -> Array:
    is_success = status < int(Status.MAX_EVALS)
    is_explained = (status == np.array(_EXPLAINED_BY_UNDERFLOW, np.int32)).any()
    return first_status(
        (underflows & (is_success | is_explained), Status.UNDERFLOW),
        (is_coarse & is_proof(status), Status.PRECISION),
        otherwise=status,
    )


def _graph_of(problem: Problem) -> Model | None:
    """The one that a proof has built. Failing that, one for the objective alone."""
    for functions in dict.fromkeys([problem.functions, problem.functions[:1]]):
        with contextlib.suppress(UnsupportedError):
            return model_of(functions)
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
    if problem.calls_back or not feasible_survey.can_underflow(problem):
        return False
    function, rows = problem.objective, _probes(problem, best, is_local=False).T
    with on_host(False):
        values = jax.device_get(function.program.at_rows(function.inputs, rows))
    return bool((abs(values[np.isfinite(values)]) < smallest_rise(best.dtype)).all())


def _judged_now(problem: Problem, result: Any, checks: _Checks) -> Any:
    found = jax.device_get(result)
    with on_host():
        x, best = _best(found)
        if found.certified and checks.has_default_gap and _fits_merged_data(problem, x):
            return dataclasses.replace(result._stopped(Status.PRECISION), detail=_COARSE_DATA)
        checks = checks._replace(checks_spacing=checks.checks_spacing and bool(found.certified))
        if not (checks.checks_spacing or abs(best) < smallest_rise(problem.dtype)):
            return result
    model = _graph_of(problem)
    with on_host():
        if model is None:
            vanishes = not checks.is_local and _underflows_without_graph(problem, best, found.nfev)
            faults = vanishes, False
        else:
            faults = _faults(jax.device_get(problem), model, found, checks)
        status = Status(int(_verdict(found.status, *faults)))
    if faults[0] and status in _CUT_SHORT:
        detail = f"{Status.UNDERFLOW.message} {result.detail}".strip()
        return dataclasses.replace(result, detail=detail)
    return result if status == found.status else result._stopped(status)


def _judged_in_trace(problem: Problem, model: Model, result: Any, checks: _Checks) -> Any:
    status = _verdict(result.status, *_faults(problem, model, result, checks))
    return status, is_proof(status)


def judged(problem: Problem, solver: Any, request: Request | None, result: Any) -> Any:
    """The result, with the status `UNDERFLOW` or `PRECISION` if that is its due.

    A local search has no `request`.
    """
    is_local = request is None
    if problem.objective.program.ignores_x or (is_local and problem.size > _MOST_LOCAL_VARIABLES):
        return result
    if request is not None and request.asks_for_sign:  # That rests on enclosures alone.
        return result
    has_default_gap = request is not None and request.tol is None
    checks_spacing = (
        request is not None
        and is_float32_default(request.tol, request.rtol, problem.dtype)
        and (request.max_minima is None or request.only_global)
    )
    if is_eager((problem, result)):
        return _judged_now(problem, result, _Checks(is_local, has_default_gap, checks_spacing))
    # Under tracing this is compiled whether it is needed or not, so it should cost little.
    encloses = not is_local and holds_enclosure(solver)
    problem = lax.stop_gradient(problem)
    if (
        not (encloses or feasible_survey.can_underflow(problem))
        or (model := _graph_of(problem)) is None
    ):
        return result
    outputs = model.objective.outputs
    run = _compiled.get(outputs) or _compiled.put(
        outputs, jax.jit(lambda *given: _judged_in_trace(*given), static_argnums=3)
    )
    checks = _Checks(is_local, has_default_gap, checks_spacing and encloses)
    status, certified = run(problem, model, lax.stop_gradient(result), checks)
    return dataclasses.replace(result, status=status, certified=certified)
