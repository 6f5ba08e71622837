"""Functions that share no variable, enclosed side by side.

One lane then holds a box of its own for each function, and the gradient of their sum holds the
gradients of all. So a thousand small functions cost as many array operations as one does.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxopt_bb.arrays.host import Array
from jaxopt_bb.arrays.pytrees import pytree
from jaxopt_bb.graph import derivatives
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.evaluation.outputs import Outputs
from jaxopt_bb.graph.nodes import ONE, PER_BOX, Graph, Nodes
from jaxopt_bb.intervals.interval import Interval


class DisjointOutputs(Outputs):
    """`gradient` has the shape of `inputs`, in which no node is read by two outputs."""

    def __init__(
        self, graph: Graph, inputs: Nodes, nodes: Nodes, gradient: Nodes | None = None
    ) -> None:
        assert not (graph.traits[nodes] & PER_BOX).any(), "A sealed result was taken apart."
        super().__init__(graph, inputs.ravel(), nodes)
        if gradient is None:
            one = np.array(ONE, np.int32)
            gradient = derivatives.weighted_gradient(graph, nodes, one, self.variables)
        self.inputs, self.gradient = inputs, gradient.reshape(inputs.shape)

    @property
    def slope_shape(self) -> tuple[int, ...]:
        return self.variables.shape

    @functools.cached_property
    def _first_order(self) -> Any:
        return [self.variables], [self.nodes, self.gradient]

    def some(self, places: np.ndarray) -> "DisjointOutputs":
        """These of the outputs, if the inputs are [place, output]."""
        return DisjointOutputs(
            self.graph, self.inputs[:, places], self.nodes[places], self.gradient[:, places]
        )


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class SideBySide:
    """Encloses outputs that have equally many inputs, as if they were one function.

    Boxes are [input, lane]. The lanes of the first output come first, and each has equally many.
    """

    enclosure: Enclosure

    @property
    def outputs(self) -> DisjointOutputs:
        assert isinstance(self.enclosure.outputs, DisjointOutputs)
        return self.enclosure.outputs

    def some(self, places: np.ndarray) -> "SideBySide":
        return SideBySide(self.enclosure.of(self.outputs.some(places)))

    def _as_rows(self, corner: Array) -> Array:
        return corner.reshape(self.outputs.variables.size, -1)

    def values(self, lower: Array, upper: Array) -> Interval:
        low = self._as_rows(lower)
        found = self.enclosure.values(low, low if upper is lower else self._as_rows(upper))
        return found.each(lambda end: end.reshape(-1))

    def slopes(self, lower: Array, upper: Array) -> tuple[Interval, Interval]:
        values, slopes = self.enclosure.slopes(self._as_rows(lower), self._as_rows(upper))
        return (
            values.each(lambda end: end.reshape(-1)),
            slopes.each(lambda end: end.reshape(lower.shape)),
        )
