"""Rules for sums, products, quotients and whole powers."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_bb.intervals.interval import (
    MAY_BE_UNDEFINED,
    Interval,
    flaw_where,
    larger,
    smaller,
    worst,
)
from jaxopt_bb.intervals.rounding import ARITHMETIC, down, margin, summands, up
from jaxopt_bb.runtime.backend import stored


def neg(x: Interval) -> Interval:
    return Interval(-x.high, -x.low, x.flaw)


def add(x: Interval, y: Interval) -> Interval:
    low = down(x.low + y.low, nonnegative=x.low >= -y.low)
    high = up(x.high + y.high, nonpositive=x.high <= -y.high)
    return Interval(low, high, worst(x.flaw, y.flaw))


def sub(x: Interval, y: Interval) -> Interval:
    return add(x, neg(y))


def _product(a: Array, b: Array) -> Array:
    # An infinite end stands for finite numbers, so zero times it is zero.
    product = a * b
    return jnp.where(product == product, product, 0)


def _times_point(x: Interval, y: Interval) -> Interval:
    factor = y.low
    least, most = jnp.where(factor < 0, x.high, x.low), jnp.where(factor < 0, x.low, x.high)
    # Only the sign of the factor is used here, so these products cannot underflow.
    sign = jnp.sign(factor)
    low = down(least * factor, nonnegative=(least * sign >= 0) | (factor == 0))
    high = up(most * factor, nonpositive=(most * sign <= 0) | (factor == 0))
    return Interval(low, high, worst(x.flaw, y.flaw))


def mul(x: Interval, y: Interval) -> Interval:
    if y.low is y.high:
        return _times_point(x, y)
    if x.low is x.high:
        return _times_point(y, x)
    products = [_product(a, b) for a in x[:2] for b in y[:2]]  # type: ignore[arg-type]
    negative = ((x.low < 0) & (y.high > 0)) | ((x.high > 0) & (y.low < 0))
    positive = ((x.low < 0) & (y.low < 0)) | ((x.high > 0) & (y.high > 0))
    low = down(functools.reduce(smaller, products), nonnegative=~negative)
    high = up(functools.reduce(larger, products), nonpositive=~positive)
    return Interval(low, high, worst(x.flaw, y.flaw))


def scale(x: Interval, factor: float) -> Interval:
    """The product with a known finite number, at a third of the cost."""
    if factor < 0:
        return scale(neg(x), -factor)
    if factor == 1:
        return x
    if factor == 0:
        return Interval(jnp.zeros_like(x.low), jnp.zeros_like(x.low), x.flaw)
    low = down(x.low * factor, nonnegative=x.low >= 0)
    return Interval(low, up(x.high * factor, nonpositive=x.high <= 0), x.flaw)


def reciprocal(x: Interval) -> Interval:
    positive, negative = (x.low >= 0) & (x.high > 0), (x.low < 0) & (x.high <= 0)
    ulps = margin("reciprocal", x.low.dtype)
    low = jnp.where(positive | (x.high < 0), down(1 / x.high, ulps, positive), -jnp.inf)
    high = jnp.where(negative | (x.low > 0), up(1 / x.low, ulps, negative), jnp.inf)
    pole = flaw_where((x.low <= 0) & (x.high >= 0), MAY_BE_UNDEFINED, low)
    return Interval(low, high, worst(x.flaw, pole))


def div(x: Interval, y: Interval) -> Interval:
    return mul(x, reciprocal(y))


def absolute(x: Interval) -> Interval:
    return Interval(x.mignitude, x.magnitude, x.flaw)


def integer_pow(x: Interval, y: int) -> Interval:
    if y < 0:
        return reciprocal(integer_pow(x, -y))
    if y == 0:
        return Interval(jnp.ones_like(x.low), jnp.ones_like(x.low))
    if y == 1:
        return x
    base, ulps = x if y % 2 else absolute(x), ARITHMETIC + y - 2
    low = down(lax.integer_pow(base.low, y), ulps, base.low >= 0)
    return Interval(low, up(lax.integer_pow(base.high, y), ulps, base.high <= 0), x.flaw)


def square(x: Interval) -> Interval:
    return integer_pow(x, 2)


def maximum(x: Interval, y: Interval) -> Interval:
    return Interval(larger(x.low, y.low), larger(x.high, y.high), worst(x.flaw, y.flaw))


def minimum(x: Interval, y: Interval) -> Interval:
    return Interval(smaller(x.low, y.low), smaller(x.high, y.high), worst(x.flaw, y.flaw))


def summed(total: Callable[..., Array], count: int, *terms: Interval) -> Interval:
    """The rule for any `total` whose every entry adds up at most `count` entries of the terms."""
    lows, highs = zip(*(summands(term.low, term.high, count) for term in terms), strict=True)
    low, high, flaw = total(*lows), total(*highs), None
    if any(term.flaw is not None for term in terms):
        for level in (1, 2, 3):
            reached = total(*((term.flaws >= level).astype(low.dtype) for term in terms)) > 0
            flaw = worst(flaw, flaw_where(reached, level, low))
    return Interval(low, high, flaw)


def reduce_sum(x: Interval, axes: tuple[int, ...]) -> Interval:
    count = max(1, functools.reduce(lambda size, axis: size * x.low.shape[axis], axes, 1))
    # Fused into the reduction, the code of the terms would not be vectorized.
    low, high = stored(summands(x.low, x.high, count))
    flaw = None if x.flaw is None else x.flaws.max(axes, initial=0)
    return Interval(low.sum(axes), high.sum(axes), flaw)
