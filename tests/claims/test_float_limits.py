"""An offset, coarse floats and underflow give the right answer, or no success."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxopt_bb as bb

exhaustive = pytest.mark.exhaustive
pytestmark = pytest.mark.on_host
VALUES, WEIGHTS = np.random.default_rng(3).integers(10, 100, (2, 10)).astype(np.float32)
CHOICES = np.array([*itertools.product((0, 1), repeat=10)])
MOST_VALUE = (CHOICES @ VALUES)[CHOICES @ WEIGHTS <= 250].max()


def knapsack(offset):
    return bb.minimize(
        lambda x: offset - VALUES @ x,
        np.float32([(0, 1)] * 10),
        integrality=[True] * 10,
        constraints=bb.Constraint(lambda x: WEIGHTS @ x, upper=250),
    )


@pytest.mark.parametrize("offset", [0, 1e5, -1e5, 1e7])
def test_an_offset_does_not_loosen_the_gap_of_float32(offset):
    result = knapsack(offset)
    assert result.success or offset == 1e7
    if result.success:
        assert float(result.fun) == offset - MOST_VALUE < float(result.lower_bound) + 1


def two_wells(x):
    return 1e4 + (x[0] ** 2 - 1) ** 2 - 2 * jnp.exp(-1e8 * (x[0] - 1.1) ** 2)


@pytest.mark.parametrize("method", ["interval", pytest.param("simplicial", marks=exhaustive)])
def test_an_offset_hides_no_narrow_well(method):
    result = bb.minimize(two_wells, np.float32([(-3, 3)]), method=method)
    assert result.certified and result.x[0] == pytest.approx(1.1, abs=0.01)
    assert result.fun - result.lower_bound < 0.1


def test_an_offset_adds_no_entry_to_the_list_of_global_minimizers():
    minima = bb.find_minima(two_wells, np.float32([(-3, 3)]), only_global=True)
    assert minima.certified and minima.count == 1
    assert minima.x[0, 0] == pytest.approx(1.1, abs=0.01)


def test_an_offset_hides_no_well_between_steep_walls():
    result = bb.minimize(two_wells, np.float32([(-100, 100)]))
    assert result.certified and result.x[0] == pytest.approx(1.1, abs=0.01)
    assert result.fun - result.lower_bound < 0.1


@pytest.mark.parametrize("side", [(5, 5.001), (12, 12)])
def test_a_narrow_box_is_still_proved(side):
    result = bb.minimize(lambda x: jnp.exp(x[0]) + jnp.sin(x[0]), np.float32([side]))
    assert result.certified
    assert float(result.fun) == pytest.approx(np.exp(side[0]) + np.sin(side[0]), rel=1e-5)


def test_a_sum_with_an_offset_is_still_proved_by_its_parts():
    result = bb.minimize(lambda x: 300 + jnp.sum(x**2 + jnp.sin(3 * x)), np.float32([(-2, 2)] * 30))
    grid = np.linspace(-2, 2, 10**5)
    assert result.certified
    assert float(result.fun) == pytest.approx(300 + 30 * min(grid**2 + np.sin(3 * grid)), abs=0.03)


@exhaustive
def test_an_offset_makes_no_sampled_minimum_global():
    def tilted(x):
        return 1e4 + (x[0] ** 2 - 1) ** 2 + x[0] / 4

    minima = bb.find_minima(tilted, np.float32([(-2, 2)]), only_global=True, method="multistart")
    assert minima.count == 1 and minima.x[0, 0] < 0


def mean_of_timestamps(high):
    times = np.float32(1.7e9 + np.array([10, 20, 30]))
    return bb.minimize(lambda x: jnp.sum((x[0] - times) ** 2), bb.Box(np.float32([1.7e9]), high))


def test_data_that_float32_cannot_tell_apart_are_no_perfect_fit():
    result = mean_of_timestamps(1.7e9 + 600)
    assert result.status == bb.Status.PRECISION and "float64" in result.message


@pytest.mark.parametrize("scale", [1, 1e-6])
@pytest.mark.parametrize("bounds", [np.float32([(0, 2e9)]), [(1.7e9, 1.7e9 + 600)]])
def test_such_data_are_noticed_in_any_units_and_bounds(scale, bounds):
    times = np.float32(1.7e9 + np.array([10, 20, 30]))
    result = bb.minimize(lambda x, t: scale * jnp.sum((x[0] - t) ** 2), bounds, args=(times,))
    assert result.status == bb.Status.PRECISION and "float64" in result.message


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_a_side_with_few_floats_gives_no_perfect_fit(scale):
    def misfit(x):
        return scale * sum((x[0] - (1.7e9 + late)) ** 2 for late in (10, 20, 30))

    assert bb.minimize(misfit, np.float32([(1.7e9, 1.7e9 + 600)])).status == bb.Status.PRECISION


@pytest.mark.parametrize(
    ("fun", "side"),
    [
        (lambda x: 1e4 * abs(x[0] - 1000), (0, 2000)),
        (lambda x: abs(x[0] - 1000), (999.9, 1000.1)),
        (lambda x: (x[0] - 2e7) ** 2, (0, 1e8)),
    ],
)
def test_a_steep_minimum_is_still_proved_in_float32(fun, side):
    result = bb.minimize(fun, np.float32([side]))
    assert result.certified and result.fun == 0


def binomial(p):
    return p[0] ** 700 * (1 - p[0]) ** 1300


def densities(count, dtype):
    data = np.random.default_rng(0).normal(size=count).astype(dtype)
    return lambda x: jnp.prod(norm.pdf(data, x[0], np.ones((), dtype)))


def is_underflow(result):
    return not (result.success or result.certified) and all(
        word in result.message for word in ("underflow", "logarithm")
    )


@pytest.mark.parametrize(
    ("fun", "dtype"),
    [
        (binomial, np.float64),
        (densities(600, np.float64), np.float64),
        (densities(100, np.float32), np.float32),
    ],
)
@pytest.mark.parametrize("optimize", [bb.maximize, bb.minimize])
def test_a_likelihood_that_underflows_is_no_success(optimize, fun, dtype):
    assert is_underflow(optimize(fun, np.array([(0, 1)], dtype)))


@pytest.mark.parametrize(("scale", "dtype"), [(1e-200, np.float64), (1e-25, np.float32)])
def test_a_tiny_function_is_proved_in_its_own_units(scale, dtype):
    result = bb.minimize(lambda x: scale * (1 + (x[0] - 0.3) ** 2), np.array([(0, 1)], dtype))
    assert result.certified and result.x[0] == pytest.approx(0.3, abs=0.03)
    assert float(result.lower_bound) > 0.999 * scale


def test_a_tiny_likelihood_is_proved_unless_a_given_tolerance_hides_it():
    result = bb.maximize(densities(400, np.float64), [(-1, 1)])
    mean = np.random.default_rng(0).normal(size=400).mean()
    assert result.certified and result.x[0] == pytest.approx(mean, abs=1e-3)
    assert is_underflow(bb.maximize(densities(400, np.float64), [(-1, 1)], tol=1e-9))


def multinomial(counts, least=1):
    simplex = bb.Constraint(jnp.sum, least, 1)
    return bb.maximize(lambda p: jnp.prod(p**counts), [(0, 1)] * len(counts), constraints=simplex)


@pytest.mark.parametrize("least", [0, 1])
def test_infeasible_points_do_not_hide_a_tiny_likelihood(least):
    assert is_underflow(multinomial(np.array([700.0, 1300.0]), least))
    result = multinomial(np.array([30.0, 50.0, 20.0]), least)
    assert result.certified and result.upper_bound < 1.01 * result.fun
    np.testing.assert_allclose(result.x, [0.3, 0.5, 0.2], atol=0.01)


@exhaustive
def test_nor_do_they_under_jit():
    assert jax.jit(multinomial)(np.array([700.0, 1300.0])).status == bb.Status.UNDERFLOW
    result = jax.jit(multinomial)(np.array([70.0, 130.0]))
    assert result.certified and result.x[0] == pytest.approx(0.35, abs=0.01)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x[0] + x[1] - 1,
        lambda x: (x[0] + x[1] - 1) ** 4,
        lambda x: (x[0] - 0.3) ** 2 * jnp.exp(x[1]),
    ],
)
def test_a_zero_on_the_feasible_set_is_still_proved(fun, dtype):
    line = bb.Constraint(jnp.sum, 1, 1)
    result = bb.minimize(fun, np.array([(0, 1)] * 2, dtype), constraints=line)
    assert result.certified and result.fun == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("only_global", [True, pytest.param(False, marks=exhaustive)])
def test_a_list_tells_of_underflow(only_global):
    call = {"only_global": only_global, "max_evals": 5000}
    assert is_underflow(bb.find_minima(lambda p: -binomial(p), [(0, 1)], **call))


def test_a_black_box_that_gives_nothing_but_zeros_is_no_success():
    assert is_underflow(bb.maximize(bb.blackbox(binomial), [(0, 1)], max_evals=300))
    floor = bb.minimize(bb.blackbox(lambda x: max(x[0] - 0.5, 0)), [(0, 1)], max_evals=300)
    assert floor.success and floor.fun == 0


@exhaustive
def test_methods_without_proof_tell_of_underflow():
    assert is_underflow(bb.maximize(binomial, [(0, 1)], method="ssb", max_evals=500))
    assert is_underflow(bb.minimize_local(lambda p: -binomial(p), [0.5], method="cg"))


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: 0.0,
        lambda x: 0 * jnp.exp(-1e5 * x[0] ** 2),
        lambda x: jnp.maximum(x[0] - 0.9999, 0) ** 2,
        lambda x: jnp.where(x[0] > 2, binomial(x), 0),
        lambda x: x[0] ** 700,
    ],
)
def test_a_real_zero_is_still_proved(fun):
    result = bb.minimize(fun, [(0, 1)])
    assert result.certified and result.fun == pytest.approx(0, abs=1e-6)


@exhaustive
def test_each_run_of_a_vmap_is_judged_by_itself():
    def solve(count, centre):
        def fun(p):
            return jnp.exp(-count * (1 + (p[0] - centre) ** 2))

        return bb.maximize(fun, bb.Box(centre[None], centre[None] + np.float32(512)))

    results = jax.vmap(solve)(np.float32([1, 1000]), np.float32([0, 0]))
    assert results.status.tolist() == [bb.Status.PROVED, bb.Status.UNDERFLOW]
    assert results.certified.tolist() == [True, False]
    assert jax.jit(mean_of_timestamps)(np.float32(1.7e9 + 600)).status == bb.Status.PRECISION


@exhaustive
def test_a_run_that_found_no_point_does_not_call_it_the_best():
    nowhere = bb.Constraint(lambda x: x[0] ** 2, upper=-1)
    result = bb.minimize(
        jnp.sum, [(0, 1)], constraints=nowhere, method="multistart", progress=lambda _: True
    )
    assert result.fun == np.inf and "best point" not in result.message
    assert "before a feasible point" in result.message
