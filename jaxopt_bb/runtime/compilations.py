"""The compilations that one run has begun or is waiting for, and their row in its statistics."""

import time
from collections.abc import Callable
from typing import Any

from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime import accounts
from jaxopt_bb.runtime.compiler import Compilation
from jaxopt_bb.runtime.options import RunOptions
from jaxopt_bb.runtime.programs import programs_for
from jaxopt_bb.runtime.solver import Solver

# A compiled search that has run this long gets its ending compiled, so that Ctrl-C need not wait.
_SECONDS_BEFORE_ENDING = 1.0


class Compilations:
    def __init__(self, options: RunOptions) -> None:
        self._options, self._began = options, time.perf_counter()
        self._all: set[Compilation] = set()
        self._awaited: list[Compilation] = []
        self._ending_due: float | None = None

    def begin_start(self, solver: Solver, problem: Problem) -> None:
        self._await(programs_for(solver, problem).compile_start(solver, problem))

    def begin_steps(self, solver: Solver, problem: Problem, state: Any) -> None:
        """Under a time limit the ending too, since there would be no time for it afterwards."""
        programs, operands = programs_for(solver, problem), (solver, problem, state)
        has_limit = self._options.time_limit is not None
        ending = [programs.compile_ending(*operands)] if has_limit else []
        self._await(programs.compile_steps(*operands), *ending)

    def _await(self, *compilations: Compilation) -> None:
        self._all.update(compilations)
        self._awaited = list(compilations)

    @property
    def are_ready(self) -> bool:
        return all(each.is_done for each in self._awaited)

    def waited_for(self, stop: Callable[[], int]) -> int:
        """For those that were begun last: 0 once they are done, or the status that `stop` gave."""
        status = next(filter(None, (each.waited_for(stop) for each in self._awaited)), 0)
        self._ending_due = None if status else time.perf_counter() + _SECONDS_BEFORE_ENDING
        return status

    def begin_ending_if_due(
        self, solver: Solver, problem: Problem, state: Callable[[], Any]
    ) -> None:
        if self._ending_due is not None and time.perf_counter() > self._ending_due:
            self._ending_due = None
            self._all.add(programs_for(solver, problem).compile_ending(solver, problem, state()))

    def charge(self) -> None:
        for each in self._all:
            if seconds := each.seconds_since(self._began):
                row = self._options.accounts.row(accounts.COMPILING)
                row.calls, row.seconds = row.calls + 1, row.seconds + seconds
                row.count("programs" if each.is_done else "not waited for")
