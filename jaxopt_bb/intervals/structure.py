"""Rules for operations that move entries or pick among them, and so act on each end alike."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_bb.intervals import arithmetic
from jaxopt_bb.intervals.interval import MAY_BE_UNDEFINED, MAY_JUMP, Interval


def in_lanes(x: Interval, lanes: int) -> Interval:
    """With every array at its full shape."""
    shape = (*x.low.shape[:-1], lanes)
    return jax.tree.map(lambda end: jnp.broadcast_to(end, shape), x)


def moved(move: Callable[..., Any], operands: Sequence[Interval]) -> Any:
    """`move` applied to the lows, the highs and the flaws. It may return a list of arrays."""
    planes = [[x.low for x in operands], [x.high for x in operands]]
    if any(x.flaw is not None for x in operands):
        planes.append([x.flaws for x in operands])

    def move_plane(plane: list[Array]) -> Any:
        lanes = max(array.shape[-1] for array in plane)
        return move(*(jnp.broadcast_to(array, (*array.shape[:-1], lanes)) for array in plane))

    return jax.tree.map(Interval, *map(move_plane, planes))


def over_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def _broadcast(
    x: Array, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any
) -> Array:
    return lax.broadcast_in_dim(x, (*shape, x.shape[-1]), (*broadcast_dimensions, len(shape)))


def _reshape(x: Array, new_sizes: Sequence[int], dimensions: Any = None, **_: Any) -> Array:
    order = None if dimensions is None else (*dimensions, x.ndim - 1)
    return lax.reshape(x, (*new_sizes, x.shape[-1]), order)


# `vmap` would bring the lanes to the front for these, where the code that follows is slower.
KEEPING_LANES_LAST: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda x, dimensions: lax.squeeze(x, dimensions),
    "transpose": lambda x, permutation: lax.transpose(x, (*permutation, x.ndim - 1)),
    "concatenate": lambda *xs, dimension: lax.concatenate(xs, dimension),
    "stack": lambda *xs, axis: jnp.stack(xs, axis),
    "unstack": lambda x, axis: list(jnp.unstack(x, axis=axis)),
}
# For the others: how many leading operands are data. The rest are indices.
DATA_OPERANDS = {
    **dict.fromkeys(("slice", "rev", "split", "tile", "dynamic_slice"), 1),
    **dict.fromkeys(("pad", "dynamic_update_slice"), 2),
}
MOVES = frozenset({*KEEPING_LANES_LAST, *DATA_OPERANDS})


def gather(x: Interval, indices: Array, **params: Any) -> Interval:
    """With indices that are clamped; `indexing` rewrites the others."""
    return moved(over_lanes(lambda end: lax.gather_p.bind(end, indices, **params)), [x])


def scatter(kind: str, x: Interval, indices: Array, updates: Interval, **params: Any) -> Interval:
    """`x.at[...].set`, `add`, `min` or `max`, by the name of its function in `lax`."""
    options = {name: params[name] for name in ("dimension_numbers", "unique_indices", "mode")}

    def by(function: Callable[..., Array]) -> Callable[[Array, Array], Array]:
        return over_lanes(lambda into, new: function(into, indices, new, **options))

    lanes = max(x.low.shape[-1], updates.low.shape[-1])
    if x.flaw is not None or updates.flaw is not None:
        x, updates = x._replace(flaw=x.flaws), updates._replace(flaw=updates.flaws)
    x, updates = in_lanes(x, lanes), in_lanes(updates, lanes)
    if kind == "scatter_add":
        count = 2 if params["unique_indices"] else 1 + updates.low[..., 0].size
        return arithmetic.summed(by(lax.scatter_add), count, x, updates)
    result = moved(by(getattr(lax, kind)), [x, updates])
    if kind == "scatter" or result.flaw is None:
        return result
    return result._replace(flaw=by(lax.scatter_max)(x.flaws, updates.flaws))


def extreme(pick: Callable[..., Array], spread: Callable[..., Array], x: Interval) -> Interval:
    """A reduction or a running `pick` of the least or the largest; `spread` is the same for max."""
    return Interval(pick(x.low), pick(x.high), None if x.flaw is None else spread(x.flaws))


def sort(x: Interval, dimension: int, **_: Any) -> list[Interval]:
    """The k-th smallest entry rises with every entry, unless a NaN takes a place."""
    low, high = jnp.sort(x.low, dimension), jnp.sort(x.high, dimension)
    if x.flaw is None:
        return [Interval(low, high)]
    flaw = jnp.minimum(x.flaws.max(dimension, keepdims=True), MAY_BE_UNDEFINED)
    return [Interval(low, jnp.where(flaw > MAY_JUMP, jnp.inf, high), flaw)]
