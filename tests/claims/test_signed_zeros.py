"""At a pole on a face, a bound holds for the value that JAX computes from the sign of the zero."""

import jax
import jax.numpy as jnp
import pytest

import jaxopt_bb as bb

DIVISORS = {
    "negation": lambda u: -u,
    "sum": lambda u: -u + -2 * u,
    "difference": lambda u: -u - u**3,
    "total": lambda u: jnp.sum(-u * jnp.arange(1.0, 3.0)) + -u,
    "minimum": lambda u: jnp.minimum(-u, 5),
    "where": lambda u: jnp.where(u < 5, -u, 1),
}


@pytest.mark.parametrize("name", DIVISORS)
@pytest.mark.parametrize("face", [0.0, 2.0])
def test_a_divisor_that_falls_to_minus_zero(name, face):
    def fun(x):
        return jax.nn.sigmoid(1 / DIVISORS[name](x - face if face else x))

    low, _ = bb.enclose(fun)(face - 1, face)
    assert low <= fun(jnp.asarray(face))
