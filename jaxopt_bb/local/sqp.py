"""One local search with constraints on the host, by sequential quadratic programming.

It is the method of Han and Powell, as in SLSQP: a damped BFGS matrix, and a line search on an exact
penalty. SciPy has that too, but importing it takes longer than most proofs do. Variables are in
units of their box, and rows in units of their slopes at the start.
"""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from jaxopt_bb.graph.model import Model
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.local.least_distance import nearest
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime import clock

MOST_VARIABLES, MOST_CONSTRAINTS = 500, 3000  # its matrices are dense, and slow beyond these
_MOST_ITERATIONS = 200
_SHARE_FOR_HESSIAN = 0.25  # of the budget, at most
# A variable's unit is its width. If that is this many times its size, the unit is a few sizes.
_WIDEST, _UNIT_WHEN_WIDE = 1e4, 10
# Powers of epsilon: by how many units a proposed point may miss a constraint, the gain at which a
# search has converged, and the step at which it has.
_DIGITS_MET, _DIGITS_OF_VALUE, _DIGITS_OF_STEP = 0.45, 0.95, 0.7
_SHORTER_STEPS = np.array([0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5])  # tried at once, if the whole fails
_NOISE = 4  # epsilons, by which rounding may raise a value
_SUFFICIENT_FALL, _DAMPING = 1e-4, 0.2
_WORST_CONDITION = 1e-12  # this share of the largest curvature is added to every one
_CONTRADICTS = 1e-7  # linearized constraints that are missed by this much have no solution
_MOST_RESTARTS, _PENALTY_PER_MULTIPLIER = 2, 1.1
_LEAST_SIZE = 1e-3  # in units, of a variable whose step is compared with it
# A search also ends if a step promises less than this share of the way to the value to beat.
_SHARE_TOO_LITTLE, _FEWEST_EVALUATIONS = 1e-4, 3
# A search ends after this many steps without progress, plus one for every two variables. A step is
# progress if the constraints are met this closely, and the value has fallen by this share of its
# distance from the value to beat.
_PATIENCE, _CLOSE, _SHARE_THAT_COUNTS = 10, 1e-3, 0.05
# A search is stranded where no slope of a constraint is this share of the amount that it misses by.
_FLAT = 1e-3
# The distances, in units, over which a constraint is probed. It has a narrow feature along a
# variable if it makes half of its change within the last of these numbers.
_RADII, _NARROW = 0.1 * 3.0 ** -np.arange(12), 0.02


def suits(problem: Problem) -> bool:
    """Whether its dense matrices are small enough, once the integers are fixed."""
    if problem.constraints is None:
        return True
    is_free = problem.domain.where_integer(False, problem.lower < problem.upper)
    rows = problem.constraints.lower.size
    is_large = rows * problem.size > MOST_VARIABLES * MOST_CONSTRAINTS
    return is_free.sum() <= MOST_VARIABLES and rows <= MOST_CONSTRAINTS and not is_large


class _Point(NamedTuple):
    x: np.ndarray
    values: np.ndarray  # of the objective and the constraints
    slopes: np.ndarray  # [row, free variable], by the variables' units


class _Step(NamedTuple):
    move: np.ndarray
    ahead: np.ndarray  # the point after the whole move, exactly on the faces that it reaches
    multipliers: np.ndarray  # of the constraints, positive at an upper limit
    left: np.ndarray  # by how much the linearized constraints are still missed


class _Progress(NamedTuple):
    value: float
    missed: float
    idle: int  # the steps since either fell by enough

    def after(self, value: float, missed: float, to_beat: float) -> "_Progress":
        if missed < _CLOSE and value < self.value - _SHARE_THAT_COUNTS * max(value - to_beat, 0):
            return _Progress(value, min(missed, self.missed), 0)
        return (
            self._replace(missed=missed, idle=0)
            if missed < self.missed / 2
            else self._replace(idle=self.idle + 1)
        )


class _Search:
    def __init__(self, problem: Problem, model: Model, start: np.ndarray, budget: int) -> None:
        self.x = problem.domain.rounded(np.clip(start, problem.lower, problem.upper))
        self.fun, self.spent, self._budget = np.inf, 0, budget
        self._problem = problem = problem.with_integers_at(self.x)
        self._rows, self._eps = model.rows or model.objective, precision(problem.dtype).eps
        self._free = np.flatnonzero(problem.lower < problem.upper)
        size = np.maximum(abs(self.x), 1).astype(float)[self._free]
        width = (problem.upper - problem.lower).astype(float)[self._free]
        self._scale = np.where(width > _WIDEST * size, _UNIT_WHEN_WIDE * size, width)
        self._box = np.array([problem.lower, problem.upper], float)[:, self._free]
        self._limits, self._tolerance = np.zeros((2, 0)), np.zeros(0)
        if (constraints := problem.constraints) is not None:
            self._limits = np.array([constraints.lower, constraints.upper], float)
            given = constraints.given_tolerance
            self._tolerance = np.maximum(constraints.tolerance, 0 if given is None else given)
        is_equation = self._limits[0] == self._limits[1]
        ends = np.hstack([self._limits, self._box])
        # The sides of the constraints and of the box that exist, as (0 or 1, place).
        exists = np.isfinite(ends) & [
            np.append(~is_equation, width > 0),
            np.full(ends.shape[1], True),
        ]
        self._side, self._place = np.nonzero(exists)
        self._ends, self._sign = ends[exists], 2.0 * self._side - 1
        self._is_equation = np.append(is_equation, width < 0)[self._place]
        self._weights = np.zeros(self._place.size)
        self._start, self._is_flat = self.x, np.zeros(self._tolerance.size, bool)

    def _evaluated(self, x: np.ndarray) -> _Point:
        """The best point is kept. Among those near the constraints, the latest is nearest."""
        self.spent += 1
        values, slopes = self._rows.computed_slopes(x[:, None])
        slopes = slopes.reshape(-1, x.size)[:, self._free] * self._scale
        point = _Point(x, values.ravel().astype(float), np.where(np.isfinite(slopes), slopes, 0))
        steepest, missed = abs(point.slopes[1:]).max(axis=1, initial=0), self._missed(point.values)
        is_met = missed <= np.maximum(self._eps**_DIGITS_MET * steepest, self._tolerance)
        # A constraint that was flat all along may be one that no free variable is in.
        self._is_flat |= ~is_met & (steepest < _FLAT * missed) & (self.spent > 1)
        if is_met.all() and point.values[0] < (np.inf if self._tolerance.size else self.fun):
            self.x, self.fun = x, point.values[0]
        return point

    def _missed(self, values: np.ndarray) -> np.ndarray:
        """The rows are the last axis."""
        return np.maximum(
            np.maximum(self._limits[0] - values[..., 1:], values[..., 1:] - self._limits[1]), 0
        )

    def _moved(self, x: np.ndarray, move: np.ndarray) -> np.ndarray:
        moved = np.broadcast_to(x, (*move.shape[:-1], x.size)).copy()
        moved[..., self._free] = np.clip(x[self._free] + move * self._scale, *self._box)
        return moved

    def _step(self, point: _Point, curvature: np.ndarray, unit: float) -> _Step:
        """The solution of the quadratic program, found in variables in which its matrix is I."""
        count, size = self._tolerance.size, self._free.size
        floor = _WORST_CONDITION * curvature.diagonal().max() * np.eye(size)
        factor = np.linalg.inv(np.linalg.cholesky(curvature + floor)).T
        normals = np.vstack([point.slopes[1:] @ factor, self._scale[:, None] * factor])
        lengths = np.linalg.norm(normals, axis=1)[self._place]
        lengths = self._sign * np.where(lengths > 0, lengths, np.inf)
        room = (
            self._ends - np.append(point.values[1:], point.x[self._free])[self._place]
        ) / lengths
        rows, target = normals[self._place] / lengths[:, None], -point.slopes[0] @ factor / unit
        last = np.where(np.isfinite(lengths), self._weights * abs(lengths), 0)
        solution, weights = nearest(target, rows, room, self._is_equation, last)
        move = factor @ solution
        ahead, is_held = self._moved(point.x, move), (weights > 0) & (self._place >= count)
        ahead[self._free[self._place[is_held] - count]] = self._ends[is_held]
        move = (ahead[self._free] - point.x[self._free].astype(float)) / self._scale
        self._weights = weights / abs(lengths)
        multipliers = np.bincount(self._place, weights / lengths, count)[:count]
        return _Step(move, ahead, multipliers, self._missed(point.values + point.slopes @ move))

    def _line_search(self, point: _Point, step: _Step, prices: np.ndarray) -> _Point | None:
        """`prices` weigh the objective and each constraint's miss."""

        def merit(values: np.ndarray) -> np.ndarray:
            return prices[0] * values[..., 0] + self._missed(values) @ prices[1:]

        now, slope = merit(point.values), prices[0] * point.slopes[0] @ step.move
        fall = _SUFFICIENT_FALL * min(
            slope + (step.left - self._missed(point.values)) @ prices[1:], 0
        )
        noise = _NOISE * self._eps * abs(now)
        if merit((trial := self._evaluated(step.ahead)).values) <= now + fall + noise:
            return trial
        if self.spent + _SHORTER_STEPS.size >= self._budget:
            return None
        self.spent += _SHORTER_STEPS.size
        points = self._moved(point.x, _SHORTER_STEPS[:, None] * step.move)
        merits = merit(self._rows.computed(points.T).reshape(-1, len(points)).T)
        merits = np.where(merits < now + _SHORTER_STEPS * fall, merits, np.inf)
        return self._evaluated(points[merits.argmin()]) if merits.min() < np.inf else None

    def _has_converged(self, point: _Point, step: _Step, unit: float, to_beat: float) -> bool:
        """Or has come so near to a minimum above the value to beat that the rest is of no use."""
        size = np.minimum(abs(point.x[self._free]) / self._scale + _LEAST_SIZE, 1)
        if (abs(step.move) <= self._eps**_DIGITS_OF_STEP * size).all():
            return True
        value, missed = point.values[0], self._missed(point.values)
        gain = abs(point.slopes[0] @ step.move) + unit * abs(step.multipliers) @ missed
        is_feasible = self.x is point.x and self.fun < np.inf
        is_in_vain = self.spent > _FEWEST_EVALUATIONS and gain < _SHARE_TOO_LITTLE * (
            value - to_beat
        )
        return is_feasible and (is_in_vain or gain <= self._eps**_DIGITS_OF_VALUE * abs(value))

    def _changes(self, places: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """[variable, radius]: how much it changes the flat constraints, on either side."""
        moves = np.eye(self._free.size)[places, None, None] * np.outer(radii, [-1, 1])[..., None]
        points = self._moved(self._start, moves).reshape(-1, self._start.size)
        self.spent += len(points) + 1
        rows = self._rows.computed(np.vstack([self._start, points]).T)[1:][self._is_flat]
        changes = np.nan_to_num(abs(rows[:, 1:] - rows[:, :1])).sum(axis=0)
        return changes.reshape(places.size, radii.size, 2).max(axis=-1)

    def narrower_problem(self) -> Problem | None:
        """If a step has left a narrow feature of the constraints: the problem that keeps to it.

        Beyond such a feature a constraint is flat, and no slope leads back.
        """
        places = np.arange(self._free.size)
        if (
            not self._is_flat.any()
            or clock.is_over()
            or self.spent + 2 * places.size * (1 + _RADII.size) >= self._budget
        ):
            return None
        changes = self._changes(places, _RADII[:1])[:, 0]
        if not (places := places[changes > _FLAT * changes.max()]).size:
            return None
        changes = self._changes(places, _RADII)
        is_large = changes >= changes.max(axis=1, keepdims=True) / 2
        radii = np.where(is_large, _RADII, np.inf).min(axis=1)
        if not (radii <= _NARROW).any():
            return None
        reach = np.full(self._free.size, np.inf)
        reach[places] = np.where(radii <= _NARROW, radii, np.inf)
        lower, upper = (self._moved(self._start, sign * reach) for sign in (-1, 1))
        return dataclasses.replace(self._problem, lower=lower, upper=upper)

    def _first_curvature(self, point: _Point, unit: float) -> np.ndarray:
        """Without constraints: the Hessian by differences of slopes, if it is positive definite.

        It takes one batch. From beside a minimum, the identity would overshoot in step after step.
        """
        size, free = self._free.size, self._free
        identity = np.eye(size)
        if self._tolerance.size or self.spent + size > _SHARE_FOR_HESSIAN * self._budget:
            return identity
        self.spent += size
        inward = np.where(point.x[free] < self._box.mean(axis=0), 1, -1)
        points = self._moved(point.x, identity * inward * self._eps**0.5)
        moves = (points[:, free].diagonal().astype(float) - point.x[free]) / self._scale
        slopes = self._rows.computed_slopes(points.T)[1].reshape(-1, size)[free].T * self._scale
        hessian = (slopes - point.slopes[0]) / (unit * moves[:, None])
        hessian = (hessian + hessian.T) / 2
        is_definite = np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0
        return hessian if is_definite else identity

    def _take_last(self, step: _Step) -> None:
        """Without constraints. Values no longer show its gain, but it adds digits to the point."""
        if not self._tolerance.size and self.spent < self._budget:
            value = self._evaluated(step.ahead).values[0]
            if value <= self.fun + _NOISE * self._eps * abs(self.fun):
                self.x, self.fun = step.ahead, value

    def run(self, to_beat: float) -> None:
        point, size = self._evaluated(self.x), self._free.size
        if not (size and np.isfinite(point.values).all()):
            return
        steepest = abs(point.slopes).max(axis=1)
        units = np.where(steepest > 0, steepest, np.maximum(abs(point.values), 1))
        curvature = self._first_curvature(point, units[0])
        penalties, restarts = np.zeros(units.size - 1), 0
        progress = _Progress(np.inf, np.inf, 0)
        for _ in range(_MOST_ITERATIONS):
            if (
                self.spent >= self._budget
                or clock.is_over()
                or progress.idle > _PATIENCE + size // 2
            ):
                return
            step = self._step(point, curvature, units[0])
            if self._has_converged(point, step, units[0], to_beat):
                self._take_last(step)
                return
            # Where the linearized constraints contradict each other, the step only approaches them.
            restores = (step.left > _CONTRADICTS * units[1:] + self._missed(point.values) / 2).any()
            if restores:
                prices, self._weights = np.append(0, 1 / units[1:]), 0 * self._weights
            else:
                sizes = abs(step.multipliers)
                penalties = np.maximum(_PENALTY_PER_MULTIPLIER * sizes, (penalties + sizes) / 2)
                prices = np.append(1 / units[0], penalties)
            if (trial := self._line_search(point, step, prices)) is None:
                if restarts >= (_MOST_RESTARTS if self.fun == np.inf else 1):
                    return
                restarts, curvature, self._weights = (
                    restarts + 1,
                    np.eye(size) * 10.0**restarts,
                    0 * self._weights,
                )
                continue
            if not restores:
                change = np.append(1 / units[0], step.multipliers) @ (trial.slopes - point.slopes)
                move = (trial.x.astype(float) - point.x)[self._free] / self._scale
                curvature = _updated(curvature, move, change)
            point, missed = trial, (self._missed(trial.values) / units[1:]).max(initial=0)
            progress = progress.after(point.values[0], missed, to_beat)


def _updated(curvature: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Powell's damping keeps it positive definite."""
    expected = curvature @ move
    bend, seen = move @ expected, move @ change
    if seen < _DAMPING * bend:
        share = (1 - _DAMPING) * bend / (bend - seen)
        change, seen = share * change + (1 - share) * expected, _DAMPING * bend
    updated = curvature + np.outer(change, change) / seen - np.outer(expected, expected) / bend
    return updated if np.isfinite(updated).all() else curvature


def _finished(
    problem: Problem, model: Model, start: np.ndarray, budget: int, to_beat: float
) -> _Search:
    search = _Search(problem, model, start, budget)
    with contextlib.suppress(np.linalg.LinAlgError):
        if budget > 0:
            search.run(to_beat)
    return search


def minimize(
    problem: Problem, model: Model, start: np.ndarray, budget: int, to_beat: float = np.inf
) -> tuple[np.ndarray, float, int]:
    """The point found, its value or +inf, and the evaluations, of which `budget` are allowed.

    Integer variables stay at the whole numbers nearest to the start.
    """
    first = _finished(problem, model, start, budget, to_beat)
    if (narrower := first.narrower_problem()) is None:
        return first.x, first.fun, first.spent
    second = _finished(narrower, model, start, budget - first.spent, to_beat)
    best = second if second.fun < first.fun else first
    return best.x, best.fun, first.spent + second.spent
