"""Run a schedule on a batch of boxes or of points, with NumPy or under JAX.

Every array has a row for each node and a column for each lane, or one column if it is the same in
all lanes. A value is such an array, or an interval of them.
"""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from jaxopt_bb.arrays.barriers import stored
from jaxopt_bb.arrays.host import Array, scan, xp
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.dense import Dense
from jaxopt_bb.graph.evaluation.schedule import Group, Read, Repeated, Rows, Schedule
from jaxopt_bb.graph.nodes import DOUBTFUL, FLAT, NEGATIVE_ZERO, PAST_POLE, VARIES, Leaf
from jaxopt_bb.intervals import arithmetic, infinities, matrices
from jaxopt_bb.intervals.interval import CONTINUOUS, Interval, broadcast, joined, with_all_lanes
from jaxopt_bb.intervals.matrices import Matrix
from jaxopt_bb.runtime import clock

V = TypeVar("V")

# Neither a factor of this size nor its reciprocal is near the end of any type's range.
_ORDINARY = (1e-30, 1e30)
# The margins of these rules also cover half an ulp of an operand, and points are cheaper.
_COVERING_DECIMALS = (ops.MUL, ops.CHAIN, ops.SUM)


def picked_rows(array: Array, rows: Rows) -> Array:
    if isinstance(rows, Repeated):
        once = xp.expand_dims(picked_rows(array, rows.rows), rows.axis)
        return once.repeat(rows.times, axis=rows.axis).reshape(-1, array.shape[-1])
    if xp.is_numpy:
        return array[rows] if isinstance(rows, slice) else array.take(rows, axis=0)
    if isinstance(array, np.ndarray):
        return xp.asarray(array[rows])
    if isinstance(rows, slice):
        return array[rows]
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Evaluation(abc.ABC, Generic[V]):
    """What evaluations on boxes and on points share: reading operands, and running loops."""

    def __init__(self, given: Sequence[V], lanes: int, matrices: Sequence[Matrix] = ()) -> None:
        """`given` holds the constants, the numbers and the data, each as a column."""
        self.given, self._lanes, self.matrices = list(given), lanes, matrices

    @abc.abstractmethod
    def computed(self, group: Group, operands: list[V]) -> V:
        """The result of a group of scalar operations."""

    @abc.abstractmethod
    def multiplied(self, dense: Dense, x: V) -> V:
        """The results of a dense node."""

    @abc.abstractmethod
    def picked(self, x: V, rows: Rows) -> V: ...

    @abc.abstractmethod
    def each(self, x: V, move: Callable[[Array], Array]) -> V: ...

    @abc.abstractmethod
    def joined(self, parts: list[V]) -> V: ...

    @abc.abstractmethod
    def in_all_lanes(self, x: V) -> V:
        """In the one form that every step of a loop can hand on."""

    def packed(self, x: V) -> Any:
        """In a form that survives a pass through JAX's control flow."""
        return x

    def unpacked(self, packed: Any) -> V:
        return packed

    def _stored(self, x: V) -> V:
        return x if xp.is_numpy else self.unpacked(stored(self.packed(x)))

    def _sources_of(self, group: Group, sources: list[V]) -> list[V] | Mapping[int, V]:
        return sources

    def run(self, schedule: Schedule, inputs: Sequence[V]) -> list[V]:
        sources: list[Any] = [*self.given, *inputs]
        to_store = () if xp.is_numpy else schedule.to_store
        for group, expired in zip(schedule.groups, schedule.expired, strict=True):
            clock.check()
            operands = self._read(group.reads, self._sources_of(group, sources))
            result = self.result_of(group, operands)
            sources.append(self._stored(result) if len(sources) in to_store else result)
            for source in expired:
                sources[source] = None
        return self._read(schedule.outputs, sources)

    def result_of(self, group: Group, operands: list[V]) -> V:
        if isinstance(group.operation, Dense):
            return self.multiplied(group.operation, operands[0])
        if group.body is not None:
            return self._loop(group, group.body, operands)
        return self.computed(group, operands)

    def _read(self, reads: list[Read], sources: list[V] | Mapping[int, V]) -> list[V]:
        operands = []
        for pieces, order, _ in reads:
            parts = []
            for source, rows in pieces:
                parts.append(
                    sources[source] if rows is None else self.picked(sources[source], rows)
                )
            whole = parts[0] if len(parts) == 1 else self._stored(self.joined(parts))
            operands.append(whole if order is None else self.picked(whole, order))
        return operands

    def _terms(self, group: Group, operands: list[V]) -> list[tuple[V, int]]:
        def shaped(x: V, shape: tuple[int, int]) -> V:
            return self.each(x, lambda end: end.reshape(*shape, end.shape[-1]))

        pairs = zip(operands, group.terms, strict=True)
        return [(shaped(x, part.shape), part.axis) for x, part in pairs]

    def _loop(self, group: Group, body: Schedule, operands: list[V]) -> V:
        (start, *sliced, captured), length = operands, group.operation.length

        def step(carry: Any, slices: list[Any]) -> tuple[Any, Any]:
            outputs = self.run(body, [*map(self.unpacked, (carry, *slices)), captured])
            following, emitted = (self.packed(self.in_all_lanes(x)) for x in outputs)
            return following, emitted

        def by_step(end: Array) -> Array:
            return end.reshape(length, len(end) // length, end.shape[-1])

        def as_rows(end: Array) -> Array:
            return end.reshape(length * end.shape[1], end.shape[-1])

        slices = [self.packed(self.each(x, by_step)) for x in sliced]
        final, emitted = scan(step, self.packed(self.in_all_lanes(start)), slices, length)
        return self.joined([self.unpacked(final), self.each(self.unpacked(emitted), as_rows)])


class AtPoints(Evaluation[Array]):
    """Plain floating-point arithmetic."""

    def picked(self, x: Array, rows: Rows) -> Array:
        return picked_rows(x, rows)

    def computed(self, group: Group, operands: list[Array]) -> Array:
        if group.terms:
            value = group.operation.value(self._terms(group, operands))
        else:
            value = group.operation.value(*operands)
        return value if len(value) == group.size else broadcast(value, (group.size, value.shape[1]))

    def multiplied(self, dense: Dense, x: Array) -> Array:
        product = matrices.times(dense.matrix(self.matrices).centre, dense.as_columns(x))
        return dense.as_results(product, x.shape[-1])

    def each(self, x: Array, move: Callable[[Array], Array]) -> Array:
        return move(x)

    def joined(self, parts: list[Array]) -> Array:
        return xp.concatenate(with_all_lanes(parts))

    def in_all_lanes(self, x: Array) -> Array:
        return broadcast(x, (len(x), self._lanes))


class OnBoxes(Evaluation[Interval]):
    """Interval arithmetic.

    With `nonfinite_data` it follows NaN and infinite data entry by entry. Without `slope_flaws`,
    it saves the work of telling where derivatives may jump. With `radii`, it encloses the values
    for every reading of the decimals among the given numbers.
    """

    def __init__(
        self,
        given: Sequence[Interval],
        lanes: int,
        matrices: Sequence[Matrix] = (),
        *,
        nonfinite_data: bool,
        slope_flaws: bool,
        radii: Sequence[Array] | None = None,
    ) -> None:
        self._points = None if radii is None else list(given)
        if radii is not None:
            given = [
                Interval(x.low - 2 * radius, x.high + 2 * radius, x.flaw)
                for x, radius in zip(given, radii, strict=True)
            ]
        super().__init__(given, lanes, matrices)
        self._may_be_infinite = PAST_POLE | (DOUBTFUL if nonfinite_data else 0)
        self._slope_flaws, self._nonfinite_data = slope_flaws, nonfinite_data

    def _sources_of(self, group: Group, sources: list[Any]) -> list[Any] | Mapping[int, Any]:
        if self._points is None or group.operation not in _COVERING_DECIMALS:
            return sources
        read = {piece.source for operand in group.reads for piece in operand.pieces}
        return {i: (self._points if i < len(self._points) else sources)[i] for i in read}

    def picked(self, x: Interval, rows: Rows) -> Interval:
        low = picked_rows(x.low, rows)
        high = low if x.low is x.high else picked_rows(x.high, rows)
        return Interval(low, high, None if x.flaw is None else picked_rows(x.flaws, rows))

    def each(self, x: Interval, move: Callable[[Array], Array]) -> Interval:
        return x.each(move)

    def joined(self, parts: list[Interval]) -> Interval:
        return joined(xp.concatenate, parts)

    def packed(self, x: Interval) -> tuple[Array, Array, Array]:
        # JAX hands back new objects, so a point goes through it without its second end.
        return x.low, None if x.is_point else x.high, x.flaw

    def unpacked(self, packed: tuple[Array, Array, Array]) -> Interval:
        low, high, flaw = packed
        return Interval(low, low if high is None else high, flaw)

    def _known_factor(self, read: Read) -> float | None:
        source, rows = read.pieces[0]
        if read.count > 1 or source != Leaf.CONSTANT:
            return None
        factor = float((self._points or self.given)[Leaf.CONSTANT].low[rows][0, 0])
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

    def computed(self, group: Group, operands: list[Interval]) -> Interval:
        operation = group.operation
        if operation is ops.CHAIN and not self._slope_flaws:
            operands = [x if x.flaw is None else Interval(x.low, x.high) for x in operands]
        if (passing := group.passing_zero) is not None:
            operands = [
                infinities.past_zero(x, passing[place]) if place in passing else x
                for place, x in enumerate(operands)
            ]
        if operation is ops.POW and group.pole_traits & VARIES:
            operands = [infinities.with_minus_zero(operands[0]), operands[1]]
        if group.terms:
            result = operation.enclosure(self._terms(group, operands))
        else:
            result = self._by_rule(group, operands)
        if group.traits & self._may_be_infinite and (group.terms or operation.indeterminate):
            meet = (
                infinities.is_whole_line(result)
                if group.terms
                else operation.indeterminate(*operands)
            )
            if not self._nonfinite_data:
                # Only a pole makes an infinity then, and what follows from a pole has a flaw.
                meet &= result.flaws > CONTINUOUS
            result = infinities.undefined_where(meet, result)
        if operation.pole_is_signed and group.pole_traits & FLAT:
            negative_zero = bool(group.pole_traits & NEGATIVE_ZERO)
            result = infinities.with_both_poles(operands[operation.pole], result, negative_zero)
        low, high, flaw = result
        # On the host it can be seen that nothing is flawed, which saves all later rules some work.
        if flaw is not None and xp.is_numpy and not np.count_nonzero(flaw):
            flaw = None
        if len(low) != group.size or low.shape != high.shape:
            shape = (group.size, max(low.shape[-1], high.shape[-1]))
            low, high = broadcast(low, shape), broadcast(high, shape)
        return Interval(low, high, flaw)

    def multiplied(self, dense: Dense, x: Interval) -> Interval:
        lanes = max(end.shape[-1] for end in x if end is not None)
        x = x.each(lambda end: dense.as_columns(broadcast(end, (len(end), lanes))))
        found = matrices.product(dense.matrix(self.matrices), x)
        return found.each(lambda end: dense.as_results(end, lanes))

    def in_all_lanes(self, x: Interval) -> Interval:
        low, high, flaw = (broadcast(e, (len(e), self._lanes)) for e in (x.low, x.high, x.flaws))
        # A later step may get more than a point, so the two ends must not be one object.
        return Interval(low, high.copy() if low is high else high, flaw)
