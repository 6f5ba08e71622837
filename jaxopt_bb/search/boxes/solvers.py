"""How the searches over boxes keep their open boxes, whether for a minimum or for a list.

On the host the boxes lie in a `Stack`, which grows as needed. Compiled, they lie in a `Pool` of
fixed size. Both are saved in the same form, and that is also how the host hands a search over.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from jaxopt_bb.arrays import placement
from jaxopt_bb.arrays.host import Array
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.pools.pool import Pool, Popped
from jaxopt_bb.pools.shapes import PoolShape
from jaxopt_bb.pools.solver import State, TreeSolver
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime import memory
from jaxopt_bb.runtime.archive import Archive
from jaxopt_bb.runtime.solver import Solver
from jaxopt_bb.search.boxes.frontier import PoolFrontier, Stack


def _share_of_volume(problem: Problem, stack: Stack) -> float:
    """The open boxes' share of the whole volume, along the variables that are not fixed."""
    boxes, width = stack.boxes(problem), np.asarray(problem.width)
    sides = (boxes.high - boxes.low)[width > 0] / width[width > 0, None]
    return min(float(sides.prod(axis=0).sum()), 1)


@dataclasses.dataclass(frozen=True, eq=False)
class CompiledBoxes(TreeSolver):
    """A compiled search over boxes. Its state's `archive` is None if no list is wanted."""

    def frontier(self, domain: Domain) -> PoolFrontier:
        return PoolFrontier(self.batch, self.spare_blocks, domain)

    def bounds_of(self, problem: Problem, state: State, popped: Popped) -> Array:
        return state.pool.read(popped.address, state.pool.rows - 1)

    def open_share(self, problem: Problem, state: State) -> float:
        stack = Stack.of_blocks(state.pool.used_blocks(), state.pool.used_references())
        return _share_of_volume(problem, stack)

    def trimmed(self, state: State) -> State:
        """The pool's least bound stands in for it, so that one ending serves pools of any size."""
        least = np.asarray(np.inf, state.tally.fun.dtype)
        if int(state.pool.size):
            stack = Stack.of_blocks(state.pool.used_blocks(), state.pool.used_references())
            least = np.fmax(stack.least_bound(least.dtype), -least)
        return state._replace(pool=placement.placed(least))

    def idle_copy(self, state: State) -> State:
        copy = super().idle_copy(state)
        if copy.archive is not None:
            copy.archive.entries.fun[:] = np.inf
        return copy

    def merge(self, states: Sequence[State]) -> State:
        archives = [state.archive for state in states if state.archive is not None]
        return super().merge(states)._replace(archive=Archive.union(archives) if archives else None)


class HostBoxes(Solver):
    """`pool` gives the shape of the compiled search, for which it must ask the device."""

    runs_on_host: ClassVar[bool] = True

    def __init__(
        self, problem: Problem, pool: Callable[[], PoolShape], memory_limit: float | None
    ) -> None:
        self._problem, self._pool = problem, pool
        self._record_bytes = Boxes.record_bytes(problem)
        self._most_bytes = memory.first_buffers(memory_limit or memory.CPU_LIMIT)

    def has_outgrown_host(self, state: State) -> bool:
        return state.pool.size * self._record_bytes > self._most_bytes

    def first_bytes(self, state: State) -> int:
        batch, spare_blocks, _ = self._pool()
        return Pool.bytes_for(spare_blocks + 1, batch, self._record_bytes) + memory.bytes_of(state)

    def open_share(self, problem: Problem, state: State) -> float:
        return _share_of_volume(problem, state.pool)

    def saved(self, state: State) -> Any:
        rows, dtype = Boxes.record_rows(self._problem), self._problem.dtype
        return state._replace(pool=state.pool.in_blocks(rows, self._pool().batch, dtype))

    def restored(self, saved: Any) -> tuple[Any, State]:
        return self, saved._replace(pool=Stack.of_blocks(**saved.pool))
