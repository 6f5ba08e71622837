"""The one loop that runs every method."""

import contextlib
import dataclasses
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from jaxopt_bb.arrays import placement
from jaxopt_bb.problem.blackbox import Blackbox, boxes_reached
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tracing import Function, Trace
from jaxopt_bb.results.result import Maximum
from jaxopt_bb.results.status import Status
from jaxopt_bb.runtime import backend, memory, processes
from jaxopt_bb.runtime.calls import Calls
from jaxopt_bb.runtime.options import RunOptions
from jaxopt_bb.runtime.programs import programs_for
from jaxopt_bb.runtime.rounds import Rounds, Team
from jaxopt_bb.runtime.solver import DivisibleSolver, Solver
from jaxopt_bb.runtime.storage import Storage
from jaxopt_bb.runtime.threads import ThreadTeam
from jaxopt_bb.runtime.watch import RunSignals, Watch
from jaxopt_bb.runtime.whole_runs import whole_run

# A search is divided among the cores only after this many steps, since a shorter one would not
# gain. The second number is for a method whose steps are cheap.
_STEPS_ALONE, _CHEAP_STEPS_ALONE = 128, 4096
_NO_LIMIT = 2**62
_SECONDS_BETWEEN_LOOKS = 0.05  # while waiting for the compiler
COMPILER_THREAD = "jaxopt-bb compiler"


def run_traced(solver: Solver, problem: Problem, options: RunOptions) -> Any:
    """A whole run under `jit` or `vmap`. Its result has a flat `x`."""
    options.refuse_under_tracing()
    return whole_run(solver, problem, options.mesh)


def run(solver: Solver, problem: Problem, traces: Sequence[Trace], options: RunOptions) -> Any:
    """Run `solver` to its end now, and return its result. `traces` are those of the functions."""
    with contextlib.ExitStack() as meanwhile:
        boxes = tuple(trace.function.program.blackboxes for trace in traces)
        if not solver.runs_on_host:
            functions, boxes = zip(*(_shared(trace, meanwhile) for trace in traces), strict=True)
            problem = problem.with_functions(*functions)
        is_blackbox, is_saved = problem.objective.program.is_blackbox, bool(options.checkpoint)
        calls = Calls(boxes, is_blackbox=is_blackbox, are_saved=is_saved)
        storage = Storage(problem, options, calls) if is_saved else None
        problem = storage.with_budget(problem) if storage else problem
        if not solver.runs_on_host:
            solver, problem = placement.placed((solver, problem))
        watch = meanwhile.enter_context(Watch(problem, calls, storage, options).active())
        search = _Search(solver, problem, options, watch, calls)
        stop = search.run()
        watch.save_last(search.solver, search.state, has_ended=not stop)
        watch.report(search.solver, search.state)
        made = calls.made
        (result, stop), error = search.result(stop), calls.error
        if calls.made > made:  # Some methods polish their points at the end.
            watch.save(search.solver, search.state, has_ended=not stop)
    if error is not None:
        partial = result._stopped(Status.INTERRUPTED)
        raise _with_findings(error, Maximum._of_negated(partial) if options.maximizes else partial)
    if watch.interrupted and not stop:
        raise KeyboardInterrupt  # The search had ended anyway, so it is the caller who is to stop.
    return result


def _shared(trace: Trace, meanwhile: contextlib.ExitStack) -> tuple[Function, list[Blackbox]]:
    """The function to compile, and its black boxes. A function may make new ones in every trace."""
    with boxes_reached() as reached:
        function = meanwhile.enter_context(trace.shared())
    return function, reached or trace.function.program.blackboxes


def _with_findings(error: BaseException, partial: Any) -> BaseException:
    with contextlib.suppress(AttributeError):
        error.partial_result = partial  # type: ignore[attr-defined]
        error.add_note(f"The search so far, also in this error's partial_result:\n{partial!r}")
    return error


class _Search:
    """An eager run. The solver changes when it outgrows its buffers, or the host."""

    def __init__(
        self, solver: Solver, problem: Problem, options: RunOptions, watch: Watch, calls: Calls
    ) -> None:
        self._problem, self._options, self._watch, self._calls = problem, options, watch, calls
        fresh, self.solver, self.state = watch.first_state(solver)
        self._first_bytes = solver.first_bytes(fresh)

    @property
    def _streams(self) -> int:
        if not isinstance(self.solver, DivisibleSolver) or self._problem.calls_back:
            return 1
        return backend.stream_count() if self._options.mesh is None else self._options.mesh.size

    @property
    def _steps_alone(self) -> int:
        if not isinstance(self.solver, DivisibleSolver) or self._streams == 1:
            return _NO_LIMIT
        is_cheap = self._options.mesh is None and self.solver.has_cheap_steps
        return _CHEAP_STEPS_ALONE if is_cheap else _STEPS_ALONE

    def run(self) -> int:
        """Returns the status with which the host stopped the search, or 0."""
        if self._is_too_large(self.state):
            return Status.MEMORY_LIMIT
        programs = programs_for(self.solver, self._problem)
        if not programs.is_warm:
            self.state = programs.advance_briefly(self.solver, self._problem, self.state, 0)[0]
            programs.is_warm = True
        self._watch.start(self.solver, self.state)
        while True:
            done, stop = self._alone(self._steps_alone)
            if self._streams > 1 and not processes.stand_alike(self._options, self.state):
                # Devices can round differently. Divided, all go on from the first one's state.
                stop = self._divided()
            elif done and (grown := self.solver.next_phase(self._problem, self.state)) is not None:
                stop = stop or self._grow(*grown)
            elif done:
                is_whole = stop == Status.TIME_LIMIT and not self._calls.are_cut_short
                return stop if self._problem.calls_back and not is_whole else 0
            elif not stop:
                stop = self._divided()
            if stop:
                return stop

    def _is_too_large(self, state: Any) -> bool:
        """The first buffers are as small as the method, or the user, allows, and so always fit."""
        has_grown = memory.bytes_of(state) > self._first_bytes
        return has_grown and not memory.states_that_fit(state, self._options.memory_limit)

    def _grow(self, solver: Solver, state: Any) -> int:
        """Go on with these once they are compiled, unless the host stops the search before."""
        if self._is_too_large(state):
            return Status.MEMORY_LIMIT
        if solver.runs_on_host:
            self.solver, self.state = solver, state
            return 0
        advance = programs_for(solver, self._problem).advance
        # A copy, since the call consumes it and a stopped search still needs the old one.
        operands = placement.placed(
            (solver, self._problem, jax.device_put(state, may_alias=False), np.int32(0))
        )
        threads = ThreadPoolExecutor(1, thread_name_prefix=COMPILER_THREAD)
        compiled = threads.submit(backend.with_current_settings(advance), *operands)
        threads.shutdown(wait=False)
        # A time limit does not count the first compilation.
        with self._watch.clock_stopped() if self.solver.runs_on_host else contextlib.nullcontext():
            while not wait([compiled], timeout=_SECONDS_BETWEEN_LOOKS).done:
                if stop := self._own_stop(self._watch.signals()):
                    return stop
        (self.solver, self._problem), self.state = operands[:2], compiled.result()[0]
        return 0

    def _own_stop(self, signals: RunSignals) -> int:
        # Every process runs an undivided search for itself, and none may stop before the others.
        return 0 if self._options.spans_processes and self._streams > 1 else signals.stop

    def _alone(self, steps: int) -> tuple[bool, int]:
        programs, watch, taken = programs_for(self.solver, self._problem), self._watch, 0
        while taken < steps:
            most = min(steps - taken, 1 + taken // 8 if watch.wants_every_step else _NO_LIMIT)
            self.state, done, more = programs.advance_briefly(
                self.solver, self._problem, self.state, most
            )
            watch.end_step(self.solver, self.state)
            taken, signals = taken + more, watch.signals()
            stop = self._own_stop(signals)
            if done or stop:
                return done, stop
            watch.act_on(signals, self.solver, lambda: self.state)
        return False, 0

    def _divided(self) -> int:
        solver, mesh = self.solver, self._options.mesh
        assert isinstance(solver, DivisibleSolver)
        # Each device of a mesh has the whole limit, but the threads of one device share it.
        count = min(self._streams, memory.states_that_fit(self.state, self._options.memory_limit))
        if mesh is None and count < 2:
            return 0
        with ThreadPoolExecutor(self._streams) as threads:
            if mesh is None:
                team: Team = ThreadTeam(solver, self._problem, self.state, count, threads)
            else:
                from jaxopt_bb.runtime.mesh import MeshTeam  # its imports are slow

                team = MeshTeam(solver, self._problem, self.state, mesh)
            rounds = Rounds(team, solver, self._problem, self.state)
            while True:
                goes_on, signals = rounds.advance(self._watch)
                if signals.stop or not goes_on:
                    self.state = jax.device_put(team.merged())
                    return signals.stop
                self._watch.act_on(signals, solver, team.merged)

    def result(self, stop: int) -> tuple[Any, int]:
        """The result, and why the host stopped the search. It can also stop a last polish."""
        programs = programs_for(self.solver, self._problem)
        result = programs.result(self.solver, self._problem, self.solver.trimmed(self.state))
        # On the host, because JAX would compile a program for each slice of x.
        result = jax.device_get(result)
        if self._calls:
            nfev = np.full_like(result.nfev, self._calls.nfev(int(result.nfev)))
            result = dataclasses.replace(result, nfev=nfev)
        if self._calls.are_cut_short:
            stop = stop or self._watch.signals().stop
        if stop and (self._calls.are_cut_short or not result.certified):
            result = jax.device_get(result._stopped(Status(stop)))
        if not result.certified and (detail := self.solver.obstacle(self._problem, result)):
            result = dataclasses.replace(result, detail=detail)
        return jax.device_put(result._unflattened(self._problem.layout)), stop
