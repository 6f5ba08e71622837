"""One search on every core: a thread each, meeting after every round.

A round is a fixed number of steps, and everything between rounds is decided from the states
alone. So the answer and the counts do not depend on how the threads happen to be scheduled.
"""

import dataclasses
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jaxopt_bb.core import backend
from jaxopt_bb.core.problem import Problem
from jaxopt_bb.core.programs import programs_for
from jaxopt_bb.core.solver import DivisibleSolver
from jaxopt_bb.core.tally import Tally
from jaxopt_bb.core.watch import Watch, Wishes

# Long enough that meeting costs little, short enough that a stream without work soon gets some.
_STEPS_PER_ROUND = 128


class Streams:
    """The states of a divided search."""

    def __init__(
        self, solver: DivisibleSolver, problem: Problem, state: Any, count: int, threads: Executor
    ) -> None:
        self._solver, self._problem, self._threads = solver, problem, threads
        self._programs = programs_for(solver, problem)
        self._states = [state] + [jax.device_put(solver.idle_copy(state)) for _ in range(count - 1)]

    def merged(self) -> Any:
        """The whole search as one state."""
        return self._solver.merge(self._states)

    def run_round(self, watch: Watch) -> tuple[bool, Wishes]:
        """Advance every stream. Returns whether the search can stay divided, and what is due."""
        self._rebalance()
        total = Tally.combine([state.tally for state in self._states])
        share = (np.asarray(self._problem.max_evals) - total.nfev) // len(self._states)
        x64, device = jax.enable_x64.value, jax.default_device.value

        def run(state: Any) -> tuple[Any, bool]:
            # JAX's settings belong to a thread, and the caller may have set these in a `with`.
            with jax.enable_x64(x64), jax.default_device(device):
                budget = np.asarray(state.tally.nfev) + share
                x, fun, budget = backend.placed((total.x.copy(), total.fun.copy(), budget))
                state = state._replace(tally=state.tally._replace(x=x, fun=fun))
                problem = dataclasses.replace(self._problem, max_evals=budget)
                steps, done = _STEPS_PER_ROUND, False
                while steps and not done and not watch.should_stop():
                    state, done, taken = self._programs.advance_briefly(
                        self._solver, problem, state, steps
                    )
                    steps -= taken
            return state, done

        outcomes = list(self._threads.map(run, self._states))
        self._states = [state for state, _ in outcomes]
        busy = [done for state, done in outcomes if int(self._solver.workload(state))]
        # A stream that stops with work left needs room or budget, which the driver settles.
        return bool(busy) and not any(busy), watch.wishes()

    def _rebalance(self) -> None:
        states = self._states
        loads = [int(self._solver.workload(state)) for state in states]
        for idle in [i for i, load in enumerate(loads) if load == 0]:
            richest = loads.index(max(loads))
            states[richest], packet = self._programs.donate(self._solver, states[richest])
            states[idle] = self._programs.receive(self._solver, states[idle], packet)
            for i in (richest, idle):
                loads[i] = int(self._solver.workload(states[i]))
