"""An eager search starts on NumPy, and hands over to compiled code when it is long."""

import os
import signal
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.pools.pool import Pool
from jaxopt_bb.runtime import driver
from jaxopt_bb.search.boxes.frontier import Stack
from jaxopt_bb.search.boxes.shells import with_shells
from jaxopt_bb.search.engines.boxes import histories
from problems import madsen, mcs

pytestmark = pytest.mark.on_host
exhaustive = pytest.mark.exhaustive
HANSEN = madsen.PROBLEMS["hansen"]


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def test_easy_problems_compile_nothing(compilations, tmp_path):
    jax.clear_caches()
    box, reports = [(-5, 5)] * 2, []
    watched = {"checkpoint": tmp_path / "search.npz", "progress": reports.append, "time_limit": 60}
    assert bb.minimize(himmelblau, box, **watched, devices=jax.devices()).certified and reports
    assert bb.find_minima(himmelblau, box, only_global=True).count.item() == 4
    outside = bb.Constraint(lambda x: x @ x, lower=36)
    assert bb.minimize(himmelblau, box, constraints=outside).certified
    assert bb.enclose(himmelblau)([0.0, 0.0], [1.0, 1.0])[0].item() > 0
    assert compilations == []


def test_a_run_repeats_exactly():
    first, second = (bb.minimize(HANSEN.fun, HANSEN.bounds) for _ in range(2))
    assert first.certified and repr(first) == repr(second)


def test_float32_stays_float32():
    box = bb.Box(*np.float32([[-5, -5], [5, 5]]))
    result = bb.minimize(himmelblau, box, constraints=bb.Constraint(lambda x: x[0], upper=0))
    assert result.x.dtype == result.fun.dtype == result.lower_bound.dtype == np.float32
    assert result.lower_bound <= 0 <= result.fun < 1e-3


@pytest.mark.parametrize("count", [0, 1, 8, 21])
def test_a_stack_becomes_a_pool_with_the_same_boxes_in_the_same_order(count):
    records = np.random.default_rng(0).normal(size=(7, count))
    stack = Stack(tuple(part for part in np.array_split(records, 3, axis=1) if part.size))
    pool = Pool.holding(**stack.in_blocks(7, 8, records.dtype), capacity=2)
    again = Stack.of_blocks(pool.used_blocks(), pool.used_references())
    assert pool.size == count and pool.has_room
    np.testing.assert_array_equal(np.hstack([records[:, :0], *again.blocks]), records)


def volume(low, high):
    exact = np.vectorize(Fraction)
    return (exact(high) - exact(low)).prod(axis=0).sum()


@pytest.mark.parametrize("size", [1, 2, 5])
def test_shells_fill_their_box_exactly(size):
    rng = np.random.default_rng(size)
    for _ in range(50):
        low, width = rng.normal(size=(size, 1)), rng.choice([1e-15, 1, 9], (size, 1))
        high, score = low + width, rng.random((size, 1)) * (rng.random((size, 1)) < 0.8)
        x = np.minimum(low + width * rng.choice([0, 0.01, 0.4, 1], (size, 1)), high)[:, 0]
        shells = with_shells(Boxes(low, high, score, np.zeros(1)), x, 999)
        assert volume(shells.low, shells.high) == volume(low, high)
        assert (shells.low >= low).all() and (shells.high <= high).all()
        overlaps = (shells.low[:, None] < shells.high[..., None]).all(axis=0)
        assert not np.triu(overlaps & overlaps.T, 1).any()


@pytest.fixture
def impatient(policy):
    """A search hands over after a few steps."""
    policy(patience=3e4, patience_per_group=0, without={"relaxations", "decomposition"})


@exhaustive
def test_no_minimizer_is_lost_in_the_handover(impatient, compilations):
    reports = []
    minima = bb.find_minima(HANSEN.fun, HANSEN.bounds, only_global=True, progress=reports.append)
    assert compilations and minima.certified and minima.count == 9
    assert minima.statistics["boxes"].work and minima.statistics["boxes, compiled"].work
    bounds = [report.lower_bound for report in reports]
    assert bounds == sorted(bounds) and bounds[-1] <= HANSEN.minimum + 1e-6


@exhaustive
def test_a_search_goes_from_the_host_to_several_devices(impatient):
    box, devices = [(-10, 10)] * 3, jax.devices("cpu")
    result = bb.minimize(mcs.shubert_product, box, devices=devices, method=bb.IntervalBB(batch=16))
    assert result.certified and result.fun == pytest.approx(-2709.0935, abs=1e-4)


@exhaustive
def test_ctrl_c_stops_a_search_on_the_host_and_during_the_handover(impatient, monkeypatch):
    def interrupt(*_):
        os.kill(os.getpid(), signal.SIGINT)

    def grow_interrupted(search, *grown):
        interrupt()
        return grow(search, *grown)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    grow, box = driver._Search._go_over_to, [(-10, 10)] * 2
    once = map(interrupt, [None])
    at_once = bb.minimize(mcs.shubert_product, box, progress=lambda _: next(once, None))
    histories._entries.clear()
    monkeypatch.setattr(driver._Search, "_go_over_to", grow_interrupted)
    later = bb.minimize(mcs.shubert_product, box)
    assert at_once.status == later.status == bb.Status.INTERRUPTED
    assert at_once.nit.item() <= 2 < later.nit.item() and later.lower_bound <= -186.73


@exhaustive
def test_a_checkpoint_moves_between_the_host_and_the_pool(impatient, tmp_path):
    path, nodes = tmp_path / "search.npz", 0
    for budget in (600, 2500, 2600, None):
        # Each call starts on the host again, from what the pool left.
        histories._entries.clear()
        result = bb.minimize(HANSEN.fun, HANSEN.bounds, checkpoint=path, max_evals=budget)
        assert result.lower_bound <= HANSEN.minimum + 1e-7 and result.nodes >= nodes
        nodes = result.nodes
    assert result.certified and result.fun == pytest.approx(HANSEN.minimum, abs=1e-5)


@exhaustive
def test_a_function_that_is_solved_again_and_again_is_compiled_once(policy, compilations):
    policy(patience=0, patience_per_group=5e3)
    compiled = []
    for shift in np.linspace(0, 1, 30):
        compilations.clear()
        result = bb.minimize(lambda x, a: jnp.cos(3 * x[0]) + a, [(0, 2)], args=shift)
        assert result.certified and result.fun == pytest.approx(shift - 1)
        compiled.append(bool(compilations))
    assert not compiled[0] and 1 <= sum(compiled) <= 2 and not any(compiled[-5:])
