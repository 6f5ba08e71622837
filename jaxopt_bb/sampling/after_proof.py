"""The default for every local minimum: a brief try at a proof, and sampling if that fails."""

import dataclasses
import sys
from typing import Any, ClassVar

import jax
import numpy as np

from jaxopt_bb.arrays.host import Array, on_host
from jaxopt_bb.arrays.pytrees import is_eager
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.graph.refusals import UnsupportedError
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime.programs import programs_for
from jaxopt_bb.runtime.solver import Request, Solver
from jaxopt_bb.sampling.multistart import Multistart
from jaxopt_bb.sampling.saddle_check import Sampling
from jaxopt_bb.search.lists.search import ListState
from jaxopt_bb.search.lists.solvers import HostList, plan_list

_MOST_VARIABLES = 16
# No proof is tried if the work on one box, times the variables, is more than this.
_LARGEST_GRAPH = 200_000
_MOST_WORK = 4e6  # in microseconds; about what a first call of the sampling takes
_SHARE = 0.25  # of the budget, and of a time limit
_FEWEST_STEPS = 20  # of a proof


class ProofFirst(Solver):
    """A checkpoint holds the sampling alone, because the try is short and can be repeated.

    A resumed search repeats it if the budget now allows a longer one. The sampling's `nodes` tell
    how far the earlier try got, and that part of the work is not counted twice.
    """

    runs_on_host: ClassVar[bool] = True

    def __init__(self, problem: Problem, proof: HostList, sampling: Solver, work: float) -> None:
        self._problem, self._proof, self._sampling, self._most_work = problem, proof, sampling, work
        self._last: tuple[ListState, Any] | None = None
        self._stored: Sampling | None = None
        self._sampled = 0  # the evaluations of the stored sampling, without those of its try

    @property
    def name(self) -> str:
        return self._proof.name

    def init(self, problem: Problem) -> ListState:
        return self._proof.init(problem)

    def step(self, problem: Problem, state: ListState) -> ListState:
        return self._proof.step(self._limited(problem), state)

    def _allowed(self, problem: Problem) -> int:
        """The boxes that the try may bound."""
        return min(int(_SHARE * problem.max_evals), int(problem.max_evals) - self._sampled)

    def _limited(self, problem: Problem) -> Problem:
        budget = np.asarray(self._sampled + self._allowed(problem))
        return dataclasses.replace(problem, max_evals=budget)

    def done(self, problem: Problem, state: ListState) -> Array:
        proof = self._proof
        if self._stored is not None and self._allowed(problem) <= self._stored.tally.nodes:
            return np.True_
        has_failed = state.unresolved.is_used.any() or proof.search.has_overflowed(state)
        is_long = proof.prices.of_tally(state.tally) >= self._most_work
        is_long |= proof.has_outgrown_host(state)
        return has_failed or is_long or proof.done(self._limited(problem), state)

    def _samples(self) -> Sampling:
        if self._stored is not None:
            return self._stored
        with on_host(False):
            return programs_for(self._sampling, self._problem).init(self._sampling, self._problem)

    def _samples_after(self, state: ListState) -> Sampling:
        samples = jax.device_get(self._samples())
        more = max(int(state.tally.nodes - samples.tally.nodes), 0)
        with on_host():
            return samples._replace(tally=samples.tally.add(nfev=more, njev=more, nodes=more))

    def next_phase(self, problem: Problem, state: ListState) -> tuple[Solver, Sampling] | None:
        with on_host():
            if not state.pool.size and self._result_of_try(problem, state).certified:
                return None
        return self._sampling, self._samples_after(state)

    def open_share(self, problem: Problem, state: ListState) -> float:
        return self._proof.open_share(problem, state)

    def first_bytes(self, state: ListState) -> int:
        """Neither method grows, so both fit any limit."""
        return sys.maxsize

    def saved(self, state: ListState) -> Sampling:
        return self._samples()

    def restored(self, saved: Sampling) -> tuple[Solver, Any]:
        tally = saved.tally
        with on_host():
            first = self.init(self._problem)
            if tally.nit == 0:
                return self, first
            self._stored, self._sampled = saved, int(tally.nfev - tally.nodes)
            counted = first.tally.add(nfev=self._sampled, njev=tally.njev - tally.nodes)
            return self, first._replace(tally=counted)

    def _result_of_try(self, problem: Problem, state: ListState) -> Any:
        if self._last is None or self._last[0] is not state:
            self._last = state, self._proof.result(problem, state)
        return self._last[1]

    def result(self, problem: Problem, state: ListState) -> Any:
        """A repeated try that is interrupted must not lose what the sampling had found."""
        found = self._result_of_try(problem, state)
        if found.certified or self._stored is None:
            return found
        programs, samples = programs_for(self._sampling, problem), self._samples_after(state)
        with on_host(False):
            return programs.result(self._sampling, problem, samples)


def plan_every_minimum(problem: Problem, request: Request) -> tuple[Solver, int]:
    sampling, budget = Multistart()._plan(problem, request)
    is_plain = problem.constraints is None and not problem.is_observed
    is_now = is_eager((problem, request)) and request.may_use_host
    if not (is_plain and is_now and problem.size <= _MOST_VARIABLES):
        return sampling, budget
    try:
        # A graph of the Hessian takes long to build if the function's own is large.
        if model_of(problem.functions).work * problem.size > _LARGEST_GRAPH:
            return sampling, budget
    except UnsupportedError:
        return sampling, budget
    proof, _ = plan_list(problem, request, None, None, on_numpy=True)
    assert isinstance(proof, HostList)
    work = min(_MOST_WORK, _SHARE * 1e6 * (request.time_limit or np.inf))
    if _FEWEST_STEPS * proof.prices.step > work:
        return sampling, budget
    return ProofFirst(problem, proof, sampling, work), budget
