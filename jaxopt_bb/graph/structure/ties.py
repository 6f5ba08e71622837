"""Which variables the nodes of a graph read, and which of them are tied together.

Two variables are tied if one term reads both. Everything here works on whole groups of nodes, so
its cost in Python does not grow with the number of like terms.
"""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.graph.evaluation.outputs import Outputs
from jaxopt_bb.graph.groups import grouped
from jaxopt_bb.graph.loops import RESULT
from jaxopt_bb.graph.model import Model
from jaxopt_bb.graph.nodes import Graph, Nodes

NONE = np.iinfo(np.int32).max  # in place of a variable; it sorts last


def _connected(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each of `count` items, the least one to which these pairs connect it."""
    least = np.arange(count, dtype=np.int32)
    while (is_apart := least[first] != least[second]).any():
        first, second = least[first[is_apart]], least[second[is_apart]]
        np.minimum.at(least, np.maximum(first, second), np.minimum(first, second))
        while ((further := least[least]) != least).any():
            least = further
    return least


def _distinct_in_rows(table: np.ndarray, most: int) -> np.ndarray:
    table = np.sort(table, axis=1)
    table[:, 1:][table[:, 1:] == table[:, :-1]] = NONE
    return np.sort(table, axis=1)[:, :most]


class Components(NamedTuple):
    """Sets of variables that are tied together. Each set is named by its first variable."""

    of_terms: np.ndarray  # `NONE` for a constant
    of_variables: np.ndarray  # `NONE` for one that no term reads


class Reads:
    """What lies below some `roots` of a graph. Variables go by their places in `variables`."""

    def __init__(self, graph: Graph, variables: Nodes, roots: Nodes) -> None:
        self._variables, self._roots, self._size = variables, roots, graph.size
        # A loop's results stand for the loop.
        self._stands_for = np.arange(graph.size, dtype=np.int32)
        results = np.flatnonzero(graph.code[: graph.size] == graph.code_of(RESULT))
        self._stands_for[results] = graph.operands[graph.first[results]]
        self._groups = [
            (nodes, self._stands_for[graph.operands_of(nodes)])
            for nodes in grouped(graph, roots).groups
        ]

    def scopes(self, most: int) -> np.ndarray:
        """[node, place]: the first `most` variables that each node reads, and then `NONE`."""
        found = np.full((self._size, most), NONE, np.int32)
        found[self._variables, 0] = np.arange(self._variables.size)
        for nodes, table in self._groups:
            read = found[table].reshape(nodes.size, -1)
            found[nodes] = read if table.shape[1] == 1 else _distinct_in_rows(read, most)
        return found[self._stands_for]

    def of_roots(self) -> np.ndarray:
        """[root, variable]: whether it reads that."""
        count = self._variables.size
        found = np.zeros((self._size, -(-count // 8)), np.uint8)
        found[self._variables] = np.packbits(np.eye(count, dtype=bool), axis=1)
        for nodes, table in self._groups:
            found[nodes] = np.bitwise_or.reduce(found[table], axis=1)
        return np.unpackbits(found[self._stands_for[self._roots]], axis=1, count=count) > 0

    def _extreme(self, pick: np.ufunc, of_constant: int) -> np.ndarray:
        found = np.full(self._size, of_constant, np.int32)
        found[self._variables] = np.arange(self._variables.size)
        for nodes, table in self._groups:
            found[nodes] = pick.reduce(found[table], axis=1)
        return found[self._stands_for]

    def reads_several(self) -> np.ndarray:
        """For each node, whether it depends on more than one variable."""
        return self._extreme(np.minimum, NONE) < self._extreme(np.maximum, -1)

    def components(self) -> Components:
        """The sets of variables that the roots tie together, if each root is a term."""
        first, count = self._extreme(np.minimum, NONE), self._variables.size
        pairs = [np.zeros((2, 0), np.int32)]
        is_read = np.zeros(self._size, bool)
        is_read[self._roots] = True
        for nodes, table in self._groups:
            is_read[table], theirs = True, first[table]
            rows, places = np.nonzero((theirs != NONE) & (theirs != first[nodes, None]))
            pairs.append(np.array([first[nodes[rows]], theirs[rows, places]]))
        least = _connected(count, *np.hstack(pairs))
        of_terms = np.append(least, [NONE])[np.minimum(first[self._roots], count)]
        return Components(of_terms, np.where(is_read[self._variables], least, NONE))


def variables_read(outputs: Outputs) -> np.ndarray:
    """[output, variable]"""
    parts = outputs.graph, outputs.variables, outputs.nodes.ravel()
    return outputs.derived("variables read", lambda: Reads(*parts).of_roots())


def constrained_variables(model: Model) -> np.ndarray:
    """For each variable, whether a constraint reads it."""
    outputs = (model.rows or model.objective).outputs

    def found() -> np.ndarray:
        reads = Reads(outputs.graph, outputs.variables, outputs.nodes.ravel()[1:])
        return reads.components().of_variables != NONE

    return outputs.derived("constrained variables", found)
