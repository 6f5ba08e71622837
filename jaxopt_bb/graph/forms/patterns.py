"""Read the formula of an array of nodes. All its entries must have one form."""

from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.forms.twins import TWIN
from jaxopt_bb.graph.nodes import ONE, VARIES, Graph, Nodes

_DEEPEST = 6  # levels of a product or a sum that are read


def varies(graph: Graph, nodes: Nodes) -> bool:
    return bool((graph.traits[nodes] & VARIES).any())


def are_same(first: Nodes, second: Nodes) -> bool:
    return bool((first == second).all())


def operands(graph: Graph, nodes: Nodes | None, *operations: Any) -> list[Any] | None:
    """Each operand of the nodes, if they all have one of these operations."""
    if nodes is None or graph.operation_of(nodes) not in operations:
        return None
    counts = graph.count[nodes]
    return list(graph.operands_of(nodes).T) if are_same(counts, counts[0]) else None


def inside(graph: Graph, nodes: Nodes | None, *functions: Any) -> Nodes | None:
    """The argument, if the nodes are these functions of it, with the outermost first."""
    for function in functions:
        found = operands(graph, nodes, function)
        nodes = found[0] if found else None
    return nodes


def original(graph: Graph, nodes: Nodes) -> Nodes:
    found = operands(graph, nodes, TWIN)
    return found[0] if found else nodes


def tightest(graph: Graph, nodes: Nodes) -> Nodes:
    """The second formula, if there is one. It may have values where the nodes have none."""
    found = operands(graph, nodes, TWIN)
    return found[1] if found else nodes


class Monomial(NamedTuple):
    above: list[Nodes]
    below: list[Nodes]
    is_negated: bool = False

    def times(self, other: "Monomial") -> "Monomial":
        is_negated = self.is_negated != other.is_negated
        return Monomial(self.above + other.above, self.below + other.below, is_negated)

    @property
    def inverse(self) -> "Monomial":
        return Monomial(self.below, self.above, self.is_negated)

    def without(self, place: int) -> "Monomial":
        return self._replace(above=self.above[:place] + self.above[place + 1 :])

    def cancelled(self) -> "Monomial":
        above, below = list(self.above), []
        for factor in self.below:
            places = [k for k, own in enumerate(above) if are_same(own, factor)]
            if places:
                del above[places[0]]
            else:
                below.append(factor)
        return Monomial(above, below, self.is_negated)

    def built(self, graph: Graph, last: Nodes | None = None) -> Nodes:
        """The product, and with the `last` factor if there is one."""
        factors = self.above + ([] if last is None else [last])
        product = factors[0] if factors else np.array(ONE, np.int32)
        for factor in factors[1:]:
            product = graph(ops.MUL, product, factor)
        for factor in self.below:
            product = graph(ops.DIV, product, factor)
        return graph(ops.NEG, product) if self.is_negated else product


def monomial(graph: Graph, nodes: Nodes, *, opens_twins: bool = False, depth: int = 0) -> Monomial:
    """The factors of the nodes. One that does not vary stays whole."""
    nodes = original(graph, nodes) if opens_twins else nodes
    kinds = (ops.MUL, ops.DIV, ops.NEG, ops.SQUARE, ops.power(-1))
    found = operands(graph, nodes, *kinds) if depth < _DEEPEST and varies(graph, nodes) else None
    if found is None:
        return Monomial([nodes], [])
    parts = [monomial(graph, own, opens_twins=opens_twins, depth=depth + 1) for own in found]
    operation = graph.operation_of(nodes)
    if operation is ops.NEG:
        return parts[0]._replace(is_negated=not parts[0].is_negated)
    if operation is ops.power(-1):
        return parts[0].inverse
    return parts[0].times(parts[1].inverse if operation is ops.DIV else parts[-1])


def quotient(graph: Graph, product: Monomial, divisor: Nodes) -> Monomial | None:
    """None unless the product has every factor of the divisor that varies, and there is one."""
    product = Monomial([], product.below, product.is_negated).times(_opened(graph, product.above))
    own = monomial(graph, divisor, opens_twins=True)
    needed = Monomial(product.above, own.above).cancelled().below
    if any(varies(graph, x) for x in needed) or not any(varies(graph, x) for x in own.above):
        return None
    return product.times(own.inverse).cancelled()


def _opened(graph: Graph, factors: list[Nodes]) -> Monomial:
    product = Monomial([], [])
    for factor in factors:
        product = product.times(monomial(graph, factor, opens_twins=True))
    return product


def terms(graph: Graph, nodes: Nodes, most: int, depth: int = 0) -> list[tuple[Nodes, bool]]:
    """What the nodes are the sum of, each with whether it is subtracted. Long sums stay whole."""
    found = operands(graph, nodes, ops.ADD, ops.SUB, ops.SUM) if depth < _DEEPEST else None
    if found is None or len(found) > most or not varies(graph, nodes):
        return [(nodes, False)]
    subtracts = graph.operation_of(nodes) is ops.SUB
    return [
        (term, is_subtracted != (subtracts and place == 1))
        for place, own in enumerate(found)
        for term, is_subtracted in terms(graph, own, most, depth + 1)
    ]


def total(graph: Graph, signed: list[tuple[Nodes, bool]]) -> Nodes:
    parts = [graph(ops.NEG, term) if is_subtracted else term for term, is_subtracted in signed]
    return graph.total(np.stack(np.broadcast_arrays(*parts), axis=-1))
