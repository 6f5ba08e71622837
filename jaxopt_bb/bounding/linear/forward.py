"""Carry an affine form and an interval through the graph, and note each group's line on the way.

Where a line depends much on the range of its operand, as at a kink whose side is still open, a
backward pass of its own narrows that range first.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.bounding.chords import Line, middle_and_radius
from jaxopt_bb.bounding.linear import curves, lines, ranges
from jaxopt_bb.bounding.linear.applied import Application, added, by_lane
from jaxopt_bb.bounding.linear.backward import Step, Steps
from jaxopt_bb.bounding.linear.forms import Form, Linear
from jaxopt_bb.bounding.linear.tape import Tape
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.dense import Dense
from jaxopt_bb.graph.evaluation.batches import AtPoints, Evaluation, OnBoxes, picked_rows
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


class _Middles(AtPoints):
    """Notes the operands, in the middle of each box, of the groups that have tangents."""

    def __init__(self, tape: Tape, boxes: OnBoxes, middle: Array) -> None:
        given = [x.low / 2 + x.high / 2 for x in boxes.given]
        super().__init__(given, middle.shape[1], boxes.matrices)
        self.of_group: dict[int, Array] = {}
        self.run(tape.schedule, [middle])

    def computed(self, group: Group, operands: list[Array]) -> Array:
        if group.operation in lines.TANGENTS:
            self.of_group[id(group)] = operands[0]
        return super().computed(group, operands)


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
        self.steps = Steps(tape, boxes.matrices, by_lane(self.radius))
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

    @functools.cached_property
    def _middles(self) -> _Middles:
        return _Middles(self._tape, self._boxes, self.middle)

    def computed(self, group: Group, operands: list[Form]) -> Form:
        operation, intervals = group.operation, [x.interval for x in operands]
        varies = [x.linear is not None for x in operands]
        if group.terms:
            return self._sum(group, operands)
        if operation in lines.KINKS:
            return self._kinked(group, operands)
        if operation in lines.COMPARISONS:
            return Form(self._compared(group, operands), None)
        if isinstance(operation, Activation):
            intervals[0] = self._narrowed(group, operands[:1], (1,), ranges.is_loose)
            return self._on_line(group, operands, *self._activated(operation, intervals))
        if operation.partials is None:
            return Form(self._boxes.computed(group, intervals), None)
        is_straight = lines.is_straight(operation, varies)
        if not is_straight and varies == [True] and operation is not ops.SQUARE:
            intervals[0] = self._narrowed(group, operands, (1,), ranges.is_loose)
        values = self._boxes.computed(group, intervals)
        line, bend = lines.of_operation(operation, intervals, varies, values), None
        if is_straight:
            own = Application(self._tape, operands, values, (group.size, self._lanes))
            form, self.steps.of_source[self._source] = own.of_exact_line(line)
            return form
        if operation in lines.TANGENTS and self.culprits:
            points = operands[0].centre_and_error[0], self._middles.of_group[id(group)]
            bend = lines.through_point(operation, line, intervals[0], *points)
        return self._on_line(group, operands, line, values, bend)

    def _on_line(
        self,
        group: Group,
        operands: list[Form],
        line: Line,
        values: Interval,
        bend: lines.Bend | None = None,
    ) -> Form:
        own = Application(self._tape, operands, values, (group.size, self._lanes))
        form, self.steps.of_source[self._source], loss = own.of_line(line, bend)
        self.culprits[self._source] = Culprit(loss, [x.linear for x in operands if x.linear])
        return self._stored(form)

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
        pairs = zip(kink.switch, operands, strict=True)
        centre = added([sign * x.centre_and_error[0] for sign, x in pairs])
        line, bend = lines.around_kink(kink, switch, centre)
        return self._on_line(group, operands, line, self._boxes.computed(group, intervals), bend)

    def _sum(self, group: Group, operands: list[Form]) -> Form:
        values = self._boxes.computed(group, [x.interval for x in operands])
        parts = self._terms(group, [Form(x.interval, self._linear(x)) for x in operands])
        count = sum(x.interval.low.shape[axis] for x, axis in parts) + self._tape.most_readers

        def total(field: str) -> Array:
            return added([getattr(x.linear, field).sum(axis) for x, axis in parts])

        doubt = rounding.of_linear_bounds(total("size"), count)
        self.steps.of_source[self._source] = Step([1] * len(operands))
        errors = total("error") + doubt, total("pending") + doubt
        return Form.of(values, total("centre"), *errors, total("slopes"))
