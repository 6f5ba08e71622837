"""Fit a method to a problem, and run it."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
from jax import lax

from jaxopt_bb import unstarted
from jaxopt_bb.arrays.pytrees import is_eager, is_traced
from jaxopt_bb.audit import float_limits, plain_values
from jaxopt_bb.graph.refusals import UnsupportedError
from jaxopt_bb.local.cg import CG
from jaxopt_bb.local.sensitivity import differentiable, differentiable_roots
from jaxopt_bb.local.walk import LocalMethod
from jaxopt_bb.papers.intgo import IntGO
from jaxopt_bb.papers.mcsfilter import MCSFilter
from jaxopt_bb.papers.ssb import MAX_DIMENSION, SSB
from jaxopt_bb.papers.stogo import StoGO
from jaxopt_bb.problem.bounds import (
    check_closed,
)
from jaxopt_bb.problem.checks import check_choice
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.problem.problem import Problem, as_count, unlimited
from jaxopt_bb.problem.tracing import Trace
from jaxopt_bb.results.result import Maximum
from jaxopt_bb.runtime import accounts, clock, driver
from jaxopt_bb.runtime.checkpoint import Call
from jaxopt_bb.runtime.options import RunOptions
from jaxopt_bb.runtime.solver import Method, Request, Solver
from jaxopt_bb.runtime.target import with_target
from jaxopt_bb.sampling.after_proof import plan_every_minimum
from jaxopt_bb.sampling.multistart import Multistart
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


def settings_of(method: Any, kind: type, named: Mapping[str, Callable[[], T]]) -> T:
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


class Run(NamedTuple):
    """A search that is planned, and ready to start."""

    solver: Solver | None  # None if the time was up before it was planned
    problem: Problem
    traces: list[Trace]
    options: RunOptions


def solved(
    solver: Solver | None,
    problem: Problem,
    traces: list[Trace],
    options: RunOptions,
    *,
    of_roots: bool = False,
) -> Any:
    """Run a solver now, or as part of what JAX is tracing."""
    request = options.call and options.call.request

    def judged(result: Any) -> Any:
        with accounts.running(accounts.AUDIT):
            result = float_limits.judged(problem, solver, request, result)
            if request is None:
                return result
            return plain_values.audited(problem, solver, traces, request, result)

    def run_now() -> Any:
        with contextlib.suppress(clock.Abandoned):
            if solver is not None:
                return judged(driver.run(solver, problem, traces, options))
        found = unstarted.result(problem, options, of_roots=of_roots)
        return jax.device_put(found._unflattened(problem.layout))

    if is_eager((solver, problem)):
        options.accounts.note_given(problem)
        return run_now()._with(options.accounts.statistics(options.clock.seconds))
    assert solver is not None
    if not is_traced((solver, problem)):
        return judged(driver.run_traced(solver, problem, options))._unflattened(problem.layout)
    found = judged(driver.run_traced(*lax.stop_gradient((solver, problem)), options))
    with_derivatives = differentiable_roots if of_roots else differentiable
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
        settings = settings_of(method, Method, METHODS)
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


def planned_in_time(
    make: Callable[[], tuple[Solver, Problem]], problem: Problem, budget: Any, options: RunOptions
) -> tuple[Solver | None, Problem]:
    """Only tracing may outlast a time limit, and that is over now."""
    options.clock.renew_grace()
    with (
        options.on_first_device(),
        accounts.running(accounts.PLANNING),
        contextlib.suppress(clock.Abandoned),
        clock.abandonable(is_eager(problem) and not problem.calls_back),
    ):
        return make()
    budget = unlimited() if budget is None else as_count("max_evals", budget)
    return None, dataclasses.replace(problem, max_evals=budget)


def planned(
    traced: tuple[Problem, list[Trace]],
    method: Any,
    request: Request,
    max_evals: Any,
    options: RunOptions,
) -> Run:
    settings = None if method is None else settings_of(method, Method, METHODS)
    (problem, traces), request = traced, options.applied_to(request)
    if request.target is not None:
        problem = with_target(problem, request.target, is_negated=options.maximizes)
    solver, problem = planned_in_time(
        lambda: plan(problem, settings, request, max_evals), problem, max_evals, options
    )
    call = Call(settings, request, traces, has_default_budget=max_evals is None)
    return Run(solver, problem, traces, dataclasses.replace(options, call=call))


def finished(run: Run) -> Any:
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
    with options.in_force():
        run = planned(traced, method, request, max_evals, options)
        with options.on_first_device():
            return solved(*run)
