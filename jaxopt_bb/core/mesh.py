"""One search on many devices, in one process or several: the rounds of `streams`, by collectives.

Every device has its own state. Before each round they share the best point and the budget, and a
device without work takes a packet from the one 1, 2, 4, ... places before it.
"""

import dataclasses
import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxopt_bb.core.options import AXIS
from jaxopt_bb.core.problem import Problem
from jaxopt_bb.core.programs import advance, paced, programs_for
from jaxopt_bb.core.solver import DivisibleSolver
from jaxopt_bb.core.watch import Watch, Wishes

_STEPS_PER_ROUND = 128


def _with_best_of_all(state: Any) -> Any:
    tally = state.tally
    everyone = lax.all_gather(jnp.append(tally.x, tally.fun), AXIS)
    best = everyone[jnp.argmin(everyone[:, -1])]
    return state._replace(tally=tally._replace(x=best[:-1], fun=best[-1]))


def _rebalanced(solver: DivisibleSolver, state: Any, count: int, any_idle: Array) -> Any:
    shifts = [2**k for k in range((count - 1).bit_length())]
    sends = [
        functools.partial(
            lax.ppermute, axis_name=AXIS, perm=[(i, (i + s) % count) for i in range(count)]
        )
        for s in shifts
    ]

    def pass_on(k: Array, state: Any) -> Any:
        loads = lax.all_gather(solver.workload(state), AXIS)
        target = (lax.axis_index(AXIS) + (1 << k.astype(jnp.int32))) % count
        state, packet = solver.donate(state, loads[target] == 0)
        return solver.receive(state, lax.switch(k, sends, packet))

    return lax.fori_loop(0, jnp.where(any_idle, len(shifts), 0), pass_on, state)


def _run_rounds(
    count: int, solver: DivisibleSolver, problem: Problem, states: Any, asked: Array
) -> Any:
    """On one device. `asked` is minus the rounds to run, and then this process's wishes."""
    asked = lax.pmax(asked[0], AXIS)

    def census(state: Any, done: Array) -> Array:
        """Over all devices: the evaluations, and how many are busy and how many stuck."""
        busy = solver.workload(state) > 0
        own = [state.tally.nfev, busy, busy & done]
        return lax.psum(jnp.stack([value.astype(state.tally.nfev.dtype) for value in own]), AXIS)

    def can_go_on(totals: Array) -> Array:
        return (totals[1] > 0) & (totals[2] == 0)

    def run_round(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state, totals, rounds = carry
        state = _rebalanced(solver, _with_best_of_all(state), count, totals[1] < count)
        budget = state.tally.nfev + (problem.max_evals - totals[0]) // count
        own = dataclasses.replace(problem, max_evals=budget)
        state, done, _ = advance(solver, own, state, jnp.int32(_STEPS_PER_ROUND))
        return state, census(state, done), rounds + 1

    state = jax.tree.map(lambda leaf: leaf[0], states)
    state, totals, rounds = lax.while_loop(
        lambda carry: can_go_on(carry[1]) & (carry[2] < -asked[0]) & (asked[1] == 0),
        run_round,
        (state, census(state, jnp.bool(False)), jnp.int32(0)),
    )
    return jax.tree.map(lambda leaf: leaf[None], state), (can_go_on(totals), rounds, asked[1:])


class MeshStreams:
    """The states of a search that is divided over a mesh. Every process makes the same calls."""

    def __init__(self, solver: DivisibleSolver, problem: Problem, state: Any, mesh: Mesh) -> None:
        self._solver, self._mesh, self._rounds = solver, mesh, 1
        programs, (each, same) = (
            programs_for(solver, problem),
            (PartitionSpec(AXIS), PartitionSpec()),
        )
        if mesh not in programs.on_mesh:
            on_each = jax.shard_map(
                functools.partial(_run_rounds, mesh.size),
                mesh=mesh,
                in_specs=(same, same, each, each),
                out_specs=(each, same),
                check_vma=False,
            )
            programs.on_mesh[mesh] = programs.tuned(on_each, donate_argnums=2)
        self._run = programs.on_mesh[mesh]
        self._inputs = jax.tree.map(self._replicated, (solver, problem))
        self._states = jax.tree.map(self._dealt, state, solver.idle_copy(state))

    def _replicated(self, leaf: Any) -> Array:
        sharding = NamedSharding(self._mesh, PartitionSpec())
        copies = [jax.device_put(leaf, device) for device in self._mesh.local_devices]
        return jax.make_array_from_single_device_arrays(np.shape(leaf), sharding, copies)

    def _dealt(self, first: Any, others: Any) -> Array:
        shape, sharding = (
            (self._mesh.size, *np.shape(first)),
            NamedSharding(self._mesh, PartitionSpec(AXIS)),
        )

        def shard(index: Any) -> np.ndarray:
            return np.array(others if index[0].start else first)[None]

        return jax.make_array_from_callback(shape, sharding, shard)

    def states(self) -> list[Any]:
        """On the host: the state of every device."""
        stacked = self._states
        if self._mesh.is_multi_process:
            stacked = multihost_utils.process_allgather(stacked, tiled=True)
        stacked = jax.device_get(stacked)
        return [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(self._mesh.size)]

    def merged(self) -> Any:
        """The whole search as one state."""
        return self._solver.merge(self.states())

    def run_round(self, watch: Watch) -> tuple[bool, Wishes]:
        """Advance every device. Returns whether the search can stay divided, and what is due."""
        asked, started = np.array([-self._rounds, *watch.wishes()], np.int32), time.perf_counter()
        self._states, news = self._run(*self._inputs, self._states, self._dealt(asked, asked))
        goes_on, rounds, wishes = jax.device_get(news)
        self._rounds = paced(self._rounds, int(rounds), time.perf_counter() - started)
        return bool(goes_on), Wishes(*wishes.tolist())
