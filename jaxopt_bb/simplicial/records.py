"""How simplices lie in the pool.

A record holds the n + 1 vertices of a parent and then the midpoint of its bisected edge. A child's
tag is the vertex that the midpoint replaces. Each field (a lattice word, the value, and for one
edge rule the weight) has n + 2 consecutive rows.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.arrays import placement
from jaxopt_bb.arrays.barriers import staged, unfused
from jaxopt_bb.pools.pool import TAG_BITS, Pool, Popped
from jaxopt_bb.simplicial.lattice import Lattice

WHOLE = 2**TAG_BITS - 1  # the tag of a record that is itself the open simplex


class Vertices(NamedTuple):
    """The vertices of a batch as [vertex, lane], or one vertex of each as [lane]."""

    words: Array  # with a leading axis over the words of a point
    values: Array
    weights: Array | None


@dataclasses.dataclass(frozen=True)
class SimplexRecords:
    lattice: Lattice
    weighted: bool

    @property
    def vertex_count(self) -> int:
        return self.lattice.dimension + 1

    def _fields(self, vertices: Vertices) -> list[Array]:
        dtype = self.lattice.dtype
        weights = [] if vertices.weights is None else [vertices.weights.astype(dtype)]
        return [*vertices.words, lax.bitcast_convert_type(vertices.values, dtype), *weights]

    def parts(self, parent: Vertices, midpoint: Vertices) -> list[Array]:
        """The groups of rows of a block, in order."""
        pairs = zip(self._fields(parent), self._fields(midpoint), strict=True)
        return [part for pair in pairs for part in pair]

    def whole(self, simplices: Vertices) -> Array:
        """Records for simplices that have no parent."""
        return jnp.concatenate([jnp.pad(f, ((0, 1), (0, 0))) for f in self._fields(simplices)])

    def read(self, pool: Pool, popped: Popped) -> Vertices:
        """Build the popped children."""
        count, words = self.vertex_count, self.lattice.words
        vertex = np.arange(count, dtype=np.int32)[:, None]
        addresses = staged(
            lambda: popped.address + jnp.where(vertex == popped.tag, count, vertex) * pool.batch
        )

        first_rows = np.arange(words + 1 + self.weighted, dtype=np.int32) * (count + 1)

        def gather() -> Vertices:
            if placement.on_cpu():
                points = pool.read(addresses[None], first_rows[:words, None, None])
                values, *weights = (pool.read(addresses, row) for row in first_rows[words:])
            else:  # in one kernel, and only once, since the same step writes to the pool
                fields = unfused(pool.read(addresses[None], first_rows[:, None, None]))
                points, (values, *weights) = fields[:words], fields[words:]
            return Vertices(
                points,
                lax.bitcast_convert_type(values, np.dtype(f"float{self.lattice.word_bits}")),
                weights[0].astype(jnp.int32) if weights else None,
            )

        return staged(gather)

    def of_pool(self, pool: Pool) -> "SimplexRecords":
        """The same kind of records, on the lattice that this pool uses."""
        words = pool.rows // (self.vertex_count + 1) - 1 - self.weighted
        return dataclasses.replace(self, lattice=dataclasses.replace(self.lattice, words=words))

    def refined(self, pool: Pool) -> tuple["SimplexRecords", Pool]:
        """On the host: the same simplices on the next finer lattice."""
        old, new = self.lattice, self.lattice.finer()
        blocks = pool.used_blocks()
        fields = blocks.reshape(len(blocks), -1, self.vertex_count + 1, pool.batch).swapaxes(0, 1)
        coordinates = old.unpack(fields[: old.words]).astype(old.dtype) << (new.bits - old.bits)
        fields = np.concatenate([new.pack(coordinates), fields[old.words :]])
        blocks = fields.swapaxes(0, 1).reshape(len(blocks), -1, pool.batch)
        return dataclasses.replace(self, lattice=new), Pool.holding(
            blocks, pool.used_references(), pool.blocks
        )
