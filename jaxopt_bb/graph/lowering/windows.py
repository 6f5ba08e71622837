"""Which entries of an array a gather, a scatter or a dynamic slice touches.

All of them place windows on the array. An entry's place is a part that the shapes fix, plus the
place at which its window starts. Only that start depends on the indices.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxopt_bb.arrays.host import Array, xp

READS = frozenset({"gather", "dynamic_slice"})
WRITES = frozenset({"dynamic_update_slice", "scatter", "scatter-add", "scatter-min", "scatter-max"})


class Windows(NamedTuple):
    """An entry of the result, or of the updates, lies at the flat place `within + starts[k]`."""

    within: np.ndarray
    starts: np.ndarray
    last_starts: tuple[int, ...]  # along each axis that has an index
    batch_shape: tuple[int, ...]  # of the indices, lined up with `within`
    drops: bool  # a window that does not fit is dropped or filled, instead of being moved inside

    def choice(self, *indices: Array) -> tuple[Array, Array]:
        """For each entry, the k of its start and whether it counts.

        The indices are one array with a last axis over the indexed axes, or a scalar for each.
        """
        columns: Sequence[Array] = indices
        if len(indices) == 1 and indices[0].ndim:
            columns = [indices[0][..., k] for k in range(len(self.last_starts))]
        chosen, fits = xp.zeros((), np.int32), xp.ones((), bool)
        for column, last in zip(columns, self.last_starts, strict=True):
            inside = xp.clip(column, 0, min(last, np.iinfo(column.dtype).max))
            chosen = chosen * (last + 1) + inside.astype(np.int32).reshape(self.batch_shape)
            fits = fits & (inside == column).reshape(self.batch_shape) if self.drops else fits
        return xp.broadcast_to(chosen, self.within.shape), xp.broadcast_to(fits, self.within.shape)

    def places(self, *indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On the host: the flat place of each entry, and whether it counts."""
        chosen, fits = self.choice(*indices)
        return self.within + self.starts[chosen], fits


def _windows(
    array: Sequence[int], result: Sequence[int], numbers: Any, sizes: Sequence[int], drops: bool
) -> Windows:
    """`numbers` and `sizes` are those of a gather with a result of this shape."""
    strides = [math.prod(array[axis + 1 :]) for axis in range(len(array))]
    single = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    batch_axes = [axis for axis in range(len(result)) if axis not in numbers.offset_dims]
    # For each axis of the array that moves with an axis of the result, that axis.
    moves_with = dict(
        zip([a for a in range(len(array)) if a not in single], numbers.offset_dims, strict=True)
    )
    for axis, of_indices in zip(
        numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True
    ):
        moves_with[axis] = batch_axes[of_indices]
    grid, within = np.indices(result, sparse=True), np.zeros(result, np.int64)
    for axis, of_result in moves_with.items():
        within += strides[axis] * grid[of_result]
    last_starts, starts = [array[a] - sizes[a] for a in numbers.start_index_map], np.zeros(1, int)
    for axis, last in zip(numbers.start_index_map, last_starts, strict=True):
        starts = (starts[:, None] + strides[axis] * np.arange(last + 1)).ravel()
    batch_shape = tuple(size if axis in batch_axes else 1 for axis, size in enumerate(result))
    return Windows(within, starts, tuple(last_starts), batch_shape, drops)


def windows_of(eqn: Any) -> Windows:
    """An index out of range is treated as in JAX's value, whatever the equation promises."""
    name, params, array = eqn.primitive.name, eqn.params, eqn.invars[0].aval.shape
    if name.startswith("dynamic"):
        sizes = (eqn.outvars[0] if name in READS else eqn.invars[1]).aval.shape
        axes = tuple(range(len(array)))
        return _windows(array, sizes, lax.GatherDimensionNumbers(axes, (), axes), sizes, False)
    numbers, mode = params["dimension_numbers"], params["mode"]
    if name == "gather":
        fills = mode == lax.GatherScatterMode.FILL_OR_DROP
        return _windows(array, eqn.outvars[0].aval.shape, numbers, params["slice_sizes"], fills)
    updates = eqn.invars[2].aval.shape
    gathering = lax.GatherDimensionNumbers(
        numbers.update_window_dims,
        numbers.inserted_window_dims,
        numbers.scatter_dims_to_operand_dims,
        numbers.operand_batching_dims,
        numbers.scatter_indices_batching_dims,
    )
    window = (updates[axis] for axis in numbers.update_window_dims)
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    sizes = [1 if axis in single else next(window) for axis in range(len(array))]
    return _windows(array, updates, gathering, sizes, mode != lax.GatherScatterMode.CLIP)


def operands_of(eqn: Any, operands: Sequence[Any]) -> tuple[Any, Any, Sequence[Any]]:
    """The array, the updates or None, and the indices."""
    if eqn.primitive.name in READS:
        return operands[0], None, operands[1:]
    if eqn.primitive.name == "dynamic_update_slice":
        return operands[0], operands[1], operands[2:]
    return operands[0], operands[2], operands[1:2]
