"""Interval branch and bound on a sum of terms that share no variables, one group at a time.

Stage i frees one group and fixes the others at a base point c_i; c_(i+1) differs from c_i in that
group alone. If m_i is the minimum of stage i, the global one is m_1 + sum(m_i - f(c_i), i > 1).

Stage 0 is a few steps on the whole box, which settle an easy problem and find a good first base.
The last stage has all the large groups. If the stages before it have left too wide a gap, as
rounding or a pole can, it is the whole box again.
"""

import dataclasses

import numpy as np

from jaxopt_bb.arrays.host import Array, least, xp
from jaxopt_bb.arrays.pytrees import pytree
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.graph.model import Model
from jaxopt_bb.intervals.interval import MAY_JUMP
from jaxopt_bb.intervals.rounding import down
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tolerance import Tolerance
from jaxopt_bb.search.assessment import Assessment
from jaxopt_bb.search.state import BoxState, ClosedBounds, Stage

_TRIAL_STEPS = 8
# Up to this many variables are searched together; larger groups would hold up those after them.
_SMALL = 4
# The shares of the tolerance for the last stage, and for all before it together. With rounding,
# those may use up the third share, which leaves the last one its own and a little to spare.
_LAST_SHARE, _EARLY_SHARE, _MOST_USED_EARLY = 0.5, 0.25, 0.45


def _sum_down(a: Array, b: Array) -> Array:
    return xp.where(b == 0, a, down(a + b))


def _offset(stage: Stage) -> Array:
    """What to add to a bound in this stage."""
    return _sum_down(stage.carried, -stage.at_base)


def _stage_of(state: BoxState) -> Stage:
    assert state.stage is not None
    return state.stage


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Stages:
    numbers: Array  # of the stage that frees each variable

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "Stages | None":
        """None if there is nothing to gain."""
        if problem.constraints is not None or problem.size <= _SMALL:
            return None
        groups = sorted(model.objective.outputs.additive_groups, key=len)
        early = [group for group in groups[:-1] if len(group) <= _SMALL]
        numbers = np.full(problem.size, len(early) + 1, np.int32)
        for number, group in enumerate(early, start=1):
            numbers[group] = number
        return cls(numbers) if early else None

    def first(self, x: Array) -> Stage:
        zero, everything = xp.zeros((), x.dtype), xp.ones(x.shape, bool)
        return Stage(xp.zeros((), np.int32), everything, x, zero, zero, zero - np.inf)

    def is_last(self, state: BoxState) -> bool:
        """On the host."""
        return int(_stage_of(state).number) == np.max(np.asarray(self.numbers))

    def renumbered(self, state: BoxState) -> Stage | None:
        """On the host: a stage that was stored with coarser groups, if it is one of these too.

        Finer groups come earlier. So if a stage has kept its number, it has kept those before it.
        """
        stage = _stage_of(state)
        if stage.number > 0 and stage.free.all():
            return stage._replace(number=self.numbers.max())
        is_kept = stage.number == 0 or (stage.free == (self.numbers == stage.number)).all()
        return stage if is_kept else None

    def narrowed(
        self, problem: Problem, tol: Tolerance, state: BoxState
    ) -> tuple[Problem, Tolerance]:
        """The stage as a problem of its own, and its share of the tolerance."""
        stage, last = _stage_of(state), self.numbers.max()
        lower, upper = (
            xp.where(stage.free, end, stage.base) for end in (problem.lower, problem.upper)
        )

        def share(early: Array) -> Array:
            return xp.where(stage.free.all(), 1, xp.where(stage.number == last, _LAST_SHARE, early))

        early = _EARLY_SHARE / last.astype(problem.dtype)
        narrowed = dataclasses.replace(problem, lower=lower, upper=upper)
        return narrowed, tol.shared(share(early), share(xp.zeros_like(early)))

    def noted(self, state: BoxState, found: Assessment, kept: Array) -> BoxState:
        """With what a step's boxes show about the base, and about the whole box."""
        stage = _stage_of(state)
        is_base = (found.centre == stage.base[:, None]).all(axis=0)
        at_base = least(found.at_centre.high, is_base & (found.at_centre.flaws <= MAY_JUMP))
        floor = xp.minimum(state.closed_bounds.rejected, least(found.boxes.bound, kept))
        stage = stage._replace(
            at_base=xp.where(stage.at_base == np.inf, at_base, stage.at_base),
            floor=xp.where((stage.number == 0) & (state.tally.nit == 1), floor, stage.floor),
        )
        return state._replace(stage=stage)

    def is_over(self, state: BoxState) -> Array:
        """Whether another stage is to begin."""
        number, is_open = _stage_of(state).number, xp.asarray(state.pool.size > 0)
        is_tried = is_open & (state.tally.nit >= _TRIAL_STEPS)
        return xp.where(number == 0, is_tried, ~is_open & (number < self.numbers.max()))

    def following(
        self, problem: Problem, tol: Tolerance, state: BoxState
    ) -> tuple[BoxState, Boxes]:
        """The state in the next stage, and the boxes that it starts from."""
        old, best, last = _stage_of(state), state.tally.fun, self.numbers.max()
        carried = _sum_down(xp.stack([*state.closed_bounds, best]).min(), _offset(old))
        closes = best - carried <= _MOST_USED_EARLY * tol.at(best)
        gives_up = (best == np.inf) | ((old.number > 0) & ~closes)
        number = xp.where(gives_up, last, old.number + 1)
        is_first = gives_up | (old.number == 0)
        stage = Stage(
            number,
            gives_up | (self.numbers == number),
            xp.where(old.free, state.tally.x, old.base),
            xp.where(is_first, 0, carried),
            xp.where(is_first, 0, xp.full_like(best, np.inf)),
            old.floor,
        )
        # The base is a box too, so that the next step encloses the value there.
        freed = stage.free[:, None] & np.array([True, False])
        low, high = (
            xp.where(freed, end[:, None], stage.base[:, None])
            for end in (problem.lower, problem.upper)
        )
        roots = Boxes(low, high, (high > low).astype(low.dtype), xp.full(2, -np.inf, low.dtype))
        return state._replace(stage=stage, closed_bounds=ClosedBounds.none(low.dtype)), roots

    def whole_bound(self, state: BoxState, bound: Array) -> Array:
        """The bound on the whole problem, given the least of this stage's boxes."""
        stage = _stage_of(state)
        covers_all = (stage.number == 0) | (stage.number == self.numbers.max())
        return xp.maximum(
            xp.where(covers_all, _sum_down(bound, _offset(stage)), -np.inf), stage.floor
        )
