"""`minimize_local` without a method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxopt_bb as bb
from jaxopt_bb import Status

TIMES = np.linspace(0.5, 12, 25)
DATA = 240 * (1 - np.exp(-0.4 * TIMES)) + np.random.default_rng(0).normal(size=25)


def residuals(b, xp=jnp):
    return b[0] * (1 - xp.exp(-b[1] * TIMES)) - DATA


def valley(x):
    return jnp.log1p(100 * (x[1] - x[0] ** 2) ** 2) + jnp.cosh(1 - x[0])


UNITS = [([1, 1], 1), ([1e9, 1e-12], 1), ([1e12, 1e12], 1e-20), ([1e-9, 1e-9], 1e15)]


def test_a_fit_agrees_with_minpack_in_any_units():
    best = optimize.least_squares(residuals, [200, 1], args=(np,), xtol=1e-15, ftol=1e-15).x

    def squares(x, units, height):
        return height * jnp.sum(residuals(x / units) ** 2)

    for units, height in UNITS:
        units = np.array(units, float)
        result = bb.minimize_local(squares, units * [1, 1], args=(units, float(height)))
        assert result.status == Status.CONVERGED and result.nit < 100
        np.testing.assert_allclose(result.x / units, best, rtol=1e-7)


def test_any_other_function_converges_in_any_units_and_from_zero():
    def fun(x, units, height):
        return height * valley(x / units)

    for units, height in UNITS:
        for start in ([-1.2, 1], [0, 0]):
            units = np.array(units, float)
            result = bb.minimize_local(fun, units * start, args=(units, float(height)))
            assert result.status == Status.CONVERGED
            np.testing.assert_allclose(result.x / units, 1, rtol=1e-5)


def test_a_large_problem_converges_in_any_unit():
    weights = np.linspace(1, 50, 300)

    def fun(x, unit):
        return jnp.sum(weights * jnp.cosh(x / unit - 1))

    for unit in (1.0, 1e9, 1e-6):
        result = bb.minimize_local(fun, np.full(300, 2 * unit), args=(unit,))
        assert result.status == Status.CONVERGED
        np.testing.assert_allclose(result.x / unit, 1, rtol=1e-4)


@pytest.mark.parametrize(
    ("fun", "start", "statuses"),
    [
        (lambda x: jnp.exp(-x[0]) + x[1] ** 2 + 1, [1.0, 1], [Status.PLATEAU]),
        (
            lambda x: 1e-9 * x[0] + jnp.cos(x[1]),
            [1.0, 1],
            [Status.MAX_STEPS, Status.UNBOUNDED, Status.STALLED],
        ),
        (lambda x: jnp.abs(x[0] - 1) + jnp.abs(x[1] - x[0]), [3.0, 2], [Status.STALLED]),
    ],
)
def test_a_plateau_a_slope_and_a_kink_are_not_convergence(fun, start, statuses):
    assert bb.minimize_local(fun, start).status in statuses


@pytest.mark.parametrize(
    ("fun", "start", "least"),
    [
        (lambda x: (x[0] ** 2 - 1) ** 2 + jnp.cosh(x[1]), [0.0, 0], 1),  # a saddle
        (
            lambda x: -jnp.exp(-((x[0] - 1) ** 2)),
            [60.0, 5],
            -1,
        ),  # underflow, and an unused variable
        (lambda x: jnp.maximum(x[0], 0) ** 3 + jnp.cosh(x[1]), [-1.0, 1], 1),  # level by design
    ],
)
def test_a_start_without_a_slope_still_ends_at_a_minimum(fun, start, least):
    result = bb.minimize_local(fun, start)
    assert result.status == Status.CONVERGED and result.fun == pytest.approx(least, abs=1e-10)


@pytest.mark.exhaustive
def test_fits_under_vmap_keep_to_their_bounds_in_float32():
    def fitted(most):
        def squares(b):
            return jnp.sum(
                (b[0] * (1 - jnp.exp(-b[1] * TIMES.astype(np.float32))) - DATA.astype(np.float32))
                ** 2
            )

        return bb.minimize_local(
            squares, np.float32([1, 1]), bounds=bb.Box(np.float32([0, 0]), jnp.stack([most, most]))
        )

    results = jax.jit(jax.vmap(fitted))(np.float32([200, 1000]))
    assert results.success.all()
    for x, most in zip(results.x, (200, 1000), strict=True):
        best = optimize.least_squares(residuals, [150, 1], args=(np,), bounds=(0, most)).x
        np.testing.assert_allclose(x, best, rtol=2e-3)
