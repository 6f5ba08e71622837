"""What the host does between steps: mind the clock and signals, save, and report."""

import contextlib
import math
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.status import Status
from jaxopt_bb.runtime import log
from jaxopt_bb.runtime.calls import Calls
from jaxopt_bb.runtime.log import Log
from jaxopt_bb.runtime.options import RunOptions
from jaxopt_bb.runtime.programs import programs_for
from jaxopt_bb.runtime.progress import (
    SECONDS_BETWEEN_LINES,
    Display,
    ListReport,
    MaximumReport,
    Report,
    is_shown,
)
from jaxopt_bb.runtime.solver import DivisibleSolver, Solver
from jaxopt_bb.runtime.storage import Storage

# A listener hears again once the run has gone on for another twentieth, and at least every second.
_REPORTS_IN_TIME_SO_FAR = 20
_SECONDS_BETWEEN_LOG_UPDATES = 0.3
# Saves start this far apart, and spread out to a tenth of the time run so far, up to a minute.
_FIRST_SAVE_INTERVAL, _SAVES_IN_TIME_SO_FAR, _LONGEST_SAVE_INTERVAL = 1.5, 10, 60.0


class RunSignals(NamedTuple):
    """What is due. Processes agree on the largest of each."""

    stop: int  # the status to stop with, or 0
    save: int
    report: int


class Watch:
    def __init__(
        self, problem: Problem, calls: Calls, storage: Storage | None, options: RunOptions
    ) -> None:
        self._problem, self._calls, self._storage, self._options = problem, calls, storage, options
        self._display = Display()
        self._listener = self._display if is_shown(options.progress) and options.leads else None
        if callable(options.progress):
            self._listener = options.progress
        self._clock, self._log = options.clock, Log(options.clock)
        self._is_logged, self._next_log = log.is_wanted() and options.leads, 0.0
        self._next_save = _FIRST_SAVE_INTERVAL
        self._next_report = 0 if callable(options.progress) else SECONDS_BETWEEN_LINES
        self._exits, self._until_saved = contextlib.ExitStack(), contextlib.ExitStack()
        self.interrupted = self._dismissed = self._terminated = self._has_stepped = False

    @contextlib.contextmanager
    def active(self) -> Iterator["Watch"]:
        with self._exits, self._until_saved:
            self._exits.callback(self._display.close)
            self._exits.enter_context(self._calls.watched(self._halts_calls))
            if self._is_logged:
                self._exits.enter_context(self._log.written_each_second())
            yield self

    def start(self) -> None:
        """Take over Ctrl-C, now that there is a search to return."""
        self._clock.renew_grace()
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._on_interrupt)
            self._exits.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
        if is_main and self._storage and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
            signal.signal(signal.SIGTERM, self._on_termination)
            self._until_saved.callback(self._release_termination)

    def _on_termination(self, *_: Any) -> None:
        self._terminated = True
        self._clock.halt()

    def _release_termination(self) -> None:
        """A scheduler's SIGTERM was held back for the last save, and now ends the process."""
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if self._terminated:
            signal.raise_signal(signal.SIGTERM)

    def save_last(self, solver: Solver, state: Any, *, has_ended: bool) -> None:
        with self._until_saved:
            self.save(solver, state, has_ended=has_ended)

    def _on_interrupt(self, *_: Any) -> None:
        if self.interrupted:
            raise KeyboardInterrupt
        self.interrupted = True
        self._clock.halt()

    @property
    def seconds(self) -> float:
        return self._clock.seconds

    @property
    def wants_every_step(self) -> bool:
        """A listener's first reports come step by step, to trace even a short search."""
        return callable(self._options.progress)

    def _stop_status(self) -> int:
        if self.interrupted or self._dismissed or self._terminated or self._calls.error is not None:
            return Status.INTERRUPTED
        if self.seconds >= (self._options.time_limit or math.inf):
            return Status.TIME_LIMIT
        return Status.MAX_EVALS if self._calls.are_cut_short else 0

    def _halts_calls(self) -> bool:
        """However short the time limit, a run gets further, so that its slices come to an end."""
        stop = self._stop_status()
        return bool(self._has_stepped or self._calls.made if stop == Status.TIME_LIMIT else stop)

    def begin_step(self, solver: Solver, state: Any) -> None:
        """Take note of a state whose calls of black boxes all had their values."""
        if self._calls and not self._calls.are_cut_short:
            self._calls.begin_step(int(state.tally.nfev))
            if self._storage is not None:
                self._storage.begin_step(solver, state)

    def end_step(self, solver: Solver, state: Any) -> None:
        self._has_stepped = True
        self.begin_step(solver, state)

    @property
    def _is_listener_due(self) -> bool:
        return self._listener is not None and self.seconds >= self._next_report

    def signals(self) -> RunSignals:
        save = self._storage is not None and self.seconds >= self._next_save
        return RunSignals(
            self._stop_status(),
            save,
            self._is_listener_due or (self._is_logged and self.seconds >= self._next_log),
        )

    def act_on(self, signals: RunSignals, solver: Solver, whole_state: Callable[[], Any]) -> None:
        """Save and report, if either is due."""
        if not (signals.save or signals.report) or signals.stop:
            return
        state = whole_state()
        if signals.save:
            self.save(solver, state)
        if signals.report:
            self.report(solver, state, is_last=False)

    def first_state(self, solver: Solver) -> tuple[Any, Solver, Any]:
        """The first state of a new search, and the solver and the state to go on from."""
        problem, storage = self._problem, self._storage
        resumes = storage is not None and storage.has_search
        with self._calls.muted() if resumes else contextlib.nullcontext():
            fresh = state = programs_for(solver, problem).init(solver, problem)
            if self._calls:
                jax.block_until_ready(fresh)
        if storage is not None and resumes:
            solver, state = storage.resumed(solver, problem, fresh)
        self.begin_step(solver, state)
        if storage is not None and not resumes:
            try:
                storage.save(solver, state)
            except OSError as error:
                raise ValueError(
                    f"The checkpoint cannot be written ({error}); give another path."
                ) from error
        return fresh, solver, state

    def save(self, solver: Solver, state: Any, *, has_ended: bool = False) -> None:
        if self._storage is not None:
            try:
                self._storage.save(solver, state, has_ended=has_ended)
            except OSError as error:
                warnings.warn(f"The checkpoint was not updated: {error}", stacklevel=2)
        interval = max(self.seconds / _SAVES_IN_TIME_SO_FAR, _FIRST_SAVE_INTERVAL)
        self._next_save = self.seconds + min(interval, _LONGEST_SAVE_INTERVAL)

    def _lower_bound(self, solver: Solver, state: Any) -> float:
        if not (isinstance(solver, DivisibleSolver) or solver.runs_on_host):
            return -math.inf
        return float(programs_for(solver, self._problem).lower_bound(solver, self._problem, state))

    def _report_on(self, solver: Solver, state: Any) -> Report | MaximumReport:
        problem, tally, kind = self._problem, state.tally, self._options.report
        x = problem.layout.unflatten(problem.domain.rounded(np.array(tally.x)))
        sign = -1 if self._options.maximizes else 1
        values = sign * float(tally.fun), sign * self._lower_bound(solver, state)
        report = kind(self.seconds, x, *values, self._calls.nfev(int(tally.nfev)), int(tally.nodes))
        if isinstance(report, ListReport):
            report.found = solver.listed(state)
            report.share_left = solver.open_share(problem, state)
        return report

    def report(self, solver: Solver, state: Any, *, is_last: bool) -> None:
        if self._listener is None and not self._is_logged:
            return
        self._log.latest = report = self._report_on(solver, state)
        self._next_log = self.seconds + _SECONDS_BETWEEN_LOG_UPDATES
        if self._listener is None or not (is_last or self._is_listener_due):
            return
        self._dismissed |= self._listener(report) is True
        pause = self.seconds / _REPORTS_IN_TIME_SO_FAR if self.wants_every_step else math.inf
        self._next_report = self.seconds + min(pause, SECONDS_BETWEEN_LINES)
