"""Twins for logaddexp, logsumexp, softmax and log_softmax.

Against overflow, their code subtracts the greatest term and adds it back. Intervals cannot see it
cancel, and its kinks hide the curvature. The twins do without it. Each function here is a rule.
"""

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph import reductions
from jaxopt_bb.graph.forms.patterns import are_same, inside, operands, varies
from jaxopt_bb.graph.forms.twins import LOGADDEXP, LOGISTIC, TWIN
from jaxopt_bb.graph.nodes import Graph, Nodes


def _exponents(graph: Graph, sums: Nodes) -> tuple[Nodes, Nodes] | None:
    """a [entry, term] and m [entry], if these are the sums of exp(a - m) and m varies."""
    if (terms := operands(graph, sums, ops.ADD, ops.SUM)) is None:
        return None
    pair = operands(graph, inside(graph, np.stack(terms, axis=1).ravel(), ops.EXP), ops.SUB)
    if pair is None:
        return None
    exponents, shifts = (own.reshape(len(sums), -1) for own in pair)
    return (
        (exponents, shifts[:, 0])
        if are_same(shifts, shifts[:, :1]) and varies(graph, shifts)
        else None
    )


def of_logarithm(graph: Graph, nodes: Nodes) -> Nodes | None:
    argument = graph.operands_of(nodes)[:, 0]
    sums = inside(graph, argument, ops.ABS)
    if (found := _exponents(graph, argument if sums is None else sums)) is None:
        return None
    return graph(ops.SUB, reductions.fold(graph, LOGADDEXP, found[0]), found[1])


def _unshifted(graph: Graph, nodes: Nodes, shift: Nodes) -> Nodes | None:
    """The whole logarithm, if `of_logarithm` has made the nodes that less this shift."""
    pair = operands(graph, nodes, TWIN)
    parts = operands(graph, pair[1], ops.SUB) if pair else None
    is_found = parts and graph.operation_of(parts[0]) is LOGADDEXP and are_same(parts[1], shift)
    return parts[0] if parts and is_found else None


def of_sum(graph: Graph, nodes: Nodes) -> Nodes | None:
    first, second = graph.operands_of(nodes).T
    for log, shift in ((first, second), (second, first)):
        if (whole := _unshifted(graph, log, shift)) is not None:
            return whole
    pair = operands(graph, first, ops.MAX)
    gap = inside(graph, second, ops.MONOTONE["log1p"], ops.EXP, ops.NEG, ops.ABS) if pair else None
    ends = operands(graph, gap, ops.SUB)
    return graph(LOGADDEXP, *pair) if pair and ends and all(map(are_same, pair, ends)) else None


def of_difference(graph: Graph, nodes: Nodes) -> Nodes | None:
    shifted, log = graph.operands_of(nodes).T
    pair = operands(graph, shifted, ops.SUB) if graph.code_of(LOGADDEXP) >= 0 else None
    whole = _unshifted(graph, log, pair[1]) if pair else None
    return graph(ops.SUB, pair[0], whole) if pair and whole is not None else None


def of_quotient(graph: Graph, nodes: Nodes) -> Nodes | None:
    """A share of softmax is the logistic function of its exponent less the others' logsumexp."""
    part, whole = graph.operands_of(nodes).T
    pair = operands(graph, inside(graph, part, ops.EXP), ops.SUB)
    sums, rows = np.unique(whole, return_inverse=True) if pair else (whole, whole)
    if pair is None or (found := _exponents(graph, sums)) is None:
        return None
    exponents, is_own = found[0], found[0][rows] == pair[0][:, None]
    if not (is_own.any(axis=1).all() and are_same(found[1][rows], pair[1])):
        return None
    before = reductions.running(graph, LOGADDEXP, exponents[:, :-1])
    after = reductions.running(graph, LOGADDEXP, exponents[:, :0:-1])[:, ::-1]
    between = graph(LOGADDEXP, before[:, :-1], after[:, 1:])
    others = np.concatenate([after[:, :1], between, before[:, -1:]], axis=1)
    return graph(LOGISTIC, graph(ops.SUB, pair[0], others[rows, is_own.argmax(axis=1)]))
