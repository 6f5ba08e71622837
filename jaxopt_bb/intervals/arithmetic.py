"""Rules for sums, products, quotients and whole powers."""

import functools
import math
import operator
from collections.abc import Sequence

import numpy as np

from jaxopt_bb.arrays.barriers import stored
from jaxopt_bb.arrays.host import Array, larger, smaller, traced_once, where_rarely, xp
from jaxopt_bb.intervals.interval import MAY_BE_UNDEFINED, Interval, flaw_where, joined, worst
from jaxopt_bb.intervals.rounding import ARITHMETIC, down, margin, outward, summands, up

_LONGEST_SUM = 512  # terms


def neg(x: Interval) -> Interval:
    return Interval(-x.high, -x.low, x.flaw)


def add(x: Interval, y: Interval) -> Interval:
    ends = outward(x.low + y.low, x.high + y.high, lambda: (x.low >= -y.low, x.high <= -y.high))
    return Interval(*ends, worst(x.flaw, y.flaw))


def sub(x: Interval, y: Interval) -> Interval:
    return add(x, neg(y))


@traced_once()
def _ends_times(low: Array, high: Array, factor: Array) -> tuple[Array, Array]:
    def signs() -> tuple[Array, Array]:
        # An end is NaN only for a factor of zero, and then these two make both ends zero.
        return (
            ((low >= 0) | (factor <= 0)) & ((high <= 0) | (factor >= 0)),
            ((high <= 0) | (factor <= 0)) & ((low >= 0) | (factor >= 0)),
        )

    ends = low * factor, high * factor
    return outward(smaller(*ends), larger(*ends), signs)


@traced_once()
def _product(x: Interval, y: Interval) -> tuple[Array, Array]:
    # An infinite end stands for finite numbers, so zero times it is zero. Such a product is NaN,
    # and can be left out of a minimum and a maximum that start from any true product.
    first, *others = x.low * y.low, x.low * y.high, x.high * y.low, x.high * y.high
    least = most = where_rarely(first != first, 0, first)
    for product in others:
        least, most = smaller(product, least), larger(product, most)

    def signs() -> tuple[Array, Array]:
        negative = ((x.low < 0) & (y.high > 0)) | ((x.high > 0) & (y.low < 0))
        positive = ((x.low < 0) & (y.low < 0)) | ((x.high > 0) & (y.high > 0))
        return ~negative, ~positive

    return outward(least, most, signs)


def mul(x: Interval, y: Interval) -> Interval:
    x, y = (y, x) if x.is_point else (x, y)
    ends = _ends_times(x.low, x.high, y.low) if y.is_point else _product(x, y)
    return Interval(*ends, worst(x.flaw, y.flaw))


def scale(x: Interval, factor: float) -> Interval:
    """The product with a known finite number, at a third of the cost."""
    if factor < 0:
        return scale(neg(x), -factor)
    if factor == 1:
        return x
    if factor == 0:
        return Interval(xp.zeros_like(x.low), xp.zeros_like(x.low), x.flaw)
    ends = outward(x.low * factor, x.high * factor, lambda: (x.low >= 0, x.high <= 0))
    return Interval(*ends, x.flaw)


def reciprocal(x: Interval) -> Interval:
    positive, negative = (x.low >= 0) & (x.high > 0), (x.low < 0) & (x.high <= 0)
    ulps = margin("reciprocal", x.low.dtype)
    low = xp.where(positive | (x.high < 0), down(1 / x.high, ulps, positive), -np.inf)
    high = xp.where(negative | (x.low > 0), up(1 / x.low, ulps, negative), np.inf)
    pole = flaw_where((x.low <= 0) & (x.high >= 0), MAY_BE_UNDEFINED, low)
    return Interval(low, high, worst(x.flaw, pole))


def div(x: Interval, y: Interval) -> Interval:
    return mul(x, reciprocal(y))


def absolute(x: Interval) -> Interval:
    return Interval(x.mignitude, x.magnitude, x.flaw)


def whole_power(x: Array, exponent: int) -> Array:
    """A positive power by repeated squaring. It rounds like `exponent - 1` products in a row."""
    if exponent == 1:
        return x
    half = whole_power(x * x, exponent // 2)
    return half * x if exponent % 2 else half


def integer_pow(x: Interval, y: int) -> Interval:
    if y < 0:
        return reciprocal(integer_pow(x, -y))
    if y == 0:
        return Interval(xp.ones_like(x.low), xp.ones_like(x.low))
    if y == 1:
        return x
    base, ulps = x if y % 2 else absolute(x), ARITHMETIC + y - 2
    low, high = whole_power(base.low, y), whole_power(base.high, y)
    return Interval(*outward(low, high, lambda: (base.low >= 0, base.high <= 0), ulps), x.flaw)


def maximum(x: Interval, y: Interval) -> Interval:
    return Interval(larger(x.low, y.low), larger(x.high, y.high), worst(x.flaw, y.flaw))


def minimum(x: Interval, y: Interval) -> Interval:
    return Interval(smaller(x.low, y.low), smaller(x.high, y.high), worst(x.flaw, y.flaw))


def _in_blocks(terms: Interval, axis: int) -> tuple[Interval, int]:
    """A long sum as a shorter one of partial sums, since its margin grows with its length."""
    count = terms.low.shape[axis]
    if count <= _LONGEST_SUM:
        return terms, axis
    size = math.isqrt(count)
    terms, filled = terms.each(lambda end: xp.moveaxis(end, axis, 0)), count - count % size
    blocks = terms.each(lambda end: end[:filled].reshape(-1, size, *end.shape[1:]))
    parts = [reduce_sum(blocks, 1), terms.each(lambda end: end[filled:])]
    return joined(xp.concatenate, parts), 0


def total(parts: Sequence[tuple[Interval, int]]) -> Interval:
    """The sum of several arrays of terms, each given with the axis along which its terms lie."""
    parts = [_in_blocks(*part) for part in parts]
    count = sum(terms.low.shape[axis] for terms, axis in parts)
    lows, highs, flaws = [], [], []
    for terms, axis in parts:
        ends = summands(terms.low, terms.high, count)
        # Fused into a reduction, the code of the terms would not be vectorized.
        low, high = stored(ends) if terms.low.shape[axis] > 1 else ends
        lows.append(low.sum(axis))
        highs.append(high.sum(axis))
        flaws.append(None if terms.flaw is None else terms.flaws.max(axis))
    low, high = (functools.reduce(operator.add, ends) for ends in (lows, highs))
    return Interval(low, high, worst(*flaws))


def reduce_sum(x: Interval, axis: int) -> Interval:
    return total([(x, axis)])
