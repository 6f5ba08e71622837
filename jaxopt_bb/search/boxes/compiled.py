"""The compiled loop of the search over boxes, which can be divided among cores and devices."""

import dataclasses
from typing import Any, ClassVar, Self

from jax import Array

from jaxopt_bb.arrays.pytrees import pytree
from jaxopt_bb.bounding.contractor import Contractor
from jaxopt_bb.pools.shapes import Seats
from jaxopt_bb.problem.problem import Problem, unlimited
from jaxopt_bb.search.boxes.minimum import Minimum
from jaxopt_bb.search.boxes.solvers import CompiledBoxes
from jaxopt_bb.search.boxes.state import BoxState, with_remainder_read
from jaxopt_bb.search.boxes.step import BoxSearch
from jaxopt_bb.search.points.verification import with_verified_point


@pytree
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class DeviceSearch(CompiledBoxes):
    search: BoxSearch
    later: tuple[Contractor, ...]  # costly ones, which an eager search turns on if it is long
    later_from: Array  # in evaluations

    takes_open_bounds: ClassVar[bool] = True
    closed_field: ClassVar[str | None] = "closed_bounds"

    @property
    def name(self) -> str:
        return "boxes"

    @property
    def is_shareable(self) -> bool:
        return isinstance(self.search.goal, Minimum)

    @property
    def fills_a_batch(self) -> bool:
        return super().fills_a_batch and not self.is_shareable

    def in_seat(self, seats: Seats) -> Self:
        apart = self.search.decomposition and self.search.decomposition.in_seat(seats.batch)
        search = dataclasses.replace(self.search, decomposition=apart)
        return dataclasses.replace(super().in_seat(seats), search=search)

    @property
    def _search(self) -> BoxSearch:
        return dataclasses.replace(self.search, frontier=self.frontier(self.search.frontier.domain))

    @property
    def grows_at(self) -> Any:
        return self.later_from

    def valid(self, problem: Problem) -> Array:
        return super().valid(problem) & self.search.goal.tol.valid

    def init(self, problem: Problem) -> BoxState:
        return self._search.init(problem)

    def step(self, problem: Problem, state: BoxState) -> BoxState:
        if self.in_bursts:
            return self._search.burst(problem, state)
        return self._search.step(problem, state)

    def done(self, problem: Problem, state: BoxState) -> Array:
        is_slow = state.tally.nfev >= self.later_from
        return super().done(problem, state) | self.search.is_hopeless(problem, state) | is_slow

    def next_phase(self, problem: Problem, state: BoxState) -> tuple[Self, BoxState] | None:
        if int(state.pool.size) and int(state.tally.nfev) >= int(self.later_from):
            search = dataclasses.replace(self.search, costly=self.later)
            return dataclasses.replace(self, search=search, later=(), later_from=unlimited()), state
        return super().next_phase(problem, state)

    def lower_bound(self, problem: Problem, state: BoxState) -> Array:
        return self.search.lower_bound(state, self.open_bound(problem, state))

    def obstacle(self, problem: Problem, result: Any) -> str:
        return self.search.obstacle(problem, result)

    def result(self, problem: Problem, state: BoxState) -> Any:
        return self.search.result(problem, state, self.open_bound(problem, state))

    def restored(self, saved: Any) -> tuple[Self, BoxState]:
        return super().restored(with_remainder_read(saved)._replace(parts=None))

    def with_checked_point(self, problem: Problem, state: BoxState) -> BoxState:
        return with_verified_point(problem, self.search.verifier, state)
