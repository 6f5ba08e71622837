"""Carry an affine form and an interval through the graph, and note each group's line on the way.

Where a line depends much on the range of its operand, as at a kink whose side is still open, a
backward pass of its own narrows that range first.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.barriers import stored
from jaxopt_bb.arrays.host import Array, is_all_below, xp
from jaxopt_bb.bounding.chords import Line, middle_and_radius
from jaxopt_bb.bounding.linear import curves, lines, ranges
from jaxopt_bb.bounding.linear.backward import Bend, Step, Steps
from jaxopt_bb.bounding.linear.forms import Form, Linear
from jaxopt_bb.bounding.linear.tape import Tape
from jaxopt_bb.graph.dense import Dense
from jaxopt_bb.graph.evaluation.batches import Evaluation, OnBoxes, picked_rows
from jaxopt_bb.graph.evaluation.schedule import Group, Rows
from jaxopt_bb.graph.forms.activations import Activation
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.interval import MAY_JUMP, Interval, broadcast
from jaxopt_bb.intervals.matrices import times

_MOST_COMPILED_NARROWINGS = 12  # each has code for all the steps before it


class Culprit(NamedTuple):
    """What a line loses, as [row, lane], and the operands that are to blame."""

    loss: Array
    operands: list[Linear]


def _added(terms: Sequence[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _weighted(weight: Any, size: Array) -> Array:
    """An operand with the weight zero does not count, even if it is unbounded."""
    if isinstance(weight, int):
        return size
    if xp.is_numpy and is_all_below(size, np.inf):
        return weight * size
    return xp.where(weight == 0, 0, weight * size)


def _by_lane(table: Any) -> Any:
    if np.ndim(table) == 0:
        return table
    return np.ascontiguousarray(table.T) if xp.is_numpy else table.T


class Forward(Evaluation[Form]):
    """`boxes` computes the intervals, and has the given values."""

    def __init__(
        self, tape: Tape, boxes: OnBoxes, tables: Mapping[Activation, curves.Table], box: Interval
    ) -> None:
        size, lanes = box.low.shape
        super().__init__([Form(x, None) for x in boxes.given], lanes, boxes.matrices)
        self._tape, self._boxes, self._tables = tape, boxes, tables
        self._size, self._source = tape.slopes, tape.first_group - 1
        middle, radius = middle_and_radius(box)
        radius = xp.where(box.low < box.high, rounding.up(radius), 0)
        is_bounded = radius < rounding.largest_error(radius.dtype)
        self.middle, self.radius = (xp.where(is_bounded, own, 0) for own in (middle, radius))
        self.is_bounded, unknown = is_bounded, xp.where(is_bounded, xp.zeros_like(radius), np.inf)
        axes = np.eye(size, self._size, dtype=radius.dtype)[..., None] * self.radius[:, None]
        reach, rest = (self.radius, 0) if self._size else (xp.zeros_like(radius), self.radius)
        self._variables = Form(box, Linear(self.middle, unknown + rest, unknown, reach, axes))
        self.steps = Steps(tape, boxes.matrices, _by_lane(self.radius))
        self.culprits: dict[int, Culprit] = {}
        self._narrowings = 0

    def outputs(self) -> tuple[Interval, Linear]:
        (found,) = self.run(self._tape.schedule, [self._variables])
        return self._boxes.in_all_lanes(found.interval), self._linear(found)

    def _linear(self, x: Form) -> Linear:
        """The linear part of a form, even of one that is only an interval."""
        if x.linear is not None:
            return x.linear
        shape = (len(x.interval.low), self._lanes)
        centre, error = (broadcast(own, shape) for own in x.centre_and_error)
        none = broadcast(xp.zeros((), centre.dtype), shape)
        return Linear(
            centre, error, error, none, broadcast(none[:, None], (shape[0], self._size, shape[1]))
        )

    def each(self, x: Form, move: Callable[[Array], Array]) -> Form:
        if (own := x.linear) is None:
            return Form(x.interval.each(move), None)
        slopes = move(own.slopes.reshape(len(own.slopes), self._size * self._lanes))
        slopes = slopes.reshape(*slopes.shape[:-1], self._size, self._lanes)
        return Form(x.interval.each(move), Linear(*map(move, own[:4]), slopes))  # type: ignore[call-arg]

    def picked(self, x: Form, rows: Rows) -> Form:
        own = x.linear and Linear(*(picked_rows(field, rows) for field in x.linear))
        return Form(self._boxes.picked(x.interval, rows), own)

    def joined(self, parts: list[Form]) -> Form:
        interval = self._boxes.joined([x.interval for x in parts])
        if all(x.linear is None for x in parts):
            return Form(interval, None)
        fields = zip(*map(self._linear, parts), strict=True)
        return Form(interval, Linear(*map(xp.concatenate, fields)))

    def in_all_lanes(self, x: Form) -> Form:
        return Form(self._boxes.in_all_lanes(x.interval), x.linear)

    def packed(self, x: Form) -> Any:
        return self._boxes.packed(x.interval), x.linear

    def unpacked(self, packed: Any) -> Form:
        return Form(self._boxes.unpacked(packed[0]), packed[1])

    def result_of(self, group: Group, operands: list[Form]) -> Form:
        self._source += 1
        if self._source in self._tape.has_line and any(x.linear is not None for x in operands):
            return super().result_of(group, operands)
        intervals = [x.interval for x in operands]
        if isinstance(group.operation, Activation):
            return Form(self._activated(group.operation, intervals)[1], None)
        return Form(self._boxes.result_of(group, intervals), None)

    def _activated(self, own: Activation, operands: list[Interval]) -> tuple[Line, Interval]:
        line, values = curves.line_and_range(
            own.formula, self._tables[own], operands[0], operands[1:]
        )
        return line._replace(factors=[*line.factors, *[None] * len(own.parameters)]), values

    def multiplied(self, dense: Dense, x: Form) -> Form:
        own, matrix, lanes = self._linear(x), dense.matrix(self.matrices), self._lanes
        count = max(dense.rows, dense.columns) + self._tape.most_readers
        size = dense.as_columns(own.size)
        error, pending = (
            dense.as_results(matrix.spread(dense.as_columns(part), size, count), lanes)
            for part in (own.error, own.pending)
        )
        centre = dense.as_results(times(matrix.centre, dense.as_columns(own.centre)), lanes)
        slopes = times(matrix.centre, dense.as_columns(own.slopes))
        slopes = dense.as_results(slopes, self._size, lanes)
        self.steps.of_source[self._source] = Step([1])
        values = self._boxes.multiplied(dense, x.interval)
        return Form.of(values, centre, error, pending, slopes)

    def computed(self, group: Group, operands: list[Form]) -> Form:
        operation, intervals = group.operation, [x.interval for x in operands]
        varies = [x.linear is not None for x in operands]
        if group.terms:
            return self._sum(group, operands)
        if lines.is_straight(operation, varies):
            values = self._boxes.computed(group, intervals)
            line = lines.of_operation(operation, intervals, varies, values)
            return self._on_exact_line(group, line, operands, values)
        if operation in lines.COMPARISONS:
            return Form(self._compared(group, operands), None)
        if operation in lines.KINKS:
            return self._kinked(group, operands)
        if (sum(varies) == 1 and varies[0] and operation.partials) or isinstance(
            operation, Activation
        ):
            intervals[0] = self._narrowed(group, operands[:1], (1,), ranges.is_loose)
        if isinstance(operation, Activation):
            line, values = self._activated(operation, intervals)
        elif operation.partials is None:
            return Form(self._boxes.computed(group, intervals), None)
        else:
            values = self._boxes.computed(group, intervals)
            line = lines.of_operation(operation, intervals, varies, values)
        return self._on_line(group, line, operands, values)

    def _narrowed(
        self, group: Group, operands: list[Form], signs: Sequence[int], wanted: ranges.Wanted
    ) -> Interval:
        """The range of a signed sum of the operands."""
        total = ranges.combination(operands, signs, (group.size, self._lanes))
        is_too_long = not xp.is_numpy and self._narrowings >= _MOST_COMPILED_NARROWINGS
        if is_too_long or not self.steps.has_errors_that_cancel:
            return total.interval
        self._narrowings += 1
        links = self._tape.links[self._source]
        return ranges.narrowed(
            self.steps, list(zip(links, signs, strict=False)), total, wanted(total)
        )

    def _compared(self, group: Group, operands: list[Form]) -> Interval:
        low, high, _ = self._narrowed(group, operands, (-1, 1), ranges.is_open)
        truth = self._boxes.computed(group, [x.interval for x in operands])
        is_sure = truth.flaws <= MAY_JUMP
        for x in operands:
            is_sure = is_sure & (x.interval.flaws <= MAY_JUMP)
        is_true, is_false = is_sure & (low > 0), is_sure & (high < 0)
        return Interval(
            xp.where(is_true, 1, truth.low), xp.where(is_false, 0, truth.high), truth.flaw
        )

    def _kinked(self, group: Group, operands: list[Form]) -> Form:
        kink = lines.KINKS[group.operation]
        switch = self._narrowed(group, operands, kink.switch, ranges.is_open)
        intervals = ranges.given_difference([x.interval for x in operands], kink.switch, switch)
        line, slope = lines.around_kink(kink, switch)
        is_open = (switch.low < 0) & (switch.high > 0)
        nearer = xp.where(is_open, (switch.high > -switch.low) - slope, 0)
        centre = _added(
            [sign * x.centre_and_error[0] for sign, x in zip(kink.switch, operands, strict=True)]
        )
        bend = Bend(kink, slope, kink.height * nearer, xp.where(is_open, centre, 0), is_open)
        return self._on_line(group, line, operands, self._boxes.computed(group, intervals), bend)

    def _passed_on(
        self, group: Group, line: Line, operands: list[Form], bend: Bend | None = None
    ) -> tuple[Array, Array, Array]:
        """The centre, the operands' errors, and their pending ones. Both allow for rounding."""
        centre, size, errors, pending = line.offset, abs(line.offset) + line.error, [], []
        for factor, x in zip(line.factors, operands, strict=True):
            if factor is None:
                continue
            weight = 1 if isinstance(factor, int) else abs(factor)
            # A line that turns can have any slope between the two of its kink.
            most = weight if bend is None else xp.where(bend.is_open, 1, weight)
            middle, error = x.centre_and_error
            centre = centre + (
                middle if isinstance(factor, int) and factor == 1 else factor * middle
            )
            size = size + _weighted(
                most, abs(middle) + error if x.linear is None else x.linear.size
            )
            errors.append(_weighted(weight, error))
            pending.append(_weighted(most, error if x.linear is None else x.linear.pending))
        doubt = rounding.of_linear_bounds(size, self._tape.most_readers)
        shape = (group.size, self._lanes)
        return broadcast(centre, shape), _added(errors) + doubt, _added(pending) + doubt

    def _slopes(
        self, group: Group, factors: Sequence[Any], operands: list[Form]
    ) -> tuple[Array, Array | None]:
        """With their reach, if that follows from an operand's."""
        pairs = [
            (f, x.linear)
            for f, x in zip(factors, operands, strict=True)
            if f is not None and x.linear
        ]
        terms = [
            own.slopes
            if isinstance(f, int) and f == 1
            else own.slopes * (f[:, None] if np.ndim(f) else f)
            for f, own in pairs
        ]
        none = [xp.zeros((), self.radius.dtype)]
        slopes = broadcast(_added(terms or none), (group.size, self._size, self._lanes))
        if len(pairs) != 1:
            return slopes, None
        ((factor, own),) = pairs
        reach = (
            own.reach if isinstance(factor, int) else rounding.above_sum(abs(factor) * own.reach, 1)
        )
        return slopes, broadcast(reach, (group.size, self._lanes))

    def _on_exact_line(
        self, group: Group, line: Line, operands: list[Form], values: Interval
    ) -> Form:
        """Its error is little more than rounding, and is left pending."""
        centre, error, pending = self._passed_on(group, line, operands)
        error, pending = (broadcast(own + line.error, centre.shape) for own in (error, pending))
        self.steps.of_source[self._source] = Step(list(map(_by_lane, line.factors)))
        return Form.of(values, centre, error, pending, *self._slopes(group, line.factors, operands))

    def _on_line(
        self,
        group: Group,
        line: Line,
        operands: list[Form],
        values: Interval,
        bend: Bend | None = None,
    ) -> Form:
        """Where the line is no better than the interval, the node becomes that interval."""
        centre, error, charged = self._passed_on(group, line, operands, bend)
        error, charged, factors = error + line.error, charged + line.error, line.factors
        loss, (middle, radius) = line.error, Form(values, None).centre_and_error
        is_kept = error < rounding.largest_error(centre.dtype)
        if bend is None:
            is_kept &= line.error <= radius
        if not (xp.is_numpy and is_kept.all()):
            factors = [
                f if f is None else xp.where(is_kept, f, xp.zeros_like(centre)) for f in factors
            ]
            centre = xp.where(is_kept, centre, middle)
            error, charged, loss = (
                xp.where(is_kept, own, radius) for own in (error, charged, loss)
            )
            if bend is not None:
                bend = Bend(bend.kink, *(xp.where(is_kept, x, xp.zeros_like(x)) for x in bend[1:]))
            is_bounded = radius < np.inf
            pending = xp.where(is_kept | is_bounded, xp.zeros_like(centre), np.inf)
            charged, loss = (xp.where(pending == 0, own, 0) for own in (charged, loss))
        else:
            pending = xp.zeros_like(centre)
        # A backward pass adds up the errors of all rows and steps.
        terms = self._tape.widest + len(self._tape.has_line)
        sizes = charged if bend is None else charged + 2 * abs(bend.centre)
        charged = charged + rounding.of_dot_products(sizes, terms)
        if bend is not None:
            bend = Bend(bend.kink, *stored([_by_lane(own) for own in bend[1:]]))
        used = [
            _by_lane(broadcast(f, centre.shape))
            if np.ndim(f) and x.linear is not None
            else None
            if x.linear is None
            else f
            for f, x in zip(factors, operands, strict=True)
        ]
        self.steps.of_source[self._source] = Step(
            used, stored(_by_lane(broadcast(charged, centre.shape))), bend
        )
        self.culprits[self._source] = Culprit(loss, [x.linear for x in operands if x.linear])
        slopes = self._slopes(group, factors, operands)
        return self._stored(
            Form.of(values, centre, broadcast(error, centre.shape), pending, *slopes)
        )

    def _sum(self, group: Group, operands: list[Form]) -> Form:
        values = self._boxes.computed(group, [x.interval for x in operands])
        parts = self._terms(group, [Form(x.interval, self._linear(x)) for x in operands])
        count = sum(x.interval.low.shape[axis] for x, axis in parts) + self._tape.most_readers

        def total(field: str) -> Array:
            return _added([getattr(x.linear, field).sum(axis) for x, axis in parts])

        doubt = rounding.of_linear_bounds(total("size"), count)
        self.steps.of_source[self._source] = Step([1] * len(operands))
        errors = total("error") + doubt, total("pending") + doubt
        return Form.of(values, total("centre"), *errors, total("slopes"))
