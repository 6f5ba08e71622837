"""Batches of local searches from low-discrepancy points.

A lane searches, and if it ends somewhere new it searches twice more, from either side of that
point. A minimizer draws both searches back; a saddle lets one of them escape.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_bb.arrays import placement, random
from jaxopt_bb.arrays.pytrees import pytree, select, static
from jaxopt_bb.local.batch import (
    advance_runs,
    affordable_lanes,
    check_local,
    runner_for,
    start_runs,
)
from jaxopt_bb.local.line_search import noise
from jaxopt_bb.local.polish import beside
from jaxopt_bb.local.runs import Run, Runner
from jaxopt_bb.local.walk import LocalMethod
from jaxopt_bb.problem.checks import check_count, check_number
from jaxopt_bb.problem.magnitudes import by_magnitude
from jaxopt_bb.problem.problem import Problem, as_count, as_scalar
from jaxopt_bb.results.status import Status, first_status
from jaxopt_bb.runtime import backend
from jaxopt_bb.runtime.archive import Archive, Finds, merge_radius
from jaxopt_bb.runtime.instances import Instances
from jaxopt_bb.runtime.solver import Method, Request, Solver
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.sampling.points import sobol

# Starts cover a box this much wider on each side and are then clipped, to give faces their share.
_OVERHANG = 0.02
_STEPS_BETWEEN_HARVESTS = 8
# Searches side by side: usually; with more variables than so many, or in each run of a `vmap` on
# an accelerator; and if Python code sees each evaluation.
_LANES, _MOST_FOR_ALL_LANES, _LANES_IN_LOCKSTEP, _LANES_IF_SEEN = 256, 16, 64, 4
# The run ends once it has made this many times the searches that found its latest minimum.
_PATIENCE = 4
# For the best point alone, this many of the best minima decide when to stop.
_WATCHED = 16
# On a plateau the others never settle. So it also stops at this many times the best one's cost.
_PATIENCE_WITH_BEST = 100
_RUN_OF_STARTS = 16  # every other run is spread by magnitude, on sides that span decades
# A local search leaves integers alone. So all but one start in this many are beside the best point.
_TURNS_OF_NEIGHBOURS = 3


@dataclasses.dataclass(frozen=True, kw_only=True)
class Multistart(Method):
    """Local searches from Sobol points, until new minima stop turning up.

    Args:
        local: The local method; by default a quasi-Newton method.
        starts: The least number of searches; by default 1,024, or 64 for a black box.
        merge_radius: Minimizers this close in every variable, as a fraction of its range, are one.
            The default is 1e-5, or 2e-3 in float32.
    """

    local: LocalMethod | None = None
    starts: int | None = None
    merge_radius: float | None = None

    _takes_constraints: ClassVar[bool] = True
    _takes_integers: ClassVar[bool] = True
    _lists_minima: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_local(self.local)
        if self.starts is not None:
            check_count("starts", self.starts)
        if self.merge_radius is not None:
            check_number("merge_radius", self.merge_radius)

    def _plan(self, problem: Problem, request: Request) -> tuple[Solver, int]:
        slow = problem.objective.derivative_mode == "none"
        starts = self.starts or (64 if slow else 1024)
        radius = merge_radius(problem)
        if self.merge_radius is not None:
            radius = as_scalar(self.merge_radius, problem.dtype) * problem.width
        solver = MultistartSolver(
            runner_for(problem, self.local),
            request.random_key(),
            radius,
            as_count("starts", starts),
            request.start,
            lanes=_lanes_for(problem, starts),
            max_minima=request.max_minima,
            only_global=request.only_global,
        )
        return solver, 100_000 if slow else 200_000 if problem.calls_back else 10_000_000


def _lanes_for(problem: Problem, starts: int) -> int:
    if problem.calls_back:
        return _LANES_IF_SEEN
    on_cpu = _LANES if problem.size <= _MOST_FOR_ALL_LANES else _LANES_IN_LOCKSTEP
    # Lanes beyond the number of starts would stay idle.
    return min(backend.batch_size(on_cpu), max(on_cpu, 1 << (starts - 1).bit_length()))


def _neighbours(problem: Problem, x: Array, key: Array, count: int) -> Array:
    """Points with one or two of the integers of `x` changed, mostly by a small step."""
    pick, other, side, length = random.uniform(key, (4, problem.size, count), problem.dtype)
    pick = jnp.where(problem.domain.is_integer(pick) & (problem.width > 0)[:, None], pick, -1)
    is_moved = (pick == pick.max(axis=0)) | (other < 0.5 / len(problem.domain.integers))
    step = jnp.floor((problem.width[:, None] + 1) ** length**2) * jnp.where(side < 0.5, -1.0, 1.0)
    moved = x[:, None] + jnp.where(is_moved & (pick >= 0), step, 0)
    return jnp.clip(moved, problem.lower[:, None], problem.upper[:, None])


class Sampling(NamedTuple):
    runs: Run
    checks_begun: Array  # in each lane: 0 while it searches, then 1 and 2
    suspect: Finds  # the point that a lane is checking
    archive: Archive
    tally: Tally  # `nit` counts the searches started
    last_news: Array  # the searches started when the list last gained an entry


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class MultistartSolver(Solver):
    runner: Runner
    key: Array
    radius: Array
    least_starts: Array
    given_starts: Array | None  # as columns; if there are any, no others are tried
    lanes: int = static()
    max_minima: int | None = static()
    only_global: bool = static()
    # Why nothing better than this method could be used, if it stands in for a proof.
    stands_in: str = static(default="")

    @property
    def fills_a_batch(self) -> bool:
        return placement.on_cpu()

    def run_all(self, instances: Instances) -> Any:
        if self.fills_a_batch:
            return super().run_all(instances)
        lanes = min(self.lanes, _LANES_IN_LOCKSTEP)
        return instances.together(
            lambda solver, problem: dataclasses.replace(solver, lanes=lanes).run(problem)
        )

    def init(self, problem: Problem) -> Sampling:
        tally, suspect = Tally.start(problem), Archive.empty(problem, self.lanes).entries
        runs = start_runs(problem, self.runner, suspect.x, jnp.zeros(self.lanes, bool))
        archive = Archive.empty(problem, self.max_minima or _WATCHED)
        checks = jnp.zeros(self.lanes, jnp.int32)
        return Sampling(runs, checks, suspect, archive, tally, tally.nit)

    def _wanted(self, state: Sampling) -> Array:
        if self.given_starts is not None:
            return jnp.full_like(state.last_news, self.given_starts.shape[1])
        wanted = _PATIENCE * state.last_news
        if self.max_minima is None:
            best = state.archive.entries
            is_old = state.tally.nfev // _PATIENCE_WITH_BEST > best.found_after[0, 0]
            wanted = jnp.where(is_old & (best.fun[0] < jnp.inf), 0, wanted)
        return jnp.maximum(self.least_starts, wanted)

    def _harvest(self, state: Sampling) -> tuple[Sampling, Array]:
        """Judge the runs that have ended. Returns the lanes that go on to a check."""
        runs, suspect, checking = state.runs, state.suspect, state.checks_begun > 0
        ended, (x, fun) = ~runs.running, runs.point
        settled = jnp.isin(runs.walk.status, np.array([Status.CONVERGED, Status.STALLED], np.int32))
        returned = (jnp.abs(x - suspect.x) <= self.radius[:, None]).all(axis=0)
        passed = ended & checking & (returned | (fun >= suspect.fun - noise(suspect.fun)))
        fresh = Finds.of(x, fun, state.tally).where(ended & settled & ~passed)
        entries = state.archive.entries
        # What is no better than a full list's last entry cannot enter it.
        unfit = (state.archive.least_dropped < jnp.inf) & (
            fresh.fun >= entries.fun[-1] - noise(entries.fun[-1])
        )
        new = (fresh.fun < jnp.inf) & ~entries.near(fresh, self.radius).any(axis=0) & ~unfit

        confirmed = passed & (state.checks_begun == 2)
        archive = state.archive.add(suspect.where(confirmed), self.radius)
        gained = (archive.entries.fun < entries.fun - noise(archive.entries.fun)).any()
        again = new | (passed & ~confirmed)
        state = state._replace(
            checks_begun=jnp.where(
                ended, jnp.where(new, 1, jnp.where(again, 2, 0)), state.checks_begun
            ),
            suspect=select(new, fresh, suspect),
            archive=archive,
            last_news=jnp.where(gained, state.tally.nit, state.last_news),
        )
        return state, again

    def _starts(self, problem: Problem, number: Array, best: Tally) -> Array:
        if self.given_starts is not None:
            return jnp.take(self.given_starts, number, axis=1, mode="clip")
        unit = sobol(self.key, number, problem.size, problem.dtype)
        unit = jnp.maximum(unit * (1 + 2 * _OVERHANG) - _OVERHANG, 0)
        anywhere, sides = problem.from_unit(unit), (problem.lower[:, None], problem.upper[:, None])
        # Sobol's sequence alternates between halves, so it takes turns in runs.
        is_their_turn = number // _RUN_OF_STARTS % 2 == 1
        from_zero = (best.fun == jnp.inf) & (number >= self.lanes)
        anywhere = jnp.where(
            is_their_turn, by_magnitude(*sides, unit, anywhere, from_zero=from_zero), anywhere
        )
        if not problem.domain.integers:
            return anywhere
        is_neighbour = (number >= self.lanes) & (number % _TURNS_OF_NEIGHBOURS > 0)
        neighbours = _neighbours(problem, best.x, random.fold_in(self.key, best.nit), self.lanes)
        return jnp.where(is_neighbour & (best.fun < jnp.inf), neighbours, anywhere)

    def step(self, problem: Problem, state: Sampling) -> Sampling:
        cost = self.runner.step_cost(problem)
        usable = affordable_lanes(problem, cost, problem.max_evals // 4, self.lanes)
        state, to_check = self._harvest(state)
        idle = ~state.runs.running & ~to_check & usable
        number = state.tally.nit + jnp.cumsum(idle, dtype=state.tally.nit.dtype) - 1
        begins = idle & (number < self._wanted(state))
        starts = self._starts(problem, number, state.tally)
        nudged = beside(
            problem, state.suspect.x, self.radius, jnp.where(state.checks_begun == 1, 1, -1)
        )
        new_runs = start_runs(
            problem, self.runner, jnp.where(to_check, nudged, starts), to_check | begins
        )
        runs = select(state.runs.running, state.runs, new_runs)
        tally = state.tally.add(nit=begins.sum())
        runs, tally = advance_runs(problem, self.runner, runs, tally, _STEPS_BETWEEN_HARVESTS)
        return state._replace(runs=runs, tally=tally)

    def _finished(self, state: Sampling) -> Array:
        return (
            (state.tally.nit >= self._wanted(state))
            & (state.runs.nfev == 0).all()
            & ~state.runs.running.any()
        )

    def done(self, problem: Problem, state: Sampling) -> Array:
        room, cost = problem.max_evals - state.tally.nfev, self.runner.step_cost(problem)
        # The last evaluations go to the first lanes, so the run is over if those are idle.
        starved = (room < self.lanes * cost) & (state.runs.nfev[0] == 0) & (state.tally.nit > 0)
        return self._finished(state) | (room < cost) | starved | (state.tally.fun == -jnp.inf)

    def result(self, problem: Problem, state: Sampling) -> Any:
        status = first_status((self._finished(state), Status.SEARCHED), otherwise=Status.MAX_EVALS)
        if self.stands_in:
            status = jnp.int32(Status.NOT_ENCLOSABLE)
        outcome = state.archive.outcome(
            problem, state.tally, status, self.max_minima, self.only_global
        )
        return dataclasses.replace(outcome, detail=self.stands_in)
