"""Places in an array that depend on its values: argmax, argsort, and the entry at such a place."""

from collections.abc import Sequence

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph import reductions
from jaxopt_bb.graph.nodes import Graph, Nodes


def precedes(graph: Graph, x: Nodes, y: Nodes) -> Nodes:
    """x < y, where NaN is above every number."""
    only_y_fails = graph(ops.AND, graph(ops.IS_NUMBER, x), graph(ops.NOT, graph(ops.IS_NUMBER, y)))
    return graph(ops.OR, graph(ops.LT, x, y), only_y_fails)


def _places(graph: Graph, like: Nodes) -> Nodes:
    return np.broadcast_to(graph.constant(np.arange(like.shape[-1])), like.shape).copy()


def place_of_greatest(graph: Graph, values: Nodes) -> Nodes:
    """Along the last axis: the first NaN or, without any, the first of the greatest."""
    places = _places(graph, values)
    while (count := values.shape[-1]) > 1:
        first, second, odd = slice(0, count - 1, 2), slice(1, count, 2), slice(count // 2 * 2, None)
        pair = values[..., first], values[..., second]
        winners = graph(ops.SELECT, precedes(graph, *pair), places[..., first], places[..., second])
        places = np.concatenate([winners, places[..., odd]], axis=-1)
        values = np.concatenate([graph(ops.MAX, *pair), values[..., odd]], axis=-1)
    return places[..., 0]


def sorted_by(graph: Graph, keys: Nodes, payloads: Sequence[Nodes]) -> list[Nodes]:
    """The keys and each payload, in the order of the keys along the last axis. Ties keep theirs."""
    keys, carried = keys.copy(), np.stack([_places(graph, keys), *payloads])
    for first, second in reductions.exchanges(keys.shape[-1]):
        x, y, pair = (
            keys[..., first],
            keys[..., second],
            (carried[..., first], carried[..., second]),
        )
        came_later = graph(ops.LT, pair[1][0], pair[0][0])
        is_tie_lost = graph(ops.AND, came_later, graph(ops.NOT, precedes(graph, x, y)))
        swaps = graph(ops.OR, precedes(graph, y, x), is_tie_lost)
        keys[..., first], keys[..., second] = graph(ops.LEAST_NUMBER, x, y), graph(ops.MAX, x, y)
        carried[..., first] = graph(ops.SELECT, swaps, *pair)
        carried[..., second] = graph(ops.SELECT, swaps, *pair[::-1])
    return [keys, *carried[1:]]


def picked(graph: Graph, candidates: Nodes, index: Nodes) -> Nodes:
    """The candidate at each index along the first axis, or the nearest one if there is none.

    A tree of choices by thresholds encloses just the candidates that the index can reach.
    """
    firsts = np.arange(len(candidates))
    while (paired := len(candidates) // 2 * 2) > 0:
        thresholds = graph.constant(firsts[1::2]).reshape(-1, *[1] * (candidates.ndim - 1))
        reaches = graph(ops.LE, thresholds, index)
        chosen = graph(ops.SELECT, reaches, candidates[:paired:2], candidates[1::2])
        odd = np.broadcast_to(candidates[paired:], (len(candidates) - paired, *chosen.shape[1:]))
        candidates, firsts = np.concatenate([chosen, odd]), firsts[::2]
    return candidates[0, ...]
