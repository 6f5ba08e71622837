"""Inputs at the edge of a rewrite: each breaks a condition that the rewrite could forget."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import solve_triangular
from scipy import optimize

import jaxopt_bb as bb

exhaustive = pytest.mark.exhaustive
pytestmark = [pytest.mark.usefixtures("standard_promotion"), pytest.mark.on_host]


def assert_proved(result, least):
    assert result.certified, result.message
    assert result.lower_bound <= least + 1e-9
    assert result.fun == pytest.approx(least, abs=1e-5)


def assert_not_refuted(result, value):
    """`value` is that of some feasible point."""
    assert result.lower_bound <= value + 1e-9
    assert not result.certified or result.fun <= value + 1e-5


@pytest.mark.parametrize("seed", [1, 2])
def test_a_changepoint_between_two_fixed_levels(seed):
    t = np.arange(200.0)
    y = (t >= 123) + 0.8 * np.random.default_rng(seed).normal(size=200)

    def misfit(x):
        e = (y[:, None] - jnp.array([0.0, 1.0, x[1]])) ** 2
        return jnp.where(t[:180] < x[0], e[:180, 0], e[:180, 1]).sum() + e[180:, 2].sum()

    head = min((y[:k] ** 2).sum() + ((y[k:180] - 1) ** 2).sum() for k in range(181))
    assert_proved(bb.minimize(misfit, [(0, 180), (-5, 5)]), head + 20 * y[180:].var())


def test_a_function_of_a_fit_that_makes_a_number_of_nan():
    y = np.arange(8.0)

    def fun(x):
        hole = jnp.sqrt(jnp.abs(x[0] - 0.7312) - 1e-5)
        return jnp.where(jnp.sum((y - x[0]) ** 2) + hole > 5, 1.0, 0.0)

    assert fun(np.array([0.7312])) == 0
    assert_not_refuted(bb.minimize(fun, [(0, 5)], max_evals=3000), 0)


def well(u):
    return 1 + jnp.exp(-(((u - 2.7) / 0.03) ** 2)) + 0.8 / (1 + (u + 2) ** 2)


def triangle(x):
    return jnp.array(
        [[1 + 0.01 * x[2] * x[2], 0, 0], [0, 1, 0], [well(x[2]), 0.01 * jnp.sin(x[3]), 1]]
    )


def test_a_triangular_system_in_a_chain():
    def fun(x):
        solution = solve_triangular(triangle(x), jnp.array([1.0, 1, 0]), lower=True)
        return jnp.sum((0.3 * jnp.sin(1.5 * jnp.diff(x))) ** 2) + 2 * solution[2]

    # The other variables can equal their neighbours.
    def reduced(z):
        u, v = z
        return (0.3 * np.sin(1.5 * (v - u))) ** 2 - 2 * (
            float(well(u)) / (1 + 0.01 * u * u) + 0.01 * np.sin(v)
        )

    starts = [(2.7, 2.7 - k * np.pi / 1.5) for k in range(4)]
    least = min(optimize.minimize(reduced, z, method="Nelder-Mead", tol=1e-9).fun for z in starts)
    assert_proved(bb.minimize(fun, [(-4, 4)] * 6), least)


def test_a_part_that_is_zero_on_a_region_under_a_pole():
    def fun(x):
        level = jnp.where(jnp.sum((x[:2] - np.array([0.3, -0.4])) ** 2) < 1e-4, 0.0, -2.0)
        return jnp.tanh(-1 / (level / (1 + x[2] ** 2)))

    assert fun(np.array([0.3, -0.4, 0])) == -1
    assert_not_refuted(bb.minimize(fun, [(-1, 1)] * 3, max_evals=20_000), -1)


@pytest.mark.parametrize(
    "zero",
    [
        lambda x, data: -0.0,
        lambda x, data: -data[0],
        lambda x, data: 0.0 * (x - 2),
        lambda x, data: data[0] * (x - 2),
        lambda x, data: (-jnp.array([0.0, x]))[0],
        lambda x, data: (-jnp.zeros(2))[0],
    ],
)
def test_a_divisor_that_is_minus_zero_on_a_region(zero):
    def fun(x, data):
        return jnp.tanh(1 / jnp.where(x > 0.3, zero(x, data), 2.0))

    assert fun(0.5, np.zeros(2)) == -1
    assert bb.enclose(fun)(0.0, 1.0, np.zeros(2))[0] == -1


@pytest.mark.parametrize("room", [lambda x, a: a - x, lambda x, a: x - a, lambda x, a: 2 * x - a])
def test_a_barrier_whose_divisor_is_never_minus_zero_stays_positive(room):
    low, _ = bb.enclose(lambda x, a: 1 / jnp.maximum(room(x, a), 0))(0.0, 1.0, 0.5)
    assert low > 0.5


@exhaustive
def test_a_polynomial_in_an_open_variable_and_in_its_shift():
    def fun(t):
        return t[0] - jnp.exp(-1e6 * (t[0] - 1.92) ** 2)

    cubic = bb.Constraint(lambda t: (t**2 - 2 * t + 1) + (t - 1) ** 2 + (t - 1) ** 3, lower=2)
    assert_proved(jax.jit(lambda: bb.minimize(fun, [(0, np.inf)], constraints=cubic))(), 0.92)


CAPACITIES = {
    "quotient": lambda x, c: x / c,
    "positive divisor": lambda x, c: x / (1 + c**2 / x),
    "power": lambda x, c: (x + c) ** -3,
    "exponential": lambda x, c: jnp.exp(-x * c),
    "exponent": lambda x, c: (x / 3) ** c,
    "sum": lambda x, c: 1 / jnp.stack([x, c, x**2]).sum(axis=0),
    "saturation": lambda x, c: 1 - jnp.tanh(x * c / 10),
    "logarithm": lambda x, c: jnp.log(x / c) / 10 + 1,
    "edge of a root": lambda x, c: jnp.sqrt(x / c),
}


def cheapest_plants(usage, capacities):
    """A plant must be opened unless its capacity is infinite."""
    constraints = [
        bb.Constraint(lambda x: usage(x[:2], capacities) - x[2:], upper=0),
        bb.Constraint(lambda x: x[2] + x[3], upper=1),
    ]
    return bb.minimize(
        lambda x: 5 * x[2] + 3 * x[3],
        [(1, 2), (1, 2), (0, 1), (0, 1)],
        constraints=constraints,
        integrality=[0, 0, 1, 1],
        max_evals=1000,
    )


@pytest.mark.parametrize("name", CAPACITIES)
def test_an_infinite_capacity(name):
    assert_proved(cheapest_plants(CAPACITIES[name], np.array([np.inf, 10.0])), 3)


def test_a_capacity_that_a_division_by_zero_makes_infinite():
    result = cheapest_plants(lambda x, c: 1 / (1 + x / c), np.array([0.0, 10.0]))
    assert_proved(result, 3)


@pytest.mark.parametrize("root", [jnp.sqrt, lambda u: u**1.5], ids=["sqrt", "power"])
def test_an_infinite_capacity_on_the_edge_of_a_domain(root):
    constraints = [
        bb.Constraint(lambda x: root(x[2:] - x[:2] / np.array([np.inf, 10.0])), lower=0),
        bb.Constraint(lambda x: x[2] + x[3], upper=1),
    ]
    box = [(1, 2), (1, 2), (0, 1), (0, 1)]
    result = bb.minimize(
        lambda x: 5 * x[2] + 3 * x[3], box, constraints=constraints, integrality=[0, 0, 1, 1]
    )
    assert_proved(result, 3)


@pytest.mark.parametrize(
    "row",
    [lambda n, c: 1 / -n, lambda n, c: 5 + n * (1 / c), lambda n, c: 5 + 1 / (1 / c - 2 / c)],
    ids=["minus zero", "zero times infinity", "infinity less infinity"],
)
def test_a_pole_that_makes_no_point_feasible(row):
    constraint = bb.Constraint(lambda n: row(n, jnp.zeros(1)), lower=1)
    result = bb.minimize(jnp.sum, [(0, 3)], constraints=constraint, integrality=True, max_evals=500)
    assert not result.success


def test_a_sign_bit_whose_axes_a_vmap_has_moved():
    def fun(x):
        signs = jax.jit(jax.vmap(jnp.signbit, in_axes=1))(jnp.array([[1.0, x[0]], [1.0, 1.0]]))
        return jnp.sum(np.array([[0, -1], [1, 0]]) * signs) + 0.1 * x[0]

    result = bb.minimize(fun, [(-1, 1)], max_evals=3000)
    assert result.fun == pytest.approx(0, abs=1e-5) and result.lower_bound <= 0


def test_a_sign_bit_under_a_derivative():
    def fun(x):
        return jax.jvp(lambda u: jnp.signbit(u) * u, (x,), (1.0,))[1]

    np.testing.assert_allclose(bb.enclose(fun)(-2.0, -1.0), 1)


def test_a_scan_of_complex_numbers_without_steps():
    def fun(x):
        last, steps = jax.lax.scan(lambda z, _: (2 * z, z), x * 1j, length=0)
        return (last + jnp.sum(2 * steps)).imag

    np.testing.assert_allclose(bb.enclose(fun)(1.0, 2.0), [1, 2])


def test_the_default_fill_of_a_complex_array_has_no_imaginary_part():
    def fun(x):
        return jnp.take(jnp.array([1j, 2j, 3j]), x[0].astype(int)).imag

    assert_proved(bb.minimize(fun, [(0, 5)]), 0)


@pytest.mark.parametrize("index", [lambda x: 7, lambda x: x.astype(int)], ids=["fixed", "varying"])
def test_a_complex_fill_value(index):
    def fun(x):
        z = jnp.take(x * np.array([1j, 2j]), index(x), fill_value=2 - 3j)
        return jnp.stack([z.real, z.imag])

    for end in bb.enclose(fun)(4.2, 4.8):
        np.testing.assert_allclose(end, [2, -3])


def with_custom_slope(fun):
    wrapped = jax.custom_jvp(fun)
    wrapped.defjvp(lambda x, dx: jax.jvp(fun, x, dx))
    return wrapped


@pytest.mark.parametrize("wrap", [jax.checkpoint, with_custom_slope])
def test_a_buffer_that_an_earlier_call_closed_over_may_be_overwritten(wrap):
    def make(a):
        return wrap(jax.jit(lambda x: jnp.sum((x - a) ** 2)))

    buffer, box = np.array([1.0, 2.0]), [(-5, 5)] * 2
    bb.minimize(make(buffer), box)
    buffer[:] = 3, 4
    slack = bb.Constraint(jnp.sum, upper=100)
    result = bb.minimize(make(np.array([1.0, 2.0])), box, constraints=slack)
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-3)


def test_two_calls_that_share_their_equations_only_in_an_earlier_trace():
    def shifted(a):
        return jax.jit(lambda x, y: (x + a, jnp.sin(y)))

    def value(fun):
        # JAX cuts a jaxpr down to the part that is needed, and keeps its equations.
        return lambda x: jax.value_and_grad(jax.checkpoint(fun))(x)[0]

    def make(first, second):
        return lambda x: value(lambda u: first(u, u)[0])(x) * value(lambda u: sum(second(u, u)))(x)

    bb.enclose(make(same := shifted(0.25), same))(1.0, 1.0)
    for end in bb.enclose(make(shifted(0.25), shifted(0.75)))(1.0, 1.0):
        assert end == pytest.approx(1.25 * (1.75 + np.sin(1)))


def test_a_search_among_complex_numbers_is_refused():
    with pytest.raises(NotImplementedError, match="searchsorted"):
        bb.enclose(lambda x: jnp.searchsorted(np.array([1j, 2, 3 + 1j]), x + 0j))(0.0, 1.0)


@pytest.mark.parametrize("matrix", [lambda x: np.ones((0, 0)), lambda x: jnp.outer(x[:0], x[:0])])
def test_a_triangular_system_without_rows(matrix):
    def fun(x):
        return jnp.sum(solve_triangular(matrix(x), x[:0])) + (x[0] - 0.25) ** 2

    assert_proved(bb.minimize(fun, [(0, 1)]), 0)
