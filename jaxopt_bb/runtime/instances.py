"""The problems of one `vmap`, each with its solver."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxopt_bb.arrays.pytrees import pytree, static


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Instances:
    """Each leaf of (solver, problem) is in one of the two lists, and None in the other."""

    own: list[Array | None]  # with a first axis over the instances
    shared: list[Array | None]
    structure: Any = static()

    @classmethod
    def of(cls, solver: Any, problem: Any, batched: Any) -> "Instances":
        """`batched` tells for each leaf whether it differs between the instances."""
        leaves, structure = jax.tree.flatten((solver, problem))
        pairs = list(zip(leaves, jax.tree.leaves(batched), strict=True))
        own = [leaf if varies else None for leaf, varies in pairs]
        return cls(own, [None if varies else leaf for leaf, varies in pairs], structure)

    @property
    def count(self) -> int:
        return len(jax.tree.leaves(self.own)[0])

    def with_own(self, own: Any) -> "Instances":
        return dataclasses.replace(self, own=own)

    def at(self, numbers: Any) -> "Instances":
        return self.with_own(jax.tree.map(lambda leaf: leaf[numbers], self.own))

    def unpacked(self) -> tuple[Any, Any]:
        """The solver and the problem, whose own leaves have any first axis that they have here."""
        pairs = zip(self.own, self.shared, strict=True)
        return self.structure.unflatten([shared if own is None else own for own, shared in pairs])

    def _for_one(self, function: Callable[..., Any]) -> Callable[[Any], Any]:
        return lambda each: function(*self.with_own(each[0]).unpacked(), *each[1])

    def together(self, function: Callable[..., Any], *operands: Any) -> Any:
        """`function(solver, problem, *operands)` for all instances in lockstep."""
        return jax.vmap(self._for_one(function))((self.own, operands))

    def in_turn(self, function: Callable[..., Any], *operands: Any) -> Any:
        """The same, for one instance after another."""
        return lax.map(self._for_one(function), (self.own, operands))
