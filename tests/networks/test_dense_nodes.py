"""Products with given matrices as single nodes, against JAX and against exact arithmetic."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular

import jaxopt_bb as bb
from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.intervals import matrices
from jaxopt_bb.intervals.interval import MAY_BE_UNDEFINED, Interval
from jaxopt_bb.posing import make_problem

RNG = np.random.default_rng(0)
FIRST, SQUARE, BATCH = (RNG.normal(size=shape) for shape in [(2, 16), (16, 16), (2, 8, 9)])
KERNEL = RNG.normal(size=(2, 3, 2, 5))
LOWER = np.tril(SQUARE) / 4 + 2 * np.eye(16)

# Each takes 16 hidden neurons.
PRODUCTS = {
    "from the left": lambda h: SQUARE @ h,
    "several vectors": lambda h: h.reshape(2, 8) @ BATCH[0],
    "batched": lambda h: jnp.einsum("bij,bi->jb", BATCH, h.reshape(2, 8)),
    "two axes": lambda h: jnp.einsum("ib,bij->j", h.reshape(8, 2), BATCH),
    "convolution": lambda h: lax.conv_general_dilated(
        h.reshape(1, 2, 4, 2), KERNEL, (1, 2), "SAME", None, (2, 1), ("NHWC", "HWIO", "NHWC")
    ),
    "pooling": lambda h: (
        lax.reduce_window((SQUARE @ h).reshape(4, 4), -np.inf, lax.max, (3, 2), (2, 1), "SAME")
        + lax.reduce_window(h.reshape(4, 4), 0.0, lax.add, (2, 3), (2, 1), "SAME", None, (1, 2))
    ),
    "solve": lambda h: solve_triangular(LOWER, h, lower=True),
    "transposed solve": lambda h: solve_triangular(LOWER, h, lower=True, trans=1),
    "quadratic form": lambda h: h @ SQUARE @ h,
    "form of solves": lambda h: h @ cho_solve((LOWER, True), h),
}


def model_for(fun, size=2):
    return model_of(make_problem(fun, [(-1, 1)] * size).functions)


@pytest.mark.parametrize("name", PRODUCTS)
def test_values_and_slopes_are_those_of_jax(name):
    def fun(x):
        found = jnp.ravel(PRODUCTS[name](jnp.tanh(x @ FIRST)))
        return jnp.sum(jnp.sin(found) * np.arange(1.0, found.size + 1))

    model, x = model_for(fun), np.array([0.3, -0.6])
    value, gradient = jax.jit(jax.value_and_grad(fun))(x)
    with on_host():
        values, slopes = model.objective.slopes(x[:, None], x[:, None].copy())
    assert model.is_dense
    np.testing.assert_allclose([values.low[0], values.high[0]], value, rtol=1e-7)
    np.testing.assert_allclose(np.hstack(slopes[:2]).T, [gradient] * 2, rtol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_product_holds_the_exact_one_when_its_terms_cancel(on_backend, dtype):
    rng = np.random.default_rng(1)
    weights = (rng.normal(size=(6, 200)) * 10.0 ** rng.integers(-6, 6, 200)).astype(dtype)
    x = rng.normal(size=(200, 3)).astype(dtype)
    weights[:, 100:], x[100:] = -weights[:, :100], np.nextafter(x[:100], dtype(9))
    product = on_backend(lambda w, x: matrices.product(matrices.Matrix.of(w), Interval(x, x)))
    low, high, _ = product(weights, x)
    exactly = np.vectorize(lambda value: Fraction(float(value)), otypes=[object])
    truth = exactly(weights) @ exactly(x)
    assert (exactly(low) <= truth).all() and (truth <= exactly(high)).all()
    assert (high - low < 250 * np.finfo(dtype).eps * (abs(weights) @ abs(x))).all()


@pytest.mark.parametrize("weight", [np.nan, np.inf])
def test_a_weight_that_is_not_finite_spoils_its_row_alone(weight):
    weights, x = np.array([[1.0, weight], [1.0, 2.0]]), np.array([[1.0], [0.0]])
    with on_host():
        low, high, flaws = matrices.product(matrices.Matrix.of(weights), Interval(x, x))
    assert (low[0], high[0], flaws[0]) == (-np.inf, np.inf, MAY_BE_UNDEFINED)
    assert 0.999 < low[1] < 1 < high[1] < 1.001 and not flaws[1]


def test_a_graph_has_nodes_for_neurons_and_none_for_weights():
    wide = np.random.default_rng(2).normal(size=(500, 500))
    model = model_for(lambda x: jax.nn.relu(jax.nn.relu(x @ wide[:2]) @ wide) @ wide[0])
    assert model.objective.outputs.graph.size < 5 * 500


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x @ SQUARE @ x,
        lambda x: jnp.sum((SQUARE @ x - 1) ** 2),
        lambda x: jnp.sum(SQUARE @ jnp.sin(x)),
        lambda x: SQUARE[0] @ (x * (SQUARE @ x)),
        lambda x: SQUARE[0] @ jnp.exp(SQUARE @ x),
    ],
)
def test_algebraic_models_stay_scalar(fun):
    assert not model_for(fun, 16).is_dense


def test_roots_of_a_network_are_listed():
    def fun(x):
        return x + jnp.tanh(jnp.tanh(x @ FIRST) @ SQUARE / 8) @ FIRST.T / 20 - 0.1

    roots = bb.find_roots(fun, [(-1, 1)] * 2)
    assert roots.certified and roots.count == 1
    np.testing.assert_allclose(fun(roots.x[0]), 0, atol=1e-12)
