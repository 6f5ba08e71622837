"""The best point of a search on the host, and the ways to propose a better one.

Solutions of relaxations are rounded and tried as they are. Local searches start from the most
promising of them, with the integers fixed, and get a share of the work that falls while they fail.
"""

import dataclasses

import numpy as np

from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.graph.enclosure import SLOPES
from jaxopt_bb.local import library
from jaxopt_bb.local.finders import STARTS, GraphFinder, needs_scipy
from jaxopt_bb.problem.domain import Domain, window
from jaxopt_bb.problem.problem import Problem, candidate
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.verification import Claims, Verifier

# The cutoff is this share of the tolerance below the best value.
_SHARE_CUT_OFF = 0.9
_GAIN_WORTH_A_CHECK = 0.01  # in tolerances
# The share of the work for local searches: at first, at least, and the failures that halve it.
_FIRST_SHARE, _LEAST_SHARE, _PATIENCE = 0.5, 0.08, 4
_NEARLY_MET = 1e-6  # a solution that misses no constraint by more than this share is checked
_WHOLE = 1e-6
# Work is in microseconds: of an evaluation, each of its calls and entries, and a check of a point.
_EVALUATION, _PER_CALL, _PER_ENTRY, _EVALUATIONS_OF_A_CHECK = 200, 3, 0.004, 20
_PER_CUBE = 0.002  # of SLSQP's subproblem: for each of variables^2 * (variables + constraints)
_RANDOM_TURN = 3  # one search in this many starts anywhere in its box


class Proposals:
    """It counts its `work`."""

    def __init__(self, problem: Problem, verifier: Verifier) -> None:
        self.problem, self._verifier, self._model = problem, verifier, verifier.model
        self.tally, self.best = Tally.start(problem), Claims.none(problem)
        self.work, self._searches, self._failures = 0.0, 0, 0
        self._assignments: dict[bytes, int] = {}  # of the integers, with the searches for each
        self._random = np.random.default_rng(0)
        costs = (self._model.rows or self._model.objective).costs(SLOPES)
        rows = 0 if problem.constraints is None else problem.constraints.lower.size
        self._price = _EVALUATION + _PER_CALL * costs.calls + _PER_ENTRY * costs.entries
        self._price += _PER_CUBE * problem.size**2 * (problem.size + rows) * (rows > 0)

    @property
    def room(self) -> int:
        """The evaluations that are left."""
        return int(self.problem.max_evals - self.tally.nfev)

    @property
    def cutoff(self) -> float:
        best = self.tally.fun
        return float(best - _SHARE_CUT_OFF * self._verifier.tol.at(best))

    def count(self, nodes: int) -> None:
        self.tally = self.tally.add(nfev=min(nodes, self.room), nodes=nodes, nit=1)

    def _improves(self, value: np.ndarray) -> np.ndarray:
        best = self.tally.fun
        return value < best - _GAIN_WORTH_A_CHECK * self._verifier.tol.at(best)

    def offer(self, x: np.ndarray, value: float) -> bool:
        """Check a point that may be the best, and tell whether it is."""
        if not self._improves(own := np.asarray(value, self.problem.dtype)):
            return False
        before, self.work = self.tally.fun, self.work + _EVALUATIONS_OF_A_CHECK * self._price
        point, claim = self._verifier.of_point(self.problem, x, own)
        self.tally, self.best = claim.offered(point, self.tally, self.best)
        return bool(self.tally.fun < before)

    def offer_point(self, x: np.ndarray, estimate: float) -> None:
        if self.room > 0 and self._improves(np.asarray(estimate)):
            self._spent(1, 0)
            self.offer(x, self._judged(x[:, None])[0][0])

    def _spent(self, evaluations: int, gradients: int) -> None:
        self.tally = self.tally.add(nfev=evaluations, njev=gradients)
        self.work += gradients * self._price

    def _descended(self, problem: Problem, start: np.ndarray) -> tuple[np.ndarray, float]:
        x, value, spent = library.searched(problem, self._model, start, self.room, float(self.tally.fun))
        self._spent(spent, spent)
        return x, value

    def search_from(self, start: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        """A local search. Integers that are fractional at the start are relaxed and then rounded."""
        problem, self._searches = self.problem, self._searches + 1
        if (abs(problem.domain.rounded(start) - start) > _WHOLE).any() and self._searches % 2:
            start = self._dived(start, low, high)
        key = problem.domain.where_integer(problem.domain.rounded(start), 0 * start).tobytes()
        self._assignments[key] = self._assignments.get(key, 0) + 1
        has_improved = self.offer(*self._descended(problem, start))
        self._failures = 0 if has_improved else self._failures + 1

    def _dived(self, start: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Fix the half of the integers that are nearest to whole, solve for the rest, and repeat."""
        problem = self.problem
        loose = np.array(problem.domain.integers)
        low, high = (problem.domain.where_integer(own, end).astype(problem.dtype) for own, end in ((low, problem.lower), (high, problem.upper)))
        while loose.size:
            relaxed = dataclasses.replace(problem, lower=low, upper=high, domain=Domain((), problem.domain.is_open))
            x, value = self._descended(relaxed, start)
            if not self._improves(np.asarray(value)):
                return x
            start, distance = x, abs(np.rint(x) - x)[loose]
            count = (distance <= _WHOLE).sum()
            fixed, loose = np.split(loose[np.argsort(distance, kind="stable")], [count + (loose.size - count + 1) // 2])
            low, high = low.copy(), high.copy()
            low[fixed] = high[fixed] = np.rint(x[fixed])
        return start

    def _anywhere(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        low, high = window(*_without_far_sides(low, high))
        return low + self._random.uniform(size=low.shape) * (high - low)

    def search_box(self, box: Boxes) -> None:
        """The first searches, before any relaxation is solved."""
        problem, low, high = self.problem, box.low[:, 0], box.high[:, 0]
        if needs_scipy(problem):
            near, far = window(*_without_far_sides(low, high))
            self.search_from((near + 0.4873 * (far - near)).astype(problem.dtype), low, high)
            return
        finder = GraphFinder()
        starts = np.stack([self._anywhere(low, high) for _ in range(STARTS)], axis=1)
        live = finder.affordable(problem, np.asarray(self.room))
        x, values, after = finder.searched(problem, self._model, self.tally, starts.astype(problem.dtype), live, np.True_)
        self.work += self._price * int(after.njev - self.tally.njev) / STARTS
        self.tally = after._replace(x=self.tally.x, fun=self.tally.fun)
        self.offer(x[:, values.argmin()], values.min())

    def _judged(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values at points, and by what share of its size each misses its worst constraint."""
        self.work += self._price
        if (constraints := self.problem.constraints) is None or self._model.rows is None:
            return candidate(self._model.objective.computed(points)), np.zeros(points.shape[1])
        rows = self._model.rows.computed(points)
        missed = abs(constraints.excess(rows[1:].T)) / np.maximum(abs(rows[1:].T), 1)
        return candidate(rows[0]), candidate(missed).max(axis=1)

    def _as_points(self, x: np.ndarray) -> np.ndarray:
        problem = self.problem
        return np.clip(problem.domain.rounded(x).astype(problem.dtype), problem.lower[:, None], problem.upper[:, None])

    def try_solutions(self, x: np.ndarray, low: np.ndarray, high: np.ndarray, bounds: np.ndarray, work: float, is_urgent: bool = False) -> None:
        """Of some relaxations, as columns, with their boxes and bounds. `work` is that on bounds."""
        problem = self.problem
        x = np.clip(np.where(np.isnan(x), self._anywhere(low, high), x), low, high)
        points = self._as_points(x)
        values, missed = self._judged(points)
        lane = np.where(missed <= _NEARLY_MET, values, np.inf).argmin()
        has_improved = missed[lane] <= _NEARLY_MET and self.offer(points[:, lane], values[lane])
        if has_improved and len(problem.domain.integers) < problem.size:
            self.offer(*self._descended(problem, self.tally.x))
        share = _FIRST_SHARE if self.tally.fun == np.inf else max(_FIRST_SHARE / 2 ** (self._failures / _PATIENCE), _LEAST_SHARE)
        is_whole = (abs(problem.domain.rounded(x) - x) <= _WHOLE).all(axis=0)
        keys = [own.tobytes() for own in problem.domain.where_integer(points, 0 * points).T]
        tries = np.array([self._assignments.get(key, 0) for key in keys])
        is_new = is_whole & (tries == 0)
        allowed = share * (3 if is_new.any() else 1) * work
        if (is_urgent or self.work < allowed) and (bounds <= self.cutoff).any() and self.room > 0:
            by_chance = self._searches % _RANDOM_TURN == _RANDOM_TURN - 1 and not is_new.any()
            lane = np.lexsort((missed if self._searches % 2 else bounds, tries, ~is_whole, bounds > self.cutoff))[0]
            start = x[:, lane]
            if by_chance:
                start = problem.domain.where_integer(start, self._anywhere(low[:, lane], high[:, lane]))
            self.search_from(start.astype(problem.dtype), low[:, lane], high[:, lane])

    def settle(self, x: np.ndarray, bounds: np.ndarray) -> None:
        """Give the best of some boxes that are about to be closed a last chance to yield a point."""
        lane = bounds.argmin()
        if bounds[lane] <= self.cutoff and not np.isnan(x[:, lane]).any() and self.room > 0:
            self.offer(*self._descended(self.problem, self._as_points(x)[:, lane]))


def _without_far_sides(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A bound such as 1e9 is usually meant as none, and points near it make poor starts."""
    far = _FAR * np.maximum(abs(np.clip(0, low, high)), 1)
    return np.where(low < -far, -np.inf, low), np.where(high > far, np.inf, high)


_FAR = 1e5
