"""Rules for what can jump: comparisons, choices, roundings and conversions.

A result that is the same on the whole box is continuous there, whatever it was computed from.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_bb.intervals import arithmetic
from jaxopt_bb.intervals.interval import (
    MAY_BE_UNDEFINED,
    MAY_JUMP,
    UNDEFINED,
    Interval,
    converted,
    flaw_where,
    larger,
    smaller,
    worst,
)


def _steps(low: Array, high: Array) -> Interval:
    return Interval(low, high, flaw_where(low != high, MAY_JUMP, low))


def _truth(always: Array, sometimes: Array, *operands: Interval) -> Interval:
    """A test that fails on NaN."""
    if (flaw := worst(*(operand.flaw for operand in operands))) is not None:
        always, sometimes = always & (flaw < MAY_BE_UNDEFINED), sometimes & (flaw < UNDEFINED)
    dtype = operands[0].low.dtype
    return _steps(always.astype(dtype), sometimes.astype(dtype))


def less(x: Interval, y: Interval) -> Interval:
    return _truth(x.high < y.low, x.low < y.high, x, y)


def less_equal(x: Interval, y: Interval) -> Interval:
    return _truth(x.high <= y.low, x.low <= y.high, x, y)


def equal(x: Interval, y: Interval) -> Interval:
    always = (x.high <= y.low) & (y.high <= x.low)
    return _truth(always, (x.low <= y.high) & (y.low <= x.high), x, y)


def is_number(x: Interval) -> Interval:
    """x == x."""
    everywhere = jnp.ones(x.low.shape, bool)
    return _truth(everywhere, everywhere, x)


def is_finite(x: Interval) -> Interval:
    return _truth(x.magnitude < jnp.inf, jnp.ones(x.low.shape, bool), x)


def logical_not(x: Interval) -> Interval:
    return Interval(1 - x.high, 1 - x.low, x.flaw)


def logical_and(x: Interval, y: Interval) -> Interval:
    return _steps(x.low * y.low, x.high * y.high)


def logical_or(x: Interval, y: Interval) -> Interval:
    return _steps(larger(x.low, y.low), larger(x.high, y.high))


def select(which: Interval, *cases: Interval) -> Interval:
    """The hull of the cases that can be chosen, less those that are nowhere defined."""
    lows, highs, mildest, gravest = [], [], [], []
    for index, case in enumerate(cases):
        possible = counts = (which.low <= index) & (which.high >= index)
        if case.flaw is not None:
            counts = possible & (case.flaw < UNDEFINED)
        flaw = jnp.zeros_like(case.low) if case.flaw is None else case.flaw
        lows.append(jnp.where(counts, case.low, jnp.inf))
        highs.append(jnp.where(counts, case.high, -jnp.inf))
        mildest.append(jnp.where(possible, flaw, UNDEFINED))
        gravest.append(jnp.where(possible, smaller(flaw, MAY_BE_UNDEFINED), 0))
    low, high = functools.reduce(smaller, lows), functools.reduce(larger, highs)
    nowhere = functools.reduce(smaller, mildest) == UNDEFINED
    flaw = functools.reduce(larger, gravest, flaw_where(which.low != which.high, MAY_JUMP, low))
    return Interval(
        jnp.where(nowhere, -jnp.inf, low),
        jnp.where(nowhere, jnp.inf, high),
        jnp.where(nowhere, UNDEFINED, flaw),
    )


def staircase(function: Callable[[Array], Array], x: Interval) -> Interval:
    """The rule for an exact function that rises in steps."""
    stepped = _steps(function(x.low), function(x.high))
    if x.flaw is None:
        return stepped
    return stepped._replace(flaw=worst(stepped.flaw, jnp.where(x.flaw > MAY_JUMP, x.flaw, 0)))


def remainder(x: Interval, y: Interval) -> Interval:
    """It has the sign of x, and is smaller than y."""
    quotient = staircase(jnp.trunc, arithmetic.div(x, y))
    rest = arithmetic.sub(x, arithmetic.mul(quotient, y))
    low = larger(rest.low, jnp.where(x.low >= 0, 0, -y.magnitude))
    return Interval(low, smaller(rest.high, jnp.where(x.high <= 0, 0, y.magnitude)), rest.flaw)


def as_integers(x: Interval, dtype: Any) -> Interval:
    """The whole numbers in `x`, or all of the type where they might wrap or come from a NaN."""
    info = jnp.iinfo(dtype)
    least, most = float(info.min), float(info.max)
    wraps = (x.low < least) | (x.high >= most) | (x.flaws > MAY_JUMP)
    return _steps(
        jnp.where(wraps, least, jnp.ceil(x.low)), jnp.where(wraps, most, jnp.floor(x.high))
    )


def convert(x: Interval, new_dtype: Any) -> Interval:
    if new_dtype == np.bool_:
        return logical_not(equal(x, Interval(jnp.zeros_like(x.low), jnp.zeros_like(x.low))))
    if jnp.issubdtype(new_dtype, jnp.integer):
        return as_integers(staircase(jnp.trunc, x), new_dtype)
    if new_dtype.itemsize >= x.low.dtype.itemsize:
        return x
    rounded = converted(converted(x, new_dtype), x.low.dtype)
    if new_dtype.itemsize > 2:
        return rounded
    # With so few digits a cast is meant as a staircase, whose slope is not that of x.
    return rounded._replace(flaw=worst(x.flaw, jnp.full_like(x.low, MAY_JUMP)))
