"""The search over boxes of the variables, on NumPy. It also finds out which contractors pay."""

import dataclasses
from typing import Any, ClassVar

import numpy as np

from jaxopt_bb.arrays import placement
from jaxopt_bb.arrays.cache import Recent
from jaxopt_bb.bounding.assessment import assess
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.contractor import Contractor
from jaxopt_bb.graph.model import Model
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.search.boxes.frontier import Stack
from jaxopt_bb.search.boxes.state import BoxState
from jaxopt_bb.search.boxes.step import MOST_CREDIT, BoxSearch, Goal
from jaxopt_bb.search.engines.decomposition.remainder import Remainder
from jaxopt_bb.search.engines.engine import Engine
from jaxopt_bb.search.ledger import Ledger
from jaxopt_bb.search.points.proposals import Proposals
from jaxopt_bb.search.policy import Policy
from jaxopt_bb.search.prices import CALL, ENTRY, Prices

_WORK_BETWEEN_SORTS = 0.3  # for each open box
_WIDTH_FOR_ALL_CORES = 8  # of a batch, against the usual one
_LEADS = 16  # of the best boxes, from which local searches may start
# Trying costly contractors on a sample costs about this many steps on few boxes. While they do not
# pay, the search does this many times as much other work between two such trials.
_STEPS_OF_A_TRIAL, _WORK_BETWEEN_TRIALS = 4, 6
# A contractor on trial joins if it leaves at most this share of the gap, on at least this share of
# a sample of so many boxes.
_SHARE_OF_GAP, _SHARE_OF_BOXES, _SAMPLE = 0.05, 0.5, 32
# One term that may jump costs a sum its mean-value form, whose advantage grows as boxes shrink.
_SHARE_BESIDE_A_JUMP = 0.4


@dataclasses.dataclass
class History:
    """What all searches for one goal on one graph have cost and learned so far."""

    work: float = 0
    costly_ones_pay: bool = False
    paying: set[str] = dataclasses.field(default_factory=set)  # of the contractors on trial
    relaxations_prove: bool = False


histories: Recent[History] = Recent(32)


def history_of(model: Model, goal: Goal) -> History:
    key: Any = model.objective.outputs, type(goal)
    return histories.get(key) or histories.put(key, History())


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A search over boxes, with the contractors that may join it later."""

    search: BoxSearch
    on_trial: tuple[Contractor, ...]
    costly: tuple[Contractor, ...]
    batch: int | None
    policy: Policy

    def fitted(self, problem: Problem) -> tuple[BoxSearch, Prices]:
        """The search with those that are known to pay, and with a batch to suit them."""
        search = self.search
        paying = history_of(search.model, search.goal).paying
        joined = (*search.contractors, *(each for each in self.on_trial if each.name in paying))
        search = dataclasses.replace(search, contractors=joined)
        prices = Prices.of(problem, search.model, joined, self.policy)
        width = _WIDTH_FOR_ALL_CORES if search.model.is_dense else 1 + search.is_dense
        frontier = prices.frontier(self.batch, problem.domain, width)
        return dataclasses.replace(search, frontier=frontier), prices

    def stays_on_host(self, search: BoxSearch, prices: Prices) -> bool:
        """Compiled for a CPU, dense contractors are only up to four times as fast.

        Linear bounds are no faster at all, since the host has them on all cores too.
        """
        if search.model.is_dense:
            return placement.on_cpu()
        return search.is_dense and prices.step < self.policy.dearest_step_to_stay

    def with_costly_ones(self, prices: Prices) -> Prices:
        """If those pay, they are compiled too, which takes longer."""
        if not (self.costly and history_of(self.search.model, self.search.goal).costly_ones_pay):
            return prices
        factor = self.policy.patience_factor_of_second_order
        return prices._replace(
            patience=factor * prices.patience, compiling=factor * prices.compiling
        )


class BoxEngine(Engine):
    """`problem` may be a part of the ledger's, if the rest has been closed for this engine.

    Alone it goes deep first. Beside other engines it goes `best_first`, so that its bound rises.
    """

    is_abandonable: ClassVar[bool] = True

    def __init__(self, ledger: Ledger, problem: Problem, recipe: Recipe, best_first: bool) -> None:
        self._ledger, self._problem, self._recipe = ledger, problem, recipe
        self.search, self.prices = recipe.fitted(problem)
        self.history = history_of(self.search.model, self.search.goal)
        # Its own counts set the size of its batches, and its share of local searches.
        state = self.search.init(problem)
        counts = state.tally._replace(njev=ledger.tally.njev) if best_first else ledger.tally
        self.state: Any = state._replace(tally=counts)
        self._is_best_first, self._sorted_at, self._bound_when_sorted = best_first, 0.0, -np.inf
        self._costly_tried_at = self._others_tried_at = 0.0
        # Earlier calls count towards compiling once they have used up the patience together.
        earlier = self.history.work + self.prices.of_shortest_search
        self.earlier_work = earlier if earlier >= self.patience else 0

    @property
    def stays_on_host(self) -> bool:
        return self._recipe.stays_on_host(self.search, self.prices)

    @property
    def prices_of_compiling(self) -> Prices:
        return self._recipe.with_costly_ones(self.prices)

    @property
    def patience(self) -> float:
        return self.prices_of_compiling.patience

    @property
    def _standing(self) -> Any:
        """Its state, with the ledger's best point."""
        tally = self.state.tally._replace(x=self._ledger.tally.x, fun=self._ledger.tally.fun)
        return self.state._replace(tally=tally, best=self._ledger.best)

    @property
    def is_open(self) -> bool:
        return self.is_unfinished and not self.search.is_hopeless(self._problem, self._standing)

    @property
    def is_unfinished(self) -> bool:
        return bool(self.state.pool.blocks)

    @property
    def is_out_of_reach(self) -> bool:
        goal: Any = self.search.goal
        return bool(goal.is_out_of_reach(self._problem, self._standing))

    @property
    def bound(self) -> float:
        is_stale = self._is_best_first and self.is_unfinished
        least = self._bound_when_sorted if is_stale else self.state.pool.least_bound(float)
        return float(np.minimum(least, self.search.listed_bound(self.state)))

    @property
    def nbytes(self) -> int:
        return sum(block.nbytes for block in self.state.pool.blocks)

    def open_boxes(self) -> Boxes:
        return self.state.pool.boxes(self._problem)

    def saved(self, state: BoxState) -> BoxState:
        return state._replace(credit=self.state.credit, archive=self.state.archive)

    def resume(self, state: Any) -> None:
        self.state, self.remainder = state._replace(parts=None), state.remainder
        self._ledger.close_all(self, state.closed_bounds)
        self._bound_when_sorted = state.pool.least_bound(float)

    def keep_to(self, remainder: Remainder, earlier: "BoxEngine | None") -> None:
        """Search only this. If nothing is settled, the `earlier` boxes are still those of it."""
        state = self.state._replace(pool=Stack.of_boxes(remainder.root(self._problem)))
        if earlier is not None and not remainder.slack > 0:
            state = earlier.state._replace(tally=self.state.tally)
        self.resume(state._replace(remainder=remainder))

    def step(self) -> None:
        ledger, search, before = self._ledger, self.search, self._standing
        is_paying = bool(before.credit == MOST_CREDIT)
        if self._recipe.costly and (is_paying or self._is_costly_trial_due):
            search = dataclasses.replace(search, costly=self._recipe.costly)
            before = before._replace(credit=np.maximum(before.credit, np.int32(MOST_CREDIT - 1)))
            self._costly_tried_at = self.work
        problem = dataclasses.replace(self._problem, max_evals=before.tally.nfev + ledger.room)
        self.state = after = search.step(problem, before)

        counts = {name: n - before.tally.counters[name] for name, n in after.tally.counters.items()}
        ledger.charge(**counts)
        ledger.offer_verified(after.tally, after.best)
        ledger.close_all(self, after.closed_bounds)
        work = self.prices.of_tally(after.tally._replace(**counts))
        if search.costly and before.credit > 0:
            work += self._price_of_costly(search, int(counts["nodes"]) * is_paying)
            self.history.costly_ones_pay |= is_paying and bool(after.credit == MOST_CREDIT)
        self.work, self.history.work = self.work + work, self.history.work + work
        # Cutting only raises bounds, so between two sorts the last least one still holds.
        pool = self.state.pool
        if self._is_best_first and self.work - self._sorted_at > _WORK_BETWEEN_SORTS * pool.size:
            self.state, self._sorted_at = self.state._replace(pool=pool.best_first()), self.work
            self._bound_when_sorted = pool.least_bound(float)
        self._try_others()

    @property
    def _is_costly_trial_due(self) -> bool:
        trial = _STEPS_OF_A_TRIAL * (self.prices.step + self._problem.size * self.prices.box)
        return self.work - self._costly_tried_at >= _WORK_BETWEEN_TRIALS * trial

    def _price_of_costly(self, search: BoxSearch, boxes: int) -> float:
        """They see only the boxes that are still open, which are about half."""
        prices = [each.price(self._problem, search.model) for each in search.costly]
        each = self.prices.box + ENTRY * sum(price.entries for price in prices)
        return self.prices.step + CALL * sum(price.calls for price in prices) + boxes * each / 2

    def _try_others(self) -> None:
        """Each time that the work has doubled, and once more before the search is compiled."""
        waiting = [each for each in self._recipe.on_trial if each.name not in self.history.paying]
        patience, last = self.patience, self._others_tried_at
        due = max(2 * last, self._recipe.policy.share_before_trials * self.prices.patience)
        if waiting and self.work >= (min(due, patience) if last < patience else due):
            self._others_tried_at = self.work
            self.history.paying |= {each.name for each in waiting if self._pays(each)}
            self.search, self.prices = self._recipe.fitted(self._problem)

    def _pays(self, contractor: Contractor) -> bool:
        """On the boxes that are next in turn."""
        problem, boxes, tally = self._problem, self.open_boxes(), self._ledger.tally
        (places,) = np.nonzero(~self.search.goal.is_rejected(boxes.bound, tally.fun))
        if not places.size or not np.isfinite(tally.fun):
            return False
        places = places[-_SAMPLE * 2 :: 2] if places.size > _SAMPLE else places
        sample = Boxes(*(field[..., places] for field in boxes))
        sample = sample._replace(bound=np.full_like(sample.bound, -np.inf))
        scope = self.search.scope(problem, self.search.goal, tally)
        tight = contractor.contract(scope, sample, np.asarray(np.inf, problem.dtype)).boxes.bound
        found = assess(problem, self.search.model, sample, tally.fun)
        centre = found.at_centre.high
        share = np.where(found.continuous, _SHARE_OF_GAP, _SHARE_BESIDE_A_JUMP)
        return (centre - tight < share * (centre - found.boxes.bound)).mean() >= _SHARE_OF_BOXES

    def propose(self, proposals: Proposals) -> None:
        """Let local searches start from the best boxes."""
        if self.is_unfinished:
            best = Boxes.of_records(self.state.pool.blocks[-1][:, -_LEADS:])
            proposals.try_solutions(np.full(best.low.shape, np.nan), best, self.work)

    def listing(self) -> Any:
        """The result, if the goal is a list."""
        state = self._standing._replace(tally=self._ledger.tally)
        return self.search.result(self._problem, state, state.pool.least_bound(self._problem.dtype))
