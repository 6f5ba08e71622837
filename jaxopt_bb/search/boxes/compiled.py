"""The compiled loop of the search over boxes, which can be divided among cores and devices."""

import dataclasses
from typing import Any, ClassVar, Self

from jax import Array

from jaxopt_bb.arrays.pytrees import pytree
from jaxopt_bb.problem.problem import Problem, unlimited
from jaxopt_bb.search.boxes.minimum import Minimum
from jaxopt_bb.search.boxes.solvers import CompiledBoxes
from jaxopt_bb.search.boxes.state import BoxState, without_parts
from jaxopt_bb.search.boxes.step import BoxSearch
from jaxopt_bb.search.migration import with_verified_point
from jaxopt_bb.search.pools.shapes import Seats


@pytree
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class DeviceSearch(CompiledBoxes):
    parts: BoxSearch
    second_order_from: Array  # the evaluations after which an eager search turns it on

    takes_open_bounds: ClassVar[bool] = True
    closed_field: ClassVar[str | None] = "closed_bounds"

    @property
    def is_shareable(self) -> bool:
        return isinstance(self.parts.goal, Minimum)

    @property
    def fills_a_batch(self) -> bool:
        return super().fills_a_batch and not self.is_shareable

    def in_seat(self, seats: Seats) -> Self:
        apart = self.parts.decomposition and self.parts.decomposition.in_seat(seats.batch)
        parts = dataclasses.replace(self.parts, decomposition=apart)
        return dataclasses.replace(super().in_seat(seats), parts=parts)

    @property
    def _search(self) -> BoxSearch:
        return dataclasses.replace(self.parts, frontier=self.frontier(self.parts.frontier.domain))

    @property
    def grows_at(self) -> Any:
        return self.second_order_from

    def valid(self, problem: Problem) -> Array:
        return super().valid(problem) & self.parts.goal.tol.valid

    def init(self, problem: Problem) -> BoxState:
        return self._search.init(problem)

    def step(self, problem: Problem, state: BoxState) -> BoxState:
        if self.in_bursts:
            return self._search.burst(problem, state)
        return self._search.step(problem, state)

    def done(self, problem: Problem, state: BoxState) -> Array:
        is_slow = state.tally.nfev >= self.second_order_from
        return super().done(problem, state) | self.parts.is_hopeless(problem, state) | is_slow

    def with_second_order(self) -> Self:
        parts = dataclasses.replace(self.parts, second_order=True)
        return dataclasses.replace(self, parts=parts, second_order_from=unlimited())

    def next_phase(self, problem: Problem, state: BoxState) -> tuple[Self, BoxState] | None:
        if int(state.pool.size) and int(state.tally.nfev) >= int(self.second_order_from):
            return self.with_second_order(), state
        return super().next_phase(problem, state)

    def lower_bound(self, problem: Problem, state: BoxState) -> Array:
        return self.parts.lower_bound(state, self.open_bound(problem, state))

    def obstacle(self, problem: Problem, result: Any) -> str:
        return self.parts.obstacle(problem, result)

    def result(self, problem: Problem, state: BoxState) -> Any:
        return self.parts.result(problem, state, self.open_bound(problem, state))

    def restored(self, saved: Any) -> tuple[Self, BoxState]:
        return super().restored(without_parts(saved))

    def migrated(self, problem: Problem, state: BoxState, version: int) -> BoxState:
        return with_verified_point(problem, self.parts.verifier, state)
