"""The search over boxes on NumPy, which starts at once and hands over when compiling pays.

NumPy is 5 to 20 times slower than compiled code, but most searches end long before XLA would
have compiled theirs. So a search stays on the host until it has cost about a third as much
as compiling would. The work is counted, not timed, so that runs repeat. A search with affine forms
stays for good: compiled, those are only up to four times as fast.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.cache import Recent
from jaxopt_bb.arrays.host import Array, on_host
from jaxopt_bb.bounding.affine_bounds import AffineBounds
from jaxopt_bb.bounding.lifted_boxes import compiled_bounds
from jaxopt_bb.graph.evaluation.enclosure import CURVATURES, SLOPES, VALUES
from jaxopt_bb.graph.model import FEWEST_BOXES, Model
from jaxopt_bb.local.finders import STARTS, compiled_finder, searches_in_turn
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.affine_trial import paying_forms
from jaxopt_bb.search.boxes.compiled import DeviceSearch
from jaxopt_bb.search.boxes.frontier import StackFrontier
from jaxopt_bb.search.boxes.minimum import Minimum
from jaxopt_bb.search.boxes.solvers import HostBoxes
from jaxopt_bb.search.boxes.state import BoxState, without_parts
from jaxopt_bb.search.boxes.step import MOST_CREDIT
from jaxopt_bb.search.engines.relaxed.trial import after_trial
from jaxopt_bb.search.migration import with_verified_point

# The search counts its work instead of timing it, so that a run repeats exactly. The unit is a
# microsecond of a typical core. These are the prices of one interval addition on an array, and of
# each entry of that array.
CALL, ENTRY = 50, 0.018
# Besides evaluating the graph, a step costs this many such calls, this many entries for each
# variable, and this many more calls if there are constraints.
STEP_CALLS, STEP_ENTRIES, _CONSTRAINED_CALLS = 30, 20, 150
# A call in plain floating point takes this share of an interval's.
_AT_POINTS = 0.2
# A search moves to compiled code after this much work on NumPy: its patience. Each group of the
# graph adds to that, and so do constraints, because they make compiling slower.
_PATIENCE, _PATIENCE_PER_GROUP, _PATIENCE_WITH_CONSTRAINTS = 1.2e6, 1e4, 4e6
# Beyond about this many groups, each group takes longer to compile, by up to this factor.
_DEEP, _MOST_IF_DEEP = 150, 12
# Second-order bounds take this many times as long to compile, so the search waits that much longer.
_PATIENCE_FOR_SECOND_ORDER = 3
# Even the easiest search takes this many steps and gradients.
_FEWEST_STEPS, _FEWEST_GRADIENTS = 2, 60
# Trying second-order bounds on a sample costs about this many steps on few boxes. While they do not
# pay, the search does this many times as much other work between two such trials.
_STEPS_OF_A_TRIAL, _WORK_BETWEEN_TRIALS = 4, 6
# Larger arrays leave the cache, and a step on more boxes than this wastes many of them.
_MOST_ENTRIES, _MOST_ENTRIES_WITH_FORMS, _MOST_LANES = 2**22, 2**23, 2048
# With more variables than this, a linear relaxation is tried early: after this share of the
# patience.
_MOST_FOR_CHEAP_BOXES, _SHARE_BEFORE_RELAXATION = 10, 0.1
# Affine forms cost as much as this many interval evaluations, and this many more for each variable.
# A fit adds this many calls to a step, and this many entries for each square and variable.
_FORMS, _FORMS_PER_VARIABLE, _CALLS_OF_A_FIT, _ENTRIES_OF_A_FIT = 4, 0.5, 100, 8
_SHARE_BEFORE_FORMS = 0.1
# A fit whose step costs more than this, as with a long loop, is compiled after all.
_DEAREST_STEP_TO_STAY = 6e5
_DEFAULT_WORK_OF_A_FIT = 6e7
_LARGE_BLOCK = 30 * 2**20  # bytes


class Prices(NamedTuple):
    """What the parts of a search cost."""

    step: float
    box: float
    gradient: float
    patience: float  # the work after which it hands over

    @classmethod
    def of(cls, problem: Problem, model: Model, affine: AffineBounds | None = None) -> "Prices":
        enclosure, rows = model.rows or model.objective, 1
        values, slopes = enclosure.costs(VALUES), enclosure.costs(SLOPES)
        calls, patience = values.calls + slopes.calls + STEP_CALLS, _PATIENCE
        lanes = 1 if searches_in_turn(problem) else STARTS
        gradient = _AT_POINTS * (
            CALL * (slopes.calls + STEP_CALLS) / lanes + ENTRY * slopes.entries
        )
        if problem.constraints is not None:
            rows += problem.constraints.lower.size
            calls, patience = calls + _CONSTRAINED_CALLS, patience + _PATIENCE_WITH_CONSTRAINTS
        entries = values.entries + slopes.entries + STEP_ENTRIES * problem.size * rows
        groups = values.code + slopes.code
        patience += _PATIENCE_PER_GROUP * groups * min(1 + (groups / _DEEP) ** 2, _MOST_IF_DEEP)
        if affine is not None:
            calls += 2 * _FORMS * values.calls + _CALLS_OF_A_FIT
            entries += (_FORMS + _FORMS_PER_VARIABLE * problem.size) * values.entries
            entries += _ENTRIES_OF_A_FIT * affine.fit.count * problem.size
        return cls(CALL * calls, ENTRY * entries, gradient, patience)

    def of_tally(self, tally: Tally) -> float:
        steps, boxes, gradients = int(tally.nit), int(tally.nodes), int(tally.njev)
        return self.step * steps + self.box * boxes + self.gradient * gradients

    @property
    def of_shortest_search(self) -> float:
        return _FEWEST_STEPS * (self.step + 2 * self.box) + _FEWEST_GRADIENTS * self.gradient

    def frontier(self, batch: int | None, domain: Domain, most_entries: int) -> StackFrontier:
        """Few boxes are cut until their entries cost as much as the step's calls do."""
        if batch is not None:
            return StackFrontier(batch, max(batch, 2), domain)
        most = min(max(int(most_entries * ENTRY / self.box), 2), _MOST_LANES)
        return StackFrontier(min(max(int(self.step / self.box), 2), most // 2), most, domain)


@dataclasses.dataclass
class History:
    """What all searches for one goal on one graph have cost and learned so far."""

    work: float = 0
    second_order_pays: bool = False
    paying_forms: AffineBounds | None = None
    relaxation_proves: bool | None = None  # None until it has been tried


_histories: Recent[History] = Recent(32)


def _keep_freed_memory() -> None:
    """Otherwise a quarter of the time goes into page faults.

    glibc hands freed memory back to the system, until it has seen a larger block freed.
    """
    np.empty(_LARGE_BLOCK, np.uint8)


class HostSearch(HostBoxes):
    """`planned` is the same search with the shape of its pool, and no compiled finder yet."""

    def __init__(
        self,
        problem: Problem,
        planned: DeviceSearch,
        batch: int | None,
        may_use_second_order: bool,
        memory_limit: float | None,
    ) -> None:
        super().__init__(problem, planned.frontier(problem.domain), memory_limit)
        self._planned, model = planned, planned.parts.model
        self.parts = dataclasses.replace(planned.parts, affine=AffineBounds.of(problem, model))
        self._batch, self._work_at_trial_of_forms = batch, 0.0
        self._may_use_second_order = may_use_second_order
        self.may_relax = isinstance(self.parts.goal, Minimum)
        self._second_order_work = self._work_at_last_trial = 0.0
        self._discarded: Tally | None = None  # the counts of a search that had to start again
        _keep_freed_memory()
        key: Any = (model.objective.outputs, type(self.parts.goal))
        self._history = _histories.get(key) or _histories.put(key, History())
        self._is_fit = self.parts.affine is not None
        self._use_forms(
            self.parts.affine or (self._history.paying_forms if self._may_try_forms else None)
        )

    def _use_forms(self, affine: AffineBounds | None) -> None:
        self._prices = Prices.of(self._problem, self.parts.model, affine)
        most = _MOST_ENTRIES if affine is None else _MOST_ENTRIES_WITH_FORMS
        frontier = self._prices.frontier(self._batch, self._problem.domain, most)
        self.parts = dataclasses.replace(self.parts, frontier=frontier, affine=affine)

    @property
    def _stays(self) -> bool:
        return self.parts.affine is not None and self._prices.step < _DEAREST_STEP_TO_STAY

    def default_budget(self, if_compiled: int) -> int:
        """A fit stays on NumPy, where the budget of a compiled search could last an hour."""
        if not (self._is_fit and self._stays):
            return if_compiled
        return min(if_compiled, max(int(_DEFAULT_WORK_OF_A_FIT / self._prices.box), FEWEST_BOXES))

    @property
    def _may_try_forms(self) -> bool:
        is_small = self._problem.size <= _MOST_FOR_CHEAP_BOXES
        return is_small and self._problem.constraints is None and self.parts.affine is None

    def _try_forms(self, problem: Problem, state: BoxState) -> None:
        work = self.work(state)
        due = max(2 * self._work_at_trial_of_forms, _SHARE_BEFORE_FORMS * self._prices.patience)
        if self._may_try_forms and work >= min(due, self.patience):
            self._work_at_trial_of_forms = work
            self._history.paying_forms = paying_forms(problem, self.parts, state)
            self._use_forms(self._history.paying_forms)

    @property
    def work_of_first_steps(self) -> float:
        return self._prices.of_shortest_search

    @property
    def should_be_compiled(self) -> bool:
        """Whether to compile at once: earlier calls have used up the patience, or this one will."""
        is_long = self._history.work + self.work_of_first_steps >= self.patience
        return is_long and not self._history.relaxation_proves and not self._stays

    @property
    def _needs_second_order(self) -> bool:
        return self._may_use_second_order and self._history.second_order_pays

    @property
    def patience(self) -> float:
        factor = _PATIENCE_FOR_SECOND_ORDER if self._needs_second_order else 1
        return factor * self._prices.patience

    def compiled(self) -> DeviceSearch:
        problem, parts = self._problem, self._planned.parts
        lifted = compiled_bounds(problem, parts.model)
        parts = dataclasses.replace(
            parts, finder=compiled_finder(problem, parts.model, None), lifted=lifted
        )
        search = dataclasses.replace(self._planned, parts=parts)
        return search.with_second_order() if self._needs_second_order else search

    def work(self, state: BoxState) -> float:
        discarded = 0 if self._discarded is None else self._prices.of_tally(self._discarded)
        return self._prices.of_tally(state.tally) - discarded + self._second_order_work

    def init(self, problem: Problem) -> BoxState:
        return self.parts.init(problem)

    def step(self, problem: Problem, state: BoxState) -> BoxState:
        before, parts, history = self.work(state), self.parts, self._history
        is_paying = bool(state.credit == MOST_CREDIT)
        if self._may_use_second_order and (is_paying or self._is_trial_due(before)):
            parts, self._work_at_last_trial = dataclasses.replace(parts, second_order=True), before
            state = state._replace(credit=np.maximum(state.credit, np.int32(MOST_CREDIT - 1)))
        after = parts.step(problem, state)
        if parts.second_order and state.credit > 0:
            boxes = int(after.tally.nodes - state.tally.nodes) * is_paying
            self._second_order_work += self._price_of_second_order(boxes)
            history.second_order_pays |= is_paying and bool(after.credit == MOST_CREDIT)
        history.work += self.work(after) - before
        self._try_forms(problem, after)
        if self._is_relaxation_due(after) and not self.has_ended(problem, after):
            after, self.may_relax = after_trial(problem, parts, after), False
            history.relaxation_proves = not after.pool.size
        return after

    def _is_relaxation_due(self, state: BoxState) -> bool:
        """Late, unless there are too many variables for cheap boxes to be of much use."""
        if not self.may_relax:
            return False
        size = self._problem.size if state.remainder is None else state.remainder.is_free.sum()
        share = _SHARE_BEFORE_RELAXATION if size > _MOST_FOR_CHEAP_BOXES else 1
        return self._history.relaxation_proves or self.work(state) >= share * self.patience

    def _is_trial_due(self, work: float) -> bool:
        trial = _STEPS_OF_A_TRIAL * (self._prices.step + self._problem.size * self._prices.box)
        return work - self._work_at_last_trial >= _WORK_BETWEEN_TRIALS * trial

    def _price_of_second_order(self, boxes: int) -> float:
        """About half of the boxes are still open, and each of those has a matrix to factor."""
        model, size, prices = self.parts.model, self._problem.size + 1, self._prices
        costs = (model.rows or model.objective).costs(CURVATURES)
        each = prices.box + ENTRY * (costs.entries + 2 * size**3)
        return prices.step + CALL * (costs.calls + STEP_CALLS * size) + boxes * each / 2

    def has_ended(self, problem: Problem, state: BoxState) -> bool:
        spent = state.tally.nfev >= problem.max_evals or state.tally.fun == -np.inf
        return bool(not state.pool.size or spent or self.parts.is_hopeless(problem, state))

    def done(self, problem: Problem, state: BoxState) -> Array:
        is_long = self.work(state) >= self.patience and not self._stays
        return is_long or self.has_outgrown_host(state) or self.has_ended(problem, state)

    def next_phase(self, problem: Problem, state: BoxState) -> tuple[Any, BoxState] | None:
        with on_host():
            if self.has_ended(problem, state):
                return None
        self._history.work = max(self._history.work, self.patience)
        return self.compiled().restored(self.saved(state))

    def restored(self, saved: Any) -> tuple[Any, BoxState]:
        return super().restored(without_parts(saved))

    def migrated(self, problem: Problem, state: BoxState, version: int) -> BoxState:
        self._discarded = state.tally
        return with_verified_point(problem, self.parts.verifier, state)

    def lower_bound(self, problem: Problem, state: Any) -> Array:
        return self.parts.lower_bound(state, state.pool.least_bound(problem.dtype))

    def obstacle(self, problem: Problem, result: Any) -> str:
        return self.parts.obstacle(problem, result)

    def result(self, problem: Problem, state: Any) -> Any:
        return self.parts.result(problem, state, state.pool.least_bound(problem.dtype))
