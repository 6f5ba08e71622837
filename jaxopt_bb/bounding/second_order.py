"""Second-order bounds, which end the cluster of boxes around an ill-conditioned minimizer.

In units of a box's half-widths, and with z = (offset from the middle, 1), Taylor's theorem gives
2 f = z' S z for some S in an interval matrix. Taking squares (l . z)^2 off that only lowers it, and
what is left is bounded entry by entry. So any rows l give a valid bound: only `_least` is rigorous,
and the rest looks for good rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.arrays.pytrees import select
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.lagrangian import Combination
from jaxopt_bb.graph.enclosure import enclosure_of
from jaxopt_bb.intervals import arithmetic, structure
from jaxopt_bb.intervals.interval import CONTINUOUS, Interval, larger, smaller
from jaxopt_bb.problem.constraints import Constraints
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime.backend import staged, stored

_REWEIGHTINGS = 14


def second_order_bounds(problem: Problem, boxes: Boxes, multipliers: Array | None = None) -> Array:
    """A lower bound on each box; -inf where the function or its gradient may not be continuous.

    With `multipliers` [constraint, lane] it bounds the Lagrangian, and so the feasible values.
    """
    fun, enclosure = problem.objective, enclosure_of(problem.objective)
    middle = stored(boxes.low + (boxes.high - boxes.low) / 2)
    reach = boxes.offsets(middle).magnitude
    is_smooth, hessian = staged(enclosure.curvatures, fun, boxes.low, boxes.high)
    value, gradient = staged(enclosure.slopes, fun, middle, middle)
    is_smooth &= value.flaws == CONTINUOUS
    if problem.constraints is not None and multipliers is not None:
        for terms in _constraint_terms(problem.constraints, boxes, middle, multipliers):
            value, gradient, hessian = map(arithmetic.add, (value, gradient, hessian), terms)
    form = staged(_quadratic_form, value, gradient, hessian, stored(reach))
    return jnp.where(is_smooth, least_of_form(form), -jnp.inf)


def _constraint_terms(
    constraints: Constraints, boxes: Boxes, middle: Array, multipliers: Array
) -> Iterator[list[Interval]]:
    """Each function's part of the Lagrangian's value, gradient and Hessian; zero if not smooth."""
    limits = Interval(constraints.lower[:, None], constraints.upper[:, None])
    everything, start = Combination.of(multipliers, limits), 0
    for function in constraints.functions:
        enclosure = enclosure_of(function)
        values, jacobian = staged(enclosure.slopes, function, middle, middle)
        own = Combination._make(field[start : start + len(values.low)] for field in everything)
        start += len(values.low)
        is_smooth, hessian = staged(
            enclosure.curvatures, function, boxes.low, boxes.high, own.weights
        )
        is_smooth &= (values.flaws == CONTINUOUS).all(axis=0)
        yield [
            Interval(jnp.where(is_smooth, part.low, 0), jnp.where(is_smooth, part.high, 0))
            for part in (own.value(values), own.slopes(jacobian), hessian)
        ]


def _quadratic_form(
    value: Interval, gradient: Interval, hessian: Interval, reach: Array
) -> Interval:
    def bordered(twice: Array, slope: Array, inner: Array) -> Array:
        last_row = jnp.concatenate([slope, twice[None]])
        return jnp.concatenate([jnp.concatenate([inner, slope[:, None]], axis=1), last_row[None]])

    twice = arithmetic.scale(value._replace(flaw=None), 2)
    form = stored(structure.moved(bordered, [twice, gradient, hessian]))
    units = jnp.concatenate([reach, jnp.ones_like(reach[:1])])
    for factor in (units[:, None], units[None]):
        form = arithmetic.mul(form, Interval(factor, factor))
    return form


def least_of_form(form: Interval) -> Array:
    """A lower bound on z' S z / 2, for S in `form` [i, j, lane] and z = (u, 1) with |u_i| <= 1."""
    diagonal = np.eye(len(form.low), dtype=bool)[..., None]
    typical = stored(jnp.where(diagonal, form.low, form.low / 2 + form.high / 2))
    return staged(_least, form, _good_rows(typical))


def _least(form: Interval, rows: Array) -> Array:
    rows = jnp.where(jnp.isfinite(rows), rows, 0)
    left, right = rows[:, :, None], rows[:, None]
    squares = arithmetic.mul(Interval(left, left), Interval(right, right))
    rest = arithmetic.sub(form, arithmetic.reduce_sum(squares, (0,)))
    diagonal = np.eye(len(form.low), dtype=bool)[..., None]
    # z_i z_j ranges over [-1, 1], z_i^2 over [0, 1], and the last square is 1.
    terms = jnp.where(diagonal, smaller(rest.low, 0), -rest.magnitude)
    terms = terms.at[-1, -1].set(rest.low[-1, -1])
    return arithmetic.scale(arithmetic.reduce_sum(Interval(terms, terms), (0, 1)), 0.5).low


def _eliminated(matrix: Array) -> tuple[Array, Array]:
    """Gauss-Jordan on all rows but the last, and the Cholesky rows; NaN unless it is definite."""
    size = len(matrix) - 1
    index = np.arange(size + 1, dtype=np.int32)[:, None, None]

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, rows = carry
        root = stored(jnp.sqrt(matrix[k, k]))
        row, column = stored((matrix[k] / root, matrix[:, k] / root))
        matrix = jnp.where(index == k, row / root, matrix - column[:, None] * row)
        return matrix, rows.at[k].set(row)

    return lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, (matrix, matrix[:size]))


class _Attempt(NamedTuple):
    dual: Array
    weights: Array
    offset: Array  # of the weighted minimizer from the middle
    rows: Array


def _good_rows(matrix: Array) -> Array:
    """The Cholesky rows of the matrix plus multipliers of u_i^2 <= 1 on its diagonal.

    The multipliers climb the dual of the minimum over the box: each grows while its variable's
    best value lies outside. The last try has next to none, which suits a box around a minimizer.
    """
    size, eps = len(matrix) - 1, float(jnp.finfo(matrix.dtype).eps)
    on_diagonal = np.eye(size + 1, size, dtype=matrix.dtype)[..., None]
    # Enough to make the matrix definite, and to keep the minimizer inside.
    ample = jnp.abs(matrix[:size]).sum(axis=1) + float(jnp.finfo(matrix.dtype).tiny) ** 0.5

    def attempt(weights: Array) -> _Attempt:
        shift = jnp.pad(on_diagonal * weights, ((0, 0), (0, 1), (0, 0)))
        reduced, rows = _eliminated(matrix + shift)
        dual = reduced[size, size] - weights.sum(axis=0)
        return _Attempt(dual, weights, jnp.abs(reduced[:size, size]), rows)

    def climb(turn: Array, carry: tuple[_Attempt, Array]) -> tuple[_Attempt, Array]:
        best, boldness = carry
        weights = best.weights * larger(best.offset**boldness, 1e-3)
        weights = jnp.where(turn == _REWEIGHTINGS, 16 * eps * ample, weights)
        new = attempt(stored(weights))
        improves = stored(new.dual > best.dual)
        boldness = jnp.where(improves, 2 * boldness, larger(boldness / 4, 1))
        return select(improves, new, best), boldness

    ones = jnp.ones_like(ample)
    start = _Attempt(-jnp.inf * ones[0], ample, ones, jnp.zeros_like(matrix[:size]))
    return lax.fori_loop(0, _REWEIGHTINGS + 1, climb, (start, ones[0] / 2))[0].rows
