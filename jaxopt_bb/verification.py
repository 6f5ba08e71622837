"""The entry point that decides whether a function is positive everywhere.

It minimizes the least entry, with a tolerance that allows any bound above zero, and stops at the
first point that is not positive. The verdict then rests on the bound, or on that point's enclosure.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_bb.arrays.cache import Recent
from jaxopt_bb.arrays.host import Array, on_host, xp
from jaxopt_bb.arrays.products import in_full_precision
from jaxopt_bb.arrays.pytrees import is_eager
from jaxopt_bb.graph.model import Model, model_of
from jaxopt_bb.graph.refusals import UnsupportedError
from jaxopt_bb.intervals.interval import MAY_JUMP
from jaxopt_bb.planning import Run, finished, planned
from jaxopt_bb.posing import traced_problem
from jaxopt_bb.problem.bounds import as_box
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tolerance import Tolerance
from jaxopt_bb.results.result import Result, Verdict
from jaxopt_bb.results.status import Status, first_status, is_proof
from jaxopt_bb.runtime import clock, precision
from jaxopt_bb.runtime.options import RunOptions
from jaxopt_bb.runtime.progress import Report
from jaxopt_bb.runtime.solver import Request
from jaxopt_bb.search.points.verification import VERIFIED, Verifier
from jaxopt_bb.search.settings import IntervalBB

# A search passes over a NaN, but a NaN is not positive. So this number stands in for it.
_IN_PLACE_OF_NAN = -12345 * 2.0**60

# Each function has a `jit` of its own, so that what was compiled for it is freed with it.
_compiled: Recent[Any] = Recent(32)


def _least_entry(fun: Callable[..., Any], replaces_nan: bool, *operands: Any) -> Array:
    returned = fun(*operands)
    kinds = (jax.Array, np.ndarray, np.generic, int, float)
    if not all(isinstance(leaf, kinds) for leaf in jax.tree.leaves(returned)):
        raise TypeError(f"fun must return real numbers, but it returned {returned!r}.")
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(returned)]
    if any(leaf.dtype == bool for leaf in leaves):
        raise TypeError(
            "fun must return numbers that are to be positive, not truth values. For a > b, "
            "return a - b."
        )
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError("fun must return real numbers, not complex ones. Take jnp.abs or .real.")
    if not sum(leaf.size for leaf in leaves):
        raise TypeError("fun returned no entries, so there is nothing to verify.")
    least = jnp.concatenate(leaves).min()
    if not (replaces_nan and jnp.issubdtype(least.dtype, jnp.floating)):
        return least
    wide = least.astype(jnp.promote_types(least.dtype, jnp.float32))
    return jnp.where(jnp.isnan(wide), _IN_PLACE_OF_NAN, wide)


def _is_defined_everywhere(problem: Problem) -> bool:
    """Such a function is searched as it is, since a test for NaN would hide its structure."""
    with contextlib.suppress(UnsupportedError, clock.Abandoned), clock.abandonable():
        objective = model_of(problem.functions).objective
        with on_host():
            found = objective.values(problem.lower[:, None], problem.upper[:, None])
            return bool(found.flaws.max() <= MAY_JUMP)
    return False


def _is_counterexample(problem: Problem, model: Model, x: Array, value: Array) -> Array:
    if problem.constraints is not None:
        verifier = Verifier(model, Tolerance.for_sign(problem.dtype), False, problem.domain.is_open)
        claim = verifier.of_point(problem, x, value)[1]
        is_clear = claim.value < -2 * verifier.tol.absolute
        return (is_clear & (claim.doubt == VERIFIED))[0]
    found = model.objective.values(x[:, None], x[:, None])
    is_proved = ((found.high <= 0) & (found.flaws <= MAY_JUMP))[0]
    if not xp.is_numpy or is_proved:
        return is_proved
    # Only more digits can show that a value is exactly zero.
    found = model.objective.through_poles(x[:, None], x[:, None])
    return ((found.high <= 0) & (found.flaws <= MAY_JUMP)).all()


def _decided(problem: Problem, model: Model | None, result: Result) -> dict[str, Array]:
    """The fields in which the verdict differs from the result of its search."""
    code, value, holds = vars(result)["status"], result.fun, result.lower_bound > 0
    x = xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(result.x)])
    fails = np.False_
    if model is not None and (not xp.is_numpy or value <= 0):
        fails = (value <= 0) & _is_counterexample(problem, model, x, value)
    is_unexplained = (code < int(Status.MAX_EVALS)) | (code == int(Status.UNBOUNDED))
    status = first_status(
        (code == int(Status.INVALID_INPUT), code),
        (fails, Status.COUNTEREXAMPLE),
        (holds, Status.HOLDS),
        (is_unexplained, Status.NOT_ENCLOSABLE if model is None else Status.PRECISION),
        otherwise=code,
    )
    is_nan, bound = value == _IN_PLACE_OF_NAN, result.lower_bound
    return {
        "status": status,
        "certified": is_proof(status),
        "holds": status == int(Status.HOLDS),
        "fun": xp.where(is_nan, np.nan, value),
        "lower_bound": xp.where(bound <= _IN_PLACE_OF_NAN, -np.inf, bound),
    }


def _verdict(run: Run) -> Verdict:
    result, problem, model = finished(run), run.problem, None
    with contextlib.suppress(UnsupportedError):
        model = None if run.solver is None else model_of(problem.functions)
    if is_eager((problem, result)):
        with on_host(), clock.unlimited():
            fields = jax.device_put(_decided(*jax.device_get((problem, model, result))))
        if fields["certified"] or model is not None:  # The detail is about a gap.
            fields["detail"] = result.detail * (result.status == Status.NOT_TIGHT)
        return Verdict(**vars(result) | fields)
    problem, model, result = lax.stop_gradient((problem, model, result))
    key = tuple(function.program for function in problem.functions)
    decide = _compiled.get(key) or _compiled.put(key, jax.jit(lambda *given: _decided(*given)))
    return Verdict(**vars(result) | decide(problem, model, result))


@in_full_precision
def verify(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: Any = (),
    constraints: Any = (),
    integrality: Any = None,
    method: IntervalBB | None = None,
    max_evals: Any = None,
    devices: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[Report], Any] | None = None,
    time_limit: float | None = None,
    memory_limit: float | None = None,
) -> Verdict:
    """Prove that `fun(x, *args) > 0` at every feasible point of a box, or find where it is not.

    Args:
        fun: Returns a scalar, an array or any pytree, all of whose entries must be positive. A NaN
            is not. For "at least one of these is positive", return their maximum.
        method: `IntervalBB(batch=..., capacity=...)`, to size the pool of open boxes.

    The other arguments are those of `minimize`.

    >>> verdict = verify(lambda x: x[0] ** 2 - x[0] + 0.3, [(-2, 2)])
    >>> bool(verdict.holds), bool(verdict.certified)
    (True, True)
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {fun!r}.")
    if not isinstance(method, IntervalBB | None):
        raise TypeError(f"method must be None or bb.IntervalBB(...), not {method!r}.")
    box, request = as_box(bounds), Request(target=0, asks_for_sign=True)
    options = RunOptions.checked(devices, checkpoint, progress, time_limit, memory_limit)

    def pose(dtype: Any) -> Run:
        def traced(replaces_nan: bool) -> Any:
            least = functools.partial(_least_entry, fun, replaces_nan)
            return traced_problem(least, box, args, constraints, None, integrality, dtype)

        posed = traced(False) if is_eager((box, args)) else None
        if posed is None or not (is_eager(posed[0]) and _is_defined_everywhere(posed[0])):
            posed = traced(True)
        return planned(posed, method, request, max_evals, options)

    with options.in_force():
        return precision.computed(box, pose, _verdict, options.checkpoint)
