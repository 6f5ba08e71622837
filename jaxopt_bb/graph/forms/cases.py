"""An objective as the least of some cases, each of which is the greatest of its entries.

Margins and safety properties have this form. One plane under all of it would be far too low. But
each case can be bounded by itself, and any mean of its entries is below it.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.forms.patterns import inside, operands, varies
from jaxopt_bb.graph.nodes import Graph, Nodes

_MOST_ENTRIES = 1024  # in all cases together
_MOST_OF_A_SUM, _DEEPEST = 16, 12

_Table = list[list[int]]


class Cases(NamedTuple):
    entries: Nodes  # [case, entry]; a case with fewer repeats one
    # Whether the last case is only what the objective has in place of a NaN.
    replaces_nan: bool


def _count(table: _Table) -> int:
    return len(table) * max(map(len, table))


def _arguments(graph: Graph, node: int, room: int) -> list[int]:
    """Of a maximum of maxima, or a minimum of minima."""
    found = np.array([node])
    while (is_inner := graph.code[found] == graph.code[node]).any():
        opened = np.unique(np.append(found[~is_inner], graph.all_operands(found[is_inner])))
        if opened.size > room:
            break
        found = opened
    return found.tolist()


def _table(graph: Graph, node: int, is_negated: bool, room: int, depth: int = 0) -> _Table:
    operation, own = graph.operations[graph.code[node]], np.array([node], np.int32)
    found: _Table | None = None
    if depth < _DEEPEST and room > 1 and varies(graph, own):
        if operation in (ops.MAX, ops.MIN):
            found = _of_extremum(graph, node, is_negated, room, depth + 1)
        elif operation in (ops.ADD, ops.SUB, ops.NEG):
            found = _of_sum(graph, own, is_negated, room, depth + 1)
    if found is not None and 1 < _count(found) <= room:
        return found
    return [[int(graph(ops.NEG, own)[0]) if is_negated else node]]


def _of_extremum(graph: Graph, node: int, is_negated: bool, room: int, depth: int) -> _Table | None:
    arguments = _arguments(graph, node, room)
    tables = [_table(graph, x, is_negated, room // len(arguments), depth) for x in arguments]
    if (graph.operations[graph.code[node]] is ops.MIN) != is_negated:
        return list(itertools.chain(*tables))
    if np.prod([len(table) for table in tables], dtype=float) > room:
        tables = [_table(graph, x, is_negated, 1) for x in arguments]
    return [list(itertools.chain(*choice)) for choice in itertools.product(*tables)]


def _of_sum(graph: Graph, node: Nodes, is_negated: bool, room: int, depth: int) -> _Table | None:
    *firsts, last = graph.operands_of(node)[0].tolist()
    flips = graph.operation_of(node) is not ops.ADD
    right = _table(graph, last, is_negated != flips, room, depth)
    if not firsts:
        return right
    left = _table(graph, firsts[0], is_negated, room, depth)
    counts = _count(left), _count(right)
    if max(counts) == 1 or (min(counts) > 1 and counts[0] * counts[1] > _MOST_OF_A_SUM):
        return None
    return [
        graph(ops.ADD, np.array(x, np.int32)[:, None], np.array(y, np.int32)).ravel().tolist()
        for x, y in itertools.product(left, right)
    ]


def cases_of(graph: Graph, objective: Nodes) -> Cases:
    """It holds wherever the objective has a value. It adds nodes to the graph."""
    node = objective.reshape(1)
    choice = operands(graph, node, ops.SELECT)
    tested = inside(graph, choice[0], ops.NOT, ops.IS_NUMBER) if choice else None
    replaces_nan = bool(choice and tested is not None and tested[0] == choice[1][0])
    table = _table(
        graph, int((choice[1] if choice and replaces_nan else node)[0]), False, _MOST_ENTRIES
    )
    table += [[int(choice[2][0])]] if choice and replaces_nan else []
    longest = max(map(len, table))
    entries = np.array([case + case[:1] * (longest - len(case)) for case in table], np.int32)
    return Cases(entries, replaces_nan)
