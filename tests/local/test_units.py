"""By default `minimize_local` stops at a minimum, whatever the units and wherever it starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb
from jaxopt_bb import Status

exhaustive = pytest.mark.exhaustive
WEIGHTS = np.linspace(1, 50, 120)


def test_a_black_box_with_a_tiny_gradient_reaches_its_minimum():
    result = bb.minimize_local(bb.blackbox(lambda r: (5 / r[0] - 5 / 47000) ** 2), [1e4])
    assert result.status == Status.CONVERGED and result.x[0] == pytest.approx(47000, rel=1e-6)


@pytest.mark.parametrize(("unit", "height"), [(1, 1), (1e-9, 1e12), (1e9, 1e-20)])
def test_a_black_box_leaves_a_maximum(unit, height):
    points = []

    def wells(x):
        points.append(x)
        return height * ((x[0] / unit) ** 2 - 1) ** 2

    result = bb.minimize_local(bb.blackbox(wells), [0.0])
    assert result.status == Status.CONVERGED and abs(result.x[0]) / unit == pytest.approx(1)
    assert result.nfev == len(points)


def test_a_black_box_that_is_level_at_its_start_has_not_converged():
    assert bb.minimize_local(bb.blackbox(lambda x: 1.0), [2.0]).status == Status.PLATEAU


@exhaustive
def test_a_gtol_keeps_its_meaning_for_a_black_box():
    result = bb.minimize_local(bb.blackbox(lambda x: 1e-9 * (x[0] - 3) ** 2), [0.0], gtol=1e-6)
    assert result.status == Status.CONVERGED and result.x[0] == 0


@exhaustive
@pytest.mark.parametrize("units", [(1, 1), (1e6, 1e-6)])
def test_a_black_box_leaves_a_saddle_that_no_variable_shows_and_keeps_to_its_bounds(units):
    def saddle(point):
        x, y = point / units
        assert -9 <= x <= 9 and -9 <= y <= 9
        return 5 + x**2 + y**2 + 3 * x * y + x**4 + y**4

    bounds = [(-8 * unit, 8 * unit) for unit in units]
    result = bb.minimize_local(bb.blackbox(saddle), [0.0, 0.0], bounds=bounds)
    assert result.status == Status.CONVERGED and result.fun == pytest.approx(5 - 1 / 8)


def one_saddle(x, xp=jnp):
    return xp.sum(WEIGHTS[2:] * (x[2:] - 1) ** 2) + x[0] * x[1] + x[0] ** 4 + x[1] ** 4


LARGE = [
    (lambda x: jnp.sum((x**2 - 1) ** 2), 0, 0),
    (one_saddle, 0, -1 / 8),
    (lambda x: jnp.sum(WEIGHTS * (x - 1) ** 4), 1e5, 0),  # nearly all is gained far from the end
    (lambda x: jnp.sum(jnp.diff(x) ** 2) + (x[0] - 1) ** 2 + x[-1] ** 2, 0, 1 / 121),
    (lambda x: jnp.sum(WEIGHTS[1:] * (x[1:] - 1) ** 2) + (x[0] / 1e9 - 1) ** 2 + 1, 0, 1),
]


@exhaustive
@pytest.mark.parametrize("case", range(len(LARGE)))
def test_a_large_problem_goes_on_to_a_minimum(case):
    def fun(x, case, unit):
        return jax.lax.switch(case, [each for each, _, _ in LARGE], x / unit)

    _, start, least = LARGE[case]
    for unit in (1.0, 1e-6):
        x0 = np.full(WEIGHTS.size, start * unit)
        result = bb.minimize_local(fun, x0, args=(case, unit))
        assert result.status == Status.CONVERGED and result.fun == pytest.approx(least, abs=1e-9)


@exhaustive
def test_a_large_black_box_leaves_a_saddle():
    box = bb.blackbox(lambda x: 1e-12 * one_saddle(x, np))
    result = bb.minimize_local(box, np.r_[0, 0, np.ones(WEIGHTS.size - 2)])
    assert result.status == Status.CONVERGED and 1e12 * result.fun == pytest.approx(-1 / 8)


@exhaustive
def test_a_product_of_two_variables_is_not_taken_for_unused():
    def saddle(x):
        return x[0] * x[1] + (x[0] * x[1]) ** 2 + jnp.cosh(x[2])

    assert bb.minimize_local(saddle, np.zeros(3)).fun == pytest.approx(3 / 4)
