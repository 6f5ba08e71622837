"""A run without a proof says what stood in its way, and gives only advice that applies."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb

pytestmark = pytest.mark.on_host


@pytest.mark.parametrize(
    ("fun", "words"),
    [
        (
            lambda x: jnp.expm1(x[0] - 0.3) / (x[0] - 0.3) - 2 * x[0] + x[1] ** 2,
            r"\[0.3, .*a division has a pole",
        ),
        (
            lambda x: jnp.sqrt(x[0] + 1) * jnp.log(jnp.tanh(x[0] + 1)) + x[1] ** 2,
            r"\[-1, .*a logarithm",
        ),
        (
            lambda x: jnp.floor(x[0] + 0.3) - jnp.round(x[0] - 0.2) + (x[1] - 0.2) ** 2,
            "a rounding makes the function jump.*integrality",
        ),
    ],
)
def test_an_obstacle_that_no_budget_removes_is_named(fun, words):
    result = bb.minimize(fun, [(-1, 1)] * 2, max_evals=20_000)
    assert not result.certified and "Raise" not in result.message
    assert re.search(words, result.message), result.message


def test_a_short_budget_gets_the_gap_and_the_setting_to_raise():
    def fun(x):
        return jnp.sum(jnp.sin(5 * x * jnp.roll(x, 1)) * jnp.cos(x.sum()) + x * jnp.roll(x, 2))

    result = bb.maximize(fun, [(-3, 3)] * 5, max_evals=2000)
    gap = float(result.upper_bound - result.fun)
    assert f"within {gap:.2g} of the optimum. Raise max_evals" in result.message


def test_variables_that_make_up_for_each_other_are_named():
    times = np.linspace(0, 1, 9)
    data = np.exp(times) + np.cos(9 * times)

    def misfit(x):
        return jnp.sum((x[0] * jnp.exp(x[1] * times + x[2]) - data) ** 2)

    result = bb.minimize(misfit, [(0.1, 3), (-2, 2), (-2, 2)], max_evals=2000)
    assert "x[0], x[2] can make up for each other" in result.message
