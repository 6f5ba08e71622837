"""Bounds in the user's structure, and how a flat vector maps to that structure."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxopt_bb.arrays.pytrees import pytree


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Box:
    """Bounds as two pytrees of one structure, in which `x` reaches the function.

    Matching leaves broadcast against each other, and a plain list of numbers counts as an array.

    >>> box = Box({"k": 1e3, "m": jnp.zeros(2)}, {"k": 1e6, "m": 1.0})
    """

    lower: Any
    upper: Any


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a flat vector maps to the user's structure."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, flat: Any) -> Any:
        """The structure for `flat[..., size]`; leading axes stay in front of every leaf."""
        if self.shapes == ((self.size,),):
            return self.treedef.unflatten([flat])
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return self.treedef.unflatten(leaves)

    def name(self, position: int) -> str:
        """How the user would write the variable at a flat position."""
        paths = jax.tree.leaves_with_path(self.treedef.unflatten(range(len(self.shapes))))
        for (path, _), shape in zip(paths, self.shapes, strict=True):
            if position < math.prod(shape):
                index = "".join(f"[{i}]" for i in np.unravel_index(position, shape))
                return f"x{jax.tree_util.keystr(path)}{index}"
            position -= math.prod(shape)
        raise IndexError(position)
