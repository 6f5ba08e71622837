"""The entry points, and the checks of their own arguments."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxopt_bb.arrays.products import in_full_precision
from jaxopt_bb.arrays.pytrees import is_eager, is_traced
from jaxopt_bb.local import small
from jaxopt_bb.local.large import LargeSolver
from jaxopt_bb.local.quantized import DifferenceSolver
from jaxopt_bb.local.single import LocalSolver
from jaxopt_bb.local.walk import LocalMethod
from jaxopt_bb.planning import LOCAL_METHODS, Run, finished, planned, settings_of
from jaxopt_bb.posing import problem_in_box, traced_problem
from jaxopt_bb.problem.blackbox import Blackbox
from jaxopt_bb.problem.bounds import (
    FlatBox,
    as_box,
    flatten_start,
    floating_dtypes,
    precision_of,
)
from jaxopt_bb.problem.checks import as_key, check_count, check_number
from jaxopt_bb.problem.tracing import negated
from jaxopt_bb.results.result import Maximum, Minima, Result
from jaxopt_bb.results.status import Status
from jaxopt_bb.runtime import precision
from jaxopt_bb.runtime.options import RunOptions
from jaxopt_bb.runtime.progress import ListReport, MaximumReport, Report
from jaxopt_bb.runtime.solver import Method, Request, Solver

MAX_MINIMA = 1024


def check_tolerances(tol: Any, rtol: Any) -> None:
    """Raise unless the two allow some gap."""
    if rtol is not None:
        check_number("rtol", rtol, allow_zero=True)
    if tol is not None:
        check_number("tol", tol, allow_zero=rtol is not None and (is_traced(rtol) or rtol > 0))


def _global_search(
    fun: Any,
    bounds: Any,
    statement: tuple[Any, Any, Any, Any],
    method: Any,
    request: Request,
    max_evals: Any,
    options: RunOptions,
) -> Any:
    """`statement` holds `args`, `constraints`, `feasibility_tol` and `integrality`."""
    check_tolerances(request.tol, request.rtol)
    box = as_box(bounds)

    def pose(dtype: Any) -> Run:
        traced = traced_problem(fun, box, *statement, dtype)
        return planned(traced, method, request, max_evals, options)

    with options.in_force():
        return precision.computed(box, pose, finished, options.checkpoint)


@in_full_precision
def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: Any = (),
    constraints: Any = (),
    integrality: Any = None,
    method: Method | str | None = None,
    tol: Any = None,
    rtol: Any = None,
    feasibility_tol: Any = None,
    target: Any = None,
    max_evals: Any = None,
    key: Any = None,
    devices: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[Report], Any] | None = None,
    time_limit: float | None = None,
    memory_limit: float | None = None,
) -> Result:
    """Find the global minimum of `fun(x, *args)` over a box, with a proof where one is in reach.

    Args:
        fun: Returns a scalar. NaN or +inf means that the point is no candidate.
        bounds: A sequence of (low, high) pairs, a dict of pairs, `scipy.optimize.Bounds`, or
            `Box(lower, upper)`. `x` reaches `fun`, and comes back, in that structure.
            A side may be None or infinite. Outside `jit`, `vmap` and `grad` the search is in
            float64, unless the bounds are float32 arrays or `fun` needs float32.
        args: Further arguments of `fun`. New values compile nothing anew.
        constraints: `Constraint` objects, or SciPy's constraint objects and dicts.
        integrality: True for each integer variable, in the structure of `x`; for a dict of bounds
            also a set of names. Those reach `fun`, and come back, as floats that are whole.
        method: A settings object or its lower-case name. By default `IntervalBB()`, with
            `Multistart()` for a function that cannot be enclosed.
        tol: The absolute gap to prove between `fun` and `lower_bound`. By default 1e-6, and
            that share of the function's range if the range is below 1.
        rtol: The gap may also be this share of `abs(fun)`. By default 1e-12, or 0 with a `tol`.
        feasibility_tol: By how much the returned point may miss a constraint. By default 1e-8, and
            that share of the constraint's range if the range is below 1.
        target: A value that is good enough. The search ends with success once `fun` is at or
            below it.
        max_evals: A hard cap on the evaluations of `fun`.
        key: For the randomized methods; None is a fixed key.
        devices: Devices, or a `jax.sharding.Mesh`, to spread a simplicial or interval search
            over. Under `vmap` the runs are dealt out instead, for any method.
        checkpoint: A file that the run is saved to, and that the same call resumes from.
        progress: Whether to show progress; by default only at a terminal. A function gets a
            report with `seconds`, `x`, `fun`, `lower_bound`, `nfev` and `nodes` as the run goes,
            and can return True to stop it.
        time_limit: Seconds from the call, compiling included. Only tracing can outlast them.
        memory_limit: Bytes for the graph and the search's arrays; by default 2 GiB, or half of a
            GPU's memory.

    >>> result = minimize(lambda x: jnp.sin(3 * x[0]) + x[0] ** 2, [(-3, 3)])
    >>> round(float(result.fun), 3), bool(result.certified)
    (-0.776, True)
    """
    statement = args, constraints, feasibility_tol, integrality
    options = RunOptions.checked(devices, checkpoint, progress, time_limit, memory_limit)
    request = Request(tol, as_key(key), rtol=rtol, target=target)
    return _global_search(fun, bounds, statement, method, request, max_evals, options)


@in_full_precision
def maximize(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: Any = (),
    constraints: Any = (),
    integrality: Any = None,
    method: Method | str | None = None,
    tol: Any = None,
    rtol: Any = None,
    feasibility_tol: Any = None,
    target: Any = None,
    max_evals: Any = None,
    key: Any = None,
    devices: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[MaximumReport], Any] | None = None,
    time_limit: float | None = None,
    memory_limit: float | None = None,
) -> Maximum:
    """Find the global maximum of `fun(x, *args)`. The arguments are those of `minimize`.

    NaN or -inf means that a point is no candidate. The result, and each report of progress, has an
    `upper_bound`. A `target` is met at or above it.

    >>> result = maximize(lambda x: jnp.log(x[0]) - x[0] / 3, [(0, None)])
    >>> round(float(result.x[0]), 3), bool(result.certified)
    (3.0, True)
    """
    statement = args, constraints, feasibility_tol, integrality
    options = RunOptions.checked(devices, checkpoint, progress, time_limit, memory_limit)
    options = dataclasses.replace(options, report=MaximumReport)
    request = Request(tol, as_key(key), rtol=rtol, target=target)
    return _global_search(negated(fun), bounds, statement, method, request, max_evals, options)


@in_full_precision
def find_minima(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: Any = (),
    constraints: Any = (),
    method: Method | str | None = None,
    only_global: bool = False,
    max_minima: int = MAX_MINIMA,
    tol: Any = None,
    rtol: Any = None,
    feasibility_tol: Any = None,
    max_evals: Any = None,
    key: Any = None,
    devices: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[Report], Any] | None = None,
    time_limit: float | None = None,
    memory_limit: float | None = None,
) -> Minima:
    """List the local minima of `fun(x, *args)` over a box, best first.

    Args:
        method: "interval" proves that no local minimum is missing. By default that is tried
            briefly, unless under `jit` or with constraints, and `Multistart()` runs if it fails.
            With `only_global` the default is that of `minimize`.
        only_global: List the global minimizers alone. If `fun` can be enclosed, the default
            method proves that none is missing.
        max_minima: The capacity of the list. If there are more, the best are kept.
        tol, rtol: With `only_global`, a minimum that is so close to the global one is listed too.
            By default only those are listed that rounding cannot tell from it.
        progress: As for `minimize`. Without `only_global` a report also has `found`, the entries so
            far, and `share_left`, the share of the box that is still open, or None if it samples.

    The other arguments are those of `minimize`.

    >>> minima = find_minima(lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 4, [(-3, 3)])
    >>> [round(x, 2) for x in minima.x[: minima.count, 0].tolist()]
    [-1.03, 0.97]
    """
    check_count("max_minima", max_minima)
    statement = args, constraints, feasibility_tol, None
    request = Request(tol, as_key(key), max_minima, bool(only_global), rtol)
    options = RunOptions.checked(devices, checkpoint, progress, time_limit, memory_limit)
    options = dataclasses.replace(options, report=Report if only_global else ListReport)
    return _global_search(fun, bounds, statement, method, request, max_evals, options)


@in_full_precision
def minimize_local(
    fun: Callable[..., Any],
    x0: Any,
    *,
    args: Any = (),
    bounds: Any = None,
    method: LocalMethod | str | None = None,
    gtol: Any = None,
    max_steps: Any = None,
) -> Result:
    """Descend from `x0` to a local minimum of `fun(x, *args)`.

    Args:
        fun: Returns a scalar. Its gradient comes from autodiff.
        x0: The start: an array, a list of numbers or any pytree. It is moved inside the bounds.
        args: Further arguments of `fun`.
        bounds: As for `minimize`, but a side may be infinite or None. Nothing outside is evaluated.
        method: `CG(...)` or `Optax(optimizer)`. By default a sum of squares gets Levenberg and
            Marquardt's method, any other function of up to 100 variables BFGS, and the rest `CG()`.
        gtol: The result has converged if the Euclidean norm of the projected gradient is at most
            this. With a `method` or a black box it is 1e-6 by default, or 1e-3 in float32.
            Otherwise the default is a test that does not depend on the units.
        max_steps: A cap on iterations; by default 2,000 and 20 more for each variable.

    >>> result = minimize_local(lambda x: (x[0] - 3) ** 2, [0.0], bounds=[(None, 2)])
    >>> float(result.x[0]), result.success
    (2.0, True)
    """
    if gtol is not None:
        check_number("gtol", gtol, allow_zero=True)
    settings = settings_of("cg" if method is None else method, LocalMethod, LOCAL_METHODS)
    box = None if bounds is None else as_box(bounds)
    sets_precision = x0 if floating_dtypes(x0) else (x0, box)

    options = RunOptions(progress=False)

    def pose(dtype: Any) -> Run:
        dtype = precision_of(sets_precision) if dtype is None else dtype
        start, lower, upper, layout = flatten_start(x0, box, isinstance(fun, Blackbox), dtype)
        problem, traces = problem_in_box(fun, args, FlatBox(lower, upper, layout))
        has_gradient = problem.objective.derivative_mode != "none"
        solver: Solver
        if (
            method is None
            and has_gradient
            and not problem.calls_back
            and 0 < problem.size <= small.MOST_VARIABLES
        ):
            solver = small.SmallSolver.plan(problem, start, gtol, max_steps)
        else:
            kind = LargeSolver if method is None and gtol is None else LocalSolver
            kind = kind if has_gradient else DifferenceSolver
            solver = kind.plan(problem, settings, start, bounds is not None, gtol, max_steps)
        return Run(solver, problem, traces, options)

    with options.in_force():
        result = precision.computed(sets_precision, pose, finished)
    is_as_precise_as_caller = (
        isinstance(fun, Blackbox) and fun.has_steps_of_float32 and not jax.enable_x64.value
    )
    if (
        is_as_precise_as_caller
        and is_eager(result)
        and result.fun.dtype == np.float64
        and result.status == Status.NOISY
    ):
        # Its steps are those of the caller's own precision, which only a float64 search can see.
        return result._stopped(Status.CONVERGED)
    return result
