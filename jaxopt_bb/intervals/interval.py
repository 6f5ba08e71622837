"""The interval type. Its arrays have the shape of the value, and then one axis of lanes."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_bb.intervals.rounding import narrowed, of_integers

# What may be wrong with a function on a box, each worse than the one before. Undefined means NaN.
CONTINUOUS, MAY_JUMP, MAY_BE_UNDEFINED, UNDEFINED = 0, 1, 2, 3


class UnsupportedError(NotImplementedError, ValueError):
    """The function uses an operation that has no interval rule."""

    def __init__(self, operation: str) -> None:
        super().__init__(
            f"No interval rule covers {operation}, so nothing can be proved about this function. "
            "Rewrite that part, or use method='multistart'."
        )
        self.operation = operation


class Interval(NamedTuple):
    """Holds every value that is not NaN. No end is NaN; low < +inf and high > -inf.

    Booleans and integers have floating-point ends too. A `flaw` of None is `CONTINUOUS`.
    """

    low: Array
    high: Array
    flaw: Array | None = None

    @property
    def flaws(self) -> Array:
        """`flaw` as an array with the shape of the value; it may have one lane for all."""
        flaw = jnp.zeros(1, self.low.dtype) if self.flaw is None else self.flaw
        return jnp.broadcast_to(flaw, (*self.low.shape[:-1], flaw.shape[-1]))

    @property
    def magnitude(self) -> Array:
        """The largest absolute value."""
        return larger(-self.low, self.high)

    @property
    def mignitude(self) -> Array:
        """The least absolute value."""
        return larger(larger(self.low, -self.high), 0)


def smaller(a: Any, b: Any) -> Array:
    """`jnp.minimum` without the time that it spends on NaN."""
    return jnp.where(a < b, a, b)


def larger(a: Any, b: Any) -> Array:
    """`jnp.maximum` without the time that it spends on NaN."""
    return jnp.where(a > b, a, b)


def worst(*flaws: Array | None) -> Array | None:
    """The worst of the flaws."""
    present = [flaw for flaw in flaws if flaw is not None]
    return functools.reduce(larger, present) if present else None


def flaw_where(condition: Array, flaw: int, like: Array) -> Array:
    """`flaw` where the condition holds, in the type of `like`."""
    return jnp.where(condition, flaw, CONTINUOUS).astype(like.dtype)


def point(value: Any, dtype: np.dtype) -> Interval:
    """A finite plain value, the same in every lane. If it is exact, one object is both ends."""
    array = (np if isinstance(value, np.ndarray) else jnp).asarray(value)
    end, whole = array.astype(dtype)[..., None], 2 ** (jnp.finfo(dtype).nmant + 1)
    if jnp.issubdtype(array.dtype, jnp.integer):
        is_known = isinstance(array, np.ndarray)
        if (np.abs(end).max(initial=0) if is_known else jnp.iinfo(array.dtype).max) >= whole:
            return Interval(*of_integers(jnp.asarray(end), whole))
    return Interval(end, end)


def exact(value: Any, dtype: np.dtype) -> Interval:
    """Any plain value as a proper interval."""
    known_finite = isinstance(value, np.ndarray) and np.isfinite(value).all()
    if known_finite or not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return point(value, dtype)
    return _without_nan(point(value, dtype))


def _without_nan(x: Interval) -> Interval:
    """Restore the rules for the ends: NaN is undefined, and infinity is beyond every number."""
    missing, info = jnp.isnan(x.low), jnp.finfo(x.low.dtype)
    low = jnp.where(missing, -jnp.inf, smaller(x.low, info.max))
    high = jnp.where(missing, jnp.inf, larger(x.high, info.min))
    return Interval(low, high, worst(x.flaw, flaw_where(missing, UNDEFINED, low)))


def converted(x: Interval, dtype: np.dtype) -> Interval:
    """The interval in another precision, rounded outward."""
    if dtype.itemsize > x.low.dtype.itemsize:
        low, high = x.low.astype(dtype), x.high.astype(dtype)
    else:
        low, high = narrowed(x.low, x.high, dtype)
    return Interval(low, high, None if x.flaw is None else x.flaw.astype(dtype))
