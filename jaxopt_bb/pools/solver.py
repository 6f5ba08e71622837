"""What every branch and bound shares: its state, when it stops, and how its work is divided."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.arrays import placement
from jaxopt_bb.arrays.bursts import STEPS_OF_A_BURST
from jaxopt_bb.arrays.host import least
from jaxopt_bb.arrays.pytrees import static
from jaxopt_bb.pools import shared_batch
from jaxopt_bb.pools.pool import Packet, Pool, Popped
from jaxopt_bb.pools.shapes import Seating, Seats
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime.instances import Instances
from jaxopt_bb.runtime.solver import DivisibleSolver
from jaxopt_bb.runtime.tally import Tally

_PROBLEMS_PER_SEAT = 8  # with fewer, seats would be idle for much of the time

# A NamedTuple with a `pool`, a `tally` and the claim of its `best` point, which may be None. At
# the end the pool may be replaced by the least bound of its regions, or by None if it is empty.
State = Any


def suits_bursts(problem: Problem) -> bool:
    """An accelerator takes many steps between two tests, unless the user would see the padding."""
    return not (placement.on_cpu() or problem.is_observed)


@dataclasses.dataclass(frozen=True, eq=False)
class TreeSolver(DivisibleSolver):
    """A depth-first search in batches over the shared pool."""

    batch: int = static()
    spare_blocks: int = static()
    seating: Seating = static()
    in_bursts: bool = static(default=False)

    # The state's field that tells of the closed regions. Two merge into the least of each leaf.
    closed_field: ClassVar[str | None] = None

    @property
    def burst(self) -> int:
        return STEPS_OF_A_BURST if self.in_bursts else 1

    @abc.abstractmethod
    def bounds_of(self, problem: Problem, state: State, popped: Popped) -> Array:
        """A lower bound for each popped region."""

    def open_bound(self, problem: Problem, state: State) -> Array:
        """The least lower bound of the regions still open; +inf if there are none."""
        if not isinstance(state.pool, Pool):
            return jnp.asarray(jnp.inf if state.pool is None else state.pool, problem.dtype)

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

    def next_phase(self, problem: Problem, state: State) -> tuple[Self, State] | None:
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

    @property
    def fills_a_batch(self) -> bool:
        return placement.on_cpu()

    @property
    def fewest_together(self) -> int:
        seats = self.seating.lanes // self.seating.narrowest
        return 1 if self.fills_a_batch or seats < 2 else _PROBLEMS_PER_SEAT * seats

    @property
    def is_shareable(self) -> bool:
        """Whether several seats of a shared batch can work on one problem."""
        return self.closed_field is not None

    def with_closed(self, state: State, change: Callable[[Array], Array]) -> State:
        """Apply `change` to every leaf of the state's `closed_field`."""
        if (name := self.closed_field) is None:
            return state
        return state._replace(**{name: jax.tree.map(change, getattr(state, name))})

    def in_seat(self, seats: Seats) -> Self:
        """This solver, with the batch and the pool of one seat."""
        return dataclasses.replace(self, batch=seats.batch, spare_blocks=seats.spare_blocks)

    def run_all(self, instances: Instances) -> Any:
        seats = self.seating.for_problems(instances.count)
        if not self.is_shareable:
            seats = seats._replace(count=min(seats.count, instances.count))
        if self.fills_a_batch or seats.count < 2 or not instances.count:
            return instances.in_turn(type(self).run)
        structure = jax.tree.structure((self.in_seat(seats), instances.unpacked()[1]))
        seated = dataclasses.replace(instances, structure=structure)
        return shared_batch.solved(seated, seats, self.seating.most_records)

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
        if (name := self.closed_field) is not None:
            closed = [getattr(state, name) for state in states]
            leader = leader._replace(**{name: jax.tree.map(lambda *x: np.min(x, axis=0), *closed)})
        return jax.tree.map(np.array, leader._replace(pool=None, best=best))._replace(
            pool=Pool.merge([state.pool for state in states]),
            tally=Tally.combine([state.tally for state in states]),
        )
