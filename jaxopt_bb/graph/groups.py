"""Sort the nodes that some outputs need into groups, each of which is one array operation.

Nodes of one level do not depend on each other, so those with the same operation can be a group.
That gives the fewest groups, which suits NumPy. XLA does better if a group's nodes also have the
same form, because each operand then comes from a single group. Either way it does not matter
whether the function was written with arrays or with scalars.
"""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.graph.loops import RESULT, reached
from jaxopt_bb.graph.nodes import NEGATIVE_ZERO, VARIES, Graph, Leaf, Nodes


class Grouping(NamedTuple):
    """Groups come after those that they read. A loop is a group of one node."""

    groups: list[Nodes]
    # For each node of the graph: its group, or -1, and its place in that group's result.
    group_of: np.ndarray
    row_of: np.ndarray


def grouped(graph: Graph, outputs: Nodes, depth: int = 0, *, by_form: bool = False) -> Grouping:
    """The groups of the nodes that are computed at this depth."""
    nodes = np.sort(np.concatenate([outputs.ravel()[:0], *reached(graph, outputs, depth)]))
    nodes = nodes[(graph.code[nodes] >= len(Leaf)) & (graph.depth[nodes] >= depth)]
    is_result = graph.code[nodes] == graph.code_of(RESULT)
    nodes, results = nodes[~is_result], nodes[is_result]

    # Only a pole asks for the sign of a zero, and it asks all its operands.
    traits = graph.traits[nodes] | NEGATIVE_ZERO
    keys = [traits, graph.count[nodes], graph.code[nodes], graph.level[nodes]]
    if by_form:
        keys.insert(0, graph.form[nodes])
    else:
        # Rules are cheaper for an operand that is the same in every lane.
        ends = (graph.operands[graph.first[nodes] + k] for k in (0, graph.count[nodes] - 1))
        keys = [*(graph.traits[end] & VARIES for end in ends), *keys]
    order = np.lexsort(keys)
    nodes, is_first = nodes[order], np.zeros(nodes.size, bool)
    is_first[:1] = True
    for key in keys:
        is_first[1:] |= key[order[1:]] != key[order[:-1]]
    starts, numbers = np.flatnonzero(is_first), np.cumsum(is_first) - 1

    group_of, row_of = np.full(graph.size, -1, np.int32), np.zeros(graph.size, np.int32)
    group_of[nodes], row_of[nodes] = numbers, np.arange(nodes.size) - starts[numbers]
    loops = graph.operands[graph.first[results]]
    group_of[results], row_of[results] = group_of[loops], results - loops - 1
    return Grouping(np.split(nodes, starts[1:]) if nodes.size else [], group_of, row_of)


def runs(keys: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each distinct key, in order, with the places at which it occurs."""
    if keys.size < 2 or (keys == keys[0]).all():
        return [(int(keys[0]), np.arange(keys.size))] if keys.size else []
    order = np.argsort(keys, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    return [(int(keys[part[0]]), part) for part in parts]
