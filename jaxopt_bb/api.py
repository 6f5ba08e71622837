"""The entry points: check the arguments, fit a method to the problem, and run it."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxopt_bb.branch_bound.simplicial import SimplicialBB
from jaxopt_bb.core import driver
from jaxopt_bb.core.bounds import flatten_bounds
from jaxopt_bb.core.checks import check_choice, check_number
from jaxopt_bb.core.problem import Problem, as_count
from jaxopt_bb.core.result import Result
from jaxopt_bb.core.solver import Method
from jaxopt_bb.core.tracing import trace

METHODS: dict[str, Callable[[], Method]] = {"simplicial": SimplicialBB}


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: Any = (),
    method: Method | str | None = None,
    tol: Any = None,
    max_evals: Any = None,
) -> Result:
    """Find the global minimum of `fun(x, *args)` over a box."""
    lower, upper, layout = flatten_bounds(bounds)
    if tol is not None:
        check_number("tol", tol)
    if not isinstance(method, Method):
        check_choice("method", method or "simplicial", METHODS)
        method = METHODS[method or "simplicial"]()
    objective = trace(fun, args if isinstance(args, tuple) else (args,), layout, lower.dtype)
    problem = Problem(objective, lower, upper, as_count("max_evals", 1))
    solver, budget = method._plan(problem, tol)
    budget = as_count("max_evals", budget if max_evals is None else max_evals)
    result = driver.run(solver, dataclasses.replace(problem, max_evals=budget))
    return dataclasses.replace(result, x=layout.unflatten(result.x))
