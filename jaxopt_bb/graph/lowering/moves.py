"""The primitives that only move entries, on NumPy arrays of nodes or of values."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    in_order = np.transpose(x, np.argsort(broadcast_dimensions))
    return np.broadcast_to(np.expand_dims(in_order, added), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    return x[index]


def _reshape(x: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _pad(x: np.ndarray, filling: np.ndarray, padding_config: Any, **_: Any) -> np.ndarray:
    """Negative padding cuts entries off."""
    for axis, (before, after, between) in enumerate(padding_config):
        count = x.shape[axis]
        length = before + after + count + between * max(count - 1, 0)
        places = before + (between + 1) * np.arange(count)
        kept = (places >= 0) & (places < length)
        padded = np.full((length, *np.delete(x.shape, axis)), filling, x.dtype)
        padded[places[kept]] = np.moveaxis(x, axis, 0)[kept]
        x = np.moveaxis(padded, 0, axis)
    return x


# A list is several outputs.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": _reshape,
    "pad": _pad,
    "squeeze": lambda x, dimensions, **_: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation, **_: x.transpose(permutation),
    "rev": lambda x, dimensions, **_: np.flip(x, tuple(dimensions)),
    "tile": lambda x, reps, **_: np.tile(x, reps),
    "concatenate": lambda *xs, dimension, **_: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis, **_: np.stack(xs, axis),
    "unstack": lambda x, axis, **_: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, sizes, axis, **_: np.split(x, np.cumsum(sizes)[:-1], axis),
}
# These have one operand, and keep every entry of it.
KEEPING_ALL = frozenset({"broadcast_in_dim", "reshape", "squeeze", "transpose"})


def moved(eqn: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
    """The outputs of an equation whose primitive is in `MOVES`."""
    found = MOVES[eqn.primitive.name](*operands, **eqn.params)
    return list(map(np.asarray, found if isinstance(found, list) else [found]))
