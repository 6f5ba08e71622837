"""Upper bounds for the interval search, from batches of local searches.

A batch runs whenever a box's centre beats the best point. Others keep up a small share of the
work, which grows as the budget runs down, so that a search that ends without a proof has also
been a multistart.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.branch_bound.box_bounds import Assessment
from jaxopt_bb.core.problem import Problem
from jaxopt_bb.core.tally import Tally
from jaxopt_bb.local.batch import advance_runs, affordable_lanes, start_runs
from jaxopt_bb.local.runs import Run, Runner

_FROM_BOXES, _FROM_ANYWHERE = 7, 8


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
    problem: Problem, runner: Runner, tally: Tally, found: Assessment, values: Array, tol: Array
) -> Tally:
    """Offer the centres to the tally, and run local searches if it is time."""
    before, tally = tally.fun, tally.offer(found.centre, values)
    done, budget = (count.astype(problem.dtype) for count in (tally.nfev, problem.max_evals))
    gradients = tally.njev.astype(problem.dtype)
    exploring = gradients < (0.005 + 0.25 * done / budget) * done - 20
    room = problem.max_evals - tally.nfev

    def leader_is_running(runs: Run) -> Array:
        if problem.constraints is not None:
            return jnp.bool(True)
        return exploring | runs.running[jnp.argmin(runs.walk.best_fun)] | (runs.nfev.max() == 0)

    def search() -> Tally:
        merit = jnp.where(values < jnp.inf, values, jnp.minimum(found.boxes.bound, 1e30))
        starts = _starts(problem, tally, found, merit)
        runs = start_runs(
            problem, runner, starts, affordable_lanes(problem, runner, room, starts.shape[1])
        )
        most_steps = runner.stopping.max_steps * (2 if problem.constraints is None else 4)
        return advance_runs(problem, runner, runs, tally, most_steps, leader_is_running)[1]

    due = (tally.fun < before - tol / 4) | exploring | (tally.njev == 0)
    return lax.cond(due & (tally.fun > -jnp.inf), search, lambda: tally)
