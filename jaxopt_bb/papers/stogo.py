"""StoGO: branch and bound steered by local searches, as tested by Madsen and Žilinskas."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.arrays import random
from jaxopt_bb.arrays.pytrees import pytree, select, static
from jaxopt_bb.local.batch import runner_for
from jaxopt_bb.local.bfgs import times
from jaxopt_bb.local.runs import Runner
from jaxopt_bb.local.walk import RUNNING
from jaxopt_bb.papers import stogo_dogleg as dogleg
from jaxopt_bb.papers.polish import before_polish, polished
from jaxopt_bb.papers.stogo_queues import Members, Queues
from jaxopt_bb.problem.checks import check_count, check_number
from jaxopt_bb.problem.derivatives import evaluations_per_gradient, value_and_jacobian
from jaxopt_bb.problem.problem import Problem, as_count, as_scalar, candidate
from jaxopt_bb.results.status import Status, first_status
from jaxopt_bb.runtime import memory
from jaxopt_bb.runtime.archive import Archive, Finds
from jaxopt_bb.runtime.solver import Method, Request, Solver
from jaxopt_bb.runtime.tally import Tally

_START_OFFSET = 0.3  # of the regular starts from the middle, as a fraction of the side
_TOLERANCE = 1e-4
_REMEMBERED_EXITS = 64
_POLISHED_FOR_BEST = 32
_DEFAULT_BUDGET, _FEWEST_LISTED = 100_000, 16
# As shares of the box: minimizers this close are one, places where searches left are one, and a
# search that leaves with a step this short was settling on a minimizer.
_MERGE_RADIUS, _MERGE_RADIUS_OF_EXITS, _SETTLING_STEP = 1e-3, 2e-2, 1e-2


@dataclasses.dataclass(frozen=True)
class StoGO(Method):
    """Local searches from each box's middle and axes; boxes with several minima are split.

    It proves nothing, and runs until its budget or its rounds are spent. `nit` counts the rounds.

    Args:
        cluster_radius: A search this near a known minimizer of its box ends. In the units of x.
        random_starts: Uniform starts in each box, after the 2n + 1 regular ones.
        rounds: A cap on the outer iterations, each of which halves every finished box.
        polish: Spend up to a fifth of the budget on exact minimizers, those on faces included,
            and on ruling out saddles. False gives the paper's own points.
        capacity: The boxes held. An eager call grows the queues when they are full.
    """

    cluster_radius: float = 0.1
    _: dataclasses.KW_ONLY
    random_starts: int = 0
    rounds: int = 8
    polish: bool = True
    capacity: int = 2**14

    _lists_minima: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_number("cluster_radius", self.cluster_radius)
        check_count("random_starts", self.random_starts, least=0)
        check_count("rounds", self.rounds)
        check_count("capacity", self.capacity)

    def _plan(self, problem: Problem, request: Request) -> tuple[Solver, int]:
        capacity = self.capacity
        if capacity == StoGO.capacity:
            # Two corners, a stationary point, and a few numbers about them.
            one_box = (3 * problem.size + 4) * problem.dtype.itemsize
            capacity = memory.records_that_fit(capacity, one_box, request.memory_limit)
        solver = StoGOSolver(
            runner_for(problem, None),
            request.random_key(),
            as_scalar(self.cluster_radius, problem.dtype),
            as_count("rounds", self.rounds),
            dataclasses.replace(self, cluster_radius=1.0, rounds=1, capacity=capacity),
            request.max_minima,
            request.only_global,
        )
        return solver, _DEFAULT_BUDGET


class Findings(NamedTuple):
    tally: Tally
    solutions: Archive
    exits: Archive  # where searches left the domain, which may be near a minimizer on a face


class Exploration(NamedTuple):
    queues: Queues
    findings: Findings
    upper: Array  # the least value at a stationary point of a finished box

    @property
    def tally(self) -> Tally:
        return self.findings.tally

    @property
    def archive(self) -> Archive:
        return self.findings.solutions


class _Visit(NamedTuple):
    """The searches of one box so far."""

    members: Members
    findings: Findings
    steepest: Array
    any_out: Array


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class StoGOSolver(Solver):
    runner: Runner
    key: Array
    cluster_radius: Array
    rounds: Array
    settings: StoGO = static()
    max_minima: int | None = static()
    only_global: bool = static()

    def _cost(self, problem: Problem) -> int:
        """The evaluations that a gradient takes beyond that of the value."""
        each = evaluations_per_gradient(self.runner.derivative_mode, problem.size)
        return 0 if each == 1 else each

    def _can_evaluate(self, problem: Problem, tally: Tally) -> Array:
        budget = before_polish(problem.max_evals) if self.settings.polish else problem.max_evals
        return (tally.nfev + self._cost(problem) < budget) & (tally.fun > -jnp.inf)

    def _start_count(self, problem: Problem) -> int:
        return 2 * problem.size + 1 + self.settings.random_starts

    def compiler_options(self, problem: Problem, *, quick: bool) -> dict[str, Any]:
        """Random starts compile as under `jit`, because one ulp would send a seed elsewhere."""
        return {} if self.settings.random_starts else super().compiler_options(problem, quick=quick)

    @property
    def fills_a_batch(self) -> bool:
        return True

    def init(self, problem: Problem) -> Exploration:
        solutions = Archive.empty(problem, max(self.max_minima or 0, _FEWEST_LISTED))
        findings = Findings(
            Tally.start(problem).add(nit=1), solutions, Archive.empty(problem, _REMEMBERED_EXITS)
        )
        queues = Queues.start(problem, self.settings.capacity, self._start_count(problem))
        return Exploration(queues, findings, findings.tally.fun)

    def _search(
        self, problem: Problem, limits: dogleg.Limits, start: Array, visit: _Visit
    ) -> _Visit:
        fun, mode, box = (
            problem.objective,
            self.runner.derivative_mode,
            (problem.lower, problem.upper),
        )

        def is_known(x: Array) -> Array:
            return visit.members.distance_to(x) <= self.cluster_radius

        def step(carry: tuple[dogleg.Dogleg, Tally, Array]) -> tuple[dogleg.Dogleg, Tally, Array]:
            search, tally, steepest = carry
            x = search.trial
            if self._cost(problem):
                value = candidate(fun(x))
                accepted = dogleg.accepts(search, value)
                gradient = lax.cond(
                    accepted,
                    lambda: value_and_jacobian(fun, mode, x, *box)[1],
                    lambda: search.gradient,
                )
                tally = tally.add(nfev=1 + jnp.where(accepted, self._cost(problem), 0))
            else:
                value, gradient = value_and_jacobian(fun, mode, x, *box)
                value = candidate(value)
                accepted = dogleg.accepts(search, value)
                tally = tally.add(nfev=1, njev=accepted)
            steepest = jnp.fmax(steepest, jnp.where(accepted, jnp.abs(gradient).max(), 0))
            search = dogleg.advance(search, limits, value, gradient, is_known(x))
            return search, tally.offer(x[:, None], value[None]), steepest

        search = dogleg.begin(start, limits)
        search = search._replace(outcome=jnp.where(is_known(start), dogleg.OLD, search.outcome))
        search, tally, steepest = lax.while_loop(
            lambda carry: (carry[0].outcome == RUNNING) & self._can_evaluate(problem, carry[1]),
            step,
            (search, visit.findings.tally, visit.steepest),
        )
        is_new, exit_ = search.outcome == dogleg.NEW, jnp.clip(search.trial, *box)
        end = Finds.of(search.x[:, None], search.fun[None], tally)
        solutions, exits, listed = visit.findings.solutions, visit.findings.exits, is_new
        if self.settings.polish:
            listed |= (search.outcome == dogleg.OUT) & self._settles(problem, search, solutions)
            leaves = (search.outcome == dogleg.OUT) & (exit_ != search.trial).any()
            exits = exits.add(
                Finds.of(exit_[:, None], end.fun, tally).where(leaves),
                _MERGE_RADIUS_OF_EXITS * problem.width,
            )
        solutions = solutions.add(end.where(listed), _MERGE_RADIUS * problem.width)
        members = select(is_new, visit.members.joined(search.x, search.fun), visit.members)
        return _Visit(
            members,
            Findings(tally, solutions, exits),
            steepest,
            visit.any_out | (search.outcome == dogleg.OUT),
        )

    def _settles(self, problem: Problem, search: dogleg.Dogleg, solutions: Archive) -> Array:
        """Whether a search that left its box was closing in on a minimizer not yet listed.

        Cuts go through means of minimizers, and so often through others, which no box can keep.
        """
        reach = jnp.minimum(self.cluster_radius, _SETTLING_STEP * problem.width)
        known = solutions.entries
        is_near = (jnp.abs(known.x - search.x[:, None]) <= reach[:, None]).all(axis=0)
        is_short = (jnp.abs(times(search.inverse, search.gradient)) <= reach).all()
        return is_short & ~(is_near & (known.fun < jnp.inf)).any()

    def _starts(self, problem: Problem, low: Array, high: Array, visits: Array) -> Array:
        axes = np.eye(problem.size)[:, None] * np.array([[_START_OFFSET], [-_START_OFFSET]])
        unit = 0.5 + np.vstack([np.zeros(problem.size), *axes]).astype(problem.dtype)
        if self.settings.random_starts:
            shape = (self.settings.random_starts, problem.size)
            key = random.fold_in(self.key, visits.astype(jnp.uint32))
            unit = jnp.vstack([unit, random.uniform(key, shape, problem.dtype)])
        return jnp.minimum(low + unit * (high - low), high)

    def step(self, problem: Problem, state: Exploration) -> Exploration:
        queues, findings = state.queues, state.findings
        box, is_candidate = queues.next_box()
        low, high = queues.low[box], queues.high[box]
        limits = dogleg.Limits(low, high, problem.lower, problem.upper, _TOLERANCE)
        starts = self._starts(problem, low, high, findings.tally.nodes)
        visit = lax.fori_loop(
            0,
            jnp.where(is_candidate, len(starts), 0),
            lambda i, visit: self._search(problem, limits, starts[i], visit),
            _Visit(queues.members(box), findings, jnp.zeros_like(state.upper), jnp.bool(False)),
        )
        members = visit.members
        many_high = (members.size > 1) & (members.estimated_bound(visit.steepest) > state.upper)
        finished = is_candidate & (
            (members.size == 0) | ((members.size == 1) & ~visit.any_out) | many_high
        )
        queues = queues.after_visit(box, members, split=~finished)
        round_over = ~queues.has_work
        tally = visit.findings.tally.add(nodes=is_candidate, nit=round_over)
        upper = jnp.minimum(state.upper, members.fun.min())
        return Exploration(queues.recycled(round_over), visit.findings._replace(tally=tally), upper)

    def done(self, problem: Problem, state: Exploration) -> Array:
        tally = state.findings.tally
        return (
            ~self._can_evaluate(problem, tally) | (tally.nit > self.rounds) | state.queues.is_full
        )

    def next_phase(
        self, problem: Problem, state: Exploration
    ) -> tuple["StoGOSolver", Exploration] | None:
        return (
            (self, state._replace(queues=state.queues.doubled())) if state.queues.is_full else None
        )

    def result(self, problem: Problem, state: Exploration) -> Any:
        tally, archive, exits = state.findings
        tally = tally._replace(nit=jnp.minimum(tally.nit, self.rounds))
        status = first_status((state.queues.is_full, Status.POOL_FULL), otherwise=Status.SEARCHED)
        if self.settings.polish:
            best = Finds.of(tally.x[:, None], tally.fun[None], tally)
            finds = Finds.joined(archive.entries, exits.entries, best)
            if self.max_minima is None:
                finds = Archive(finds, tally.fun).truncated(_POLISHED_FOR_BEST).entries
            capacity = archive.entries.fun.size
            better, tally, status = polished(problem, self.runner, finds, tally, status, capacity)
            archive = better._replace(
                least_dropped=jnp.minimum(better.least_dropped, archive.least_dropped)
            )
        return archive.outcome(problem, tally, status, self.max_minima, self.only_global)
