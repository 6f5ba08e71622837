"""At a pole on a face, a bound holds for the value that JAX computes from the sign of the zero."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import jaxopt_bb as bb

pytestmark = pytest.mark.on_host
DIVISORS = {
    "negation": lambda u: -u,
    "sum": lambda u: -u + -2 * u,
    "difference": lambda u: -u - u**3,
    "total": lambda u: jnp.sum(-u * jnp.arange(1.0, 3.0)) + -u,
    "minimum": lambda u: jnp.minimum(-u, 5),
    "where": lambda u: jnp.where(u < 5, -u, 1),
    "sum with -0.0": lambda u: -u + -0.0,
    "remainder": lambda u: lax.rem(-u, 5.0),
    "sort": lambda u: jnp.sort(jnp.stack([-u, 7 - u]))[0],
    "general power": lambda u: ((-u) ** jnp.array([3.0, 2.0]))[0],
    "erfinv": lambda u: lax.erf_inv(-u / 2),
}


@pytest.mark.parametrize("name", DIVISORS)
@pytest.mark.parametrize("face", [0.0, 2.0])
def test_a_divisor_that_falls_to_minus_zero(name, face):
    def fun(x):
        return jax.nn.sigmoid(1 / DIVISORS[name](x - face if face else x))

    low, _ = bb.enclose(fun)(face - 1, face)
    assert low <= fun(jnp.asarray(face))


@pytest.mark.parametrize("name", DIVISORS)
def test_such_a_divisor_outside_a_long_loop(name):
    def fun(x):
        divisor = DIVISORS[name](x - 2)
        term = jax.nn.sigmoid(1 / divisor)
        return lax.fori_loop(0, 40, lambda _, s: s / 2 + term + jnp.tanh((s + 5) / divisor), 0 * x)

    low, _ = bb.enclose(fun)(1.999, 2.0)
    assert low <= fun(jnp.asarray(2.0))


@pytest.mark.parametrize(
    ("divisor", "side"),
    [(lambda u: 0 - u, (0, 1)), (lambda u: -(0 - u), (0, 1)), (lambda u: -u - u**3, (-1, 0))],
)
def test_a_model_keeps_the_sign_that_its_polynomial_would_lose(divisor, side):
    sign = jnp.sign(1 / divisor(jnp.zeros(()))).item()
    result = bb.minimize(
        lambda x: -sign * jnp.tanh(1 / divisor(x[0])),
        [side, (0, 1)],
        constraints=bb.Constraint(lambda x: x @ x, upper=9),
        max_evals=100,
    )
    assert result.lower_bound <= -1


LIFTED = {
    "cube": lambda n, y: (2 - n) ** 3,
    "product": lambda n, y: (2 - n) * (1 + y**2),
    "quotient": lambda n, y: (2 - n) / (1 + y),
    "multiplied out": lambda n, y: (n - 2) * (y - 5),
    "logarithm": lambda n, y: jnp.log(1 / (n - 1)),
    "high power": lambda n, y: (-(n - 2)) ** 65,
    "sum of negated sums": lambda n, y: -(n - 2) - 3 * (n - 2),
    "general power": lambda n, y: ((-(n - 2) - (n - 2)) ** jnp.array([3.0, 2.0]))[0],
}


@pytest.mark.parametrize("side", [(0, 2), (2, 5)])
@pytest.mark.parametrize("name", LIFTED)
def test_an_integer_on_a_pole_meets_the_open_side_of_a_constraint(name, side):
    sign = jnp.sign(1 / LIFTED[name](jnp.asarray(2.0), 1.0)).item()
    row = bb.Constraint(lambda x: sign / LIFTED[name](*x), lower=1e9)
    options = {"constraints": row, "integrality": [True, False], "max_evals": 30}
    assert bb.minimize(jnp.sum, [side, (1, 2)], **options).lower_bound <= 3


def test_an_odd_exponent_in_args_gives_a_signed_pole():
    result = bb.minimize(
        lambda x, p: jnp.tanh((-(x[0] - 2)) ** p), [(1, 2)], args=(-1.0,), max_evals=100
    )
    assert result.lower_bound <= -1


@pytest.mark.parametrize("sign", [1, -1])
def test_a_substituted_variable_is_plus_zero_however_its_equation_is_written(sign):
    row = bb.Constraint(lambda x: sign * x[0] ** 2 + sign * x[1], lower=0, upper=0)
    options = {"constraints": row, "max_evals": 100}
    assert (
        bb.minimize(lambda x: -jnp.tanh(1 / x[1]), [(0, 1), (-1, 1)], **options).lower_bound <= -1
    )


@pytest.mark.parametrize(
    ("row", "side"),
    [
        (lambda n: -1 / ((2 * n - 1) * n), (0, 1)),
        (lambda n: -((-n) ** -65), (0, 3)),
        (lambda n: 1 / jnp.log(1 / n), (1, 3)),
    ],
    ids=["binary", "high power", "logarithm"],
)
def test_a_pole_that_a_rewrite_would_turn_over(row, side):
    options = {"constraints": bb.Constraint(lambda x: row(x[0]), lower=5), "integrality": True}
    assert bb.minimize(jnp.sum, [side], max_evals=30, **options).lower_bound <= side[0]


@pytest.mark.parametrize(("exponent", "end"), [(3, 0.9), (1.5, 1)])
def test_dividing_by_a_power_of_a_difference_keeps_its_relaxation(exponent, end):
    def delay(x):
        return jnp.sum(jnp.linspace(1, 2, 8) / (1 - x) ** exponent)

    demand = bb.Constraint(jnp.sum, lower=3.2)
    assert bb.minimize(delay, [(0, end)] * 8, constraints=demand, max_evals=1000).certified


def test_a_datum_of_plus_zero_has_only_one_pole():
    low, _ = bb.enclose(lambda b, t: (t**b)[0])(-1.5, -0.5, jnp.arange(3.0))
    assert low > 1e30


def test_a_base_of_minus_zero_is_positive_under_an_even_exponent():
    def fun(x):
        return (-x[0]) ** x[1] + (x[0] + 0.5) ** 2 + x[1]

    result = bb.minimize(fun, [(-1, 0), (0, 2)])
    assert result.certified and result.fun == pytest.approx(0.25, abs=1e-5)
