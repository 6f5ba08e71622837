"""Compare a proof with the user's own function, evaluated plainly, before it is handed out.

The function must have the reported value at the reported point, and no value below the bound at a
feasible point of the survey. This is a net under the proof, and no part of it.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.arrays.cache import Recent
from jaxopt_bb.arrays.host import Array, on_host, xp
from jaxopt_bb.arrays.pytrees import is_eager
from jaxopt_bb.graph.evaluation.enclosure import holds_enclosure
from jaxopt_bb.graph.lowering import interpreter
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.problem import survey
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tolerance import Tolerance
from jaxopt_bb.problem.tracing import Trace
from jaxopt_bb.results.result import Result, Roots
from jaxopt_bb.results.status import Status, is_proof
from jaxopt_bb.runtime.solver import Request

# Two ways to compute a value agree if they share this fraction of their digits.
_SHARED_DIGITS = 0.5
_TOLERANCES = 2  # by which a value may differ as well
_MOST_INTERPRETED = 50_000  # equations, beyond which compiling is quicker

_compiled: Recent[Any] = Recent(32)


class _Claim(NamedTuple):
    """What a result says, in the same terms for an optimum and for the first entry of a list."""

    x: Array
    fun: Array  # or the residuals of a root
    has_point: Array
    bound: Array
    is_enclosed: Array  # a proof by enclosures, and not from a given Lipschitz constant

    @classmethod
    def of(cls, result: Any) -> "_Claim":
        is_list, leaves = not isinstance(result, Result), jax.tree.leaves(result.x)
        x = xp.concatenate([(leaf[0] if is_list else leaf).ravel() for leaf in leaves])
        fun = result.fun[0] if is_list else result.fun
        has_point = result.count > 0 if is_list else fun < np.inf
        bound = fun if is_list else result.lower_bound
        if isinstance(result, Roots):
            bound = xp.asarray(-np.inf, fun.dtype)
        is_enclosed = result.certified & (result.status != int(Status.PROVED_GIVEN_LIPSCHITZ))
        return cls(x, fun, has_point, bound, is_enclosed)


def _coarsest_eps(problem: Problem) -> float:
    """A function may compute in fewer digits than its argument has, or hold constants in fewer."""
    dtypes = {problem.dtype}
    for function in problem.functions:
        for eqn in jaxprs.equations(function.program.outline.jaxpr):
            dtypes.update(getattr(atom.aval, "dtype", bool) for atom in (*eqn.invars, *eqn.outvars))
    return max(float(jnp.finfo(d).eps) for d in dtypes if jnp.issubdtype(d, jnp.floating))


def _sizes(surveyed: Array) -> Array:
    """A typical size of each function. Steep walls must not set it."""
    sizes = xp.sort(xp.where(xp.isfinite(surveyed), abs(surveyed), 0), axis=0)
    return sizes[3 * len(sizes) // 4]


def _is_clearly_feasible(problem: Problem, values: Array, slack: Array) -> Array:
    """For each row of `values`, which holds the objective and then the constraints."""
    has_value = xp.isfinite(values).all(axis=1)
    if (constraints := problem.constraints) is None:
        return has_value
    rows, margin = values[:, 1:], slack[..., 1:] + constraints.tolerance
    is_inside = (rows > constraints.lower + margin) & (rows < constraints.upper - margin)
    return has_value & is_inside.all(axis=1)


def _contradicts(
    problem: Problem,
    tolerances: tuple[Any, Any],
    claim: _Claim,
    values: Array,
    surveyed: Array,
    widths: Array | None = None,
) -> Array:
    """`values` are the plain ones at the claim's point, and then at points of the survey.

    Cancellation can make them as wrong as the `widths` of their enclosures. The terms of a
    constraint cancel on its limit, so it is only checked if those are known.
    """
    slack = _coarsest_eps(problem) ** _SHARED_DIGITS * (abs(values) + _sizes(surveyed))
    slack = xp.where(xp.isfinite(slack), slack, 0) + (0 if widths is None else widths)
    if claim.fun.ndim:
        count = claim.fun.size
        residuals, slack = values[0, 1 : 1 + count], slack[0, 1 : 1 + count]
        return claim.has_point & (abs(residuals - claim.fun) > slack).any()
    allowed = _TOLERANCES * Tolerance.of(*tolerances, problem.dtype, surveyed[:, 0]).at(claim.fun)
    is_wrong = abs(values[0, 0] - claim.fun) > allowed + slack[0, 0]
    if (constraints := problem.constraints) is not None and widths is not None:
        given = constraints.given_tolerance
        tolerance = constraints.tolerance if given is None else given
        # The plain function may hold its decimals in float32.
        rounding = widths[0, 1:] * (np.finfo(np.float32).eps / np.finfo(problem.dtype).eps)
        is_wrong |= (
            abs(constraints.excess(values[0, 1:])) > tolerance + slack[0, 1:] + rounding
        ).any()
    is_lower = values[1:, 0] < claim.bound - allowed - slack[1:, 0]
    is_lower &= _is_clearly_feasible(problem, values[1:], slack[1:])
    return (claim.has_point & is_wrong) | is_lower.any()


def _points(problem: Problem, claim: _Claim) -> Array:
    """As rows: the claim's point, or any if it has none, and those of the survey."""
    points = problem.domain.rounded(survey.points(problem.lower, problem.upper).T).T
    return xp.concatenate([xp.where(claim.has_point, claim.x, points[0])[None], points])


def _plain_values(traces: Sequence[Trace], points: np.ndarray) -> np.ndarray:
    columns = []
    for traced in traces:
        program = traced.function.program
        is_long = interpreter.steps_of(traced.jaxpr) > _MOST_INTERPRETED
        if is_long and not (program.calls_back or program.has_effects):
            with on_host(False):
                found = survey.values(traced, points)
        else:
            found = [interpreter.value_at(traced, x) for x in points]
        columns.append(np.reshape(found, (len(points), -1)))
    return np.concatenate(columns, axis=1)


def _contradicts_now(
    problem: Problem, tolerances: tuple[Any, Any], traces: Sequence[Trace], claim: _Claim
) -> bool:
    """Plain evaluations are slow here, so the graph chooses the survey's most telling point."""
    objective, rows = model_of(problem.functions)
    function = rows or objective
    with on_host():
        points = _points(problem, claim)
        surveyed = function.surveyed(problem.lower, problem.upper).reshape(survey.COUNT, -1)
        is_feasible = _is_clearly_feasible(problem, surveyed, np.zeros_like(surveyed))
        lowest = np.where(is_feasible, surveyed[:, 0], np.inf).argmin()
        points = points[[0, 1 + lowest] if is_feasible.any() else [0]]
        values = _plain_values(traces, points)
        contradicts = functools.partial(_contradicts, problem, tolerances, claim, values, surveyed)
        if not contradicts(np.zeros_like(values)):
            return False
        low, high, _ = function.values(points.T, points.T)
        return bool(contradicts((high - low).reshape(-1, len(points)).T))


def _withdrawn(problem: Problem, tolerances: tuple[Any, Any], result: Any) -> dict[str, Array]:
    claim = _Claim.of(result)
    points = _points(problem, claim)
    parts = (
        f.program.at_rows(f.inputs, points).reshape(len(points), -1) for f in problem.functions
    )
    values = xp.concatenate(list(parts), axis=1)
    fails = claim.is_enclosed & _contradicts(problem, tolerances, claim, values, values[1:])
    status = xp.where(fails, np.int32(Status.CONTRADICTED), result.status)
    fields = {"status": status, "certified": is_proof(status)}
    if isinstance(result, Result):
        fields["lower_bound"] = xp.where(fails, -np.inf, result.lower_bound)
    return fields


def audited(
    problem: Problem, solver: Any, traces: Sequence[Trace], request: Request, result: Any
) -> Any:
    """The result of a global search, without its proof if the function contradicts that."""
    tolerances = request.tol, request.rtol
    if is_eager((problem, result)):
        if not np.asarray(result.certified):
            return result
        with on_host():
            problem, claim = jax.device_get(problem), _Claim.of(jax.device_get(result))
        if claim.is_enclosed and _contradicts_now(problem, tolerances, traces, claim):
            return result._stopped(Status.CONTRADICTED, void=True)
        return result
    if problem.is_observed or not holds_enclosure(solver):
        return result
    # Each problem has a `jit` of its own, so that what was compiled for it is freed with it.
    key = tuple(function.program for function in problem.functions)
    run = _compiled.get(key) or _compiled.put(key, jax.jit(lambda *given: _withdrawn(*given)))
    return dataclasses.replace(result, **run(*lax.stop_gradient((problem, tolerances, result))))
