"""Products of a given matrix and intervals, by real matrix products in midpoint and radius.

The margin depends only on the sizes of the terms. So it holds for any order of summation, with or
without fused multiply-adds, and BLAS and a GPU may compute the products as they like.
"""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, is_all_below, xp
from jaxopt_bb.arrays.pytrees import namespace
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.interval import MAY_BE_UNDEFINED, Interval, broadcast, flaw_where, worst


def times(x: Array, y: Array) -> Array:
    return x @ y if xp.is_numpy else xp.matmul(x, y, precision="highest")


class Matrix(NamedTuple):
    """The true matrix is within `radius` of `centre`. Entries may be NaN or infinite."""

    centre: Array
    size: Array  # of the centre's entries
    radius: Array | None  # None if the centre is exact

    @classmethod
    def of(cls, centre: Array, radius: Array | None = None) -> "Matrix":
        return cls(centre, namespace(centre).abs(centre), radius)

    @property
    def transposed(self) -> "Matrix":
        return Matrix(self.centre.T, self.size.T, None if self.radius is None else self.radius.T)

    def spread(self, radius: Array, size: Array, count: int = 0) -> Array:
        """How far the product with a vector may be from the computed one with its middle.

        The vector is within `radius` of a middle of this `size`. Both are [column, lane]. The
        margin is that of a sum of `count` terms, if the matrix has fewer columns than that.
        """
        count = max(count, self.centre.shape[1])
        # The floor stands for whatever underflows, and lets no NaN in the matrix go unseen.
        eps, tiny, _, _ = rounding.precision(size.dtype)
        floor = tiny / eps**2
        found = times(self.size, radius + rounding.of_dense_products(size, count) + floor)
        if self.radius is not None:
            found = found + times(self.radius, size + radius + floor)
        return rounding.above_sum(found + floor, 2 * count + rounding.LINE)


def product(matrix: Matrix, x: Interval) -> Interval:
    """`x` is [column, lane].

    A NaN in it reaches every row. A matrix with a radius stands for a solve, where it need not.
    """
    middle = x.low / 2 + x.high / 2
    radius = xp.maximum(x.high - middle, middle - x.low)
    centre, spread = times(matrix.centre, middle), matrix.spread(radius, abs(middle))
    spread = spread + rounding.of_lines(abs(centre) + spread)
    flaw = None if x.flaw is None else broadcast(x.flaws.max(0, keepdims=True), centre.shape)
    if flaw is not None and matrix.radius is not None:
        flaw = xp.minimum(flaw, MAY_BE_UNDEFINED)
    if xp.is_numpy and is_all_below(spread, np.inf):
        return Interval(centre - spread, centre + spread, flaw)
    is_known = spread < np.inf
    return Interval(
        xp.where(is_known, centre - spread, -np.inf),
        xp.where(is_known, centre + spread, np.inf),
        worst(flaw, flaw_where(~is_known, MAY_BE_UNDEFINED, spread)),
    )
