import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb
from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.lifting.substitution import reduced
from jaxopt_bb.posing import make_problem

FREE = (None, None)


def kept(fun, bounds, constraints, integrality=None):
    problem = make_problem(fun, bounds, (), constraints, integrality)
    model = model_of(problem.functions)
    with on_host():
        return reduced(problem, model).kept.tolist()


def test_a_chain_of_definitions_is_substituted_in_any_order():
    chain = bb.Constraint(lambda x: jnp.stack([x[2] - x[1] ** 2, 2 * x[1] - jnp.sin(x[0])]), 0, 0)
    bounds = [(0, 3), (-1, 0.25), FREE]
    assert kept(lambda x: -x[2], bounds, chain) == [0]
    result = bb.minimize(lambda x: -x[2], bounds, constraints=chain)
    assert result.certified and result.x[1] <= 0.25
    np.testing.assert_allclose([np.sin(result.x[0]), *result.x[1:]], [0.5, 0.25, 0.0625], atol=1e-8)


def test_a_circle_of_definitions_keeps_a_variable_of_it():
    circle = bb.Constraint(lambda x: jnp.stack([x[0] - jnp.cos(x[1]), x[1] - jnp.cos(x[0])]), 0, 0)
    assert len(kept(lambda x: x[2], [FREE, FREE, (0, 1)], circle)) == 2


def test_an_inequality_defines_a_variable_only_if_the_objective_presses_on_it():
    above = bb.Constraint(lambda x: x[1] - x[0] ** 2, lower=0)
    assert kept(lambda x: x[1], [(-1, 1), FREE], above) == [0]
    assert kept(lambda x: -x[1], [(-1, 1), FREE], above) == [0, 1]
    assert kept(lambda x: x[1], [(-1, 1), (0.5, None)], above) == [0, 1]
    assert kept(lambda x: x[1] + jnp.sin(9 * x[1]), [(-1, 1), FREE], above) == [0, 1]
    assert kept(lambda x: x[1], [(-1, 1), FREE], above, [False, True]) == [0, 1]


def test_a_definition_without_a_value_still_excludes_its_points():
    unused = bb.Constraint(lambda x: x[1] - jnp.sqrt(x[0] - 1), 0, 0)
    result = bb.minimize(lambda x: (x[0] - 0.5) ** 2, [(0, 3), FREE], constraints=unused)
    assert result.lower_bound == pytest.approx(0.25, abs=1e-5) and result.x[0] >= 1


def test_a_free_variable_that_only_its_equation_holds_leaves_a_row_without_limits():
    logarithm = bb.Constraint(lambda x: x[1] - jnp.log(x[0]), 0, 0)
    result = bb.minimize(lambda x: (x[0] - 2) ** 2, [(-3, 3), FREE], constraints=logarithm)
    assert result.certified
    np.testing.assert_allclose(result.x, [2, np.log(2)], atol=1e-3)
