"""A way in for code written for `scipy.optimize.shgo` or `differential_evolution`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult

from jaxopt_bb import api, planning, posing
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.graph.refusals import UnsupportedError
from jaxopt_bb.problem.checks import as_key, check_number
from jaxopt_bb.problem.derivatives import evaluations_per_gradient
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tracing import negated
from jaxopt_bb.results.status import Status
from jaxopt_bb.runtime.clock import Clock
from jaxopt_bb.runtime.options import RunOptions
from jaxopt_bb.runtime.solver import Request
from jaxopt_bb.scipy.arguments import (
    Settings,
    as_list,
    as_seed,
    as_starts,
    as_tuple,
    listener,
    of_negated_function,
)
from jaxopt_bb.scipy.functions import COMPARISONS, Functions
from jaxopt_bb.scipy.gap import Gap
from jaxopt_bb.scipy.results import as_optimize_result, combined, of_negated

__all__ = ["maximize", "minimize"]

_POPSIZE = 15  # as in SciPy
# The shares of a budget for the searches from `x0`, and for a proof that follows a list.
_FOR_STARTS, _FOR_PROOF = 0.2, 0.5
_LEAST_SECONDS = 1e-9


def _can_be_enclosed(problem: Problem) -> bool:
    try:
        model_of(problem.functions)
    except UnsupportedError:
        return False
    return True


@dataclasses.dataclass
class _Searches:
    """Searches on one problem, which share a budget and a time limit."""

    traced: Any
    options: RunOptions
    evals_left: Any

    def run(self, method: Any, request: Request, spare: float = 0) -> OptimizeResult:
        """Run a search that leaves this share of the budget, and of the time, to later ones."""
        budget, limit = self.evals_left, self.options.time_limit
        if limit is not None:
            limit = max(self.options.clock.seconds_left * (1 - spare), _LEAST_SECONDS)
        options = dataclasses.replace(self.options, time_limit=limit, clock=Clock(limit))
        own = None if budget is None else budget - int(budget * spare)
        result = as_optimize_result(planning.search(self.traced, method, request, own, options))
        self.evals_left = None if budget is None else budget - result.nfev
        return result

    def may_follow(self, result: OptimizeResult) -> bool:
        has_budget = self.evals_left is None or self.evals_left > 0
        return has_budget and result.status != Status.INTERRUPTED


def _solve(
    searches: _Searches, method: Any, request: Request, lists: bool, starts: np.ndarray | None
) -> tuple[OptimizeResult, bool]:
    """The result, and whether it is known to be at least as good as the starts."""
    problem = searches.traced[0]
    also_proves = lists and method is None and _can_be_enclosed(problem)
    for_starts = 0.0 if starts is None else _FOR_STARTS
    if starts is not None and searches.evals_left:
        one_step = evaluations_per_gradient(problem.objective.derivative_mode, problem.size)
        for_starts = min(max(for_starts, (one_step + 1) / searches.evals_left), 1 - _FOR_STARTS)
    first = request._replace(max_minima=api.MAX_MINIMA) if lists else request
    result = searches.run(method, first, _FOR_PROOF if also_proves else for_starts)
    if also_proves and searches.may_follow(result):
        result = combined(result, searches.run(None, request, for_starts), problem.width)
    may_improve = not result.certified and not problem.domain.is_open
    if starts is not None and may_improve and searches.may_follow(result):
        searches.options = dataclasses.replace(searches.options, progress=False)
        from_starts = searches.run("multistart", request._replace(only_starts=starts))
        return combined(result, from_starts, problem.width), from_starts.nfev > 0
    return result, result.certified


def minimize(
    fun: Callable[..., Any] | None = None,
    bounds: Any = None,
    args: Any = (),
    constraints: Any = (),
    *,
    func: Callable[..., Any] | None = None,
    method: Any = None,
    integrality: Any = None,
    local_minima: bool | None = None,
    tol: float | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    feasibility_tol: float | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    popsize: int = _POPSIZE,
    rng: Any = None,
    seed: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    vectorized: bool = False,
    options: Mapping[str, Any] | None = None,
    **settings: Any,
) -> OptimizeResult:
    """Minimize `fun(x, *args)` in float64, and return an `OptimizeResult` of NumPy values.

    A function that JAX can trace, and whose trace agrees with it at a few points, is compiled and
    gets a proof where one is in reach. Any other is called as a black box.

    Args:
        func: SciPy's name for `fun`.
        method, integrality, rtol, feasibility_tol: As for `jaxopt_bb.minimize`.
        local_minima: Also list the local minima, as `xl` and `funl`. This is the default when one
            of shgo's `n`, `iters`, `sampling_method` and `minimizer_kwargs` is given, the
            bounds are finite and no variable is an integer.
        args: Unpacked into the arguments of `fun`, even if it is an array.
        tol: The gap to prove, as a share of the value; `rtol` wins.
        atol: An absolute gap that is enough too. By default the lesser of `tol` and 1e-6, times
            the function's range if that is below 1.
        maxfev: A cap on evaluations. `maxiter` gives (maxiter + 1) * popsize for each variable.
        rng, seed: An int, a NumPy generator or `numpy.random`.
        callback: Gets `xk`, `xk` and `convergence`, or `intermediate_result`. It can return True
            to stop.
        vectorized: `fun` takes points as the columns of an array. `workers` overrides it.
        options: shgo's `maxfev`, `maxev`, `maxtime`, `f_tol`, `disp` and `jac=True` are used.
        settings: `x0`, an array `init`, and the `constraints`, `bounds`, `args` and `jac=True` of
            `minimizer_kwargs` are used. The rest tune SciPy's own algorithms, and have no effect;
            the result's `ignored` and its message name them.

    >>> result = minimize(lambda x: np.hypot(x[0] - 1, x[1]), [(-2, 2), (-2, 2)], seed=1)
    >>> result.x.round(3) + 0
    array([1., 0.])
    """
    given = Settings(settings, options)
    function = func if fun is None else fun
    if function is None or bounds is None or (fun is not None and func is not None):
        raise TypeError("Give one function, as fun or as func, and its bounds.")
    args = as_tuple(args) or as_tuple(given.take("minimizer_kwargs.args"))
    listed = as_list(constraints) + as_list(given.take("minimizer_kwargs.constraints"))
    for name, share in (("tol", tol), ("atol", atol), ("rtol", rtol)):
        if share is not None:
            check_number(name, share, allow_zero=True)
    relative = given.first("options.f_tol", rtol=rtol or None, tol=tol or None)
    gap = Gap(atol or None, relative or rtol)
    api.check_tolerances(*gap)
    given.ignore(seed=None if rng is None else seed)
    shown = bool(given.take("options.disp") or disp)
    given.ignore(disp=shown if shown and callback else None)
    run_options = RunOptions.checked(None, None, shown, given.take("options.maxtime"), None)
    with jax.enable_x64(True):
        bounds, box = given.box(bounds, integrality)
        for name, value in (("maxfev", maxfev), ("maxiter", maxiter)):
            if value is not None:
                check_number(name, value, allow_zero=name == "maxiter")
        by_generations = None if maxiter is None else (maxiter + 1) * popsize * box[0].size
        budget = given.first("options.maxfev", "options.maxev", maxfev=maxfev)
        given.ignore(maxiter=maxiter if budget else None)
        if popsize != _POPSIZE and (budget or maxiter is None):
            given.ignore(popsize=popsize)
        named_starts = given.take_starts()
        budget, starts = budget or by_generations, as_starts(named_starts, *box[:2])
        functions = Functions(box, listed, args, given.is_vectorized(vectorized))
        comparisons = COMPARISONS if budget is None else int(min(COMPARISONS, budget - 1))
        objective = functions.objective(given.value_alone(function), comparisons)
        traced = posing.traced_problem(
            objective, bounds, args, functions.constraints, feasibility_tol, integrality
        )
        gap = gap if rtol else gap.tightened(traced[0])
        if callback:
            progress = listener(callback, gap.spelled_out(traced[0]), functions.violations)
            run_options = dataclasses.replace(run_options, progress=progress)
        searches = _Searches(traced, run_options, budget and budget - functions.calls)
        key = as_key(as_seed(seed if rng is None else rng))
        request = Request(gap.absolute, key, rtol=gap.relative)
        lists = (
            given.is_for_shgo and box.domain == Domain() if local_minima is None else local_minima
        )
        result, beats_starts = _solve(searches, method, request, bool(lists), starts)
        result.update(functions.violations(result.x))
    given.ignore(**({} if beats_starts else named_starts))
    result.update(nfev=result.nfev + functions.calls, ignored=given.ignored)
    if result.ignored:
        result.message += f" These arguments had no effect: {', '.join(result.ignored)}."
    return result


def maximize(
    fun: Callable[..., Any] | None = None, *arguments: Any, **keywords: Any
) -> OptimizeResult:
    """Maximize `fun(x, *args)`, with the arguments of `minimize`. The result has `upper_bound`.

    >>> round(maximize(lambda x: x[0] * (3 - x[0]), [(0, None)], integrality=[True]).fun, 6)
    2.0
    """
    if "func" in keywords:
        keywords["func"] = negated(keywords["func"])
    if keywords.get("callback") is not None:
        keywords["callback"] = of_negated_function(keywords["callback"])
    return of_negated(minimize(negated(fun), *arguments, **keywords))
