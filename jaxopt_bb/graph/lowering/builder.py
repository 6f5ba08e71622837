"""A graph under construction, with the plain values that are to become its leaves."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxopt_bb.arrays.host import xp
from jaxopt_bb.arrays.pytrees import is_traced
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.lowering import folding, moves
from jaxopt_bb.graph.lowering.plain import Plain, Recipe, derived
from jaxopt_bb.graph.nodes import DOUBTFUL, Graph, Leaf, Nodes
from jaxopt_bb.intervals.rounding import precision

Value = Plain | Nodes

MOST_NODES = 2**26  # with their derivatives, more would outgrow the nodes' 32-bit numbers
_EXACT_IN_FLOAT32 = precision(np.dtype(np.float32)).whole


class Builder:
    def __init__(
        self, inputs: Sequence[Any], types: Sequence[Any], most_nodes: int, *, is_dense: bool
    ) -> None:
        """`inputs` holds the values that the functions read in this call; some may be traced."""
        self.graph = Graph(most_nodes)
        self.inputs = [Plain(t.shape, t.dtype, inputs=frozenset({i})) for i, t in enumerate(types)]
        self._values = inputs
        self.indices: set[int] = set()  # the inputs whose values have shaped the graph
        self.given: dict[Leaf, list[Plain]] = {Leaf.NUMBER: [], Leaf.DATUM: []}
        # For each loop that is being lowered: its plain values that have become input nodes.
        self.loops: list[list[tuple[Plain, Nodes]]] = []
        self.uses_float64 = self.is_in_constraints = False
        # Whether products with given matrices become dense nodes. The rest is for `layers`.
        self.is_dense, self.variables, self.first_layer = is_dense, 0, MOST_NODES
        self.matrices: list[tuple[Plain, ...]] = []  # each with any radii of its entries
        self.matrix_numbers: dict[Hashable, list[int]] = {}
        self.triangles: dict[bytes, Any] = {}  # what `matrices` knows about the factors it has made
        self._lifted: dict[Plain, Nodes] = {}

    def known(self, value: Plain) -> np.ndarray | None:
        """The value in this call, if it is neither traced nor changed by a loop."""
        if value.depth or is_traced([self._values[i] for i in value.inputs]):
            return None
        self.indices |= value.inputs
        own = {self.inputs[i]: self._values[i] for i in value.inputs}
        given = {x: folding.as_known(v, x.dtype) for x, v in own.items()}
        return Recipe([value]).followed(given)[0]

    def begin_constraints(self) -> tuple[int, ...]:
        """How many leaves of each given kind the objective has. No later decimal shares one."""
        self.graph.forget_constants()
        self.is_in_constraints = True
        return tuple(map(self.graph.given_count, (Leaf.CONSTANT, Leaf.NUMBER, Leaf.DATUM)))

    def matrix(self, *centre_and_radius: Plain) -> int:
        """The number of a new matrix for dense nodes."""
        self.matrices.append(centre_and_radius)
        return len(self.matrices) - 1

    def nodes(self, value: Value) -> Nodes:
        if not isinstance(value, Plain):
            return value
        if value not in self._lifted:
            self._lifted[value] = self._lift(value)
        return self._lifted[value]

    def plain(self, leaves: Nodes) -> Plain | None:
        """What these leaves hold, if all come from one array of floats."""
        for value, nodes in self._lifted.items():
            first = int(nodes.flat[0]) if nodes.size else 0
            places = leaves - first
            is_inside = places.min() >= 0 and places.max() < nodes.size == np.prod(value.shape)
            if (
                is_inside
                and value.dtype in (np.float32, np.float64)
                and (nodes.ravel()[places] == leaves).all()
            ):
                return derived(
                    lambda own, at=places: [own.ravel()[at]], [value], [(leaves.shape, value.dtype)]
                )[0]
        return None

    def _lift(self, value: Plain) -> Nodes:
        if getattr(value.dtype, "kind", "?") == "c":
            types = [(value.shape, np.finfo(value.dtype).dtype)] * 2
            parts = derived(lambda z: [xp.asarray(z.real), xp.asarray(z.imag)], [value], types)
            return np.stack(list(map(self.nodes, parts)), axis=-1)
        step = value.step
        if (
            step is not None
            and step.eqn is not None
            and step.eqn.primitive.name in moves.KEEPING_ALL
        ):
            return moves.moved(step.eqn, [self.nodes(step.operands[0])])[0]
        self.uses_float64 |= value.dtype == np.float64
        leaves = self.leaves(value)
        if value.dtype.kind not in "iu":
            return leaves
        largest = np.iinfo(value.dtype).max
        if value.constant is not None:
            largest = np.abs(value.constant.astype(float)).max(initial=0)
        return leaves if largest < _EXACT_IN_FLOAT32 else self.graph(ops.GIVEN_INTEGER, leaves)

    def leaves(self, value: Plain) -> Nodes:
        """New leaves that hold the value."""
        if value.constant is not None and value.is_finite:
            self.graph.check_room(value.constant.size)
            return self.graph.constant(flushed(value.constant))
        traits = 0 if value.is_finite else DOUBTFUL
        if value.depth:
            nodes = self.graph.leaves(Leaf.INPUT, value.shape, traits, value.depth)
            self.loops[value.depth - 1].append((value, nodes))
            return nodes
        kind = Leaf.NUMBER if value.is_finite else Leaf.DATUM
        self.given[kind].append(value)
        return self.graph.leaves(kind, value.shape, traits)


def flushed(values: np.ndarray) -> np.ndarray:
    """XLA reads a subnormal number as zero, so NumPy is given the same."""
    if values.dtype not in (np.float32, np.float64):
        return values
    return np.where(
        np.abs(values) < jnp.finfo(values.dtype).tiny,
        np.copysign(values.dtype.type(0), values),
        values,
    )
