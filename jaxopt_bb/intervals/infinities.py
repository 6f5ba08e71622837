"""Where an infinity makes a NaN, and where a division by zero makes one of either sign.

The rules take an infinite end for numbers without a limit, so that zero times it is zero. But data,
and a function at its pole, can be truly infinite, and then 0 * inf, inf - inf and sin(inf) are NaN.
"""

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.intervals import arithmetic
from jaxopt_bb.intervals.interval import MAY_BE_UNDEFINED, Interval, flaw_where, worst
from jaxopt_bb.intervals.rounding import precision


def is_unbounded(x: Interval, *_: Interval) -> Array:
    return x.magnitude == np.inf


def are_unbounded(x: Interval, y: Interval) -> Array:
    return is_unbounded(x) & is_unbounded(y)


def are_opposed(x: Interval, y: Interval) -> Array:
    return ((x.high == np.inf) & (y.low == -np.inf)) | ((x.low == -np.inf) & (y.high == np.inf))


def are_alike(x: Interval, y: Interval) -> Array:
    return are_opposed(x, arithmetic.neg(y))


def are_zero_and_unbounded(x: Interval, y: Interval) -> Array:
    return ((x.mignitude == 0) & is_unbounded(y)) | (is_unbounded(x) & (y.mignitude == 0))


def is_whole_line(x: Interval) -> Array:
    """Whether x is the whole line, as a sum is if its terms have both infinities."""
    return (x.low == -np.inf) & (x.high == np.inf)


def undefined_where(condition: Array, result: Interval) -> Interval:
    flaw = flaw_where(condition, MAY_BE_UNDEFINED, result.low)
    return result._replace(flaw=worst(result.flaw, flaw))


def with_both_poles(divisor: Interval, result: Interval, may_be_negative_zero: bool) -> Interval:
    """The result for a divisor that may be zero on a whole region, as `minimum(x, 0)` is.

    The rules let the divisor reach zero from inside its interval. But this zero has its own sign,
    which may be that of the other side.
    """
    touches = divisor.mignitude == 0 if may_be_negative_zero else divisor.high == 0
    both = touches & is_unbounded(result)
    return result._replace(
        low=xp.where(both, -np.inf, result.low), high=xp.where(both, np.inf, result.high)
    )


def past_zero(x: Interval, rows: Array) -> Interval:
    """In these rows, an interval that rises to zero goes a little further."""
    rises = rows & (x.high == 0) & (x.low < 0)
    if xp.is_numpy and not np.count_nonzero(rises):
        return x
    high = xp.where(rises, precision(x.low.dtype).tiny, x.high)
    return Interval(xp.broadcast_to(x.low, high.shape), high, x.flaw)


def with_minus_zero(x: Interval) -> Interval:
    """An interval that is just zero holds both zeros, since the rules do not follow their signs."""
    return Interval(xp.where(x.magnitude == 0, -0.0, x.low), x.high, x.flaw)
