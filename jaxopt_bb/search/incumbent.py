"""Upper bounds for the interval search, from batches of local searches.

A batch runs whenever a box's centre beats the best point. Others keep up a small share of the
work, which grows as the budget runs down, so that a search that ends without a proof has also
been a multistart.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.bounding.assessment import Assessment
from jaxopt_bb.graph.enclosure import enclosure_of
from jaxopt_bb.intervals.interval import CONTINUOUS, Interval
from jaxopt_bb.local.batch import advance_runs, affordable_lanes, start_runs
from jaxopt_bb.local.runs import Run, Runner
from jaxopt_bb.problem.problem import Problem, candidate
from jaxopt_bb.problem.tolerance import Tolerance
from jaxopt_bb.results.status import Status
from jaxopt_bb.runtime.backend import staged
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.feasibility import boxes_around, restored, size_at
from jaxopt_bb.search.verification import VERIFIED, Claims, doubts, enclosed_at

_FROM_BOXES, _FROM_ANYWHERE = 7, 8
# A list's upper bound also covers this power of epsilon around a point on a constraint.
_DIGITS_OF_MARGIN = 0.75


class Verifier(NamedTuple):
    """Turns points into claims."""

    tol: Tolerance
    ranks_by_upper_bound: bool  # a list must not lose a minimizer to the rounding of the best value

    def claims(self, values: Array, enclosed: Interval) -> Claims:
        upper = enclosed.high if self.ranks_by_upper_bound else None
        return Claims.of(values, doubts(values, enclosed, self.tol), self.tol, upper)

    def of_point(self, problem: Problem, x: Array, value: Array) -> tuple[Array, Claims]:
        """The point, made feasible, as a column, and its claim. Infeasible, it is worth +inf."""
        fun, constraints = problem.objective, problem.constraints
        if constraints is None:
            return x[:, None], self.claims(value[None], staged(enclosed_at, problem, x[:, None]))
        found, enclosure = restored(problem, constraints, x), enclosure_of(fun)
        moved = staged(enclosure.computed, fun, found.x)
        value = jnp.where((found.x == x).all(), value, candidate(moved))
        values = jnp.where(found.is_tolerated, value, jnp.inf)[None]
        margin = float(jnp.finfo(x.dtype).eps) ** _DIGITS_OF_MARGIN * size_at(problem, found.x)
        boxes = boxes_around(problem, found.x, found.reach, found.reach + margin)
        enclosed = staged(enclosure.values, fun, *boxes)
        low, high, flaws = jnp.broadcast_arrays(enclosed.low, enclosed.high, enclosed.flaws)
        doubt = doubts(values, Interval(low[:1], high[:1], flaws[:1]), self.tol)
        _, where_feasible, upper = jnp.where(flaws == CONTINUOUS, high, high[0])
        if constraints.given_tolerance is None:
            is_settled = found.is_exact & (where_feasible - values <= self.tol.at(values))
            is_near = (doubt == VERIFIED) & ~is_settled
            doubt = jnp.where(is_near, jnp.int32(Status.NEARLY_FEASIBLE), doubt)
        claim = Claims.of(values, doubt, self.tol, upper if self.ranks_by_upper_bound else None)
        return found.x[:, None], claim


def for_local_searches(problem: Problem) -> Problem:
    """They need meet no tighter tolerance than the default, since their points are restored."""
    constraints = problem.constraints
    if constraints is None or constraints.given_tolerance is None:
        return problem
    looser = jnp.maximum(constraints.given_tolerance, constraints.tolerance)
    return dataclasses.replace(
        problem, constraints=dataclasses.replace(constraints, given_tolerance=looser)
    )


def _scattered(dimension: int, shift: Array) -> Array:
    """Points of Roberts' additive sequence in the unit cube, from `shift` on."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    steps = ratio ** -np.arange(1.0, dimension + 1)[:, None] * np.arange(_FROM_ANYWHERE)
    points = shift[:, None] + (steps % 1).astype(shift.dtype)
    return points - jnp.floor(points)


def _starts(problem: Problem, tally: Tally, found: Assessment, merit: Array) -> Array:
    """The best point, the best centre of each group of lanes, and points from all over the box."""
    lanes = merit.size
    member = np.arange(lanes) * _FROM_BOXES // lanes == np.arange(_FROM_BOXES)[:, None]
    centres = found.centre[:, jnp.argmin(jnp.where(member, merit, jnp.inf), axis=1)]
    # The low digits of a centre differ from call to call and from stream to stream.
    digits = (
        997.3 * (centres[:, 0] - problem.lower) / jnp.where(problem.width > 0, problem.width, 1)
    )
    shift = jnp.where(
        tally.njev == 0, 0.5, digits + 0.618 * (tally.njev & 1023).astype(digits.dtype)
    )
    anywhere = problem.from_unit(_scattered(problem.size, shift))
    return jnp.concatenate([tally.x[:, None], anywhere[:, :1], centres, anywhere[:, 1:]], axis=1)


def improve(
    problem: Problem,
    runner: Runner,
    verifier: Verifier,
    before: tuple[Tally, Claims],
    found: Assessment,
    values: Array,
    tol: Array,
) -> tuple[Tally, Claims]:
    """Offer the centres, whose `values` these are, and run local searches if it is time."""
    claims = verifier.claims(jnp.where(found.feasible, values, jnp.inf), found.at_centre)
    tally, best = claims.offered(found.centre, *before)
    values = jnp.where(found.nearly_feasible, values, jnp.inf)
    done, budget = (count.astype(problem.dtype) for count in (tally.nfev, problem.max_evals))
    gradients = tally.njev.astype(problem.dtype)
    exploring = gradients < (0.005 + 0.25 * done / budget) * done - 20
    room = problem.max_evals - tally.nfev

    def leader_is_running(runs: Run) -> Array:
        if problem.constraints is not None:
            return jnp.bool(True)
        return exploring | runs.running[jnp.argmin(runs.walk.best_fun)] | (runs.nfev.max() == 0)

    def search() -> tuple[Tally, Claims]:
        merit = jnp.where(values < jnp.inf, values, jnp.minimum(found.boxes.bound, 1e30))
        starts, local = _starts(problem, tally, found, merit), for_local_searches(problem)
        runs = start_runs(
            local, runner, starts, affordable_lanes(problem, runner, room, starts.shape[1])
        )
        most_steps = runner.stopping.max_steps * (2 if problem.constraints is None else 4)
        proposed = tally.offer(found.centre, jnp.where(found.feasible, jnp.inf, values))
        proposed = advance_runs(local, runner, runs, proposed, most_steps, leader_is_running)[1]
        counted = proposed._replace(x=tally.x, fun=tally.fun)

        def verify() -> tuple[Tally, Claims]:
            point, claim = verifier.of_point(problem, proposed.x, proposed.fun)
            return claim.offered(point, counted, best)

        return lax.cond(proposed.fun < tally.fun, verify, lambda: (counted, best))

    lowest = tally.fun
    if problem.constraints is not None:
        lowest = jnp.minimum(lowest, jnp.where(found.feasible, jnp.inf, values).min())
    due = (lowest < before[0].fun - tol / 4) | exploring | (tally.njev == 0)
    return lax.cond(due & (tally.fun > -jnp.inf), search, lambda: (tally, best))
