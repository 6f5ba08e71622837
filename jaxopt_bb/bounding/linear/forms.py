"""What the forward pass knows of some nodes on a batch of boxes. Arrays are [row, lane]."""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, is_all_below, larger, smaller, xp
from jaxopt_bb.bounding.chords import middle_and_radius
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.interval import Interval


class Linear(NamedTuple):
    """centre + slopes . u, within the error, where u runs from -1 to 1 along each side of a box.

    It holds where the node has a value. If the node is unbounded, both its errors are infinite and
    all else is zero. No line that is kept reads such a node, so a backward pass meets no infinity.
    """

    centre: Array
    error: Array
    # The part of the error that a backward pass will not find. Linear steps only hand it on, and so
    # cost that pass nothing. The next step that is not linear takes it into its own error.
    pending: Array
    reach: Array  # no less than the sum of the slopes' sizes
    slopes: Array  # [row, variable, lane]

    @property
    def size(self) -> Array:
        return abs(self.centre) + self.reach + self.error


class Form(NamedTuple):
    interval: Interval
    linear: Linear | None  # None if it is only an interval

    @classmethod
    def of(
        cls,
        interval: Interval,
        centre: Array,
        error: Array,
        pending: Array,
        slopes: Array,
        reach: Array | None = None,
    ) -> "Form":
        """With the interval narrowed by the affine form."""
        if reach is None:
            reach = rounding.above_sum(abs(slopes).sum(axis=1), slopes.shape[1])
        radius = reach + error
        radius = radius + rounding.of_lines(radius + abs(centre))
        linear, most = (
            Linear(centre, error, pending, reach, slopes),
            rounding.largest_error(centre.dtype),
        )
        low = larger(centre - radius, interval.low)
        # The ends can cross only if the node has no value on the box.
        high = larger(smaller(centre + radius, interval.high), low)
        if not (xp.is_numpy and is_all_below(radius + pending, most)):
            is_bounded = radius + pending < most
            low, high = (
                xp.where(is_bounded, *pair) for pair in ((low, interval.low), (high, interval.high))
            )
            linear = Linear(
                xp.where(is_bounded, centre, 0),
                xp.where(is_bounded, error, np.inf),
                xp.where(is_bounded, pending, np.inf),
                xp.where(is_bounded, reach, 0),
                xp.where(is_bounded[:, None], slopes, 0),
            )
        return cls(Interval(low, high, interval.flaw), linear)

    @property
    def size(self) -> Array:
        if self.linear is not None:
            return self.linear.size
        middle, error = self.centre_and_error
        return abs(middle) + error

    @property
    def centre_and_error(self) -> tuple[Array, Array]:
        if self.linear is not None:
            return self.linear[:2]
        middle, radius = middle_and_radius(self.interval)
        is_bounded = radius < rounding.largest_error(radius.dtype)
        error = xp.where(is_bounded, radius + rounding.of_lines(radius), np.inf)
        return xp.where(is_bounded, middle, 0), error
