"""A twin for k' A k, where A is a given matrix and the entries of k are curves in x.

If A is the inverse of a kernel matrix, its huge entries nearly cancel. As a sum of squares along
its eigenvectors, only their roots do. The eigenvectors need not be exact: what they miss is kept.
"""

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.forms import twins
from jaxopt_bb.graph.forms.patterns import operands, varies
from jaxopt_bb.graph.lowering.builder import Builder
from jaxopt_bb.graph.lowering.plain import derived
from jaxopt_bb.graph.nodes import Graph, Leaf, Nodes

_FEWEST_ROWS, _MOST_ROWS = 3, 48
# With these for k, the plain formula has exact slopes, and the relaxations know it well.
_STRAIGHT = (Leaf.INPUT, ops.ADD, ops.SUB, ops.SUM, ops.NEG)


def _factors(graph: Graph, sums: Nodes) -> tuple[Nodes, Nodes] | None:
    """Both factors as [sum, term], for sums of products."""
    terms = operands(graph, sums, ops.SUM)
    if terms is None or not _FEWEST_ROWS <= len(terms) <= _MOST_ROWS:
        return None
    pair = operands(graph, np.stack(terms, axis=1).ravel(), ops.MUL)
    return (
        None if pair is None else (pair[0].reshape(len(sums), -1), pair[1].reshape(len(sums), -1))
    )


def _parts(graph: Graph, sums: Nodes) -> tuple[Nodes, Nodes] | None:
    """k as [sum, row], and A."""
    outer = _factors(graph, sums)
    for k, rows in (outer, outer[::-1]) if outer else ():
        is_curved = graph.operation_of(k) not in _STRAIGHT and varies(graph, k)
        inner = _factors(graph, rows.ravel()) if is_curved else None
        for again, entries in (
            (inner, inner[::-1]) if inner and inner[0].shape[1] == k.shape[1] else ()
        ):
            again, entries = (own.reshape(*k.shape, -1) for own in (again, entries))
            if (again == k[:, None]).all() and (entries == entries[0]).all():
                return k, entries[0]
    return None


def eigenpairs(matrix: Array) -> list[Array]:
    matrix = xp.where(xp.isfinite(matrix), matrix, 0) / 2
    return list(xp.linalg.eigh(matrix + matrix.T))


def recognised(builder: Builder, sums: Nodes) -> Nodes:
    """The sums, with twins if they are such forms."""
    graph = builder.graph
    if not sums.size or (parts := _parts(graph, sums.ravel())) is None:
        return sums
    k, entries = parts
    if (matrix := builder.plain(entries)) is None:
        return sums
    types = [(matrix.shape[:1], matrix.dtype), (matrix.shape, matrix.dtype)]
    values, vectors = map(builder.nodes, derived(eigenpairs, [matrix], types))
    along = graph.total(graph(ops.MUL, k[:, None], vectors.T))
    squares = graph.total(graph(ops.MUL, values, graph(ops.SQUARE, along)))
    rebuilt = graph.total(graph(ops.MUL, graph(ops.MUL, vectors, values)[:, None], vectors))
    missed = graph(ops.SUB, graph(ops.MUL, graph(ops.ADD, entries, entries.T), 0.5), rebuilt)
    rest = graph.total(graph(ops.MUL, k, graph.total(graph(ops.MUL, k[:, None], missed))))
    return graph(twins.TWIN, sums, graph(ops.ADD, squares, rest).reshape(sums.shape))
