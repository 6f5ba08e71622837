"""Simplex geometry, for one simplex or for a batch.

A point is a sequence of coordinates, each a number or an array over the batch. The loops over
vertices and coordinates run in Python, so that XLA sees one flat loop over the batch.
"""

import functools
import itertools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

Point = Sequence[Array]
Lengths = dict[tuple[int, int], Array]


def kuhn_corners(dimension: int) -> np.ndarray:
    """Kuhn's triangulation of a cube, as [vertex, simplex] corner numbers.

    Bit k of a corner's number is its coordinate k. Each of the n! simplices is a path from corner
    0 that raises the coordinates in one order.
    """
    return kuhn_paths(np.array(list(itertools.permutations(range(dimension)))))


def kuhn_paths(orders: np.ndarray) -> np.ndarray:
    """Those of Kuhn's simplices whose orders are the rows given."""
    return np.pad(np.cumsum(1 << orders, axis=1), ((0, 0), (1, 0))).T


def edges(vertex_count: int) -> list[tuple[int, int]]:
    """The edges in the order (0, 1), (0, 2), ..., which decides ties."""
    return list(itertools.combinations(range(vertex_count), 2))


def total(terms: Iterable[Any]) -> Array:
    """A sum that does not start from a zero, which XLA could not remove."""
    return functools.reduce(operator.add, terms)


def largest(terms: Iterable[Array]) -> Array:
    """A maximum of numbers that are not NaN; `jnp.maximum` spends time on that case."""
    return functools.reduce(lambda a, b: jnp.where(a > b, a, b), terms)


def squared_distance(a: Point, b: Point) -> Array:
    return total(jnp.square(p - q) for p, q in zip(a, b, strict=True))


def squared_lengths(vertices: Sequence[Point]) -> Lengths:
    """The squared length of every edge, under both orders of its ends."""
    lengths = {}
    for i, j in edges(len(vertices)):
        lengths[i, j] = lengths[j, i] = squared_distance(vertices[i], vertices[j])
    return lengths


def as_points(offsets: Array) -> list[Point]:
    """The origin, and then the points of an array [coordinate, point, ...]."""
    dimension, count = offsets.shape[:2]
    origin = [jnp.zeros_like(offsets[0, 0])] * dimension
    return [origin, *([offsets[k, v] for k in range(dimension)] for v in range(count))]
