"""Sums and maxima of the rows of an array that belong together, as in a sparse matrix."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_bb.arrays.host import Array, xp


class Segments(NamedTuple):
    """Each row belongs to one segment. A segment may have no rows."""

    owners: Array  # the segment of each row
    sizes: Array
    # For NumPy: the rows by segment, or None if they come so; the segments with rows; their starts.
    order: Array | None
    used: Array
    starts: Array

    @classmethod
    def of(cls, owners: Any, count: int) -> "Segments":
        owners = np.asarray(owners, np.intp)
        order = None if (owners[1:] >= owners[:-1]).all() else np.argsort(owners, kind="stable")
        sizes = np.bincount(owners, minlength=count)
        used = np.flatnonzero(sizes)
        return cls(owners, sizes, order, used, (np.cumsum(sizes) - sizes)[used])

    def _reduced(self, combine: np.ufunc, rows: np.ndarray, of_none: float) -> np.ndarray:
        rows = rows if self.order is None else rows.take(self.order, axis=0)
        found = combine.reduceat(rows, self.starts, axis=0) if len(rows) else rows
        if len(found) == len(self.sizes):
            return found
        every = np.full((len(self.sizes), *rows.shape[1:]), of_none, found.dtype)
        every[self.used] = found
        return every

    def sum(self, rows: Array) -> Array:
        if xp.is_numpy:
            return self._reduced(np.add, rows, 0)
        return jax.ops.segment_sum(rows, self.owners, len(self.sizes))

    def max(self, rows: Array) -> Array:
        """A NaN is left out. Without other rows it gives -inf or NaN."""
        if xp.is_numpy:
            return self._reduced(np.fmax, rows, -np.inf)
        return jax.ops.segment_max(
            xp.where(rows == rows, rows, -np.inf), self.owners, len(self.sizes)
        )

    def spread(self, totals: Array) -> Array:
        """For each row, the entry of its segment."""
        return picked(totals, self.owners)


def picked(array: Array, rows: Array) -> Array:
    return array.take(rows, axis=0) if xp.is_numpy else xp.take(array, rows, axis=0, mode="clip")
