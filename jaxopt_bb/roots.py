"""The entry point for systems of equations."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

from jaxopt_bb.arrays.products import in_full_precision
from jaxopt_bb.graph.refusals import TooLargeError, UnsupportedError
from jaxopt_bb.planning import Run, planned_in_time, solved
from jaxopt_bb.problem.bounds import as_box
from jaxopt_bb.problem.checks import check_count
from jaxopt_bb.problem.equations import system_of
from jaxopt_bb.problem.problem import Problem, as_count
from jaxopt_bb.results.result import Roots
from jaxopt_bb.runtime import accounts, precision
from jaxopt_bb.runtime.checkpoint import Call
from jaxopt_bb.runtime.options import RunOptions
from jaxopt_bb.runtime.progress import Report, RootsReport
from jaxopt_bb.runtime.solver import Request, Solver
from jaxopt_bb.search.settings import IntervalBB

MAX_ROOTS = 1024


@in_full_precision
def find_roots(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: Any = (),
    method: IntervalBB | None = None,
    max_roots: int = MAX_ROOTS,
    max_evals: Any = None,
    devices: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[Report], Any] | None = None,
    time_limit: float | None = None,
    memory_limit: float | None = None,
) -> Roots:
    """List every solution of `fun(x, *args) = 0` in a box, with a proof that none is missing.

    Args:
        fun: Returns one residual for each variable that is not fixed, as an array or any pytree.
        bounds: As for `minimize`, but finite.
        method: `IntervalBB(batch=..., capacity=...)`, to size the pool of open boxes.
        max_roots: The capacity of the list. The search stops if there are more.
        progress: As for `find_minima`. A report's `fun` is the least residual seen so far.

    The other arguments are those of `minimize`.

    >>> roots = find_roots(lambda x: x**3 - x, [(-2, 2)])
    >>> [round(x, 9) for x in roots.x[: roots.count, 0].tolist()], bool(roots.certified)
    ([-1.0, 0.0, 1.0], True)
    """
    check_count("max_roots", max_roots)
    if not isinstance(method, IntervalBB | None):
        raise TypeError(f"method must be None or bb.IntervalBB(...), not {method!r}.")
    box = as_box(bounds)
    options = RunOptions.checked(devices, checkpoint, progress, time_limit, memory_limit)
    request = options.applied_to(Request(max_minima=max_roots))

    def plan(problem: Problem) -> tuple[Solver, Problem]:
        try:
            solver, budget = (method or IntervalBB())._plan_list(problem, request)
        except UnsupportedError as error:
            remedy = "Write that part with other functions of jax.numpy"
            remedy = error.remedy if isinstance(error, TooLargeError) else remedy
            raise ValueError(f"{error.cause}, so no root can be proved. {remedy}.") from error
        budget = as_count("max_evals", budget if max_evals is None else max_evals)
        return solver, dataclasses.replace(problem, max_evals=budget)

    def pose(dtype: Any) -> Run:
        with accounts.running(accounts.TRACING):
            system, traces = system_of(fun, box, args, dtype)
        solver, problem = planned_in_time(lambda: plan(system), system, max_evals, options)
        reporting = dataclasses.replace(
            options, call=Call(method, request, traces, max_evals is None), report=RootsReport
        )
        return Run(solver, problem, traces, reporting)

    def work(run: Run) -> Roots:
        with options.on_first_device():
            return solved(*run, of_roots=True)

    with options.in_force():
        return precision.computed(box, pose, work, options.checkpoint)
