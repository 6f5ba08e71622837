"""Batches in the pieces that suit a device.

On a CPU, the rows of a batch lie a power of two apart in memory, and so compete for a few places in
the cache. A kernel that reads dozens of rows then misses on every one. In a tile they lie together.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxopt_bb.arrays import placement

T = TypeVar("T")

_LANES_OF_A_TILE = 64


def tiled(batch: T) -> T:
    """Arrays [..., lane] as [tile, ..., lane]. An accelerator has one tile."""

    def cut(array: Any) -> Any:
        lanes = min(array.shape[-1], _LANES_OF_A_TILE) if placement.on_cpu() else array.shape[-1]
        return jnp.moveaxis(array.reshape(*array.shape[:-1], -1, lanes), -2, 0)

    return jax.tree.map(cut, batch)


def as_rows(batch: Any) -> Any:
    """On an accelerator a list, since XLA joins only kernels whose outputs have one shape."""
    return batch if placement.on_cpu() else list(batch)
