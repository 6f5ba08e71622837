"""Tell when the function goes on falling towards an open side, so that there is no minimizer.

This is judged from a few points, and proves nothing. It can only take a certificate away.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.arrays.pytrees import is_traced
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.model import Model
from jaxopt_bb.intervals.interval import MAY_JUMP
from jaxopt_bb.problem.domain import horizon
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.result import Result
from jaxopt_bb.results.status import Status, first_status, is_proof
from jaxopt_bb.search.diagnosis import asymptotes, curved_valleys
from jaxopt_bb.search.diagnosis.asymptotes import STEPS

_MOST_RAYS = 8
_FAR_WINDOWS = 10  # a point is far out at this many times the end of the window
_FADED = 1e-6  # of the most that any variable does to a constraint
# A constraint is active within this share of what a variable does to it. With x y >= 0, all that x
# does near y = 0 is to scale the room that is left.
_ACTIVE = 0.25
# If the function falls by this share of what it did in the decade before, it has no lower limit.
_STEADY_FALL = 0.9
# A variable has run away, whatever else is seen, at this size or at this share of the horizon.
_RUNAWAY, _SHARE_OF_HORIZON = 1e45, 0.05


def is_at_horizon(problem: Problem, x: Array) -> Array:
    """Whether a variable has gone so far along an open side that the search should end."""
    far = min(_RUNAWAY, _SHARE_OF_HORIZON * horizon(problem.dtype))
    return (
        ((x > far) & (problem.upper == np.inf)) | ((x < -far) & (problem.lower == -np.inf))
    ).any()


def _rays(problem: Problem, x: Array) -> Array:
    """Rays [variable, ray] along the open sides that `x` is furthest out on. Unused ones are 0."""
    ends, signs = xp.concatenate([problem.upper, -problem.lower]), np.repeat([1, -1], x.size)
    along = xp.where(ends == np.inf, xp.concatenate([x, -x]), -np.inf)
    sides = xp.argsort(-along)[:_MOST_RAYS]
    is_moved = sides % x.size == np.arange(x.size, dtype=sides.dtype)[:, None]
    sign = xp.asarray(signs.astype(x.dtype))[sides]
    return xp.where(is_moved & (along[sides] > -np.inf), sign, 0)


def _has_faded(problem: Problem, rows: Enclosure, x: Array, rays: Array) -> Array:
    """For each ray, whether it loosens an active constraint that has all but ceased to feel it.

    Then the objective still gains by going on, as x does from y in: minimize x with x y >= 1.
    """
    constraints = problem.constraints
    assert constraints is not None
    values, slopes = (part[1:, ..., 0] for part in rows.computed_slopes(x[:, None]))
    changes = slopes * xp.maximum(xp.abs(x), 1)
    faint = _FADED * xp.abs(changes).max(axis=1, keepdims=True)
    along = (xp.where(rays != 0, changes[..., None], 0) * rays).sum(axis=1)
    room = xp.where(
        along > 0, (values - constraints.lower)[:, None], (constraints.upper - values)[:, None]
    )
    is_past_digits = (x[:, None] * rays).sum(axis=0) > 1 / np.finfo(x.dtype).eps
    is_loosened = (along != 0) & (room <= _ACTIVE * xp.abs(along))
    return (is_loosened & (xp.abs(along) < faint)).any(axis=0) | is_past_digits


class _Seen(NamedTuple):
    """At each point past the best one, as [ray, step]."""

    heights: Array
    is_no_worse: Array
    may_fall: Array


def _by_enclosures(objective: Enclosure, points: Array, moves: Array) -> _Seen:
    values, slopes = objective.slopes(points, points)
    low, high, flaws = xp.broadcast_arrays(values.low, values.high, values.flaws)
    least, most = (end[:, 1:].reshape(moves.shape) for end in (slopes.low, slopes.high))
    may_fall = asymptotes.may_fall(moves, least, most)
    is_no_worse = (low[1:] <= high[0]) & (flaws[1:] <= MAY_JUMP)
    return _Seen(high[1:].reshape(may_fall.shape), is_no_worse.reshape(may_fall.shape), may_fall)


def _by_values(problem: Problem, objective: Enclosure, points: Array, rays: Array) -> _Seen:
    """Here underflow looks like a plateau. It is taken for one if the search has stayed near."""
    values, x = objective.computed(points), points[:, 0]
    heights, (low, high) = values[1:].reshape(-1, STEPS.size), problem.window
    escape = xp.where(x > _FAR_WINDOWS * high, 1, xp.where(x < _FAR_WINDOWS * low, -1, 0))
    is_far = (rays * escape[:, None] > 0).any(axis=0)
    # Lanes may round differently, so an unused ray could seem to fall.
    may_fall = ((heights < values[0]) | is_far[:, None]) & (rays != 0).any(axis=0)[:, None]
    return _Seen(heights, heights <= values[0], may_fall)


def judged(problem: Problem, model: Model, result: Result) -> Result:
    """The result, with the status `UNBOUNDED` or `AT_INFINITY` if its best point shows that."""
    x, status = result.x, result.status
    rays = _rays(problem, x)
    moves = (rays * xp.maximum(xp.abs(x), 1)[:, None])[..., None] * STEPS.astype(x.dtype)
    points = xp.concatenate([x[:, None], x[:, None] + moves.reshape(x.size, -1)], axis=1)
    points = problem.domain.rounded(points)
    # Traced bounds are nearly always finite, and enclosures would add a third to their compiling.
    has_enclosures = not is_traced(x) or problem.domain.is_known_open
    if has_enclosures:
        heights, is_no_worse, may_fall = _by_enclosures(model.objective, points, moves)
    else:
        heights, is_no_worse, may_fall = _by_values(problem, model.objective, points, rays)
    if (constraints := problem.constraints) is not None and model.rows is not None:
        excess = xp.abs(constraints.excess(model.rows.computed(points)[1:].T))
        is_as_feasible = (excess[1:] <= xp.maximum(excess[0], constraints.tolerance)).all(axis=1)
        is_no_worse &= is_as_feasible.reshape(heights.shape)
        may_fall |= _has_faded(problem, model.rows, x, rays)[:, None]
    falls = (may_fall & is_no_worse).all(axis=1)
    if x.size > 1:
        oblique = asymptotes.along_lines(problem, model, x, has_enclosures=has_enclosures)
        falls, heights = (
            xp.concatenate(pair) for pair in zip((falls, heights), oblique, strict=True)
        )
    before, last = heights[:, -3] - heights[:, -2], heights[:, -2] - heights[:, -1]
    is_steady = (falls & (last > 0) & (last >= _STEADY_FALL * before)).any()
    has_run_away = is_at_horizon(problem, x) & (status != int(Status.PROVED))
    is_bottomless = is_steady | (has_run_away & ~falls.any())
    status = first_status(
        (~xp.isfinite(result.fun), status),
        (is_bottomless & (result.lower_bound == -np.inf), Status.UNBOUNDED),
        (falls.any() | has_run_away, Status.AT_INFINITY),
        otherwise=status,
    )
    if xp.is_numpy and is_proof(status) and curved_valleys.goes_on_falling(problem, model, x):
        status = np.int32(Status.AT_INFINITY)
    return dataclasses.replace(result, status=status, certified=is_proof(status))
