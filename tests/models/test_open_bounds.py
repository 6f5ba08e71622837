"""Open sides, and maximization."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb
from jaxopt_bb import scipy as like_scipy

exhaustive = pytest.mark.exhaustive
FREE, POSITIVE = (None, None), (0, math.inf)
HYPERBOLA = bb.Constraint(lambda x: x[0] * x[1], lower=1)


def camel(x):
    return (
        (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2
        + x[0] * x[1]
        + 4 * (x[1] ** 4 - x[1] ** 2)
    )


def sisser(x, a=4.0):
    """Its mixed term grows as fast as its powers. It is least where both squares are a / 4."""
    return 3 * x[0] ** 4 - 2 * (x[0] * x[1]) ** 2 + 3 * x[1] ** 4 - a * x @ x


PROVABLE = {
    "far from zero": (lambda x: (x[0] - 1e9) ** 2 + 1, [FREE], (), 1),
    "quartic": (lambda x: x[0] ** 4 - 2 * x[0] ** 2, [FREE], (), -1),
    "camel": (camel, [FREE] * 2, (), -1.0316284534898774),
    "mixed": (sisser, [FREE] * 2, (), -4),
    "narrow well": (lambda x: -jnp.exp(-((x[0] - 300) ** 2)), [FREE], (), -1),
    "logarithm": (lambda x: x[0] / 3 - jnp.log(x[0]), [POSITIVE], (), 1 - math.log(3)),
    "decay": (lambda x: -x[0] * jnp.exp(-x[0]), [POSITIVE], (), -1 / math.e),
    "ratio": (lambda x: x[0] / (1 + x[0] ** 2), [FREE], (), -0.5),
    "wave": (lambda x: jnp.sin(x[0]), [FREE], (), -1),
    "plateau": (lambda x: jnp.maximum(1 - x[0], 0), [FREE], (), 0),
    "hyperbola": (jnp.sum, [POSITIVE] * 2, HYPERBOLA, 2),
    "can": (
        lambda x: x[0] * (x[0] + x[1]),
        [POSITIVE] * 2,
        bb.Constraint(lambda x: x[0] ** 2 * x[1], 2, 2),
        3,
    ),
    "polytope": (
        lambda x: -x @ x,
        [FREE] * 2,
        bb.Constraint(lambda x: np.array([[1.0, 1], [1, -2], [-2, 1]]) @ x, upper=3),
        -18,
    ),
}


@pytest.mark.parametrize("name", PROVABLE)
def test_a_minimum_over_open_sides_is_proved(name, compilations):
    fun, bounds, constraints, minimum = PROVABLE[name]
    result = jax.device_get(bb.minimize(fun, bounds, constraints=constraints))
    assert result.certified and result.lower_bound <= minimum + 1e-15
    assert float(result.fun) == pytest.approx(minimum, abs=1e-6) and not compilations


WITHOUT_A_MINIMIZER = {
    "line": (lambda x: x[0], [(None, 3)], (), bb.Status.UNBOUNDED),
    "cubic": (lambda x: x[0] ** 3 - x[0], [FREE], (), bb.Status.UNBOUNDED),
    "slowly": (lambda x: -jnp.log(x[0]), [(1, None)], (), bb.Status.UNBOUNDED),
    "along an equation": (
        lambda x: -x.sum(),
        [POSITIVE] * 2,
        bb.Constraint(lambda x: x[0] - 2 * x[1], 1, 1),
        bb.Status.UNBOUNDED,
    ),
    "underflow": (lambda x: jnp.exp(-x[0]), [POSITIVE], (), bb.Status.AT_INFINITY),
    "reciprocal": (lambda x: 1 / x[0] + x[1] ** 2, [(1, None), FREE], (), bb.Status.AT_INFINITY),
    "asymptote": (lambda x: x[0], [POSITIVE] * 2, HYPERBOLA, bb.Status.AT_INFINITY),
}


@pytest.mark.parametrize("name", WITHOUT_A_MINIMIZER)
def test_a_problem_without_a_minimizer_says_so(name):
    fun, bounds, constraints, status = WITHOUT_A_MINIMIZER[name]
    result = bb.minimize(fun, bounds, constraints=constraints)
    assert result.status == status and not result.certified and not result.success
    assert result.lower_bound <= (0 if status == bb.Status.AT_INFINITY else -np.inf)


def test_cancellation_far_out_is_not_taken_for_a_low_value():
    def square(x):
        return x[0] ** 4 - 2 * x[0] ** 2 * x[1] ** 2 + x[1] ** 4 + 1

    result = bb.minimize(square, [FREE] * 2, max_evals=5000)
    assert float(result.fun) == pytest.approx(1, abs=1e-3) and result.status != bb.Status.UNBOUNDED


@pytest.mark.parametrize(
    "method", ["simplicial", "intgo", "ssb", "stogo", "mcsfilter", "multistart"]
)
def test_other_methods_refuse_an_open_side(method):
    with pytest.raises(ValueError, match=r"x\[1\] must be a finite range.*method='interval'"):
        bb.minimize(jnp.sum, [(0, 1), (0, None)], method=method)


def test_lists_black_boxes_and_functions_without_enclosures_refuse_one():
    with pytest.raises(ValueError, match="finite range for a list"):
        bb.find_minima(jnp.sum, [POSITIVE])
    with pytest.raises(ValueError, match="finite range for a black box"):
        bb.minimize(bb.blackbox(np.sum), [POSITIVE])
    with pytest.raises(ValueError, match=r"cannot be enclosed.*zeta"):
        bb.minimize(lambda x: jax.lax.zeta(x[0], 1.0), [POSITIVE])


def hill(x, a=3.0):
    return jnp.log(x[0]) - x[0] / a


def test_a_maximum_has_an_upper_bound_in_its_result_its_reports_and_its_words():
    reports = []
    result = bb.maximize(hill, [POSITIVE], progress=reports.append)
    assert result.certified and result.fun <= math.log(3) - 1 + 1e-15 <= result.upper_bound
    assert (reports[-1].fun, reports[-1].upper_bound) == (result.fun, result.upper_bound)
    assert "maximum" in result.message and "upper_bound" in repr(result)
    assert "lower_bound" not in repr(result)
    assert "+inf" in bb.maximize(lambda x: x[0], [POSITIVE]).message


def test_maximize_names_what_is_wrong_with_the_function():
    with pytest.raises(TypeError, match="array of shape"):
        bb.maximize(lambda x: x, [(0, 1)] * 2)
    with pytest.raises(TypeError, match="must be a function"):
        bb.maximize(3, [(0, 1)])


def test_a_black_box_is_maximized_and_its_partial_result_has_its_own_sign():
    calls = []

    def fails_late(x):
        calls.append(x)
        return 5 - x[0] ** 2 + 0 / (200 - len(calls))

    with pytest.raises(ZeroDivisionError) as caught:
        bb.maximize(bb.blackbox(fails_late), [(-1, 2)])
    partial = caught.value.partial_result
    assert 4.9 < partial.fun <= 5 and partial.upper_bound == np.inf


def test_scipys_way_in_takes_open_sides_and_maximizes():
    seen = []
    result = like_scipy.maximize(
        lambda x: x[0] * (3 - x[0]),
        [(0, None)],
        integrality=[True],
        callback=lambda intermediate_result: seen.append(intermediate_result.fun),
    )
    assert result.certified and result.fun == seen[-1] == 2 and 2 <= result.upper_bound < 2.001


@exhaustive
def test_open_sides_under_vmap_and_the_derivative_of_a_maximum():
    def top(a):
        result = bb.maximize(hill, [POSITIVE], args=a)
        return result.fun, result

    a = jnp.array([0.5, 3.0, 4e4])
    slopes, results = jax.jit(jax.vmap(jax.grad(top, has_aux=True)))(a)
    assert results.certified.all() and (results.upper_bound >= jnp.log(a) - 1 - 1e-14).all()
    np.testing.assert_allclose([results.x[:, 0], 1 / slopes], [a, a], rtol=1e-5)


@exhaustive
def test_traced_bounds_may_be_infinite():
    def solve(upper):
        return bb.minimize(lambda x: jnp.exp(-x[0]), bb.Box(jnp.zeros(1), upper))

    results = jax.vmap(solve)(jnp.array([2.0, np.inf, -1.0]))
    assert results.status.tolist() == [
        bb.Status.PROVED,
        bb.Status.AT_INFINITY,
        bb.Status.INVALID_INPUT,
    ]


@exhaustive
def test_with_traced_bounds_a_plateau_is_told_from_an_asymptote_and_from_a_steady_fall():
    def fun(x, a):
        return a[0] * jnp.maximum(3 - x[0], 0) + a[1] / x[0] - a[2] * jnp.log(x[0])

    def solve(a, upper):
        return bb.minimize(fun, bb.Box(jnp.ones(1), upper), args=(a,), max_evals=20_000)

    results = jax.vmap(solve)(jnp.eye(3), jnp.full(3, np.inf))
    assert results.status.tolist() == [bb.Status.PROVED, bb.Status.AT_INFINITY, bb.Status.UNBOUNDED]


@exhaustive
def test_polynomials_with_traced_coefficients_are_proved_under_jit():
    def fun(x, a):
        return x[0] ** 2 + x[0] * x[1] + x[1] ** 2 - 3 * a * x[0] + x[2] ** 4 - 2 * a * x[2] ** 2

    result = jax.jit(lambda a: bb.minimize(fun, [FREE] * 3, args=a))(1.0)
    assert result.certified and result.lower_bound <= -4 and result.fun == pytest.approx(-4)


@exhaustive
def test_a_mixed_term_of_the_highest_degree_is_proved_under_jit():
    result = jax.jit(lambda a: bb.minimize(sisser, [FREE] * 2, args=a))(4.0)
    assert result.certified and result.lower_bound <= -4 and result.fun == pytest.approx(-4)


@exhaustive
def test_a_constraint_without_limits_is_lifted_under_jit():
    limits = bb.Constraint(lambda x, a: jnp.stack([x[0], x[0] ** 2]), [1, -np.inf], np.inf)
    solve = jax.jit(
        lambda a: bb.minimize(lambda x, a: a * x[0], [FREE], args=a, constraints=limits)
    )
    result = solve(2.0)
    assert result.certified and result.fun == pytest.approx(2, abs=1e-6)
