"""Interval branch and bound, composed of parts. The same code runs on the host and compiled.

A step takes boxes from the `frontier`, cuts them, bounds them on the `model`, lets the `finder`
look for better points, and puts back those that the `goal` is not done with.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_bb.arrays import bursts
from jaxopt_bb.arrays.barriers import stage
from jaxopt_bb.arrays.branches import branch
from jaxopt_bb.arrays.host import (
    Array,
    how_many,
    in_lanes,
    larger,
    least,
    lowered_to,
    smaller,
    xp,
)
from jaxopt_bb.arrays.pytrees import pytree, static
from jaxopt_bb.bounding.affine_bounds import AffineBounds
from jaxopt_bb.bounding.assessment import Assessment, assess, rescored
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.lagrangian import multipliers_at
from jaxopt_bb.bounding.lifted_boxes import LiftedBounds
from jaxopt_bb.bounding.second_order import second_order_bounds
from jaxopt_bb.graph.model import Model
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.local.finders import Finder
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime.archive import Archive
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.boxes.frontier import Frontier
from jaxopt_bb.search.boxes.global_set import GlobalSet
from jaxopt_bb.search.boxes.minimum import Minimum
from jaxopt_bb.search.boxes.state import BoxState, ClosedBounds
from jaxopt_bb.search.diagnosis import far_out, obstacles
from jaxopt_bb.search.engines.decomposition.on_device import CompiledParts
from jaxopt_bb.search.points.incumbent import Leads, improved, is_exploring
from jaxopt_bb.search.points.verification import Claims, Verifier
from jaxopt_bb.search.pools.pool import Pool

# A NaN among the arguments can make every value NaN without any box being rejected.
_MOST_WITHOUT_A_VALUE = 200_000
# Second-order bounds cost as much as several steps. They pay if they reject half as many boxes
# again as the other bounds do. After a step in which they fail to, they are tried on a sample of
# the boxes, and after 8 such steps they are skipped for the next 48.
_GAIN_THAT_PAYS, MOST_CREDIT, _REST = 1.5, 8, 48

Goal = Minimum | GlobalSet


class _Batch(NamedTuple):
    """The boxes of one step, once they are bounded."""

    found: Assessment
    live: Array
    rejected: Array  # a bound on what was left out before that, or one for each lane
    level: Array  # points whose value, or whose sum in a fit, is above this may be lost
    counted: Array  # the lanes that held a box to bound
    is_a_step: Array  # there was a box to take, and a budget for it


class _Burst(NamedTuple):
    """What changes in a burst. Every reduction over the lanes would be a kernel, so those wait."""

    pool: Pool
    room: Array  # how many more boxes the budget allows
    steps: Array
    credit: Array
    nodes: Array  # from here on, for each lane
    closed: ClosedBounds
    leads: Any = None

    @property
    def has_work(self) -> Array:
        return (self.pool.size > 0) & self.pool.has_room & (self.room > 0)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class BoxSearch:
    model: Model
    goal: Goal
    finder: Finder
    decomposition: CompiledParts | None  # to run before the first step
    lifted: LiftedBounds | None
    frontier: Frontier = static()
    second_order: bool = static()
    affine: AffineBounds | None = None
    guess: Array | None = None  # the user's, for the first batch of local searches

    @property
    def verifier(self) -> Verifier:
        is_list, is_open = isinstance(self.goal, GlobalSet), self.frontier.domain.is_open
        return Verifier(self.model, self.goal.tol, is_list, is_open)

    def init(self, problem: Problem) -> BoxState:
        goal, tally, closed = self.goal, Tally.start(problem), ClosedBounds.none(problem.dtype)
        root, remainder = Boxes.root(problem), None
        if self.decomposition is not None:
            remainder, is_loose, tally = self.decomposition.solved(
                problem, self.model, goal.tol, tally
            )
            root, tally = remainder.root(problem), tally._replace(x=remainder.base)
            # No bound is as high, so this only shows what to blame if the gap stays open.
            blame = xp.where(is_loose, precision(problem.dtype).largest, closed.uncuttable)
            closed = closed._replace(uncuttable=blame)
        return BoxState(
            self.frontier.seeded(root),
            tally,
            Claims.none(problem),
            closed,
            xp.asarray(MOST_CREDIT - 1, np.int32),
            Archive.empty(problem, goal.max_minima) if isinstance(goal, GlobalSet) else None,
            remainder,
        )

    def remaining(self, problem: Problem, state: BoxState) -> tuple[Problem, Goal]:
        """The problem and the goal that the open boxes belong to."""
        if state.remainder is None:
            return problem, self.goal
        return state.remainder.problem(problem), Minimum(state.remainder.tolerance(self.goal.tol))

    def step(self, whole: Problem, state: BoxState) -> BoxState:
        state, batch = self._assessed(whole, state, self._room(whole, state.tally))
        count = how_many(batch.counted)
        state = state._replace(tally=state.tally.add(nfev=count, nodes=count, nit=batch.is_a_step))
        state, values = self._with_points(whole, state, Leads.of(batch.found, batch.live))
        return self._settled(whole, state, batch, values)

    def burst(self, whole: Problem, state: BoxState) -> BoxState:
        """Take many steps without a branch, and then look for points once.

        That suits an accelerator.
        """
        tally, lanes = state.tally, self.frontier.batch
        # Until there is a best point, no box can be rejected by its bound.
        most = xp.where(tally.nodes == 0, lanes, lanes * bursts.STEPS_OF_A_BURST)
        room = xp.minimum(self._room(whole, tally), most).astype(np.int32)

        def step(own: _Burst) -> _Burst:
            before = state._replace(pool=own.pool, closed_bounds=own.closed, credit=own.credit)
            before = before._replace(tally=tally.add(nit=own.steps))
            left = xp.where(own.has_work, own.room, 0)
            after, batch = self._assessed(whole, before, left)
            # Lanes whose parents are rejected are paid for here, and given back afterwards.
            taken = xp.minimum(2 * (own.pool.size - after.pool.size), left)
            after, leads = (
                self._settled(whole, after, batch, None),
                Leads.of(batch.found, batch.live),
            )
            return _Burst(
                after.pool,  # type: ignore[arg-type]
                own.room - taken,
                own.steps + batch.is_a_step.astype(np.int32),
                after.credit,
                own.nodes + batch.counted.astype(np.int32),
                after.closed_bounds,
                leads.after(own.leads or leads),
            )

        closed = jax.tree.map(lambda bound: xp.full(lanes, bound), state.closed_bounds)
        pool: Any = state.pool
        first = _Burst(pool, room, np.int32(0), state.credit, xp.zeros(lanes, np.int32), closed)
        none = jax.tree.map(xp.zeros_like, jax.eval_shape(step, first).leads)
        last = bursts.burst(
            lambda own: own.has_work,
            step,
            first._replace(leads=none._replace(bound=none.bound + np.inf)),
        )
        count = last.nodes.sum()
        state = state._replace(
            pool=last.pool,
            tally=tally.add(nfev=count, nodes=count, nit=last.steps),
            closed_bounds=jax.tree.map(xp.min, last.closed),
            credit=last.credit,
        )
        return self._with_points(whole, state, last.leads)[0]

    @staticmethod
    def _room(problem: Problem, tally: Tally) -> Array:
        room = problem.max_evals - tally.nfev
        # A small budget is better spent on local searches than on one batch of boxes.
        return xp.where(tally.nodes == 0, xp.minimum(room // 4 + 1, room), room)

    def _assessed(self, whole: Problem, state: BoxState, room: Array) -> tuple[BoxState, _Batch]:
        """The state less some boxes, and at most `room` pieces of those, with their bounds."""
        problem, goal = self.remaining(whole, state)
        tally, pool = state.tally, state.pool
        is_a_step = (room > 0) & (pool.size > 0)
        pool, (boxes, live, rejected) = self.frontier.branched(
            pool,  # type: ignore[arg-type]
            tally,
            room,
            lambda bound: goal.is_rejected(bound, tally.fun),
        )
        cutoff = goal.cutoff(tally.fun)
        if self.lifted is not None:
            boxes = self.lifted.narrowed(problem, boxes, cutoff, tally.nit)
        counted, level = live, cutoff
        if self.affine is not None:
            level, lost = self._level(goal, tally)
            boxes = self.affine.narrowed(self.model.objective, problem.domain, boxes, level)
            boxes, live, rejected = _survivors(goal, tally, boxes, live, smaller(lost, rejected))
        found = assess(problem, self.model, boxes, cutoff)
        if self.affine is not None and problem.constraints is None:
            found = found._replace(boxes=rescored(found.boxes, boxes.split_score))
        if problem.constraints is not None or self.lifted is not None:
            rejected = smaller(cutoff, rejected)
        return state._replace(pool=pool), _Batch(found, live, rejected, level, counted, is_a_step)

    def _with_points(
        self, whole: Problem, state: BoxState, leads: Leads
    ) -> tuple[BoxState, Array | None]:
        """Look for better points from the centres.

        Also returns their values, if the goal needs them.
        """
        (problem, goal), tally = self.remaining(whole, state), state.tally
        # Compiled, these searches are also all that refines the parts' best points.
        searched = problem if xp.is_numpy else whole
        exploring = is_exploring(
            searched, tally, leads.live.size, has_dear_boxes=self.affine is not None
        )

        def look() -> tuple[tuple[Tally, Claims], Array]:
            estimates = goal.estimates(leads.at_centre, tally.fun)
            values = self.finder.values(problem, self.model, leads.centre, leads.live, estimates)
            parts = (self.finder, self.verifier, state, leads, values, goal.tol, exploring)
            return improved(searched, *parts, self.guess), values

        if xp.is_numpy or whole.is_observed or isinstance(goal, GlobalSet):
            (tally, best), values = look()
            return state._replace(tally=tally, best=best), values
        is_due = leads.may_beat(tally.fun) | (exploring | (tally.njev == 0)) & leads.live.any()
        tally, best = branch(is_due, lambda: look()[0], (tally, state.best), is_rare=True)
        return state._replace(tally=tally, best=best), None

    def _settled(
        self, whole: Problem, state: BoxState, batch: _Batch, values: Array | None
    ) -> BoxState:
        """Close each box of the batch, or put it back among the open ones."""
        (problem, goal), (found, live, rejected, level, *_) = self.remaining(whole, state), batch
        if self.second_order:
            state, found = self._sharpened(problem, goal, state, found, live, level)
        kept, closed = _still_open(goal, state, found.boxes.bound, live, rejected)
        state = state._replace(closed_bounds=closed)
        state, kept = goal.finished(problem, state, found, values, kept)
        priority = _priority(found.boxes.bound, state.tally.fun, kept)
        return state._replace(pool=self.frontier.pushed(state.pool, found.boxes, priority))  # type: ignore[arg-type]

    def _level(self, goal: Goal, tally: Tally) -> tuple[Array, Array]:
        """The sum of a fit above which points may be lost, and a bound on those points."""
        assert self.affine is not None
        cutoff = goal.cutoff(tally.fun)
        total, lost = self.affine.level(self.model.objective, tally.x, cutoff)
        may_be_lost = (lost >= cutoff) | goal.is_rejected(lost, tally.fun)
        return xp.where(may_be_lost, total, np.inf), xp.where(may_be_lost, lost, np.inf)

    def _second_order_bounds(
        self, problem: Problem, level: Array, boxes: Boxes, multipliers: Array | None
    ) -> Array:
        if multipliers is None and self.affine is not None and self.affine.fit.is_overdetermined:
            return larger(self.affine.second_order(self.model.objective, boxes, level), boxes.bound)
        return larger(second_order_bounds(problem, self.model, boxes, multipliers), boxes.bound)

    def _sharpened(
        self,
        problem: Problem,
        goal: Goal,
        state: BoxState,
        found: Assessment,
        live: Array,
        level: Array,
    ) -> tuple[BoxState, Assessment]:
        """Apply second-order bounds if they have paid lately, and update that credit."""
        boxes, best, credit = found.boxes, state.tally.fun, state.credit

        def sharpen() -> tuple[Array, Array]:
            multipliers = None
            if found.may_bind is not None:
                at_best = multipliers_at(problem, self.model, state.tally.x)
                multipliers = xp.where(found.may_bind, at_best[:, None], 0)
            tried = xp.where(credit == MOST_CREDIT, live, self.frontier.sample(live))
            is_open = tried & ~goal.is_rejected(boxes.bound, best)
            bound = in_lanes(
                is_open,
                functools.partial(self._second_order_bounds, problem, level),
                (boxes, multipliers),
                otherwise=boxes.bound,
            )
            before, after = (
                how_many(tried & goal.is_rejected(b, best)).astype(problem.dtype)
                for b in (boxes.bound, bound)
            )
            by_chance = (tried != live).any().astype(problem.dtype)
            pays = after > _GAIN_THAT_PAYS * (before + by_chance)
            return bound, xp.where(pays, MOST_CREDIT, xp.where(credit > 1, credit - 1, -_REST))

        bound, credit = branch(credit > 0, sharpen, (boxes.bound, credit + 1), is_rare=False)
        return state._replace(credit=credit), found._replace(boxes=boxes._replace(bound=bound))

    def is_hopeless(self, problem: Problem, state: BoxState) -> Array:
        """Whether to stop although boxes are open and the budget lasts."""
        tally = state.tally
        barren = (tally.fun == np.inf) & (tally.nfev > _MOST_WITHOUT_A_VALUE)
        hopeless = barren & (problem.constraints is None)
        if problem.domain.is_open:
            hopeless |= far_out.is_at_horizon(problem, tally.x)
        if isinstance(self.goal, GlobalSet):
            return hopeless | self.goal.cannot_be_listed(problem, state)
        return hopeless | self.goal.is_out_of_reach(problem, state)

    def proved_bound(self, state: BoxState, open_bound: Array) -> Array:
        """The lower bound on the whole problem, given the least bound of the open boxes."""
        bound = xp.stack([*state.closed_bounds, open_bound]).min()
        if state.archive is not None:
            entries = state.archive.entries
            bound = xp.minimum(bound, least(entries.bound, entries.fun < np.inf))
        return bound if state.remainder is None else state.remainder.whole_bound(bound)

    def lower_bound(self, state: BoxState, open_bound: Array) -> Array:
        return xp.minimum(self.proved_bound(state, open_bound), state.best.value)

    def obstacle(self, problem: Problem, result: Any) -> str:
        if not isinstance(self.goal, Minimum):
            return ""
        problem, model, tol = jax.device_get((problem, self.model, self.goal.tol))
        return obstacles.obstacle(problem, model, tol, result)

    def result(self, problem: Problem, state: BoxState, open_bound: Array) -> Any:
        if isinstance(self.goal, GlobalSet):
            return self.goal.result(problem, state, open_bound, self.finder, self.verifier)
        bound = self.proved_bound(state, open_bound)
        result = self.goal.result(problem, state, bound, open_bound < np.inf)
        return far_out.judged(problem, self.model, result) if problem.domain.is_open else result


def _survivors(
    goal: Goal, tally: Tally, boxes: Boxes, live: Array, rejected: Array
) -> tuple[Boxes, Array, Array]:
    """NumPy can leave out the boxes that are rejected already. A step needs one lane."""
    if not xp.is_numpy:
        return boxes, live, rejected
    is_left = ~goal.is_rejected(boxes.bound, tally.fun)
    is_left[0] |= not is_left.any()
    rejected = xp.minimum(rejected, least(boxes.bound, live & ~is_left))
    return Boxes(*(field[..., is_left] for field in boxes)), live[is_left], rejected


@stage
def _still_open(
    goal: Goal, state: BoxState, bound: Array, live: Array, rejected: Array
) -> tuple[Array, ClosedBounds]:
    """The live boxes that are not rejected, and the closed bounds with those of the others."""
    kept, closed = live & ~goal.is_rejected(bound, state.tally.fun), state.closed_bounds
    lowest = xp.minimum(xp.where(live & ~kept, bound, np.inf), rejected)
    return kept, closed._replace(rejected=lowered_to(closed.rejected, lowest, np.True_))


@stage
def _priority(bound: Array, best: Array, kept: Array) -> Array:
    return xp.where(kept, bound - xp.where(xp.isfinite(best), best, 0), np.inf)
