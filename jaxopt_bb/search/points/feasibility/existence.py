"""Prove that an exactly feasible point lies in a small box around a computed one.

Let F be the constraints of a basis, less the values that they should have, and C its inverse.
Krawczyk's form of Newton's method shows that t - F(x + C t) maps a box of t into itself, and then
by Brouwer's theorem F has a root in it. Each other constraint must hold at that root.
"""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, smaller, xp
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.structure.degrees import affine_outputs
from jaxopt_bb.graph.structure.ties import variables_read
from jaxopt_bb.intervals import arithmetic
from jaxopt_bb.intervals.interval import CONTINUOUS, Interval
from jaxopt_bb.intervals.rounding import down, precision, up
from jaxopt_bb.lifting.redundancy import are_implied
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.search.lists.newton import enclosed_product
from jaxopt_bb.search.points.feasibility.basis import Basis, certain_slopes, times
from jaxopt_bb.search.points.feasibility.gaps import Gaps

# The box of t is this many residuals wide, and has these shares of the residuals of the rows that
# each is tied to, and of the largest.
_INFLATION, _SHARE_OF_TIED, _SHARE_OF_LARGEST = 2, 1e-2, 1e-12
# Powers of epsilon: the width to which an affine row must be known to be inferred, and the least
# share of its largest term that each of its terms must have.
_DIGITS_INFERRED, _DIGITS_OF_LEAST_TERM = 1.25, 0.75


class Evidence(NamedTuple):
    """What is known at the computed point."""

    x: Array
    scale: Array  # of each variable that can move, and otherwise 0
    gaps: Gaps
    slopes: Interval
    basis: Basis


class Existence(NamedTuple):
    is_proved: Array
    reach: Array  # a feasible point is this near in each variable, however the decimals are read


def around(x: Array, reach: Array) -> tuple[Array, Array]:
    """The corners of a box that holds x ± reach."""
    return xp.where(reach > 0, down(x - reach), x), xp.where(reach > 0, up(x + reach), x)


def _applied(matrix: Interval, vector: Interval) -> Interval:
    return arithmetic.reduce_sum(arithmetic.mul(matrix, vector), 1)


def _residuals(gaps: Gaps, basis: Basis) -> Interval:
    """An inequality that holds is to keep its value. The others are to meet their limits."""
    is_off = gaps.miss > 0
    low, high = (xp.where(is_off, gaps.sign * end, 0) for end in gaps.excess[:2])
    return Interval(basis.of_rows(xp.minimum(low, high)), basis.of_rows(xp.maximum(low, high)))


class _Root(NamedTuple):
    exists: Array
    reach: Array
    gaps: Gaps  # there
    is_moved: Array  # for each row


def _root(problem: Problem, rows: Enclosure, evidence: Evidence) -> _Root:
    x, _, gaps, at_x, basis = evidence
    residuals, inverse = _residuals(gaps, basis), Interval(basis.inverse, basis.inverse)
    size = residuals.magnitude
    square = abs(certain_slopes(at_x))[basis.rows][:, basis.variables]
    tied = times(square, times(abs(basis.inverse), size))
    radius = _INFLATION * size + _SHARE_OF_TIED * tied + _SHARE_OF_LARGEST * size.max()
    radius = xp.where(basis.is_used, radius, 0)
    box = Interval(-radius, radius)
    reach = basis.spread(_applied(inverse, box).magnitude, x.size)

    low, high = around(x, reach)
    values, slopes = rows.slopes(low[:, None], high[:, None])
    is_moving = basis.is_used & (reach[basis.variables] > 0)
    slopes = slopes.each(lambda end: xp.where(is_moving, end[:, basis.variables, 0], 0))
    is_moved = (slopes.magnitude > 0).any(axis=1)
    is_smooth = (values.flaws[:, 0] == CONTINUOUS) & (
        slopes.magnitude < precision(x.dtype).largest ** 0.5
    ).all(axis=1)
    slopes = slopes.each(lambda end: xp.where(is_smooth[:, None], end, 0))
    product = enclosed_product(basis.inverse.T[..., None], slopes.each(lambda e: e.T[..., None]))
    product = product.each(lambda end: end[..., 0].T)

    identity = xp.diag(basis.is_used.astype(x.dtype))
    of_basis = product.each(lambda end: xp.where(basis.is_used[:, None], end[basis.rows], 0))
    contraction = arithmetic.sub(Interval(identity, identity), of_basis)
    image = arithmetic.sub(_applied(contraction, box), residuals)
    is_inside = (image.magnitude <= radius).all()
    image = arithmetic.sub(_applied(contraction, image), residuals)

    steps = _applied(inverse, image).each(lambda end: basis.spread(end, x.size))
    is_in_bounds = (steps.low >= up(problem.lower - x, nonpositive=True)) & (
        steps.high <= down(problem.upper - x, nonnegative=True)
    )
    change = _applied(product, image).each(lambda end: xp.where(is_moved, end, 0))
    # A jump has no slope, so only a row that is continuous on the box is known not to change.
    is_known = is_smooth
    if not (xp.is_numpy and is_smooth.all()):
        is_known = is_smooth | ~(variables_read(rows.outputs) & (reach > 0)).any(axis=1)
    moved = gaps.moved(change)._replace(is_defined=gaps.is_defined & is_known)
    exists = is_inside & is_in_bounds.all() & (radius < np.inf).all()
    return _Root(exists, steps.magnitude, moved, is_moved)


def _at_the_point(evidence: Evidence) -> _Root:
    """If no constraint of the basis is missed, the point itself is their root."""
    x, gaps = evidence.x, evidence.gaps
    return _Root(np.True_, np.zeros_like(x), gaps, np.zeros(gaps.sign.size, bool))


def _have_no_faint_term(evidence: Evidence) -> tuple[Array, Array]:
    """Whether each row's terms are all far above rounding, and the largest of them."""
    x, scale, _, slopes, basis = evidence
    is_solved_for = basis.spread(xp.ones_like(basis.inverse[0]), x.size) > 0
    terms = slopes.magnitude * xp.where(is_solved_for | (x == 0), scale, abs(x))
    largest = terms.max(axis=1)
    faint = precision(x.dtype).eps ** _DIGITS_OF_LEAST_TERM * largest[:, None]
    return ((terms == 0) | (terms > faint)).all(axis=1), largest


def _dependent_affine(rows: Enclosure, evidence: Evidence, root: _Root) -> Array:
    """The affine rows that affine rows of the basis decide, and that hold at the root.

    Their decimals count together. Compiled code has no exact algebra, so it also infers that such a
    row holds if it does so to far more digits than a float has.
    """
    gaps, basis = root.gaps, evidence.basis
    is_plain, size = _have_no_faint_term(evidence)
    is_plain &= affine_outputs(rows.outputs)
    weights = abs(certain_slopes(evidence.slopes)[:, basis.variables] @ basis.inverse)
    # What is left of a weight that has cancelled must not count.
    weights = xp.where(weights * basis.of_rows(size) > _faint(size)[:, None], weights, 0)
    is_plain &= ((weights == 0) | is_plain[basis.rows]).all(axis=1)
    allowed = gaps.play + times(weights, basis.of_rows(gaps.play))
    if not xp.is_numpy:
        width = gaps.excess.high - gaps.excess.low
        allowed += smaller(width, precision(size.dtype).eps ** _DIGITS_INFERRED * size)
    return is_plain & (gaps.miss <= allowed)


def _faint(size: Array) -> Array:
    return precision(size.dtype).eps ** _DIGITS_OF_LEAST_TERM * size


def _reach_of_decimals(rows: Enclosure, evidence: Evidence, by_play: Array) -> Array:
    """How far the feasible point may be if the decimals are read otherwise.

    That is far if a constraint is flat, and then the objective shows whether it matters.
    """
    x, scale, gaps, slopes, basis = evidence
    is_tight = gaps.excess.high > -2 * gaps.play
    doubt = basis.of_rows(xp.where(is_tight, 2 * gaps.play, 0))
    of_basis = basis.spread(times(abs(basis.inverse), doubt), x.size)
    has_cancelled = (slopes.mignitude == 0) & affine_outputs(rows.outputs)[:, None]
    counts = by_play[:, None] & (slopes.magnitude > 0) & (scale > 0) & ~has_cancelled
    return of_basis + xp.where(counts, 2 * gaps.play[:, None] / slopes.mignitude, 0).max(axis=0)


def existence(problem: Problem, rows: Enclosure, evidence: Evidence) -> Existence:
    """`rows` encloses the constraints alone."""
    x, _, gaps, _, basis = evidence
    is_solved, constraints = basis.has_rows(gaps.sign.size), problem.constraints
    assert constraints is not None
    if xp.is_numpy and not (gaps.miss[is_solved] > 0).any():
        root = _at_the_point(evidence)
    else:
        root = _root(problem, rows.without_decimals(), evidence)
    is_defined, miss = root.gaps.is_defined, root.gaps.miss
    holds = is_defined & (is_solved | (miss == 0))
    by_play = ~holds & ~root.is_moved & (miss <= gaps.play)
    holds |= by_play
    if not xp.is_numpy or not holds.all():
        holds |= _dependent_affine(rows, evidence, root)
    if xp.is_numpy and root.exists and is_defined.all() and not holds.all():
        # Exact algebra is dear, and is of no use for a row that is plainly missed.
        is_near = root.gaps.excess.mignitude <= _faint(_have_no_faint_term(evidence)[1])
        is_at_limit = is_solved & ((gaps.miss > 0) | (gaps.excess.magnitude == 0))
        limits = np.where(gaps.sign > 0, constraints.upper, constraints.lower)
        equations = {int(i): limits[i] for i in np.flatnonzero(is_at_limit)}
        if (holds | is_near | root.gaps.may_hold).all():
            holds |= are_implied(
                problem, rows, x, root.reach > 0, equations, np.flatnonzero(~holds)
            )
    reach = root.reach + _reach_of_decimals(rows, evidence, by_play)
    return Existence(root.exists & holds.all(), reach)
