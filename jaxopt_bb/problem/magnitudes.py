"""Sides that span decades. They are cut, sampled and searched by the logarithm."""

from typing import Any

import numpy as np

from jaxopt_bb.arrays.pytrees import namespace

_RATIO = 1e3  # of the ends of such a side
_SHARE_ON_FACE = 0.1  # of the samples of a side that ends at 0


def spans_decades(lower: Any, upper: Any) -> Any:
    xp = namespace((lower, upper))
    sizes = abs(lower), abs(upper)
    near, far = xp.minimum(*sizes), xp.maximum(*sizes)
    return ((lower > 0) | (upper < 0)) & (near < far / _RATIO) & (far < np.inf)


def log_width(lower: Any, upper: Any) -> Any:
    """The width of the logarithm of a side that does not reach 0, and 1 for any other side.

    It is negative below 0.
    """
    xp, has_one_sign = namespace((lower, upper)), (lower > 0) | (upper < 0)
    first, last = (xp.log(xp.where(has_one_sign, abs(end), 1)) for end in (lower, upper))
    return xp.where(has_one_sign, last - first, 1)


def by_magnitude(lower: Any, upper: Any, unit: Any, otherwise: Any, *, from_zero: Any) -> Any:
    """Map `unit` evenly onto the decades of the sides that span some.

    Where `from_zero`, a side that ends at 0 counts too: it gets as many decades as a number has
    digits, and some points on that face.
    """
    xp, eps = namespace((lower, upper, unit, from_zero)), float(np.finfo(unit.dtype).eps)
    ends_at_zero = ((lower == 0) != (upper == 0)) & (upper - lower < np.inf) & from_zero
    far = xp.where(abs(lower) < abs(upper), upper, lower)
    counts = spans_decades(lower, upper) | ends_at_zero
    span = xp.where(ends_at_zero, -float(np.log(eps)), abs(log_width(lower, upper)))
    points = xp.where(counts, far, 0) * xp.exp(xp.where(counts, span, 0) * (unit - 1))
    points = xp.where(ends_at_zero & (unit < _SHARE_ON_FACE), 0, points)
    return xp.where(counts, xp.clip(points, lower, upper), otherwise)
