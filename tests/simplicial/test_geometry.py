import math

import jax
import numpy as np
import pytest

from jaxopt_bb.simplicial import cones
from jaxopt_bb.simplicial.edge_rules import EDGE_RULES, choose_edge, edge_ends
from jaxopt_bb.simplicial.lattice import Lattice
from jaxopt_bb.simplicial.simplex import as_points, kuhn_corners
from tests.simplicial import scalar_simplicial as scalar


def walk(rule, bounds, count):
    """Simplices met on random descents of the tree, as [lane, vertex, coordinate], and weights."""
    rng = np.random.default_rng(0)
    roots, met = list(scalar.triangulate(bounds)), []
    while len(met) < count:
        simplex = roots[rng.integers(len(roots))]
        for _ in range(20):
            met.append(simplex)
            simplex = list(scalar.bisect(rule, *simplex))[rng.integers(2)]
    return np.array([v for v, _ in met]), np.array([w for _, w in met], np.int32)


def shapes(vertices):
    return (vertices[:, 1:] - vertices[:, :1]).T.astype(np.float32)


@pytest.mark.parametrize("rule", EDGE_RULES)
def test_edge_choices_match_the_scalar_reference(rule):
    vertices, weights = walk(rule, [(0, 1)] * 4, 200)
    batched = jax.jit(lambda s, w: edge_ends(choose_edge(rule, as_points(s), w)))
    chosen = np.transpose(batched(shapes(vertices), weights.T))
    expected = [
        scalar.choose_edge(rule, *simplex) for simplex in zip(vertices, weights, strict=True)
    ]
    np.testing.assert_array_equal(chosen, expected)


def test_bounds_and_rejections_match_the_scalar_reference():
    vertices, _ = walk("first", [(0, 1), (0, 2), (-1, 0.3)], 600)
    rng = np.random.default_rng(1)
    size = np.ptp(vertices, axis=1).max(axis=1, keepdims=True)
    values = size * rng.uniform(0.1, 2.2, vertices.shape[:2])
    values[::7, 0] = 0  # the best point itself, which rules out the second bound
    expected = np.array(
        [scalar.lower_bound(*s, 2.0, 0.0) for s in zip(vertices, values, strict=True)]
    )

    bounds = jax.jit(cones.lower_bounds)(vertices.T, values.T, 2.0, 0.0)
    assert np.all(bounds <= expected)
    assert np.all(expected - bounds < 2e-3 * size[:, 0])

    threshold = -0.01 * size
    with np.errstate(divide="ignore"):
        radii, weights = np.float32((values - threshold) / 2).T, np.float32(1 / values).T
    reject = jax.jit(lambda s, r, w: cones.is_rejected(as_points(s), list(r), list(w)))
    rejected = reject(shapes(vertices), radii, weights)
    np.testing.assert_array_equal(rejected, expected > threshold[:, 0])
    assert 0.1 < np.mean(rejected) < 0.9


@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_kuhn_simplices_are_distinct_and_fill_the_cube(n):
    paths = kuhn_corners(n).T
    corners = paths[:, 1:, None] >> np.arange(n) & 1
    assert len(set(map(tuple, paths))) == math.factorial(n)
    np.testing.assert_allclose(np.abs(np.linalg.det(corners)), 1)


@pytest.mark.parametrize("word_bits", [32, 64])
@pytest.mark.parametrize("n", range(1, 9))
def test_every_lattice_keeps_coordinates_and_bisects_them(n, word_bits):
    lattice, rng = Lattice(n, 1, word_bits), np.random.default_rng(n)
    while True:
        a, b = 2 * rng.integers(0, lattice.one // 2, (2, n, 9), endpoint=True)
        middle = (lattice.pack(a) >> 1) + (lattice.pack(b) >> 1)
        np.testing.assert_array_equal(lattice.unpack(middle), a // 2 + b // 2)
        if lattice.is_finest:
            break
        assert lattice.finer().bits > lattice.bits
        lattice = lattice.finer()
