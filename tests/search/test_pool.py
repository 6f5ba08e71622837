import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_bb.arrays import placement
from jaxopt_bb.pools.pool import CLOSED, TAG_BITS, Pool

BATCH = 4


@jax.jit
def pop(pool):
    pool, popped = pool.pop(BATCH)
    return pool, pool.read(popped.address, 0), popped


def drained(pool):
    """Every (record, tag) in the pool, in the order popped."""
    found = []
    while pool.size:
        pool, records, popped = pop(pool)
        found += [(int(records[i]), int(popped.tag[i])) for i in reversed(range(popped.taken))]
    return found


def seeded(count):
    names = np.random.default_rng(0).permutation(count).astype(float)
    priority = np.where(names % 5 == 0, np.inf, names)
    return jax.jit(lambda *a: Pool.seeded(a[0], 3, a[1], BATCH, spare=6))(names[None], priority)


def test_seeds_come_out_by_priority():
    assert drained(seeded(23)) == [(name, 3) for name in range(23) if name % 5]


def test_a_search_visits_every_node_of_a_tree_once():
    @jax.jit
    def step(pool):
        pool, parents, popped = pop(pool)
        names = 2 * parents + popped.tag.astype(float)
        tags = jnp.where(popped.live & (names < 100), np.array([[0], [1]], np.int32), CLOSED)
        return pool.push([names], tags), jnp.where(popped.live, names, 0)

    # Heap numbering: these ten are the roots, and k has the children 2k and 2k + 1.
    roots = np.arange(10.0, 20.0)
    pool, seen = Pool.seeded(roots[None] / 2, 0, roots % 3, BATCH, spare=6), []
    while pool.size:
        assert pool.has_room
        pool, names = step(pool)
        seen += [int(name) for name in np.asarray(names) if name]
    assert sorted(seen) == list(range(10, 200))


@pytest.mark.parametrize("closed", range(BATCH + 1))
def test_peeking_reads_every_region_of_a_full_pool_once(closed):
    # A window that ran past the buffer would slide back, and a lower bound would miss a region.
    pool = Pool.holding(np.zeros((0, 1, BATCH)), np.zeros(0, np.int32), capacity=2)
    tags = np.repeat(np.array([[0], [1]], np.int32), BATCH, axis=1)
    push, names = jax.jit(Pool.push), np.arange(BATCH, dtype=float)
    pool = push(pool, [names], tags)
    tags[1, :closed] = CLOSED
    pool = push(pool, [names + BATCH], tags)
    assert not pool.has_room and pool.size == 4 * BATCH - closed

    seen = []
    for start in range(0, int(pool.size), BATCH):
        regions = jax.jit(Pool.peek)(pool, np.int32(start))
        records = pool.read(regions.address, 0)
        seen += [(int(records[i]), int(regions.tag[i])) for i in np.flatnonzero(regions.live)]
    assert seen[::-1] == drained(pool)


def test_donating_and_merging_lose_nothing():
    whole = seeded(23)
    donor, packet = jax.jit(Pool.donate)(whole, True)
    empty = Pool.holding(whole.used_blocks()[:0], whole.used_references()[:0], whole.blocks)
    receiver = jax.jit(Pool.receive)(empty, packet)
    assert receiver.size == BATCH
    assert sorted(drained(donor) + drained(receiver)) == drained(whole)
    assert sorted(drained(Pool.merge([donor, receiver]))) == drained(whole)


def references(pool):
    return pool.used_references().tolist()


@pytest.mark.parametrize("count", [1, 9, 130, 131, 390])
def test_a_donation_closes_up_a_stack_of_any_height(count):
    names = np.arange(count, dtype=float)
    pool = Pool.seeded(names[None], 0, -names, BATCH, spare=0 if count == 1 else 1)
    before, given = references(pool), min(count // 2, BATCH)
    after, packet = jax.jit(Pool.donate)(pool, True)
    assert references(after) == before[: 2 * given : 2] + before[2 * given :]
    assert packet.records[0, :given].tolist() == list(range(1, 2 * given, 2))


@pytest.mark.parametrize("share_kept", [0, 0.01, 0.6, 1])
def test_a_wide_batch_on_an_accelerator_keeps_each_region_once(share_kept, monkeypatch):
    monkeypatch.setattr(placement, "on_cpu", lambda: False)
    rng, lanes = np.random.default_rng(0), 8192
    priority = np.where(rng.random(lanes) < share_kept, rng.normal(size=lanes), np.inf)
    pool = Pool.holding(np.zeros((0, 1, lanes)), np.zeros(0, np.int32), capacity=1)
    pool = jax.jit(lambda *own: Pool.push_ranked(*own))(pool, priority[None], priority)
    stacked = priority[pool.used_references() >> TAG_BITS]
    np.testing.assert_array_equal(np.sort(stacked), np.sort(priority[priority < np.inf]))
    if share_kept:
        assert stacked.min() in stacked[-8:]
