"""The branch and bound searches of one `vmap`, in one batch.

The batch is divided into seats. Each seat has a small pool and works on one problem, and one step
moves all seats. A seat whose pool is empty takes the next problem. When none is left, it takes over
half of the regions of a busy seat. So easy problems leave early, and a hard one fills the batch.

All that is known of a problem, apart from its open regions, is kept once for that problem. Its
seats read it before each step, and merge what they found into it afterwards.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.arrays import placement
from jaxopt_bb.pools.pool import Pool
from jaxopt_bb.pools.shapes import Seats
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime import memory
from jaxopt_bb.runtime.instances import Instances
from jaxopt_bb.runtime.solver import Solver

# The first states of the waiting problems may take the memory of all pools, divided by this.
_SHARE_OF_FIRST_STATES = 2


class _Progress(NamedTuple):
    states: Any  # of each problem, without a pool
    given_up: Array  # for each problem, the least bound of the regions that it left open
    started: Array  # how many problems have had a seat
    owners: Array  # the problem of each seat
    pools: Pool  # of each seat


def _rows(tree: Any, numbers: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).at[numbers].get(mode="clip"), tree)


def _ranks(flags: Array) -> Array:
    """For each flag, how many before it are set."""
    place = jnp.arange(flags.size)
    return (flags & (place < place[:, None])).sum(axis=1, dtype=jnp.int32)


def _if(condition: Any, change: Any, operand: Any) -> Any:
    """A `cond` that changes its operand in place, which XLA does reliably only in a loop."""
    return lax.while_loop(
        lambda carry: carry[0], lambda carry: (np.False_, change(carry[1])), (condition, operand)
    )[1]


def _seated(progress: _Progress, seeds: Pool) -> _Progress:
    """Put the next problems into the seats that are free."""
    count, is_free = len(seeds.size), progress.pools.size == 0
    number = progress.started + _ranks(is_free)
    takes = is_free & (number < count)
    return progress._replace(
        started=progress.started + takes.sum(dtype=jnp.int32),
        owners=jnp.where(takes, number, progress.owners),
        pools=progress.pools.reseeded(_rows(seeds, number), takes),
    )


def _can_give(pools: Pool) -> Array:
    return pools.size > max(pools.batch // 2, 1)


def _rebalanced(progress: _Progress) -> _Progress:
    """The first free seat takes from the first busy one, the second from the second, and so on."""
    pools, is_free, is_busy = progress.pools, progress.pools.size == 0, _can_give(progress.pools)
    pairs = is_free[:, None] & is_busy & (_ranks(is_free)[:, None] == _ranks(is_busy))
    takes, donor = pairs.any(axis=1), jnp.argmax(pairs, axis=1)
    gives = pairs.any(axis=0)
    longest = jnp.where(gives, pools.size, 0).max()
    pools, packets = jax.vmap(Pool.donate, (0, 0, None))(pools, gives, longest)
    return progress._replace(
        owners=jnp.where(takes, progress.owners[donor], progress.owners),
        pools=jax.vmap(Pool.receive)(pools, _rows(packets, donor), takes),
    )


def _stepped(
    solver: Any, problem: Problem, state: Any, is_busy: Array, rank: Array, seats: Array
) -> tuple[Any, Any, Array]:
    """One of a problem's `seats` after a step, the work done, and whether it had to stop."""
    tally, is_stopped = state.tally, is_busy & solver.has_ended(problem, state)
    seats, rank = (own.astype(tally.nfev.dtype) for own in (jnp.maximum(seats, 1), rank))
    # A seat counts as if it had done its share of the work, and gets its share of the budget.
    own = tally._replace(nfev=-(-tally.nfev // seats), njev=-(-tally.njev // seats))
    # Only the first keeps up the share of local searches, or all would start theirs at once.
    own = own._replace(njev=jnp.where(rank > 0, own.njev + own.nfev + 1, own.njev))
    room = (problem.max_evals - tally.nfev + rank) // seats
    budget = own.nfev + jnp.where(is_busy & ~is_stopped, room, 0)
    state = solver.step(dataclasses.replace(problem, max_evals=budget), state._replace(tally=own))
    work = {name: count - own.counters[name] for name, count in state.tally.counters.items()}
    return state, work, is_stopped


def _merged(solver: Any, before: Any, after: Any, work: Any, peers: Array) -> Any:
    """Each seat's state with the work and the closed regions of its peers."""
    totals = {
        name: before.tally.counters[name] + jnp.where(peers, own, 0).sum(axis=1, dtype=own.dtype)
        for name, own in work.items()
    }
    after = after._replace(tally=after.tally._replace(**totals))
    return solver.with_closed(after, lambda own: jnp.where(peers, own, own[:, None]).min(axis=1))


def _given_up(seated: Instances, states: Any, is_stopped: Array, progress: _Progress) -> _Progress:
    """Drop the regions of the seats that have stopped, and keep their least bound."""
    pools = progress.pools
    stopped = dataclasses.replace(pools, size=jnp.where(is_stopped, pools.size, 0))
    bounds = seated.together(
        lambda solver, problem, state: solver.open_bound(problem, state),
        states._replace(pool=stopped),
    )
    return progress._replace(
        given_up=progress.given_up.at[progress.owners].min(bounds),
        pools=dataclasses.replace(pools, size=pools.size - stopped.size),
    )


def _refilled(progress: _Progress, seeds: Pool, *, is_shareable: bool) -> _Progress:
    """Give work to the seats that are free. One test tells whether there is any to hand out."""

    def is_wanted(own: _Progress, by_new_problems: Any) -> Array:
        may_share = _can_give(own.pools).any() & is_shareable
        return (own.pools.size == 0).any() & (by_new_problems | may_share)

    def refill(own: _Progress) -> _Progress:
        own = _seated(own, seeds)
        return _if(is_wanted(own, np.False_), _rebalanced, own) if is_shareable else own

    return _if(is_wanted(progress, progress.started < len(seeds.size)), refill, progress)


def _round(instances: Instances, seeds: Pool, progress: _Progress) -> _Progress:
    solver, count = instances.unpacked()[0], instances.count
    progress = _refilled(progress, seeds, is_shareable=solver.is_shareable)
    owners, is_busy = progress.owners, progress.pools.size > 0
    peers, seat = is_busy & (owners == owners[:, None]), jnp.arange(owners.size)
    seated, before = (
        instances.with_own(_rows(instances.own, owners)),
        _rows(progress.states, owners),
    )
    after, work, is_stopped = seated.together(
        _stepped,
        before._replace(pool=progress.pools),
        is_busy,
        (peers & (seat < seat[:, None])).sum(axis=1),
        peers.sum(axis=1),
    )
    pools, after = after.pool, _merged(solver, before, after._replace(pool=None), work, peers)
    # Of a problem's seats, the first with its best point speaks for all.
    best = after.tally.fun
    is_ahead = jnp.where(seat < seat[:, None], best <= best[:, None], best < best[:, None])
    place = jnp.where(is_busy & ~(peers & is_ahead).any(axis=1), owners, count)
    states = jax.tree.map(
        lambda old, new: old.at[place].set(new, mode="drop"), progress.states, after
    )
    progress = progress._replace(states=states, pools=pools)
    return _if(is_stopped.any(), lambda own: _given_up(seated, after, is_stopped, own), progress)


def _first_state(solver: Any, problem: Problem) -> Any:
    """A problem's first state. Its pool holds only the seeds, and none if it is invalid."""
    valid, problem = solver.checked(problem)
    state = dataclasses.replace(solver, spare_blocks=0).init(problem)
    size = jnp.where(valid, state.pool.size, 0)
    return state._replace(pool=dataclasses.replace(state.pool, size=size))


def _solved(instances: Instances, seats: Seats) -> Any:
    each = instances.in_turn if placement.on_cpu() else instances.together
    first, count = each(_first_state), instances.count
    seeds, dtype = first.pool, first.tally.fun.dtype
    pools = jax.vmap(lambda seed: seed.emptied(seats.spare_blocks))(
        _rows(seeds, np.zeros(seats.count, np.int32))
    )
    start = _Progress(
        first._replace(pool=None),
        jnp.full(count, jnp.inf, dtype),
        jnp.int32(0),
        jnp.zeros(seats.count, jnp.int32),
        pools,
    )
    with jax.named_scope("search"):
        end = lax.while_loop(
            lambda progress: (progress.started < count) | (progress.pools.size > 0).any(),
            lambda progress: _round(instances, seeds, progress),
            start,
        )
    return each(Solver.checked_result, end.states._replace(pool=end.given_up))


def solved(instances: Instances, seats: Seats, most_records: int) -> Any:
    """The results of instances whose solvers have the batch of one seat.

    A problem's first state needs memory before it has a seat, so very many are solved in waves.
    """
    count = instances.count
    first = jax.eval_shape(lambda own: own.in_turn(_first_state), instances)
    record = first.pool.rows * first.pool.records.dtype.itemsize
    room = most_records * record // _SHARE_OF_FIRST_STATES
    most_at_once = max(room * count // memory.bytes_of(first), seats.count)
    if count <= most_at_once:
        return _solved(instances, seats)
    waves = -(-count // most_at_once)
    numbers = np.arange(count + -count % waves, dtype=np.int32).reshape(waves, -1) % count
    results = lax.map(
        lambda own: _solved(instances.with_own(_rows(instances.own, own)), seats), numbers
    )
    return jax.tree.map(lambda leaf: leaf.reshape(numbers.size, *leaf.shape[2:])[:count], results)
