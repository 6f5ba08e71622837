"""Interval branch and bound for the global minimum."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_bb.arrays.pytrees import pytree, static
from jaxopt_bb.bounding.assessment import Assessment, assess
from jaxopt_bb.bounding.boxes import Boxes, cut_into_lanes
from jaxopt_bb.bounding.lagrangian import multipliers_at
from jaxopt_bb.bounding.second_order import second_order_bounds
from jaxopt_bb.intervals.interval import larger, smaller
from jaxopt_bb.local.runs import Runner
from jaxopt_bb.problem.problem import Problem, unlimited
from jaxopt_bb.problem.tolerance import Tolerance
from jaxopt_bb.results.status import Status, first_status
from jaxopt_bb.runtime.archive import Archive
from jaxopt_bb.runtime.backend import staged, stored
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.incumbent import Verifier, improve
from jaxopt_bb.search.pool import Pool, Popped
from jaxopt_bb.search.tree import Search, TreeSolver
from jaxopt_bb.search.verification import Claims

_MOST_WITHOUT_A_VALUE = 200_000
# Second-order bounds cost several steps. After so many steps in vain they rest for so many.
_MOST_CREDIT, _REST = 8, 48


class Floors(NamedTuple):
    """The least bound among the boxes closed for each reason."""

    rejected: Array
    rounding: Array  # the enclosure at a single point is about as wide as the gap
    uncuttable: Array


class Notes(NamedTuple):
    credit: Array  # second-order bounds are tried while it is positive
    archive: Archive | None = None  # of `GlobalSetSolver`
    stage: Any = None  # of `SeparableSolver`


def least(values: Array, where: Array) -> Array:
    return jnp.where(where, values, jnp.inf).min()


@pytree
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class IntervalSolver(TreeSolver):
    tol: Tolerance
    runner: Runner
    second_order_from: Array  # the evaluations after which an eager search turns it on
    second_order: bool = static()

    @property
    def grows_at(self) -> Any:
        return self.second_order_from

    def valid(self, problem: Problem) -> Array:
        return super().valid(problem) & self.tol.valid

    def init(self, problem: Problem) -> Search:
        unknown = jnp.full(1, -jnp.inf, problem.dtype)
        urge = (problem.width > 0).astype(problem.dtype)
        root = Boxes(problem.lower[:, None], problem.upper[:, None], urge[:, None], unknown)
        pool = Pool.seeded(jnp.vstack(root), 0, unknown, self.batch, self.spare_blocks)
        return Search(
            pool,
            Tally.start(problem),
            Floors(*[-unknown[0]] * 3),
            Notes(jnp.int32(_MOST_CREDIT)),
            Claims.none(problem),
        )

    def cutoff(self, best: Array) -> Array:
        """Points with a value above this may be cut off a box."""
        return best

    def is_rejected(self, bound: Array, best: Array) -> Array:
        """Whether a box with this bound needs no more work. Overflow is no candidate either."""
        return (best - bound <= self.tol.at(best)) | (bound > jnp.finfo(bound.dtype).max / 4)

    @property
    def verifier(self) -> Verifier:
        return Verifier(self.tol, ranks_by_upper_bound=False)

    def verified(self, problem: Problem, x: Array, value: Array) -> tuple[Array, Claims]:
        return self.verifier.of_point(problem, x, value)

    def still_holds(self, problem: Problem, state: Search) -> bool:
        # The tolerance that rejected them may have been looser.
        best = state.tally.fun
        is_tight = not best - state.lows.rejected > self.tol.at(best)
        return is_tight and super().still_holds(problem, state)

    def step(self, problem: Problem, state: Search) -> Search:
        return self.step_with(self.verifier, problem, state)

    def step_with(self, verifier: Verifier, problem: Problem, state: Search) -> Search:
        tally, floors, notes, best = state[1:]
        room = problem.max_evals - tally.nfev
        # A small budget is better spent on local searches than on one batch of boxes.
        room = jnp.where(tally.nodes == 0, (room >> 2) + 1, room)
        pool, popped = state.pool.pop(jnp.maximum(jnp.minimum(room, self.batch) >> 1, 1))
        boxes, used = cut_into_lanes(pool, popped, room)
        live = staged(lambda: used & ~self.is_rejected(boxes.bound, tally.fun))

        cutoff = self.cutoff(tally.fun)
        found = assess(problem, boxes, cutoff)
        if problem.constraints is not None:
            floors = floors._replace(rejected=smaller(cutoff, floors.rejected))
        values = staged(problem.evaluate, found.centre, live)
        tally = tally.add(nfev=live.sum(), nodes=live.sum(), nit=1)
        tally, best = improve(
            problem, self.runner, verifier, (tally, best), found, values, self.tol.at(tally.fun)
        )

        bound = found.boxes.bound
        if self.second_order:
            bound, credit = self._sharpened(problem, found, notes.credit, live, tally)
            found = found._replace(boxes=found.boxes._replace(bound=bound))
            notes = notes._replace(credit=credit)
        kept = staged(lambda: live & ~self.is_rejected(bound, tally.fun))
        floors = floors._replace(rejected=jnp.minimum(floors.rejected, least(bound, used & ~kept)))
        state = Search(pool, tally, floors, notes, best)
        state, kept = self.close_finished(problem, state, found, values, kept)
        priority = bound - jnp.where(jnp.isfinite(tally.fun), tally.fun, 0)
        pool = pool.push_ranked(found.boxes, stored(jnp.where(kept, priority, jnp.inf)))
        return state._replace(pool=pool)

    def _sharpened(
        self, problem: Problem, found: Assessment, credit: Array, live: Array, tally: Tally
    ) -> tuple[Array, Array]:
        """The bounds and the new credit, which rises if they reject a good share of the boxes."""
        boxes, best = found.boxes, tally.fun

        def sharpen() -> tuple[Array, Array]:
            multipliers = None
            if problem.constraints is not None and found.met is not None:
                at_best = multipliers_at(problem, problem.constraints, tally.x)
                # A constraint that holds on the whole box could only lower the Lagrangian.
                multipliers = jnp.where(found.met, 0, at_best[:, None])
            bound = stored(larger(second_order_bounds(problem, boxes, multipliers), boxes.bound))
            before, after = ((live & self.is_rejected(b, best)).sum() for b in (boxes.bound, bound))
            lowered = jnp.where(credit > 1, credit - 1, -_REST)
            return bound, jnp.where(2 * after > 3 * before, _MOST_CREDIT, lowered)

        return lax.cond(credit > 0, sharpen, lambda: (boxes.bound, credit + 1))

    @staticmethod
    def limits(found: Assessment) -> tuple[Array, Array]:
        """The boxes that cutting cannot improve: because of rounding, and for any reason."""
        noise = found.at_centre.high - found.at_centre.low
        rounding = (
            found.nearly_feasible
            & (noise < jnp.inf)
            & (found.boxes.bound >= found.at_centre.low - noise)
        )
        return rounding, rounding | (found.boxes.urge == 0).all(axis=0)

    def close_finished(
        self, problem: Problem, state: Search, found: Assessment, values: Array, kept: Array
    ) -> tuple[Search, Array]:
        """Take note of the boxes that are not rejected and yet end here."""
        (rounding, stuck), bound, floors = staged(self.limits, found), found.boxes.bound, state.lows
        floors = floors._replace(
            rounding=jnp.minimum(floors.rounding, least(bound, kept & rounding)),
            uncuttable=jnp.minimum(floors.uncuttable, least(bound, kept & stuck & ~rounding)),
        )
        return state._replace(lows=floors), kept & ~stuck

    def done(self, problem: Problem, state: Search) -> Array:
        # A NaN among the arguments can make every value NaN without any box being rejected.
        barren = (state.tally.fun == jnp.inf) & (state.tally.nfev > _MOST_WITHOUT_A_VALUE)
        is_slow = state.tally.nfev >= self.second_order_from
        return super().done(problem, state) | (barren & (problem.constraints is None)) | is_slow

    def grown(self, state: Search) -> tuple[Self, Search] | None:
        if int(state.pool.size) and int(state.tally.nfev) >= int(self.second_order_from):
            return dataclasses.replace(
                self, second_order=True, second_order_from=unlimited()
            ), state
        return super().grown(state)

    def bounds_of(self, problem: Problem, state: Search, popped: Popped) -> Array:
        return state.pool.read(popped.address, state.pool.rows - 1)

    def shortfall(self, problem: Problem, state: Search, unfinished: Array) -> Array:
        """The status of a search that has no proof."""
        return first_status(
            (unfinished & (state.tally.nfev < problem.max_evals), Status.POOL_FULL),
            (unfinished, Status.MAX_EVALS),
            (state.lows.rounding <= state.lows.uncuttable, Status.PRECISION),
            otherwise=Status.NOT_TIGHT,
        )

    def proved_bound(self, state: Search, bound: Array) -> Array:
        """The bound on the whole problem, given the least of all boxes."""
        return bound

    def result(self, problem: Problem, state: Search) -> Any:
        best, open_bound = state.tally.fun, self.open_bound(problem, state)
        bound = self.proved_bound(state, jnp.stack([*state.lows, open_bound]).min())
        status = first_status(
            (
                (bound == jnp.inf) & (best == jnp.inf) & (problem.constraints is not None),
                Status.INFEASIBLE,
            ),
            (best - bound <= self.tol.at(best), Status.PROVED),
            otherwise=self.shortfall(problem, state, open_bound < jnp.inf),
        )
        return state.best.result(problem, state.tally, status, bound)
