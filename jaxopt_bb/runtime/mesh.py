"""One search on many devices, in one process or several: the rounds of `streams`, by collectives.

Every device has its own state, and one collective after its steps tells every process how all
stand. Only if a device has found a better point or run out of work do they meet: they share the
best point, and an idle device takes a packet from the one 1, 2, 4, ... places before it.
"""

import dataclasses
import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime.options import AXIS
from jaxopt_bb.runtime.programs import advance, paced, programs_for
from jaxopt_bb.runtime.solver import DivisibleSolver
from jaxopt_bb.runtime.streams import round_length, stays_divided
from jaxopt_bb.runtime.watch import RunSignals, Watch

# A call costs milliseconds, and a signal to stop takes up to two calls to act.
_SECONDS_PER_CALL = 0.25


class _Census(NamedTuple):
    """What a device tells the others after its steps. The last fields are its process's."""

    nfev: Any
    load: Any
    done: Any
    improved: Any
    pace: Any  # the steps that it would like to take in one call
    stop: Any
    save: Any
    report: Any


def _with_best_of_all(state: Any) -> Any:
    tally = state.tally
    everyone = lax.all_gather(jnp.append(tally.x, tally.fun), AXIS)
    best = everyone[jnp.argmin(everyone[:, -1])]
    return state._replace(tally=tally._replace(x=best[:-1], fun=best[-1]))


def _rebalanced(solver: DivisibleSolver, state: Any, count: int) -> Any:
    shifts = [2**k for k in range((count - 1).bit_length())]
    sends = [
        functools.partial(
            lax.ppermute, axis_name=AXIS, perm=[(i, (i + s) % count) for i in range(count)]
        )
        for s in shifts
    ]

    def pass_on(k: Any, state: Any) -> Any:
        loads = lax.all_gather(solver.workload(state), AXIS)
        target = (lax.axis_index(AXIS) + (1 << jnp.int32(k))) % count
        state, packet = solver.donate(state, loads[target] == 0)
        return solver.receive(state, lax.switch(k, sends, packet))

    return lax.fori_loop(0, len(shifts), pass_on, state)


def _meet(count: int, solver: DivisibleSolver, states: Any) -> Any:
    state = _with_best_of_all(jax.tree.map(lambda leaf: leaf[0], states))
    return jax.tree.map(lambda leaf: leaf[None], _rebalanced(solver, state, count))


def _work(solver: DivisibleSolver, problem: Problem, states: Any, orders: Array) -> Any:
    """On one device. Its orders are the steps, its budget, and what its process has to tell."""
    before = jax.tree.map(lambda leaf: leaf[0], states)
    steps, budget, *told = orders[0]
    # Without a `jit` of its own, the loop's constants move out of the map and are copied each step.
    state, done, _ = jax.jit(lambda *operands: advance(*operands))(
        solver, dataclasses.replace(problem, max_evals=budget), before, steps
    )
    improved = state.tally.fun < before.tally.fun
    own = _Census(state.tally.nfev, solver.workload(state), done, improved, *told)
    census = lax.all_gather(jnp.stack([value.astype(orders.dtype) for value in own]), AXIS)
    return jax.tree.map(lambda leaf: leaf[None], state), census


class MeshStreams:
    """The states of a search that is divided over a mesh. Every process makes the same calls."""

    def __init__(self, solver: DivisibleSolver, problem: Problem, state: Any, mesh: Mesh) -> None:
        self._solver, self._mesh = solver, mesh
        programs, each, same = programs_for(solver, problem), PartitionSpec(AXIS), PartitionSpec()
        if mesh not in programs.on_mesh:
            on_each = functools.partial(jax.shard_map, mesh=mesh, check_vma=False)
            meet = on_each(
                functools.partial(_meet, mesh.size), in_specs=(same, each), out_specs=each
            )
            work = on_each(_work, in_specs=(same, same, each, each), out_specs=(each, same))
            programs.on_mesh[mesh] = (
                jax.jit(meet, donate_argnums=1),
                programs.tuned(work, donate_argnums=2),
            )
        self._meet, self._work = programs.on_mesh[mesh]
        self._inputs = jax.tree.map(self._replicated, (solver, problem))
        self._states = jax.tree.map(
            lambda first, idle: self._dealt([first, *[idle] * (mesh.size - 1)]),
            state,
            solver.idle_copy(state),
        )
        self._max_evals = np.asarray(problem.max_evals)
        self._nfev = np.pad(np.asarray(state.tally.nfev)[None], (0, mesh.size - 1))
        self._budgets = self._nfev
        self._steps_left = self._busy_steps = 0
        self._own_pace = self._agreed_pace = 1
        self._must_meet = True

    def _replicated(self, leaf: Any) -> Array:
        sharding = NamedSharding(self._mesh, PartitionSpec())
        copies = [jax.device_put(leaf, device) for device in self._mesh.local_devices]
        return jax.make_array_from_single_device_arrays(np.shape(leaf), sharding, copies)

    def _dealt(self, values: Any) -> Array:
        """One value for each device."""
        shape = (self._mesh.size, *np.shape(values[0]))
        sharding = NamedSharding(self._mesh, PartitionSpec(AXIS))

        def shard(index: Any) -> np.ndarray:
            return np.array(values[index[0].start or 0])[None]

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

    def _begin_round(self) -> None:
        if self._must_meet:
            self._states, self._must_meet = self._meet(self._inputs[0], self._states), False
        self._steps_left = round_length(self._busy_steps)
        self._busy_steps += self._steps_left
        self._budgets = self._nfev + (self._max_evals - self._nfev.sum()) // self._mesh.size

    def advance(self, watch: Watch) -> tuple[bool, RunSignals]:
        """Run for a fraction of a second. Returns whether to stay divided, and what is due."""
        if not self._steps_left:
            self._begin_round()
        # In whole bursts, so that the length of a round does not depend on the pace.
        pace = self._agreed_pace + -self._agreed_pace % self._solver.burst
        steps, told = min(self._steps_left, pace), (self._own_pace, *watch.signals())
        orders = np.array([(steps, b, *told) for b in self._budgets], self._max_evals.dtype)
        started = time.perf_counter()
        self._states, table = self._work(*self._inputs, self._states, self._dealt(orders))
        census = _Census(*jax.device_get(table).T)
        self._own_pace = paced(
            self._own_pace, steps, time.perf_counter() - started, _SECONDS_PER_CALL
        )
        self._nfev, self._agreed_pace = census.nfev, int(census.pace.min())
        self._steps_left = 0 if census.done.all() else self._steps_left - steps
        self._must_meet |= census.improved.any() or not census.load.all()
        if not census.load.all():
            self._busy_steps = 0
        signals = RunSignals(*(int(signal.max()) for signal in census[-3:]))
        stays = stays_divided(self._solver, int(census.nfev.sum()), census.load, census.done)
        return stays or self._steps_left > 0, signals
