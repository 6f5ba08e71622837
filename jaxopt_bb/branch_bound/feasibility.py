"""Move a nearly feasible point onto the constraints, and check it by their enclosures.

A point that misses a constraint by its tolerance can lie far below the true minimum: x = -1e-4
meets x² <= 0 to 1e-8. So Gauss-Newton steps are taken until only rounding is left.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.core.backend import stored
from jaxopt_bb.core.bounds import typical_size
from jaxopt_bb.core.constraints import Constraints
from jaxopt_bb.core.derivatives import value_and_jacobian
from jaxopt_bb.core.problem import Problem
from jaxopt_bb.intervals.enclosure import enclosure_of
from jaxopt_bb.intervals.interval import CONTINUOUS, MAY_JUMP, Interval

# At a double root each step only halves the distance.
_MOST_STEPS = 64
# For so many steps, a variable on a face of the box stays there.
_STEPS_ON_FACES = 6
_ROUNDING = 2  # in epsilons of a variable's size


class Restored(NamedTuple):
    x: Array
    is_exact: Array  # feasible, as far as rounding lets anyone tell
    is_tolerated: Array  # feasible to the tolerance


class _Progress(NamedTuple):
    steps: Array
    trial: Array
    working: Array  # the constraints that any trial so far has missed
    pinned: Array  # the variables that a step would have taken out of the box
    found: Restored


def neighbourhood(problem: Problem, x: Array, share: float) -> tuple[Array, Array]:
    """The corners of two boxes: the point itself, and all within `share` of its size."""
    reach = share * jnp.maximum(typical_size(x, problem.width), jnp.abs(x))
    reach = reach[:, None] * np.array([0, 1], x.dtype)
    low = jnp.maximum(x[:, None] - reach, problem.lower[:, None])
    return stored((low, jnp.minimum(x[:, None] + reach, problem.upper[:, None])))


def _enclosed(constraints: Constraints, low: Array, high: Array) -> Interval:
    parts = [enclosure_of(c).values(c, low, high) for c in constraints.functions]
    ends = [jnp.broadcast_arrays(part.low, part.high, part.flaws) for part in parts]
    return Interval(*map(jnp.concatenate, zip(*ends, strict=True)))


def _judged(problem: Problem, constraints: Constraints, x: Array, jacobian: Array) -> Restored:
    eps = float(jnp.finfo(x.dtype).eps)
    low, high, flaws = stored(_enclosed(constraints, *neighbourhood(problem, x, _ROUNDING * eps)))
    assert flaws is not None
    meets = (low <= constraints.upper[:, None]) & (high >= constraints.lower[:, None])
    # Next to a pole, the neighbourhood's enclosure holds every number and shows nothing.
    meets = meets[:, 0] | (meets[:, 1] & (flaws[:, 1] == CONTINUOUS))
    slack = constraints.given_tolerance
    if slack is None:
        coarse = constraints.rounding_tolerance(x, jacobian, problem.width)
        slack = jnp.maximum(constraints.tolerance, jnp.where(flaws[:, 1] == CONTINUOUS, coarse, 0))
    within = (low[:, 0] >= constraints.lower - slack) & (high[:, 0] <= constraints.upper + slack)
    is_tolerated = (within & (flaws[:, 0] <= MAY_JUMP)).all()
    return Restored(x, is_tolerated & meets.all(), is_tolerated)


def _least_step(jacobian: Array, excess: Array) -> Array:
    """The shortest step that removes the excess to first order, whatever units each row has."""
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    size = jnp.abs(jacobian).max(axis=1)
    size = jnp.where(size > 0, size, jnp.inf)
    step = jnp.linalg.lstsq(jacobian / size[:, None], -excess / size)[0]
    return jnp.where(jnp.isfinite(step), step, 0)


def restored(problem: Problem, constraints: Constraints, start: Array) -> Restored:
    """An exactly feasible point near `start` or, failing that, the first that is tolerated."""
    lower, upper, scale = problem.lower, problem.upper, typical_size(start, problem.width)
    on_face = (start == lower) | (start == upper)

    def improve(old: _Progress) -> _Progress:
        x = old.trial
        values, jacobian = stored(
            value_and_jacobian(constraints, constraints.derivative_mode, x, lower, upper)
        )
        judged = _judged(problem, constraints, x, jacobian)
        replaces = judged.is_exact | ~old.found.is_tolerated
        found = Restored(
            *(jnp.where(replaces, *pair) for pair in zip(judged, old.found, strict=True))
        )
        excess = constraints.excess(values)
        working = old.working | (excess != 0)
        free = ~old.pinned & (~on_face | (old.steps >= _STEPS_ON_FACES))
        step = _least_step(jnp.where(working[:, None] & free, jacobian * scale, 0), excess)
        ahead = jnp.where(free, x + scale * step, x)
        trial = jnp.clip(ahead, lower, upper)
        return _Progress(old.steps + 1, trial, working, old.pinned | (trial != ahead), found)

    no = jnp.bool(False)
    first = _Progress(
        jnp.int32(0),
        start,
        constraints.lower == constraints.upper,
        lower == upper,
        Restored(start, no, no),
    )
    return lax.while_loop(
        lambda now: ~now.found.is_exact & (now.steps < _MOST_STEPS), improve, first
    ).found
