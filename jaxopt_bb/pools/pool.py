"""The open regions of a search: a stack of fixed capacity, shared by simplices and boxes.

A step bisects a batch of parents and stores them once, as a block of records with the batch axis
last. A child is only a reference: its parent's slot, and a tag that says which child it is. So a
rejected child costs nothing, and an open one is built when it is popped.

Each block lies deeper in the tree than the one under it, so the memory needed follows the depth
of the tree and not its number of nodes. Buffers are flat to leave XLA no choice of layout. One more
block than a pool may use lets a step that pops nothing write its block even when the pool is full.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxopt_bb.arrays import placement
from jaxopt_bb.arrays.barriers import read_once, staged
from jaxopt_bb.arrays.host import how_many, lane_numbers
from jaxopt_bb.arrays.pytrees import pytree, static

TAG_BITS = 4
CLOSED = -1  # the tag of a child that is not kept
_CHILDREN, _BITS_OF_A_WORD = 2, 32
_MOVED_AT_ONCE = 32  # batches of references
_LONGEST_SORT = 1024  # on an accelerator
_LARGEST_INDEX = 2**31 - 1
_LARGEST_PRIORITY = 1e38  # still finite in float32
_MOST_WORDS_COMPARED = 64  # a cumulative sum is faster for more


class Popped(NamedTuple):
    """A batch of regions taken from the pool. Lanes past `taken` are padding."""

    address: Array  # of the first row of each parent's record
    tag: Array
    taken: Array

    @property
    def live(self) -> Array:
        return self.taken > lane_numbers(self.tag.size)


class Packet(NamedTuple):
    """Regions on their way to another pool."""

    records: Array
    tags: Array


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Pool:
    records: Array  # [blocks, rows, batch], flattened
    references: Array  # slot << TAG_BITS | tag, never in a lower block than the one before
    size: Array  # references in use
    blocks_used: Array
    rows: int = static()
    batch: int = static()  # a power of two

    @classmethod
    def seeded(cls, records: Array, tag: int, priority: Array, batch: int, spare: int) -> "Pool":
        """A pool of the columns of `records`, with `spare` free blocks.

        The least `priority` is popped first, and +inf marks a column that is not kept.
        """
        rows, count = records.shape
        filled = -(-count // batch)
        kept = priority < jnp.inf
        order = jnp.argsort(jnp.where(kept, -priority, jnp.nan))
        blocks = jnp.pad(records[:, order], ((0, 0), (0, filled * batch - count)))
        blocks = blocks.reshape(rows, filled, batch).transpose(1, 0, 2).reshape(-1)
        references = np.arange(count, dtype=np.int32) << TAG_BITS | tag
        return cls(
            jnp.pad(blocks, (0, (spare + 1) * rows * batch)),
            jnp.pad(references, (0, _reference_count(filled + spare, batch) - count)),
            kept.sum(dtype=jnp.int32),
            jnp.int32(filled),
            rows,
            batch,
        )

    def emptied(self, spare: int) -> "Pool":
        """An empty pool with `spare` more blocks."""
        blocks, none = self.blocks + spare, jnp.int32(0)
        records = jnp.zeros((blocks + 1) * self.rows * self.batch, self.records.dtype)
        references = jnp.zeros(_reference_count(blocks, self.batch), jnp.int32)
        return Pool(records, references, none, none, self.rows, self.batch)

    def reseeded(self, seeds: "Pool", wanted: Array) -> "Pool":
        """Where `wanted`, refill each pool of a stack with the contents of a smaller one."""

        def refilled(own: Array, theirs: Array) -> Array:
            first = read_once(lambda: jnp.where(wanted[:, None], theirs, own[:, : theirs.shape[1]]))
            return lax.dynamic_update_slice(own, first, (0, 0))

        return dataclasses.replace(
            self,
            records=refilled(self.records, seeds.records[:, : -self.rows * self.batch]),
            references=refilled(self.references, seeds.references),
            size=jnp.where(wanted, seeds.size, self.size),
            blocks_used=jnp.where(wanted, seeds.blocks_used, self.blocks_used),
        )

    @property
    def blocks(self) -> int:
        return self.records.size // (self.rows * self.batch) - 1

    @property
    def has_room(self) -> Array:
        """Whether the next step's block is sure to fit."""
        return self.blocks_used < self.blocks

    def _block_of(self, references: Any) -> Any:
        return references >> (TAG_BITS + self.batch.bit_length() - 1)

    def _decode(self, references: Array, count: Array) -> Popped:
        lane = (references >> TAG_BITS) & (self.batch - 1)
        address = self._block_of(references) * (self.rows * self.batch) + lane
        return Popped(address, references & (2**TAG_BITS - 1), count)

    def pop(self, most: ArrayLike) -> tuple["Pool", Popped]:
        """Take the newest regions: a batch, or `most` if that is less. Read them before a push."""

        def take() -> tuple[Array, Array, Popped]:
            count = jnp.minimum(self.size, jnp.minimum(most, self.batch).astype(jnp.int32))
            size = self.size - count
            blocks_used = jnp.where(size > 0, self._block_of(self.references[size - 1]) + 1, 0)
            return size, blocks_used, self.peek(size)

        size, blocks_used, popped = read_once(take)
        return dataclasses.replace(self, size=size, blocks_used=blocks_used), popped

    def peek(self, start: Array) -> Popped:
        """A batch of the regions from number `start` on, which stay in the pool."""
        references = lax.dynamic_slice(self.references, (start,), (self.batch,))
        return self._decode(jnp.maximum(references, 0), jnp.minimum(self.size - start, self.batch))

    def read(self, address: Array, row: ArrayLike) -> Array:
        """The entries in `row` of the records at `address`; the two broadcast."""
        return self.records.at[address + row * self.batch].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )

    def records_at(self, address: Array) -> Array:
        """The whole records, as [row, lane]."""
        return read_once(lambda: self.read(address, np.arange(self.rows, dtype=np.int32)[:, None]))

    def _stored(self, parts: Sequence[Array]) -> Array:
        records, offset = self.records, self.blocks_used * (self.rows * self.batch)
        if not placement.on_cpu():
            parts = [jnp.concatenate([part.reshape(-1) for part in parts])]
        for part in parts:
            flat = part.reshape(-1)
            records = lax.dynamic_update_slice(
                records, flat, (offset,), allow_negative_indices=False
            )
            offset += part.size
        return records

    def push_ranked(self, records: Array, priority: Array) -> "Pool":
        """Store a block whose records are the regions themselves.

        The least `priority` is popped first, to about three digits, and +inf is not kept.
        """
        kept = priority < jnp.inf
        # One integer holds both the rank and the lane, which sorts several times faster.
        bits = lax.bitcast_convert_type(
            jnp.clip(-priority, -_LARGEST_PRIORITY, _LARGEST_PRIORITY).astype(jnp.float32),
            jnp.int32,
        )
        rank = jnp.where(kept, jnp.where(bits < 0, bits ^ _LARGEST_INDEX, bits), _LARGEST_INDEX)
        keys = rank & -self.batch | lane_numbers(self.batch)
        if self.batch > _LONGEST_SORT and not placement.on_cpu():
            keys, places, opened = _nearly_sorted(keys, kept)
            references = self._with_references(
                self._slots(keys) << TAG_BITS, self._addressed(places)
            )
        else:
            slots, opened = self._slots(lax.sort(keys, is_stable=False)), how_many(kept)
            references = lax.dynamic_update_slice(self.references, slots << TAG_BITS, (self.size,))
        return self._grown_by([records], references, opened)

    def _slots(self, lanes: Array) -> Array:
        return self.blocks_used * self.batch + (lanes & (self.batch - 1))

    def _addressed(self, ranks: Array) -> Array:
        """Where new references go: above those in use, or nowhere if their rank is negative."""
        # A CPU is faster if it writes those to one spare entry. A GPU's threads would collide.
        return jnp.where(ranks < 0, self.references.size - placement.on_cpu(), self.size + ranks)

    def _with_references(self, new: Array, places: Array) -> Array:
        on_cpu = placement.on_cpu()
        return self.references.at[places.reshape(-1)].set(
            new.reshape(-1),
            mode="promise_in_bounds" if on_cpu else "drop",
            unique_indices=not on_cpu,
            wrap_negative_indices=False,
        )

    def _grown_by(self, parts: Sequence[Array], references: Array, opened: Array) -> "Pool":
        size, blocks_used = self.size + opened, self.blocks_used + 1
        return Pool(self._stored(parts), references, size, blocks_used, self.rows, self.batch)

    def push(self, parts: Sequence[Array], tags: Array) -> "Pool":
        """Store a block, given as consecutive groups of rows, and open its children.

        `tags[child, lane]` is that child's tag or `CLOSED`. The last child is popped first.
        """
        slots = self.blocks_used * self.batch + lane_numbers(self.batch)
        rows = tags.reshape(-1, min(_BITS_OF_A_WORD, tags.size))
        words = staged(_packed, rows)
        before = staged(_counts_before, words)
        ranks = functools.partial(_ranks, words, before, rows.shape[1])
        new, places = staged(lambda: (slots << TAG_BITS | tags, self._addressed(ranks())))
        references = self._with_references(new, places)
        return self._grown_by(parts, references, before[-1])

    def donate(self, wanted: ArrayLike, longest: Array | None = None) -> tuple["Pool", Packet]:
        """Give up every other one of the oldest regions, which are the largest.

        Under `vmap`, pass the `longest` size of all pools that give. Then none is copied.
        """
        count = jnp.where(wanted, jnp.minimum(self.size // 2, self.batch), 0)
        given = read_once(
            lambda: self._decode(jnp.maximum(self.references[1 : 2 * self.batch : 2], 0), count)
        )
        records = self.records_at(given.address)
        width = min(_MOVED_AT_ONCE * self.batch, self.references.size)

        def close_up(turn: Array, references: Array) -> Array:
            start = jnp.minimum(turn * width, references.size - width)
            place = start + lane_numbers(width)
            source = place + jnp.where(place < turn * width, 0, jnp.minimum(place, count))
            moved = read_once(lambda: references.at[source].get(mode="clip"))
            return lax.dynamic_update_slice(references, moved, (start,))

        turns = -(-(self.size if longest is None else longest) // width)
        kept = lax.fori_loop(jnp.int32(0), turns, close_up, self.references)
        pool = dataclasses.replace(self, references=kept, size=self.size - count)
        return pool, Packet(records, jnp.where(given.live, given.tag, CLOSED)[None])

    def receive(self, packet: Packet, wanted: ArrayLike = True) -> "Pool":
        """If `wanted`, with the packet's regions on top, for which the pool must have room."""
        used = jnp.where(self.size > 0, self.blocks_used, 0)
        tags = jnp.where(wanted, packet.tags, CLOSED)
        pool = dataclasses.replace(self, blocks_used=used).push([packet.records], tags)
        return dataclasses.replace(
            pool, blocks_used=used + (pool.size > self.size).astype(used.dtype)
        )

    def used_blocks(self) -> np.ndarray:
        """On the host: the blocks in use, as [block, row, lane]."""
        blocks = np.asarray(self.records).reshape(-1, self.rows, self.batch)
        return blocks[: int(self.blocks_used)]

    def used_references(self) -> np.ndarray:
        """On the host: the references in use."""
        return np.asarray(self.references)[: int(self.size)]

    @staticmethod
    def bytes_for(blocks: int, batch: int, record_bytes: int) -> int:
        """The memory that a pool of this capacity takes."""
        integers = _reference_count(blocks, batch) + 2
        return (blocks + 1) * batch * record_bytes + integers * np.dtype(np.int32).itemsize

    @staticmethod
    def holding(blocks: np.ndarray, references: np.ndarray, capacity: int) -> "Pool":
        """On the host: a pool with these contents. `capacity` is doubled until a block is free."""
        used, rows, batch = blocks.shape
        while capacity <= used:
            capacity *= 2
        if (capacity + 1) * batch * max(rows, 2**TAG_BITS) > _LARGEST_INDEX:
            raise MemoryError("The pool has outgrown 32-bit addresses; choose a smaller batch.")
        records = np.pad(blocks.reshape(-1), (0, (capacity + 1 - used) * rows * batch))
        padded = np.pad(references, (0, _reference_count(capacity, batch) - references.size))
        return Pool(records, padded, np.int32(references.size), np.int32(used), rows, batch)  # type: ignore[arg-type]

    @staticmethod
    def merge(pools: Sequence["Pool"]) -> "Pool":
        """On the host: one pool with the regions of all, and room for another step."""
        blocks, references, below = [], [], 0
        for pool in pools:
            old = pool.used_references()
            # Blocks whose regions were all given away are left out.
            kept, renumbered = np.unique(pool._block_of(old), return_inverse=True)
            span = pool.batch << TAG_BITS
            references.append(((renumbered + below) * span + old % span).astype(np.int32))
            blocks.append(pool.used_blocks()[kept])
            below += kept.size
        return Pool.holding(np.concatenate(blocks), np.concatenate(references), pools[0].blocks)


def _reference_count(blocks: int, batch: int) -> int:
    # The extra batch keeps the window of a pop inside; its last entry takes the closed children.
    return (_CHILDREN * blocks + 1) * batch + 1


def _nearly_sorted(keys: Array, kept: Array) -> tuple[Array, Array, Array]:
    """The keys, their places among those `kept` or -1, and how many are kept.

    A GPU sorts short rows in one kernel, and a long one in many. So the keys are dealt out to rows,
    and the first keys of all sorted rows come before the second ones. Kept keys must be the least.
    """
    rows = lax.sort(keys.reshape(_LONGEST_SORT, -1).T, is_stable=False)
    counts = kept.reshape(_LONGEST_SORT, -1).sum(axis=0, dtype=jnp.int32)
    counts = lax.optimization_barrier(counts)  # or XLA would count them all again for the total
    row, rank = (lax.broadcasted_iota(jnp.int32, rows.shape, axis) for axis in (0, 1))
    # Aligned at their ends, the rows have all their best keys on top.
    from_top = counts[:, None] - rank
    others = lax.broadcasted_iota(jnp.int32, (len(rows), 1, 1), 0)
    ahead = from_top - (others >= row).astype(jnp.int32)
    above = jnp.minimum(counts[:, None, None], ahead).sum(axis=0, dtype=jnp.int32)
    total = counts.sum(dtype=jnp.int32)
    return rows, jnp.where(from_top > 0, total - 1 - above, -1), total


def _packed(tags: Array) -> Array:
    """A word for each row, with a bit for each open child.

    Counting bits is several times faster than `cumsum` on a CPU.
    """
    bits = np.uint32(1) << np.arange(tags.shape[1], dtype=np.uint32)
    return jnp.where(tags != CLOSED, bits, 0).sum(axis=1, dtype=jnp.uint32)


def _ranks(words: Array, before: Array, length: int) -> Array:
    """For each bit that is set, how many before it are; -1 for the others."""
    bits = np.uint32(1) << np.arange(length, dtype=np.uint32)
    within = lax.population_count(words[:, None] & (bits - 1)).astype(jnp.int32)
    return jnp.where(words[:, None] & bits != 0, before[:-1, None] + within, -1)


def _counts_before(words: Array) -> Array:
    counts = lax.population_count(words).astype(jnp.int32)
    if words.size > _MOST_WORDS_COMPARED:
        return jnp.pad(jnp.cumsum(counts), (1, 0))
    earlier = np.arange(words.size)[:, None] < np.arange(words.size + 1)
    return jnp.where(earlier, counts[:, None], 0).sum(axis=0, dtype=jnp.int32)
