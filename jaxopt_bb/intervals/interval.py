"""The interval type. Its arrays have the shape of the value, and then one axis of lanes."""

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, larger, smaller, xp
from jaxopt_bb.intervals.rounding import narrowed, precision

# What may be wrong with a function on a box, each worse than the one before. Undefined means NaN.
CONTINUOUS, MAY_JUMP, MAY_BE_UNDEFINED, UNDEFINED = 0, 1, 2, 3


class Interval(NamedTuple):
    """Holds every value that is not NaN. No end is NaN; low < +inf and high > -inf.

    Booleans and integers have floating-point ends too. A `flaw` of None is `CONTINUOUS`. If one
    object is both ends, the interval is a finite point, for which some rules are cheaper.
    """

    low: Array
    high: Array
    flaw: Array | None = None

    @property
    def flaws(self) -> Array:
        """`flaw` as an array with the shape of the value; it may have one lane for all."""
        if self.flaw is None:
            return xp.zeros((*self.low.shape[:-1], 1), self.low.dtype)
        return broadcast(self.flaw, (*self.low.shape[:-1], self.flaw.shape[-1]))

    @property
    def is_point(self) -> bool:
        return self.low is self.high

    @property
    def magnitude(self) -> Array:
        """The largest absolute value."""
        return larger(-self.low, self.high)

    @property
    def mignitude(self) -> Array:
        """The least absolute value."""
        return larger(larger(self.low, -self.high), 0)

    def each(self, move: Callable[[Array], Array]) -> "Interval":
        """The interval with its entries picked or rearranged by `move`."""
        low = move(self.low)
        flaw = None if self.flaw is None else move(self.flaws)
        return Interval(low, low if self.is_point else move(self.high), flaw)


def broadcast(array: Array, shape: tuple[int, ...]) -> Array:
    return array if array.shape == shape else xp.broadcast_to(array, shape)


def with_all_lanes(arrays: Sequence[Array]) -> list[Array]:
    """The arrays, each with as many lanes as any has."""
    lanes = max([array.shape[-1] for array in arrays])
    return [x if x.shape[-1] == lanes else x.repeat(lanes, axis=-1) for x in arrays]


def joined(join: Callable[[list[Array]], Array], parts: Sequence[Interval]) -> Interval:
    """`join` applied to the lows, to the highs and to the flaws, each with all their lanes."""
    lows, highs, flaws = zip(*parts, strict=True)
    low = join(with_all_lanes(lows))
    high = low if all(map(operator.is_, lows, highs)) else join(with_all_lanes(highs))
    is_flawed = any(flaw is not None for flaw in flaws)
    return Interval(
        low, high, join(with_all_lanes([x.flaws for x in parts])) if is_flawed else None
    )


def worst(*flaws: Array | None) -> Array | None:
    """The worst of the flaws."""
    found = None
    for flaw in flaws:
        if flaw is not None:
            found = flaw if found is None else larger(found, flaw)
    return found


def flaw_where(condition: Array, flaw: int, like: Array) -> Array:
    """`flaw` where the condition holds, in the type of `like`."""
    return xp.where(condition, like.dtype.type(flaw), like.dtype.type(CONTINUOUS))


def of_any_number(value: Array) -> Interval:
    """A value that may not be finite: NaN is undefined, and infinity is beyond every number."""
    missing, largest = xp.isnan(value), precision(value.dtype).largest
    low = xp.where(missing, -np.inf, smaller(value, largest))
    high = xp.where(missing, np.inf, larger(value, -largest))
    return Interval(low, high, flaw_where(missing, UNDEFINED, low))


def converted(x: Interval, dtype: np.dtype) -> Interval:
    """The interval in another precision, rounded outward."""
    if dtype == x.low.dtype:
        return x
    if dtype.itemsize > x.low.dtype.itemsize:
        return x.each(lambda end: end.astype(dtype))
    flaw = None if x.flaw is None else x.flaw.astype(dtype)
    return Interval(*narrowed(x.low, x.high, dtype), flaw)
