"""Choose independent constraints, and for each a variable that it is solved for.

The other variables keep their values, so a constraint on those alone stays exactly as it is. No
proof depends on the choice, or on the accuracy of the inverse.
"""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, fori_loop, with_entry, xp
from jaxopt_bb.intervals.interval import Interval
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.runtime import clock
from jaxopt_bb.search.lists.matrices import inverse

# An entry has cancelled if it is below this power of epsilon of the terms that it is the sum of.
_DIGITS_OF_RANK = 0.7
UNUSED = 9  # the priority of a constraint that is not to be solved


class Basis(NamedTuple):
    """Each array has a place for every pair of a constraint and a variable that there can be."""

    rows: Array
    variables: Array
    is_used: Array
    inverse: Array  # [variable, row]: from changes of the constraints to those of the variables

    def of_rows(self, values: Array) -> Array:
        return xp.where(self.is_used, values[self.rows], 0)

    def spread(self, values: Array, size: int) -> Array:
        """A value for each variable of the basis as one for each of the problem, or zero."""
        is_place = (self.variables == np.arange(size, dtype=np.int32)[:, None]) & self.is_used
        return xp.where(is_place, values, 0).sum(axis=1)

    def step(self, changes: Array, size: int) -> Array:
        """The step that changes the constraints of the basis by so much, to first order."""
        return self.spread(times(self.inverse, self.of_rows(changes)), size)

    def has_rows(self, count: int) -> Array:
        return ((self.rows == np.arange(count, dtype=np.int32)[:, None]) & self.is_used).any(axis=1)


def times(matrix: Array, vector: Array) -> Array:
    return xp.where(matrix == 0, 0, matrix * vector).sum(axis=1)


def certain_slopes(slopes: Interval) -> Array:
    """The middles of the slopes that are finite and have a sign, and zero for the others."""
    is_certain = (slopes.mignitude > 0) & (slopes.magnitude < np.inf)
    return xp.where(is_certain, slopes.low / 2 + slopes.high / 2, 0)


def basis_of(jacobian: Array, scale: Array, priority: Array, weights: Array) -> Basis:
    """By Gaussian elimination of the rows, in the order of their `priority`.

    `weights` [row, variable] say how welcome each variable is to each row, and are 0 if it is not.
    """
    wanted = (priority < UNUSED).sum()
    order = xp.argsort(priority, stable=True).astype(np.int32)
    order = order[: max(wanted, 1)] if xp.is_numpy else order
    scaled, weights = (jacobian * scale)[order], weights[order]
    least = precision(scaled.dtype).eps ** _DIGITS_OF_RANK

    def eliminate(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        clock.check()
        matrix, sizes, pivots = carry
        row = xp.where(abs(matrix[i]) > least * sizes[i], matrix[i], 0)
        merit = abs(row) * weights[i]
        j = xp.argmax(merit).astype(np.int32)
        factors = xp.where(merit[j] > 0, matrix[:, j] / row[j], 0)[:, None]
        pivots = with_entry(pivots, i, xp.where(merit[j] > 0, j, np.int32(-1)))
        return matrix - factors * row, sizes + abs(factors) * abs(row), pivots

    none = xp.full(len(order), -1, np.int32)
    pivots = fori_loop(wanted, eliminate, (scaled, abs(scaled), none))[2]
    count = max((pivots >= 0).sum(), 1) if xp.is_numpy else min(jacobian.shape)
    places = xp.argsort(pivots < 0, stable=True)[:count]
    is_used, variables = pivots[places] >= 0, xp.maximum(pivots[places], 0)
    is_entry = is_used[:, None] & is_used
    square = xp.where(is_entry, scaled[places][:, variables], np.eye(count, dtype=scaled.dtype))
    # In units of each row's size, since the inverse drops entries that are huge.
    units = abs(square).max(axis=1)
    inverted = inverse((square / units[:, None])[..., None])[..., 0] / units
    inverted *= scale[variables][:, None]
    return Basis(
        order[places], variables, is_used, xp.where(is_entry & xp.isfinite(inverted), inverted, 0)
    )
