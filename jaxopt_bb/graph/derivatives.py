"""Derivatives as new nodes of the graph, by the chain rule from the outputs back to the inputs.

All outputs are followed at once, each only through the nodes that it depends on. So a sparse
Jacobian costs what its entries do, and a Hessian is the Jacobian of a gradient.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxopt_bb.graph import dense
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.groups import grouped, runs
from jaxopt_bb.graph.loops import Loop, carried_inputs
from jaxopt_bb.graph.nodes import ONE, VARIES, ZERO, Graph, Nodes, aligned
from jaxopt_bb.graph.reductions import segment_folds
from jaxopt_bb.runtime import clock


class Adjoints(NamedTuple):
    """Terms of derivatives: each value adds to the derivative of an output by a node."""

    outputs: np.ndarray
    nodes: Nodes
    values: Nodes

    def at(self, places: np.ndarray) -> "Adjoints":
        return Adjoints(self.outputs[places], self.nodes[places], self.values[places])

    def as_matrix(self, count: int, nodes: Nodes) -> Nodes:
        """[output, node], for `count` outputs and these distinct nodes. Terms must be added up."""
        matrix = np.full((count, nodes.size), ZERO, np.int32)
        if nodes.size:
            order = nodes.argsort()
            places = order.take(nodes.searchsorted(self.nodes, sorter=order), mode="clip")
            is_own = nodes[places] == self.nodes
            matrix[self.outputs[is_own], places[is_own]] = self.values[is_own]
        return matrix


def _terms(outputs: np.ndarray, nodes: Nodes, values: Nodes) -> Adjoints:
    return Adjoints(*(field.ravel() for field in aligned(outputs, nodes, values)))


def _added_up(graph: Graph, parts: list[Adjoints]) -> Adjoints:
    """One value for each output and node."""
    if not parts:
        return Adjoints(*[np.zeros(0, np.int32)] * 3)
    outputs, nodes, values = (
        parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    )
    pairs, sums = segment_folds(graph, ops.ADD, outputs.astype(np.int64) << 32 | nodes, values)
    return Adjoints(pairs >> 32, pairs.astype(np.int32), sums)


def pulled_back(graph: Graph, seeds: Iterable[Adjoints], depth: int = 0) -> Adjoints:
    """The derivatives by the nodes that are not computed at this depth."""
    seeds = list(seeds)
    grouping = grouped(graph, np.concatenate([seed.nodes for seed in seeds]), depth)
    # The last list is for the nodes of no group, whose number is -1.
    pending: list[list[Adjoints]] = [[] for _ in range(len(grouping.groups) + 1)]

    def hand_on(parts: Iterable[Adjoints]) -> None:
        for terms in parts:
            counts = np.logical_and(graph.traits.take(terms.nodes) & VARIES, terms.values != ZERO)
            terms = terms if np.count_nonzero(counts) == counts.size else terms.at(counts)
            for number, places in runs(grouping.group_of.take(terms.nodes)):
                pending[number].append(terms.at(places))

    hand_on(seeds)
    for number, nodes in reversed(list(enumerate(grouping.groups))):
        clock.check()
        operation = graph.operations[graph.code[nodes[0]]]
        if not pending[number]:
            continue
        own, pending[number] = _added_up(graph, pending[number]), []
        if isinstance(operation, Loop):
            results = nodes[0] + 1 + np.arange(operation.result_count, dtype=np.int32)
            hand_on(_through_loop(graph, operation, results, own))
        elif isinstance(operation, dense.Dense):
            hand_on([_through_product(graph, operation, nodes, own)])
        elif operation is ops.SUM:
            graph.check_room(own.nodes.size * int(graph.count[nodes[0]]))
            hand_on(
                [_terms(own.outputs[:, None], graph.operands_of(own.nodes), own.values[:, None])]
            )
        elif operation.partials is not None:
            hand_on(_through_operation(graph, operation, own))
    return _added_up(graph, pending[-1])


def _through_operation(graph: Graph, operation: ops.Operation, own: Adjoints) -> Iterator[Adjoints]:
    assert operation.partials is not None
    operands = graph.operands_of(own.nodes).T
    partials = operation.partials(graph, own.nodes, *operands)
    for operand, partial in zip(operands, partials, strict=True):
        if np.count_nonzero(graph.traits.take(operand) & VARIES):
            is_one = isinstance(partial, int) and partial == 1
            yield Adjoints(
                own.outputs, operand, own.values if is_one else graph.chain(own.values, partial)
            )


def _through_product(graph: Graph, product: dense.Dense, node: Nodes, own: Adjoints) -> Adjoints:
    """One product with the transposed matrix, for each vector of each output that reads any."""
    rows, vectors = np.divmod(own.nodes - node[0] - 1, product.vectors)
    pairs, places = np.unique(own.outputs.astype(np.int64) << 32 | vectors, return_inverse=True)
    graph.check_room(pairs.size * (product.rows + product.columns))
    weights = np.full((product.rows, pairs.size), ZERO, np.int32)
    weights[rows, places] = own.values
    found = dense.multiplied(
        graph, product.number, product.columns, weights, not product.is_transposed
    )
    operands = graph.operands_of(node).reshape(product.columns, product.vectors)
    return _terms(pairs >> 32, operands[:, pairs.astype(np.int32)], found)


def _through_loop(graph: Graph, loop: Loop, results: Nodes, own: Adjoints) -> Iterator[Adjoints]:
    """A second loop goes through the steps backwards, and carries the derivatives by the carry."""
    outputs, renumbered = np.unique(own.outputs, return_inverse=True)
    count, rows = outputs.size, np.arange(outputs.size)[:, None]
    graph.check_room(count * results.size)
    by_results = own._replace(outputs=renumbered).as_matrix(count, results)
    by_final, by_emitted = np.split(by_results, [loop.carry.size], axis=1)
    captured = loop.captured(graph)
    captured = captured[graph.traits[captured] & VARIES != 0]
    varying = [pair for pair in loop.sliced if (graph.traits[pair[0]] & VARIES).any()]

    by_following, by_own_emitted, totals = (
        carried_inputs(graph, (count, nodes.size), loop.depth)
        for nodes in (loop.following, loop.emitted, captured)
    )
    seeds = [_terms(rows, loop.following, by_following), _terms(rows, loop.emitted, by_own_emitted)]
    step = pulled_back(graph, seeds, loop.depth)
    by_slices = [step.as_matrix(count, inputs).ravel() for inputs, _ in varying]
    history = dataclasses.replace(loop, emitted=loop.carry).add_to(graph)[1]
    emitted_by_step = by_emitted.reshape(count, loop.length, loop.emitted.size).swapaxes(0, 1)
    sliced = [
        *loop.sliced,
        (loop.carry, history),
        (by_own_emitted.ravel(), emitted_by_step.reshape(loop.length, by_own_emitted.size)),
    ]
    new_totals = graph(ops.ADD, totals, step.as_matrix(count, captured))
    final, emitted = Loop(
        loop.depth,
        loop.length,
        carry=np.append(by_following, totals),
        start=np.append(by_final, np.full_like(totals, ZERO)),
        following=np.append(step.as_matrix(count, loop.carry), new_totals),
        sliced=tuple((inputs, values[::-1]) for inputs, values in sliced if inputs.size),
        emitted=np.concatenate([loop.carry[:0], *by_slices]),
    ).add_to(graph)

    by_start, by_captured = np.split(final, [by_following.size])
    yield _terms(outputs[:, None], loop.start, by_start.reshape(by_following.shape))
    yield _terms(outputs[:, None], captured, by_captured.reshape(totals.shape))
    parts = np.split(emitted[::-1], np.cumsum([part.size for part in by_slices]), axis=1)
    for (inputs, values), part in zip(varying, parts, strict=False):
        yield _terms(
            outputs[:, None], values[:, None], part.reshape(loop.length, count, inputs.size)
        )


def jacobian(graph: Graph, outputs: Nodes, variables: Nodes) -> Nodes:
    """The derivatives of the outputs, with a last axis over the variables."""
    graph.check_room(outputs.size * variables.size)
    found = pulled_back(
        graph, [_terms(np.arange(outputs.size), outputs.ravel(), np.array(ONE, np.int32))]
    )
    return found.as_matrix(outputs.size, variables).reshape(*outputs.shape, variables.size)


def weighted_gradient(graph: Graph, outputs: Nodes, weights: Nodes, variables: Nodes) -> Nodes:
    """The gradient of the sum of the outputs times the weights."""
    seeds = _terms(np.array(0), outputs, weights)
    return pulled_back(graph, [seeds]).as_matrix(1, variables)[0]
