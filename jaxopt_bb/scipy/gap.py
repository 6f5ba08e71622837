"""SciPy's relative and absolute tolerances, as the gap that a proof must close."""

import math
from typing import NamedTuple

from jaxopt_bb.graph.model import model_of
from jaxopt_bb.graph.refusals import UnsupportedError
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tolerance import Tolerance, default_tolerances


def _unit(problem: Problem) -> float:
    """What the default tolerance is scaled by: the function's rise, if that is below 1."""
    try:
        objective = model_of(problem.functions).objective
    except UnsupportedError:
        return 1.0
    sampled = objective.surveyed(problem.lower, problem.upper).ravel()
    return float(Tolerance.of(None, None, problem.lower.dtype, sampled).least_rise)


class Gap(NamedTuple):
    """The `tol` and `rtol` of a search. None is the default."""

    absolute: float | None
    relative: float | None

    def tightened(self, problem: Problem) -> "Gap":
        """For SciPy's `tol`. A minimum of 0 meets no relative gap, so an absolute one remains.

        That is the default one, unless it would undo a `tol` which asks for more digits.
        """
        default = default_tolerances(problem.lower.dtype)[0]
        if self.absolute is not None or not self.relative or self.relative >= default:
            return self
        return self._replace(absolute=self.relative * _unit(problem))

    def spelled_out(self, problem: Problem) -> "Gap":
        """With numbers for the defaults, which are no larger than those of the search."""
        if self.absolute is not None:
            return self
        absolute, relative = default_tolerances(problem.lower.dtype)
        return Gap(absolute * _unit(problem), relative if self.relative is None else self.relative)

    def convergence(self, fun: float, lower_bound: float) -> float:
        """The allowed gap over the present one. As in SciPy, the search ends when that passes 1."""
        if not math.isfinite(present := fun - lower_bound):
            return 0.0
        allowed = max(self.absolute or 0, (self.relative or 0) * abs(fun))
        return allowed / present if present > 0 else math.inf
