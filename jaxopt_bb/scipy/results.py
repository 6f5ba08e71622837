"""Our results as SciPy's, and several searches as one result."""

from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult

from jaxopt_bb.results.result import Minima
from jaxopt_bb.results.status import Status, about_a_maximum

_COUNTERS = ("nfev", "njev", "nit")
# Two searches have found the same minimizer if they differ by this share of the bounds.
_SAME_POINT = 1e-4
# These say more than that a search fell short: no other search's answer is a success either.
_DISCREDITING = (Status.UNBOUNDED, Status.AT_INFINITY, Status.CONTRADICTED, Status.UNDERFLOW)
_VERDICT = ("status", "certified", "success", "message")


def as_optimize_result(found: Any) -> OptimizeResult:
    found = jax.device_get(found)
    result = OptimizeResult(success=found.success, message=found.message)
    result.update(status=Status(int(found.status)), certified=bool(found.certified))
    result.update({name: int(getattr(found, name)) for name in _COUNTERS})
    if isinstance(found, Minima):
        result.update(x=found.x[0].copy(), fun=float(found.fun[0]))
        result.update(xl=found.x[: found.count].copy(), funl=found.fun[: found.count].copy())
    else:
        result.update(x=found.x.copy(), fun=float(found.fun), lower_bound=float(found.lower_bound))
    return result


def of_negated(result: OptimizeResult) -> OptimizeResult:
    """A maximization's result, given that of minimizing the negated function."""
    mirrored = OptimizeResult(result, **{n: 0 - result[n] for n in ("fun", "funl") if n in result})
    if "lower_bound" in result:
        mirrored.upper_bound = 0 - mirrored.pop("lower_bound")
    if "message" in result:
        mirrored.message = about_a_maximum(result.message)
    return mirrored


def combined(first: OptimizeResult, second: OptimizeResult, width: np.ndarray) -> OptimizeResult:
    """`first`, with the point of `second` if that is proved or better, and the work of both."""
    result = OptimizeResult(first, **{name: first[name] + second[name] for name in _COUNTERS})
    result.lower_bound = max(each.get("lower_bound", -np.inf) for each in (first, second))
    if second.certified or second.status in _DISCREDITING or second.fun < first.fun == np.inf:
        result.update({name: second[name] for name in _VERDICT})
    if not (second.certified or second.fun < first.fun):
        return result
    result.update(x=second.x, fun=second.fun, lower_bound=min(result.lower_bound, second.fun))
    if "xl" in first and second.fun < np.inf:
        others = (np.abs(first.xl - second.x) > _SAME_POINT * width).any(axis=1)
        result.xl = np.vstack([second.x, first.xl[others]])
        # A minimum that ties with the proved one can be computed a little lower.
        result.funl = np.maximum(np.append([second.fun], first.funl[others]), second.fun)
    return result
