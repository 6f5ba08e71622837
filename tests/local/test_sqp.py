import numpy as np
import pytest
import scipy.optimize

import jaxopt_bb as bb
from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.local import sqp
from jaxopt_bb.local.least_distance import nearest
from jaxopt_bb.posing import make_problem


@pytest.mark.parametrize("seed", range(10))
def test_the_nearest_point_of_a_cone_is_what_least_squares_leave(seed):
    rng = np.random.default_rng(seed)
    rows, target = rng.normal(size=(7, 5)), rng.normal(size=5)
    rows = np.vstack([rows, rows[:2]])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    point, _ = nearest(target, rows, np.zeros(9), np.zeros(9, bool), np.zeros(9))
    weights, _ = scipy.optimize.nnls(rows.T, target)
    np.testing.assert_allclose(point, target - weights @ rows, atol=1e-7)


def searched(fun, bounds, constraints, start, budget=1000):
    problem = make_problem(fun, bounds, (), constraints)
    model = model_of(problem.functions)
    with on_host():
        return sqp.minimize(problem, model, np.array(start, float), budget)


def hs71(scale=1.0, budget=1000):
    rows = [bb.Constraint(lambda x: x.prod(), lower=25), bb.Constraint(lambda x: x @ x, 40, 40)]

    def fun(x):
        return scale * (x[0] * x[3] * x[:3].sum() + x[2])

    return searched(fun, [(1, 5)] * 4, rows + rows[1:], [1, 5, 5, 1], budget)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_hock_and_schittkowskis_71_with_an_equation_twice(scale):
    x, value, _ = hs71(scale)
    assert x[0] == 1 and value / scale == pytest.approx(17.0140173, abs=1e-7)


def test_the_budget_is_kept_and_an_infeasible_point_is_not_proposed():
    assert [hs71(budget=budget)[2] for budget in (0, 1, 2)] == [0, 1, 2]
    apart = [bb.Constraint(lambda x: x @ x, upper=1), bb.Constraint(lambda x: x.sum(), lower=3)]
    assert searched(lambda x: x[0], [(None, None)] * 2, apart, [2, 2])[1] == np.inf
