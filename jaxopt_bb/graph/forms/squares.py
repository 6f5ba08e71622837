"""Find the sum of squares in a function, as in a fit or a Gaussian likelihood.

The function is written as outer(sum of residuals^2 + rest). From the output, the linear operations
lead to the terms, and collect a weight for each on the way. A square becomes a residual, times the
root of its weight, and every other term goes to the rest. `outer` is what is applied to the whole
sum afterwards, such as the root of a norm.
"""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.groups import runs
from jaxopt_bb.graph.nodes import MINUS_ONE, ONE, VARIES, ZERO, Graph, Nodes, aligned

_SQRT, _RECIPROCAL = ops.MONOTONE["sqrt"], ops.power(-1)
_DEEPEST_FRACTION = 6  # levels of a residual that are searched for a division
# A node that is read twice is followed twice, so a walk could otherwise grow exponentially.
_MOST_VISITS_PER_NODE = 4
_DEEPEST_FACTOR = 4  # levels that are searched for the factor of a product that holds the squares


class Squares(NamedTuple):
    """Where a weight is negative, its residual has no value, and the form does not hold."""

    residuals: Nodes
    weights: Nodes  # each once, and without 1
    rest: Nodes
    total: Nodes  # the node that the sum stands for
    argument: Nodes  # an input, of which `outer` is the function
    outer: Nodes


def _varies(graph: Graph, nodes: Nodes) -> np.ndarray:
    return graph.traits.take(nodes) & VARIES != 0


def _is_linear(graph: Graph, node: Nodes, place: int) -> bool:
    operation = graph.operation_of(node)
    is_scaled = operation is ops.MUL or (operation is ops.DIV and place == 0)
    return is_scaled or operation in (ops.ADD, ops.SUB, ops.NEG, ops.SUM, ops.NAMED)


def _outer_steps(graph: Graph, node: Nodes) -> tuple[list[tuple[Nodes, int]], Nodes]:
    """The nodes above the sum, each with the place of its one varying operand, and the sum."""
    steps = list[tuple[Nodes, int]]()
    total, kept = node, 0
    while isinstance(graph.operation_of(node), ops.Operation):
        operands = graph.operands_of(node)[0]
        places = np.flatnonzero(_varies(graph, operands))
        if places.size != 1:
            break
        steps.append((node, int(places[0])))
        is_linear, node = _is_linear(graph, *steps[-1]), operands[places]
        # A linear step below the last curve goes into the weights, since it may flip their sign.
        total, kept = (total, kept) if is_linear else (node, len(steps))
    return steps[:kept], total


def _times(graph: Graph, weights: Nodes, factors: Nodes) -> Nodes:
    weights, factors = aligned(weights, factors)
    product = np.where(weights == ONE, factors, weights)
    product[(weights == MINUS_ONE) & (factors == MINUS_ONE)] = ONE
    if (is_new := (weights != ONE) & (factors != ONE) & (product != ONE)).any():
        product[is_new] = graph(ops.MUL, weights[is_new], factors[is_new])
    return product


def _square_count(graph: Graph, nodes: Nodes) -> np.ndarray:
    """About how many squares each node adds up."""
    counts, front = np.zeros(nodes.size, int), nodes
    owners = np.arange(nodes.size)
    passing = [graph.code_of(each) for each in (ops.ADD, ops.SUM, ops.SUB, ops.NEG, ops.MUL)]
    for _ in range(_DEEPEST_FACTOR):
        codes = graph.code.take(front)
        counts += np.bincount(owners[codes == graph.code_of(ops.SQUARE)], minlength=nodes.size)
        goes_on = (codes[:, None] == passing).any(axis=1) & _varies(graph, front)
        if not goes_on.any():
            break
        owners = np.repeat(owners[goes_on], graph.count[front[goes_on]])
        front = graph.all_operands(front[goes_on])
    return counts


class _Terms:
    """Sorts weighted nodes into squares and the rest."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.squares, self.others, self.open = (list[tuple[Nodes, Nodes]]() for _ in range(3))

    def add(self, kind: list[tuple[Nodes, Nodes]], nodes: Nodes, weights: Nodes) -> None:
        if nodes.size:
            kind.append((nodes.ravel(), np.full(nodes.shape, weights).ravel()))

    def follow(self, nodes: Nodes, weights: Nodes) -> None:
        """For varying nodes of one operation, with equally many operands."""
        graph, operation = self._graph, self._graph.operation_of(nodes)
        if not isinstance(operation, ops.Operation):
            return self.add(self.others, nodes, weights)
        table = graph.operands_of(nodes)
        if operation in (ops.ADD, ops.SUM, ops.NAMED):
            self.add(self.open, table, weights[:, None])
        elif operation in (ops.SUB, ops.NEG):
            self.add(self.open, table[:, :-1], weights[:, None])
            self.add(self.open, table[:, -1], _times(graph, weights, np.array(MINUS_ONE, np.int32)))
        elif operation is ops.SQUARE:
            self.add(self.squares, table[:, 0], weights)
        elif operation is ops.MUL:
            self._product(nodes, weights, *table.T)
        elif operation is ops.DIV:
            self._quotient(nodes, weights, *table.T)
        elif operation is ops.SELECT:
            self._masked(nodes, weights, table)
        else:
            self.add(self.others, nodes, weights)

    def _product(self, nodes: Nodes, weights: Nodes, x: Nodes, y: Nodes) -> None:
        graph = self._graph
        is_open = np.ones(nodes.size, bool)
        for own, other in ((x, y), (y, x)):  # w * r * r
            if (is_product := is_open & (graph.code[own] == graph.code_of(ops.MUL))).any():
                places = np.flatnonzero(is_product)
                for factor, twin in (pair := graph.operands_of(own[places]).T, pair[::-1]):
                    found = (twin == other[places]) & is_open[places] & _varies(graph, twin)
                    at = places[found]
                    self.add(self.squares, other[at], _times(graph, weights[at], factor[found]))
                    is_open[at] = False
        # The factor that does not vary, or else the one with fewer squares, is the weight.
        of_x, of_y = (np.where(_varies(graph, f), _square_count(graph, f), -1) for f in (x, y))
        term, factor = np.where(of_x > of_y, x, y), np.where(of_x > of_y, y, x)
        leads_on = is_open & ((np.minimum(of_x, of_y) < 0) | (of_x != of_y))
        self.add(self.open, term[leads_on], _times(graph, weights[leads_on], factor[leads_on]))
        self.add(self.others, nodes[is_open & ~leads_on], weights[is_open & ~leads_on])

    def _quotient(self, nodes: Nodes, weights: Nodes, x: Nodes, y: Nodes) -> None:
        graph = self._graph
        leads_on = ~_varies(graph, y) | (_square_count(graph, x) > 0)
        if leads_on.any():
            self.add(self.open, x[leads_on], graph(ops.DIV, weights[leads_on], y[leads_on]))
        self.add(self.others, nodes[~leads_on], weights[~leads_on])

    def _masked(self, nodes: Nodes, weights: Nodes, table: Nodes) -> None:
        """A square that is left out for some data, as by `nansum`."""
        graph, is_open = self._graph, np.ones(nodes.size, bool)
        for own, other in ((1, 2), (2, 1)):
            found = graph.code[table[:, own]] == graph.code_of(ops.SQUARE)
            # Just one case varies, so no node is found in both passes.
            found &= _varies(graph, table[:, own]) & ~_varies(graph, table[:, other])
            if found.any():
                roots, left = table[found], table[found]
                roots[:, own], roots[:, other] = graph.operands_of(table[found, own])[:, 0], ZERO
                left[:, own] = ZERO
                self.add(self.squares, graph(ops.SELECT, *roots.T), weights[found])
                self.add(self.others, graph(ops.SELECT, *left.T), weights[found])
                is_open &= ~found
        self.add(self.others, nodes[is_open], weights[is_open])


def _joined(pairs: list[tuple[Nodes, Nodes]]) -> tuple[Nodes, Nodes]:
    none = np.zeros(0, np.int32)
    nodes, weights = (np.concatenate([none, *(pair[k] for pair in pairs)]) for k in (0, 1))
    return nodes, weights


def squares_in(graph: Graph, output: Nodes, fewest: int) -> Squares | None:
    """None unless there are at least `fewest` residuals."""
    steps, total = _outer_steps(graph, output.reshape(1))
    terms, visits = _Terms(graph), _MOST_VISITS_PER_NODE * graph.size
    terms.add(terms.open, total, np.array(ONE, np.int32))
    while terms.open:
        (nodes, weights), terms.open = _joined(terms.open), []
        if (visits := visits - nodes.size) < 0:
            return None
        varies = _varies(graph, nodes)
        terms.add(terms.others, nodes[~varies], weights[~varies])
        nodes, weights = nodes[varies], weights[varies]
        for _, places in runs(graph.code[nodes].astype(np.int64) << 32 | graph.count[nodes]):
            terms.follow(nodes[places], weights[places])
    residuals, weights = _joined(terms.squares)
    if residuals.size < fewest:
        return None
    if (is_weighted := weights != ONE).any():
        roots = graph(_SQRT, weights[is_weighted])
        residuals[is_weighted] = graph(ops.MUL, roots, residuals[is_weighted])
    rest = graph.total(_times(graph, *_joined(terms.others)[::-1]))
    outer = argument = graph.stand_ins(total)
    for node, place in reversed(steps):
        operands = list(graph.operands_of(node).T)
        operands[place] = outer
        outer = graph(graph.operation_of(node), *operands)
    return Squares(residuals, np.unique(weights[is_weighted]), rest, total[0], argument, outer[0])


def as_fractions(graph: Graph, nodes: Nodes, depth: int = _DEEPEST_FRACTION) -> tuple[Nodes, Nodes]:
    """Numerators and denominators. Those of a rational model have no poles, and bend far less."""
    above, below = nodes.copy(), np.full_like(nodes, ONE)
    for operation in (ops.NEG, ops.ADD, ops.SUB, ops.MUL, ops.DIV, _RECIPROCAL) if depth else ():
        is_own = (graph.code[nodes] == graph.code_of(operation)) & _varies(graph, nodes)
        if is_own.any():
            found = _fractions_of(graph, operation, graph.operands_of(nodes[is_own]), depth)
            is_whole = found[1] == ONE
            above[is_own], below[is_own] = np.where(is_whole, nodes[is_own], found[0]), found[1]
    return above, below


def _fractions_of(
    graph: Graph, operation: ops.Operation, table: Nodes, depth: int
) -> tuple[Nodes, Nodes]:
    if operation is _RECIPROCAL:
        return np.full_like(table[:, 0], ONE), table[:, 0]
    x, of_x = as_fractions(graph, table[:, 0], depth - 1)
    if operation is ops.NEG:
        return _where_needed(graph, operation, of_x, x), of_x
    if operation is ops.DIV:
        is_pole = _varies(graph, table[:, 1])
        scaled = _where_needed(graph, operation, np.where(is_pole, ONE, of_x), x, table[:, 1])
        return scaled, _times(graph, of_x, np.where(is_pole, table[:, 1], ONE))
    y, of_y = as_fractions(graph, table[:, 1], depth - 1)
    if operation is not ops.MUL:
        # To multiply another varying term by the denominator would bend more than it saves.
        is_mixed = _varies(graph, table).all(axis=1)
        of_x, of_y = np.where(is_mixed, ONE, of_x), np.where(is_mixed, ONE, of_y)
        x, y = _times(graph, x, of_y), _times(graph, y, of_x)
    below = _times(graph, of_x, of_y)
    return _where_needed(graph, operation, below, x, y), below


def _where_needed(graph: Graph, operation: ops.Operation, below: Nodes, *operands: Nodes) -> Nodes:
    """The operation where there is a denominator, and the first operand elsewhere."""
    found = operands[0].copy()
    if (is_needed := below != ONE).any():
        found[is_needed] = graph(operation, *(own[is_needed] for own in operands))
    return found
