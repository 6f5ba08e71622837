"""Second-order bounds, which end the cluster of boxes around an ill-conditioned minimizer.

In units of a box's half-widths, and with z = (offset from the middle, 1), Taylor's theorem gives
2 f = z' S z for some S in an interval matrix. Taking squares (l . z)^2 off that only lowers it, and
what is left is bounded entry by entry. So any rows l give a valid bound: only `_least` is rigorous,
and the rest looks for good rows.
"""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.barriers import stage, with_barriers
from jaxopt_bb.arrays.host import Array, fori_loop, larger, smaller, with_entry, xp
from jaxopt_bb.arrays.pytrees import select
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.lagrangian import Combination, row_limits
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.model import Model
from jaxopt_bb.intervals import arithmetic
from jaxopt_bb.intervals.interval import Interval, joined
from jaxopt_bb.problem.problem import Problem

_REWEIGHTINGS = 14
_LEAST_FACTOR = 1e-3  # by which one reweighting may shrink a multiplier
_LAST_WEIGHT = 16  # in epsilons: just enough to outweigh rounding


def second_order_bounds(
    problem: Problem, model: Model, boxes: Boxes, multipliers: Array | None = None
) -> Array:
    """A lower bound on each box; -inf where the function or its gradient may not be continuous.

    With `multipliers` [constraint, lane] it bounds the Lagrangian, and so the feasible values.
    """
    middle = problem.domain.inside(boxes.middle, boxes.low, boxes.high)
    if problem.constraints is None or model.rows is None or multipliers is None:
        is_smooth, hessian = model.objective.curvatures(boxes.low, boxes.high)
        value, gradient = model.objective.slopes(middle, middle)
    else:
        weights = xp.concatenate([xp.ones_like(middle[:1]), multipliers])
        limits = row_limits(problem.constraints, xp.zeros((), middle.dtype))
        lagrangian = Combination.of(weights, limits)
        is_smooth, hessian = model.rows.curvatures(boxes.low, boxes.high, lagrangian.weights)
        values, slopes = model.rows.slopes(middle, middle)
        value, gradient = lagrangian.value(values), lagrangian.slopes(slopes)
    form = _quadratic_form(value, gradient, hessian, boxes.offsets(middle).magnitude)
    if problem.domain.is_open:
        is_smooth = is_smooth & (boxes.high - boxes.low < np.inf).all(axis=0)
    return xp.where(is_smooth, least_of_form(form), -np.inf)


def least_of_sum(rows: Enclosure, weights: Array, boxes: Boxes) -> Array:
    """Second-order bounds on the sum of some outputs with weights [output, lane]."""
    middle, factors = boxes.middle, Interval(weights, weights)
    is_smooth, hessian = rows.curvatures(boxes.low, boxes.high, weights)
    values, slopes = rows.slopes(middle, middle)
    value = arithmetic.reduce_sum(arithmetic.mul(values._replace(flaw=None), factors), 0)
    gradient = arithmetic.reduce_sum(arithmetic.mul(slopes, factors.each(lambda w: w[:, None])), 0)
    form = _quadratic_form(value, gradient, hessian, boxes.offsets(middle).magnitude)
    is_smooth = is_smooth & (boxes.high - boxes.low < np.inf).all(axis=0)
    return xp.where(is_smooth, least_of_form(form), -np.inf)


@stage
@with_barriers
def _quadratic_form(
    value: Interval, gradient: Interval, hessian: Interval, reach: Array
) -> Interval:
    def bordered(parts: list[Array]) -> Array:
        twice, slope, inner = parts
        last_row = xp.concatenate([slope, twice[None]])
        return xp.concatenate([xp.concatenate([inner, slope[:, None]], axis=1), last_row[None]])

    twice = arithmetic.scale(value._replace(flaw=None), 2)
    form = joined(bordered, [twice, gradient, hessian])
    units = xp.concatenate([reach, xp.ones_like(reach[:1])])
    for factor in (units[:, None], units[None]):
        form = arithmetic.mul(form, Interval(factor, factor))
    return form


def least_of_form(form: Interval) -> Array:
    """A lower bound on z' S z / 2, for S in `form` [i, j, lane] and z = (u, 1) with |u_i| <= 1."""
    diagonal = np.eye(len(form.low), dtype=bool)[..., None]
    typical = xp.where(diagonal, form.low, form.low / 2 + form.high / 2)
    return _least(form, _good_rows(typical))


@stage
def _least(form: Interval, rows: Array) -> Array:
    rows = xp.where(xp.isfinite(rows), rows, 0)
    left, right = rows[:, :, None], rows[:, None]
    squares = arithmetic.mul(Interval(left, left), Interval(right, right))
    rest = arithmetic.sub(form, arithmetic.reduce_sum(squares, 0))
    diagonal = np.eye(len(form.low), dtype=bool)[..., None]
    # z_i z_j ranges over [-1, 1], z_i^2 over [0, 1], and the last square is 1.
    terms = xp.where(diagonal, smaller(rest.low, 0), -rest.magnitude)
    terms = with_entry(terms, (-1, -1), rest.low[-1, -1]).reshape(-1, terms.shape[-1])
    return arithmetic.scale(arithmetic.reduce_sum(Interval(terms, terms), 0), 0.5).low


def _eliminated(matrix: Array) -> tuple[Array, Array]:
    """Gauss-Jordan on all rows but the last, and the Cholesky rows; NaN unless it is definite."""
    size = len(matrix) - 1
    index = np.arange(size + 1, dtype=np.int32)[:, None, None]

    @with_barriers
    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, rows = carry
        root = xp.sqrt(matrix[k, k])
        row, column = (matrix[k] / root, matrix[:, k] / root)
        matrix = xp.where(index == k, row / root, matrix - column[:, None] * row)
        return matrix, with_entry(rows, k, row)

    return fori_loop(size, eliminate, (matrix, matrix[:size]))


class _Attempt(NamedTuple):
    dual: Array
    weights: Array
    offset: Array  # of the weighted minimizer from the middle
    rows: Array


@stage
def _good_rows(matrix: Array) -> Array:
    """The Cholesky rows of the matrix plus multipliers of u_i^2 <= 1 on its diagonal.

    The multipliers climb the dual of the minimum over the box: each grows while its variable's
    best value lies outside. The last try has next to none, which suits a box around a minimizer.
    """
    size, eps = len(matrix) - 1, float(np.finfo(matrix.dtype).eps)
    on_diagonal = np.eye(size + 1, size, dtype=matrix.dtype)[..., None]
    # Enough to make the matrix definite, and to keep the minimizer inside.
    ample = xp.abs(matrix[:size]).sum(axis=1) + float(np.finfo(matrix.dtype).tiny) ** 0.5

    def attempt(weights: Array) -> _Attempt:
        shift = xp.pad(on_diagonal * weights, ((0, 0), (0, 1), (0, 0)))
        reduced, rows = _eliminated(matrix + shift)
        dual = reduced[size, size] - weights.sum(axis=0)
        return _Attempt(dual, weights, xp.abs(reduced[:size, size]), rows)

    @with_barriers
    def climb(turn: Array, carry: tuple[_Attempt, Array]) -> tuple[_Attempt, Array]:
        best, boldness = carry
        weights = best.weights * larger(best.offset**boldness, _LEAST_FACTOR)
        weights = xp.where(turn == _REWEIGHTINGS, _LAST_WEIGHT * eps * ample, weights)
        new = attempt(weights)
        improves = new.dual > best.dual
        boldness = xp.where(improves, 2 * boldness, larger(boldness / 4, 1))
        return select(improves, new, best), boldness

    ones = xp.ones_like(ample)
    start = _Attempt(-np.inf * ones[0], ample, ones, xp.zeros_like(matrix[:size]))
    return fori_loop(_REWEIGHTINGS + 1, climb, (start, ones[0] / 2))[0].rows
