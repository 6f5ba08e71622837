"""The result of a call whose time was up before its search could begin.

For a minimum, the function is evaluated plainly at a few points, for a fraction of a second. The
first is the best point of any checkpoint, which stays as it is.
"""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.graph.lowering import interpreter
from jaxopt_bb.problem import survey
from jaxopt_bb.problem.problem import Problem, candidate
from jaxopt_bb.problem.tracing import Trace
from jaxopt_bb.results.result import Roots
from jaxopt_bb.results.status import Status
from jaxopt_bb.runtime import clock
from jaxopt_bb.runtime.archive import Archive
from jaxopt_bb.runtime.checkpoint import Checkpoint, identify
from jaxopt_bb.runtime.options import RunOptions
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.runtime.target import with_target_met
from jaxopt_bb.search.lists.unresolved import Unresolved

_REMEDY = (
    "The search had not begun, because preparing it took all the time. Raise time_limit; any "
    "checkpoint is as it was."
)


def _value(problem: Problem, traces: Sequence[Trace], x: np.ndarray) -> np.ndarray:
    """+inf unless the point meets the constraints to their tolerance."""
    if (constraints := problem.constraints) is not None:
        rows: Any = np.concatenate([np.ravel(interpreter.value_at(each, x)) for each in traces[1:]])
        given = constraints.given_tolerance
        if not (
            abs(constraints.excess(rows)) <= (constraints.tolerance if given is None else given)
        ).all():
            return np.full(1, np.inf, problem.dtype)
    return candidate(np.asarray(interpreter.value_at(traces[0], x), problem.dtype).reshape(1))


def _stored_points(problem: Problem, options: RunOptions) -> list[np.ndarray]:
    if options.checkpoint is None:
        return []
    found = Checkpoint(options.checkpoint, identify(problem, options.call)).read()
    return [] if found is None or not found.tally["fun"] < np.inf else [found.tally["x"]]


def _sampled(problem: Problem, options: RunOptions) -> Tally:
    tally, traces = Tally.start(problem), options.call.traces
    stored = [problem.domain.rounded(x) for x in _stored_points(problem, options)]
    others = problem.domain.rounded(survey.points(problem.lower, problem.upper).T).T
    clock.current().renew_grace()
    with contextlib.suppress(clock.Abandoned), clock.abandonable():
        for x in [*stored, tally.x, *others][: int(problem.max_evals)]:
            tally = tally.offer(x[:, None], _value(problem, traces, x)).add(nfev=1)
            clock.check()
    return tally


def result(problem: Problem, options: RunOptions, *, of_roots: bool = False) -> Any:
    """With NumPy's arrays, and a flat `x`."""
    status, request = np.int32(Status.TIME_LIMIT), options.call.request
    with on_host():
        if request.max_minima is None:
            found = _sampled(problem, options).result(problem, status)
            found = dataclasses.replace(found, status=status, detail=_REMEDY)
            return with_target_met(problem, found)
        none = Archive.empty(problem, request.max_minima)
        listed = none.minima(problem, Tally.start(problem), status)
        unresolved = Unresolved.none(problem).as_box()
    fields: Any = vars(listed) | {"status": status, "unresolved": unresolved, "detail": _REMEDY}
    if not of_roots:
        return type(listed)(**fields)
    del fields["found_after"]
    assert problem.constraints is not None
    shape = request.max_minima, problem.constraints.lower.size
    return Roots(**fields | {"fun": np.full(shape, np.nan, problem.dtype)})
