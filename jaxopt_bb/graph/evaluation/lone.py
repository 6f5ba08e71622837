"""The derivatives of one operation by itself, enclosed on intervals of its operands."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.graph import derivatives
from jaxopt_bb.graph.evaluation.batches import OnBoxes
from jaxopt_bb.graph.evaluation.schedule import Schedule
from jaxopt_bb.graph.nodes import VARIES, Graph, Leaf
from jaxopt_bb.graph.operations import Operation
from jaxopt_bb.intervals.interval import Interval, broadcast

_MOST_NODES = 2**12


class Enclosed(NamedTuple):
    flaw: Array  # of the operation and, if there is a curvature, of its slope
    slopes: list[Interval | None]  # by each operand that varies
    curvature: Interval | None  # of a smooth function of one operand


class Lone:
    def __init__(self, operation: Operation, varies: tuple[bool, ...]) -> None:
        self._graph = graph = Graph(_MOST_NODES)
        inputs = [graph.leaves(Leaf.INPUT, (1,), VARIES * own) for own in varies]
        value, self._varies = graph(operation, *inputs), varies
        outputs = [value]
        outputs += [derivatives.jacobian(graph, value, x) for x in inputs if graph.traits[x]]
        self._is_curve = len(varies) == 1 and not operation.has_kinks
        if self._is_curve:
            outputs.append(derivatives.jacobian(graph, outputs[1], inputs[0]))
        self._schedule = Schedule(graph, inputs, outputs, by_form=False)

    def enclosed(self, operands: Sequence[Interval]) -> Enclosed:
        shape = np.broadcast_shapes(*(end.shape for x in operands for end in x[:2]))
        lanes, dtype = int(np.prod(shape)), operands[0].low.dtype
        constants = self._graph.constants.astype(dtype)[:, None]
        inputs = [
            Interval(*(broadcast(end, shape).reshape(1, lanes) for end in x[:2])) for x in operands
        ]
        given = [Interval(constants, constants)] * len(Leaf)
        evaluation = OnBoxes(given[: Leaf.INPUT], lanes, nonfinite_data=False, slope_flaws=True)
        value, *found = (
            x.each(lambda end: broadcast(end, (1, lanes)).reshape(shape))
            for x in evaluation.run(self._schedule, inputs)
        )
        if self._is_curve:
            return Enclosed(xp.maximum(value.flaws, found[0].flaws), [found[0]], found[1])
        slopes = iter(found)
        return Enclosed(value.flaws, [next(slopes) if own else None for own in self._varies], None)


derivatives_of = functools.lru_cache(256)(Lone)
