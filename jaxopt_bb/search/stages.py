"""Interval branch and bound on a sum of terms that share no variables, one group at a time.

Stage i frees one group and fixes the others at a base point c_i; c_(i+1) differs from c_i in that
group alone. If m_i is the minimum of stage i, the global one is m_1 + sum(m_i - f(c_i), i > 1).

Stage 0 is a few steps on the whole box, which settle an easy problem and find a good first base.
The last stage has all the large groups. If the stages before it have left too wide a gap, as
rounding or a pole can, it is the whole box again.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.arrays.pytrees import pytree
from jaxopt_bb.bounding.assessment import Assessment
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.graph.enclosure import enclosure_of
from jaxopt_bb.intervals.interval import MAY_JUMP
from jaxopt_bb.intervals.rounding import down
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.search.box_search import Floors, IntervalSolver, least
from jaxopt_bb.search.tree import Search

_TRIAL_STEPS = 8
# Up to this many variables are searched together; larger groups would hold up those after them.
_SMALL = 4


def stage_numbers(problem: Problem) -> np.ndarray | None:
    """The stage that frees each variable; None if there is nothing to gain."""
    if problem.constraints is not None or problem.size <= _SMALL:
        return None
    groups = sorted(enclosure_of(problem.objective).additive_groups, key=len)
    early = [group for group in groups[:-1] if len(group) <= _SMALL]
    stages = np.full(problem.size, len(early) + 1, np.int32)
    for stage, group in enumerate(early, start=1):
        stages[group] = stage
    return stages if early else None


class Stage(NamedTuple):
    number: Array
    free: Array
    base: Array
    carried: Array  # the sum so far, without this stage's own terms
    at_base: Array  # no less than f(base), and +inf until that is known; 0 if it is not needed
    floor: Array  # a bound on the whole box, from the first step

    @property
    def offset(self) -> Array:
        """What to add to a bound in this stage."""
        return _sum_down(self.carried, -self.at_base)


def _sum_down(a: Array, b: Array) -> Array:
    return jnp.where(b == 0, a, down(a + b))


@pytree
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SeparableSolver(IntervalSolver):
    stages: Array

    def init(self, problem: Problem) -> Search:
        state, zero = super().init(problem), jnp.zeros((), problem.dtype)
        everything = jnp.ones(problem.size, bool)
        stage = Stage(jnp.int32(0), everything, state.tally.x, zero, zero, zero - jnp.inf)
        return _in_stage(state, stage)

    def still_holds(self, problem: Problem, state: Search) -> bool:
        # A stage's bounds leave out the other groups, so they cannot show their tolerance.
        is_tight = bool(self.tol.at(state.tally.fun) >= self.tol.absolute)
        return is_tight and super().still_holds(problem, state)

    def may_divide(self, state: Search) -> bool:
        return int(state.notes.stage.number) == np.max(np.asarray(self.stages))

    def _narrowed(self, problem: Problem, stage: Stage) -> tuple[IntervalSolver, Problem]:
        """A stage as a search of its own. The last may leave half the gap, the rest a quarter."""
        lower, upper = (
            jnp.where(stage.free, end, stage.base) for end in (problem.lower, problem.upper)
        )
        last, is_whole = self.stages.max(), stage.free.all()
        early = 0.25 / last.astype(problem.dtype)
        tol = self.tol.shared(
            jnp.where(is_whole, 1, jnp.where(stage.number == last, 0.5, early)),
            jnp.where(is_whole, 1, jnp.where(stage.number == last, 0.5, 0)),
        )
        assert self.runner.region is not None
        region = self.runner.region._replace(lower=lower, upper=upper)
        runner = dataclasses.replace(self.runner, region=region)
        solver = dataclasses.replace(self, tol=tol, runner=runner)
        return solver, dataclasses.replace(problem, lower=lower, upper=upper)

    def step(self, problem: Problem, state: Search) -> Search:
        solver, narrowed = self._narrowed(problem, state.notes.stage)
        state = solver.step_with(self.verifier, narrowed, state)
        number, is_open = state.notes.stage.number, state.pool.size > 0
        is_over = jnp.where(
            number == 0,
            is_open & (state.tally.nit >= _TRIAL_STEPS),
            ~is_open & (number < self.stages.max()),
        )
        # A `cond` would copy the pool.
        return lax.while_loop(
            lambda carry: carry[1],
            lambda carry: (self._next_stage(problem, carry[0]), jnp.bool(False)),
            (state, is_over),
        )[0]

    def close_finished(
        self, problem: Problem, state: Search, found: Assessment, values: Array, kept: Array
    ) -> tuple[Search, Array]:
        stage: Stage = state.notes.stage
        is_base = (found.centre == stage.base[:, None]).all(axis=0) & (
            found.at_centre.flaws <= MAY_JUMP
        )
        at_base = least(found.at_centre.high, is_base)
        floor = jnp.minimum(state.lows.rejected, least(found.boxes.bound, kept))
        stage = stage._replace(
            at_base=jnp.where(stage.at_base == jnp.inf, at_base, stage.at_base),
            floor=jnp.where((stage.number == 0) & (state.tally.nit == 1), floor, stage.floor),
        )
        return super().close_finished(problem, _in_stage(state, stage), found, values, kept)

    def _next_stage(self, problem: Problem, state: Search) -> Search:
        old, best, last = state.notes.stage, state.tally.fun, self.stages.max()
        carried = _sum_down(jnp.stack([*state.lows, best]).min(), old.offset)
        closes = best - carried <= 0.45 * self.tol.at(best)
        gives_up = (best == jnp.inf) | ((old.number > 0) & ~closes)
        number = jnp.where(gives_up, last, old.number + 1)
        is_first = gives_up | (old.number == 0)
        stage = Stage(
            number,
            gives_up | (self.stages == number),
            jnp.where(old.free, state.tally.x, old.base),
            jnp.where(is_first, 0, carried),
            jnp.where(is_first, 0, jnp.full_like(best, jnp.inf)),
            old.floor,
        )
        # The base is a box too, so that the next step encloses the value there.
        freed = stage.free[:, None] & np.array([True, False])
        low, high = (
            jnp.where(freed, end[:, None], stage.base[:, None])
            for end in (problem.lower, problem.upper)
        )
        unknown = jnp.full(2, -jnp.inf, problem.dtype)
        roots = Boxes(low, high, (high > low).astype(problem.dtype), unknown)
        pool = state.pool.restarted(jnp.vstack(roots))
        return _in_stage(state._replace(pool=pool, lows=Floors(*[-unknown[0]] * 3)), stage)

    def proved_bound(self, state: Search, bound: Array) -> Array:
        stage: Stage = state.notes.stage
        covers_all = (stage.number == 0) | (stage.number == self.stages.max())
        bound = jnp.where(covers_all, _sum_down(bound, stage.offset), -jnp.inf)
        return jnp.maximum(bound, stage.floor)


def _in_stage(state: Search, stage: Any) -> Search:
    return state._replace(notes=state.notes._replace(stage=stage))
