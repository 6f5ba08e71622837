"""Find the groups of variables such that a function is a sum of one term for each.

From the output, the linear operations lead to the terms. Two variables are tied if one term
depends on both.
"""

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.groups import grouped
from jaxopt_bb.graph.loops import RESULT
from jaxopt_bb.graph.nodes import VARIES, Graph, Nodes

_NONE = -1


def _is_linear(graph: Graph, nodes: Nodes, table: Nodes) -> np.ndarray:
    operation, varies = graph.operations[graph.code[nodes[0]]], graph.traits[table] & VARIES != 0
    if operation is ops.MUL:
        return ~varies.all(axis=1)
    if operation is ops.DIV:
        return ~varies[:, 1]
    return np.full(nodes.size, operation in (ops.ADD, ops.SUB, ops.NEG, ops.SUM))


def additive_groups(graph: Graph, output: Nodes, variables: Nodes) -> list[list[int]]:
    """The groups, without the variables that are not used."""
    groups = grouped(graph, output).groups
    # A loop's results stand for the loop.
    stands_for = np.arange(graph.size)
    results = np.flatnonzero(graph.code[: graph.size] == graph.code_of(RESULT))
    stands_for[results] = graph.operands[graph.first[results]]
    tables = [stands_for[graph.operands_of(nodes)] for nodes in groups]

    # Each node is represented by one of the variables that it depends on.
    variable_of = np.full(graph.size, _NONE)
    variable_of[variables] = np.arange(variables.size)
    for nodes, table in zip(groups, tables, strict=True):
        variable_of[nodes] = variable_of[table].max(axis=1)

    is_in_term, is_used = np.zeros((2, graph.size), bool)
    is_used[stands_for[output]] = True
    ties = [np.zeros(0, np.int64)]
    for nodes, table in zip(reversed(groups), reversed(tables), strict=True):
        is_used[table] = True
        tying = is_in_term[nodes] | ~_is_linear(graph, nodes, table)
        is_in_term[table[tying]] = True
        own, theirs = variable_of[nodes[tying], None], variable_of[table[tying]]
        ties.append((own * variables.size + theirs)[(theirs != _NONE) & (theirs != own)])

    members = {int(i): [int(i)] for i in np.flatnonzero(is_used[variables])}
    for tie in np.unique(np.concatenate(ties)).tolist():
        smaller, larger = sorted((members[i] for i in divmod(tie, variables.size)), key=len)
        if smaller is not larger:
            larger += smaller
            members.update(dict.fromkeys(smaller, larger))
    return sorted(map(sorted, {id(group): group for group in members.values()}.values()))
