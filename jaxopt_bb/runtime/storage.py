"""What a run with a checkpoint resumes from, and what it saves."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxopt_bb.problem.problem import Problem, as_count
from jaxopt_bb.runtime import migrations, processes, witnesses
from jaxopt_bb.runtime.calls import Calls
from jaxopt_bb.runtime.checkpoint import Checkpoint, Contents, identify, named
from jaxopt_bb.runtime.options import RunOptions
from jaxopt_bb.runtime.solver import Solver

_MISSING, _READ, _REFUSED = range(3)  # what a process makes of the checkpoint


class Storage:
    """Reads the checkpoint at once, and raises if it belongs to another problem."""

    def __init__(self, problem: Problem, options: RunOptions, calls: Calls) -> None:
        assert options.checkpoint is not None
        self._problem, self._options, self._calls = problem, options, calls
        self._checkpoint = Checkpoint(options.checkpoint, identify(problem, options.call))
        self._checks = 0  # calls of the objective by which it was recognised
        self._found = found = self._read_by_all()
        self._before_step: tuple[Solver, Any] | None = None
        self._witnesses = dict(found.witnesses) if found else {}
        self._discarded = 0
        if found:
            settings, objective = options.call.settings, options.call.traces[0]
            self._upgrade = migrations.Upgrade(found.version, found.state, settings, objective)
            self._discarded = self._upgrade.discarded or found.notes.get("discarded", 0)
        if not self._witnesses:
            self._witnesses = witnesses.sampled_constraints(problem, options.call.traces)
        self._budget = self._chosen_budget()

    @property
    def has_search(self) -> bool:
        return self._found is not None

    def _read_by_all(self) -> Contents | None:
        """All read after any earlier search was saved, and before this one is."""
        processes.told_by_all(self._options, _MISSING)
        try:
            if (found := self._checkpoint.read()) is not None and self._calls:
                self._recognise_black_boxes(found)
        except Exception:
            processes.told_by_all(self._options, _REFUSED)
            raise
        if len(processes.told_by_all(self._options, _MISSING if found is None else _READ)) > 1:
            raise ValueError(
                "Not every process can read the checkpoint. Put it on a file system that all share."
            )
        return found

    def _recognise_black_boxes(self, found: Contents) -> None:
        problem, traces, samples = self._problem, self._options.call.traces, found.witnesses
        x = samples.get("best x", found.tally["x"])
        fun = samples.get("best fun", found.tally["fun"])
        asked = witnesses.of_best_point(problem, traces, x, fun) if np.isfinite(fun) else []
        # A change of scale does not show at a minimizer, so a finished search has a second witness.
        needs_second = found.notes.get("has_ended") or not asked
        asked += witnesses.of_samples(samples, range(0 if needs_second else 1, len(traces)))
        for witness in asked:
            most = int(problem.max_evals) - self._checks if witness.number == 0 else math.inf
            if not most:
                continue
            agrees, calls = witnesses.confirmed(witness, problem, traces[witness.number], most)
            self._checks += calls if witness.number == 0 else 0
            if not agrees:
                name = f"constraints[{witness.number - 1}]" if witness.number else "the black box"
                raise self._checkpoint.refusal(
                    f"belongs to a problem with another function: {name} now has another value "
                    f"at {problem.layout.unflatten(witness.x)}"
                )

    def _chosen_budget(self) -> int:
        """The `max_evals` of the solver. The journal keeps the real calls within the user's."""
        given, found = int(self._problem.max_evals), self._found
        if self._options.call.has_default_budget:
            given += self._discarded
        if found is None or (journal := self._calls.evaluations) is None:
            return given
        unfinished = len(found.calls.get("keys 0", ()))
        spent = int(found.tally["nfev"]) + unfinished
        journal.most = max(given - max(spent, self._checks), 0)
        # Only with its own budget does the unfinished step come to the points that it has paid for.
        return found.notes["budget"] if unfinished and given <= spent else given

    def with_budget(self, problem: Problem) -> Problem:
        return dataclasses.replace(problem, max_evals=as_count("max_evals", self._budget))

    def resumed(self, solver: Solver, problem: Problem, fresh: Any) -> tuple[Solver, Any]:
        """The saved search, given the first state of a new one."""
        found, like = self._found, solver.saved(fresh)
        assert found is not None
        self._found = found._replace(state={})  # A pool can be large.
        if not self._upgrade.goes_on(named(like)):
            return migrations.started_again(solver, problem, fresh, found.tally)
        self._calls.restore(found.calls)
        return solver.resumed(problem, fresh, self._checkpoint.fitted(found.state, like))

    def begin_step(self, solver: Solver, state: Any) -> None:
        """Keep a copy of the state, for the case that the step is cut short."""
        self._before_step = solver, jax.tree.map(np.array, state)

    def save(self, solver: Solver, state: Any, *, has_ended: bool = False) -> None:
        """With black boxes, it is the state before the step under way, and that step's calls."""
        if not self._options.leads:
            return
        if self._calls:
            if self._before_step is None:
                return
            self._take_witnesses(state)
            solver, state = self._before_step
        notes = {"budget": self._budget, "discarded": self._discarded, "has_ended": has_ended}
        arrays = named(jax.device_get(solver.saved(state)))
        self._checkpoint.write(Contents(arrays, self._calls.saved(), self._witnesses, notes))

    def _take_witnesses(self, state: Any) -> None:
        assert self._before_step is not None
        journal = self._calls.evaluations
        # Code around a black box may turn the NaN of a void step into any value.
        tally = jax.device_get((self._before_step[1] if journal is None else state).tally)
        if tally.fun < self._witnesses.get("best fun", np.inf):
            self._witnesses |= {"best x": np.array(tally.x), "best fun": np.array(tally.fun)}
        if journal is not None and journal.sample is not None and "x 0" not in self._witnesses:
            x, value = journal.sample
            self._witnesses |= {"x 0": x, "values 0": np.asarray(value, x.dtype)}
