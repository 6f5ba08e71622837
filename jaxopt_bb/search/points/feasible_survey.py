"""The survey of a constrained problem, moved to where the constraints hold.

The objective may be far smaller there than in the rest of the box, as a likelihood is where the
probabilities add up to 1. Like the survey's own, these points are never candidates.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.arrays.host import Array, on_host, while_loop, xp
from jaxopt_bb.arrays.pytrees import is_traced
from jaxopt_bb.graph.evaluation.underflow import values_without_underflow
from jaxopt_bb.graph.model import Model
from jaxopt_bb.problem import survey
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tolerance import Tolerance, smallest_size

_MOST_STEPS = 16
_MOST_ROWS, _MOST_SLOPES, _MOST_WORK = 32, 10_000, 100_000  # beyond these, the steps take too long
_SHARE_OF_ROOM = 0.9  # A step stops short of the faces, on which a product would be zero.
_ROUNDINGS = 16  # A point has arrived if its next step is within so many of its own.
_STEPS_LEFT = 16  # At a multiple root, the way left is at most this many of the next step.
# A function needs one of these primitives to underflow everywhere, or a product of high degree.
_SHRINKING = frozenset({"exp", "exp2", "pow", "logistic", "erfc", "reduce_prod", "cumprod", "scan"})
_HIGH_DEGREE = 16


class _Walk(NamedTuple):
    count: Array
    x: Array  # [variable, lane]
    step: Array
    is_feasible: Array


def can_underflow(problem: Problem) -> bool:
    """Whether the objective has operations that could make all its values vanish."""
    program = problem.objective.program
    degree = sum(
        abs(eqn.params.get("y", 1))
        for eqn in jaxprs.equations(program.outline.jaxpr)
        if eqn.primitive.name in ("mul", "integer_pow")
    )
    return degree >= _HIGH_DEGREE or not _SHRINKING.isdisjoint(program.primitives)


def is_worthwhile(problem: Problem, model: Model) -> bool:
    """Whether there are constraints, and few enough. Under tracing, the steps must be compiled."""
    if problem.constraints is None or model.rows is None:
        return False
    if is_traced((problem, model)) and not can_underflow(problem):
        return False
    rows = problem.constraints.lower.size
    return (
        0 < rows <= _MOST_ROWS and rows * problem.size <= _MOST_SLOPES and model.work <= _MOST_WORK
    )


def _rounding(x: Array) -> Array:
    return _ROUNDINGS * np.finfo(x.dtype).eps * abs(x)


def _newton(problem: Problem, model: Model, count: Array, x: Array) -> _Walk:
    """The shortest step to the missed limits, in which a variable near a face moves little."""
    constraints, (low, high) = problem.constraints, (end[:, None] for end in problem.window)
    assert constraints is not None and model.rows is not None
    values, slopes = (part[1:] for part in model.rows.computed_slopes(x))
    excess, room = constraints.excess(values.T), xp.minimum(x - low, high - x)
    is_feasible = (abs(excess) <= constraints.tolerance).all(axis=1)
    weights = xp.sqrt(xp.maximum(room, 0))
    rows = xp.where((excess != 0)[..., None], xp.moveaxis(slopes * weights, -1, 0), 0)
    lengths = xp.sqrt((rows**2).sum(axis=-1))
    is_used = (lengths > 0) & (lengths < np.inf)
    rows = xp.where(is_used[..., None], rows / lengths[..., None], 0)
    # The ridge lets rows be dependent or unused.
    ridge = np.finfo(x.dtype).eps ** 0.5 * np.eye(len(values), dtype=x.dtype)
    wanted = xp.where(is_used, -excess / lengths, 0)[..., None]
    shares = xp.linalg.solve(rows @ xp.swapaxes(rows, 1, 2) + ridge, wanted)
    step = (rows * shares).sum(axis=1).T * weights
    return _Walk(count, x, xp.where(xp.isfinite(step), step, 0), is_feasible)


def feasible_values(problem: Problem, model: Model) -> Array:
    """The objective at each point, with the smallest normal number for what underflows.

    It is 0 where the point stays infeasible, or where the value may be a zero that rounding or the
    point's distance from the constraints has disturbed.
    """
    low, high = (end[:, None] for end in problem.window)

    def goes_on(now: _Walk) -> Array:
        return (now.count < _MOST_STEPS) & (abs(now.step) > _rounding(now.x)).any()

    def advanced(now: _Walk) -> _Walk:
        step = xp.clip(now.step, _SHARE_OF_ROOM * (low - now.x), _SHARE_OF_ROOM * (high - now.x))
        return _newton(problem, model, now.count + 1, now.x + step)

    start = xp.asarray(survey.points(problem.lower, problem.upper).T)
    last = while_loop(goes_on, advanced, _newton(problem, model, np.int32(0), start))
    if (x := problem.domain.rounded(last.x)) is not last.x:
        last = _newton(problem, model, last.count, x)
    reach = _STEPS_LEFT * abs(last.step) + _rounding(x)
    around = model.objective.values(xp.maximum(x - reach, low), xp.minimum(x + reach, high))
    values = values_without_underflow(model.objective, x).astype(x.dtype)
    underflows = xp.maximum(-around.low, around.high) < smallest_size(x.dtype)
    is_telling = (around.low > 0) | (around.high < 0) | underflows
    return xp.where(last.is_feasible & is_telling & xp.isfinite(values), values, 0)


def in_feasible_units(problem: Problem, model: Model, sampled: Array) -> Array:
    """The box's survey, or values that ask for a smaller gap if its own would hide the objective.

    The default gap is then about the root of its usual share of the largest feasible value. Their
    size serves and not their rise, since a constant on the feasible set has none.
    """
    is_now, given = not is_traced((problem, model)), (problem, model)
    with on_host(is_now):
        size = abs(feasible_values(*(jax.device_get if is_now else lax.stop_gradient)(given))).max()
        usual = Tolerance.of(None, None, problem.dtype, sampled)
        unit = size / xp.sqrt(usual.absolute)
        is_hidden = (size > 0) & (unit < usual.unit(size))
        return xp.where(
            is_hidden, unit * np.linspace(-0.5, 0.5, len(sampled), dtype=size.dtype), sampled
        )
