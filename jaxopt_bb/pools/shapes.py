"""How wide a search's batch is and how deep its pool, alone and under `vmap`."""

from typing import NamedTuple

from jaxopt_bb.arrays import placement
from jaxopt_bb.problem.checks import check_count
from jaxopt_bb.runtime import backend, memory

# To save memory the batch is first narrowed to this, and then the pool is made shallower.
_NARROW_BATCH, _FEWEST_BLOCKS = 16, 4
# A block stays in a pool only while a full batch lies on top of it, which is rare with an
# accelerator's wide batches. So its pool needs room for only this many blocks.
_ACCELERATOR_DEPTH = 64
# A step that moves this many bytes takes far longer than launching its kernels, so a wider batch
# would gain nothing. A batch is not narrowed below the second number for that reason.
_BYTES_OF_A_LONG_STEP, _WIDE_ENOUGH = 2**29, 4096
# The batch of one seat in a shared batch: on a CPU, and the least and most on an accelerator.
_CPU_SEAT, _NARROWEST_SEAT, _WIDEST_SEAT = 16, 64, 1024
_SEAT_DEPTH = 2  # narrow steps leave more blocks behind, so a seat's pool is this much deeper


class Seats(NamedTuple):
    count: int  # type: ignore[assignment]
    batch: int
    spare_blocks: int


class Seating(NamedTuple):
    """The limits within which the problems of a `vmap` divide one batch among them."""

    lanes: int
    narrowest: int
    widest: int
    capacity: int | None  # as the user gave it, for each problem
    depth: int
    most_records: int  # in all pools together

    def for_problems(self, count: int) -> Seats:
        batch = min(max(self.lanes >> (count - 1).bit_length(), self.narrowest), self.widest)
        if self.capacity is not None:
            blocks = -(-self.capacity // batch)
        else:
            blocks = max(min(_SEAT_DEPTH * self.depth, self.most_records // batch), _FEWEST_BLOCKS)
        seats = min(self.lanes // batch, self.most_records // (batch * blocks))
        return Seats(max(seats, 1), batch, blocks)


class PoolShape(NamedTuple):
    batch: int
    spare_blocks: int
    seating: Seating


def check_pool_settings(batch: int | None, capacity: int | None) -> None:
    """Raise unless the two settings of the pool are usable."""
    if capacity is not None:
        check_count("capacity", capacity)
    if batch is not None:
        check_count("batch", batch)
        if batch & (batch - 1):
            raise ValueError(f"batch must be a power of two, such as 256, not {batch}.")


def _within(batch: int, capacity: int | None) -> int:
    """A small pool gets further with narrow steps."""
    while capacity is not None and batch > 1 and batch * _NARROW_BATCH > capacity:
        batch //= 2
    return batch


def pool_shape(
    batch: int | None,
    capacity: int | None,
    memory_limit: float | None,
    *,
    cpu_batch: int,
    depth: int,
    record_bytes: int,
    working_bytes: int,
    least_batch: int = 1,
) -> PoolShape:
    """By default the pool has a free block for each level of `depth`.

    `working_bytes` is what one lane of a step needs. Settings that the user gave are kept.
    """
    room, on_cpu = memory.first_buffers(memory_limit), placement.on_cpu()
    lanes = backend.tree_batch(cpu_batch)
    needed = depth if on_cpu else min(depth, _ACCELERATOR_DEPTH)
    while lanes > _WIDE_ENOUGH and lanes * working_bytes > _BYTES_OF_A_LONG_STEP:
        lanes //= 2
    while lanes > _NARROW_BATCH and capacity is None and lanes * needed * record_bytes > room:
        lanes //= 2
    while lanes > 2 and lanes * (working_bytes + _FEWEST_BLOCKS * record_bytes) > 2 * room:
        lanes //= 2
    seats = (_CPU_SEAT, lanes) if on_cpu else (_NARROWEST_SEAT, _WIDEST_SEAT)
    alone, narrowest, widest = (
        max(batch or _within(min(own, lanes), capacity), least_batch) for own in (lanes, *seats)
    )
    wanted = lanes * max(_SEAT_DEPTH * depth, capacity or 0)
    fit = int(memory.for_fixed_buffers(memory_limit) // record_bytes)
    seating = Seating(lanes, narrowest, widest, capacity, depth, min(wanted, fit))
    if capacity is not None:
        return PoolShape(alone, -(-capacity // alone), seating)
    blocks = max(min(depth, int(room // (alone * record_bytes))), _FEWEST_BLOCKS)
    return PoolShape(alone, blocks, seating)
