"""A local search in rounds, whose test of convergence has no units.

A round is a descent, and then the probes. Where a descent ends says little: it may have started at
a saddle, or measured the variables badly. So only the probes can end the search. If they find a
lower point, the next round starts there.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.arrays.pytrees import select
from jaxopt_bb.local.probes import Verdict
from jaxopt_bb.local.runs import Run, Runner
from jaxopt_bb.local.single import LocalSolver
from jaxopt_bb.local.walk import RUNNING
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.result import Result
from jaxopt_bb.results.status import Status, first_status
from jaxopt_bb.runtime.tally import Tally


class Rounds(NamedTuple):
    run: Run  # the descent under way; its counts are those of all rounds
    x: Array  # where the last round ended, and the value there
    fun: Array
    extent: Array  # the greatest size that each variable has had
    status: Array
    notes: Any  # what a solver carries from one round to the next

    @property
    def tally(self) -> Tally:
        latest = self.run.tally
        x, fun = select(latest.fun < self.fun, (latest.x, latest.fun), (self.x, self.fun))
        return latest._replace(x=x, fun=fun)


class RestartedSolver(LocalSolver):
    @abc.abstractmethod
    def _first_notes(self, problem: Problem) -> Any:
        """The notes before any evaluation."""

    @abc.abstractmethod
    def _descended(self, problem: Problem, state: Rounds) -> Rounds:
        """After one more step of the descent."""

    @abc.abstractmethod
    def _judged(self, problem: Problem, state: Rounds) -> Rounds:
        """After a descent has ended: with a status, or with the next descent begun."""

    def init(self, problem: Problem) -> Rounds:
        run, notes = super().init(problem), self._first_notes(problem)
        return Rounds(run, self.x0, run.walk.fun, abs(self.x0), jnp.int32(RUNNING), notes)

    def step(self, problem: Problem, state: Rounds) -> Rounds:
        # This runs once or not at all. Under `vmap`, a `cond` would probe in every step.
        return lax.while_loop(
            lambda state: ~state.run.running & (state.status == RUNNING),
            lambda state: self._judged(problem, state),
            self._descended(problem, state),
        )

    def _next_round(
        self, problem: Problem, state: Rounds, verdict: Verdict, start: Array, status: Array
    ) -> Rounds:
        """The state with the probes' work, and a descent from `start` if `status` is `RUNNING`."""
        run, (x, fun) = state.run, state.tally[:2]
        x, fun = select(
            (status == RUNNING) | (verdict.fun == -np.inf), (verdict.x, verdict.fun), (x, fun)
        )
        status = first_status(
            (~jnp.isfinite(fun), Status.STALLED),
            (status != RUNNING, status),
            (run.walk.nit >= self.runner.stopping.max_steps, Status.MAX_STEPS),
            otherwise=RUNNING,
        )
        nit = run.walk.nit + (status == RUNNING).astype(run.walk.nit.dtype)
        walk = self.runner.start(problem, start).walk._replace(nit=nit, nls=run.walk.nls)
        nfev, njev = (
            total + jnp.asarray(more).astype(total.dtype)
            for total, more in ((run.nfev, verdict.nfev), (run.njev, verdict.njev))
        )
        run = run._replace(walk=walk, nfev=nfev, njev=njev)
        return Rounds(run, x, fun, jnp.maximum(state.extent, abs(x)), status, state.notes)

    def _runner(self, **stopping: Any) -> Runner:
        """One that no gradient stops, unless it is exactly zero."""
        changed = self.runner.stopping._replace(gtol=0, **stopping)
        return dataclasses.replace(self.runner, stopping=changed)

    def done(self, problem: Problem, state: Rounds) -> Array:
        return state.status != RUNNING

    def result(self, problem: Problem, state: Rounds) -> Result:
        status = jnp.where(state.status == RUNNING, np.int32(Status.MAX_STEPS), state.status)
        return dataclasses.replace(state.tally.result(problem, status), nls=state.run.walk.nls)
