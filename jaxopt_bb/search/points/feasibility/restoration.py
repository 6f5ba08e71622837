"""Move a nearly feasible point by Newton's steps, until its feasibility can be proved.

A point that misses a constraint by its tolerance can lie far below the true minimum: x = -1e-4
meets x² <= 0 to 1e-8. So equations are solved to the last digit, and inequalities are met with a
margin for their rounding. Where constraints are flat or too many meet, only round numbers can
satisfy them exactly, and those are tried too.
"""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.barriers import fenced
from jaxopt_bb.arrays.host import Array, larger, smaller, while_loop, xp
from jaxopt_bb.arrays.pytrees import select
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.structure.degrees import affine_outputs
from jaxopt_bb.intervals import many_digits
from jaxopt_bb.intervals.interval import Interval
from jaxopt_bb.intervals.rounding import few_roundings, precision
from jaxopt_bb.problem.bounds import typical_size
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.search.points.feasibility.basis import UNUSED, basis_of, certain_slopes, times
from jaxopt_bb.search.points.feasibility.existence import Evidence, existence
from jaxopt_bb.search.points.feasibility.gaps import Gaps

# What is known of a point, each better than the one before. A point that is PROVED has a feasible
# one beside it. One that is SETTLED also meets every inequality itself, even as JAX computes it.
MISSED, TOLERATED, PROVED, SETTLED = range(4)
_MOST_STEPS, _STEPS_TO_SETTLE = 32, 3
# Round numbers are tried once in each round of steps. Until the next step, faces are kept.
_STEPS_OF_A_ROUND, _STEP_OF_ROUNDING, _STEPS_ON_FACES = 8, 4, 1
_ROUND, _DECIMAL = 2.0**-10, 1000  # such numbers are multiples of the first, or thousandths
_STEPS_LEFT = 16  # at a multiple root, the way left is at most this many of the last step
_MOST_MARGIN = 16  # in roundings of a constraint
_TIGHT = 64  # an inequality with fewer roundings than this to spare must not be disturbed
_SOLVED = 8  # roundings, within which Newton's steps have done what they can
# A point counts as near another if they differ by this power of epsilon of each variable's size.
_DIGITS_OF_NEARNESS = 0.4
# How welcome a variable is in a basis if it is on a face, and at least if it is near one.
_WEIGHT_ON_FACE, _WEIGHT_NEAR_FACE = 1e-12, 1e-8


class Restored(NamedTuple):
    x: Array
    reach: Array  # if it is proved, a feasible point is this near in each variable
    standing: Array
    miss: Array  # of the worst constraint


class _Progress(NamedTuple):
    steps: Array
    last_step: Array
    trial: Array
    pinned: Array  # the variables that a step would have taken out of the box
    found: Restored


def size_at(problem: Problem, x: Array) -> Array:
    """The size of each variable, which sets its rounding."""
    return problem.domain.where_integer(0, xp.maximum(typical_size(x, problem.width), xp.abs(x)))


def _near(dtype: np.dtype) -> float:
    return precision(dtype).eps ** _DIGITS_OF_NEARNESS


def _is_tolerated(problem: Problem, x: Array, scale: Array, gaps: Gaps, jacobian: Array) -> Array:
    """Whether the point may be returned without a proof.

    By default a small miss is not enough, since a constraint that dies away is small everywhere.
    A short step must mend it, or rounding must hide whether there is one.
    """
    constraints, miss = problem.constraints, gaps.miss
    assert constraints is not None
    if constraints.given_tolerance is not None:
        return (miss <= constraints.given_tolerance + gaps.play).all()
    coarse = constraints.rounding_tolerance(x, jacobian, problem.width)
    is_mendable = miss <= gaps.play + _near(x.dtype) * times(abs(jacobian), scale)
    limit = xp.where(gaps.sign > 0, constraints.upper, constraints.lower)
    coarse = larger(coarse, _TIGHT * few_roundings(limit))
    is_hidden = gaps.may_hold & (larger(miss, abs(limit)) > precision(x.dtype).tiny ** 0.5)
    return ((miss <= larger(constraints.tolerance, coarse)) & (is_mendable | is_hidden)).all()


def _rounded(problem: Problem, x: Array, scale: Array, step: Array) -> Array:
    """The point, with a round number or a bound in place of each entry that is near one."""
    near, ahead = _near(x.dtype) * scale, _STEPS_LEFT * abs(step)
    grid = 2 ** xp.ceil(xp.log2(larger(2 * ahead, _ROUND)))
    face = xp.where(x - problem.lower < problem.upper - x, problem.lower, problem.upper)
    # XLA would divide by multiplying with a rounded reciprocal.
    binary, decimal = (
        xp.rint(x / grid) * grid,
        xp.rint(x * _DECIMAL) / fenced(xp.full_like(x, _DECIMAL)),
    )
    is_decimal = (grid <= _ROUND) & (abs(x - decimal) < abs(x - binary))
    for simple, reach in ((xp.where(is_decimal, decimal, binary), near + ahead), (face, near)):
        is_inside = (simple >= problem.lower) & (simple <= problem.upper)
        x = xp.where(is_inside & (abs(x - simple) <= reach), xp.where(simple == 0, 0, simple), x)
    return x


def _weights(problem: Problem, x: Array, scale: Array, may_leave_face: Array) -> Array:
    """[row, variable]: a variable needs room on both sides, unless a row cannot do without it."""
    room = smaller(x - problem.lower, problem.upper - x)
    inside = xp.clip(room / (_near(x.dtype) * scale), _WEIGHT_NEAR_FACE, 1)
    weights = xp.where(room > 0, inside, may_leave_face.astype(x.dtype) * _WEIGHT_ON_FACE)
    return xp.where(scale > 0, weights, 0)


def restored(problem: Problem, rows: Enclosure, start: Array) -> Restored:
    """The best point that is found near `start`. `rows` encloses the constraints alone."""
    constraints, (lower, upper) = problem.constraints, (problem.lower, problem.upper)
    assert constraints is not None
    scale = xp.where(lower < upper, size_at(problem, start), 0)
    is_equation, eps = constraints.lower == constraints.upper, precision(start.dtype).eps
    # What is left over of dependent rows is most easily proved if it is affine.
    by_form = affine_outputs(rows.outputs).astype(np.int32)
    names = (getattr(operation, "name", "") for operation in rows.outputs.graph.operations)
    has_slow_digits = xp.is_numpy and not many_digits.FUNCTIONS.keys().isdisjoint(names)

    def improve(old: _Progress) -> _Progress:
        x, turn = old.trial, old.steps % _STEPS_OF_A_ROUND
        gaps = Gaps.at(problem, rows, x)
        if (
            has_slow_digits
            and old.steps > _STEPS_ON_FACES
            and (gaps.may_hold & (gaps.miss > 0)).any()
        ):
            gaps = Gaps.at(problem, rows, x, spares_no_time=True)
        values, slopes = rows.without_decimals().slopes(x[:, None], x[:, None])
        values, slopes = (Interval(y.low[..., 0], y.high[..., 0]) for y in (values, slopes))
        jacobian, miss = certain_slopes(slopes), gaps.miss
        noise = values.high - values.low + eps * times(abs(jacobian), abs(x))
        noise = xp.where(noise < np.inf, noise, 0)
        is_computed_inside = (values.low >= constraints.lower) & (values.high <= constraints.upper)
        is_clear = (miss == 0) & (is_computed_inside | gaps.is_exact)
        # A face that presolve has rounded outward lies a last digit beyond its constraint.
        is_beyond = (values.low > constraints.upper) | (values.high < constraints.lower)

        is_tight = gaps.excess.high > -_TIGHT * noise - 2 * gaps.play
        priority = xp.where(is_equation, 0, xp.where(is_clear, 4, 2)) + by_form
        priority = xp.where(is_tight | is_equation, priority, UNUSED)
        is_missed = (miss > gaps.play) | is_beyond
        may_leave_face = is_missed[:, None] & ~old.pinned & (old.steps >= _STEPS_ON_FACES)
        weights = _weights(problem, x, scale, may_leave_face)
        basis = basis_of(jacobian, scale, priority, weights)

        is_tolerated = _is_tolerated(problem, x, scale, gaps, jacobian)
        is_solved = (miss <= _SOLVED * noise + gaps.play).all()
        is_proved, reach = is_solved, xp.zeros_like(x)
        if not xp.is_numpy or is_solved:
            is_proved, reach = existence(problem, rows, Evidence(x, scale, gaps, slopes, basis))
        is_round = x / _ROUND == xp.rint(x / _ROUND)
        if xp.is_numpy and is_solved and not is_proved and (is_round & (weights > 0)).any():
            # Where too many constraints meet, the round numbers may be exact, and must not move.
            rest = basis_of(jacobian, scale, priority, weights * ~is_round)
            is_proved, reach = existence(problem, rows, Evidence(x, scale, gaps, slopes, rest))
            basis = rest if is_proved else basis
        is_proved &= is_solved & (reach <= _near(x.dtype) * scale).all()
        if constraints.given_tolerance is not None:
            is_proved &= is_tolerated
        is_settled = ((is_clear | is_equation | ~basis.has_rows(miss.size)) & ~is_beyond).all()
        standing = xp.where(
            is_proved, PROVED + is_settled.astype(np.int32), is_tolerated.astype(np.int32)
        )
        judged = Restored(x, xp.where(is_proved, reach, 0), standing.astype(np.int32), miss.max())
        is_nearer = (judged.standing == TOLERATED) & (2 * judged.miss < old.found.miss)
        is_nearer |= (judged.standing == PROVED) & (judged.miss == 0) & (old.found.miss > 0)
        is_better = judged.standing + is_nearer.astype(np.int32) > old.found.standing
        found = select(is_better, judged, old.found)

        # The first step of a round aims at the limits themselves, which it may hit exactly.
        margin = smaller(2 ** turn.astype(x.dtype) - 1, _MOST_MARGIN) * noise
        to_limits, inward = (
            basis.step(xp.where(is_clear, 0, -gaps.sign * distance), x.size)
            for distance in (
                gaps.excess.low / 2 + gaps.excess.high / 2,
                smaller(margin, gaps.room / 2),
            )
        )
        # On a flat constraint, a margin would be a leap.
        ahead = x + (to_limits + xp.where((abs(inward) <= _near(x.dtype) * scale).all(), inward, 0))
        ahead = xp.where(xp.isfinite(ahead), ahead, x)
        trial = xp.clip(ahead, lower, upper)
        is_stuck = (trial == x).all() & (trial == ahead).all() & (old.steps > _STEPS_ON_FACES)
        rounds = ((turn == _STEP_OF_ROUNDING) | is_stuck) & (found.standing < PROVED)
        following = xp.where(rounds, _rounded(problem, trial, scale, trial - x), trial)

        # Further rounds only help a point that Newton's steps are still moving.
        is_in_vain = (is_stuck & (following == x).all()) | (
            is_solved & (turn == _STEPS_OF_A_ROUND - 1)
        )
        last_step = xp.where(is_in_vain, old.steps, old.last_step)
        last_step = xp.where(is_proved, smaller(last_step, old.steps + _STEPS_TO_SETTLE), last_step)
        return _Progress(old.steps + 1, last_step, following, old.pinned | (trial != ahead), found)

    unjudged = Restored(start, xp.zeros_like(start), np.int32(MISSED), start.dtype.type(np.inf))
    first = _Progress(np.int32(0), np.int32(_MOST_STEPS), start, scale == 0, unjudged)
    return while_loop(
        lambda now: (now.found.standing < SETTLED) & (now.steps <= now.last_step), improve, first
    ).found
