"""What every branch and bound shares: its state, when it stops, and how its work is divided."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.arrays import placement
from jaxopt_bb.arrays.host import least
from jaxopt_bb.arrays.pytrees import static
from jaxopt_bb.problem.checks import check_count
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime import backend, memory
from jaxopt_bb.runtime.solver import DivisibleSolver
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.pool import Packet, Pool, Popped

T = TypeVar("T")

# To save memory the batch is first narrowed to this, and then the pool is made shallower.
_NARROW_BATCH, _FEWEST_BLOCKS = 16, 4


# A NamedTuple with a `pool`, a `tally` and the claim of its `best` point, which may be None.
State = Any


def least_of_each(trees: Sequence[T]) -> T:
    """On the host: the least of every leaf."""
    return jax.tree.map(lambda *leaves: np.min(leaves, axis=0), *trees)


def check_pool_settings(batch: int | None, capacity: int | None) -> None:
    """Raise unless the two settings of the pool are usable."""
    if capacity is not None:
        check_count("capacity", capacity)
    if batch is not None:
        check_count("batch", batch)
        if batch & (batch - 1):
            raise ValueError(f"batch must be a power of two, such as 256, not {batch}.")


def pool_shape(
    batch: int | None,
    capacity: int | None,
    memory_limit: float | None,
    *,
    cpu_batch: int,
    depth: int,
    record_bytes: int,
    working_bytes: int,
) -> tuple[int, int]:
    """The batch size and the number of free blocks, by default one for each level of `depth`.

    `working_bytes` is what one lane of a step needs. Settings that the user gave are kept.
    """
    room = memory.first_buffers(memory_limit)
    if batch is None:
        batch = backend.batch_size(cpu_batch, bytes_per_lane=depth * record_bytes + working_bytes)
        # A small pool gets further with narrow steps.
        while capacity is not None and batch > 1 and batch * 16 > capacity:
            batch //= 2
        while batch > _NARROW_BATCH and capacity is None and batch * depth * record_bytes > room:
            batch //= 2
        while batch > 2 and batch * (working_bytes + _FEWEST_BLOCKS * record_bytes) > 2 * room:
            batch //= 2
    if capacity is not None:
        return batch, -(-capacity // batch)
    return batch, max(min(depth, int(room // (batch * record_bytes))), _FEWEST_BLOCKS)


@dataclasses.dataclass(frozen=True, eq=False)
class TreeSolver(DivisibleSolver):
    """A depth-first search in batches over the shared pool."""

    batch: int = static()
    spare_blocks: int = static()

    @abc.abstractmethod
    def bounds_of(self, problem: Problem, state: State, popped: Popped) -> Array:
        """A lower bound for each popped region."""

    def open_bound(self, problem: Problem, state: State) -> Array:
        """The least lower bound of the regions still open; +inf if there are none."""
        if state.pool is None:
            return jnp.asarray(jnp.inf, problem.dtype)

        def read_on(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start, lowest = carry
            regions = state.pool.peek(start)
            bounds = self.bounds_of(problem, state, regions)
            # `min` can drop a NaN, and a dropped bound would be a false proof.
            bounds = jnp.where(jnp.isnan(bounds), -jnp.inf, bounds)
            return start + state.pool.batch, jnp.minimum(lowest, least(bounds, regions.live))

        first = (jnp.int32(0), jnp.asarray(jnp.inf, problem.dtype))
        return lax.while_loop(lambda carry: carry[0] < state.pool.size, read_on, first)[1]

    def done(self, problem: Problem, state: State) -> Array:
        pool, tally = state.pool, state.tally
        spent = tally.nfev >= problem.max_evals
        return (pool.size == 0) | ~pool.has_room | spent | (tally.fun == -jnp.inf)

    def grown(self, problem: Problem, state: State) -> tuple[Self, State] | None:
        pool = state.pool
        if int(pool.size) == 0 or int(pool.blocks_used) < pool.blocks:
            return None
        return self, state._replace(pool=Pool.merge([pool]))

    def trimmed(self, state: State) -> State:
        return state if int(state.pool.size) else state._replace(pool=None)

    def saved(self, state: State) -> Any:
        pool = Pool.merge([state.pool])
        contents: Any = {"blocks": pool.used_blocks(), "references": pool.used_references()}
        return state._replace(pool=contents)

    def restored(self, saved: Any) -> tuple[Self, State]:
        # The batch size is the checkpoint's, even if this backend would choose another.
        narrowing = max(saved.pool["blocks"].shape[-1] // self.batch, 1)
        pool = Pool.holding(**saved.pool, capacity=self.spare_blocks // narrowing + 1)
        return dataclasses.replace(self, batch=pool.batch), saved._replace(pool=pool)

    def for_lanes(self) -> Self | None:
        # A CPU is already full with one lane's batch, and waits for no slower lane this way.
        if placement.on_cpu():
            return None
        return dataclasses.replace(self, batch=min(self.batch, 64))

    def lower_bound(self, problem: Problem, state: State) -> Array:
        return self.result(problem, state).lower_bound

    def workload(self, state: State) -> Array:
        return state.pool.size

    def donate(self, state: State, wanted: Array) -> tuple[State, Packet]:
        pool, packet = state.pool.donate(wanted)
        return state._replace(pool=pool), packet

    def receive(self, state: State, packet: Packet) -> State:
        return state._replace(pool=state.pool.receive(packet))

    def idle_copy(self, state: State) -> State:
        pool = state.pool
        empty = Pool.holding(pool.used_blocks()[:0], pool.used_references()[:0], pool.blocks)
        copy = jax.tree.map(np.array, state._replace(pool=None))
        return copy._replace(pool=empty, tally=state.tally.without_work())

    def merge(self, states: Sequence[State]) -> State:
        """What a method keeps besides is that of the stream with the best point."""
        leader = min(states, key=lambda state: float(state.tally.fun))
        claims = [state.best for state in states if state.best is not None]
        best = min(claims, key=lambda claim: float(claim.rank), default=None)
        return jax.tree.map(np.array, leader._replace(pool=None, best=best))._replace(
            pool=Pool.merge([state.pool for state in states]),
            tally=Tally.combine([state.tally for state in states]),
        )
