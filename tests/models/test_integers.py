"""Integer variables, against trying every point."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb
from jaxopt_bb.problem.bounds import search_box

exhaustive = pytest.mark.exhaustive


def wavy(x, q, c):
    return x @ q @ x + c @ x + 3 * jnp.sin(x[0] * x[1])


def random_model(seed):
    rng = np.random.default_rng(seed)
    q, c, row = rng.normal(size=(4, 4)), rng.normal(size=4), rng.normal(size=4)
    points = np.array(list(itertools.product(range(-3, 4), repeat=4)), float)
    values = np.einsum("pi,ij,pj->p", points, q, points) + points @ c
    values += 3 * np.sin(points[:, 0] * points[:, 1])
    return (q, c, row), values[(points @ row) ** 2 <= 2].min()


def solved(q, c, row):
    slab = bb.Constraint(lambda x: (row @ x) ** 2, upper=2)
    return bb.minimize(wavy, [(-3.5, 3.9)] * 4, args=(q, c), constraints=slab, integrality=True)


@pytest.mark.parametrize("seed", range(4))
def test_a_nonconvex_integer_model_has_the_least_of_all_its_points(seed):
    data, least = random_model(seed)
    result = solved(*data)
    assert result.certified and float(result.fun) == pytest.approx(least, abs=1e-9)
    assert result.lower_bound <= least + 1e-12 and (result.x == np.rint(result.x)).all()


@exhaustive
def test_the_same_under_vmap():
    data, least = zip(*map(random_model, range(4)), strict=True)
    results = jax.vmap(solved)(*map(np.array, zip(*data, strict=True)))
    assert results.certified.all() and (results.x == np.rint(results.x)).all()
    np.testing.assert_allclose(results.fun, least, atol=1e-9)


def mixed(p, a=2.4):
    return (p["n"] - a) ** 2 + (p["x"] - a * p["n"]) ** 2 + p["x"]


MIXED = {"n": (0, None), "x": (-9, 9)}


def test_a_set_of_names_and_an_open_integer():
    result = bb.minimize(mixed, MIXED, integrality={"n"})
    assert result.certified and result.x["n"] == 1 and float(result.x["x"]) == pytest.approx(1.9)


@exhaustive
def test_the_derivative_of_a_solution_holds_its_integers():
    def solution(a):
        result = bb.minimize(mixed, MIXED, args=a, integrality={"n"})
        return jnp.array([result.x["n"], result.x["x"], result.fun])

    np.testing.assert_allclose(jax.jacfwd(solution)(2.4), [0, 1, 2 * 1.4 + 1], atol=1e-6)


def test_an_equation_without_a_whole_solution_is_infeasible():
    odd = bb.Constraint(lambda x: 2 * x[0] + 4 * x[1], 7, 7)
    result = bb.minimize(jnp.sum, [(-9, 9)] * 2, constraints=odd, integrality=True)
    assert result.status == bb.Status.INFEASIBLE and result.certified


def test_a_binary_polynomial_is_enumerated(policy):
    policy(head_start=0)
    rng, size = np.random.default_rng(0), 14
    terms, weights = rng.integers(size, size=(60, 4)), rng.normal(size=60)
    points = (np.arange(2**size)[:, None] >> np.arange(size)) & 1
    values = (2 * points[:, terms] - 1).prod(axis=2) @ weights
    result = bb.minimize(
        lambda x: (2 * x[terms] - 1).prod(axis=1) @ weights,
        [(0, 1)] * size,
        constraints=bb.Constraint(jnp.sum, 5, 5),
        integrality=True,
    )
    least = values[points.sum(axis=1) == 5].min()
    assert result.statistics["enumeration"].achieved["bound"] == pytest.approx(least)
    assert result.certified and result.lower_bound <= least and result.nodes < 5
    assert float(result.fun) == pytest.approx(least, abs=1e-12)


@pytest.mark.parametrize("method", [None, pytest.param("multistart", marks=exhaustive)])
def test_a_black_box_sees_whole_numbers_only(method):
    seen = []

    def fun(x):
        seen.append(x)
        return np.sum((x - [3.3, -6.8, 0.25]) ** 2)

    mask = [True, True, False]
    result = bb.minimize(bb.blackbox(fun), [(-20.5, 20)] * 3, integrality=mask, method=method)
    integers = np.array(seen)[:, :2]
    assert (integers == np.rint(integers)).all() and abs(integers).max() <= 20
    np.testing.assert_allclose(result.x, [3, -7, 0.25], atol=1e-4)


@pytest.mark.parametrize(
    ("bounds", "mask", "places"),
    [
        ([(0, 1)] * 3, [1, 0, 1], (0, 2)),
        ([(0, 1)] * 2, np.array([False, True]), (1,)),
        ([(0, 1)] * 2, True, (0, 1)),
        ({"a": (np.zeros(2), 1), "b": (0, 1)}, {"a"}, (0, 1)),
        ({"a": (np.zeros(2), 1), "b": (0, 1)}, {"a": [False, True], "b": True}, (1, 2)),
        (bb.Box((0, np.zeros(2)), (1, 1)), (False, True), (1, 2)),
    ],
)
def test_a_mask_has_the_structure_of_x(bounds, mask, places):
    assert search_box(bounds, mask).domain.integers == places


@pytest.mark.parametrize(
    ("bounds", "options", "complaint"),
    [
        ([(0.2, 0.8)], {"integrality": True}, r"x\[0\] hold no whole number"),
        ([(0, 1)] * 3, {"integrality": [1, 0]}, "each of 3 variables"),
        ([(0, 1)] * 3, {"integrality": [0, 1, 2]}, "True or False"),
        ([(0, 1)], {"integrality": "x"}, "True or False"),
        ([(0, 1)], {"integrality": {"x"}}, "only if bounds is a dict"),
        ({"a": (0, 1)}, {"integrality": {"b"}}, "names 'b'"),
        ({"a": (0, 1), "b": (0, 1)}, {"integrality": [1, 0]}, "set of names"),
        *(
            ([(0, 1)], {"integrality": True, "method": method}, "takes no integer variables")
            for method in ("simplicial", "intgo", "stogo", "mcsfilter")
        ),
    ],
)
def test_a_bad_mask_names_the_remedy(bounds, options, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        bb.minimize(lambda x: sum(jax.tree.leaves(x)).sum(), bounds, **options)
