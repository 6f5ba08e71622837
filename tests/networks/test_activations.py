"""The lines around whole activations, against plain values on a fine grid."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.bounding.linear import curves
from jaxopt_bb.bounding.linear.contractor import LinearBounds
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.intervals.interval import Interval
from jaxopt_bb.posing import make_problem

WEIGHTS = np.random.default_rng(0).normal(size=(8, 16))
NAMES = "tanh sigmoid gelu silu softplus elu celu leaky_relu relu6 hard_tanh hard_silu mish"
ACTIVATIONS = {name: getattr(jax.nn, name) for name in NAMES.split()}
ACTIVATIONS["exact gelu"] = functools.partial(jax.nn.gelu, approximate=False)
ACTIVATIONS["one's own"] = lambda x: x * jnp.arctan(x) - 0.3 * abs(x)


def contractor_for(activation):
    problem = make_problem(
        lambda x: (WEIGHTS @ activation(x @ np.ones((2, 16)))).sum(), [(-1, 1)] * 2
    )
    model = model_of(problem.functions)
    return LinearBounds.of(problem, model), model.objective


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_the_line_holds_and_is_nearly_as_close_as_its_slope_allows(name):
    contractor, function = contractor_for(ACTIVATIONS[name])
    ((activation,), (table,)) = contractor.layout.tape.activations, contractor.tables
    known = function.known(np.array(activation.parameters, int))
    parameters = [Interval(*[np.full((1, 1), known[leaf])] * 2) for leaf in activation.parameters]
    rng = np.random.default_rng(1)
    middle, radius = rng.normal(size=(1, 400)) * 3, 10 ** rng.uniform(-7, 1, (1, 400))
    x = middle + radius * np.linspace(-1, 1, 401)[:, None]
    with on_host():
        (slopes, offset, error), (low, high, _) = curves.line_and_range(
            activation.formula, table, Interval(x[:1], x[-1:]), parameters
        )
    values = np.asarray(jax.jit(ACTIVATIONS[name])(x))
    missed = abs(values - slopes[0] * x - offset).max(axis=0)
    assert (missed <= error).all() and (low <= values).all() and (values <= high).all()
    assert (error <= 1.1 * missed + 1e-3 * radius + 2e-4 * np.maximum(abs(middle), 1)).all()
    assert np.median(error[radius < 1e-5]) < 1e-11


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: jnp.where(x > 0.3, jnp.sin(x) + 1, x),
        lambda x: x * jnp.sin(x),
        lambda x: x * jnp.log(x),
    ],
    ids=["jump", "waves", "undefined"],
)
def test_a_formula_that_no_table_follows_keeps_its_operations(formula):
    assert not contractor_for(formula)[0].tables


def test_formulas_that_differ_in_a_number_have_different_tables():
    slopes = [
        contractor_for(functools.partial(jax.nn.leaky_relu, negative_slope=s))[0].tables[0]
        for s in (0.1, 0.25, -1.0)
    ]
    np.testing.assert_allclose([table.least_slope for table in slopes], [0.1, 0.25, -1], rtol=1e-6)
