"""With a fault planted in a proof, the user's own function takes the certificate away."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb
from jaxopt_bb.bounding import assessment
from jaxopt_bb.graph import model
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.lowering import primitives

traced = pytest.param(jax.jit, marks=pytest.mark.exhaustive)
eager_and_traced = pytest.mark.parametrize("run", [lambda call: call, traced], ids=["eager", "jit"])


@pytest.fixture
def planted(monkeypatch, audits_that_fired):
    """A way to plant faults, which leave nothing behind in a cache."""
    model._graphs._entries.clear()
    jax.clear_caches()
    yield monkeypatch
    model._graphs._entries.clear()
    jax.clear_caches()
    assert audits_that_fired
    audits_that_fired.clear()


def assert_withdrawn(result):
    assert result.status == bb.Status.CONTRADICTED and not result.certified and not result.success


@pytest.mark.on_host
@pytest.mark.parametrize("search", [bb.minimize, bb.maximize, bb.find_minima, bb.find_roots])
def test_a_graph_of_another_function(planted, search):
    planted.setitem(primitives._SINGLE, "sin", ops.COS)
    assert_withdrawn(search(lambda x: jnp.sin(x[0]), [(1, 5)]))


@pytest.mark.on_host
def test_a_graph_of_another_constraint(planted):
    planted.setitem(primitives._SINGLE, "sin", ops.COS)
    level = bb.Constraint(lambda x: jnp.sin(x[0]), upper=0)
    assert_withdrawn(bb.minimize(jnp.sum, [(1, 5)], constraints=level))


@pytest.mark.on_host
@eager_and_traced
def test_a_bound_that_passes_a_value(planted, run):
    right = assessment.mean_value.bounded

    def too_high(boxes, *rest):
        return right(boxes, *rest)._replace(bound=boxes.low[0] * 0 + 100)

    planted.setattr(assessment.mean_value, "bounded", too_high)
    result = run(lambda: bb.minimize(lambda x: jnp.sum((x - 0.3) ** 4), [(0, 1)]))()
    assert_withdrawn(result)
    assert result.lower_bound == -np.inf


@pytest.mark.on_host
def test_large_terms_that_cancel_in_an_equation_are_no_contradiction():
    rows = [
        bb.Constraint(lambda x: 1.1 * x[0] - 2.3 * x[1] + 0.7 * x[2], 0, 0),
        bb.Constraint(lambda x: jnp.array([x[0] + x[1], -30 * x[2]]), upper=[1e10, -1e10]),
    ]
    result = bb.minimize(lambda x: -x[0], [(0, np.inf)] * 3, constraints=rows)
    assert result.certified and result.fun == pytest.approx(-(2.3 - 0.7 / 30) / 3.4 * 1e10)
