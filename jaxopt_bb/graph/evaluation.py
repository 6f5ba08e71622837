"""Run a schedule on a batch of boxes or of points, with NumPy or under JAX.

Every array has a row for each node and a column for each lane, or one column if it is the same in
all lanes. Points are held as intervals whose two ends are one object.
"""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxopt_bb.arrays.barriers import stored
from jaxopt_bb.arrays.host import Array, scan, xp
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.nodes import DOUBTFUL, FLAT, NEGATIVE_ZERO, PAST_POLE, Leaf
from jaxopt_bb.graph.schedule import Group, Piece, Read, Repeated, Rows, Schedule
from jaxopt_bb.intervals import arithmetic, infinities
from jaxopt_bb.intervals.interval import Interval, broadcast, joined

# Neither a factor of this size nor its reciprocal is near the end of any type's range.
_ORDINARY = (1e-30, 1e30)


def _rows(rows: Rows, array: Array) -> Array:
    if isinstance(rows, Repeated):
        once = xp.expand_dims(_rows(rows.rows, array), rows.axis)
        return once.repeat(rows.times, axis=rows.axis).reshape(-1, array.shape[-1])
    if xp.is_numpy:
        return array[rows] if isinstance(rows, slice) else array.take(rows, axis=0)
    if isinstance(array, np.ndarray):
        return xp.asarray(array[rows])
    if isinstance(rows, slice):
        return array[rows]
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _picked(x: Interval, rows: Rows) -> Interval:
    """As `x.each` would, which is too slow for something that every operand goes through."""
    if isinstance(rows, slice) and rows == slice(0, len(x.low), 1):
        return x
    low = _rows(rows, x.low)
    high = low if x.low is x.high else _rows(rows, x.high)
    return Interval(low, high, None if x.flaw is None else _rows(rows, x.flaws))


class Evaluation(abc.ABC):
    """What evaluations on boxes and on points share: reading operands, and running loops."""

    def __init__(self, given: Sequence[Interval], lanes: int) -> None:
        """`given` holds the constants, the numbers and the data, each as a column."""
        self._given, self._lanes = list(given), lanes
        self._nothing = given[0].each(lambda column: column[:0])

    def run(self, schedule: Schedule, inputs: Sequence[Interval]) -> list[Interval]:
        sources: list[Any] = [*self._given, *inputs]
        to_store = () if xp.is_numpy else schedule.to_store
        for group, expired in zip(schedule.groups, schedule.expired, strict=True):
            operands = [self._read(read, sources) for read in group.reads]
            if group.body is None:
                result = self._computed(group, operands)
            else:
                result = self._loop(group, group.body, operands)
            sources.append(_stored(result) if len(sources) in to_store else result)
            for source in expired:
                sources[source] = None
        return [self._read(read, sources) for read in schedule.outputs]

    def _read(self, read: Read, sources: list[Interval]) -> Interval:
        if len(read.pieces) == 1:
            source, rows = read.pieces[0]
            return _picked(sources[source], rows)
        parts = [_picked(sources[source], rows) for source, rows in read.pieces]
        if not parts:
            return self._nothing
        whole = _stored(joined(xp.concatenate, parts))
        return whole if read.order is None else _picked(whole, read.order)

    @abc.abstractmethod
    def _computed(self, group: Group, operands: list[Interval]) -> Interval:
        """The result of a group that is no loop."""

    @abc.abstractmethod
    def _in_all_lanes(self, x: Interval) -> Interval:
        """In the one form that every step of a loop can hand on."""

    def _loop(self, group: Group, body: Schedule, operands: list[Interval]) -> Interval:
        (start, *sliced, captured), length = operands, group.operation.length

        def step(carry: Any, slices: list[Any]) -> tuple[Any, Any]:
            outputs = self.run(body, [*map(_unpacked, (carry, *slices)), captured])
            following, emitted = (_packed(self._in_all_lanes(x)) for x in outputs)
            return following, emitted

        by_step = [
            _packed(x.each(lambda end: end.reshape(length, len(end) // length, end.shape[-1])))
            for x in sliced
        ]
        final, emitted = scan(step, _packed(self._in_all_lanes(start)), by_step, length)
        rows = _unpacked(emitted).each(lambda end: end.reshape(length * end.shape[1], self._lanes))
        return joined(xp.concatenate, [_unpacked(final), rows])


def _packed(x: Interval) -> tuple[Array, Array, Array]:
    """JAX hands back new objects, so a point goes through it without its second end."""
    return x.low, None if x.is_point else x.high, x.flaw


def _unpacked(packed: tuple[Array, Array, Array]) -> Interval:
    low, high, flaw = packed
    return Interval(low, low if high is None else high, flaw)


def _stored(x: Interval) -> Interval:
    return x if xp.is_numpy else _unpacked(stored(_packed(x)))


def _terms(group: Group, operands: list[Interval]) -> list[tuple[Interval, int]]:
    return [
        (x.each(lambda end, shape=part.shape: end.reshape(*shape, end.shape[-1])), part.axis)  # type: ignore[misc]
        for x, part in zip(operands, group.terms, strict=True)
    ]


class AtPoints(Evaluation):
    """Plain floating-point arithmetic."""

    def _computed(self, group: Group, operands: list[Interval]) -> Interval:
        if group.terms:
            value = ops.SUM.value([(x.low, axis) for x, axis in _terms(group, operands)])
        else:
            value = group.operation.value(*(x.low for x in operands))
        value = broadcast(value, (group.size, value.shape[-1]))
        return Interval(value, value)

    def _in_all_lanes(self, x: Interval) -> Interval:
        return x.each(lambda end: broadcast(end, (len(end), self._lanes)))


class OnBoxes(Evaluation):
    """Interval arithmetic.

    With `nonfinite_data` it follows NaN and infinite data entry by entry. Without `slope_flaws`,
    it saves the work of telling where derivatives may jump.
    """

    def __init__(
        self, given: Sequence[Interval], lanes: int, *, nonfinite_data: bool, slope_flaws: bool
    ) -> None:
        super().__init__(given, lanes)
        self._may_be_infinite = PAST_POLE | (DOUBTFUL if nonfinite_data else 0)
        self._slope_flaws = slope_flaws

    def _known_factor(self, read: Read) -> float | None:
        piece: Piece = read.pieces[0]
        if piece.source != Leaf.CONSTANT or read.count > 1:
            return None
        factor = float(self._given[Leaf.CONSTANT].low[piece.rows][0, 0])
        return factor if _ORDINARY[0] < abs(factor) < _ORDINARY[1] else None

    def _by_rule(self, group: Group, operands: list[Interval]) -> Interval:
        operation = group.operation
        if operation in (ops.MUL, ops.CHAIN, ops.DIV):
            first, second = map(self._known_factor, group.reads)
            if second is not None:
                # The margin of one product also covers the rounding of the reciprocal.
                return arithmetic.scale(operands[0], 1 / second if operation is ops.DIV else second)
            if first is not None and operation is not ops.DIV:
                return arithmetic.scale(operands[1], first)
        return operation.enclosure(*operands)

    def _computed(self, group: Group, operands: list[Interval]) -> Interval:
        operation = group.operation
        if operation is ops.CHAIN and not self._slope_flaws:
            operands = [Interval(x.low, x.high) for x in operands]
        if group.terms:
            result = operation.enclosure(_terms(group, operands))
        else:
            result = self._by_rule(group, operands)
        if group.traits & self._may_be_infinite:
            if group.terms:
                result = infinities.undefined_where(infinities.is_whole_line(result), result)
            elif operation.indeterminate is not None:
                result = infinities.undefined_where(operation.indeterminate(*operands), result)
        if operation.pole_is_signed and group.pole_traits & FLAT:
            negative_zero = bool(group.pole_traits & NEGATIVE_ZERO)
            result = infinities.with_both_poles(operands[operation.pole], result, negative_zero)
        low, high, flaw = result
        shape = (group.size, max(low.shape[-1], high.shape[-1]))
        # On the host it can be seen that nothing is flawed, which saves all later rules some work.
        if xp.is_numpy and flaw is not None and not flaw.any():
            flaw = None
        return Interval(broadcast(low, shape), broadcast(high, shape), flaw)

    def _in_all_lanes(self, x: Interval) -> Interval:
        low, high, flaw = (broadcast(e, (len(e), self._lanes)) for e in (x.low, x.high, x.flaws))
        # A later step may get more than a point, so the two ends must not be one object.
        return Interval(low, high.copy() if low is high else high, flaw)
