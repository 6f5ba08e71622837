"""Upper bounds for the interval search, from batches of local searches.

A batch runs whenever a box's centre beats the best point. Others keep up a small share of the
work, which grows as the budget runs down, so that a search that ends without a proof has also
been a multistart.
"""

import numpy as np

from jaxopt_bb.arrays.host import Array, cond, xp
from jaxopt_bb.local.finders import STARTS, Finder
from jaxopt_bb.problem.magnitudes import by_magnitude
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tolerance import Tolerance
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.assessment import Assessment
from jaxopt_bb.search.state import BoxState
from jaxopt_bb.search.verification import Claims, Verifier

_FROM_BOXES = 7
_FROM_ANYWHERE = STARTS - 1 - _FROM_BOXES
_BESIDE_ZERO = 2  # of those, by magnitude on a side that ends at 0; all, while no value is known
# Local searches get this share of the evaluations at first, and this much more by the budget's end.
_FIRST_SHARE, _ADDED_SHARE = 0.005, 0.25
_FIRST_SHARE_IF_DEAR = 0.25  # a box with affine forms costs as much as dozens of gradients
_GRADIENTS_OF_A_SEARCH = 20  # a share smaller than this is not worth starting on
_GAIN_WORTH_A_SEARCH = 0.25  # in tolerances
# Two unremarkable numbers that scramble the shift of the scattered starts, and a period.
_OF_CENTRE, _OF_COUNT, _COUNT_MASK = 997.3, 0.618, 1023
_WORST_MERIT = 1e30  # of a box without a value, which still beats a lane that is not in use


def _scattered(dimension: int, shift: Array) -> Array:
    """Points of Roberts' additive sequence in the unit cube, from `shift` on."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    steps = ratio ** -np.arange(1.0, dimension + 1)[:, None] * np.arange(_FROM_ANYWHERE)
    points = shift[:, None] + (steps % 1).astype(shift.dtype)
    return points - xp.floor(points)


def _starts(problem: Problem, tally: Tally, found: Assessment, merit: Array) -> Array:
    """The best point, the best centre of each group of lanes, and points from all over the box."""
    lanes = merit.size
    member = np.arange(lanes) * _FROM_BOXES // lanes == np.arange(_FROM_BOXES)[:, None]
    centres = found.centre[:, xp.argmin(xp.where(member, merit, np.inf), axis=1)]
    # The low digits of a centre differ from call to call and from stream to stream.
    offsets = centres[:, 0] - problem.window[0]
    digits = _OF_CENTRE * offsets / xp.where(problem.width > 0, problem.width, 1)
    shift = xp.where(
        tally.njev == 0, 0.5, digits + _OF_COUNT * (tally.njev & _COUNT_MASK).astype(digits.dtype)
    )
    unit, place = _scattered(problem.size, shift), np.arange(_FROM_ANYWHERE)
    anywhere, sides = problem.from_unit(unit), (problem.lower[:, None], problem.upper[:, None])
    from_zero = (place >= _FROM_ANYWHERE - _BESIDE_ZERO) | (tally.fun == np.inf) & (tally.njev > 0)
    anywhere = xp.where(
        place > 0, by_magnitude(*sides, unit, anywhere, from_zero=from_zero), anywhere
    )
    return xp.concatenate([tally.x[:, None], anywhere[:, :1], centres, anywhere[:, 1:]], axis=1)


def improved(
    problem: Problem,
    finder: Finder,
    verifier: Verifier,
    state: BoxState,
    found: Assessment,
    values: Array,
    tol: Tolerance,
    *,
    has_dear_boxes: bool,
) -> BoxState:
    """Offer the centres, whose `values` these are, and run local searches if it is time."""
    claims = verifier.claims(xp.where(found.feasible, values, np.inf), found.at_centre)
    tally, best = claims.offered(found.centre, state.tally, state.best)
    values = xp.where(found.nearly_feasible, values, np.inf)
    # A centre that misses the constraints by a little is a proposal, like a local search's point.
    proposed = tally
    if problem.constraints is not None:
        proposed = tally.offer(found.centre, xp.where(found.feasible, np.inf, values))
    spent, gradients, budget = (
        count.astype(problem.dtype) for count in (tally.nfev, tally.njev, problem.max_evals)
    )
    share = (
        _FIRST_SHARE_IF_DEAR if has_dear_boxes else _FIRST_SHARE
    ) + _ADDED_SHARE * spent / budget
    exploring = gradients < share * spent - _GRADIENTS_OF_A_SEARCH

    def search() -> tuple[Tally, Claims]:
        merit = xp.where(values < np.inf, values, xp.minimum(found.boxes.bound, _WORST_MERIT))
        starts = _starts(problem, tally, found, merit)
        live = finder.affordable(problem, problem.max_evals - tally.nfev)
        after = finder.searched(problem, verifier.model, proposed, starts, live, ~exploring)[2]
        counted = after._replace(x=tally.x, fun=tally.fun)

        def verify() -> tuple[Tally, Claims]:
            point, claim = verifier.of_point(problem, after.x, after.fun, values.size)
            return claim.offered(point, counted, best)

        return cond(after.fun < tally.fun, verify, lambda: (counted, best))

    before = state.tally.fun
    has_gained = proposed.fun < before - _GAIN_WORTH_A_SEARCH * tol.at(before)
    due = (has_gained | exploring | (tally.njev == 0)) & (tally.fun > -np.inf)
    tally, best = cond(due, search, lambda: (tally, best))
    return state._replace(tally=tally, best=best)
