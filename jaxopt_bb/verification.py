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
from jaxopt_bb.problem.blackbox import Blackbox
from jaxopt_bb.problem.bounds import as_box
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.result import Result, Verdict
from jaxopt_bb.results.status import Status, first_status, is_proof
from jaxopt_bb.runtime import clock, precision
from jaxopt_bb.runtime.options import RunOptions
from jaxopt_bb.runtime.progress import Report
from jaxopt_bb.runtime.solver import Request
from jaxopt_bb.search.points.feasibility.existence import around
from jaxopt_bb.search.points.feasibility.restoration import PROVED, restored, size_at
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
    if len({leaf.dtype for leaf in leaves}) > 1:
        # JAX would round a Python number to the type of another entry, and perhaps to zero.
        floats = [leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
        widest = max([np.dtype(np.float32), *floats], key=lambda dtype: dtype.itemsize)
        leaves = [leaf.astype(widest) for leaf in leaves]
    least = jnp.concatenate(leaves).min()
    if not (replaces_nan and jnp.issubdtype(least.dtype, jnp.floating)):
        return least
    wide = least.astype(np.float32) if least.dtype.itemsize < 4 else least
    return jnp.where(jnp.isnan(wide), _IN_PLACE_OF_NAN, wide)


def _is_defined_everywhere(problem: Problem) -> bool:
    """Such a function is searched as it is, since a test for NaN would hide its structure."""
    with contextlib.suppress(UnsupportedError, clock.Abandoned), clock.abandonable():
        objective = model_of(problem.functions).objective
        with on_host():
            found = objective.values(problem.lower[:, None], problem.upper[:, None])
            return bool(found.flaws.max() <= MAY_JUMP)
    return False


def _is_not_positive(model: Model, low: Array, high: Array) -> Array:
    """Whether that is proved for every point of a tiny box."""
    found = model.objective.values(low[:, None], high[:, None])
    is_proved = ((found.high <= 0) & (found.flaws <= MAY_JUMP))[0]
    if not xp.is_numpy or is_proved:
        return is_proved
    # Only more digits can show that a value is exactly zero.
    found = model.objective.through_poles(low[:, None], high[:, None])
    return ((found.high <= 0) & (found.flaws <= MAY_JUMP)).all()


def _around_feasible(problem: Problem, model: Model, x: Array) -> tuple[Array, Array, Array]:
    """The corners of a tiny box around x, and whether it is proved to hold a feasible point."""
    if problem.constraints is None:
        return x, x, np.True_
    found = restored(problem, model.constraints, x)
    is_near = (abs(found.x - x) <= np.finfo(x.dtype).eps ** 0.5 * size_at(problem, x)).all()
    low, high = around(found.x, found.reach)
    low, high = xp.maximum(low, problem.lower), xp.minimum(high, problem.upper)
    return xp.minimum(low, x), xp.maximum(high, x), is_near & (found.standing >= PROVED)


def _decided(problem: Problem, model: Model | None, result: Result) -> dict[str, Array]:
    """The fields in which the verdict differs from the result of its search."""
    code, value, bound = vars(result)["status"], result.fun, result.lower_bound
    x = xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(result.x)])
    fails = may_be_infeasible = np.False_
    if model is not None and (not xp.is_numpy or value <= 0):
        low, high, is_feasible = _around_feasible(problem, model, x)
        fails = (value <= 0) & is_feasible & _is_not_positive(model, low, high)
        fails &= xp.isfinite(low).all() & xp.isfinite(high).all()  # A limit is no point.
        may_be_infeasible = (value <= 0) & ~is_feasible
    is_nan = value == _IN_PLACE_OF_NAN
    may_be_nan = is_nan | ((bound <= _IN_PLACE_OF_NAN) & (bound > 2 * _IN_PLACE_OF_NAN))
    is_unexplained = (code < int(Status.MAX_EVALS)) | (code == int(Status.UNBOUNDED))
    is_rounding = is_unexplained | (code == int(Status.PRECISION))
    status = first_status(
        ((code == int(Status.INVALID_INPUT)) | (code == int(Status.CONTRADICTED)), code),
        (fails, Status.COUNTEREXAMPLE),
        (bound > 0, Status.HOLDS),
        (is_unexplained & (model is None), Status.NOT_ENCLOSABLE),
        (is_unexplained & (result.nfev >= problem.max_evals), Status.MAX_EVALS),
        (is_rounding & may_be_infeasible, Status.NEARLY_FEASIBLE),
        (is_rounding & may_be_nan, Status.PARTLY_UNDEFINED),
        (is_rounding, Status.PRECISION),
        otherwise=code,
    )
    return {
        "status": status,
        "certified": is_proof(status),
        "holds": status == int(Status.HOLDS),
        "fun": xp.where(is_nan, np.nan, value),
        "lower_bound": xp.where(bound <= _IN_PLACE_OF_NAN, -np.inf, bound),
    }


def _with_its_stop(result: Result, watch: clock.Clock) -> Result:
    """A value that is not positive meets the search's target, which hides why the search ended."""
    if result.status != Status.TARGET_REACHED or watch.seconds_left > 0:
        return result
    is_late = watch.seconds >= watch.limit
    return result._stopped(Status.TIME_LIMIT if is_late else Status.INTERRUPTED)


def _verdict(run: Run) -> Verdict:
    result, problem, model = finished(run), run.problem, None
    with contextlib.suppress(UnsupportedError):
        model = None if run.solver is None else model_of(problem.functions)
    if is_eager((problem, result)):
        result = _with_its_stop(result, run.options.clock)
        with on_host(), clock.unlimited():
            fields = jax.device_put(_decided(*jax.device_get((problem, model, result))))
        # Any other detail of a search with enclosures is about a gap, which a verdict lacks.
        if model is not None and int(fields["status"]) != Status.NOT_TIGHT:
            fields["detail"] = ""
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
            least: Any = functools.partial(_least_entry, fun, replaces_nan)
            least = fun if isinstance(fun, Blackbox) else least  # It returns one number.
            return traced_problem(least, box, args, constraints, None, integrality, dtype)

        posed = traced(False) if is_eager((box, args)) else None
        if posed is None or not (is_eager(posed[0]) and _is_defined_everywhere(posed[0])):
            posed = traced(True)
        if posed[0].objective.program.blackboxes and not isinstance(fun, Blackbox):
            posed = traced(False)  # A black box also answers NaN once the search is stopped.
        try:
            return planned(posed, method, request, max_evals, options)
        except UnsupportedError as error:  # It recommends a method that `verify` does not take.
            error.args = (f"{error.cause}, so nothing can be proved. {error.remedy}.",)
            raise

    with options.in_force():
        return precision.computed(box, pose, _verdict, options.checkpoint)
