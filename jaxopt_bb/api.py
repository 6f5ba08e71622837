"""The entry points: check the arguments, fit a method to the problem, and run it."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax

from jaxopt_bb.arrays.products import in_full_precision
from jaxopt_bb.arrays.pytrees import is_eager, is_traced, namespace
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.graph.refusals import UnsupportedError
from jaxopt_bb.local import small
from jaxopt_bb.local.cg import CG
from jaxopt_bb.local.large import LargeSolver
from jaxopt_bb.local.quantized import DifferenceSolver
from jaxopt_bb.local.sensitivity import differentiable
from jaxopt_bb.local.single import LocalSolver
from jaxopt_bb.local.walk import LocalMethod
from jaxopt_bb.papers.intgo import IntGO
from jaxopt_bb.papers.mcsfilter import MCSFilter
from jaxopt_bb.papers.ssb import MAX_DIMENSION, SSB
from jaxopt_bb.papers.stogo import StoGO
from jaxopt_bb.problem import float64, survey
from jaxopt_bb.problem.blackbox import Blackbox
from jaxopt_bb.problem.bounds import (
    FlatBox,
    as_box,
    check_closed,
    flatten_start,
    floating_dtypes,
    precision_of,
    search_box,
)
from jaxopt_bb.problem.checks import as_key, check_choice, check_count, check_number
from jaxopt_bb.problem.constraints import flatten_constraints
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.problem.fidelity import faithful_trace
from jaxopt_bb.problem.problem import Problem, as_count
from jaxopt_bb.problem.tracing import Function, Trace, negated
from jaxopt_bb.results.result import Maximum, Minima, Result
from jaxopt_bb.results.status import Status
from jaxopt_bb.runtime import driver, precision
from jaxopt_bb.runtime.checkpoint import Call
from jaxopt_bb.runtime.options import RunOptions
from jaxopt_bb.runtime.progress import ListReport, MaximumReport, Report
from jaxopt_bb.runtime.solver import Method, Request, Solver
from jaxopt_bb.sampling.after_proof import plan_every_minimum
from jaxopt_bb.sampling.multistart import Multistart
from jaxopt_bb.search import audit, float_limits
from jaxopt_bb.search.feasibility.float32_data import needs_float32
from jaxopt_bb.search.settings import IntervalBB
from jaxopt_bb.simplicial.settings import SimplicialBB

T = TypeVar("T")

METHODS: dict[str, Callable[[], Method]] = {
    "interval": IntervalBB,
    "simplicial": SimplicialBB,
    "intgo": IntGO,
    "ssb": SSB,
    "stogo": StoGO,
    "mcsfilter": MCSFilter,
    "multistart": Multistart,
}
LOCAL_METHODS: dict[str, Callable[[], LocalMethod]] = {"cg": CG}
MAX_MINIMA = 1024


def _settings(method: Any, kind: type, named: Mapping[str, Callable[[], T]]) -> T:
    if isinstance(method, kind):
        return method  # type: ignore[return-value]
    if hasattr(method, "init") and hasattr(method, "update"):
        raise TypeError("Wrap an optax optimizer in bb.Optax(optimizer) to use it as a method.")
    if not isinstance(method, str):
        raise TypeError(
            f"method must be one of {', '.join(map(repr, named))} or its settings object, such as "
            f"bb.{next(iter(named.values())).__name__}(), not {method!r}."
        )
    check_choice("method", method.lower(), named)
    return named[method.lower()]()


def _surveyed(objective: Function, box: FlatBox, constraints: list[Trace]) -> Any:
    """The constraints' values in a survey: on their graph if they have one, which is quicker."""
    with contextlib.suppress(UnsupportedError):
        rows = model_of([objective, *(each.function for each in constraints)]).rows
        assert rows is not None
        return rows.surveyed(box.lower, box.upper)[:, 1:]
    parts = [survey.values(each, box.survey_points()) for each in constraints]
    return namespace(parts).concatenate(parts, axis=1)


def _problem(
    fun: Any,
    args: Any,
    box: FlatBox,
    constraints: Any = (),
    feasibility_tol: Any = None,
) -> tuple[Problem, list[Trace]]:
    args = args if isinstance(args, tuple) else (args,)
    objective = faithful_trace(fun, args, box)
    surveyed = functools.partial(_surveyed, objective.function, box)
    flat, traces = flatten_constraints(
        constraints, args, box, feasibility_tol, surveyed, objective.function
    )
    budget = as_count("max_evals", 1)
    problem = Problem(objective.function, *box[:2], budget, flat, box.layout, box.domain)
    return problem, [objective, *traces]


def traced_problem(
    fun: Any,
    bounds: Any,
    args: Any,
    constraints: Any,
    feasibility_tol: Any,
    integrality: Any = None,
    dtype: Any = None,
) -> tuple[Problem, list[Trace]]:
    """The checked problem of a global search, and the traces of its functions."""
    if feasibility_tol is not None:
        check_number("feasibility_tol", feasibility_tol)
    box = search_box(bounds, integrality, inward=isinstance(fun, Blackbox), dtype=dtype)
    problem, traces = _problem(fun, args, box, constraints, feasibility_tol)
    if float64.is_on_trial_without_x64() and not is_traced(problem) and needs_float32(problem):
        raise float64.NeedsFloat32Error
    return problem, traces


def make_problem(
    fun: Any,
    bounds: Any,
    args: Any = (),
    constraints: Any = (),
    integrality: Any = None,
    dtype: Any = None,
) -> Problem:
    """The checked problem of a global search."""
    return traced_problem(fun, bounds, args, constraints, None, integrality, dtype)[0]


def check_tolerances(tol: Any, rtol: Any) -> None:
    """Raise unless the two allow some gap."""
    if rtol is not None:
        check_number("rtol", rtol, allow_zero=True)
    if tol is not None:
        check_number("tol", tol, allow_zero=rtol is not None and (is_traced(rtol) or rtol > 0))


class Run(NamedTuple):
    """A search that is planned, and ready to start."""

    solver: Solver
    problem: Problem
    traces: list[Trace]
    options: RunOptions


def solved(
    solver: Solver,
    problem: Problem,
    traces: list[Trace],
    options: RunOptions,
    with_derivatives: Callable[[Problem, Any], Any] = differentiable,
) -> Any:
    """Run a solver now, or as part of what JAX is tracing."""
    request = options.call and options.call.request

    def judged(result: Any) -> Any:
        result = float_limits.judged(problem, solver, request, result)
        return audit.audited(problem, solver, traces, request, result) if request else result

    if is_eager((solver, problem)):
        return judged(driver.run(solver, problem, traces, options))
    if not is_traced((solver, problem)):
        return judged(driver.run_traced(solver, problem, options))._unflattened(problem.layout)
    found = judged(driver.run_traced(*lax.stop_gradient((solver, problem)), options))
    return with_derivatives(problem, found)._unflattened(problem.layout)


def _plan_default(problem: Problem, request: Request) -> tuple[Solver, int]:
    if request.max_minima is not None and not request.only_global:
        return plan_every_minimum(problem, request)
    is_blackbox = bool(problem.objective.program.blackboxes)
    if is_blackbox:
        check_closed(problem.lower, problem.upper, problem.layout, "a black box")
    if (
        is_blackbox
        and request.max_minima is None
        and problem.constraints is None
        and problem.size <= MAX_DIMENSION
    ):
        return SSB(refine=True)._plan(problem, request)
    try:
        return IntervalBB()._plan(problem, request)
    except UnsupportedError as error:
        who = "a function that cannot be enclosed"
        check_closed(problem.lower, problem.upper, problem.layout, who, f". {error.cause}")
        solver, budget = Multistart()._plan(problem, request)
        if any(function.program.blackboxes for function in problem.functions):
            return solver, budget
        return dataclasses.replace(solver, stands_in=f"{error.cause}."), budget  # type: ignore[type-var]


def plan(problem: Problem, method: Any, request: Request, max_evals: Any) -> tuple[Solver, Problem]:
    """The solver for a method, and the problem with its budget."""
    if max_evals is not None:
        max_evals = as_count("max_evals", max_evals)
    if request.max_minima is not None:
        check_closed(problem.lower, problem.upper, problem.layout, "a list of minima")
        if problem.domain.integers:
            raise ValueError("A list of minima takes no integer variables. Ask for one minimum.")
        problem = dataclasses.replace(problem, domain=Domain())
    if method is None:
        solver, budget = _plan_default(problem, request)
    else:
        settings = _settings(method, Method, METHODS)
        name = type(settings).__name__
        if problem.constraints is not None and not settings._takes_constraints:
            raise ValueError(
                f"{name} takes no constraints. Use method='interval', 'multistart' or 'mcsfilter'."
            )
        if problem.domain.integers and not settings._takes_integers:
            raise ValueError(
                f"{name} takes no integer variables. Use method='interval', 'multistart' or 'ssb'."
            )
        if not settings._takes_open_bounds:
            remedy = ", or use method='interval'"
            check_closed(problem.lower, problem.upper, problem.layout, name, remedy)
        if request.max_minima is not None and not settings._lists_minima:
            raise ValueError(
                f"{name} finds one minimum. Use it with minimize, or leave out method."
            )
        solver, budget = settings._plan(problem, request)
    budget = as_count("max_evals", budget) if max_evals is None else max_evals
    return solver, dataclasses.replace(problem, max_evals=budget)


def _planned(
    traced: tuple[Problem, list[Trace]],
    method: Any,
    request: Request,
    max_evals: Any,
    options: RunOptions,
) -> Run:
    settings = None if method is None else _settings(method, Method, METHODS)
    (problem, traces), request = traced, options.applied_to(request)
    with options.on_first_device():
        solver, problem = plan(problem, settings, request, max_evals)
    call = Call(settings, request, traces, has_default_budget=max_evals is None)
    return Run(solver, problem, traces, dataclasses.replace(options, call=call))


def _finished(run: Run) -> Any:
    with run.options.on_first_device():
        found = solved(*run)
    return Maximum._of_negated(found) if run.options.maximizes else found


def search(
    traced: tuple[Problem, list[Trace]],
    method: Any,
    request: Request,
    max_evals: Any,
    options: RunOptions,
) -> Any:
    """Plan a global search and run it, in the precision of the problem."""
    run = _planned(traced, method, request, max_evals, options)
    with options.on_first_device():
        return solved(*run)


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
        return _planned(traced, method, request, max_evals, options)

    return precision.computed(box, pose, _finished, options.checkpoint)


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
        max_evals: A hard cap on the evaluations of `fun`.
        key: For the randomized methods; None is a fixed key.
        devices: Devices, or a `jax.sharding.Mesh`, to spread a simplicial or interval search
            over. Under `vmap` the runs are dealt out instead, for any method.
        checkpoint: A file that the run is saved to, and that the same call resumes from.
        progress: Whether to show progress; by default only at a terminal. A function gets a
            report with `seconds`, `x`, `fun`, `lower_bound`, `nfev` and `nodes` as the run goes,
            and can return True to stop it.
        time_limit: Seconds of searching. The first compilation, if there is one, is not counted.
        memory_limit: Bytes for the search's buffers; by default 2 GiB, or half of a GPU's memory.

    >>> result = minimize(lambda x: jnp.sin(3 * x[0]) + x[0] ** 2, [(-3, 3)])
    >>> round(float(result.fun), 3), bool(result.certified)
    (-0.776, True)
    """
    statement = args, constraints, feasibility_tol, integrality
    options = RunOptions.checked(devices, checkpoint, progress, time_limit, memory_limit)
    request = Request(tol, as_key(key), rtol=rtol)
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
    `upper_bound`.

    >>> result = maximize(lambda x: jnp.log(x[0]) - x[0] / 3, [(0, None)])
    >>> round(float(result.x[0]), 3), bool(result.certified)
    (3.0, True)
    """
    statement = args, constraints, feasibility_tol, integrality
    options = RunOptions.checked(devices, checkpoint, progress, time_limit, memory_limit)
    options = dataclasses.replace(options, report=MaximumReport)
    request = Request(tol, as_key(key), rtol=rtol)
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
    settings = _settings("cg" if method is None else method, LocalMethod, LOCAL_METHODS)
    box = None if bounds is None else as_box(bounds)
    sets_precision = x0 if floating_dtypes(x0) else (x0, box)

    def pose(dtype: Any) -> Run:
        dtype = precision_of(sets_precision) if dtype is None else dtype
        start, lower, upper, layout = flatten_start(x0, box, isinstance(fun, Blackbox), dtype)
        problem, traces = _problem(fun, args, FlatBox(lower, upper, layout))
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
        return Run(solver, problem, traces, RunOptions(progress=False))

    result = precision.computed(sets_precision, pose, _finished)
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
