"""The proofs of one `vmap`, which share a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb
from jaxopt_bb.pools.shapes import pool_shape
from jaxopt_bb.runtime.whole_runs import shares_of

exhaustive = pytest.mark.exhaustive
BOX, TOL = [(-2.0, 2.0)] * 2, 1e-6


def hat(x, tilt):
    """The less it is tilted, the more boxes it takes along its circular valley."""
    squared = jnp.sum(x**2)
    return squared * squared - 2 * squared + tilt * (0.6 * x[0] + 0.8 * x[1])


def minimum(tilt):
    """Along the tilt, at the least root of the derivative."""
    t = np.vectorize(lambda own: np.roots([4, 0, -4, own]).real.min())(tilt)
    return t**4 - 2 * t**2 + tilt * t


def solve(tilt, tol=TOL, max_evals=10**6, **options):
    return bb.minimize(hat, BOX, args=(tilt,), tol=tol, max_evals=max_evals, **options)


def assert_true_claims(results, tilts):
    assert np.all(results.lower_bound <= minimum(tilts))
    assert np.all(~results.certified | (abs(results.fun - minimum(tilts)) <= TOL))


@pytest.mark.exhaustive
def test_each_problem_keeps_its_own_result_and_status():
    tilts, tols, budgets = np.linspace(0.05, 1, 90), np.full(90, TOL), np.full(90, 10**6)
    tilts[[7, 40]], tols[11], budgets[[3, 40]] = 1e-5, np.nan, (30, 3000)
    results = jax.device_get(jax.vmap(solve)(tilts, tols, budgets))
    statuses = np.full(90, int(bb.Status.PROVED))
    statuses[[3, 40]], statuses[11] = bb.Status.MAX_EVALS, bb.Status.INVALID_INPUT
    np.testing.assert_array_equal(results.status, statuses)
    assert_true_claims(results, tilts)
    assert np.all(results.nfev <= budgets) and results.nfev[40] > 2900 and results.nfev[11] == 0
    assert results.nodes[7] > 50 * np.median(results.nodes)


@exhaustive
def test_a_hard_problem_among_easy_ones_does_no_more_work_than_alone():
    tilts = np.array([0.5, 1e-5, 0.7])
    together, alone = jax.jit(jax.vmap(solve))(tilts), jax.jit(solve)(tilts[1])
    assert together.certified.all() and int(together.nodes[1]) < 1.2 * int(alone.nodes)
    assert_true_claims(together, tilts)


@exhaustive
def test_nested_maps_and_derivatives():
    tilts, tols = np.array([0.2, 0.4, 0.9]), np.array([TOL, TOL / 10])
    value_and_slope = jax.value_and_grad(lambda tilt, tol: solve(tilt, tol).fun)
    values, slopes = jax.vmap(jax.vmap(value_and_slope, (0, None)), (None, 0))(tilts, tols)
    np.testing.assert_allclose(values, [minimum(tilts)] * 2, atol=TOL)
    differences = (minimum(tilts + 1e-6) - minimum(tilts - 1e-6)) / 2e-6
    np.testing.assert_allclose(slopes, [differences] * 2, atol=1e-5)


@exhaustive
def test_very_many_problems_take_turns_in_little_memory():
    tilts = np.linspace(0.3, 1, 301)
    results = jax.jit(jax.vmap(lambda tilt: solve(tilt, memory_limit=500_000)))(tilts)
    assert results.certified.all()
    assert_true_claims(results, tilts)


@exhaustive
def test_a_full_pool_ends_a_problem_with_a_valid_bound():
    tilts, method = np.array([1e-4, 0.5]), bb.IntervalBB(capacity=8)
    results = jax.vmap(lambda tilt: solve(tilt, method=method))(tilts)
    assert results.status[0] == bb.Status.POOL_FULL
    assert_true_claims(results, tilts)


@pytest.mark.parametrize("method", ["interval", "ssb"])
def test_a_vmap_of_no_problems_has_no_results(method):
    shapes = jax.eval_shape(jax.vmap(lambda tilt: solve(tilt, method=method)), np.zeros(0))
    assert shapes.x.shape == (0, 2)


@pytest.mark.parametrize("count", [2, 1000])
def test_a_larger_capacity_never_gives_a_problem_a_smaller_pool(count):
    def regions(capacity):
        sizes = {"cpu_batch": 256, "depth": 112, "record_bytes": 56, "working_bytes": 1000}
        seats = pool_shape(None, capacity, None, **sizes).seating.for_problems(count)
        return seats.batch * seats.spare_blocks

    assert all(regions(capacity) >= capacity for capacity in (1, 100, 7000, 10**5, 10**7))


@pytest.mark.parametrize("count", [1, 2, 3, 17, 129, 1000])
@pytest.mark.parametrize("fewest", [1, 64])
@pytest.mark.parametrize("cores", [1, 2, 7])
def test_the_cores_shares_cover_every_problem(count, fewest, cores):
    shares = shares_of(count, fewest, cores)
    assert shares.T.ravel()[:count].tolist() == list(range(count))
    assert shares.size < count + len(shares)
