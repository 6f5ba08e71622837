"""Take sums and products apart, and copy terms so that each has variables of its own."""

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.forms import twins
from jaxopt_bb.graph.groups import grouped, runs
from jaxopt_bb.graph.nodes import MINUS_ONE, ONE, VARIES, Graph, Leaf, Nodes

SUMS = (ops.ADD, ops.SUB, ops.SUM)
PRODUCTS = (ops.MUL, ops.DIV)
# A node that is used twice is taken apart twice, which could go on doubling. So it stops at this
# many pieces for each node of the graph.
_MOST_PIECES_PER_NODE = 4
_LOW_BITS = 2**32 - 1


def _scaled(graph: Graph, weights: Nodes, nodes: Nodes) -> Nodes:
    scaled = nodes.copy()
    if (is_negated := weights == MINUS_ONE).any():
        scaled[is_negated] = graph(ops.NEG, nodes[is_negated])
    if (is_general := (weights != ONE) & ~is_negated).any():
        scaled[is_general] = graph(ops.MUL, nodes[is_general], weights[is_general])
    return scaled


def _addends(graph: Graph, nodes: Nodes, weights: Nodes) -> tuple[np.ndarray, Nodes, Nodes]:
    """Which of these nodes of one form are linear, and the addends of those with their weights."""
    operation, is_linear = graph.operation_of(nodes), np.ones(nodes.size, bool)
    if operation not in (*SUMS, *PRODUCTS, ops.NEG, ops.NAMED):
        return ~is_linear, nodes[:0], nodes[:0]
    table = graph.operands_of(nodes)
    if operation in PRODUCTS:
        varies = graph.traits[table] & VARIES != 0
        is_linear = ~varies.all(axis=1) if operation is ops.MUL else ~varies[:, 1]
        inner, factors = (table[is_linear][own[is_linear]] for own in (varies, ~varies))
        if operation is ops.DIV and inner.size:
            return is_linear, inner, graph(ops.DIV, weights[is_linear], factors)
        return is_linear, inner, _scaled(graph, weights[is_linear], factors)
    spread = np.repeat(weights[:, None], table.shape[1], axis=1)
    if operation in (ops.SUB, ops.NEG):
        spread[:, -1] = graph.chain(-1, weights)
    return is_linear, table.ravel(), spread.ravel()


def without_twin(graph: Graph, node: Nodes) -> Nodes:
    """The user's own formula, if it is a sum. The terms of its twin would be the same or fewer."""
    if graph.operation_of(node) is not twins.TWIN:
        return node
    original = graph.operands_of(node)[:, 0]
    return original if graph.operation_of(original) in SUMS else node


def terms_of(graph: Graph, nodes: Nodes, reads_several: np.ndarray) -> Nodes:
    """Terms with the same sum as the nodes. A function of one variable stays whole."""
    weights, room = np.full_like(nodes, ONE), _MOST_PIECES_PER_NODE * graph.size
    done: list[tuple[Nodes, Nodes]] = []
    while nodes.size:
        room -= nodes.size
        is_whole = ~reads_several[nodes] | (room < 0)
        done.append((weights[is_whole], nodes[is_whole]))
        nodes, weights, opened = nodes[~is_whole], weights[~is_whole], [(nodes[:0], nodes[:0])]
        for _, own in runs(graph.code[nodes].astype(np.int64) << 32 | graph.count[nodes]):
            is_linear, *addends = _addends(graph, nodes[own], weights[own])
            done.append((weights[own[~is_linear]], nodes[own[~is_linear]]))
            opened.append((addends[0], addends[1]))
        nodes, weights = map(np.concatenate, zip(*opened, strict=True))
    return _scaled(graph, *map(np.concatenate, zip(*done, strict=True)))


def factors_of(graph: Graph, node: int, reads_several: np.ndarray) -> Nodes:
    """Factors whose product is the node. A function of one variable stays whole."""
    pending, factors, room = [node], [], _MOST_PIECES_PER_NODE * graph.size
    while pending:
        own, room = pending.pop(), room - 1
        operation = graph.operations[graph.code[own]]
        if operation not in PRODUCTS or not reads_several[own] or room < 0:
            factors.append(own)
            continue
        first, second = graph.operands_of(np.array([own]))[0].tolist()
        pending.append(first)
        if operation is ops.MUL:
            pending.append(second)
        else:
            factors.append(int(graph(ops.power(-1), np.array(second, np.int32))))
    return np.array(factors, np.int32)


def copied(graph: Graph, terms: Nodes, scopes: Nodes) -> tuple[Nodes, Nodes]:
    """New inputs in the shape of `scopes`, and the terms as functions of those. No loops.

    `scopes` is [place, term], and holds the nodes of the variables that each term reads. A constant
    in it gets an input too, which nothing reads.
    """
    grouping, owners = grouped(graph, terms), np.arange(terms.size, dtype=np.int64) << 32
    # A key is a term's number and then a node. The last list is for the variables, of group -1.
    pending: list[list[np.ndarray]] = [[] for _ in range(len(grouping.groups) + 1)]

    def hand_on(keys: np.ndarray) -> None:
        keys = keys[graph.traits[keys & _LOW_BITS] & VARIES != 0]
        for number, places in runs(grouping.group_of[keys & _LOW_BITS]):
            pending[number].append(keys[places])

    def operand_keys(keys: np.ndarray) -> np.ndarray:
        return (keys & ~_LOW_BITS)[:, None] | graph.operands_of(keys & _LOW_BITS)

    hand_on(owners | terms)
    by_group = []
    for number in reversed(range(len(grouping.groups))):
        if pending[number]:
            by_group.append(np.unique(np.concatenate(pending[number])))
            hand_on(operand_keys(by_group[-1]).ravel())

    inputs = graph.leaves(Leaf.INPUT, scopes.shape, VARIES)
    is_variable = graph.traits[scopes] & VARIES != 0
    known = np.sort(np.concatenate([(owners | scopes)[is_variable], *by_group]))
    copies = np.empty(known.size, np.int32)
    copies[np.searchsorted(known, (owners | scopes)[is_variable])] = inputs[is_variable]

    def copy_of(keys: np.ndarray) -> Nodes:
        nodes = (keys & _LOW_BITS).astype(np.int32)
        varies = graph.traits[nodes] & VARIES != 0
        nodes[varies] = copies[np.searchsorted(known, keys[varies])]
        return nodes

    for keys in reversed(by_group):
        operation = graph.operation_of(keys[:1] & _LOW_BITS)
        copies[np.searchsorted(known, keys)] = graph.computed(
            operation, copy_of(operand_keys(keys))
        )
    return inputs, copy_of(owners | terms)
