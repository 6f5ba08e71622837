"""Sums of squares, however they are written, and sums that only look like them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxopt_bb as bb
from jaxopt_bb.posing import make_problem
from jaxopt_bb.runtime.solver import Request
from problems import madsen

pytestmark = pytest.mark.on_host

TIMES = np.linspace(0.1, 4, 30)
DATA = 2 * np.exp(-0.5 * TIMES) + 1.5 * np.exp(-3 * TIMES) + 0.01 * np.cos(40 * TIMES)
WEIGHTS = 1 + TIMES
BOUNDS = [(0.5, 5), (0.05, 1), (0.5, 5), (1, 10)]


def residuals(b, xp=jnp):
    return b[0] * xp.exp(-b[1] * TIMES) + b[2] * xp.exp(-b[3] * TIMES) - DATA


def least_sum(weights):
    def weighted(b):
        return residuals(b, np) * weights**0.5

    return 2 * optimize.least_squares(weighted, [2, 0.5, 1.5, 3], xtol=1e-15, ftol=1e-15).cost


@pytest.mark.parametrize(
    ("misfit", "weights", "outer"),
    [
        (lambda r: r @ r, 1, lambda s: s),
        (lambda r: jnp.mean(WEIGHTS * r**2), WEIGHTS, lambda s: s / 30),
        (lambda r: jnp.linalg.norm(r / WEIGHTS), WEIGHTS**-2, np.sqrt),
        (lambda r: 15 * jnp.log(sum(r[k] * r[k] for k in range(30))), 1, lambda s: 15 * np.log(s)),
    ],
)
def test_an_ill_conditioned_fit_takes_few_boxes(misfit, weights, outer):
    result = bb.minimize(lambda b: misfit(residuals(b)), BOUNDS, tol=0, rtol=1e-5)
    least = outer(least_sum(weights))
    assert result.certified and result.nodes < 20_000
    assert result.lower_bound <= least and result.fun == pytest.approx(least, rel=1e-8)


def test_a_rational_fit_is_proved_although_its_poles_cross_the_data():
    def misses(b):
        return (b[0] + b[1] * TIMES) / (1 + b[2] * TIMES + b[3] * TIMES**2) - DATA

    result = bb.minimize(lambda b: jnp.sum(misses(b) ** 2), [(0, 6), (-2, 2), (-2, 3), (-1, 1)])
    least = 2 * optimize.least_squares(misses, [3, 0, 1, 0], xtol=1e-15, ftol=1e-15).cost
    assert result.certified and result.lower_bound <= least
    assert result.fun == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("scale", [lambda s, k: k * s, lambda s, k: k * jnp.sqrt(s)])
def test_squares_with_a_negative_weight_are_maximized(scale):
    def fun(x, k):
        return scale(jnp.sum((jnp.sin(x[0] * TIMES) - x[1] * DATA) ** 2), k)

    grid = np.stack(np.meshgrid(np.linspace(0, 6, 601), [0.0, 1.0]), axis=-1).reshape(-1, 2)
    for k in (1.0, -1.0):
        result = bb.minimize(fun, [(0, 6), (0, 1)], args=(k,))
        least = jax.vmap(fun, (0, None))(grid, k).min()
        assert result.certified and result.lower_bound <= result.fun <= least + 1e-12


@pytest.mark.exhaustive
def test_a_fit_under_jit_with_traced_data():
    def misfit(b, shift):
        return jnp.sum((residuals(b) + shift) ** 2)

    def fitted(shift):
        return bb.minimize(misfit, BOUNDS, args=(shift,), method=bb.IntervalBB(second_order=True))

    result = jax.jit(fitted)(jnp.zeros(30))
    assert result.certified and result.lower_bound <= least_sum(1) <= result.fun + 1e-12


def test_a_softmax_of_two_and_a_side_of_forty_decades():
    def fun(x):
        return (jax.nn.softmax(jnp.stack([jnp.log(x[0]), -70.0]))[0] - 0.5) ** 2 + jnp.cos(x[1])

    result = bb.minimize(fun, [(1e-40, 1), (0, 4)])
    assert result.certified and np.log(result.x[0]) == pytest.approx(-70, abs=0.01)


def test_a_fit_that_stays_on_numpy_has_a_smaller_default_budget():
    cola = madsen.PROBLEMS["cola"]
    problem = make_problem(cola.fun, cola.bounds)
    on_numpy, compiled = (
        bb.IntervalBB()._plan(problem, Request(may_use_host=may))[1] for may in (True, False)
    )
    assert 100_000 <= on_numpy < compiled / 10
