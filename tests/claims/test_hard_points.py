"""Minima that no centre of a box falls on: on jumps, at poles, in narrow places and far out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb

exhaustive = pytest.mark.exhaustive
pytestmark = [pytest.mark.usefixtures("standard_promotion"), pytest.mark.on_host]
OPEN = (-np.inf, np.inf)


def fixed_charge(x):
    return jnp.sum(jnp.where(x > 0, 4 + x, 0) + 2 * (x - 1) ** 2)


@pytest.mark.parametrize("size", [1, 3])
def test_a_fixed_charge_is_not_paid(size):
    result = bb.minimize(fixed_charge, [(0, 10)] * size)
    assert result.certified and result.fun == 2 * size and not result.x.any()


def test_a_charge_above_a_threshold_beside_a_smooth_variable():
    def cost(x):
        return jnp.where(x[0] > 2.3, 9.0, 0) + (x[0] - 3) ** 2 + (x[1] - x[0] / 2) ** 2

    result = bb.minimize(cost, [(0, 10)] * 2)
    assert result.fun == pytest.approx(0.49, abs=1e-6) and result.x[0] <= 2.3


def test_a_constraint_that_holds_only_near_the_axes():
    centre = np.array([0.2, 0.3, 0.5, 0.6, 0.7, 0.8])
    sparse = bb.Constraint(lambda x: jnp.sum(jnp.exp(-0.5 * (x / 1e-3) ** 2)), lower=2)
    result = bb.minimize(
        lambda x: jnp.sum((x - centre) ** 2), [(0, 1)] * 6, constraints=sparse, max_evals=20_000
    )
    assert result.fun == pytest.approx(0.13, abs=1e-3) and result.lower_bound <= 0.13


def test_a_convex_quadratic_of_squares_and_a_product_needs_no_bounds():
    result = bb.minimize(lambda x: jnp.sum((x - 0.3) ** 2) + x[0] * x[1], [OPEN] * 2)
    assert result.certified and result.fun == pytest.approx(0.06, abs=1e-6)


def test_a_value_that_jax_computes_through_a_pole():
    result = bb.minimize(
        lambda x: 3 * x[0] + 1 / (1 + 1 / x[0]) + x[1] ** 2,
        [(0, np.inf), (-1, 1)],
        constraints=bb.Constraint(jnp.sum, upper=5),
        integrality=[1, 0],
        max_evals=5000,
    )
    assert result.certified and result.x[0] == 0 and result.fun == pytest.approx(0, abs=1e-6)


def test_a_pole_on_a_face_is_not_proved_by_its_limit():
    def saturating(x):
        return jax.nn.sigmoid(-2 * x[0] / (x[0] - 2))

    assert saturating(jnp.array([2.0])) == 0
    result = bb.minimize(saturating, [(1, 2)])
    assert result.lower_bound <= 0 and (result.fun == 0 or not result.certified)


def test_a_barrier_keeps_its_sign_on_both_faces():
    result = bb.minimize(lambda x: 1 / x[0] + 4 / (1 - x[0]), [(0, 1)])
    assert result.certified and result.fun == pytest.approx(9)


POINTS = np.array([[2.0, -1], [-1, 2], [1, 1]])


def logistic_loss(w, points):
    return jnp.sum(jax.nn.softplus(-points @ w))


@pytest.mark.parametrize("stretch", [(1, 1), (1, -7)])
def test_separable_data_have_their_best_weights_at_infinity(stretch):
    result = bb.minimize(logistic_loss, [OPEN] * 2, args=(POINTS * stretch,))
    assert result.status == bb.Status.AT_INFINITY and not result.success


ASYMPTOTES = {
    "beside a settled variable": lambda x: (
        logistic_loss(x[:2], np.array([[-3.0, -1], [4, 1]])) + (x[2] - 1) ** 2
    ),
    "a cone": lambda x: jnp.exp(2 * x[1] - x[0]) + jnp.exp(x[0] - 3 * x[1]) + (x[2] - 1) ** 2,
    "100 from zero": lambda x: (x[0] + x[1] - 100) ** 2 + jnp.exp(x[1] - x[0]),
    "1000 from zero": lambda x: (x[0] + x[1] - 1000) ** 2 + jnp.exp(x[1] - x[0]),
    "a parabola": lambda x: (x[1] - x[0] ** 2) ** 2 + jnp.exp(-x[0]),
    "a hyperbola": lambda x: (x[0] * x[1] - 1) ** 2 + x[0] ** 2,
    "a root": lambda x: (x[1] - (1 + x[0] ** 2) ** 0.25) ** 2 + jnp.exp(-x[0]),
}


@pytest.mark.parametrize("name", ASYMPTOTES)
def test_a_valley_that_falls_for_ever(name):
    size = 3 if name in ("beside a settled variable", "a cone") else 2
    assert bb.minimize(ASYMPTOTES[name], [OPEN] * size).status == bb.Status.AT_INFINITY


def test_a_curved_constraint_that_leads_to_infinity():
    parabola = bb.Constraint(lambda x: x[0] ** 2 - x[1], upper=0)
    result = bb.minimize(lambda x: jnp.exp(-x[0]), [OPEN] * 2, constraints=parabola)
    assert result.status == bb.Status.AT_INFINITY


@pytest.mark.parametrize("power", [2, 4])
def test_a_level_valley_that_curves_has_minimizers(power):
    assert bb.minimize(lambda x: (x[0] * x[1] - 1) ** power, [(10, np.inf), OPEN]).certified


def test_a_factor_that_only_scales_a_constraint_leads_nowhere():
    product = bb.Constraint(lambda x: x[0] * x[1], lower=0)
    assert bb.minimize(lambda x: x[1], [(10, np.inf), OPEN], constraints=product).certified


@pytest.mark.parametrize("power", [2, 4])
def test_a_level_valley_along_an_axis_has_minimizers(power):
    assert bb.minimize(lambda x: (x[1] * x[0]) ** power, [(10, np.inf), OPEN]).certified


def test_data_that_overlap_have_best_weights():
    points = np.vstack([POINTS, -POINTS, POINTS])
    result = bb.minimize(logistic_loss, [OPEN] * 2, args=(points,))
    assert result.certified and abs(result.x).max() < 2


def test_a_flat_valley_is_no_asymptote():
    result = bb.minimize(lambda x: (x[0] - 2 * x[1] - 1) ** 2, [OPEN] * 2)
    assert result.certified and result.fun == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("dtype", "side"), [(np.float32, (87.5, 88.5)), (np.float64, (709, 709.7))]
)
def test_a_minimum_near_the_largest_float_is_listed(dtype, side):
    minima = bb.find_minima(lambda x: jnp.exp(x[0]), np.array([side], dtype), method="interval")
    assert minima.count == 1 and minima.x[0, 0] == side[0]
