"""A product with a given matrix, which stays one node so that it runs as a matrix product.

Its weights are no nodes: they lie beside the graph, and are given with each call. As with a loop,
the nodes right after it are its results.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxopt_bb.arrays.host import Array
from jaxopt_bb.graph.loops import RESULT
from jaxopt_bb.graph.nodes import DOUBTFUL, NEGATIVE_ZERO, Graph, Nodes
from jaxopt_bb.intervals.matrices import Matrix

# A multiply-add in a matrix product costs about this many interval additions.
_COST_OF_A_WEIGHT = 1 / 64


@dataclasses.dataclass(frozen=True, eq=False)
class Dense:
    """Its operands are [column, vector], and its results [row, vector]."""

    number: int  # of its matrix
    is_transposed: bool
    rows: int
    columns: int
    vectors: int

    @property
    def result_count(self) -> int:
        return self.rows * self.vectors

    @property
    def products(self) -> int:
        return self.result_count * self.columns

    @property
    def cost(self) -> float:
        return _COST_OF_A_WEIGHT * self.products + self.result_count + self.columns * self.vectors

    def matrix(self, matrices: Sequence[Matrix]) -> Matrix:
        return matrices[self.number].transposed if self.is_transposed else matrices[self.number]

    def as_columns(self, operands: Array) -> Array:
        """[operand, ...] with the vectors and all further axes side by side."""
        return operands.reshape(self.columns, operands.size // self.columns)

    def as_results(self, product: Array, *further: int) -> Array:
        return product.reshape(self.result_count, *further)


def multiplied(
    graph: Graph, number: int, rows: int, x: Nodes, is_transposed: bool = False
) -> Nodes:
    """The product of a matrix with so many rows, and x [column, vector]."""
    x = np.ascontiguousarray(x, np.int32)
    key = number, is_transposed, x.tobytes()
    if key not in graph.products:
        dense = Dense(number, is_transposed, rows, *x.shape)
        graph.check_room(dense.result_count + x.size // 2)
        own = graph.computed(dense, x.reshape(1, -1))
        graph.traits[own] |= DOUBTFUL | NEGATIVE_ZERO
        graph.products[key] = graph.computed(RESULT, np.broadcast_to(own, (dense.result_count, 1)))
    return graph.products[key].reshape(rows, -1)


def source_of(graph: Graph, nodes: Nodes) -> tuple[int, Dense] | None:
    """The dense node whose results these all are, and its operation."""
    if graph.operation_of(nodes) is not RESULT:
        return None
    owners = graph.operands[graph.first[nodes.ravel()]]
    operation = graph.operations[graph.code[owners[0]]]
    is_one = isinstance(operation, Dense) and (owners == owners[0]).all()
    return (int(owners[0]), operation) if is_one else None
