"""The entry points: check the arguments, fit a method to the problem, and run it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from jax import lax

from jaxopt_bb.branch_bound.simplicial import SimplicialBB
from jaxopt_bb.core import driver
from jaxopt_bb.core.bounds import Layout, flatten_bounds, flatten_start
from jaxopt_bb.core.checks import check_choice, check_number
from jaxopt_bb.core.constraints import flatten_constraints
from jaxopt_bb.core.problem import Problem, as_count
from jaxopt_bb.core.pytrees import is_traced
from jaxopt_bb.core.result import Result
from jaxopt_bb.core.sensitivity import differentiable
from jaxopt_bb.core.solver import Method, Request, Solver
from jaxopt_bb.core.tracing import trace
from jaxopt_bb.local.cg import CG
from jaxopt_bb.local.single import LocalSolver
from jaxopt_bb.local.walk import LocalMethod

T = TypeVar("T")

METHODS: dict[str, Callable[[], Method]] = {"simplicial": SimplicialBB}
LOCAL_METHODS: dict[str, Callable[[], LocalMethod]] = {"cg": CG}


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


def _problem(fun: Any, args: Any, box: tuple[Any, Any, Layout], constraints: Any = ()) -> Problem:
    lower, upper, layout = box
    args = args if isinstance(args, tuple) else (args,)
    objective = trace(fun, args, layout, lower.dtype)
    flat_constraints = flatten_constraints(constraints, args, layout, lower.dtype)
    return Problem(objective, lower, upper, as_count("max_evals", 1), flat_constraints, layout)


def _solve(solver: Solver, problem: Problem) -> Any:
    if is_traced((solver, problem)):
        outcome = differentiable(problem, driver.run(*lax.stop_gradient((solver, problem))))
    else:
        outcome = driver.run(solver, problem)
    return dataclasses.replace(outcome, x=problem.layout.unflatten(outcome.x))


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
    if tol is not None:
        check_number("tol", tol)
    problem = _problem(fun, args, flatten_bounds(bounds))
    solver, budget = _settings(method or "simplicial", Method, METHODS)._plan(problem, Request(tol))
    budget = as_count("max_evals", budget if max_evals is None else max_evals)
    return _solve(solver, dataclasses.replace(problem, max_evals=budget))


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
        method: `CG(...)`, the default, or `Optax(optimizer)`.
        gtol: Stop when the Euclidean norm of the projected gradient is at most this. The default
            is 1e-6, or 1e-3 in float32.
        max_steps: A cap on iterations; by default 2,000 and 20 more for each variable.

    >>> result = minimize_local(lambda x: (x[0] - 3) ** 2, [0.0], bounds=[(None, 2)])
    >>> float(result.x[0]), result.success
    (2.0, True)
    """
    if gtol is not None:
        check_number("gtol", gtol, allow_zero=True)
    settings = _settings("cg" if method is None else method, LocalMethod, LOCAL_METHODS)
    start, lower, upper, layout = flatten_start(x0, bounds)
    problem = _problem(fun, args, (lower, upper, layout))
    solver = LocalSolver.plan(problem, settings, start, bounds is not None, gtol, max_steps)
    return _solve(solver, problem)
