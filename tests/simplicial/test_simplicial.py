import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxopt_bb as bb
from experiments.papers import leb
from jaxopt_bb.runtime import backend, driver
from tests.simplicial import scalar_simplicial as scalar

BOX = [(-1.0, 2.0), (0.0, 1.3)]


def cones(x, tips, depths, slopes):
    """The least of several cones: its minimum and its Lipschitz constant are known exactly."""
    return jnp.min(depths + slopes * jnp.sqrt(jnp.sum((x - tips) ** 2, axis=1)))


def random_cones(seed):
    rng = np.random.default_rng(seed)
    return rng.uniform(*np.transpose(BOX), (6, 2)), rng.normal(size=6), rng.uniform(1, 20, 6)


def solve_cones(args, tol=1e-3, max_evals=None, **pool):
    method = bb.SimplicialBB(args[2].max(), **pool)
    return bb.minimize(cones, BOX, args=args, method=method, tol=tol, max_evals=max_evals)


@settings(deadline=None, derandomize=True, max_examples=60, database=None)
@given(st.integers(0, 10**6), st.sampled_from([1e-1, 1e-3, 1e-6]), st.integers(1, 3000))
def test_the_bounds_hold_the_true_minimum_on_any_budget(seed, tol, max_evals):
    args = random_cones(seed)
    stopped, finished = solve_cones(args, tol, max_evals), solve_cones(args, tol)
    assert stopped.lower_bound <= args[1].min() <= stopped.fun
    assert stopped.nfev <= max_evals
    assert stopped.status in (bb.Status.MAX_EVALS, bb.Status.PROVED_GIVEN_LIPSCHITZ)
    assert finished.lower_bound <= args[1].min() <= finished.fun <= finished.lower_bound + tol
    assert finished.certified and "lipschitz" in finished.message
    assert finished.fun == pytest.approx(float(cones(finished.x, *args)), abs=1e-12)


def test_a_tiny_pool_grows_when_eager():
    for seed in range(10):
        args = random_cones(seed)
        result = solve_cones(args, tol=0.05, capacity=11)
        assert result.certified and result.lower_bound <= args[1].min() <= result.fun


def test_a_tiny_pool_stops_each_lane_with_a_valid_bound_when_traced():
    args = jax.tree.map(lambda *leaves: np.stack(leaves), *map(random_cones, range(40)))
    tols = np.where(np.arange(40) % 2, 1e-6, 8.0)
    tols[0] = -1
    results = jax.vmap(lambda args, tol: solve_cones(args, tol, capacity=8))(args, tols)
    assert np.all(results.lower_bound <= args[1].min(axis=1))
    assert np.all(results.status[1::2] == int(bb.Status.POOL_FULL))
    assert results.status[0] == bb.Status.INVALID_INPUT
    assert not results.certified[1::2].any() and results.certified[2::2].any()


def test_a_deep_search_moves_to_a_finer_lattice():
    args = random_cones(3)
    result = solve_cones(args, tol=1e-11)
    assert result.certified and result.lower_bound <= args[1].min() <= result.fun


def test_an_unreachable_tolerance_ends_with_a_status():
    args = random_cones(3)
    result = solve_cones(args, tol=1e-300)
    assert result.status == bb.Status.PRECISION and not result.certified
    assert args[1].min() - 1e-9 < result.lower_bound <= args[1].min()


def test_a_contradicted_constant_proves_nothing():
    result = bb.minimize(cones, BOX, args=random_cones(0), method=bb.SimplicialBB(1e-3), tol=1e-3)
    assert result.status == bb.Status.LIPSCHITZ_TOO_SMALL
    assert not result.certified and result.lower_bound == -np.inf


def test_new_values_compile_nothing(compilations):
    solve_cones(random_cones(0))
    compilations.clear()
    method = bb.SimplicialBB(25)
    bb.minimize(lambda *a: cones(*a), [(0, 1), (0, 1)], args=random_cones(1), method=method, tol=1)
    assert compilations == []


def test_the_weight_rule_builds_the_tree_of_the_scalar_reference():
    # The minimum is at a corner, so it is known from the start. Batch 8 needs several root blocks.
    def fun(x):
        return (x * np.arange(1.0, 5.0)).sum()

    method = bb.SimplicialBB(6.1, "weight", batch=8)
    result = bb.minimize(fun, [(0, 1)] * 4, method=method, tol=0.71)
    assert result.nodes == scalar.count_nodes(fun, [(0, 1)] * 4, 6.1, 0.71, "weight", best=0) > 500


def test_dixon_price_matches_the_paper_on_every_run_and_any_number_of_cores(monkeypatch):
    monkeypatch.setattr(backend, "stream_count", lambda: 3)
    monkeypatch.setattr(driver, "_CHEAP_STEPS_ALONE", 128)
    first, again = (leb.solve("dixon_price", 4, "first") for _ in range(2))
    assert first.nodes == again.nodes == pytest.approx(2_312_132, rel=0.001)
    np.testing.assert_array_equal(first.x, again.x)
    monkeypatch.setattr(backend, "stream_count", lambda: 1)
    assert leb.solve("dixon_price", 4, "first").nodes == pytest.approx(int(first.nodes), rel=0.001)


def test_streams_share_the_budget_exactly(monkeypatch):
    monkeypatch.setattr(backend, "stream_count", lambda: 3)
    monkeypatch.setattr(driver, "_CHEAP_STEPS_ALONE", 128)
    args = (random_cones(0)[0], np.zeros(6), np.full(6, 1e-3))
    result = bb.minimize(
        cones, BOX, args=args, method=bb.SimplicialBB(1), tol=1e-5, max_evals=400_001
    )
    assert result.nfev == 400_001 and result.status == bb.Status.MAX_EVALS
    assert -3 < result.lower_bound <= 0


def test_one_variable_partly_undefined_in_float32():
    with jax.enable_x64(False):
        method, bounds = bb.SimplicialBB(5, "angle"), np.float32([(-1, 3)])
        result = bb.minimize(lambda x: x - jnp.log(x), bounds, method=method, tol=1e-3)
        assert result.x.dtype == np.float32 and result.fun == pytest.approx(1, abs=1e-3)
        assert result.status == bb.Status.PARTLY_UNDEFINED and not result.certified


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"lipschitz": -1}, "lipschitz"),
        ({"lipschitz": np.nan}, "lipschitz"),
        ({"edge_rule": "last"}, "'midpoint'"),
        ({"batch": 100}, "power of two"),
        ({"capacity": 0}, "capacity"),
    ],
)
def test_bad_settings_are_refused(settings, complaint):
    with pytest.raises(ValueError, match=complaint):
        bb.SimplicialBB(**settings)


def test_nine_variables_are_refused_at_once(compilations):
    with pytest.raises(ValueError, match=r"at most 8.*interval"):
        bb.minimize(jnp.sum, [(0, 1)] * 9, method=bb.SimplicialBB(3))
    assert not any("lambda" in name for name in compilations)


def test_enclosed_gradients_need_no_constant():
    # The arctangent is also what wide vectors get wrong in JAX 0.10; see `backend`.
    def fun(x, tip):
        return jnp.arctan(jnp.sum((x - tip) ** 2) + 1)

    for seed in range(5):
        tip = random_cones(seed)[0][0]
        result = bb.minimize(fun, BOX, args=(tip,), method="simplicial")
        assert result.status == bb.Status.PROVED
        assert result.lower_bound <= np.pi / 4 <= result.fun + 1e-15 <= np.pi / 4 + 1e-6
