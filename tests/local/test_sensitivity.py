import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb


def fun(x, a):
    return (x[0] - a) ** 2 + (x[1] - x[0] * a) ** 2 + a**3


@pytest.mark.exhaustive
def test_derivatives_in_the_interior_and_on_a_face():
    def solve(a, top):
        result = bb.minimize_local(
            fun, [0.0, 0.0], args=(a,), bounds=[(-9, top), (-9, 9)], gtol=1e-10
        )
        return jnp.append(result.x, result.fun)

    jacobian = jax.jit(jax.jacrev(solve, (0, 1)))
    # Inside: x = (a, a^2) and f = a^3.
    np.testing.assert_allclose(jacobian(2.0, 5.0), [[1, 4, 12], [0, 0, 0]], atol=1e-7)
    # On the face: x = (top, top a) and f = (top - a)^2 + a^3.
    np.testing.assert_allclose(jacobian(2.0, 0.5), [[0, 0.5, 15], [1, 2, -3]], atol=1e-7)


@pytest.mark.exhaustive
def test_second_derivatives_through_a_closure():
    def least(a):
        return bb.minimize_local(lambda x: jnp.exp(x) - a * x, 0.0, gtol=1e-12).fun

    # The minimum is a - a log a.
    assert jax.jit(jax.hessian(least))(3.0) == pytest.approx(-1 / 3)


@pytest.mark.exhaustive
def test_a_kink_raises_or_when_compiled_gives_nan():
    def least(a):
        return bb.minimize_local(lambda x, a: jnp.abs(x - a), 2.0, args=(a,)).x

    with pytest.raises(ValueError, match="kink"):
        jax.grad(least)(0.3)
    assert np.isnan(jax.jit(jax.grad(least))(0.3))


@pytest.mark.exhaustive
def test_a_constrained_global_minimum_follows_its_constraint():
    def solve(radius):
        on_circle = bb.Constraint(lambda x: x @ x, radius**2, radius**2)
        result = bb.minimize(jnp.sum, [(-5, 5)] * 2, constraints=on_circle)
        return jnp.append(result.x, result.fun)

    # x = -radius (1, 1) / sqrt(2).
    np.testing.assert_allclose(jax.jit(jax.jacfwd(solve))(2.0), -np.sqrt([0.5, 0.5, 2]), atol=1e-6)


def test_a_black_box_cannot_be_differentiated():
    box = bb.blackbox(lambda x, a: (x - a) ** 2)
    with pytest.raises(TypeError, match="black box"):
        jax.eval_shape(jax.grad(lambda a: bb.minimize_local(box, 0.0, args=(a,)).fun), 1.0)
