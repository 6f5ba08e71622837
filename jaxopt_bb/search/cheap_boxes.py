"""The search over boxes of the variables, as one runner in a race. It goes best first."""

import dataclasses
from typing import Any

import numpy as np

from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.search.boxes.frontier import Stack
from jaxopt_bb.search.boxes.state import ClosedBounds
from jaxopt_bb.search.on_host import HostSearch
from jaxopt_bb.search.points.proposals import Proposals

_WORK_BETWEEN_SORTS = 0.3  # for each open box
_SAMPLE = 16  # of the best boxes, from which local searches may start


class CheapBoxes:
    """`problem` may be a part of the whole. `outside` then bounds the rest."""

    def __init__(
        self, search: HostSearch, problem: Problem, proposals: Proposals, outside: ClosedBounds
    ) -> None:
        self._search, self._problem, self._proposals, self._outside = (
            search,
            problem,
            proposals,
            outside,
        )
        state = search.init(problem)
        # The gradients so far count towards its share of local searches.
        self._state: Any = state._replace(tally=state.tally._replace(njev=proposals.tally.njev))
        self._work_before = search.work(self._state)
        self.work, self._sorted_at, self._open_bound = 0.0, 0.0, -np.inf

    def resume(self, boxes: Boxes) -> None:
        """Go on from these boxes, instead of the whole."""
        pool = Stack.of_boxes(boxes)
        self._state, self._open_bound = (
            self._state._replace(pool=pool),
            pool.least_bound(self._problem.dtype),
        )

    @property
    def is_open(self) -> bool:
        return bool(self._state.pool.blocks) and not self._search.parts.is_hopeless(
            self._problem, self._state
        )

    @property
    def is_out_of_reach(self) -> bool:
        tally = self._state.tally._replace(fun=self._proposals.tally.fun)
        goal: Any = self._search.parts.goal
        return bool(goal.is_out_of_reach(self._problem, self._state._replace(tally=tally)))

    @property
    def closed(self) -> ClosedBounds:
        return ClosedBounds(*np.minimum(self._state.closed_bounds, self._outside))

    @property
    def bound(self) -> float:
        open_bound = self._open_bound if self._state.pool.blocks else np.inf
        own = self._search.parts.proved_bound(
            self._state, np.asarray(open_bound, self._problem.dtype)
        )
        return float(min(own, *self._outside))

    @property
    def nbytes(self) -> int:
        return sum(block.nbytes for block in self._state.pool.blocks)

    def boxes(self) -> Boxes:
        return self._state.pool.boxes(self._problem)

    def step(self) -> None:
        proposals = self._proposals
        # Its own counts set the size of its batches.
        own: Any = self._state.tally._replace(x=proposals.tally.x, fun=proposals.tally.fun)
        problem = dataclasses.replace(self._problem, max_evals=own.nfev + proposals.room)
        state: Any = self._search.step(
            problem, self._state._replace(tally=own, best=proposals.best)
        )
        added = {name: count - own.counters[name] for name, count in state.tally.counters.items()}
        proposals.tally = proposals.tally._replace(x=state.tally.x, fun=state.tally.fun).add(
            **added
        )
        proposals.best, self.work = state.best, self._search.work(state) - self._work_before
        # Cutting only raises bounds, so the last least one still holds.
        if self.work - self._sorted_at > _WORK_BETWEEN_SORTS * state.pool.size:
            state, self._sorted_at = state._replace(pool=state.pool.best_first()), self.work
            self._open_bound = state.pool.least_bound(problem.dtype)
        self._state = state

    def propose(self) -> None:
        """Let local searches start from the best boxes."""
        if self._state.pool.blocks:
            best = Boxes.of_records(self._state.pool.blocks[-1][:, -_SAMPLE:])
            self._proposals.try_solutions(np.full(best.low.shape, np.nan), best, self.work)
