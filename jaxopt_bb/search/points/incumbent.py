"""Upper bounds for the interval search, from batches of local searches.

A batch runs whenever a box's centre beats the best point. Others keep up a small share of the
work, which grows as the budget runs down, so that a search that ends without a proof has also
been a multistart.
"""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.branches import branch
from jaxopt_bb.arrays.host import Array, cond, lane_numbers, with_entry, xp
from jaxopt_bb.arrays.pytrees import select
from jaxopt_bb.bounding.assessment import Assessment
from jaxopt_bb.intervals.interval import UNDEFINED, Interval
from jaxopt_bb.local.finders import STARTS, Finder, held_on_jumps, searches_in_turn
from jaxopt_bb.problem.magnitudes import by_magnitude
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tolerance import Tolerance
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.boxes.state import BoxState
from jaxopt_bb.search.points.verification import Claims, Verifier

_FROM_BOXES = 7
# A very wide batch gets more than the usual starts: one for each this many boxes.
_LANES_PER_START = 256
_BESIDE_ZERO = 2  # starts by magnitude on a side that ends at 0; all, while no value is known
# Local searches get this share of the evaluations at first, and this much more by the budget's end.
_FIRST_SHARE, _ADDED_SHARE = 0.005, 0.25
# With affine forms they start with more, since a box then costs as much as dozens of gradients.
_FIRST_SHARE_IF_DEAR = 0.25
_GRADIENTS_OF_A_SEARCH = 20  # a share smaller than this is not worth starting on
_GAIN_WORTH_A_SEARCH = 0.25  # in tolerances
# Two unremarkable numbers that scramble the shift of the scattered starts, and a period.
_OF_CENTRE, _OF_COUNT, _COUNT_MASK = 997.3, 0.618, 1023
_WORST_MERIT = 1e30  # of a box without a value, which still beats a lane that is not in use
_STEPS_TO_RATIO = 40  # of the fixed-point iteration for the generalized golden ratio


class Leads(NamedTuple):
    """The centres of a batch of boxes, and what is known of each."""

    centre: Array
    live: Array
    feasible: Array
    nearly_feasible: Array
    at_centre: Interval
    bound: Array  # of its box

    @classmethod
    def of(cls, found: Assessment, live: Array) -> "Leads":
        enclosed = found.at_centre
        if enclosed.flaw is not None:
            enclosed = enclosed._replace(flaw=xp.broadcast_to(enclosed.flaws, live.shape))
        return cls(
            found.centre, live, found.feasible, found.nearly_feasible, enclosed, found.boxes.bound
        )

    @property
    def _are_candidates(self) -> Array:
        return self.live & self.nearly_feasible & (self.at_centre.flaws < UNDEFINED)

    def after(self, earlier: "Leads") -> "Leads":
        """The better one in each lane."""
        new, old = (xp.where(x._are_candidates, x.at_centre.high, np.inf) for x in (self, earlier))
        return select(self.live & (new <= old), self, earlier)

    def may_beat(self, best: Array) -> Array:
        return (self._are_candidates & (self.at_centre.low <= best)).any()


def _scattered(dimension: int, shift: Array, count: int) -> Array:
    """Points of Roberts' additive sequence in the unit cube, from `shift` on."""
    ratio = 2.0
    for _ in range(_STEPS_TO_RATIO):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    steps = ratio ** -np.arange(1.0, dimension + 1)[:, None] * np.arange(count)
    points = shift[:, None] + (steps % 1).astype(shift.dtype)
    return points - xp.floor(points)


def _starts(problem: Problem, tally: Tally, leads: Leads, merit: Array, count: int) -> Array:
    """The best point, the best centre of each group of lanes, and points from all over the box."""
    lanes, scattered = merit.size, count - 1 - _FROM_BOXES
    group = lane_numbers(lanes) * _FROM_BOXES // lanes
    member = group == np.arange(_FROM_BOXES, dtype=np.int32)[:, None]
    centres = leads.centre[:, xp.argmin(xp.where(member, merit, np.inf), axis=1)]
    # The low digits of a centre differ from call to call and from stream to stream.
    offsets = centres[:, 0] - problem.window[0]
    digits = _OF_CENTRE * offsets / xp.where(problem.width > 0, problem.width, 1)
    shift = xp.where(
        tally.njev == 0, 0.5, digits + _OF_COUNT * (tally.njev & _COUNT_MASK).astype(digits.dtype)
    )
    unit, place = _scattered(problem.size, shift, scattered), np.arange(scattered)
    anywhere, sides = problem.from_unit(unit), (problem.lower[:, None], problem.upper[:, None])
    from_zero = (place >= scattered - _BESIDE_ZERO) | (tally.fun == np.inf) & (tally.njev > 0)
    anywhere = xp.where(
        place > 0, by_magnitude(*sides, unit, anywhere, from_zero=from_zero), anywhere
    )
    return xp.concatenate([tally.x[:, None], anywhere[:, :1], centres, anywhere[:, 1:]], axis=1)


def _start_count(lanes: int) -> int:
    return STARTS if xp.is_numpy else max(STARTS, lanes // _LANES_PER_START)


def is_exploring(problem: Problem, tally: Tally, lanes: int, *, has_dear_boxes: bool) -> Array:
    """Whether local searches have fallen behind their share of the work."""
    spent, gradients, budget = (
        count.astype(problem.dtype) for count in (tally.nfev, tally.njev, problem.max_evals)
    )
    first = _FIRST_SHARE_IF_DEAR if has_dear_boxes else _FIRST_SHARE
    least = _GRADIENTS_OF_A_SEARCH * _start_count(lanes) // STARTS
    return gradients < (first + _ADDED_SHARE * spent / budget) * spent - least


def improved(
    problem: Problem,
    finder: Finder,
    verifier: Verifier,
    state: BoxState,
    leads: Leads,
    values: Array,
    tol: Tolerance,
    exploring: Array,
    guess: Array | None,
) -> tuple[Tally, Claims]:
    """Offer the centres, whose `values` these are, and run local searches if it is time."""
    claims = verifier.claims(xp.where(leads.feasible, values, np.inf), leads.at_centre)
    tally, best = claims.offered(leads.centre, state.tally, state.best)
    values = xp.where(leads.nearly_feasible, values, np.inf)
    # A centre that misses the constraints by a little is a proposal, like a local search's point.
    proposed = tally
    if problem.constraints is not None:
        proposed = tally.offer(leads.centre, xp.where(leads.feasible, np.inf, values))
    room, count = problem.max_evals - tally.nfev, _start_count(values.size)

    def search() -> tuple[Tally, Claims]:
        merit = xp.where(values < np.inf, values, xp.minimum(leads.bound, _WORST_MERIT))
        starts = _starts(problem, tally, leads, merit, count)
        if guess is not None:
            starts = with_entry(starts, (..., 0), xp.where(tally.njev == 0, guess, tally.x))
        live = finder.affordable(problem, room, count) & due
        held = problem
        if not (xp.is_numpy and searches_in_turn(problem)):  # Those look for jumps one by one.
            # A batch has one box. Unless it follows up a gain, every other batch has the whole.
            leader = xp.where(has_gained, proposed.x, leads.centre[:, xp.argmin(merit)])
            held = held_on_jumps(problem, verifier.model, leader, has_gained | (tally.nit & 1 == 1))
            starts = (
                starts
                if held is problem
                else xp.clip(starts, held.lower[:, None], held.upper[:, None])
            )
        after = finder.searched(held, verifier.model, proposed, starts, live, ~exploring)[2]
        counted = after._replace(x=tally.x, fun=tally.fun)

        def verify() -> tuple[Tally, Claims]:
            point, claim = verifier.of_point(problem, after.x, after.fun, values.size)
            return claim.offered(point, counted, best)

        return cond(after.fun < tally.fun, verify, lambda: (counted, best))

    before = state.tally.fun
    has_gained = proposed.fun < before - _GAIN_WORTH_A_SEARCH * tol.at(before)
    due = (has_gained | exploring | (tally.njev == 0)) & (tally.fun > -np.inf) & (room > 0)
    if problem.is_observed:
        return cond(due, search, lambda: (tally, best))
    return branch(due, search, (tally, best), is_rare=True)
