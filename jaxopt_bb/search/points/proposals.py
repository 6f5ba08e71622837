"""The ways in which engines on the host look for a better point, and offer it to the ledger.

Solutions of relaxations are rounded and tried as they are. Local searches start from the most
promising of them, from anywhere in their boxes, and from beside the best point. They get a share of
the work that falls while they fail, and rises again if the search is long.
"""

import collections
import dataclasses
import functools

import numpy as np

from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.graph.evaluation.enclosure import SLOPES
from jaxopt_bb.graph.structure import jumps
from jaxopt_bb.intervals.interval import CONTINUOUS
from jaxopt_bb.local import penalty
from jaxopt_bb.local.finders import STARTS, GraphFinder, searched_once, searches_in_turn
from jaxopt_bb.problem.domain import WHOLE, window, without_far_sides
from jaxopt_bb.problem.problem import Problem, candidate
from jaxopt_bb.results.statistics import FINDER
from jaxopt_bb.runtime import accounts, clock
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.boxes.frontier import OFF_MIDDLE
from jaxopt_bb.search.engines.decomposition.remainder import Remainder
from jaxopt_bb.search.ledger import Ledger

# The cutoff is this share of the tolerance below the best value.
_SHARE_CUT_OFF = 0.9
_GAIN_WORTH_A_CHECK = 0.01  # in tolerances
# At first, local searches get this much work for each unit of work on bounds. That share halves
# with each this many searches that find nothing better.
_FIRST_SHARE, _PATIENCE = 0.5, 3
# The share never falls below the first of these numbers. Once the work on bounds exceeds the third,
# it stays above the second.
_LEAST_SHARE, _SHARE_WHEN_LONG, _LONG = 0.06, 0.25, 2e6
# A relaxation's solution whose integers are whole, and not yet tried, gets this many times the
# share.
_WORTH_OF_NEW_INTEGERS = 3
_NEARLY_MET = 1e-6  # a solution that misses no constraint by more than this share is checked
# Estimated microseconds: for each evaluation, and for each of its array operations and their
# entries.
_EVALUATION, _PER_CALL, _PER_ENTRY = 200, 1.5, 0.002
_PER_CUBE = 0.002  # of a quadratic program: for each of variables^2 * (variables + constraints)
_EVALUATIONS_OF_A_CHECK = 20
# Searches take turns in how they start.
_FROM_LOWEST, _FROM_NEAREST, _FROM_ANYWHERE, _FROM_BESIDE_BEST = _TURNS = range(4)
_CHANGED_VARIABLES = 3  # on average, in a start beside the best point


_POINTS, _PENALTY = (
    accounts.Part(name, FINDER, "evaluations") for name in ("trial points", "penalty")
)


class Proposals:
    """Finds points in the ledger's problem, or in a remainder of it, and counts its `work`."""

    def __init__(self, ledger: Ledger, remainder: Remainder | None = None) -> None:
        problem, tol = ledger.problem, ledger.verifier.tol
        if remainder is not None:
            problem, tol = remainder.problem(problem), remainder.tolerance(tol)
        self.ledger, self.problem, self._tol, self._model = ledger, problem, tol, ledger.model
        self.work, self._searches, self._failures = 0.0, 0, 0
        self._tries = collections.Counter[bytes]()  # searches for each choice of the integers
        self._box = problem.lower, problem.upper

    @functools.cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(0)

    @functools.cached_property
    def _price(self) -> float:
        """Of an evaluation with its slopes."""
        problem, costs = self.problem, (self._model.rows or self._model.objective).costs(SLOPES)
        price = _EVALUATION + _PER_CALL * costs.calls + _PER_ENTRY * costs.entries
        if problem.constraints is None:
            return price
        return price + _PER_CUBE * problem.size**2 * (problem.size + problem.constraints.lower.size)

    @property
    def tally(self) -> Tally:
        return self.ledger.tally

    @property
    def cutoff(self) -> float:
        best = self.tally.fun
        return float(best - _SHARE_CUT_OFF * self._tol.at(best))

    @property
    def may_accept_infeasible(self) -> bool:
        """With the user's own tolerance, a model that is infeasible can still have an answer."""
        constraints = self.problem.constraints
        return constraints is not None and constraints.given_tolerance is not None

    def _improves(self, value: float) -> bool:
        best = self.tally.fun
        return bool(value < best - _GAIN_WORTH_A_CHECK * self._tol.at(best))

    def _offered(self, x: np.ndarray, value: float) -> bool:
        """Check a point that may be the best, and tell whether it is."""
        if not value < self.tally.fun:
            return False
        self.work += _EVALUATIONS_OF_A_CHECK * self._price
        return self.ledger.offer(x, value)

    def try_point(self, x: np.ndarray, estimate: float) -> None:
        if self.ledger.room > 0 and self._improves(estimate):
            with accounts.running(_POINTS) as row:
                self.ledger.charge(nfev=1)
                row.count("better points", self._offered(x, self._judged(x[:, None])[0][0]))
                row.work += 1

    def try_points(self, x: np.ndarray) -> np.ndarray:
        """Offer the best of the columns that seem feasible, and return all, the best first.

        It needs no slopes, and counts no work.
        """
        points = self._as_points(x)[:, : self.ledger.room]
        with accounts.running(_POINTS) as row:
            values, missed = self._values(points)
            values, row.work = np.where(missed > 0, np.inf, values), row.work + values.size
            self.ledger.charge(nfev=values.size)
            row.count("better points", self.ledger.offer(points[:, values.argmin()], values.min()))
        return points[:, np.lexsort((values, missed))]

    def _descended(
        self, problem: Problem, start: np.ndarray, to_beat: float
    ) -> tuple[np.ndarray, float]:
        x, value, spent = searched_once(
            problem, self._model, start.astype(problem.dtype), self.ledger.room, to_beat
        )
        self.ledger.charge(nfev=spent, njev=spent)
        self.work += spent * self._price
        return x, value

    def descend_from(self, x: np.ndarray) -> None:
        """One local search, to its end."""
        self._offered(*self._descended(self.problem, x, np.inf))

    def begin_at(self, guess: np.ndarray) -> None:
        """Try the user's point as it is, since a local search may leave the feasible set."""
        point = self._as_points(guess[:, None])[:, 0]
        self.try_point(point, -np.inf)
        self.descend_from(point)

    def _integers_of(self, x: np.ndarray) -> bytes:
        return np.rint(x[list(self.problem.domain.integers)]).astype(float).tobytes()

    def _search_from(self, start: np.ndarray) -> None:
        """Search locally from the start, with the integers fixed at the nearest whole numbers."""
        self._searches += 1
        self._tries[self._integers_of(start)] += 1
        x, value = self._descended(self.problem, start, self.cutoff)
        has_improved = self._improves(value) and self._offered(x, value)
        self._failures = 0 if has_improved else self._failures + 1

    def _dived(self, start: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Solve with real variables, fix the half of the integers nearest to whole, and repeat."""
        problem, domain = self.problem, self.problem.domain
        loose, reals = np.array(domain.integers, int), dataclasses.replace(domain, integers=())
        low, high = (
            np.array(domain.where_integer(*ends), problem.dtype)
            for ends in ((low, problem.lower), (high, problem.upper))
        )
        while loose.size:
            relaxed = dataclasses.replace(problem, lower=low, upper=high, domain=reals)
            start, value = self._descended(relaxed, start, self.cutoff)
            if not self._improves(value):
                break
            distance = abs(np.rint(start) - start)[loose]
            count = (loose.size + np.count_nonzero(distance <= WHOLE) + 1) // 2
            fixed, loose = np.split(loose[np.argsort(distance, kind="stable")], [count])
            low[fixed] = high[fixed] = np.rint(start[fixed])
        return start

    def _anywhere(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        low, high = window(*without_far_sides(low, high))
        return low + self._random.uniform(size=low.shape) * (high - low)

    def search_box(self, box: Boxes) -> None:
        """The first searches, before any relaxation is solved."""
        problem, (low, high) = self.problem, (box.low[:, 0], box.high[:, 0])
        self._box = low, high
        if searches_in_turn(problem):
            near, far = window(*without_far_sides(low, high))
            # The very middle of a box is too often a stationary point.
            self._search_from(self._dived(near + OFF_MIDDLE * (far - near), low, high))
            return
        self.search_batch(np.array([self._anywhere(low, high) for _ in range(STARTS)]).T)

    def search_batch(
        self, starts: np.ndarray, *, may_hurry: bool = True, is_rough: bool = False
    ) -> bool:
        """Search from the columns, and tell whether that gained."""
        problem, before, count = self.problem, self.tally, starts.shape[1]
        finder = GraphFinder(is_rough=True) if is_rough else GraphFinder.of(problem, self._model)
        live = finder.affordable(problem, np.asarray(self.ledger.room), count)
        x, values, after = finder.searched(
            problem, self._model, before, starts.astype(problem.dtype), live, np.bool_(may_hurry)
        )
        spent = int(after.njev - before.njev)
        self.ledger.charge(nfev=spent, njev=spent)
        self.work += (
            self._price * spent / (1 if finder.runs_in_turn(problem) else min(count, STARTS))
        )
        is_gain = self._improves(values.min())
        return self._offered(x[:, values.argmin()], values.min()) and is_gain

    def search_best_of(self, starts: np.ndarray) -> bool:
        """The same with constraints, from the one that a penalty function shows to be best."""
        before = self.tally.fun
        with accounts.running(_PENALTY) as row:
            x, values, spent = penalty.screened(self.problem, self._model, starts, self.ledger.room)
        self.ledger.charge(nfev=spent, njev=spent)
        self.work, row.work = self.work + self._price * spent / STARTS, row.work + spent
        if self._improves(values.min()):
            self._search_from(x[:, values.argmin()])
        return bool(self.tally.fun < before)

    def _judged(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.work += self._price
        return self._values(points)

    def _values(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values at points, and by what share of its size each misses its worst constraint."""
        if (constraints := self.problem.constraints) is None or self._model.rows is None:
            return candidate(self._model.objective.computed(points)), np.zeros(points.shape[1])
        rows = self._model.rows.computed(points)
        missed = abs(constraints.excess(rows[1:].T)) / np.maximum(abs(rows[1:].T), 1)
        return candidate(rows[0]), candidate(missed).max(axis=1)

    def _as_points(self, x: np.ndarray) -> np.ndarray:
        problem = self.problem
        rounded = problem.domain.rounded(x).astype(problem.dtype)
        return np.clip(rounded, problem.lower[:, None], problem.upper[:, None])

    def _snapped(self, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The points, moved onto the jumps in their boxes. No relaxation can see those."""
        problem, function = self.problem, self._model.rows or self._model.objective
        if not jumps.can_jump(function):
            return x
        self.work += self._price
        flaws = function.values(low.astype(problem.dtype), high.astype(problem.dtype)).flaws
        may_jump = (flaws != CONTINUOUS).reshape(-1, flaws.shape[-1]).any(axis=0)
        domain = problem.lower[:, None], problem.upper[:, None]
        return jumps.snapped(function, domain, (low, high), x, may_jump)

    def _share(self, work: float) -> float:
        if self.tally.fun == np.inf:
            return _FIRST_SHARE
        least = max(_LEAST_SHARE, _SHARE_WHEN_LONG * min(work / _LONG, 1))
        return max(_FIRST_SHARE * 0.5 ** (self._failures / _PATIENCE), least)

    def try_solutions(
        self, x: np.ndarray, boxes: Boxes, work: float, is_urgent: bool = False
    ) -> None:
        """Look for points near the relaxations' solutions.

        A solution is NaN where there is none. `work` is what has been spent on bounds.
        """
        problem, (low, high, _, bounds) = self.problem, boxes
        x = np.clip(np.where(np.isnan(x), self._anywhere(low, high), x), low, high)
        x = self._snapped(x, low, high)
        values, missed = self._judged(points := self._as_points(x))
        lane = np.where(missed <= _NEARLY_MET, values, np.inf).argmin()
        is_better = missed[lane] <= _NEARLY_MET and self._improves(values[lane])
        if is_better and self._offered(points[:, lane], values[lane]):
            self.descend_from(self.tally.x)
        is_whole = (abs(problem.domain.rounded(x) - x) <= WHOLE).all(axis=0)
        tries = np.array([self._tries[self._integers_of(own)] for own in x.T])
        is_new = bool((is_whole & (tries == 0)).any())
        allowed = self._share(work) * work * (_WORTH_OF_NEW_INTEGERS if is_new else 1)
        for _ in _TURNS:
            if (
                not (
                    (is_urgent or self.work < allowed)
                    and bounds.min() <= self.cutoff
                    and self.ledger.room
                )
                or clock.is_over()
            ):
                return
            turn = _FROM_LOWEST if is_new else self._searches % len(_TURNS)
            merit = missed if turn == _FROM_NEAREST else bounds
            lane = np.lexsort((merit, tries, ~is_whole, bounds > self.cutoff))[0]
            self._search_from(self._start(turn, x[:, lane], low[:, lane], high[:, lane]))
            is_urgent = is_new = False
            tries[lane] += 1

    def _start(self, turn: int, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        domain = self.problem.domain
        if turn == _FROM_BESIDE_BEST and self.tally.fun < np.inf:
            is_changed = self._random.uniform(size=x.size) < min(_CHANGED_VARIABLES / x.size, 0.5)
            return np.where(is_changed, self._anywhere(*self._box), self.tally.x)
        if turn >= _FROM_ANYWHERE:
            return domain.where_integer(x, self._anywhere(*self._box))
        is_fractional = (abs(domain.rounded(x) - x) > WHOLE).any()
        return self._dived(x, low, high) if is_fractional and turn == _FROM_NEAREST else x

    def settle(self, x: np.ndarray, bounds: np.ndarray) -> None:
        """Give the best of some boxes, which are being closed, a last chance to yield a point."""
        lane = bounds.argmin()
        if bounds[lane] <= self.cutoff and not np.isnan(x[:, lane]).any():
            self.descend_from(self._as_points(x)[:, lane])
