"""One search on every core: a thread each, meeting after every round.

The length of a round and everything between rounds are decided from the states alone. So the
answer and the counts do not depend on how the threads happen to be scheduled.
"""

import dataclasses
import itertools
from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jaxopt_bb.arrays import placement
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime import backend
from jaxopt_bb.runtime.programs import programs_for
from jaxopt_bb.runtime.solver import DivisibleSolver
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.runtime.watch import RunSignals, Watch


def round_length(busy_steps: int) -> int:
    """The steps of the next round, after every stream has had work for `busy_steps`.

    A stream that runs dry waits for the end of the round, and every meeting waits for the slowest.
    """
    return min(max(busy_steps // 2, 128), 4096)


def stays_divided(
    solver: DivisibleSolver, nfev: int, loads: Iterable[int], done: Iterable[bool]
) -> bool:
    """A stream that stops with work left needs room or budget, which the driver settles."""
    stuck = [has_stopped for load, has_stopped in zip(loads, done, strict=True) if load]
    return bool(stuck) and not any(stuck) and nfev < float(solver.grows_at)


class Streams:
    """The states of a divided search."""

    def __init__(
        self, solver: DivisibleSolver, problem: Problem, state: Any, count: int, threads: Executor
    ) -> None:
        self._solver, self._problem, self._threads = solver, problem, threads
        self._programs = programs_for(solver, problem)
        self._states = [state] + [jax.device_put(solver.idle_copy(state)) for _ in range(count - 1)]
        self._budgets: list[Problem] = []
        self._steps_left, self._done = [0] * count, [False] * count
        self._busy_steps = 0

    def merged(self) -> Any:
        """The whole search as one state."""
        return self._solver.merge(self._states)

    def advance(self, watch: Watch) -> tuple[bool, RunSignals]:
        """Run until the round ends or something is due. Returns whether to stay divided."""
        if not any(self._steps_left):
            self._begin_round()
        run = backend.with_current_settings(self._run)
        list(self._threads.map(run, range(len(self._states)), itertools.repeat(watch)))
        if any(self._steps_left):
            return True, watch.signals()
        nfev = sum(int(state.tally.nfev) for state in self._states)
        return stays_divided(self._solver, nfev, self._loads(), self._done), watch.signals()

    def _loads(self) -> list[int]:
        return [int(self._solver.workload(state)) for state in self._states]

    def _begin_round(self) -> None:
        if 0 in self._loads():
            self._rebalance()
            self._busy_steps = 0
        steps = round_length(self._busy_steps)
        self._busy_steps += steps
        self._steps_left = [steps] * len(self._states)
        total = Tally.combine([state.tally for state in self._states])
        share = (np.asarray(self._problem.max_evals) - total.nfev) // len(self._states)
        self._budgets = []
        for i, state in enumerate(self._states):
            budget = np.asarray(state.tally.nfev) + share
            x, fun, budget = placement.placed((total.x.copy(), total.fun.copy(), budget))
            self._states[i] = state._replace(tally=state.tally._replace(x=x, fun=fun))
            self._budgets.append(dataclasses.replace(self._problem, max_evals=budget))

    def _run(self, i: int, watch: Watch) -> None:
        while self._steps_left[i]:
            self._states[i], self._done[i], taken = self._programs.advance_briefly(
                self._solver, self._budgets[i], self._states[i], self._steps_left[i]
            )
            self._steps_left[i] = 0 if self._done[i] else max(self._steps_left[i] - taken, 0)
            if any(watch.signals()):
                return

    def _rebalance(self) -> None:
        states, loads = self._states, self._loads()
        for idle in [i for i, load in enumerate(loads) if load == 0]:
            richest = loads.index(max(loads))
            states[richest], packet = self._programs.donate(self._solver, states[richest])
            states[idle] = self._programs.receive(self._solver, states[idle], packet)
            for i in (richest, idle):
                loads[i] = int(self._solver.workload(states[i]))
