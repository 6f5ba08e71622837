"""Problems of the kinds that users of other optimizers have reported, in their natural forms."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import linalg, special, stats
from scipy import optimize
from scipy import stats as scipy_stats

import jaxopt_bb as bb

pytestmark = [pytest.mark.usefixtures("standard_promotion"), pytest.mark.on_host]


def assert_proved(result, least, within=1e-5):
    assert result.certified, result.message
    assert result.lower_bound <= least + 1e-9 * (1 + abs(least))
    assert abs(result.fun - least) <= within * (1 + abs(least))


def least_on_grid(fun, bounds, points):
    """By SciPy, from the best point of a grid."""
    grid = np.array(list(itertools.product(*(np.linspace(*side, points) for side in bounds))))
    start = grid[np.argmin([fun(x) for x in grid])]
    options = {"xatol": 1e-10, "fatol": 1e-13}
    return optimize.minimize(fun, start, bounds=bounds, method="Nelder-Mead", options=options).fun


def test_least_of_log_gamma():
    assert_proved(bb.minimize(lambda x: special.gammaln(x[0]), [(0.5, 5)]), -0.12148629053584961)


def test_negative_binomial_likelihood():
    counts, bounds = (
        np.random.default_rng(0).negative_binomial(3, 0.4, 40),
        [(0.1, 50), (0.01, 0.99)],
    )
    result = bb.minimize(lambda x: -jnp.sum(stats.nbinom.logpmf(counts, x[0], x[1])), bounds)
    least = least_on_grid(lambda x: -scipy_stats.nbinom.logpmf(counts, *x).sum(), bounds, 20)
    assert_proved(result, least)


@pytest.mark.parametrize("as_args", [False, True])
def test_maximum_of_a_table(as_args):
    knots = np.linspace(0, 10, 60)
    heights = np.random.default_rng(1).normal(size=60)
    if as_args:
        result = bb.minimize(
            lambda x, *table: -jnp.interp(x[0], *table), [(0, 10)], args=(knots, heights)
        )
    else:
        result = bb.minimize(lambda x: -jnp.interp(x[0], knots, heights), [(0, 10)])
    assert_proved(result, -heights.max())


def test_entry_of_a_table_at_a_computed_index():
    knots, heights = np.linspace(0, 10, 50), np.random.default_rng(1).normal(size=50)
    result = bb.minimize(lambda x: jnp.asarray(heights)[jnp.searchsorted(knots, x[0])], [(0, 9)])
    assert_proved(result, heights[:46].min())


def test_greatest_determinant_of_a_design():
    result = bb.maximize(lambda x: jnp.linalg.det(jnp.vander(x, 4)), [(-1, 1)] * 4)
    # The best points are the ends, and the roots of the slope of Legendre's cubic.
    best = abs(np.linalg.det(np.vander([-1, -(5**-0.5), 5**-0.5, 1])))
    assert result.certified and result.fun == pytest.approx(best) and result.upper_bound >= best


def test_circuit_through_complex_impedances():
    frequencies = np.logspace(1, 5, 20)

    def impedance(resistance, capacitance):
        return 1 / (1 / resistance + 1j * frequencies * capacitance)

    measured = impedance(1.2e9, 2e-12) * (1 + 0.01 * np.random.default_rng(2).normal(size=20))

    def misfit(x, xp=jnp):
        return xp.sum(xp.abs((impedance(x[0], x[1]) - measured) / np.abs(measured)) ** 2)

    result = bb.minimize(misfit, [(1e6, 1e12), (1e-15, 1e-9)])
    assert_proved(result, least_on_grid(lambda u: misfit(10**u, np), [(6, 12), (-15, -9)], 20))
    np.testing.assert_allclose(result.x, [1.2e9, 2e-12], rtol=0.02)


@pytest.mark.exhaustive
@pytest.mark.parametrize("by", ["cholesky", "solve"])
def test_gaussian_process_likelihood(by):
    places = np.array([0.0, 0.7, 1.5, 2.6, 3.3, 4.5])
    heights, bounds = np.sin(places) + 0.1 * np.cos(7 * places), [(0.2, 3), (0.2, 3)]

    def kernel(x, xp):
        return x[1] * xp.exp(-((places[:, None] - places) ** 2) / (2 * x[0] ** 2)) + 0.05 * np.eye(
            6
        )

    def by_solve(x, xp=jnp):
        matrix = kernel(x, xp)
        return heights @ xp.linalg.solve(matrix, heights) / 2 + xp.linalg.slogdet(matrix)[1] / 2

    def by_cholesky(x):
        factor = jnp.linalg.cholesky(kernel(x, jnp))
        return (
            heights @ linalg.cho_solve((factor, True), heights) / 2
            + jnp.log(jnp.diag(factor)).sum()
        )

    result = bb.minimize(by_solve if by == "solve" else by_cholesky, bounds)
    assert_proved(result, least_on_grid(lambda x: by_solve(x, np), bounds, 20))


def test_solve_with_a_large_constant_matrix():
    generator = np.random.default_rng(3)
    matrix, target = generator.normal(size=(60, 60)), generator.normal(size=60)
    times, bounds = np.linspace(0, 1, 60), [(0.1, 5), (-2, 2)]

    def misfit(x, xp=jnp):
        return xp.sum((xp.linalg.solve(matrix, x[1] * xp.sin(x[0] * times)) - target) ** 2)

    assert_proved(bb.minimize(misfit, bounds), least_on_grid(lambda x: misfit(x, np), bounds, 30))


def test_expected_improvement_with_a_stored_inverse():
    places = np.linspace(0, 1, 11)
    heights = np.sin(9 * places) + places

    def kernel(a, b, xp):
        return xp.exp(-((a - b) ** 2) / (2 * 0.15**2))

    inverse = np.linalg.inv(kernel(places[:, None], places, np) + 1e-6 * np.eye(11))

    def loss(x, xp=jnp, normal=stats.norm):
        k = kernel(x[0], places, xp)
        gain, deviation = (
            heights.min() - k @ inverse @ heights,
            xp.sqrt(xp.maximum(1 - k @ inverse @ k, 1e-12)),
        )
        return -(gain * normal.cdf(gain / deviation) + deviation * normal.pdf(gain / deviation))

    least = least_on_grid(lambda x: loss(x, np, scipy_stats.norm), [(0, 1)], 500)
    assert_proved(bb.minimize(loss, [(0, 1)]), least)


@pytest.mark.parametrize(
    "entropy",
    [
        lambda x: jnp.sum(x * jnp.log(x)),
        lambda x: x @ jnp.log(x),
        lambda x: jnp.sum(special.xlogy(x, x)),
        lambda x: -jnp.sum(special.entr(x)),
        lambda x: jnp.sum(jnp.log(x) * 0.5 * x * 2),
        lambda x: jnp.sum(x * (jnp.log(3 * x) - math.log(3))),
        lambda x: jnp.sum(x * jnp.log2(x)) * math.log(2),
        lambda x: jnp.sum(jnp.where(x > 0, x * jnp.log(jnp.where(x > 0, x, 1)), 0)),
        lambda x: jnp.sum((1 - x) * jnp.log1p(-x)),
        lambda x: jnp.sum(jnp.log(x**x)),
    ],
)
def test_x_log_x_however_it_is_written(entropy):
    assert_proved(bb.minimize(entropy, [(0, 1)] * 2), -2 / math.e)


def test_gibbs_energy_of_a_mixture():
    potentials, bounds = np.array([-0.3, -0.9, 0.4]), [(0, 1)] * 3

    def energy(n):
        return jnp.sum(n * (potentials + jnp.log(n / jnp.sum(n))))

    # At the best point the first two amounts are capped, or in the ratio of their weights.
    least = least_on_grid(
        lambda n: (n * (potentials + np.log(n / n.sum()))).sum(), [(1e-9, 1)] * 3, 6
    )
    assert_proved(bb.minimize(energy, bounds), least)


@pytest.mark.parametrize(
    ("fun", "bounds", "least"),
    [
        (lambda x: -jnp.sin(x[0]) / x[0], [(-10, 10)], -1),
        (lambda x: jnp.sin(3 * x[0]) / x[0], [(-10, 10)], 3 * -0.21723362821122166),
        (lambda x: jnp.sinc(x[0]), [(-3, 3)], -0.21723362821122166),
        (
            lambda x: x[0] / (x[0] + x[1]) + (x[0] - 1) ** 2 + (x[1] - 1) ** 2 / 1e9,
            [(0, 1)] * 2,
            None,
        ),
        (lambda x: jax.nn.softmax(x) @ np.array([1.0, -1, 2]), [(-300, 300)] * 3, -1),
        (lambda x: special.logsumexp(jnp.append(x, -x.sum())), [(-500, 500)] * 3, math.log(4)),
        (lambda x: 1 / (x[0] - x[0] ** 2 + 1e-9), [(0, 1)], 4),
    ],
)
def test_forms_whose_plain_enclosure_is_loose(fun, bounds, least):
    if least is None:
        least = least_on_grid(lambda x: float(fun(x)), [(0.1, 1)] * 2, 10)
    assert_proved(bb.minimize(fun, bounds), least)


def test_sharpe_ratio_with_open_bounds():
    generator = np.random.default_rng(4)
    returns, loads = generator.uniform(0.02, 0.15, 7), generator.normal(0, 0.1, (7, 10))
    covariance = loads @ loads.T

    def loss(w):
        return -(returns @ w) / (w @ covariance @ w) ** 0.5

    budget = {"type": "eq", "fun": lambda w: w.sum() - 1}
    # The ratio is quasi-concave, so a local search finds its maximum.
    least = optimize.minimize(
        loss, np.ones(7) / 7, bounds=[(0, 1)] * 7, constraints=budget, tol=1e-13
    ).fun
    assert_proved(bb.minimize(loss, [(0, None)] * 7, constraints=budget), least, 1e-4)


def epidemic(x):
    def slope(s):
        return x[0] * s * (1.4e9 - s) - x[1] * s

    def step(s, _):
        k1 = slope(s)
        k2 = slope(s + k1 / 2)
        k3 = slope(s + k2 / 2)
        s = s + (k1 + 2 * k2 + 2 * k3 + slope(s + k3)) / 6
        return s, s

    return jax.lax.scan(step, 45.0, length=12)[1]


def test_fit_whose_finite_values_are_in_a_sliver_of_the_box():
    cases = np.asarray(epidemic(jnp.array([6e-10, 0.3])))
    result = bb.minimize(lambda x: jnp.sum((epidemic(x) - cases) ** 2), [(0, 0.1), (0, 0.5)])
    assert_proved(result, 0)
    np.testing.assert_allclose(result.x, [6e-10, 0.3], rtol=1e-2)


@pytest.mark.exhaustive
def test_multistart_stops_when_it_has_its_answer():
    def misfit(x):
        return (1e-8 / (1e-8 + x[0]) - 0.5) ** 2 + (x[1] - 1) ** 2

    result = bb.minimize(misfit, [(1e-12, 1), (0, 2)], method="multistart")
    assert result.success, result.message
    np.testing.assert_allclose(result.x, [1e-8, 1], rtol=1e-5)


@pytest.mark.parametrize("is_rounded", [False, True])
def test_gear_train_with_whole_numbers_of_teeth(is_rounded):
    def error(teeth):
        return 1e6 * abs(1 / 6.931 - teeth[0] * teeth[1] / (teeth[2] * teeth[3]))

    products = np.unique(np.outer(np.arange(12, 61), np.arange(12, 61)))
    least = error([products[:, None], 1, products, 1]).min()
    assert round(least, 2) == 1.64
    fun = (lambda x: error(jnp.round(x))) if is_rounded else error
    assert_proved(bb.minimize(fun, [(12, 60)] * 4, integrality=[True] * 4), least)
