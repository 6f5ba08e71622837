"""The twin of `quadratic_forms` for dense nodes, where A may also be a chain of solves.

So the variance of a Gaussian process is bounded alike, however it is written.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.graph import dense
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.forms import twins
from jaxopt_bb.graph.forms.patterns import operands
from jaxopt_bb.graph.forms.quadratic_forms import eigenpairs
from jaxopt_bb.graph.lowering.builder import Builder
from jaxopt_bb.graph.lowering.plain import derived
from jaxopt_bb.graph.nodes import Graph, Nodes
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.matrices import Matrix, times

_MOST_FACTORS, _MOST_ROWS = 2, 1024


class _Factor(NamedTuple):
    number: int  # of its matrix
    rows: np.ndarray  # that are read, in order


def _chain(graph: Graph, k: Nodes, rows: Nodes) -> tuple[list[_Factor], np.ndarray] | None:
    """The matrices whose product takes k to the rows, and the order in which it reads k."""
    factors = []
    for _ in range(_MOST_FACTORS):
        if (found := dense.source_of(graph, rows)) is None or found[1].vectors > 1:
            return None
        factors.append(_Factor(found[1].number, rows - found[0] - 1))
        rows = graph.operands_of(np.array([found[0]]))[0]
        if np.array_equal(np.sort(rows), np.sort(k)):
            return factors, np.argsort(rows)[np.argsort(np.argsort(k))]
    return None


def _diagonalized(
    factors: list[_Factor], counts: list[int], columns: np.ndarray, dtype: np.dtype, *parts: Array
) -> list[Array]:
    """The eigenvalues, and a centre and a radius each for the eigenvectors and for what they miss.

    The first radius is zero. It keeps those rows from being read as decimals.
    """
    matrices, unread = [], (part.astype(dtype) for part in parts)
    for factor, count in zip(factors, counts, strict=True):
        matrices.append(Matrix.of(*(next(unread)[factor.rows] for _ in range(count))))
    *earlier, (centre, _, radius) = matrices
    radius = xp.zeros_like(centre) if radius is None else radius
    for matrix in reversed(earlier):
        centre, radius = times(matrix.centre, centre), matrix.spread(radius, abs(centre))
    centre, radius = centre[:, columns], radius[:, columns]
    values, vectors = eigenpairs(centre)
    missed = (centre + centre.T) / 2 - times(vectors * values, vectors.T)
    sizes = times(abs(vectors * values), abs(vectors.T)) + abs(centre) + abs(centre.T)
    doubt = rounding.of_linear_bounds(sizes, len(values))
    radius = rounding.above_sum((radius + radius.T) / 2 + doubt, 2)
    return [values, vectors.T, xp.zeros_like(vectors), missed, radius]


def recognised(builder: Builder, total: Nodes) -> Nodes:
    """A single sum, with a twin if it is such a form."""
    graph = builder.graph
    terms = operands(graph, total.ravel(), ops.SUM) if total.size == 1 else None
    pair = operands(graph, np.concatenate(terms), ops.MUL) if terms else None
    if pair is None or pair[0].size > _MOST_ROWS:
        return total
    for k, rows in (pair, pair[::-1]):
        if (chain := _chain(graph, k, rows)) is None:
            continue
        given = [builder.matrices[factor.number] for factor in chain[0]]
        parts, counts = [part for own in given for part in own], list(map(len, given))
        # An exact matrix of a constraint may yet be read as decimals.
        if builder.is_in_constraints and 1 in counts:
            return total
        dtype = np.dtype(np.float64 if builder.uses_float64 else np.float32)
        types = [((k.size,) * axes, dtype) for axes in (1, 2, 2, 2, 2)]
        diagonalize = functools.partial(_diagonalized, chain[0], counts, chain[1], dtype)
        values, vectors, none, *missed = derived(diagonalize, parts, types)
        along, rest = (
            dense.multiplied(graph, builder.matrix(*own), k.size, k[:, None])[:, 0]
            for own in ([vectors, none], missed)
        )
        squares = graph(ops.MUL, builder.nodes(values), graph(ops.SQUARE, along))
        other = graph.total(np.append(squares, graph(ops.MUL, k, rest)))
        return graph(twins.TWIN, total, other.reshape(total.shape))
    return total
