"""Enclosures of a function and of its derivatives over a batch of boxes."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxopt_bb.arrays.barriers import stage
from jaxopt_bb.arrays.host import Array, on_host, xp
from jaxopt_bb.arrays.pytrees import is_traced, namespace, pytree, select, static
from jaxopt_bb.graph.evaluation.batches import AtPoints, OnBoxes
from jaxopt_bb.graph.evaluation.outputs import Outputs
from jaxopt_bb.graph.evaluation.precise import Precisely
from jaxopt_bb.graph.evaluation.schedule import Costs, Schedule
from jaxopt_bb.graph.nodes import Leaf, Nodes
from jaxopt_bb.intervals.interval import (
    CONTINUOUS,
    MAY_BE_UNDEFINED,
    Interval,
    broadcast,
    converted,
    of_any_number,
)
from jaxopt_bb.intervals.matrices import Matrix
from jaxopt_bb.intervals.precise import Precise
from jaxopt_bb.problem import survey
from jaxopt_bb.runtime import memory

_MOST_SURVEYED_ENTRIES = 2**22  # at once, to save memory
_BYTES_PER_ROW = 64  # of the memory limit, for each row and lane of an evaluation
VALUES, SLOPES, CURVATURES = range(3)  # the orders of the derivatives


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Enclosure:
    """Outputs of a graph, and the plain values that they read in this call.

    Boxes are two corners as [variable, lane]. Each result has the shape of the outputs, then an
    axis over the variables for each derivative, and then the lanes.
    """

    numbers: Array
    data: Array
    # None if the data were seen to be finite, or are followed entry by entry. Otherwise the faster
    # code assumes that they are finite, and this tells at run time whether they were.
    is_finite: Array | None
    outputs: Outputs = static()
    nonfinite_data: bool = static()
    # For the constants, the numbers and the data: the radii of the decimals in constraints.
    radii: tuple[Array, ...] | None = None
    matrices: tuple[Matrix, ...] = ()  # of the dense nodes
    # If there are any: the numbers and then the data, with NaN for each that is traced.
    untraced: Array | None = None

    def costs(self, order: int) -> Costs:
        """The costs of one evaluation on the host, up to this order of derivatives."""
        schedule = self.outputs.schedule(order, by_form=False)
        return self.costs(VALUES) if schedule is None else schedule.costs

    def of(self, outputs: Outputs) -> "Enclosure":
        """The enclosure of other outputs of the same graph."""
        return dataclasses.replace(self, outputs=outputs)

    def of_nodes(self, nodes: tuple[int, ...]) -> "Enclosure":
        return self.of(self.outputs.others(nodes))

    def without_decimals(self) -> "Enclosure":
        """The enclosure of the function whose constants are the floats that they are."""
        return dataclasses.replace(self, radii=None)

    def known(self, nodes: Nodes) -> dict[int, float]:
        """The values of those of the nodes that are given, and not traced."""
        graph, found = self.outputs.graph, dict[int, float]()
        for kind, values in zip(Leaf, (graph.constants, self.numbers, self.data), strict=False):
            if not is_traced(values):
                own = nodes[graph.code[nodes] == kind]
                found |= zip(
                    own.tolist(), np.asarray(values)[graph.first[own]].tolist(), strict=True
                )
        return found

    def known_decimals(self, nodes: Nodes) -> dict[int, float]:
        """The radii of those of the known nodes that have one."""
        graph, found = self.outputs.graph, dict[int, float]()
        for kind, radii in zip(Leaf, self._radii() or (), strict=False):
            if not is_traced(radii):
                leaves = nodes[graph.code[nodes] == kind]
                sizes = np.asarray(radii)[graph.first[leaves], 0]
                found |= zip(leaves[sizes > 0].tolist(), sizes[sizes > 0].tolist(), strict=True)
        return found

    def schedule(self, order: int) -> Schedule | None:
        return self.outputs.schedule(order, by_form=not xp.is_numpy)

    def _columns(self) -> list[Array]:
        constants = self.outputs.graph.constants.astype(self.data.dtype, copy=False)
        return [values[:, None] for values in (constants, self.numbers, self.data)]

    def _radii(self) -> list[Array] | None:
        """As columns. Derivatives add constants, which have no radius."""
        if self.radii is None:
            return None
        constants, *others = self.radii
        added = self.outputs.graph.constants.size - constants.size
        padded = namespace(constants).concatenate([constants, np.zeros(added, constants.dtype)])
        return [radii[:, None] for radii in (padded, *others)]

    def _given(self) -> list[Interval]:
        constants, numbers, data = (Interval(column, column) for column in self._columns())
        return [constants, numbers, of_any_number(data.low) if self.nonfinite_data else data]

    def evaluation(self, lanes: int, slope_flaws: bool = False) -> OnBoxes:
        """An evaluation on boxes. It takes the data for finite if `is_finite` is not None."""
        return OnBoxes(
            self._given(),
            lanes,
            self.matrices,
            nonfinite_data=self.nonfinite_data,
            slope_flaws=slope_flaws,
            radii=self._radii(),
        )

    @stage
    def precisely(self, x: Array, radii: Array, spares_no_time: bool = False) -> Precise:
        """The outputs at one point with twice the digits. `radii` are those of the variables."""
        point, plays = (part.astype(self.data.dtype)[:, None] for part in (x, radii))
        return self._precisely(Precise.of(Interval(point, point), plays), spares_no_time)

    def through_poles(self, lower: Array, upper: Array) -> Interval:
        """Like `values` on one box, but a divisor that is exactly zero gives an infinity."""
        box = converted(Interval(lower, upper), self.data.dtype)
        return converted(self._precisely(Precise.of(box), False).range, lower.dtype)

    def _precisely(self, variables: Precise, spares_no_time: bool) -> Precise:
        schedule = self.outputs.schedule(VALUES, by_form=False)
        assert schedule is not None
        boxes = self.without_decimals().evaluation(1)
        evaluation = Precisely(boxes, self._columns(), self._radii(), spares_no_time)
        found = evaluation.at(schedule, variables)
        if self.is_finite is None:
            return found
        unknown = Precise.of(_unless_finite(self.is_finite, found.range))
        return select(self.is_finite, found, unknown)

    def _on_boxes(
        self, schedule: Schedule, shapes: list[tuple[int, ...]], *inputs: Interval
    ) -> list[Interval]:
        dtype, lanes = inputs[0].low.dtype, inputs[0].low.shape[-1]
        if len(shares := _shares_of_lanes(schedule, lanes)) > 1:
            parts = (
                self._on_boxes(schedule, shapes, *(_lanes_of(x, share) for x in inputs))
                for share in shares
            )
            return [_side_by_side(same) for same in zip(*parts, strict=True)]
        evaluation = self.evaluation(lanes, slope_flaws=len(shapes) > CURVATURES)
        found = evaluation.run(schedule, [converted(x, self.data.dtype) for x in inputs])
        if self.is_finite is not None:
            found = [_unless_finite(self.is_finite, x) for x in found]
        return [
            converted(x.each(functools.partial(_shaped, (*shape, lanes))), dtype)
            for x, shape in zip(found, shapes, strict=True)
        ]

    def _at_points(self, order: int, points: Array) -> list[Array]:
        schedule, shape = self.schedule(order), self.outputs.nodes.shape
        if schedule is None:
            return [self.computed(points), xp.full((*shape, *points.shape), np.nan, points.dtype)]
        if len(shares := _shares_of_lanes(schedule, points.shape[-1])) > 1:
            parts = (self._at_points(order, points[:, share]) for share in shares)
            return [np.concatenate(same, axis=-1) for same in zip(*parts, strict=True)]
        evaluation = AtPoints(self._columns(), points.shape[-1], self.matrices)
        found = evaluation.run(schedule, [points.astype(self.data.dtype)])
        shapes = [(*shape, points.shape[-1]), (*shape, *points.shape)]
        return [_shaped(s, x).astype(points.dtype) for x, s in zip(found, shapes, strict=False)]

    @stage
    def computed(self, points: Array) -> Array:
        """The values in floating-point arithmetic. No debugging callback sees them."""
        return self._at_points(VALUES, points)[0]

    def surveyed(self, lower: Array, upper: Array) -> Array:
        """The values at the points of a survey, with the points along the first axis."""
        points = survey.points(lower, upper)
        if not is_traced((self, points)):
            with on_host():
                return np.moveaxis(self.computed(points.T), -1, 0)
        own, points = lax.stop_gradient((self, points))
        at_once = max(_MOST_SURVEYED_ENTRIES // (int(self.costs(VALUES).entries) + 1), 1)
        if at_once >= len(points):
            return xp.moveaxis(own.computed(points.T), -1, 0)
        return lax.map(lambda x: own.computed(x[:, None])[..., 0], points, batch_size=at_once)

    @stage
    def computed_slopes(self, points: Array) -> tuple[Array, Array]:
        """The values and the derivatives in floating-point arithmetic."""
        values, slopes = self._at_points(SLOPES, points)
        return values, slopes

    @stage
    def values(self, lower: Array, upper: Array) -> Interval:
        """Holds every value on each box."""
        return self.values_given(Interval(lower, upper))

    def values_given(self, inputs: Interval) -> Interval:
        """Like `values`, for inputs that may have flaws."""
        schedule = self.schedule(VALUES)
        assert schedule is not None
        return self._on_boxes(schedule, [self.outputs.nodes.shape], inputs)[0]

    @stage
    def slopes(self, lower: Array, upper: Array) -> tuple[Interval, Interval]:
        """The values, and the derivatives, which mean something only where those are continuous."""
        shape = self.outputs.nodes.shape
        if (schedule := self.schedule(SLOPES)) is None:
            return self.values(lower, upper), _anything((*shape, *lower.shape), lower.dtype)
        values, slopes = self._on_boxes(
            schedule, [shape, self.outputs.slope_shape], Interval(lower, upper)
        )
        return values, slopes._replace(flaw=None)

    @stage
    def curvatures(
        self, lower: Array, upper: Array, weights: Array | None = None
    ) -> tuple[Array, Interval]:
        """Where the function and its gradient are continuous, and its Hessian there.

        Several outputs are added up with `weights`, which are [output, lane].
        """
        size, shape = len(lower), self.outputs.nodes.shape
        if (schedule := self.schedule(CURVATURES)) is None:
            return xp.zeros(lower.shape[1], bool), _anything((size, *lower.shape), lower.dtype)
        inputs = [
            Interval(lower, upper),
            *([] if weights is None else [Interval(weights, weights)]),
        ]
        values, gradient, hessian = self._on_boxes(
            schedule, [shape, (size,), (size, size)], *inputs
        )
        is_continuous = values.flaws == CONTINUOUS
        if weights is not None:
            is_continuous = (is_continuous | (weights == 0)).all(axis=0)
        is_smooth = is_continuous & (gradient.flaws == CONTINUOUS).all(axis=0)
        return is_smooth, hessian._replace(flaw=None)


def holds_enclosure(tree: Any) -> bool:
    """Whether a compiled solver, which is a pytree, bounds by enclosures."""
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Enclosure))
    return any(isinstance(part, Enclosure) for part in parts)


def _shares_of_lanes(schedule: Schedule, lanes: int) -> list[slice]:
    """On the host, lanes are evaluated a few at a time if all would not fit the memory limit."""
    at_once = max(lanes, 1)
    if xp.is_numpy:
        at_once = max(int(memory.on_host() // (_BYTES_PER_ROW * (schedule.rows + 1))), 1)
    return [slice(first, first + at_once) for first in range(0, lanes, at_once)]


def _lanes_of(x: Interval, share: slice) -> Interval:
    return x.each(lambda end: end[..., share] if end.shape[-1] > 1 else end)


def _side_by_side(parts: Sequence[Interval]) -> Interval:
    low, high = (np.concatenate([x[end] for x in parts], axis=-1) for end in (0, 1))
    flaws = [np.broadcast_to(x.flaws, x.low.shape) for x in parts]
    return Interval(low, high, np.concatenate(flaws, axis=-1))


def _shaped(shape: tuple[int, ...], rows: Array) -> Array:
    return broadcast(rows, (len(rows), shape[-1])).reshape(shape)


def _anything(shape: tuple[int, ...], dtype: np.dtype) -> Interval:
    unknown = xp.full(shape, np.inf, dtype)
    return Interval(-unknown, unknown)


def _unless_finite(is_finite: Array, x: Interval) -> Interval:
    """The result, or nothing at all if the data were wrongly taken for finite."""
    low, high = xp.where(is_finite, x.low, -np.inf), xp.where(is_finite, x.high, np.inf)
    return Interval(low, high, xp.where(is_finite, x.flaws, MAY_BE_UNDEFINED))
