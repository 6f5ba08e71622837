"""Some outputs of a graph, with the schedules for their values and derivatives.

Each is made when it is first needed, because most searches never ask for a Hessian.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from jaxopt_bb.graph import derivatives
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.evaluation.schedule import Schedule
from jaxopt_bb.graph.loops import Loop
from jaxopt_bb.graph.nodes import ONE, Graph, Leaf, Nodes
from jaxopt_bb.graph.refusals import TooLargeError

T = TypeVar("T")

# With its derivatives, a graph may have this many times the nodes that a function alone may.
_ROOM_FOR_DERIVATIVES = 4
# Threads share graphs, and a derivative adds to one.
_building = threading.RLock()


class Outputs:
    def __init__(self, graph: Graph, variables: Nodes, nodes: Nodes) -> None:
        self.graph, self.variables, self.nodes = graph, variables, nodes
        self._schedules: dict[tuple[int, bool], Schedule | None] = {}
        self._most_nodes = _ROOM_FOR_DERIVATIVES * graph.most_nodes
        self._derived: dict[Hashable, Any] = {}
        self.can_hide_nan = any(
            isinstance(each, Loop) or each is ops.POW or getattr(each, "levels", False)
            for each in graph.operations
        )

    @property
    def slope_shape(self) -> tuple[int, ...]:
        return (*self.nodes.shape, self.variables.size)

    def derived(self, key: Hashable, build: Callable[[], T]) -> T:
        """Built once for each key, so that compiled code is found again. It may add nodes."""
        with _building:
            if key not in self._derived:
                self.graph.most_nodes = self._most_nodes
                self._derived[key] = build()
            return self._derived[key]

    def others(self, nodes: tuple[int, ...]) -> "Outputs":
        def build() -> Outputs:
            outputs = Outputs(self.graph, self.variables, np.array(nodes, np.int32))
            outputs._most_nodes = self._most_nodes
            return outputs

        return self.derived(nodes, build)

    def schedule(self, order: int, by_form: bool) -> Schedule | None:
        """The schedule for the values and their derivatives up to `order`; None if too large."""
        with _building:
            if (order, by_form) not in self._schedules:
                self.graph.most_nodes = self._most_nodes
                found = self._nodes(order)
                self._schedules[order, by_form] = found and Schedule(
                    self.graph, found[0], found[1], by_form
                )
            return self._schedules[order, by_form]

    def _nodes(self, order: int) -> Any:
        """The inputs and the outputs of a schedule."""
        if order == 0:
            return [self.variables], [self.nodes]
        return self._first_order if order == 1 else self._second_order

    @functools.cached_property
    def _first_order(self) -> Any:
        try:
            jacobian = derivatives.jacobian(self.graph, self.nodes, self.variables)
        except TooLargeError:
            return None
        return [self.variables], [self.nodes, jacobian]

    @functools.cached_property
    def _second_order(self) -> Any:
        """Several outputs are added up with weights, which are a second input."""
        graph, variables, is_one = self.graph, self.variables, self.nodes.ndim == 0
        try:
            weights = (
                np.array(ONE, np.int32) if is_one else graph.leaves(Leaf.INPUT, self.nodes.shape)
            )
            gradient = derivatives.weighted_gradient(graph, self.nodes, weights, variables)
            hessian = derivatives.jacobian(graph, gradient, variables)
        except TooLargeError:
            return None
        # It is symmetric, so one triangle need not be computed.
        hessian = np.where(np.tri(variables.size, dtype=bool), hessian, hessian.T)
        return [variables] if is_one else [variables, weights], [self.nodes, gradient, hessian]
