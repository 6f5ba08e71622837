"""Whether a solution is a smooth minimizer, as the implicit function theorem needs.

A small slope says nothing, since it changes with the units. So Newton's method must go downhill
from the solution to a point where every slope is lost in its own rounding error. At a kink it does
not, unless JAX takes the mean of two slopes there. That shows as a jump between the neighbours.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.local.optimum import Optimum, balance, largest, solve
from jaxopt_bb.local.rounding_error import with_rounding_error
from jaxopt_bb.local.walk import generic_direction
from jaxopt_bb.problem.problem import Problem

_ROUNDING_ERRORS = 16  # a figure within so many estimates of its error counts as zero
_MOST_NEWTON_STEPS = 64  # where the Hessian is singular, each gains only a bit or two
_HALVINGS = 12  # of the way to the end of Newton's method, on which no point may be higher
# The nearer neighbours lie this many rounding errors away, and the farther ones so many times
# as far. Across those, a smooth function changes more than twice as much.
_NEAR, _FARTHER = 128, 8
_DIGITS_IF_FLAT = 0.6  # without a curvature, the distance is this power of epsilon


class Verdict(NamedTuple):
    is_smooth: Array
    x: Array  # the minimizer, to rounding
    is_degenerate: Array  # for each variable: it is held by higher derivatives alone, as in x**4
    units: Array  # that balance the linear systems


class _Newton(NamedTuple):
    x: Array
    ceiling: Array  # the value at the solution
    errors: Array  # the greatest so far
    steps: Array
    is_stationary: Array
    goes_on: Array


def _figures(optimum: Optimum, x: Array) -> tuple[Array, Array]:
    """The Lagrangian followed by its slopes, and their rounding errors."""

    def both(x: Array) -> Array:
        value = optimum.lagrangian(optimum.problem, x)
        return jnp.concatenate([value[None], optimum.slope(optimum.problem, x)])

    return with_rounding_error(both, x)


def _moved(optimum: Optimum, x: Array, step: Array) -> Array:
    return jnp.clip(x + step * optimum.scale, optimum.problem.lower, optimum.problem.upper)


def _newton(optimum: Optimum, units: Array) -> _Newton:
    def advance(state: _Newton) -> _Newton:
        figures, errors = _figures(optimum, state.x)
        errors = jnp.maximum(errors, state.errors)
        value, slope, error = figures[0], figures[1:], errors[1:]
        ceiling = jnp.where(state.steps == 0, value, state.ceiling)
        is_downhill = value <= ceiling + _ROUNDING_ERRORS * errors[0]
        is_left = ~(abs(slope) <= _ROUNDING_ERRORS * error)
        goes_on = is_left.any() & is_downhill & (state.steps < _MOST_NEWTON_STEPS)
        # In the end, the rounding errors of some variables would hide the slopes of the others.
        size = largest(units * slope)
        lengths = [jnp.linalg.norm(units * each / size) for each in (slope, error)]
        counts = goes_on & (is_left | (lengths[0] > 4 * lengths[1]))
        right, error = jnp.where(counts, -slope, 0), jnp.where(counts, 2 * error, 0)
        step = solve(optimum, state.x, units, right, error)
        x = jnp.where(goes_on, _moved(optimum, state.x, step), state.x)
        return _Newton(x, ceiling, errors, state.steps + 1, ~is_left.any() & is_downhill, goes_on)

    none = jnp.zeros(optimum.x.size + 1, optimum.x.dtype)
    first = _Newton(optimum.x, none[0], none, jnp.int32(0), jnp.bool(False), jnp.bool(True))
    return lax.while_loop(lambda state: state.goes_on, advance, first)


def _is_in_reach(optimum: Optimum, end: _Newton) -> Array:
    """Whether no ridge and no constraint lies between the solution and the stationary point."""
    problem, x = optimum.problem, optimum.x
    shares = (0.5 ** np.arange(1, _HALVINGS + 1)).astype(x.dtype)
    values = lax.map(lambda share: optimum.lagrangian(problem, x + share * (end.x - x)), shares)
    is_clear = (values <= end.ceiling + _ROUNDING_ERRORS * end.errors[0]).all()
    if problem.constraints is None:
        return is_clear
    # The steps follow the tangents of the active constraints, and so leave those that are curved.
    is_followed = (optimum.normals != 0).any(axis=1)
    excess = problem.constraints.excess(problem.constraints(end.x))
    return is_clear & (is_followed | (abs(excess) <= optimum.near)).all()


def _changes(optimum: Optimum, diagonal: Array, end: _Newton) -> tuple[Array, Array]:
    """Which figures change between the neighbours of a point, and which of them by a jump."""
    dtype = end.x.dtype
    eps, least = precision(dtype).eps, float(jnp.finfo(dtype).tiny) ** 0.5
    unknown = jnp.maximum(end.errors[1:] / diagonal, eps * abs(end.x) / optimum.scale)
    distance = jnp.where(diagonal > 0, jnp.maximum(_NEAR * unknown, least), eps**_DIGITS_IF_FLAT)
    step = optimum.along(distance * generic_direction(end.x.size, dtype))
    figures, errors = lax.map(
        lambda length: _figures(optimum, _moved(optimum, end.x, length * step)),
        np.array([1, -1, _FARTHER, -_FARTHER], dtype),
    )
    near, far = abs(figures[0] - figures[1]), abs(figures[2] - figures[3])
    changes = near > _ROUNDING_ERRORS * errors.max(axis=0)
    return changes, changes & (far < 2 * near)


def examined(problem: Problem, x: Array) -> Verdict:
    optimum = Optimum(problem, x)
    diagonal = optimum.diagonal()
    units = balance(diagonal)
    end = _newton(optimum, units)
    changes, jumps = _changes(optimum, diagonal, end)
    is_smooth = end.is_stationary & _is_in_reach(optimum, end) & ~jumps.any()
    # Newton's steps may have left a curved constraint, which would then seem not to be active.
    refined = jnp.where(is_smooth & ~optimum.active.any(), end.x, x)
    return Verdict(is_smooth, refined, changes[1:] & (diagonal == 0), units)
