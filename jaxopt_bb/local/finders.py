"""Where a branch and bound gets its points: local searches, compiled or on the host.

A finder only proposes. Whatever it finds is checked by enclosures before it counts.
"""

import dataclasses

import jax
import numpy as np

from jaxopt_bb.arrays.barriers import stage
from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.arrays.pytrees import pytree, select
from jaxopt_bb.graph.model import Model
from jaxopt_bb.local import library
from jaxopt_bb.local.batch import (
    MOST_DENSE,
    advance_runs,
    affordable_lanes,
    runner_for,
    start_runs,
    stopping_for,
)
from jaxopt_bb.local.bfgs import BFGS
from jaxopt_bb.local.runs import Run, Runner
from jaxopt_bb.local.walk import RUNNING, LocalMethod, Region, Sample
from jaxopt_bb.problem.problem import Problem, candidate
from jaxopt_bb.results.status import Status
from jaxopt_bb.runtime.tally import Tally

STARTS = 16  # of one batch
# SciPy searches from one start after another, so it takes only the first of a batch.
_STARTS_FOR_SCIPY = 3


def _leader_is_running(runs: Run) -> Array:
    return runs.running[xp.argmin(runs.walk.best_fun)] | (runs.nfev.max() == 0)


def _loosened(problem: Problem) -> Problem:
    """A local search need meet no tighter tolerance than the default: its point is restored."""
    constraints = problem.constraints
    if constraints is None or constraints.given_tolerance is None:
        return problem
    looser = xp.maximum(constraints.given_tolerance, constraints.tolerance)
    return dataclasses.replace(
        problem, constraints=dataclasses.replace(constraints, given_tolerance=looser)
    )


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class DeviceFinder:
    """Any local method, on the user's function and JAX's gradient of it."""

    runner: Runner

    @classmethod
    def of(cls, problem: Problem, local: LocalMethod | None) -> "DeviceFinder":
        return cls(runner_for(problem, local))

    def lanes(self, problem: Problem) -> int:
        """How many gradients it takes at once."""
        return STARTS

    @stage
    def values(self, problem: Problem, model: Model, points: Array, live: Array) -> Array:
        """The objective at the columns; +inf where it is NaN or `live` is false."""
        return problem.evaluate(points, live)

    def searched(
        self, problem: Problem, model: Model, tally: Tally, starts: Array, live: Array, hurry: Array
    ) -> tuple[Array, Array, Tally]:
        """Where the searches from the `live` columns end, the values there, and the new tally.

        In a `hurry`, all searches end when the best one does.
        """
        assert self.runner.region is not None
        region = self.runner.region._replace(lower=problem.lower, upper=problem.upper)
        runner, problem = dataclasses.replace(self.runner, region=region), _loosened(problem)
        runs, most = start_runs(problem, runner, starts, live), runner.stopping.max_steps
        if problem.constraints is None:
            runs, tally = advance_runs(
                problem, runner, runs, tally, 2 * most, lambda own: ~hurry | _leader_is_running(own)
            )
        else:
            runs, tally = advance_runs(problem, runner, runs, tally, 4 * most)
        return *runs.point, tally

    def affordable(self, problem: Problem, room: Array) -> Array:
        """The starts of a batch that this many evaluations allow."""
        return affordable_lanes(problem, self.runner.step_cost(problem), room, STARTS)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class HostFinder:
    """Local searches on the graph, by NumPy. It has the methods of `DeviceFinder`.

    Small problems get the same BFGS as on a device, since importing SciPy's optimizers takes longer
    than most of their proofs do. Constraints and many variables are left to SciPy.
    """

    def lanes(self, problem: Problem) -> int:
        is_small = problem.constraints is None and np.count_nonzero(problem.width) <= MOST_DENSE
        return STARTS if is_small else 1

    def values(self, problem: Problem, model: Model, points: Array, live: Array) -> Array:
        return np.where(live, candidate(model.objective.computed(points)), np.inf)

    def searched(
        self, problem: Problem, model: Model, tally: Tally, starts: Array, live: Array, hurry: Array
    ) -> tuple[Array, Array, Tally]:
        room = int(problem.max_evals - tally.nfev)
        if self.lanes(problem) > 1 and problem.width.any():
            x, fun, spent = _by_bfgs(problem, model, starts, live, hurry, room)
        else:
            x, fun, spent = np.array(starts), np.full(live.shape, np.inf, problem.dtype), 0
            for lane in np.flatnonzero(live):
                x[:, lane], fun[lane], more = library.searched(
                    problem, model, x[:, lane], room - spent
                )
                spent += more
        return x, fun, tally.offer(x, fun).add(nfev=spent, njev=spent)

    def affordable(self, problem: Problem, room: Array) -> Array:
        most = STARTS if self.lanes(problem) > 1 else _STARTS_FOR_SCIPY
        return affordable_lanes(problem, 1, room, STARTS) & (np.arange(STARTS) < most)


def _by_bfgs(
    problem: Problem, model: Model, starts: Array, live: Array, hurry: Array, room: int
) -> tuple[Array, Array, int]:
    """The searches run in lockstep, on the variables that are not fixed."""
    free, method, stopping = problem.width > 0, BFGS(), stopping_for(problem, None)
    region = Region(*(side[free, None] for side in (problem.lower, problem.upper, problem.width)))
    points = np.clip(starts, problem.lower[:, None], problem.upper[:, None])
    walk = jax.tree.map(
        lambda field: np.repeat(np.asarray(field)[..., None], live.size, axis=-1),
        method._start(points[free, 0], problem.layout),
    )
    status = np.where(live, RUNNING, Status.MAX_EVALS).astype(np.int32)
    counts = np.zeros(live.shape, int)
    runs = Run(
        walk._replace(x=points[free], best_x=points[free], status=status), counts, counts, None
    )
    while (moving := runs.running & (np.cumsum(runs.running) <= room - counts.sum())).any():
        if hurry and not _leader_is_running(runs):
            break
        points[free] = trial = method._trial(region, runs.walk)
        values, gradients = model.objective.computed_slopes(points)
        sample = Sample(
            trial, candidate(values), gradients[free], problem.objective, problem.layout
        )
        counts += moving
        runs = runs._replace(
            walk=select(moving, method._tell(region, stopping, runs.walk, sample), runs.walk)
        )
    points[free], values = runs.point
    return points, values, int(counts.sum())


Finder = DeviceFinder | HostFinder
