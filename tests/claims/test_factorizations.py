"""Claims about functions that factor a matrix which depends on x."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import linalg

import jaxopt_bb as bb

RIGHT = np.array([-0.5, -1.0, 0.9])


def solved(x):
    waves = jnp.cos(jnp.resize(x, 3) * np.arange(1.0, 4))
    matrix = 2 * np.eye(3) + jnp.outer(waves, waves) - 0.1
    return jnp.sum(linalg.cho_solve(linalg.cho_factor(matrix), x[0] * RIGHT))


def test_a_box_that_shrinks_is_not_lost_because_its_preconditioner_changes():
    limit = bb.Constraint(lambda x: x[0], upper=1.25)
    result = bb.minimize(solved, [(0.5, 3.5), (0.4, 3.4)], constraints=limit)
    grid = np.meshgrid(np.linspace(0.5, 1.25, 31), np.linspace(0.4, 3.4, 61))
    least = jnp.vectorize(solved, signature="(n)->()")(np.stack(grid, axis=-1)).min()
    assert result.certified and result.lower_bound <= least < result.fun + 0.01


@pytest.mark.parametrize(
    ("fun", "corner"),
    [(lambda m: jnp.linalg.slogdet(m)[0], 1.0), (jnp.linalg.det, 0.0)],
    ids=["sign", "singular"],
)
def test_a_determinant_that_hides_a_nan_is_enclosed(fun, corner):
    def hiding(x):
        return fun(jnp.diag(jnp.array([corner, 1.0, 1.0, jnp.sqrt(x)])))

    low, high = bb.enclose(hiding)(-2.0, -1.0)
    assert low <= hiding(-1.5) <= high
