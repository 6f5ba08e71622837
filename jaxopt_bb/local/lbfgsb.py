"""One local search in many variables on the host, by SciPy's L-BFGS-B.

SciPy gets the problem in units of the box and of the slope at the start, so that its tolerances
mean the same whatever the user's units are.
"""

import contextlib

import numpy as np

from jaxopt_bb.graph.model import Model
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime import blas, clock

_MOST_ITERATIONS = 200
# What SciPy is told where the function has no value. Its line searches then step back.
_WALL = 1e10


class _Spent(Exception):
    """The budget or the time has run out."""


class _Scaled:
    """The objective of the free variables, whose window is the unit cube."""

    def __init__(self, problem: Problem, model: Model, start: np.ndarray, budget: int) -> None:
        self.x = problem.domain.rounded(np.clip(start, problem.lower, problem.upper))
        self._problem = problem = problem.with_integers_at(self.x)
        self._objective, self._budget, self._free = model.objective, budget, problem.width > 0
        self.fun, self.spent, self._unit = np.inf, 0, 0.0
        offsets = np.array([self.x, problem.lower, problem.upper]) - problem.window[0]
        self.start, *self.bounds = (offsets[:, self._free] / problem.width[self._free]).astype(
            float
        )

    def __call__(self, unit: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient. The best point so far is kept."""
        if self.spent >= self._budget or (self.spent and clock.is_over()):
            raise _Spent
        problem, self.spent = self._problem, self.spent + 1
        shares = np.zeros(problem.size, problem.dtype)
        shares[self._free] = np.nan_to_num(unit)
        low, high = problem.window
        x = np.clip(
            np.where(shares == 1, high, low + shares * problem.width), problem.lower, problem.upper
        )
        value, slopes = (own[..., 0] for own in self._objective.computed_slopes(x[:, None]))
        slopes = np.where(np.isfinite(slopes), slopes * problem.width, 0)[self._free].astype(float)
        if value < self.fun:
            self.x, self.fun = x, float(value)
        self._unit = self._unit or np.abs(slopes).max(initial=0) or 1
        return (value / self._unit if np.isfinite(value) else _WALL), slopes / self._unit


def minimize(
    problem: Problem, model: Model, start: np.ndarray, budget: int
) -> tuple[np.ndarray, float, int]:
    """The point found, its value or +inf, and the evaluations, of which `budget` are allowed."""
    import scipy.optimize  # Importing it takes longer than most searches without it do.

    blas.use_one_thread("scipy")
    scaled = _Scaled(problem, model, start, budget)
    options = {"maxiter": _MOST_ITERATIONS, "ftol": precision(problem.dtype).eps, "gtol": 0}
    with contextlib.suppress(_Spent):
        if scaled(scaled.start)[0] != _WALL and scaled.start.size:
            bounds = np.transpose(scaled.bounds)
            scipy.optimize.minimize(
                scaled, scaled.start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            )
    return scaled.x, scaled.fun, scaled.spent
