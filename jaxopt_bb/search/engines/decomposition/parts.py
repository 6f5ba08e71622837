"""Write a function as an expression of parts that share no variable.

Sums, products and monotone functions take their extremes where their operands do. So the minimum
of such an expression follows from the least and the greatest value of each part.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.forms import twins
from jaxopt_bb.graph.groups import runs
from jaxopt_bb.graph.nodes import NEGATIVE_ZERO, ZERO, Graph, Nodes
from jaxopt_bb.graph.reductions import fold, segment_folds
from jaxopt_bb.graph.structure import terms
from jaxopt_bb.graph.structure.ties import NONE, Reads

SMALL = 4  # a part with no more variables is searched quickly enough as it is
_MOST_SPLITS = 512  # each takes about a millisecond
_DEEPEST = 50
# An even power and `abs` are monotone only if their operand keeps its sign. If it does not, the
# bound still holds, but the gap stays open and the ordinary search takes over.
_PASSED_THROUGH = {
    *ops.MONOTONE.values(),
    *(ops.NEG, ops.NAMED, ops.ABS, ops.POW, ops.MAX, ops.MIN, twins.LOGADDEXP),
}


class Part(NamedTuple):
    node: int
    variables: np.ndarray  # their places in x
    constraints: tuple[int, ...] = ()  # the numbers of those on its variables


class Combined(NamedTuple):
    """An operation on operands that share no variable. A number is the node of a constant."""

    operation: Any
    operands: list["Combined | Part | int"]


Expression = Combined | Part | int


class Summand(NamedTuple):
    """A term of the function that shares no variable with the others."""

    whole: Part
    split: Expression  # the same in smaller parts, or `whole` again


def parts_in(expression: Expression) -> Iterator[Part]:
    if isinstance(expression, Part):
        yield expression
    elif isinstance(expression, Combined):
        for operand in expression.operands:
            yield from parts_in(operand)


def built(graph: Graph, expression: Expression, inputs: Iterator[int]) -> int:
    """The node of the expression, with the next of the `inputs` in place of each part."""
    if not isinstance(expression, Combined):
        return next(inputs) if isinstance(expression, Part) else expression
    operation, operands = expression
    nodes = np.array([built(graph, operand, inputs) for operand in operands], np.int32)
    if operation in (ops.ADD, ops.MUL):
        folded = int(fold(graph, operation, nodes))
        # -(a - b) has become b - a, whose zero has the other sign.
        graph.traits[folded] |= NEGATIVE_ZERO
        return folded
    return int(graph(operation, *nodes[:, None])[0])


class Splitter:
    def __init__(self, graph: Graph, variables: Nodes) -> None:
        self._graph, self._variables, self._splits_left = graph, variables, _MOST_SPLITS

    def summands(self, objective: Nodes, constraints: Nodes) -> tuple[list[Summand], Nodes]:
        """The summands of the objective, and its constant terms. Constraints tie variables too."""
        return self._grouped(ops.ADD, self.terms([int(objective)])[0], constraints, _DEEPEST)

    def terms(self, sums: list[int]) -> list[Nodes]:
        """The terms of each of these sums."""
        graph, nodes = self._graph, np.array(sums, np.int32)
        several = Reads(graph, self._variables, nodes).reads_several()
        return [
            terms.terms_of(graph, terms.without_twin(graph, own), several) for own in nodes[:, None]
        ]

    def _grouped(
        self, operation: ops.Operation, members: Nodes, constraints: Nodes, depth: int
    ) -> tuple[list[Summand], Nodes]:
        """The terms or the factors, combined where they are tied. Then those that are constant."""
        graph = self._graph
        found = Reads(graph, self._variables, np.append(members, constraints)).components()
        of_members, of_constraints = np.split(found.of_terms, [members.size])
        varies = of_members != NONE
        names, nodes = segment_folds(graph, operation, of_members[varies], members[varies])
        node_of = dict(zip(names.tolist(), nodes.tolist(), strict=True))
        constraints_of = {name: tuple(own.tolist()) for name, own in runs(of_constraints)}
        counts = np.bincount(of_members[varies], minlength=self._variables.size)
        components = [pair for pair in runs(found.of_variables) if pair[0] != NONE]
        summands = []
        for name, variables in components:
            part = Part(node_of.get(name, ZERO), variables, constraints_of.get(name, ()))
            is_large = variables.size > (SMALL if len(components) > 1 else 1)
            may_split = is_large and counts[name] == 1 and not part.constraints
            summands.append(Summand(part, self._split(part, depth - 1) if may_split else part))
        return summands, members[~varies]

    def _split(self, part: Part, depth: int) -> Expression:
        graph, self._splits_left = self._graph, self._splits_left - 1
        node = terms.without_twin(graph, np.array([part.node], np.int32))
        operation, none = graph.operation_of(node), node[:0]
        if depth < 0 or self._splits_left < 0:
            return part
        if operation in terms.SUMS:
            operation, members = ops.ADD, self.terms([part.node])[0]
        elif operation in terms.PRODUCTS:
            several = Reads(graph, self._variables, node).reads_several()
            operation, members = ops.MUL, terms.factors_of(graph, int(node[0]), several)
        elif operation in _PASSED_THROUGH or getattr(operation, "exponent", None):
            return self._through(part, operation, graph.operands_of(node)[0], depth)
        else:
            return part
        summands, constants = self._grouped(operation, members, none, depth)
        return Combined(operation, [*(each.split for each in summands), *constants.tolist()])

    def _through(self, part: Part, operation: Any, operands: Nodes, depth: int) -> Expression:
        found = Reads(self._graph, self._variables, operands).components()
        names = found.of_terms[found.of_terms != NONE]
        if np.unique(names).size < names.size:
            return part
        inner: list[Expression] = []
        for node, name in zip(operands.tolist(), found.of_terms, strict=True):
            own = Part(node, np.flatnonzero(found.of_variables == name))
            is_large = own.variables.size > (SMALL if names.size > 1 else 1)
            inner.append(node if name == NONE else self._split(own, depth - 1) if is_large else own)
        return Combined(operation, inner)
