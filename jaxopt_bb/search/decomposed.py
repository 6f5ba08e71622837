"""The search on a plain box whose function decomposes, on the host.

The decomposition leads. The ordinary search joins in where it may know better: it proves a convex
chain, or a sum of squares with minimum 0, at its first box. In the end it takes over the remainder.
"""

from typing import Any, ClassVar

import numpy as np

from jaxopt_bb.arrays.host import Array, on_host
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime.solver import Solver
from jaxopt_bb.search.boxes.frontier import Stack
from jaxopt_bb.search.boxes.minimum import without_full_pool
from jaxopt_bb.search.boxes.state import BoxState, ClosedBounds
from jaxopt_bb.search.engines.decomposition.on_host import PartsSearch
from jaxopt_bb.search.engines.decomposition.structure import Structure
from jaxopt_bb.search.on_host import HostSearch
from jaxopt_bb.search.points.proposals import Proposals

_SHARE_OF_ORDINARY = 0.15  # of the decomposition's work
# The decomposition runs alone for this many rounds, in which small parts are nearly always done.
_ROUNDS_ALONE = 40
# With up to this many variables, the ordinary search may succeed where the decomposition does not.
# It then gets at least this share of the budget.
_MOST_FOR_ORDINARY, _SHARE_OF_BUDGET = 16, 0.5


class DecomposedSearch(Solver):
    """Runs a decomposition beside the `ordinary` search.

    Its state is that of the ordinary search; the decomposition changes its own in place.
    """

    runs_on_host: ClassVar[bool] = True

    def __init__(self, ordinary: HostSearch, structure: Structure, limit: float | None) -> None:
        self._ordinary, self._structure, self._memory_limit = ordinary, structure, limit

    def init(self, problem: Problem) -> BoxState:
        self._proposals = Proposals(problem, self._ordinary.parts.verifier)
        self._parts = PartsSearch(self._structure, self._proposals, self._memory_limit)
        self._ordinary_work, self._guess = 0.0, self._ordinary.parts.guess
        return self._ordinary.init(problem)

    @property
    def _is_ordinarys_turn(self) -> bool:
        parts = self._parts
        joins = self._structure.networks or parts.rounds >= _ROUNDS_ALONE
        cost = self._ordinary_work + self._ordinary.work_of_first_steps
        return not parts.can_go_on or bool(joins and cost < _SHARE_OF_ORDINARY * parts.work)

    def step(self, problem: Problem, state: BoxState) -> BoxState:
        proposals = self._proposals
        if self._guess is not None:
            proposals.begin_at(self._guess)
            self._guess = None
            return state._replace(tally=proposals.tally, best=proposals.best)
        if self._is_ordinarys_turn:
            before, state = self._ordinary.work(state), self._ordinary.step(problem, state)
            self._ordinary_work += self._ordinary.work(state) - before
            proposals.tally, proposals.best = state.tally, state.best
            return state
        self._parts.step()
        return state._replace(tally=proposals.tally, best=proposals.best)

    def _should_hand_over(self, problem: Problem, state: BoxState) -> bool:
        parts, structure = self._parts, self._structure
        if not parts.is_open:
            return True
        is_last = np.unique(structure.summand_of[parts.findings.is_open.any(axis=0)]).size == 1
        is_last &= not structure.networks and not structure.is_nested.any()
        has_spent = state.tally.nfev >= _SHARE_OF_BUDGET * problem.max_evals
        is_long = self._ordinary.work(state) >= self._ordinary.patience
        return bool(
            (is_last and parts.rounds >= _ROUNDS_ALONE)
            or (problem.size <= _MOST_FOR_ORDINARY and has_spent and is_long)
        )

    def _has_ended(self, problem: Problem, state: BoxState) -> bool:
        return self._parts.is_proved or self._ordinary.has_ended(problem, state)

    def done(self, problem: Problem, state: BoxState) -> Array:
        return self._has_ended(problem, state) or self._should_hand_over(problem, state)

    def next_phase(self, problem: Problem, state: BoxState) -> tuple[Any, BoxState] | None:
        with on_host():
            is_hopeless = self._parts.is_too_large and problem.size > _MOST_FOR_ORDINARY
            if self._has_ended(problem, state) or is_hopeless:
                return None
            remainder = self._parts.remainder()
            if not remainder.is_free.any():
                return None
            if remainder.slack > 0:
                roots, closed = remainder.root(problem), ClosedBounds.none(problem.dtype)
                state = state._replace(pool=Stack.of_boxes(roots), closed_bounds=closed)
            return self._ordinary, state._replace(remainder=remainder)

    def first_bytes(self, state: BoxState) -> int:
        return self._ordinary.first_bytes(state)

    def saved(self, state: BoxState) -> Any:
        return self._ordinary.saved(state._replace(parts=self._parts.saved()))

    def restored(self, saved: Any) -> tuple[Any, BoxState]:
        ordinary, state = self._ordinary.restored(saved)
        if state.remainder is not None:
            return ordinary, state
        self._proposals.tally, self._proposals.best = state.tally, state.best
        with on_host():
            self._parts.resume(saved.parts or {})
        return self, state

    def migrated(self, problem: Problem, state: BoxState, version: int) -> BoxState:
        state = self._ordinary.migrated(problem, state, version)
        self._proposals.tally, self._proposals.best = state.tally, state.best
        return state

    def lower_bound(self, problem: Problem, state: BoxState) -> Array:
        own = np.minimum(self._parts.bound, state.best.value)
        return np.maximum(self._ordinary.lower_bound(problem, state), own)

    def obstacle(self, problem: Problem, result: Any) -> str:
        return self._ordinary.obstacle(problem, result)

    def result(self, problem: Problem, state: BoxState) -> Any:
        parts, ordinary = self._parts, self._ordinary.result(problem, state)
        if ordinary.certified or parts.bound < ordinary.lower_bound:
            return ordinary
        goal: Any = self._ordinary.parts.goal
        is_open = parts.findings.is_open.any() or self._structure.is_in_rest.any()
        result = goal.result(
            problem, state._replace(closed_bounds=parts.closed), parts.bound, is_open
        )
        return without_full_pool(result, is_out_of_memory=parts.is_too_large)
