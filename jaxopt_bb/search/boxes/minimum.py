"""The goal of finding the global minimum: which boxes it is done with, and what it concludes."""

import dataclasses

import numpy as np

from jaxopt_bb.arrays.barriers import stage
from jaxopt_bb.arrays.host import Array, lowered_to, xp
from jaxopt_bb.arrays.pytrees import pytree
from jaxopt_bb.bounding.assessment import Assessment
from jaxopt_bb.intervals.interval import CONTINUOUS, Interval
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tolerance import Tolerance
from jaxopt_bb.results.result import Result
from jaxopt_bb.results.status import Status, first_status
from jaxopt_bb.search.boxes.overflow import overflows
from jaxopt_bb.search.boxes.state import BoxState, ClosedBounds, Standing
from jaxopt_bb.search.points.verification import Claims

_SHARE_OF_TOLERANCE = 0.999
_FAR_ABOVE, _OUT_OF_REACH = 2, 4  # tolerances
# A search whose proof is out of reach goes on for this many evaluations, to find a good point.
_EVALUATIONS_WITHOUT_HOPE = 20_000


@stage
def stuck_boxes(found: Assessment, share_of_noise: float = 1) -> tuple[Array, Array]:
    """The boxes that cutting cannot improve: because of rounding, and for any reason."""
    noise = share_of_noise * (found.at_centre.high - found.at_centre.low)
    is_noise = (noise < np.inf) & (found.boxes.bound >= found.at_centre.low - noise)
    # A box that shrank may have lost its centre, whose value then says nothing about rounding.
    rounding = found.nearly_feasible & is_noise & ~found.stale
    return rounding, rounding | (found.boxes.split_score == 0).all(axis=0)


def without_stuck(
    closed: ClosedBounds, found: Assessment, kept: Array
) -> tuple[ClosedBounds, Array]:
    """Close the kept boxes that cutting cannot improve, and return those that stay open."""
    (rounding, stuck), bound = stuck_boxes(found), found.boxes.bound
    closed = closed._replace(
        rounding=lowered_to(closed.rounding, bound, kept & rounding),
        uncuttable=lowered_to(closed.uncuttable, bound, kept & stuck & ~rounding),
    )
    return closed, kept & ~stuck


def shortfall(
    problem: Problem, state: BoxState | Standing, unfinished: Array, cause: Status | None = None
) -> Array:
    """The status of a search that has no proof. Only a compiled one has a pool that fills up."""
    has_budget = state.tally.nfev < problem.max_evals
    return first_status(
        (unfinished & has_budget, cause or Status.POOL_FULL),
        (unfinished, Status.MAX_EVALS),
        (state.closed_bounds.rounding <= state.closed_bounds.uncuttable, Status.PRECISION),
        (state.best.doubt == int(Status.PRECISION), Status.PRECISION),
        otherwise=Status.NOT_TIGHT,
    )


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Minimum:
    tol: Tolerance

    def cutoff(self, best: Array) -> Array:
        """Points with a value above this may be cut off a box."""
        return best

    def is_rejected(self, bound: Array, best: Array) -> Array:
        """Whether a box with this bound needs no more work."""
        return (best - bound <= self.tol.at(best)) | overflows(bound)

    def sufficient(self, best: Array) -> Array:
        """About the lowest bound that is rejected."""
        level = best - _SHARE_OF_TOLERANCE * self.tol.at(best)
        return xp.where(self.is_rejected(level, best), level, best)

    def estimates(self, enclosed: Interval, best: Array) -> Array:
        """Stand-ins for the values at points that cannot be the best; NaN for the others."""
        return xp.where(enclosed.low > best, enclosed.high, np.nan)

    def finished(
        self,
        problem: Problem,
        state: BoxState,
        found: Assessment,
        values: Array | None,
        kept: Array,
    ) -> tuple[BoxState, Array]:
        """Take note of the kept boxes that end here, and return those that stay open."""
        closed, kept = without_stuck(state.closed_bounds, found, kept)
        if found.undecided is not None:
            # No box around such a centre is ever discarded, so no bound will pass its value.
            is_floor = kept & found.undecided & (found.at_centre.flaws == CONTINUOUS)
            rounding = lowered_to(closed.rounding, found.at_centre.high, is_floor)
            closed = closed._replace(rounding=rounding)
        return state._replace(closed_bounds=closed), kept

    def is_out_of_reach(self, problem: Problem, state: BoxState | Standing) -> Array:
        """Whether rounding keeps points in doubt that are far better than any feasible one found.

        Where a constraint underflows or is flat they fill a region, which no budget would cover.
        """
        if problem.constraints is None:
            return np.False_
        floor, tally = state.closed_bounds.rounding, state.tally
        is_far = tally.fun > floor + _OUT_OF_REACH * self.tol.at(floor)
        return is_far & (tally.nfev > _EVALUATIONS_WITHOUT_HOPE)

    def lacks_only_feasibility(self, best: Claims, bound: Array) -> Array:
        """Whether the gap has closed around a point that could not be proved feasible."""
        is_closed = best.value - bound <= self.tol.at(best.value)
        return is_closed & (best.doubt == int(Status.NEARLY_FEASIBLE))

    def result(
        self,
        problem: Problem,
        state: BoxState | Standing,
        bound: Array,
        unfinished: Array,
        cause: Status | None = None,
    ) -> Result:
        best = state.tally.fun
        is_empty = (bound == np.inf) & (best == np.inf) & (problem.constraints is not None)
        status = first_status(
            (is_empty, Status.INFEASIBLE),
            (best - bound <= self.tol.at(best), Status.PROVED),
            (self.lacks_only_feasibility(state.best, bound) & ~unfinished, Status.NEARLY_FEASIBLE),
            otherwise=shortfall(
                problem, state, unfinished & ~self.is_out_of_reach(problem, state), cause
            ),
        )
        if problem.constraints is None or problem.constraints.given_tolerance is None:
            # A verified value is reached, so a bound far above it is false.
            is_false = state.best.is_verified & (bound > best + _FAR_ABOVE * self.tol.at(best))
            status = xp.where(is_false, np.int32(Status.CONTRADICTED), status)
            bound = xp.where(is_false, -np.inf, bound)
        return state.best.result(problem, state.tally, status, bound)
