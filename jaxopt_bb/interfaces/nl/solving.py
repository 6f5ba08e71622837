"""Solve a model as `minimize` or `maximize` would, but with a start at its initial values."""

import dataclasses
from typing import Any

from jaxopt_bb import api, planning, posing
from jaxopt_bb.arrays.products import in_full_precision
from jaxopt_bb.interfaces.nl.reader import NlModel
from jaxopt_bb.problem.checks import as_key
from jaxopt_bb.problem.tracing import negated
from jaxopt_bb.results.result import Maximum, Result
from jaxopt_bb.runtime.options import RunOptions
from jaxopt_bb.runtime.progress import MaximumReport
from jaxopt_bb.runtime.solver import Request

_RUN_OPTIONS = ("devices", "checkpoint", "progress", "time_limit", "memory_limit")


@in_full_precision
def solved(model: NlModel, **settings: Any) -> Result:
    """`settings` has the keywords of `minimize` that concern the search."""
    tol, rtol, feasibility_tol = (settings[name] for name in ("tol", "rtol", "feasibility_tol"))
    api.check_tolerances(tol, rtol)
    fun = negated(model.objective) if model.maximizes else model.objective
    options = RunOptions.checked(*(settings[name] for name in _RUN_OPTIONS))
    with options.in_force():
        traced = posing.traced_problem(
            fun, model.bounds, (), model.constraints, feasibility_tol, model.integrality
        )
    if model.maximizes:
        options = dataclasses.replace(options, report=MaximumReport)
    request = Request(
        tol, as_key(settings["key"]), rtol=rtol, guess=model.initial, target=settings["target"]
    )
    result = planning.search(traced, settings["method"], request, settings["max_evals"], options)
    return Maximum._of_negated(result) if model.maximizes else result
