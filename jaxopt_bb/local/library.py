"""One local search on the host by SciPy: SLSQP with constraints, and L-BFGS-B without.

SciPy gets the problem in units of the box and of the slopes at the start, so that its tolerances
mean the same whatever the user's units are.
"""

import contextlib
import functools
import warnings
from typing import Any

import numpy as np

from jaxopt_bb.graph.model import Model
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.problem.problem import Problem

import os
_MOST_ITERATIONS = 200
# A variable's unit is its width. If that is this many times its size, the unit is a few sizes.
_WIDEST, _UNIT_WHEN_WIDE = float(os.environ.get("WIDEST",1e4)), 10
# What SciPy is told where a function has no value. Its line searches then step back.
_WALL = 1e10
# A point is proposed if it misses no constraint by more than this power of epsilon of the box,
# or than the user's own tolerance.
_DIGITS_MET = 0.45
# Powers of epsilon too: SLSQP's tolerance, and the width to which an equality may be opened.
_DIGITS_OF_VALUE, _DIGITS_OF_SLACK = 0.85, 0.75


# With constraints, a search ends after so many evaluations without progress, and one more for each
# variable. A value counts when the constraints are this close, if it has fallen by this share of its
# distance from the value to beat, and by this many units.
_PATIENCE, _CLOSE, _SHARE_THAT_COUNTS, _LEAST_GAIN = int(os.environ.get("PAT",20)), 1e-3, 0.05, 1e-13
_EVALUATIONS_OF_A_REFUSAL = 20  # SLSQP gives up on dependent equalities within this many
_ASIDE = 1e-3  # a step, in units, to a point at which no slope is zero by chance
_SURELY_MISSED = 1e-4  # of a constraint's size


class _Spent(Exception):
    """The budget has run out."""


class _Scaled:
    """The objective and the constraints as rows, in the units of the free variables."""

    def __init__(self, problem: Problem, model: Model, start: np.ndarray, budget: int, to_beat: float) -> None:
        self.x = problem.domain.rounded(np.clip(start, problem.lower, problem.upper))
        problem = problem.with_integers_at(self.x)
        self._problem, self._rows, self._budget = problem, model.rows or model.objective, budget
        self._free, self._last = problem.width > 0, (b"", np.zeros(0), np.zeros(0))
        self.fun, self.spent, self._origin = np.inf, 0, self.x.astype(float)
        size, width = np.maximum(abs(self._origin), 1), problem.upper - problem.lower
        self._scale = np.where(width > _WIDEST * size, _UNIT_WHEN_WIDE * size, width)
        self.bounds = np.array([problem.lower, problem.upper]) - self._origin
        self.bounds = self.bounds[:, self._free] / self._scale[self._free]
        self.start = np.zeros(self.bounds.shape[1])
        self._limits, self._tolerance = np.array([[-np.inf], [np.inf]]), np.zeros(())
        if (constraints := problem.constraints) is not None:
            self._limits = np.hstack([self._limits, [constraints.lower, constraints.upper]])
            if constraints.given_tolerance is not None:
                self._tolerance = np.asarray(constraints.given_tolerance)
        self._units: Any = None
        self._deadline, self._record, self._to_beat = np.inf, (np.inf, np.inf), to_beat

    def _at(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and their slopes. The best feasible point so far is kept."""
        if unit.tobytes() == self._last[0] and self.spent:
            return self._last[1:]
        if self.spent >= min(self._budget, self._deadline):
            raise _Spent
        problem, free, self.spent = self._problem, self._free, self.spent + 1
        # A point on a face, or past it, goes exactly to that face.
        moves = np.where(unit <= self.bounds[0], -np.inf, np.where(unit >= self.bounds[1], np.inf, unit))
        x = self._origin.copy()
        x[free] += np.where(moves == moves, moves, 0) * self._scale[free]
        x = np.clip(x.astype(problem.dtype), problem.lower, problem.upper)[:, None]
        values, slopes = self._rows.computed_slopes(x)
        values = values.ravel().astype(float)
        slopes = slopes.reshape(-1, problem.size) * self._scale
        slopes = np.where(np.isfinite(slopes), slopes, 0)[:, free].astype(float)
        size = np.abs(slopes).max(axis=1, initial=0)
        if self._units is None:
            fallback = np.where(np.isfinite(values) & (values != 0), np.abs(values), 1)
            self._units = np.where(size > 0, size, fallback)
        missed = np.abs(values - np.clip(values, *self._limits))[1:]
        allowed = precision(problem.dtype).eps ** _DIGITS_MET * size[1:]
        allowed = np.maximum(allowed, self._tolerance)
        is_feasible = (missed <= np.maximum(allowed, 0 if problem.constraints is None else problem.constraints.tolerance)).all()
        # Among points that nearly meet the constraints, the latest is the nearest.
        if is_feasible and values[0] < (self.fun if problem.constraints is None else np.inf):
            self.x, self.fun = x[:, 0], values[0]
        if problem.constraints is not None:
            self._judge_progress(values[0], 0 if is_feasible else np.max(missed / self._units[1:]))
        self._last = unit.tobytes(), values / self._units, slopes / self._units[:, None]
        return self._last[1:]

    def _judge_progress(self, value: float, missed: float) -> None:
        """Extend the search if it has come nearer to the constraints, or gained on them."""
        least_missed, least_value = self._record
        is_close = missed < _CLOSE and value < np.inf
        digits = _SHARE_THAT_COUNTS * max(value - self._to_beat, 0) + _LEAST_GAIN * self._units[0]
        gains = is_close and value < least_value - digits
        if gains or missed < least_missed / 2 or self._deadline == np.inf:
            self._record = np.fmin(missed, least_missed), value if gains else least_value
            self._deadline = self.spent + _PATIENCE + self.start.size

    def restart(self) -> None:
        self._deadline, self._record = np.inf, (np.inf, np.inf)

    def objective(self, unit: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = self._at(unit)
        return (values[0] if np.isfinite(values[0]) else _WALL), slopes[0].copy()

    @functools.cached_property
    def _varies(self) -> np.ndarray:
        """The rows that the free variables can move. SLSQP fails on an equality that they cannot."""
        varies = (self._at(self.start)[1] != 0).any(axis=1)
        if varies[1:].all():
            return varies
        aside = np.where(self.bounds[1] > _ASIDE, _ASIDE, -_ASIDE) / np.sqrt(np.arange(self.start.size) + 1)
        return varies | (self._at(aside)[1] != 0).any(axis=1)

    @property
    def is_hopeless(self) -> bool:
        """Whether a constraint fails that the free variables cannot move."""
        values = self._at(self.start)[0] * self._units
        missed = np.abs(values - np.clip(values, *self._limits))
        allowed = np.maximum(_SURELY_MISSED * np.maximum(abs(values), 1), np.append(0, self._tolerance).max())
        return bool(((missed > allowed) & ~self._varies).any())

    @property
    def equalities(self) -> int:
        return np.count_nonzero(self._varies & (self._limits[0] == self._limits[1]))

    def constraints(self, slack: float | None) -> list[dict[str, Any]]:
        """For SciPy. With a `slack`, an equality is two inequalities that far from it."""
        lower, upper = self._limits / self._units
        lower, upper = np.where(self._varies, lower, -np.inf), np.where(self._varies, upper, np.inf)
        is_equality = (lower == upper) & (slack is None)
        room = np.where(lower == upper, slack or 0, 0)

        def side(kind: str, rows: np.ndarray, sign: int, limit: np.ndarray) -> dict[str, Any]:
            def excess(unit: np.ndarray) -> np.ndarray:
                room = sign * (self._at(unit)[0] - limit)[rows]
                return np.nan_to_num(room, nan=-_WALL, posinf=_WALL, neginf=-_WALL)

            return {"type": kind, "fun": excess, "jac": lambda u: sign * self._at(u)[1][rows]}

        sides = [
            ("eq", is_equality, 1, lower),
            ("ineq", ~is_equality & (lower > -np.inf), 1, lower - room),
            ("ineq", ~is_equality & (upper < np.inf), -1, upper + room),
        ]
        return [side(*own) for own in sides if own[1].any()]


def searched(
    problem: Problem, model: Model, start: np.ndarray, budget: int, to_beat: float = np.inf
) -> tuple[np.ndarray, float, int]:
    """The point found, its value or +inf, and the evaluations, of which `budget` are allowed."""
    import scipy.optimize  # Importing it takes longer than most searches without it do.

    scaled, eps = _Scaled(problem, model, start, budget, to_beat), precision(problem.dtype).eps
    descend = functools.partial(
        scipy.optimize.minimize,
        scaled.objective,
        scaled.start,
        jac=True,
        bounds=scaled.bounds.T,
    )
    with contextlib.suppress(_Spent), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about trial points that are then clipped
        if scaled.objective(scaled.start)[0] == _WALL or not scaled.start.size:
            return scaled.x, scaled.fun, scaled.spent
        if problem.constraints is None:
            descend(
                method="L-BFGS-B", options={"maxiter": _MOST_ITERATIONS, "ftol": eps, "gtol": 0}
            )
            return scaled.x, scaled.fun, scaled.spent
        if scaled.is_hopeless:
            return scaled.x, scaled.fun, scaled.spent
        equalities = scaled.equalities
        # SLSQP fails on equalities that depend on each other, but not on inequalities that do.
        slacks: list[float | None] = [None] if equalities <= scaled.start.size else []
        slacks += [eps**_DIGITS_OF_SLACK] if equalities else []
        options = {"maxiter": _MOST_ITERATIONS, "ftol": eps**_DIGITS_OF_VALUE}
        for slack in slacks:
            scaled.restart()
            before = scaled.spent
            descend(method="SLSQP", constraints=scaled.constraints(slack), options=options)
            if scaled.fun < np.inf or scaled.spent - before > _EVALUATIONS_OF_A_REFUSAL:
                break
    return scaled.x, scaled.fun, scaled.spent
