"""Look for an asymptote along lines through the best point that follow no axis.

Beyond the best point, rounding makes an asymptote look like a flat valley or a plateau. So the line
is also followed back, to where the function is visibly higher. A valley has no such place. A
plateau is reached abruptly, while on the way to an asymptote the last digits go one by one.

Like the rest of `far_out`, this proves nothing, and can only take a certificate away.
"""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.model import Model
from jaxopt_bb.intervals.interval import MAY_JUMP, UNDEFINED, Interval
from jaxopt_bb.intervals.rounding import few_roundings, precision
from jaxopt_bb.problem.domain import horizon
from jaxopt_bb.problem.problem import Problem

# A ray is tried at these multiples of its length, whose ratios are equal from the third.
STEPS = np.array([0.37, 1.9, 1e1, 1e2, 1e3, 1e4])
# A line is looked at in this many places at once. They start this near to its base.
_PLACES, _NEAREST = 32, 1e-12
_BEST = _PLACES - STEPS.size - 2  # the best point's place; then come the steps, and the horizon
_ROUNDINGS = 16  # by which a computed point may miss its line
_LEAST_FADING = 1.25  # the ratio of the distances over which the last half of the digits must go
_SHARE_LEFT = 0.1  # of the whole fall, for the last two decades of a function that levels off
_FURTHEST_BACK = 1e6  # lengths of a direction
_AHEAD = 2  # lengths of a ray, at which its direction is corrected
_PROBE = 1e-3  # gradients are compared over this share of each variable's size
# A direction is flat if the gradients along it are below this share of the largest.
_FLAT = 1e-4
_DIGITS_OF_DIRECTION = 0.75  # a part of it below this power of epsilon is left over from rounding
_MOST_WORK_FOR_FLATS, _MOST_VARIABLES_FOR_FLATS = 2**24, 500


class _Lines(NamedTuple):
    """The points `x + (s - 1) * direction`. The directions are [variable, line]."""

    x: Array
    directions: Array
    has_enclosures: bool

    def _boxes(self, places: Array) -> tuple[Array, Array]:
        """Corners [variable, lane] that allow for the rounding of these places [line, place]."""
        x, directions = self.x[:, None, None], self.directions[..., None]
        base, moves = x - directions, directions * places
        eps = precision(x.dtype).eps
        # At the horizon, even the last digits of a direction would leave a valley.
        share = xp.where(places > 2 * STEPS[-1].item(), eps**0.5, _ROUNDINGS * eps).astype(x.dtype)
        reach = share * (abs(moves) + xp.where((base == 0) | (directions == 0), 0, abs(x)))
        reach = reach if self.has_enclosures else 0
        low, high = base + moves - reach, base + moves + reach
        return low.reshape(len(x), -1), high.reshape(len(x), -1)

    def values(self, function: Enclosure, places: Array) -> Interval:
        """The last two axes are [line, place]."""
        low, high = self._boxes(places)
        if self.has_enclosures:
            return _by_line(function.values(low, high), places)
        values = function.computed(low)
        noise = few_roundings(values) + precision(values.dtype).tiny
        flaws = xp.where(xp.isnan(values), UNDEFINED, 0)
        return _by_line(Interval(values - noise, values + noise, flaws), places)

    def values_and_falls(self, objective: Enclosure, places: Array) -> tuple[Interval, Array]:
        """The values, and where the function may fall along the line."""
        if not self.has_enclosures:
            return self.values(objective, places), xp.ones(places.shape, bool)
        values, slopes = objective.slopes(*self._boxes(places))
        least, most = (end.reshape(-1, *places.shape) for end in (slopes.low, slopes.high))
        return _by_line(values, places), may_fall(self.directions[..., None], least, most)


def _by_line(values: Interval, places: Array) -> Interval:
    ends = xp.broadcast_arrays(values.low, values.high, values.flaws)
    return Interval(*(end.reshape(*end.shape[:-1], *places.shape) for end in ends))


def may_fall(moves: Array, least: Array, most: Array) -> Array:
    """From the ends of the slopes. The variables are the first axis.

    A slope that has underflowed still has an enclosure below zero, and that of a plateau has not.
    """
    return (((moves > 0) & (least < 0)) | ((moves < 0) & (most > 0))).any(axis=0)


def _where_open(problem: Problem, direction: Array) -> Array:
    is_open = xp.where(direction > 0, problem.upper == np.inf, problem.lower == -np.inf)
    return xp.where(is_open, direction, 0)


def _missed(problem: Problem, model: Model, lines: _Lines, places: Array) -> Array:
    """[constraint, line]: whether it fails at one of these places, by more than at the first."""
    constraints = problem.constraints
    assert constraints is not None and model.rows is not None
    low, high, flaws = lines.values(model.rows, places).each(lambda end: end[1:])
    lower, upper = (end[:, None, None] for end in (constraints.lower, constraints.upper))
    excess = xp.where(flaws == UNDEFINED, np.inf, xp.maximum(low - upper, lower - high))
    allowed = xp.maximum(excess[..., :1], constraints.tolerance[:, None, None])
    return (excess > allowed).any(axis=-1)


def _without(normals: Array, direction: Array) -> Array:
    """The direction, less its parts along these rows."""
    inverse = xp.linalg.pinv(normals, _FLAT)
    for _ in range(2):  # The second time takes out the rounding of the first.
        direction = direction - (inverse * (normals * direction).sum(axis=1)).sum(axis=1)
    least = precision(direction.dtype).eps ** _DIGITS_OF_DIRECTION * abs(direction).max()
    return xp.where(abs(direction) < least, 0, direction)


def _in_shares(slopes: Array, axis: int | None) -> Array:
    """As shares of the largest along this axis. What is not finite tells nothing."""
    slopes = xp.where(xp.isfinite(slopes), slopes, 0)
    size = abs(slopes).max(axis=axis, keepdims=True)
    return slopes / xp.where(size > 0, size, 1)


def _flat_part(
    problem: Problem, model: Model, x: Array, outward: Array, *, with_objective: bool
) -> Array:
    """The part of `outward` that changes no constraint that would stop it, and no steep term.

    Such terms of the objective show in its gradients around the point. A second pass looks further
    out, where the term that fades no longer disturbs the direction.
    """
    unit, direction, is_held = xp.maximum(abs(x), 1), outward, np.False_
    probes = _PROBE * unit[:, None] * np.eye(x.size, dtype=x.dtype)
    sides = np.array([_AHEAD, -_AHEAD], x.dtype)
    for ahead in (0, _AHEAD):
        point, normals = (x + ahead * direction)[:, None], []
        is_free = _where_open(problem, direction) != 0
        scale = xp.where(is_free, unit, 0)
        if with_objective:
            gradients = model.objective.computed_slopes(point + probes)[1].T
            normals.append(_in_shares(gradients * scale, None))
        if model.rows is not None:
            lines = _Lines(x, direction[:, None], has_enclosures=True)
            is_held |= _missed(problem, model, lines, np.array([[1, STEPS[-1]]], x.dtype))
            jacobian = model.rows.computed_slopes(point)[1][1:, :, 0]
            normals.append(_in_shares(xp.where(is_held, jacobian * scale, 0), 1))
        direction = scale * _without(xp.concatenate(normals), outward / unit)
        if with_objective and not ahead:
            # From a point near zero, the valley may as well fall the other way.
            before, behind = model.objective.computed(x[:, None] + xp.outer(direction, sides))
            direction, outward = (xp.where(behind < before, -v, v) for v in (direction, outward))
    return _where_open(problem, direction)


def _directions(problem: Problem, model: Model, x: Array, *, has_enclosures: bool) -> Array:
    """Straight away from zero, which suits a model's weights, and along the valley of the rest."""
    outward = _where_open(problem, x)
    is_small = x.size <= _MOST_VARIABLES_FOR_FLATS and model.work * x.size <= _MOST_WORK_FOR_FLATS
    if not (has_enclosures and is_small):
        return outward[:, None]
    directions = [outward, _flat_part(problem, model, x, outward, with_objective=True)]
    if model.rows is not None:
        directions.append(_flat_part(problem, model, x, outward, with_objective=False))
    return xp.stack(directions, axis=1)


def _between(first: Array, last: Array, count: int) -> Array:
    """[line, place]: numbers in equal ratios."""
    shares = np.linspace(0, 1, count, dtype=first.dtype)
    return first[:, None] ** (1 - shares) * last[:, None] ** shares


def _reaching_back(objective: Enclosure, lines: _Lines) -> _Lines:
    """The lines, each with its base so far back that the function is clearly higher, if it is."""
    ones = xp.ones_like(lines.directions[0])
    lengths = xp.concatenate(
        [0 * ones[:, None], _between(ones, _FURTHEST_BACK * ones, _PLACES - 1)], axis=1
    )
    values = lines.values_and_falls(objective, 1 - lengths)[0]
    low, high, flaws = values.low, values.high, values.flaws
    noise = high - low + (high - low)[:, :1]
    is_higher = (precision(low.dtype).eps ** 0.25 * (low - high[:, :1]) > noise) & (
        flaws <= MAY_JUMP
    )
    length = xp.where(is_higher, lengths, np.inf).min(axis=1)
    return lines._replace(directions=lines.directions * xp.where(length < np.inf, length, 1))


def _first_places(lines: _Lines) -> Array:
    length, dtype = xp.maximum(abs(lines.directions).max(axis=0), 1), lines.x.dtype
    behind = _between(_NEAREST / length, xp.ones_like(length), _BEST + 1)
    ahead = xp.broadcast_to((1 + STEPS).astype(dtype), (len(length), STEPS.size))
    last = (
        xp.maximum(horizon(dtype) / length, ahead[:, -1]) if lines.has_enclosures else ahead[:, -1]
    )
    return xp.concatenate([behind, ahead, last[:, None]], axis=1)


def _levels_off(objective: Enclosure, lines: _Lines, places: Array, values: Interval) -> Array:
    """For each line, whether the function nears its least value there without reaching it."""
    has_value = values.flaws <= MAY_JUMP
    low, high = xp.where(has_value, values.low, -np.inf), xp.where(has_value, values.high, np.inf)
    limit = high.min(axis=1, keepdims=True)
    doubt = limit - xp.where(high == limit, low, -np.inf).max(axis=1, keepdims=True)
    fall = xp.where(high < np.inf, low - limit, 0).max(axis=1, keepdims=True)
    still_falls = (low[:, -3] > high[:, -2]) & (high[:, -4] - low[:, -2] < _SHARE_LEFT * fall[:, 0])

    # A closer look, around the last place at which the function is visibly higher.
    start = xp.where(low > limit, places, places[:, :1]).max(axis=1)
    end = xp.where(places > start[:, None], places, places[:, -1:]).min(axis=1)
    closer = _between(start / _LEAST_FADING**2, end, _PLACES)
    near = lines.values_and_falls(objective, closer)[0]
    excess, noise = near.low - limit, near.high - near.low + doubt
    is_faint = (near.flaws <= MAY_JUMP) & (excess > 0) & (excess < _SHARE_LEFT * fall)
    is_faint &= excess < xp.sqrt(xp.maximum(fall, 0)) * xp.sqrt(noise)
    first, last = xp.where(is_faint, closer, np.inf), xp.where(is_faint, closer, 0)
    return still_falls | (last.max(axis=1) >= _LEAST_FADING * first.min(axis=1))


def along_lines(
    problem: Problem, model: Model, x: Array, *, has_enclosures: bool
) -> tuple[Array, Array]:
    """Whether the function goes on falling along each line, and its heights at the `STEPS`."""
    directions = _directions(problem, model, x, has_enclosures=has_enclosures)
    lines = _Lines(x, directions, has_enclosures)
    if has_enclosures:
        lines = _reaching_back(model.objective, lines)
    places = _first_places(lines)
    values, falling = lines.values_and_falls(model.objective, places)
    is_no_worse = (values.low <= values.high[:, _BEST, None]) & (values.flaws < UNDEFINED)
    falls = (is_no_worse & falling)[:, _BEST + 1 :].all(axis=1)
    if model.rows is not None:
        falls &= ~_missed(problem, model, lines, places[:, _BEST:]).any(axis=0)
    if not xp.is_numpy or falls.any():
        falls &= _levels_off(model.objective, lines, places, values)
    return falls, values.high[:, _BEST + 1 : -1]
