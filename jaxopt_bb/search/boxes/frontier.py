"""The open boxes of a search, and how the next batch is cut from them.

Both kinds of frontier are stacks, on which each batch lies with its most promising box on top. So
a search goes deep first, and keeps few boxes. A compiled search has the pool, whose size is fixed.
A search on the host has a plain list, and takes batches of any size.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_bb.arrays import placement
from jaxopt_bb.arrays.barriers import stage
from jaxopt_bb.arrays.host import Array, fori_loop, lane_numbers, least, on_accelerator, xp
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.pools.pool import TAG_BITS, Pool, Popped
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.problem.magnitudes import spans_decades
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.boxes.shells import with_shells

# A side is cut at this share of its length. Minimizers tend to sit at round numbers, and one that
# lay on a cut would belong to up to 2^n boxes.
OFF_MIDDLE = 0.4873
# Halving a side takes between a half and a quarter off its share of the overestimate.
_SCORE_LEFT = 0.4
# On the host a batch is at most this share of the boxes done so far. Larger ones waste work while
# the best point is still poor.
_BATCH_PER_DONE = 0.5
_FEW_SIDES = 16
# A costly bound is tried on about this many boxes, to see whether it pays.
_SAMPLE = 24


class Branched(NamedTuple):
    boxes: Boxes
    live: Array  # the lanes whose boxes need work
    rejected: Array  # the least bound of the boxes that need none, or one for each lane


def place_of_cut(low: Array, high: Array) -> Array:
    """Near the middle or, if the side spans decades, near the middle of those."""
    middle = xp.minimum(low + OFF_MIDDLE * (high - low), high)
    is_wide = spans_decades(low, high)
    if xp.is_numpy and not is_wide.any():
        return middle
    by_magnitude = xp.sign(low) * xp.sqrt(abs(low)) * xp.sqrt(abs(high)) * (2 * OFF_MIDDLE)
    return xp.where(is_wide, by_magnitude, middle)


def _best_side(scores: Array) -> Array:
    if xp.is_numpy and not np.isnan(scores).any():
        return scores.argmax(axis=0)
    if not on_accelerator() or len(scores) > _FEW_SIDES:
        side = np.arange(len(scores), dtype=np.int32)[:, None]
        return xp.where(scores == scores.max(axis=0), side, side.size).min(axis=0)
    # Written out, the two reductions need no kernels of their own.
    best, highest = jnp.zeros(scores.shape[1:], np.int32), scores[0]
    for k, score in enumerate(scores[1:], 1):
        best, highest = jnp.where(score > highest, k, best), jnp.maximum(score, highest)
    return best


def _cut(domain: Domain, levels: Array, level: Array, boxes: Boxes) -> Boxes:
    """Halve each box that has this many `levels`. One bit of its lane's number picks the half."""
    side = np.arange(len(boxes.low), dtype=np.int32)[:, None]
    chosen = side == _best_side(boxes.split_score)
    if levels is not None:
        chosen &= level < levels
    middle = place_of_cut(boxes.low, boxes.high)
    is_upper = (lane_numbers(boxes.bound.size) >> level) & 1 == 1
    end, start = domain.cut(middle, boxes.low, boxes.high)
    low = xp.where(chosen & is_upper, start, boxes.low)
    high = xp.where(chosen & ~is_upper, end, boxes.high)
    scores = xp.where(chosen, _SCORE_LEFT * boxes.split_score, boxes.split_score)
    if not domain.integers:
        return Boxes(low, high, scores, boxes.bound)
    return boxes._replace(split_score=xp.where(low < high, scores, 0)).narrowed(low, high)


def cut_into_lanes(domain: Domain, parents: Boxes, levels: Array) -> Boxes:
    """Each box fills 2^levels lanes, and every lane gets a different piece of it.

    `levels` is one number, or one for each lane.
    """
    cut = functools.partial(_cut, domain, levels if levels.ndim else None)
    return fori_loop(levels.max(), cut, parents)


@stage
def _parents(pool: Pool, popped: Popped, most: Array) -> tuple[Array, Array]:
    """The popped records, each in as many lanes as fill the batch, and the log of that number."""
    if placement.on_cpu():
        levels = 31 - lax.clz(jnp.maximum(lax.div(most, jnp.maximum(popped.taken, 1)), 1))
    else:
        levels = (most > 1).astype(jnp.int32)
    return popped.address[lane_numbers(pool.batch) >> levels], levels


@dataclasses.dataclass(frozen=True)
class PoolFrontier:
    """A step costs the same however few lanes it uses, so few boxes go down several levels.

    On an accelerator they are only halved: its batch would use up a budget in a few steps.
    """

    batch: int
    spare_blocks: int
    domain: Domain

    def seeded(self, roots: Boxes) -> Pool:
        return Pool.seeded(jnp.vstack(roots), 0, roots.bound, self.batch, self.spare_blocks)

    def branched(
        self, pool: Pool, tally: Tally, most: Array, is_rejected: Callable[[Array], Array]
    ) -> tuple[Pool, Branched]:
        """The pool less some boxes, and at most `most` pieces of them."""
        most = jnp.clip(most, 0, self.batch).astype(jnp.int32)
        pool, popped = pool.pop(jnp.maximum(most >> 1, jnp.minimum(most, 1)))
        address, levels = _parents(pool, popped, most)
        boxes = Boxes.of_records(pool.records_at(address))
        if placement.on_cpu():
            boxes = cut_into_lanes(self.domain, boxes, levels)
        else:
            boxes = _cut(self.domain, levels, 0, boxes)
        used, rejected = popped.taken << levels > lane_numbers(self.batch), is_rejected(boxes.bound)
        return pool, Branched(
            boxes, used & ~rejected, jnp.where(used & rejected, boxes.bound, np.inf)
        )

    def pushed(self, pool: Pool, boxes: Boxes, priority: Array) -> Pool:
        """The least `priority` goes on top, and +inf is not kept."""
        return pool.push_ranked(jnp.vstack(boxes), priority)

    def sample(self, live: Array) -> Array:
        """The lanes on which to try a costly bound. Leaving some out would save nothing."""
        return live


class Stack(NamedTuple):
    """Blocks of records as [row, box]. The last box of the last block is on top."""

    blocks: tuple[np.ndarray, ...]

    @property
    def size(self) -> int:
        return sum(block.shape[1] for block in self.blocks)

    def least_bound(self, dtype: np.dtype | type) -> Array:
        return np.concatenate([[np.inf], *(block[-1] for block in self.blocks)]).min().astype(dtype)

    def best_first(self) -> "Stack":
        """Sort the least bound to the top.

        Equal ones keep their order, so the search still dives.
        """
        if not self.blocks:
            return self
        records = np.hstack(self.blocks)
        return Stack((records.take(np.argsort(-records[-1], kind="stable"), axis=1),))

    @classmethod
    def in_order(cls, boxes: Boxes) -> "Stack":
        return cls((np.vstack(boxes),) if boxes.bound.size else ())

    @classmethod
    def of_boxes(cls, boxes: Boxes) -> "Stack":
        return cls.in_order(boxes).best_first()

    def boxes(self, problem: Problem) -> Boxes:
        none = np.zeros((Boxes.record_rows(problem), 0), problem.dtype)
        return Boxes.of_records(np.hstack([none, *self.blocks]))

    def in_blocks(self, rows: int, batch: int, dtype: np.dtype) -> dict[str, np.ndarray]:
        """The `blocks` and `references` of a pool that holds the same boxes in the same order."""
        size = self.size
        records = np.hstack([*self.blocks, np.zeros((rows, -size % batch), dtype)])
        blocks = records.reshape(rows, -1, batch).swapaxes(0, 1)
        return {"blocks": blocks, "references": np.arange(size, dtype=np.int32) << TAG_BITS}

    @classmethod
    def of_blocks(cls, blocks: np.ndarray, references: np.ndarray) -> "Stack":
        block, lane = np.divmod(references >> TAG_BITS, blocks.shape[-1])
        return cls((np.ascontiguousarray(blocks[block, :, lane].T),) if references.size else ())


@dataclasses.dataclass(frozen=True)
class StackFrontier:
    """Few boxes are cut into about `fill` pieces, and many are halved, up to a `batch`."""

    fill: int
    batch: int
    domain: Domain

    def seeded(self, roots: Boxes) -> Stack:
        return Stack((np.vstack(roots),))

    def branched(
        self, stack: Stack, tally: Tally, most: Array, is_rejected: Callable[[Array], Array]
    ) -> tuple[Stack, Branched]:
        blocks, taken = list(stack.blocks), list[np.ndarray]()
        batch = min(self.batch, max(self.fill, int(tally.nodes * _BATCH_PER_DONE)))
        wanted = max(min(int(most), batch) // 2, 1)
        while blocks and wanted:
            block = blocks.pop()
            blocks += [block[:, :-wanted]] if block.shape[1] > wanted else []
            taken.append(block[:, -wanted:])
            wanted -= int(np.count_nonzero(~is_rejected(taken[-1][-1])))
        records = np.hstack(taken[::-1])
        rejected = is_rejected(records[-1])
        # A step needs one lane, even if that one is not live.
        parents = records[:, :1] if rejected.all() else records[:, ~rejected]
        count = parents.shape[1]
        pieces = min(max(self.fill, 2 * count), int(most)) // count
        levels = 0 if rejected.all() else pieces.bit_length() - 1
        copies = Boxes.of_records(np.repeat(parents, 2**levels, axis=1))
        boxes = cut_into_lanes(self.domain, copies, np.int32(levels))
        if self.domain.integers and levels:
            boxes = Boxes(*(field[..., boxes.bound < np.inf] for field in boxes))
        elif tally.fun < np.inf and levels:
            boxes = with_shells(boxes, tally.x, min(int(most), self.batch))
        live = np.full(boxes.bound.shape, not rejected.all())
        return Stack(tuple(blocks)), Branched(boxes, live, least(records[-1], rejected))

    def pushed(self, stack: Stack, boxes: Boxes, priority: Array) -> Stack:
        kept = np.flatnonzero(priority < np.inf)
        block = np.vstack(boxes).take(kept[np.argsort(-priority[kept], kind="stable")], axis=1)
        return Stack((*stack.blocks, block)) if kept.size else stack

    def sample(self, live: Array) -> Array:
        # With an odd stride, the sample has pieces from both sides of every cut.
        return live & (np.arange(live.size) % (live.size // _SAMPLE | 1) == 0)


Frontier = PoolFrontier | StackFrontier
