"""The gap that a proof must close."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, where_rarely, xp
from jaxopt_bb.arrays.pytrees import namespace
from jaxopt_bb.problem import survey
from jaxopt_bb.problem.problem import as_scalar

# Shares of float32's default relative gap, which come to 17 and to 84 machine epsilons.
_ROUNDING_OF_AN_OFFSET, _ROUNDING_OF_THE_REST = 2e-3, 1e-2
_NEARLY_ALL = 1 - 2**-20


def default_tolerances(dtype: np.dtype) -> tuple[float, float]:
    """The absolute one, for a function of ordinary size, and the relative one."""
    return (1e-6, 1e-12) if dtype == np.float64 else (1e-3, 1e-3)


def is_float32_default(tol: Any, rtol: Any, dtype: np.dtype) -> bool:
    """Whether these arguments leave the gap to float32's default."""
    return tol is None and rtol is None and dtype == np.float32


def smallest_rise(dtype: np.dtype) -> float:
    """The default gap shrinks no further, unless all the function's values are smaller.

    Even a flat function's enclosure has margins.
    """
    return float(np.finfo(dtype).tiny) ** 0.5


def smallest_size(dtype: np.dtype) -> float:
    """Below this, underflow takes digits from the differences of values."""
    return float(np.finfo(dtype).tiny / np.finfo(dtype).eps)


class Tolerance(NamedTuple):
    """The larger of an absolute and a relative gap.

    A user's `tol` is absolute. The default shrinks with the function's rise, from the best value
    to a typical one, wherever that is below 1. So a small function is solved as well as any other.

    Float32's default share is so large that an offset would loosen the gap past all use. So it is a
    share of the value without the function's constant term, and of no more than the rise.
    """

    absolute: Array
    relative: Array
    typical: Array  # a typical value of the function
    least_rise: Array  # 1 for a tolerance that does not shrink
    spread: Array | None = None  # of a survey's values; None if `relative` is a plain share
    offset: Array | None = None

    @classmethod
    def of(
        cls, tol: Any, rtol: Any, dtype: np.dtype, sampled: Any = None, offset: Any = 0
    ) -> "Tolerance":
        """`sampled` holds the function's values in a survey, and is needed if `tol` is None."""
        absolute, relative = default_tolerances(dtype) if tol is None else (tol, 0)
        fields = [absolute, relative if rtol is None else rtol]
        if tol is not None:
            return cls(*(as_scalar(value, dtype) for value in (*fields, 0, 1)))
        xp, (least, typical) = namespace(sampled), survey.upper_quartile(sampled)
        least, typical = (xp.where(least < xp.inf, v, d) for v, d in ((least, -1), (typical, 0)))
        half = typical / 2 - least / 2
        size = xp.where(xp.isfinite(sampled), abs(sampled), 0).max()
        is_tiny = (size >= smallest_size(dtype)) & (size < smallest_rise(dtype))
        floor = xp.where(is_tiny, smallest_size(dtype), smallest_rise(dtype))
        fields += [typical, xp.clip(half, floor, 0.5) * 2]
        if is_float32_default(tol, rtol, dtype):
            # A survey that sees one value alone says nothing of the function's units.
            if_flat = xp.maximum(_ROUNDING_OF_THE_REST * abs(typical - offset), 1)
            spread = xp.minimum(half, np.finfo(dtype).max / 2) * 2
            fields += [xp.where(half > 0, spread, if_flat), offset]
        return cls(*(as_scalar(value, dtype) for value in fields))

    @classmethod
    def for_sign(cls, dtype: np.dtype) -> "Tolerance":
        """Nearly all of the best value, so that any bound which is clearly positive will do."""
        return cls.of(smallest_rise(dtype), _NEARLY_ALL, dtype)

    @property
    def valid(self) -> Array:
        given = xp.stack([self.absolute, self.relative])
        return ((given >= 0) & (given < np.inf)).all()

    def unit(self, best: Array) -> Array:
        """The function's rise above `best`, or 1 if that is less."""
        rise = self.typical - where_rarely(~xp.isfinite(best), 0, best)
        return xp.minimum(xp.maximum(rise, self.least_rise), 1)

    def relative_gap(self, low: Array, high: Array) -> Array:
        """The least that the relative gap is for a best value from `low` to `high`."""
        size = _distance(low, high, 0)
        if self.spread is None:
            return self.relative * size
        assert self.offset is not None
        rise = xp.maximum(_distance(low, high, self.typical), self.spread)
        rest = xp.minimum(size, _distance(low, high, self.offset))
        rounding = xp.maximum(_ROUNDING_OF_AN_OFFSET * size, _ROUNDING_OF_THE_REST * rest)
        # Rounding must fit in the gap, unless the gap would then hide much of the rise.
        return self.relative * xp.maximum(
            xp.minimum(rest, rise), xp.minimum(rounding, xp.maximum(rise, 1))
        )

    def at(self, best: Array) -> Array:
        if xp.is_numpy and self.spread is None and np.ndim(best) == 0 and math.isfinite(best):
            # The same in NumPy's scalars, as a search asks a dozen times in each step.
            unit = min(max(self.typical - best, self.least_rise), 1)
            return np.maximum(self.absolute * unit, self.relative * abs(best))
        finite = where_rarely(~xp.isfinite(best), 0, best)
        return xp.maximum(self.absolute * self.unit(best), self.relative_gap(finite, finite))

    def shared(self, share: Array) -> "Tolerance":
        return self._replace(absolute=self.absolute * share, relative=self.relative * share)


def _distance(low: Array, high: Array, point: Array) -> Array:
    """From the point to the nearest number between `low` and `high`."""
    if low is high:
        return abs(low - point)
    return xp.maximum(xp.maximum(low - point, point - high), 0)
