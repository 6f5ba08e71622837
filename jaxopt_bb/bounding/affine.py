"""Affine arithmetic: every node as a linear function of the variables, within an error.

Intervals forget that two nodes depend on the same variable, so they cannot see terms cancel. Affine
forms can, and their error falls with the square of a box's width. Each node also keeps its
interval, and the two narrow each other. A node that may jump or has no usable line is just its
interval, which costs only the terms that depend on it.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.barriers import stored
from jaxopt_bb.arrays.host import Array, larger, smaller, where_rarely, xp
from jaxopt_bb.bounding import chords
from jaxopt_bb.bounding.chords import Line, middle_and_radius
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.dense import Dense
from jaxopt_bb.graph.evaluation.batches import Evaluation, OnBoxes, picked_rows
from jaxopt_bb.graph.evaluation.enclosure import VALUES, Enclosure
from jaxopt_bb.graph.evaluation.schedule import Group, Rows
from jaxopt_bb.graph.forms import twins
from jaxopt_bb.graph.forms.preconditioning import CENTRE
from jaxopt_bb.intervals import arithmetic, rounding
from jaxopt_bb.intervals.interval import MAY_JUMP, Interval, broadcast
from jaxopt_bb.intervals.matrices import times

# Products of three numbers within this power of the type's limits neither overflow nor vanish.
_SAFE_POWER = 0.3


class Linear(NamedTuple):
    """centre + slopes . u, within the error, where u runs from -1 to 1 along each side of a box.

    It holds where the node has a value. The error may be infinite; all else is finite.
    """

    centre: Array
    error: Array
    reach: Array  # no less than the sum of the slopes' sizes
    slopes: Array  # [row, variable, lane]
    blame: Array  # about how much of the error each variable is to blame for


class Form(NamedTuple):
    interval: Interval
    linear: Linear | None  # None if it does not vary


def _times(by_variable: Array, factor: Array) -> Array:
    if isinstance(factor, int) and factor == 1:
        return by_variable
    return by_variable * (factor[:, None] if getattr(factor, "ndim", 0) else factor)


def _added(terms: Sequence[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _reach(slopes: Array) -> Array:
    return rounding.above_sum(abs(slopes).sum(axis=1), slopes.shape[1])


def _narrowed(interval: Interval, linear: Linear) -> Form:
    radius = linear.reach + linear.error
    radius = radius + rounding.of_lines(radius + abs(linear.centre))
    low = larger(linear.centre - radius, interval.low)
    # The ends can cross only if the node has no value on the box.
    high = larger(smaller(linear.centre + radius, interval.high), low)
    return Form(Interval(low, high, interval.flaw), linear)


def _of_interval(interval: Interval) -> tuple[Array, Array]:
    """The centre and the error of a form without slopes."""
    middle, radius = middle_and_radius(interval)
    is_bounded = radius < np.inf
    error = xp.where(is_bounded, radius + rounding.of_lines(radius), np.inf)
    return xp.where(is_bounded, middle, 0), error


def _blame(
    added: Array, error: Array, is_dropped: Array, terms: Sequence[tuple[Array, Linear]]
) -> Array:
    """The operands' errors are passed on, and what is `added` is shared as the operands vary.

    If the line is dropped, the whole error is shared in that way. It only steers the cuts.
    """
    limits = rounding.precision(error.dtype)
    most, least = limits.largest**_SAFE_POWER, limits.tiny**_SAFE_POWER
    weights = [w if isinstance(w, int) else xp.where(w < most, w, 1) for w, _ in terms]
    shape = (len(error), terms[0][1].blame.shape[1], error.shape[-1])
    if xp.is_numpy and isinstance(added, int) and not is_dropped.any():
        pairs = zip(terms, weights, strict=True)
        return broadcast(_added([_times(own.blame, w) for (_, own), w in pairs]), shape)
    spans = [own.reach + smaller(own.error, most) + least for _, own in terms]
    whole = _added([weight * span for weight, span in zip(weights, spans, strict=True)])
    parts, of_whole = [], smaller(error, most) / (whole + least * least)
    for (_, own), weight, span in zip(terms, weights, spans, strict=True):
        share = xp.where(is_dropped, of_whole * weight, added / len(terms) / span)
        passed_on = xp.where(is_dropped, share, share + weight)
        share, passed_on = stored((share, passed_on))
        parts.append(own.blame * passed_on[:, None] + abs(own.slopes) * share[:, None])
    return _added(parts)


def _on_line(line: Line, operands: Sequence[Form], interval: Interval, is_exact: bool) -> Form:
    """The form that follows from the line or, if its error is less, from the interval alone.

    An exact line is always kept, since its slopes may cancel later on.
    """
    line, interval = line.stored(), stored(interval)
    centre, error, size = line.offset, line.error, abs(line.offset)
    factors, terms = [], []
    for factor, (own, linear) in zip(line.factors, operands, strict=True):
        if factor is None:
            continue
        middle, radius = middle_and_radius(own) if linear is None else linear[:2]
        weight = 1 if isinstance(factor, int) else rounding.size_of_factor(factor)
        centre, error = centre + factor * middle, error + weight * radius
        size = size + weight * (abs(middle) if linear is None else abs(middle) + linear.reach)
        if linear is not None:
            factors.append(factor)
            terms.append((weight, linear))
    count = terms[0][1].slopes.shape[1]
    error = error + rounding.of_forms(size + error, count)
    middle, radius = _of_interval(interval)
    is_dropped = ~(error < (np.inf if is_exact else radius))
    is_dropped, centre, error = stored((is_dropped, centre, error))
    slopes = _added([_times(own.slopes, f) for f, (_, own) in zip(factors, terms, strict=True)])
    centre, error = (
        where_rarely(is_dropped, middle, centre),
        where_rarely(is_dropped, radius, error),
    )
    shape = (len(error), count, error.shape[-1])
    slopes = where_rarely(is_dropped[:, None], 0, broadcast(slopes, shape))
    slopes, blame = stored((slopes, _blame(line.error, error, is_dropped, terms)))
    return stored(_narrowed(interval, Linear(centre, error, _reach(slopes), slopes, blame)))


def _either(is_first: Array, first: Linear, second: Linear) -> Linear:
    return Linear(
        *(
            xp.where(is_first if a.ndim == is_first.ndim else is_first[:, None], a, b)
            for a, b in zip(first, second, strict=True)
        )
    )


class OnForms(Evaluation[Form]):
    """`boxes` computes the intervals, and has the given values."""

    def __init__(self, boxes: OnBoxes, size: int, lanes: int) -> None:
        super().__init__([Form(x, None) for x in boxes.given], lanes, boxes.matrices)
        self._boxes, self._size = boxes, size

    def variables(self, middle: Array, radius: Array, box: Interval) -> Form:
        """They are middle + radius * u. Where the radius is infinite, they have no line."""
        is_bounded = radius < np.inf
        middle, radius = xp.where(is_bounded, middle, 0), xp.where(is_bounded, radius, 0)
        error = xp.where(is_bounded, xp.zeros_like(radius), np.inf)
        axes = np.eye(self._size, dtype=middle.dtype)[..., None]
        blame = axes * (~is_bounded).astype(middle.dtype)[:, None]
        return Form(box, Linear(middle, error, radius, axes * radius[:, None], blame))

    def linear(self, x: Form) -> Linear:
        """The linear part of a form, even of one that does not vary."""
        if x.linear is not None:
            return x.linear
        shape = (len(x.interval.low), self._lanes)
        centre, error = (broadcast(own, shape) for own in _of_interval(x.interval))
        none = broadcast(xp.zeros((), centre.dtype), (shape[0], self._size, shape[1]))
        return Linear(centre, error, none[:, 0], none, none)

    def each(self, x: Form, move: Callable[[Array], Array]) -> Form:
        def by_variable(array: Array) -> Array:
            moved = move(array.reshape(*array.shape[:-2], self._size * self._lanes))
            return moved.reshape(*moved.shape[:-1], self._size, self._lanes)

        own = x.linear and Linear(*map(move, x.linear[:3]), *map(by_variable, x.linear[3:]))
        return Form(x.interval.each(move), own)

    def picked(self, x: Form, rows: Rows) -> Form:
        return self.each(x, lambda array: picked_rows(array, rows))

    def joined(self, parts: list[Form]) -> Form:
        interval = self._boxes.joined([x.interval for x in parts])
        if all(x.linear is None for x in parts):
            return Form(interval, None)
        fields = zip(*map(self.linear, parts), strict=True)
        return Form(interval, Linear(*map(xp.concatenate, fields)))

    def in_all_lanes(self, x: Form) -> Form:
        return Form(self._boxes.in_all_lanes(x.interval), self.linear(x))

    def packed(self, x: Form) -> Any:
        return self._boxes.packed(x.interval), x.linear

    def unpacked(self, packed: Any) -> Form:
        return Form(self._boxes.unpacked(packed[0]), packed[1])

    def computed(self, group: Group, operands: list[Form]) -> Form:
        interval = self._boxes.computed(group, [x.interval for x in operands])
        if all(x.linear is None for x in operands) or group.operation is CENTRE:
            return Form(interval, None)
        low, high = (broadcast(end, (group.size, self._lanes)) for end in interval[:2])
        interval = Interval(low, high, interval.flaw)
        if group.terms:
            return self._sum(group, operands, interval)
        return self._applied(group.operation, operands, interval)

    def multiplied(self, dense: Dense, x: Form) -> Form:
        interval, matrix = self._boxes.multiplied(dense, x.interval), dense.matrix(self.matrices)
        if (own := x.linear) is None:
            return Form(interval, None)

        def product(weights: Array, field: Array) -> Array:
            return dense.as_results(times(weights, dense.as_columns(field)), *field.shape[1:])

        errors, sizes = map(dense.as_columns, (own.error, abs(own.centre) + own.reach))
        error = matrix.spread(errors, sizes, dense.columns + self._size)
        error = dense.as_results(error, self._lanes)
        slopes, blame = product(matrix.centre, own.slopes), product(matrix.size, own.blame)
        linear = Linear(product(matrix.centre, own.centre), error, _reach(slopes), slopes, blame)
        return _on_line(Line([1], 0, 0), [Form(interval, linear)], interval, True)

    def _applied(self, operation: ops.Operation, operands: list[Form], interval: Interval) -> Form:
        intervals, varies = [x.interval for x in operands], [x.linear is not None for x in operands]
        if operation in chords.EXACT:
            return _on_line(Line(chords.EXACT[operation], 0, 0), operands, interval, True)
        if operation is ops.MUL:
            if not all(varies) and (fixed := intervals[varies[0]]).is_point:
                return _on_line(Line([fixed.low], 0, 0), [operands[varies[1]]], interval, True)
            return _on_line(chords.product(*intervals), operands, interval, False)
        if operation is ops.DIV:
            return self._quotient(interval, *operands)
        if operation is ops.POW:
            return self._power(interval, *operands)
        if operation is ops.SELECT:
            return self._selected(interval, *operands)
        if operation.is_twin:
            return self._tighter(interval, *operands)
        if operation in (twins.UNLESS_FLAWED, twins.REQUIRING):
            error = xp.where(
                operands[1].interval.flaws > MAY_JUMP, np.inf, xp.zeros_like(interval.low)
            )
            own = Form(interval, self.linear(operands[0]))
            return _on_line(Line([1], 0, error), [own], interval, True)
        if operation in chords.CURVES:
            line = chords.CURVES[operation](intervals[0], interval)
        else:
            line = chords.of_any(operation, intervals, varies)
        return _on_line(line, operands, interval, False)

    def _step(self, operation: ops.Operation, *operands: Form) -> Form:
        interval = operation.enclosure(*(x.interval for x in operands))
        if all(x.linear is None for x in operands):
            return Form(interval, None)
        return self._applied(operation, list(operands), interval)

    def _quotient(self, interval: Interval, x: Form, y: Form) -> Form:
        """x / y = q + (x - q y) / y. With q near the quotient, the second term is small."""
        if x.linear is None or y.linear is None:
            return self._applied(ops.MUL, [x, self._step(ops.power(-1), y)], interval)
        near = x.linear.centre / y.linear.centre
        unknown = Interval(xp.full_like(near, -np.inf), xp.full_like(near, np.inf))
        left = _on_line(Line([1 + 0 * near, -near], 0, 0), [x, y], unknown, False)
        middle, radius = middle_and_radius(arithmetic.reciprocal(y.interval))
        line = Line([middle], near, radius * left.interval.magnitude)
        return _on_line(line, [left], interval, False)

    def _power(self, interval: Interval, x: Form, y: Form) -> Form:
        raised = self._step(ops.EXP, self._step(ops.MUL, y, self._step(ops.LOG, x)))
        holds = (
            (x.interval.low > 0) & (x.interval.flaws <= MAY_JUMP) & (y.interval.flaws <= MAY_JUMP)
        )
        return _on_line(Line([1], 0, xp.where(holds, 0, np.inf)), [raised], interval, False)

    def _selected(self, interval: Interval, which: Form, if_false: Form, if_true: Form) -> Form:
        is_true, is_false = which.interval.mignitude > 0, which.interval.magnitude == 0
        chosen = _either(is_true, self.linear(if_true), self.linear(if_false))
        is_decided = (is_true | is_false) & (which.interval.flaws <= MAY_JUMP)
        line = Line([0, 1], 0, xp.where(is_decided, xp.zeros_like(interval.low), np.inf))
        # An open choice is blamed on the variables of its condition too.
        doubt = self.linear(which)._replace(error=xp.zeros_like(interval.low))
        return _on_line(line, [Form(interval, doubt), Form(interval, chosen)], interval, True)

    def _tighter(self, interval: Interval, original: Form, other: Form) -> Form:
        first, second = self.linear(original), self.linear(other)
        is_better = (other.interval.flaws <= MAY_JUMP) & (second.error < first.error)
        chosen = Form(interval, _either(is_better, second, first))
        return _on_line(Line([1], 0, 0), [chosen], interval, False)

    def _sum(self, group: Group, operands: list[Form], interval: Interval) -> Form:
        parts = self._terms(group, [Form(x.interval, self.linear(x)) for x in operands])
        count = sum(x.interval.low.shape[axis] for x, axis in parts)

        def total(field: Callable[[Any], Array]) -> Array:
            return _added([stored(field(x.linear)).sum(axis) for x, axis in parts])

        size = total(lambda own: abs(own.centre) + own.reach + own.error)
        error = total(lambda own: own.error) + rounding.of_dot_products(size, count + self._size)
        slopes = total(lambda own: own.slopes)
        linear = Linear(
            total(lambda own: own.centre),
            error,
            _reach(slopes),
            slopes,
            total(lambda own: own.blame),
        )
        return _on_line(Line([1], 0, 0), [Form(interval, linear)], interval, True)


def forms_of(
    enclosure: Enclosure, box: Interval, middle: Array, radius: Array
) -> tuple[Interval, Linear]:
    """The affine form of each output. The box must lie within middle +- radius."""
    (size, lanes), schedule = middle.shape, enclosure.schedule(VALUES)
    assert schedule is not None
    evaluation = OnForms(enclosure.evaluation(lanes), size, lanes)
    found = evaluation.run(schedule, [evaluation.variables(middle, radius, box)])[0]
    linear = evaluation.linear(found)
    low, high = (broadcast(end, linear.centre.shape) for end in found.interval[:2])
    if (is_finite := enclosure.is_finite) is not None:
        low, high = xp.where(is_finite, low, -np.inf), xp.where(is_finite, high, np.inf)
        linear = linear._replace(error=xp.where(is_finite, linear.error, np.inf))
    return Interval(low, high), linear
