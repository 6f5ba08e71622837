"""Find the formulas that a network applies to each neuron, and make one operation of each.

An activation such as GELU is a dozen operations that read the neuron several times. A line for each
of them loses most of what one line for the whole formula keeps. They are found by structure, so any
formula of one operand serves, and no name is trusted.
"""

import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array
from jaxopt_bb.graph import dense, derivatives
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.evaluation.batches import AtPoints, OnBoxes
from jaxopt_bb.graph.evaluation.outputs import Outputs
from jaxopt_bb.graph.evaluation.schedule import Schedule
from jaxopt_bb.graph.groups import grouped, runs
from jaxopt_bb.graph.loops import Loop
from jaxopt_bb.graph.nodes import ANY_TRAIT, NEGATIVE_ZERO, PER_BOX, VARIES, Graph, Leaf, Nodes
from jaxopt_bb.intervals.interval import Interval, broadcast

_FEWEST_NEURONS, _MOST_STEPS, _MOST_NODES = 4, 48, 2**14
_STRAIGHT = (ops.ADD, ops.SUB, ops.NEG, ops.NAMED)

# Each step is an operation with the places of its operands among the steps, a constant with its
# value, or an input with its number, which is 0 for the neuron. The last step is the result.
Steps = tuple[Any, ...]


class Formula:
    """A function of a neuron, which is [1, lane], and of parameters, which are [1, 1] each."""

    def __init__(self, steps: Steps) -> None:
        self._graph = graph = Graph(_MOST_NODES)
        count = sum(step[0] is Leaf.INPUT for step in steps)
        traits = [ANY_TRAIT] + [NEGATIVE_ZERO] * (count - 1)
        self._inputs, nodes = [graph.leaves(Leaf.INPUT, (1,), own) for own in traits], list[Nodes]()
        for kind, *rest in steps:
            if kind is Leaf.INPUT:
                nodes.append(self._inputs[rest[0]])
            elif kind is Leaf.CONSTANT:
                nodes.append(graph.constant(rest))
            else:
                nodes.append(graph(kind, *(nodes[place] for place in rest)))
        slope = derivatives.jacobian(graph, nodes[-1], self._inputs[0])
        curvature = derivatives.jacobian(graph, slope, self._inputs[0])
        self._schedules = [
            Schedule(graph, self._inputs, outputs, by_form=False)
            for outputs in ([nodes[-1]], [nodes[-1], slope, curvature])
        ]

    def _constants(self, like: Array) -> Array:
        return self._graph.constants.astype(like.dtype)[:, None]

    def enclosed(
        self,
        operands: Sequence[Interval],
        *,
        with_derivatives: bool = False,
        is_finite: bool = True,
    ) -> list[Interval]:
        """Its values in the shape of the neuron and, if wanted, its slopes and curvatures."""
        shape, constants = operands[0].low.shape, self._constants(operands[0].low)
        lanes, given = operands[0].low.size, [Interval(constants, constants)] * Leaf.INPUT
        evaluation = OnBoxes(given, lanes, nonfinite_data=not is_finite, slope_flaws=True)
        inputs = [
            operands[0].each(lambda end: broadcast(end, shape).reshape(1, lanes)),
            *operands[1:],
        ]
        found = evaluation.run(self._schedules[with_derivatives], inputs)
        return [x.each(lambda end: broadcast(end, (1, lanes)).reshape(shape)) for x in found]

    def computed(self, x: Array, *parameters: Array) -> Array:
        evaluation = AtPoints([self._constants(x)] * Leaf.INPUT, x.size)
        found = evaluation.run(self._schedules[False], [x.reshape(1, -1), *parameters])
        return found[0].reshape(x.shape)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Activation(ops.Operation):
    """Its operands are the neuron and then the leaves that are its `parameters`."""

    formula: Formula
    parameters: tuple[int, ...]


_formula_of = functools.lru_cache(64)(Formula)


def _activation(steps: Steps, parameters: tuple[int, ...]) -> Activation:
    formula = _formula_of(steps)
    return Activation(
        "activation",
        formula.computed,
        lambda *operands: formula.enclosed(operands, is_finite=False)[0],
        cost=len(steps),
        pole=0,  # It may have one outside its table.
        levels=True,
        flips_sign=True,
        formula=formula,
        parameters=parameters,
    )


class _Shape(NamedTuple):
    """How many nodes follow from one other node each, by the same operations on the same leaves."""

    operation: Any
    operands: tuple[int, ...]  # the number of a shape, or -1 less a node that does not vary
    bends: frozenset[int]  # the shapes that are not straight, of which it is made
    pivot: int  # the last straight shape that all of it follows from, which is the neuron


class Activations:
    """Those of some outputs. Each node has a shape; the first is that of a node by itself."""

    def __init__(self, outputs: Outputs) -> None:
        self._outputs, graph = outputs, outputs.graph
        self._groups = grouped(graph, outputs.nodes).groups
        self._shapes = [_Shape(None, (), frozenset(), 0)]
        self._shape_of, self._numbers = np.zeros(graph.size, int), dict[Any, int]()
        self._origin, self._neuron = np.arange(graph.size), np.arange(graph.size)
        self._activations: dict[int, Activation] = {}
        self._known: dict[Any, Activation] = {}
        for nodes in self._groups:
            operation = graph.operations[graph.code[nodes[0]]]
            is_function = graph.traits[nodes[0]] & (VARIES | PER_BOX) == VARIES
            if is_function and isinstance(operation, ops.Operation) and operation is not ops.SUM:
                self._classify(operation, nodes)

    def _classify(self, operation: ops.Operation, nodes: Nodes) -> None:
        graph = self._outputs.graph
        table = graph.operands_of(nodes)
        varies = graph.traits[table] & VARIES != 0
        # Each operand that does not vary is replaced by one that does, so that all can be compared.
        varying = np.where(varies, table, table[np.arange(nodes.size), varies.argmax(1), None])
        origins, neurons = self._origin[varying], self._neuron[varying]
        (places,) = np.nonzero((origins == origins[:, :1]).all(axis=1))
        keys = np.where(varies, self._shape_of[table], -1 - table)[places]
        kinds, inverse, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        for kind in np.flatnonzero(counts >= _FEWEST_NEURONS):
            own = places[inverse.ravel() == kind]
            number = self._number_of(operation, tuple(kinds[kind].tolist()))
            self._shape_of[nodes[own]], self._origin[nodes[own]] = number, origins[own, 0]
            if (pivot := self._shapes[number].pivot) != number:
                self._neuron[nodes[own]] = (neurons if pivot else origins)[own, 0]

    def _number_of(self, operation: ops.Operation, operands: tuple[int, ...]) -> int:
        if (operation, operands) in self._numbers:
            return self._numbers[operation, operands]
        number = self._numbers[operation, operands] = len(self._shapes)
        inner = [self._shapes[own] for own in operands if own >= 0]
        is_scaled = (operation is ops.MUL and len(inner) == 1) or (
            operation is ops.DIV and operands[1] < 0
        )
        own = frozenset() if is_scaled or operation in _STRAIGHT else frozenset({number})
        bends, pivots = own.union(*(x.bends for x in inner)), {x.pivot for x in inner}
        pivot = number if not bends else pivots.pop() if len(pivots) == 1 else 0
        self._shapes.append(_Shape(operation, operands, bends, pivot))
        is_last_bend = own or sum(bool(x.bends) for x in inner) > 1
        # A sigmoid is worth it alone. Other operations have lines of their own, or outgrow a table.
        is_worth = is_last_bend and (len(bends) > 1 or operation in ops.SIGMOIDS)
        if is_worth and (found := self._written_out(number)) is not None:
            self._activations[number] = self._known.setdefault(found, _activation(*found))
        return number

    def _written_out(self, top: int) -> tuple[Steps, tuple[int, ...]] | None:
        """The steps of a shape, and the leaves that it reads. None if they are too many."""
        graph, pivot = self._outputs.graph, self._shapes[top].pivot
        steps, places, leaves = list[Any](), dict[int, int](), list[int]()

        def place_of(key: int, depth: int = 0) -> int:
            if max(len(steps), depth) > _MOST_STEPS:
                raise OverflowError
            if key not in places:
                step = step_of(key, depth)
                places[key] = len(steps)
                steps.append(step)
            return places[key]

        def step_of(key: int, depth: int) -> Any:
            if key >= 0:
                operation, operands = self._shapes[key][:2]
                if key == pivot:
                    return Leaf.INPUT, 0
            elif (operation := graph.operations[graph.code[node := -1 - key]]) is Leaf.CONSTANT:
                if (value := float(graph.constants[graph.first[node]])) == round(value) != 0:
                    return Leaf.CONSTANT, value
                leaves.append(node)  # It may be a decimal, or a zero with a sign.
                return Leaf.INPUT, len(leaves)
            elif operation in (Leaf.NUMBER, Leaf.DATUM):
                leaves.append(node)
                return Leaf.INPUT, len(leaves)
            elif isinstance(operation, ops.Operation) and operation is not ops.SUM:
                operands = tuple((-1 - graph.operands_of(np.array([node]))[0]).tolist())
            else:
                raise OverflowError
            return (operation, *(place_of(own, depth + 1) for own in operands))

        try:
            place_of(top)
        except OverflowError:
            return None
        return tuple(steps), tuple(leaves)

    def fused(self, without: Collection[Activation]) -> Outputs:
        """The same outputs, with a single node wherever one of the others is applied."""
        graph, outputs = self._outputs.graph, self._outputs
        image = np.arange(self._shape_of.size, dtype=np.int32)
        for nodes in self._groups:
            operation, table = graph.operations[graph.code[nodes[0]]], graph.operands_of(nodes)
            if isinstance(operation, Loop):
                continue
            if (is_changed := (image[table] != table).any()) and isinstance(operation, dense.Dense):
                x = image[table].reshape(operation.columns, -1)
                image[nodes[0] + 1 :][: operation.result_count] = dense.multiplied(
                    graph, operation.number, operation.rows, x, operation.is_transposed
                ).ravel()
            elif is_changed:
                image[nodes] = graph.computed(operation, image[table])
            for number, places in runs(self._shape_of[nodes]):
                if (found := self._activations.get(number)) and found not in without:
                    leaves = (np.array(leaf, np.int32) for leaf in found.parameters)
                    image[nodes[places]] = graph(found, image[self._neuron[nodes[places]]], *leaves)
        return Outputs(graph, outputs.variables, image[outputs.nodes])
