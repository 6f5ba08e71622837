"""A solution on a kink has no derivative that JAX can find, and must not get a wrong one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb

exhaustive = pytest.mark.exhaustive


def kinked(x, a, unit, height):
    return height * (jnp.abs(x / unit - a) + 0.1 * (x / unit) ** 2)


def tied(x, a, unit, height):
    """JAX takes the mean of the two slopes at the kink, which is 0 for a = 0."""
    return height * (jnp.maximum(x / unit - a, a - x / unit) + 0.1 * (x / unit) ** 2)


def stepped(x, a, unit, height):
    return height * jnp.where(x / unit < a, 10, (x / unit) ** 2)


@pytest.mark.parametrize(
    ("fun", "a", "dtype"),
    [
        (kinked, 0.3, np.float64),
        pytest.param(kinked, 0.3, np.float32, marks=exhaustive),
        pytest.param(tied, 0.0, np.float64, marks=exhaustive),
        pytest.param(stepped, 0.3, np.float64, marks=exhaustive),
    ],
)
def test_a_kink_raises_in_any_units(fun, a, dtype):
    def least(a, unit, height):
        bounds = np.array([[-unit, unit]], dtype)
        return bb.minimize_local(
            fun, np.array([unit], dtype), args=(a, unit, height), bounds=bounds
        )

    with jax.enable_x64(dtype == np.float64):
        for unit, height in [(1, 1e-7), (1, 1), (1e-9, 1), (1e6, 1e6)]:
            with pytest.raises(ValueError, match="kink"):
                jax.grad(lambda *given: least(*given).x[0])(dtype(a), dtype(unit), dtype(height))


@exhaustive
def test_a_kink_in_a_small_constraint_gives_nan_when_compiled():
    def least(a):
        above = bb.Constraint(lambda x: kinked(x[0], a, 1, 1e-7) - x[1], upper=0)
        result = bb.minimize(
            lambda x: x[1], [(-1, 1), (-1e-6, 1e-6)], constraints=above, method="multistart"
        )
        return jnp.append(result.x, result.fun)

    assert np.isnan(jax.jit(jax.jacrev(least))(0.3)).all()


@exhaustive
def test_a_root_on_a_kink_raises():
    def root(a):
        return bb.find_roots(lambda x: jnp.maximum(x - a, 2 * (x - a)), [(-1, 1)], max_roots=2).x

    with pytest.raises(ValueError, match="kink"):
        jax.jacfwd(root)(0.3)


@exhaustive
def test_a_smooth_minimizer_has_its_derivative_in_any_units():
    units = np.array([1e9, 1e-12])

    def fun(x, a):
        u, v = x / units
        return 1e-20 * (jnp.abs(u - a) ** 2 + (v - u * a) ** 2)

    def least(a):
        return bb.minimize_local(fun, units, args=(a,)).x / units

    np.testing.assert_allclose(jax.jit(jax.jacfwd(least))(2.0), [1, 4], rtol=1e-6)
