"""Trace and check what the user gave, and make a problem of it."""

import contextlib
import functools
from typing import Any

from jaxopt_bb.arrays.pytrees import is_traced, namespace
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.graph.refusals import UnsupportedError
from jaxopt_bb.problem import float64, survey
from jaxopt_bb.problem.blackbox import Blackbox
from jaxopt_bb.problem.bounds import (
    FlatBox,
    search_box,
)
from jaxopt_bb.problem.checks import check_number
from jaxopt_bb.problem.constraints import flatten_constraints
from jaxopt_bb.problem.fidelity import faithful_trace
from jaxopt_bb.problem.problem import Problem, as_count
from jaxopt_bb.problem.tracing import Function, Trace
from jaxopt_bb.runtime import accounts
from jaxopt_bb.search.points.feasibility.float32_data import needs_float32


def _surveyed(objective: Function, box: FlatBox, constraints: list[Trace]) -> Any:
    """The constraints' values in a survey: on their graph if they have one, which is quicker."""
    with contextlib.suppress(UnsupportedError):
        rows = model_of([objective, *(each.function for each in constraints)]).rows
        assert rows is not None
        return rows.surveyed(box.lower, box.upper)[:, 1:]
    parts = [survey.values(each, box.survey_points()) for each in constraints]
    return namespace(parts).concatenate(parts, axis=1)


def problem_in_box(
    fun: Any,
    args: Any,
    box: FlatBox,
    constraints: Any = (),
    feasibility_tol: Any = None,
) -> tuple[Problem, list[Trace]]:
    args = args if isinstance(args, tuple) else (args,)
    with accounts.running(accounts.TRACING) as row:
        objective = faithful_trace(fun, args, box)
        surveyed = functools.partial(_surveyed, objective.function, box)
        flat, traces = flatten_constraints(
            constraints, args, box, feasibility_tol, surveyed, objective.function
        )
    row.work += sum(len(each.jaxpr.eqns) for each in (objective, *traces))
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
    problem, traces = problem_in_box(fun, args, box, constraints, feasibility_tol)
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
