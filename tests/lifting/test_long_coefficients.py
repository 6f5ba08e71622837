from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb
from jaxopt_bb.lifting.columns import Columns


def repeated(y, factor):
    for _ in range(7):
        y = factor * y * y
    return y


@pytest.mark.parametrize(
    "divisor",
    [lambda x: repeated(x[0], -0.9) * repeated(x[1], 0.9), lambda x: (2 * x[0] * -x[1]) ** 65],
    ids=["product", "power"],
)
def test_a_pole_keeps_both_signs_when_a_product_is_too_long_for_fractions(divisor):
    rng = np.random.default_rng(1)
    weights, chosen = rng.integers(1000, 9000, 12) * 1.0, rng.integers(0, 2, 12) * 1.0

    def pole(x):
        return jnp.tanh(1 / divisor(x))

    def fun(x):
        return pole(x) + 0.5 * x[0] + 0.001 * x[2:].sum()

    result = bb.minimize(
        fun,
        [(0, 1), (1, 1.1)] + [(0, 1)] * 12,
        integrality=[1, 0] + [1] * 12,
        constraints=[
            bb.Constraint(lambda x: weights @ x[2:] - (weights @ chosen) * (1 - x[0]), 0, 0),
            bb.Constraint(pole, upper=-0.5),
        ],
        max_evals=50_000,
    )
    assert result.lower_bound <= fun(jnp.array([0, 1.0, *chosen])) < -0.99


@pytest.mark.parametrize("base", [0.001, 1000.1])
def test_a_coefficient_beyond_the_floats_leaves_a_range_open(base):
    columns = Columns([0], [1000], [])
    negative = columns.column({((0, 128),): -(Fraction(base) ** 127)})
    assert columns.range(negative) == (-np.inf, 0)
    both = columns.column({((0, 1),): Fraction(base) ** 127, ((0, 2),): 1})
    assert columns.range(both) == (0, np.inf)
