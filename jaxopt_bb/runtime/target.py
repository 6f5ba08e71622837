"""The value at which a search may stop with success."""

import dataclasses
from typing import Any

import numpy as np

from jaxopt_bb.arrays.pytrees import is_traced, namespace
from jaxopt_bb.problem.problem import Problem, as_scalar
from jaxopt_bb.results.status import Status

# These say that something is wrong with the problem, whatever the value.
_OVERRULING = np.array(
    [Status.INVALID_INPUT, Status.UNBOUNDED, Status.CONTRADICTED, Status.LIPSCHITZ_TOO_SMALL],
    np.int32,
)


def with_target(problem: Problem, target: Any, *, is_negated: bool) -> Problem:
    """The target is rounded down to the problem's precision."""
    if np.ndim(target) or not (is_traced(target) or np.asarray(target).dtype.kind in "iuf"):
        raise TypeError(f"target must be one number, not {target!r}.")
    sign = -1 if is_negated else 1
    if is_traced(target):
        return dataclasses.replace(problem, target=sign * as_scalar(target, problem.dtype))
    if np.isnan(value := sign * float(target)):
        raise ValueError("target must be a number, not NaN. Leave it out to search to the end.")
    with np.errstate(over="ignore"):
        near = np.asarray(value).astype(problem.dtype)
    below = near if float(near) <= value else np.nextafter(near, near.dtype.type(-np.inf))
    return dataclasses.replace(problem, target=np.asarray(below))


def with_target_met(problem: Problem, result: Any) -> Any:
    """A result without a proof is a success if its value meets the target."""
    if problem.target is None:
        return result
    xp, code = namespace((problem, result)), vars(result)["status"]
    is_met = problem.is_reached_by(result.fun) & ~result.certified
    is_met &= (code[..., None] != _OVERRULING).all(axis=-1)
    status = xp.where(is_met, np.int32(Status.TARGET_REACHED), code)
    return dataclasses.replace(result, status=status)
