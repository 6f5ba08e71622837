"""What every branch and bound shares: its state, when it stops, and how its work is divided."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.arrays.pytrees import static
from jaxopt_bb.problem.checks import check_count
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime import backend, memory
from jaxopt_bb.runtime.checkpoint import may_have_been_misjudged
from jaxopt_bb.runtime.solver import DivisibleSolver
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.pool import Packet, Pool, Popped
from jaxopt_bb.search.verification import Claims

# To save memory the batch is first narrowed to this, and then the pool is made shallower.
_NARROW_BATCH, _FEWEST_BLOCKS = 16, 4


class Search(NamedTuple):
    pool: Pool
    tally: Tally
    lows: Any  # a pytree of findings, each combined over streams by its minimum
    notes: Any = None  # whatever else a method keeps
    best: Any = None  # the `Claims` of the best point, unless a given constant replaces enclosures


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
    def bounds_of(self, problem: Problem, state: Search, popped: Popped) -> Array:
        """A lower bound for each popped region."""

    def open_bound(self, problem: Problem, state: Search) -> Array:
        """The least lower bound of the regions still open; +inf if there are none."""
        if state.pool is None:
            return jnp.asarray(jnp.inf, problem.dtype)

        def drain(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            size, least = carry
            pool, popped = dataclasses.replace(state.pool, size=size).pop(self.batch)
            bounds = self.bounds_of(problem, state, popped)
            # `min` can drop a NaN, and a dropped bound would be a false proof.
            bounds = jnp.where(popped.live, jnp.where(jnp.isnan(bounds), -jnp.inf, bounds), jnp.inf)
            return pool.size, jnp.minimum(least, bounds.min())

        start = (state.pool.size, jnp.asarray(jnp.inf, problem.dtype))
        return lax.while_loop(lambda carry: carry[0] > 0, drain, start)[1]

    def done(self, problem: Problem, state: Search) -> Array:
        pool, tally = state.pool, state.tally
        spent = tally.nfev >= problem.max_evals
        return (pool.size == 0) | ~pool.has_room | spent | (tally.fun == -jnp.inf)

    def grown(self, state: Search) -> tuple[Self, Search] | None:
        pool = state.pool
        if int(pool.size) == 0 or int(pool.blocks_used) < pool.blocks:
            return None
        return self, state._replace(pool=Pool.merge([pool]))

    def trimmed(self, state: Search) -> Search:
        return state if int(state.pool.size) else state._replace(pool=None)  # type: ignore[arg-type]

    def saved(self, state: Search) -> Any:
        pool = Pool.merge([state.pool])
        contents: Any = {"blocks": pool.used_blocks(), "references": pool.used_references()}
        return state._replace(pool=contents)

    def restored(self, saved: Any) -> tuple[Self, Search]:
        # The batch size is the checkpoint's, even if this backend would choose another.
        narrowing = max(saved.pool["blocks"].shape[-1] // self.batch, 1)
        pool = Pool.holding(**saved.pool, capacity=self.spare_blocks // narrowing + 1)
        return dataclasses.replace(self, batch=pool.batch), saved._replace(pool=pool)

    def migrated(self, problem: Problem, state: Search) -> Search:
        """The best point is verified. If closed regions cannot be trusted, all is open again."""
        if state.best is None:
            return state
        if not self.still_holds(problem, state):
            state = jax.jit(self.init)(problem)._replace(tally=state.tally)
        unranked = state.tally._replace(fun=np.array(np.inf, problem.dtype))  # type: ignore[arg-type]
        point, claim = jax.jit(self.verified)(problem, state.tally.x, state.tally.fun)
        tally, best = claim.offered(point, unranked, Claims.none(problem))
        return state._replace(tally=tally, best=best)

    @abc.abstractmethod
    def verified(self, problem: Problem, x: Array, value: Array) -> tuple[Array, Claims]:
        """A point as a column, and its claim."""

    def still_holds(self, problem: Problem, state: Search) -> bool:
        """On the host: whether the regions that a search of format 1 closed can stay closed."""
        return not any(may_have_been_misjudged(f.program, problem.dtype) for f in problem.functions)

    def for_lanes(self) -> Self | None:
        # A CPU is already full with one lane's batch, and waits for no slower lane this way.
        if backend.on_cpu():
            return None
        return dataclasses.replace(self, batch=min(self.batch, 64))

    def lower_bound(self, problem: Problem, state: Search) -> Array:
        return self.result(problem, state).lower_bound

    def workload(self, state: Search) -> Array:
        return state.pool.size

    def donate(self, state: Search, wanted: Array) -> tuple[Search, Packet]:
        pool, packet = state.pool.donate(wanted)
        return state._replace(pool=pool), packet

    def receive(self, state: Search, packet: Packet) -> Search:
        return state._replace(pool=state.pool.receive(packet))

    def idle_copy(self, state: Search) -> Search:
        pool = state.pool
        empty = Pool.holding(pool.used_blocks()[:0], pool.used_references()[:0], pool.blocks)
        return Search(empty, state.tally.without_work(), *jax.tree.map(np.array, state[2:]))

    def merge(self, states: Sequence[Search]) -> Search:
        pools, tallies, lows, _, claims = zip(*states, strict=True)
        least = jax.tree.map(lambda *leaves: np.min(leaves, axis=0), *lows)
        best = None if claims[0] is None else min(claims, key=lambda claim: float(claim.rank))
        notes, best = self.merge_notes(states), jax.tree.map(np.array, best)
        return Search(Pool.merge(pools), Tally.combine(tallies), least, notes, best)

    def merge_notes(self, states: Sequence[Search]) -> Any:
        """On the host: by default, the notes of the stream that has the best point."""
        return jax.tree.map(np.array, min(states, key=lambda state: float(state.tally.fun)).notes)
