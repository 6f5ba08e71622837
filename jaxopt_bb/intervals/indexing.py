"""Rewrite indexing so that JAX's derivative of it is the true one.

JAX's rules believe what an equation promises: that its indices are in range, sorted or distinct.
Where that is false, the value clamps an index while the derivative drops it. These rewrites compute
the same values and promise nothing.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_CLIP, _DROP = lax.GatherScatterMode.CLIP, lax.GatherScatterMode.FILL_OR_DROP


def gather(
    x: Array, indices: Array, *, dimension_numbers: Any, slice_sizes: Any, **params: Any
) -> Array:
    """An index out of range is clamped, unless the mode asks for a fill value."""
    picked = lax.gather(x, indices, dimension_numbers, slice_sizes, mode=_CLIP)
    if params["mode"] != _DROP:
        return picked
    everywhere, fill = jnp.ones(x.shape, bool), np.array(params["fill_value"], x.dtype)
    inside = lax.gather(
        everywhere, indices, dimension_numbers, slice_sizes, mode=_DROP, fill_value=False
    )
    return lax.select(inside, picked, jnp.broadcast_to(fill, picked.shape))


class Scatter:
    """Where the updates of one scatter go. An index out of range is dropped, unless clipped."""

    def __init__(self, x: Array, indices: Array, updates: Array, **params: Any) -> None:
        self._x, self._indices, self._updates = x, indices, updates
        self._numbers = params["dimension_numbers"]
        self._mode = _CLIP if params["mode"] == _CLIP else _DROP
        self._windows = math.prod(indices.shape[:-1])

    def _by(self, scatter: Callable[..., Array], into: Array, updates: Array) -> Array:
        options = {"mode": self._mode, "unique_indices": self._windows == 1}
        return scatter(into, self._indices, updates, self._numbers, **options)

    def added(self) -> Array:
        return self._by(lax.scatter_add, self._x, self._updates)

    def assigned(self) -> Array:
        """Where indices repeat, the update that wins is found once, on plain numbers."""
        x, updates = self._x, self._updates
        if self._windows == 1:
            return self._by(lax.scatter, x, updates)
        winner = self._by(lax.scatter, jnp.full(x.shape, -1, np.int32), _positions(updates))
        return lax.select(winner >= 0, updates.ravel().at[winner].get(mode="clip"), x)

    def extreme(self, kind: str) -> Array:
        """`kind` is "min" or "max". What is dropped goes to a spare entry, which is in range."""
        x, numbers = self._x, self._numbers
        gathering = lax.GatherDimensionNumbers(
            numbers.update_window_dims,
            numbers.inserted_window_dims,
            numbers.scatter_dims_to_operand_dims,
            numbers.operand_batching_dims,
            numbers.scatter_indices_batching_dims,
        )
        window = (self._updates.shape[axis] for axis in numbers.update_window_dims)
        single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        sizes = [1 if axis in single else next(window) for axis in range(x.ndim)]
        targets = lax.gather(
            _positions(x), self._indices, gathering, sizes, mode=self._mode, fill_value=x.size
        )
        places = jnp.pad(x.ravel(), (0, 1)).at[targets.ravel()]
        return getattr(places, kind)(self._updates.ravel(), mode="clip")[:-1].reshape(x.shape)

    def applied(self, function: Callable[[Array, Array], Array]) -> Array:
        """`x.at[...].apply`, which applies a scalar function as often as an entry is named."""
        x, ones = self._x, jnp.ones(self._updates.shape, np.int32)
        counts = self._by(lax.scatter_add, jnp.zeros(x.shape, np.int32), ones)

        def once_more(x: Array, done: Any) -> tuple[Array, None]:
            # The function ignores its second operand, the update.
            changed = jax.vmap(function)(x.ravel(), x.ravel()).reshape(x.shape)
            return lax.select(counts > done, changed, x), None

        if self._windows == 1:
            return once_more(x, 0)[0]
        return lax.scan(once_more, x, np.arange(self._windows, dtype=np.int32))[0]


def _positions(like: Array) -> Array:
    return lax.iota(np.int32, like.size).reshape(like.shape)
