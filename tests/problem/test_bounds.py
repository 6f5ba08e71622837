import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_bb as bb
from jaxopt_bb.problem.bounds import flatten_bounds, search_box


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), (-2, 3)],
        ((0, 1), (-2, 3)),
        [[0.0, 1], np.array([-2, 3])],
        np.array([[0, 1], [-2, 3]]),
        jnp.array([[0.0, 1], [-2, 3]]),
        scipy.optimize.Bounds([0, -2], [1, 3]),
        bb.Box([0, -2], [1, 3]),
        bb.Box(np.array([0, -2]), jnp.array([1.0, 3])),
    ],
)
def test_forms_that_mean_a_vector(bounds):
    lower, upper, layout = flatten_bounds(bounds)
    assert lower.tolist() == [0, -2] and upper.tolist() == [1, 3] and lower.dtype == np.float64
    assert layout.unflatten(lower).shape == (2,)


def test_pytrees_keep_their_structure():
    _, upper, layout = flatten_bounds({"w": (np.zeros((2, 2)), 1), "b": {"c": (3, 4)}})
    x = layout.unflatten(upper)
    assert x["b"]["c"].shape == () and x["b"]["c"] == 4 and x["w"].tolist() == [[1, 1], [1, 1]]
    _, upper, layout = flatten_bounds(bb.Box((0, np.zeros(3)), (1, 2)))
    assert [leaf.tolist() for leaf in layout.unflatten(upper)] == [1, [2, 2, 2]]


def test_float32_bounds_keep_their_precision():
    assert flatten_bounds(bb.Box(np.zeros(2, np.float32), 1.0))[0].dtype == np.float32


@pytest.mark.parametrize(
    ("bounds", "complaint"),
    [
        ([(0, 1), (2, 1)], r"x\[1\] are reversed"),
        ({"k": (0, np.nan)}, r"x\['k'\] hold a NaN"),
        ([(0, 1), (np.inf, None)], r"x\[1\] are too far out"),
        ([(-1e308, 1e308)], "too far out"),
        ([], "empty"),
        ({}, "empty"),
        ([(0, 1), (0, 1, 2)], r"x\[1\] must be a \(low, high\) pair"),
        ((0, 1), r"\[\(0, 1\)\]"),
        ((np.zeros(2), np.ones(2)), "bb.Box"),
        (([0, 0], [1, 1]), "bb.Box"),
        ([("0", "1")], "real numbers"),
        (bb.Box({"a": 0}, {"b": 1}), "one structure"),
        (bb.Box(np.zeros(2), np.ones(3)), "shapes"),
        (None, "bounds must be"),
    ],
)
def test_bad_bounds_name_the_variable_or_the_remedy(bounds, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        search_box(bounds)
