"""Sort the nodes that some outputs need into groups, each of which is one array operation.

Nodes of one level do not depend on each other, so those with the same operation can be a group.
That gives the fewest groups, which suits NumPy. XLA does better if a group's nodes also have the
same form, because each operand then comes from a single group. Either way it does not matter
whether the function was written with arrays or with scalars.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxopt_bb.graph.loops import RESULT, reached
from jaxopt_bb.graph.nodes import NEGATIVE_ZERO, VARIES, Graph, Leaf, Nodes


class Grouping(NamedTuple):
    """Groups come after those that they read. A loop or a dense node is a group by itself."""

    groups: list[Nodes]
    # For each node of the graph: its group, or -1, and its place in that group's result.
    group_of: np.ndarray
    row_of: np.ndarray


def grouped(graph: Graph, outputs: Nodes, depth: int = 0, *, by_form: bool = False) -> Grouping:
    """The groups of the nodes that are computed at this depth."""
    nodes = np.sort(np.concatenate([outputs.ravel()[:0], *reached(graph, outputs, depth)]))
    nodes = nodes[(graph.code.take(nodes) >= len(Leaf)) & (graph.depth.take(nodes) >= depth)]
    is_result = graph.code.take(nodes) == graph.code_of(RESULT)
    nodes, results = nodes[~is_result], nodes[is_result]

    # Only a pole asks for the sign of a zero, and it asks all its operands.
    traits, counts = graph.traits.take(nodes) | NEGATIVE_ZERO, graph.count.take(nodes)
    keys = [traits, counts, graph.code.take(nodes), graph.level.take(nodes)]
    if by_form:
        keys.insert(0, graph.form[nodes])
    else:
        # Rules are cheaper for an operand that is the same in every lane.
        first = graph.first.take(nodes)
        ends = graph.operands.take(first), graph.operands.take(first + counts - 1)
        keys = [*(graph.traits.take(end) & VARIES for end in ends), *keys]
    order = np.lexsort(keys)
    nodes, is_first = nodes[order], np.zeros(nodes.size, bool)
    is_first[:1] = True
    for key in keys:
        ordered = key[order]
        is_first[1:] |= ordered[1:] != ordered[:-1]
    (starts,), numbers = is_first.nonzero(), is_first.cumsum() - 1

    group_of, row_of = np.full(graph.size, -1, np.int32), np.zeros(graph.size, np.int32)
    group_of[nodes], row_of[nodes] = numbers, np.arange(nodes.size) - starts[numbers]
    if results.size:
        loops = graph.operands[graph.first[results]]
        group_of[results], row_of[results] = group_of[loops], results - loops - 1
    groups = [nodes[start:end] for start, end in pairwise([*starts.tolist(), nodes.size])]
    return Grouping(groups, group_of, row_of)


def are_equal(keys: np.ndarray) -> bool:
    """Whether the entries of a vector are all the same. Its ends often tell at once."""
    if keys.size < 2:
        return True
    return keys[0] == keys[-1] and (keys.size == 2 or not np.count_nonzero(keys != keys[0]))


def runs(keys: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each distinct key, in order, with the places at which it occurs."""
    if are_equal(keys):
        return [(int(keys[0]), np.arange(keys.size))] if keys.size else []
    ordered = keys[order := keys.argsort(kind="stable")]
    starts = [0, *(last + 1 for last in (ordered[1:] != ordered[:-1]).nonzero()[0].tolist())]
    return [
        (int(ordered[start]), order[start:end]) for start, end in pairwise([*starts, keys.size])
    ]
