"""IntGO: the derivative-free interval method of Jansson and Knüppel, one box at a time.

Each iteration replaces every box of the list by the survivors of a depth-first branching. The
better half at the end of a box's first dive may start a local search.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.arrays.pytrees import pytree, select, static
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.intervals.interval import MAY_JUMP, UNDEFINED
from jaxopt_bb.local.batch import advance_runs, check_local, runner_for, start_runs
from jaxopt_bb.local.runs import Runner
from jaxopt_bb.local.walk import LocalMethod
from jaxopt_bb.pools.pool import CLOSED, Pool
from jaxopt_bb.problem.checks import check_count
from jaxopt_bb.problem.problem import Problem, as_count, candidate
from jaxopt_bb.problem.tolerance import Tolerance
from jaxopt_bb.results.status import Status, first_status
from jaxopt_bb.runtime import memory
from jaxopt_bb.runtime.archive import Archive, Finds
from jaxopt_bb.runtime.solver import Method, Request, Solver
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.points.verification import doubts, tolerance_for, upper_bounds

# Knüppel's values: how much worse a start may be, and how far a find keeps other starts away.
_LENIENCE = _EXPANSION = 0.2
_UNEVEN_CUT = 0.49
_REMEMBERED_SEARCHES = 256
_KEEP = np.zeros((1, 1), np.int32)
# The box that a find excludes reaches at least this share of its coordinates, and at least this
# far.
_RELATIVE_REACH, _LEAST_REACH = 0.1, 0.001
_MERGE_RADIUS = 1e-3  # as a share of the box
_DEFAULT_BUDGET, _DEFAULT_ITERATIONS = 200_000, 10**6
_ITERATIONS_BEFORE_A_LIST_ENDS = 5
_EVALUATIONS_OF_A_STEP = 6  # with less budget left, the run ends


@dataclasses.dataclass(frozen=True)
class IntGO(Method):
    """The interval method that Madsen and Žilinskas call IntGO.

    It uses no derivatives, so its bound closes slowly; `IntervalBB` is the method for proofs.
    `nfev` counts its real calls and `nodes` its interval calls. `max_evals` caps their sum.

    Args:
        bisections: Bisections of each variable in one iteration.
        iterations: A cap on iterations; by default only the gap or the budget ends the run.
        local: The local method; by default quasi-Newton on finite differences.
        capacity: Boxes that the list holds. An eager call grows it when it is full.
    """

    bisections: int = 2
    _: dataclasses.KW_ONLY
    iterations: int | None = None
    local: LocalMethod | None = None
    capacity: int = 2**15

    _lists_minima: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("bisections", self.bisections)
        check_count("capacity", self.capacity)
        if self.iterations is not None:
            check_count("iterations", self.iterations)
        check_local(self.local)

    def _plan(self, problem: Problem, request: Request) -> tuple[Solver, int]:
        model = model_of(problem.functions)
        capacity = self.capacity
        if capacity == IntGO.capacity:
            both_lists = 2 * (2 * problem.size + 3) * problem.dtype.itemsize
            capacity = memory.records_that_fit(capacity, both_lists, request.memory_limit)
        solver = IntGOSolver(
            runner_for(problem, self.local, "" if self.local else "none"),
            model.objective,
            tolerance_for(problem, model, request),
            as_count("bisections", self.bisections * problem.size),
            as_count("iterations", self.iterations or _DEFAULT_ITERATIONS),
            capacity,
            request.max_minima,
        )
        return solver, _DEFAULT_BUDGET


class Branching(NamedTuple):
    """A record is a box's two corners, its depth in this iteration, and its lower bound."""

    current: Pool
    survivors: Pool
    tally: Tally
    upper: Array  # certain, unlike the computed best value
    floor: Array  # the least bound of all open boxes when this iteration began
    has_survivor: Array  # the box of the list now being branched
    excluded: Finds  # where the local searches ended, with the boxes that they keep starts out of
    archive: Archive


def _push(pool: Pool, record: Array, keep: Array) -> Pool:
    pushed = pool.push([record[:, None]], jnp.where(keep, _KEEP, CLOSED))
    return dataclasses.replace(pushed, blocks_used=pushed.size)


def _pop(pool: Pool) -> tuple[Pool, Array]:
    pool, popped = pool.pop(1)
    return pool, pool.read(popped.address, np.arange(pool.rows, dtype=np.int32))


def _least_bound(pool: Pool) -> Array:
    bounds = pool.records[pool.rows - 1 :: pool.rows]
    return jnp.where(jnp.arange(bounds.size, dtype=jnp.int32) < pool.size, bounds, jnp.inf).min()


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class IntGOSolver(Solver):
    runner: Runner
    objective: Enclosure
    tol: Tolerance
    depth: Array
    iterations: Array
    capacity: int = static()
    max_minima: int | None = static()

    def valid(self, problem: Problem) -> Array:
        return super().valid(problem) & self.tol.valid

    def init(self, problem: Problem) -> Branching:
        inf = jnp.full(1, jnp.inf, problem.dtype)
        root = jnp.concatenate([problem.lower, problem.upper, jnp.zeros_like(inf), -inf])[:, None]
        current, survivors = (Pool.seeded(root, 0, mark, 1, self.capacity) for mark in (-inf, inf))
        survivors = dataclasses.replace(survivors, blocks_used=survivors.size)
        excluded = Archive.empty(problem, _REMEMBERED_SEARCHES).entries
        archive = Archive.empty(problem, self.max_minima or 1)
        tally = Tally.start(problem)
        return Branching(
            current, survivors, tally, inf[0], -inf[0], jnp.bool(False), excluded, archive
        )

    def _halves(self, problem: Problem, record: Array, upper: Array) -> tuple[Array, Array]:
        """The records of the two halves, the better one first, and the interval calls made."""
        n = problem.size
        low, high, depth = record[:n, None], record[n : 2 * n, None], record[-2]
        along = jnp.arange(n)[:, None] == jnp.argsort(-problem.width)[depth.astype(int) % n]
        # An even cut, and the uneven one that is used if the two bounds tie.
        cut = low + np.array([0.5, 0.5, _UNEVEN_CUT, _UNEVEN_CUT], problem.dtype) * (high - low)
        cut, is_upper = jnp.minimum(cut, high), np.array([False, True] * 2)
        lows, highs = jnp.where(along & is_upper, cut, low), jnp.where(along & ~is_upper, cut, high)
        values = self.objective.values(lows, highs)
        bounds = jnp.where(values.flaws == UNDEFINED, jnp.inf, values.low)
        records = jnp.vstack([lows, highs, jnp.full_like(bounds, depth + 1), bounds])
        tied = (bounds[0] == bounds[1]) & (bounds[0] <= upper)
        pair = jnp.where(tied, records[:, 2:], records[:, :2])
        return jnp.where(pair[-1, 1] < pair[-1, 0], pair[:, ::-1], pair), jnp.where(tied, 4, 2)

    def _offer(self, problem: Problem, state: Branching, record: Array) -> Branching:
        """Search locally from the box's midpoint, if it is promising and new."""
        n, upper = problem.size, state.upper
        low, high = record[:n, None], record[n : 2 * n, None]
        middle = low + (high - low) / 2
        affordable = (self._room(problem, state) > 0)[None]
        value = problem.evaluate(middle, affordable)
        tally = state.tally.offer(middle, value).add(nfev=affordable[0])
        box = Finds.of(middle, jnp.zeros_like(value), tally)._replace(low=low, high=high)
        is_new = ~state.excluded.near(box, jnp.zeros_like(problem.width)).any()
        is_zero = jnp.abs(upper) < self.tol.absolute * self.tol.unit(upper)
        lenience = _LENIENCE * jnp.where(is_zero, self.tol.unit(upper), jnp.abs(upper))
        promising = (value < jnp.inf) & ((value <= upper) | (is_new & (value <= upper + lenience)))

        def search() -> Branching:
            within = dataclasses.replace(problem, max_evals=problem.max_evals - tally.nodes - 1)
            runs = start_runs(within, self.runner, middle, promising)
            runs, after = advance_runs(
                within, self.runner, runs, tally, 2 * self.runner.stopping.max_steps
            )
            x, fun = select(runs.point[1] < value, runs.point, (middle, value))
            at_x = self.objective.values(x, x)
            certain = jnp.where(at_x.flaws <= MAY_JUMP, at_x.high, jnp.inf)[0]
            after = after.add(nodes=1)
            find = Finds.of(x, fun, after)
            reach = (1 + 2 * _EXPANSION) * jnp.maximum(
                jnp.maximum(jnp.abs(x - middle), _RELATIVE_REACH * jnp.abs(x)), _LEAST_REACH
            )
            newest = find._replace(low=x - reach, high=x + reach)
            excluded = Finds(
                *(
                    jnp.concatenate([a, b[..., :-1]], -1)
                    for a, b in zip(newest, state.excluded, strict=True)
                )
            )
            archive = (
                state.archive.add(find, _MERGE_RADIUS * problem.width)
                if self.max_minima
                else state.archive
            )
            return state._replace(
                tally=after, upper=jnp.minimum(upper, certain), excluded=excluded, archive=archive
            )

        return lax.cond(promising[0], search, lambda: state._replace(tally=tally))

    def _next_iteration(self, state: Branching) -> Branching:
        """The survivors become the list, in their order, less those that the bound now rejects."""

        def move(pools: tuple[Pool, Pool]) -> tuple[Pool, Pool]:
            survivors, record = _pop(pools[1])
            return _push(pools[0], record.at[-2].set(0), record[-1] <= state.upper), survivors

        floor = _least_bound(state.survivors)
        current, survivors = lax.while_loop(
            lambda p: p[1].size > 0, move, (state.current, state.survivors)
        )
        return state._replace(
            current=current, survivors=survivors, floor=floor, tally=state.tally.add(nit=1)
        )

    def step(self, problem: Problem, state: Branching) -> Branching:
        current, record = _pop(state.current)
        has_survivor = state.has_survivor & (record[-2] > 0)
        is_open = record[-1] <= state.upper
        pair, calls = self._halves(problem, record, state.upper)
        is_leaf = record[-2] + 1 >= self.depth.astype(record.dtype)
        # Only the small part of the state goes through the branch, so that no pool is copied.
        small = state._replace(tally=state.tally.add(nodes=jnp.where(is_open, calls, 0)))
        small = small._replace(current=None, survivors=None)  # type: ignore[arg-type]
        first_leaf = is_open & is_leaf & ~has_survivor & (pair[-1, 0] <= state.upper)
        small = lax.cond(first_leaf, lambda: self._offer(problem, small, pair[:, 0]), lambda: small)

        kept, survivors = (
            is_open & (pair[-1] <= small.upper) & (pair[-1] < jnp.inf),
            state.survivors,
        )
        for half in (0, 1):
            current = _push(current, pair[:, 1 - half], kept[1 - half] & ~is_leaf)
            survivors = _push(survivors, pair[:, half], kept[half] & is_leaf)
        has_survivor |= is_leaf & kept.any()
        state = small._replace(current=current, survivors=survivors, has_survivor=has_survivor)
        return lax.while_loop(
            lambda s: (s.current.size == 0) & (s.survivors.size > 0), self._next_iteration, state
        )

    def _room(self, problem: Problem, state: Branching) -> Array:
        return problem.max_evals - state.tally.nfev - state.tally.nodes

    def _is_cramped(self, state: Branching) -> Array:
        return state.current.size + state.survivors.size + 3 > state.current.blocks

    def done(self, problem: Problem, state: Branching) -> Array:
        best = state.tally.fun
        # A list of minima should not end at the first one that meets the bound.
        closed = (best - state.floor <= self.tol.at(best)) & (
            self.max_minima is None or state.tally.nit > _ITERATIONS_BEFORE_A_LIST_ENDS
        )
        spent = (self._room(problem, state) < _EVALUATIONS_OF_A_STEP) | (
            state.tally.nit >= self.iterations
        )
        return (
            (state.current.size == 0)
            | closed
            | spent
            | self._is_cramped(state)
            | (best == -jnp.inf)
        )

    def next_phase(
        self, problem: Problem, state: Branching
    ) -> tuple["IntGOSolver", Branching] | None:
        if not self._is_cramped(state):
            return None
        current, survivors = (
            Pool.holding(pool.used_blocks(), pool.used_references(), 2 * pool.blocks)
            for pool in (state.current, state.survivors)
        )
        return self, state._replace(current=current, survivors=survivors)

    def with_checked_point(self, problem: Problem, state: Branching) -> Branching:
        """`nit` says how finely the box has been cut, so it starts again too."""
        with on_host():
            problem, objective, state = jax.device_get((problem, self.objective, state))
            x = state.tally.x[:, None]
            fun, upper = candidate(objective.computed(x)), upper_bounds(objective.values(x, x))
            tally = state.tally.offer(x, fun)._replace(nit=np.zeros_like(state.tally.nit))
            archive = state.archive
            if self.max_minima:
                archive = archive.add(Finds.of(x, fun, tally), _MERGE_RADIUS * problem.width)
        return state._replace(tally=tally, upper=upper[0], archive=archive)

    @property
    def fills_a_batch(self) -> bool:
        return True

    def result(self, problem: Problem, state: Branching) -> Any:
        tally = state.tally
        bound = jnp.minimum(_least_bound(state.current), _least_bound(state.survivors))
        # A value that its enclosure bears out has the status of a proof.
        at_best = self.objective.values(tally.x[:, None], tally.x[:, None])
        closed = doubts(tally.fun[None], at_best, self.tol)[0]
        status = first_status(
            ((bound == jnp.inf) & (tally.fun == jnp.inf), Status.NO_FINITE_VALUE),
            (tally.fun - bound <= self.tol.at(tally.fun), closed),
            (tally.nit >= self.iterations, Status.SEARCHED),
            (self._is_cramped(state), Status.POOL_FULL),
            otherwise=Status.MAX_EVALS,
        )
        if self.max_minima is None:
            return tally.result(problem, status, bound)
        # The list is not proved complete, even when the value is proved.
        status = jnp.where(status == int(Status.PROVED), jnp.int32(Status.SEARCHED), status)
        return state.archive.outcome(problem, tally, status, self.max_minima, only_global=True)
