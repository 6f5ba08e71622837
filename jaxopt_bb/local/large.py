"""What `minimize_local` does by default on a large problem: `CG`, with a test that has no units.

The gradient times the sizes of the variables is what the function would change by if they doubled.
A descent ends when that is small beside what it has gained. The probes then follow a few rays, and
cannot try every variable. So a last descent starts a little way off: a minimizer draws it back, and
from a saddle it escapes.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_bb.arrays.pytrees import pytree, select
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.local import probes
from jaxopt_bb.local.line_search import noise
from jaxopt_bb.local.restarts import RestartedSolver, Rounds
from jaxopt_bb.local.single import LocalSolver
from jaxopt_bb.local.walk import RUNNING, dot, generic_direction
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.status import Status, first_status

# Powers of the machine epsilon: the share of the gain, or in a check of the first gradient, that
# counts as no change, the least share of the gain that a value near 0 stands for, and the share of
# x below which a step ends a descent.
_SETTLED, _LEAST_VALUE, _SHORTEST_STEP = 0.5, 0.25, 0.9
_AWAY = 30  # a check starts so many times as far off as it takes for the value to change
# At a kink the gradient does not shrink. A smooth function's falls to this share of that at the
# start of a check, or to this power of epsilon times that at the start of the search.
_SHRUNK, _SHRUNK_OVERALL = 0.1, 1 / 3
_LEAST_CHECK = 200  # a check may take as many steps as the search before it, or this many
_MARGIN = 3  # a black box's differences are so many times as long as it takes to show a change


class _Notes(NamedTuple):
    start: Array  # of this descent, and the value and the length of the gradient there
    first_value: Array
    first_slope: Array
    first_step: Array  # its length
    sizes: Array  # of the variables, for finite differences
    check_ends: Array  # the step at which a check is given up; 0 if this descent is none
    has_settled: Array  # this descent has met its test, and not just ceased to move
    was_stuck: Array  # the last one ceased to move, with a gradient that had not shrunk
    steepest: Array  # the greatest `first_slope` so far


def _length(vector: Array) -> Array:
    return jnp.sqrt(dot(vector, vector))


def _typical(sizes: Array, otherwise: float) -> Array:
    """The mean of those that are not 0."""
    return jnp.where(sizes.any(), sizes.sum() / (sizes > 0).sum().astype(sizes.dtype), otherwise)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class LargeSolver(RestartedSolver):
    @classmethod
    def plan(cls, problem: Problem, *settings: Any) -> LocalSolver:  # type: ignore[override]
        if not problem.size:
            return LocalSolver.plan(problem, *settings)
        return super().plan(problem, *settings)

    def _first_notes(self, problem: Problem) -> _Notes:
        start, unknown = self.x0, jnp.asarray(np.inf, problem.dtype)
        region = probes.region_at(problem, start, abs(start), _typical(abs(start), 1))
        first_step = self._in_units(region.scale) / problem.size**0.5
        none = jnp.zeros_like(self.runner.stopping.max_steps)
        no, flat = jnp.bool(False), jnp.zeros_like(unknown)
        return _Notes(start, unknown, unknown, first_step, region.scale, none, no, no, flat)

    def _in_units(self, step: Array) -> Array:
        """The length of a step as the descent measures it."""
        return _length(step if self.runner.region is None else step / self.runner.region.scale)

    def _descended(self, problem: Problem, state: Rounds) -> Rounds:
        notes, eps, region = state.notes, precision(problem.dtype).eps, self.runner.region
        xtol = eps**_SHORTEST_STEP * self._in_units(notes.start) / problem.size**0.5
        runner = self._runner(xtol=xtol, first_step=notes.first_step)
        run = dataclasses.replace(runner, sizes=notes.sizes).step(problem, state.run)
        walk, is_first = run.walk, notes.first_value == np.inf
        slope = jnp.sqrt(walk.own.heading.squared_gradient)
        first_value, first_slope = select(is_first, (walk.fun, slope), notes[1:3])
        gradient = walk.own.gradient if region is None else walk.own.gradient / region.scale
        change = _length(gradient * jnp.maximum(abs(walk.x), abs(notes.start)))
        gain = first_value - walk.fun
        size = jnp.maximum(abs(walk.fun), eps**_LEAST_VALUE * gain)
        has_ended = jnp.where(
            notes.check_ends > 0,
            (slope < eps**_SETTLED * first_slope) | (walk.nit >= notes.check_ends),
            change < eps**_SETTLED * jnp.minimum(gain, size),
        )
        status = first_status((has_ended, Status.CONVERGED), otherwise=walk.status)
        return state._replace(
            run=run._replace(walk=walk._replace(status=status)),
            notes=notes._replace(
                first_value=first_value, first_slope=first_slope, has_settled=has_ended
            ),
        )

    def _judged(self, problem: Problem, state: Rounds) -> Rounds:
        (x, fun), notes, walk = state.tally[:2], state.notes, state.run.walk
        eps, extent = precision(x.dtype).eps, jnp.maximum(state.extent, abs(x))
        # A variable that has always been 0 is taken to be as large as the others.
        region = probes.region_at(problem, x, extent, _typical(extent, probes.least_size(x.dtype)))
        verdict = probes.judged_briefly(problem, region, x, notes.sizes)
        is_lower = verdict.fun < fun - noise(fun)
        is_far = (abs(x - state.x) > abs(notes.start - state.x)).any()
        has_escaped = is_far & (fun < state.fun - noise(fun))
        is_checked = (notes.check_ends > 0) & ~has_escaped & (walk.status != int(Status.MAX_STEPS))
        units = 1 if self.runner.region is None else self.runner.region.scale
        slope, steepest = (
            _length(verdict.gradient * units),
            jnp.fmax(notes.steepest, notes.first_slope),
        )
        is_smooth = slope <= eps**_SHRUNK_OVERALL * steepest
        is_smooth |= is_checked & (slope <= _SHRUNK * notes.first_slope)
        is_stuck = ~is_smooth & ~notes.has_settled & (walk.status != int(Status.MAX_STEPS))
        status = first_status(
            (is_stuck & notes.was_stuck, Status.STALLED),
            (is_lower, RUNNING),
            (probes.is_plateau(problem, verdict), Status.PLATEAU),
            (~is_checked, RUNNING),
            (is_smooth, Status.CONVERGED),
            otherwise=Status.STALLED,
        )

        reach = jnp.where(verdict.reach < np.inf, verdict.reach, eps**_SETTLED * region.scale)
        nudge = _AWAY * reach * generic_direction(x.size, x.dtype)
        away = probes.nudged_inside(region, x, nudge)
        start = jnp.where(is_lower, verdict.x, away)
        unknown = jnp.full_like(fun, np.inf)
        notes = _Notes(
            start,
            unknown,
            unknown,
            self._in_units(start - x),
            jnp.maximum(region.scale, _MARGIN * reach / eps ** (1 / 3)),
            jnp.where(is_lower, 0, walk.nit + jnp.maximum(walk.nit, _LEAST_CHECK)),
            jnp.bool(False),
            is_stuck,
            steepest,
        )
        return self._next_round(problem, state._replace(notes=notes), verdict, start, status)
