"""Interval branch and bound, composed of parts. The same code runs on the host and compiled.

A step takes boxes from the `frontier`, cuts them, and bounds them by the `contractors` and then by
the mean-value forms. It lets the `finder` look for better points, tries the `costly` contractors on
what is left, and puts back the boxes that the `goal` is not done with.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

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
from jaxopt_bb.bounding.assessment import Assessment, assess, assess_centres, rescored
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.contractor import Contracted, Contractor, Scope
from jaxopt_bb.graph.model import Model
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.local.finders import Finder
from jaxopt_bb.pools.pool import Pool
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.statistics import CONTRACTOR
from jaxopt_bb.runtime import accounts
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

# A NaN among the arguments can make every value NaN without any box being rejected.
_MOST_WITHOUT_A_VALUE = 200_000
# Costly contractors cost as much as several steps. They pay if they reject half as many boxes
# again as the other bounds do. After a step in which they fail to, they are tried on a sample of
# the boxes, and after 8 such steps they are skipped for the next 48.
_GAIN_THAT_PAYS, MOST_CREDIT, _REST = 1.5, 8, 48

Goal = Minimum | GlobalSet
T = TypeVar("T", Assessment, Contracted)


_MEAN_VALUE = accounts.Part("mean value", CONTRACTOR, "boxes")
_CENTRES = accounts.Part("centres", CONTRACTOR, "boxes")


def verifier_for(model: Model, goal: Goal, domain: Domain) -> Verifier:
    return Verifier(model, goal.tol, isinstance(goal, GlobalSet), domain.is_open)


def first_state(problem: Problem, goal: Goal, pool: Any) -> BoxState:
    return BoxState(
        pool,
        Tally.start(problem),
        Claims.none(problem),
        ClosedBounds.none(problem.dtype),
        xp.asarray(MOST_CREDIT - 1, np.int32),
        Archive.empty(problem, goal.max_minima) if isinstance(goal, GlobalSet) else None,
    )


def _charged(part: accounts.Part, scope: Scope, bounded: Callable[[Boxes], T], boxes: Boxes) -> T:
    """`bounded(boxes)`, which begins with the new boxes. On the host it enters the accounts."""
    if not xp.is_numpy:
        return bounded(boxes)
    with accounts.running(part) as row:
        outcome = bounded(boxes)
    before, after = (np.count_nonzero(scope.is_rejected(b.bound)) for b in (boxes, outcome[0]))
    row.work += boxes.bound.size
    row.count("rejected", int(after - before))
    return outcome


def _contracted(contractor: Contractor, scope: Scope, boxes: Boxes, cutoff: Array) -> Contracted:
    part = accounts.Part(contractor.name, CONTRACTOR, "boxes")
    return _charged(part, scope, lambda some: contractor.contract(scope, some, cutoff), boxes)


class _Batch(NamedTuple):
    """The boxes of one step, once they are bounded."""

    found: Assessment
    live: Array
    rejected: Array  # a bound on what was left out before that, or one for each lane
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
    frontier: Frontier = static()
    contractors: tuple[Contractor, ...] = ()
    costly: tuple[Contractor, ...] = ()
    decomposition: CompiledParts | None = None  # to run before the first step
    guess: Array | None = None  # the user's, for the first batch of local searches

    @property
    def verifier(self) -> Verifier:
        return verifier_for(self.model, self.goal, self.frontier.domain)

    @property
    def is_dense(self) -> bool:
        return any(contractor.is_dense for contractor in self.contractors)

    def scope(self, problem: Problem, goal: Goal, tally: Tally) -> Scope:
        is_rejected = functools.partial(goal.is_rejected, best=tally.fun)
        return Scope(
            problem, self.model, tally.x, tally.nit, is_rejected, goal.sufficient(tally.fun)
        )

    def init(self, problem: Problem) -> BoxState:
        if self.decomposition is None:
            return first_state(problem, self.goal, self.frontier.seeded(Boxes.root(problem)))
        remainder, is_loose, tally = self.decomposition.solved(
            problem, self.model, self.goal.tol, Tally.start(problem)
        )
        state = first_state(problem, self.goal, self.frontier.seeded(remainder.root(problem)))
        # A sentinel: it reports NOT_TIGHT without lowering the bound.
        blame = xp.where(is_loose, precision(problem.dtype).largest, state.closed_bounds.uncuttable)
        return state._replace(
            tally=tally._replace(x=remainder.base),
            closed_bounds=state.closed_bounds._replace(uncuttable=blame),
            remainder=remainder,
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

    def _room(self, problem: Problem, tally: Tally) -> Array:
        room = problem.max_evals - tally.nfev
        if any(contractor.starts_uncut for contractor in self.contractors):
            return xp.where(tally.nodes == 0, xp.minimum(room, 1), room)
        # A small budget is better spent on local searches than on one batch of boxes.
        return xp.where(tally.nodes == 0, xp.minimum(room // 4 + 1, room), room)

    def _assessed(self, whole: Problem, state: BoxState, room: Array) -> tuple[BoxState, _Batch]:
        """The state less some boxes, and at most `room` pieces of those, with their bounds."""
        problem, goal = self.remaining(whole, state)
        tally, pool = state.tally, state.pool
        is_a_step, scope = (room > 0) & (pool.size > 0), self.scope(problem, goal, tally)
        pool, (boxes, live, rejected) = self.frontier.branched(pool, tally, room, scope.is_rejected)  # type: ignore[arg-type]
        cutoff, counted = goal.cutoff(tally.fun), live
        for contractor in self.contractors:
            boxes, discarded = _contracted(contractor, scope, boxes, cutoff)
            rejected = smaller(discarded, rejected)
            boxes, live, rejected = _survivors(goal, tally, boxes, live, rejected)
        assessed = functools.partial(assess, problem, self.model, cutoff=cutoff)
        part = _MEAN_VALUE
        is_plain = problem.constraints is None and isinstance(goal, Minimum)
        if is_plain and any(each.replaces_slopes for each in self.contractors):
            part, assessed = (
                _CENTRES,
                functools.partial(assess_centres, problem, self.model.objective),
            )
        found = _charged(part, scope, assessed, boxes)
        if problem.constraints is not None:
            rejected = smaller(cutoff, rejected)
        choosers = [contractor for contractor in self.contractors if contractor.chooses_cuts]
        if choosers and (problem.constraints is None or choosers[-1].reads_constraints):
            found = found._replace(boxes=rescored(found.boxes, boxes.split_score))
        return state._replace(pool=pool), _Batch(found, live, rejected, counted, is_a_step)

    def _with_points(
        self, whole: Problem, state: BoxState, leads: Leads
    ) -> tuple[BoxState, Array | None]:
        """Look for better points from the centres.

        Also returns their values, if the goal needs them.
        """
        (problem, goal), tally = self.remaining(whole, state), state.tally
        # Compiled, these searches are also all that refines the parts' best points.
        searched = problem if xp.is_numpy else whole
        exploring = is_exploring(searched, tally, leads.live.size, has_dear_boxes=self.is_dense)
        exploring &= not (xp.is_numpy and self.model.is_dense)  # The attack does that.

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
        (problem, goal), (found, live, rejected, *_) = self.remaining(whole, state), batch
        if self.costly:
            state, found = self._sharpened(problem, goal, state, found, live)
        kept, closed = _still_open(goal, state, found.boxes.bound, live, rejected)
        state = state._replace(closed_bounds=closed)
        state, kept = goal.finished(problem, state, found, values, kept)
        priority = _priority(found.boxes.bound, state.tally.fun, kept)
        return state._replace(pool=self.frontier.pushed(state.pool, found.boxes, priority))  # type: ignore[arg-type]

    def _sharpened(
        self, problem: Problem, goal: Goal, state: BoxState, found: Assessment, live: Array
    ) -> tuple[BoxState, Assessment]:
        """Apply the costly contractors if they have paid lately, and update that credit."""
        boxes, best, credit = found.boxes, state.tally.fun, state.credit

        def bounded(some: Boxes, may_bind: Array | None) -> Array:
            scope = self.scope(problem, goal, state.tally)._replace(may_bind=may_bind)
            for contractor in self.costly:
                # The sides stay, so the bound must also hold for what was cut off.
                tighter, discarded = _contracted(contractor, scope, some, goal.cutoff(best))
                some = some._replace(bound=larger(smaller(discarded, tighter.bound), some.bound))
            return some.bound

        def sharpen() -> tuple[Array, Array]:
            tried = xp.where(credit == MOST_CREDIT, live, self.frontier.sample(live))
            is_open = tried & ~goal.is_rejected(boxes.bound, best)
            bound = in_lanes(is_open, bounded, (boxes, found.may_bind), otherwise=boxes.bound)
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

    def listed_bound(self, state: BoxState) -> Array:
        """The least bound of the boxes that have become entries of a list."""
        if state.archive is None:
            return xp.full_like(state.tally.fun, np.inf)
        return least(state.archive.entries.bound, state.archive.entries.fun < np.inf)

    def proved_bound(self, state: BoxState, open_bound: Array) -> Array:
        """The lower bound on the whole problem, given the least bound of the open boxes."""
        bound = xp.stack([*state.closed_bounds, open_bound, self.listed_bound(state)]).min()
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
