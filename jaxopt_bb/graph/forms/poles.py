"""Lower bounds on the size of a function that stay useful across a pole.

The enclosure of 1/x on a box around 0 is the whole line, so it cannot show that 1/x - 2 has no root
there. But the size of 1/x - 2 is at least 1/|x| - 2, whose enclosure is positive on a small box.
"""

import functools

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.evaluation.outputs import Outputs
from jaxopt_bb.graph.nodes import VARIES, Graph, Nodes
from jaxopt_bb.graph.refusals import TooLargeError

_MOST_VISITS, _DEEPEST = 20_000, 100
_KEEP_SIZE = (ops.NEG, ops.NAMED, ops.ABS)


class _Sizes:
    """Each bound is at least 0, and at most the size of its node wherever that is finite."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._known = graph, dict[int, Nodes | None]()

    def past_poles(self, node: int, depth: int = _DEEPEST) -> Nodes | None:
        """None if it would be no better than the node's own enclosure."""
        if node not in self._known:
            may_look = depth > 0 and len(self._known) < _MOST_VISITS
            is_computed = self._graph.count[node] > 0 and self._graph.traits[node] & VARIES
            self._known[node] = self._built(node, depth - 1) if may_look and is_computed else None
        return self._known[node]

    def _built(self, node: int, depth: int) -> Nodes | None:
        g, own = self._graph, np.array([node], np.int32)
        operation, operands = g.operation_of(own), g.operands_of(own).T
        exponent = getattr(operation, "exponent", None) or 0
        if operation is ops.TAN:
            return g(ops.DIV, *(g(ops.ABS, g(wave, operands[0])) for wave in (ops.SIN, ops.COS)))
        if exponent < 0:
            return g(operation, g(ops.ABS, operands[0]))
        if operation in _KEEP_SIZE or getattr(operation, "is_twin", False):
            return self.past_poles(int(operands[0, 0]), depth)
        if not (exponent or operation in (ops.ADD, ops.SUB, ops.SUM, ops.MUL, ops.DIV)):
            return None
        inner = [self.past_poles(int(operand[0]), depth) for operand in operands]
        has_pole = operation is ops.DIV and g.traits[operands[1, 0]] & VARIES
        if not has_pole and all(bound is None for bound in inner):
            return None
        sizes = g(ops.ABS, operands)
        least = [size if bound is None else bound for size, bound in zip(sizes, inner, strict=True)]
        if exponent or operation is ops.MUL:
            return g(operation, *least)
        if operation is ops.DIV:
            return g(ops.DIV, least[0], sizes[1])
        # One term of a sum outweighs all the others.
        excesses = [
            g(ops.SUB, bound, g.total(np.delete(sizes, place, axis=0).T))
            for place, bound in enumerate(inner)
            if bound is not None
        ]
        return functools.reduce(functools.partial(g, ops.MAX), excesses, g.constant([0.0]))


def least_sizes(outputs: Outputs) -> Outputs | None:
    """Such a bound for each of the outputs that has a pole; None if none has."""

    def built() -> Outputs | None:
        sizes = _Sizes(outputs.graph)
        try:
            bounds = [sizes.past_poles(node) for node in outputs.nodes.ravel().tolist()]
        except TooLargeError:
            return None
        nodes = tuple(int(bound[0]) for bound in bounds if bound is not None)
        return outputs.others(nodes) if nodes else None

    return outputs.derived("least sizes", built)
