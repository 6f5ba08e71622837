"""A line applied to the forms of its operands: the result's form, and the backward pass's step.

All the rounding of both passes is allowed for here, as a share of the sizes of the operands.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, is_all_below, xp
from jaxopt_bb.bounding.chords import Line
from jaxopt_bb.bounding.linear.backward import Step
from jaxopt_bb.bounding.linear.forms import Form
from jaxopt_bb.bounding.linear.lines import Bend
from jaxopt_bb.bounding.linear.tape import Tape
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.interval import Interval, broadcast


def added(terms: Sequence[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def by_lane(table: Any) -> Any:
    if np.ndim(table) == 0:
        return table
    return np.ascontiguousarray(table.T) if xp.is_numpy else table.T


def _times(factor: Any, x: Array) -> Array:
    return x if isinstance(factor, int) and factor == 1 else factor * x


def _weighted(weight: Any, size: Array) -> Array:
    """An operand with the weight zero does not count, even if it is unbounded."""
    if isinstance(weight, int) or (xp.is_numpy and is_all_below(size, np.inf)):
        return _times(weight, size)
    return xp.where(weight == 0, 0, weight * size)


class Application(NamedTuple):
    """Of an operation to its operands."""

    tape: Tape
    operands: Sequence[Form]
    values: Interval
    shape: tuple[int, int]  # [row, lane]

    def _passed_on(self, line: Line, bend: Bend | None) -> list[Array]:
        """The centre, the error, and the part of that which is not charged to earlier steps."""
        centre, size = line.offset, abs(line.offset) + line.error
        errors, pending = [line.error], [line.error]
        for factor, x in zip(line.factors, self.operands, strict=True):
            if factor is not None:
                weight, (middle, error) = abs(factor), x.centre_and_error
                most = weight if bend is None else xp.maximum(bend.steepest, weight)
                centre, size = centre + _times(factor, middle), size + _weighted(most, x.size)
                errors.append(_weighted(weight, error))
                pending.append(_weighted(most, error if x.linear is None else x.linear.pending))
        doubt = rounding.of_linear_bounds(size, self.tape.most_readers)
        found = centre, added(errors) + doubt, added(pending) + doubt
        return [broadcast(own, self.shape) for own in found]

    def _form(self, factors: Sequence[Any], centre: Array, error: Array, pending: Array) -> Form:
        pairs = zip(factors, self.operands, strict=True)
        used = [(factor, x.linear) for factor, x in pairs if factor is not None and x.linear]
        terms = [_times(f[:, None] if np.ndim(f) else f, x.slopes) for f, x in used]
        shape, reach = (self.shape[0], self.tape.slopes, self.shape[1]), None
        if len(used) == 1:
            ((factor, x),) = used
            reach = broadcast(rounding.above_sum(_times(abs(factor), x.reach), 1), self.shape)
        slopes = broadcast(added(terms or [xp.zeros((), centre.dtype)]), shape)
        return Form.of(self.values, centre, error, pending, slopes, reach)

    def _tables(self, factors: Sequence[Any]) -> list[Any]:
        pairs = zip(factors, self.operands, strict=True)
        return [None if x.linear is None else by_lane(factor) for factor, x in pairs]

    def of_exact_line(self, line: Line) -> tuple[Form, Step]:
        """Its error is little more than rounding, and is left pending."""
        form = self._form(line.factors, *self._passed_on(line, None))
        # The backward pass has no weight on an unbounded node, but must not multiply that by NaN.
        factors = [xp.where(abs(f) < np.inf, f, 0) if np.ndim(f) else f for f in line.factors]
        return form, Step(self._tables(factors))

    def of_line(self, line: Line, bend: Bend | None = None) -> tuple[Form, Step, Array]:
        """Also what it loses. Where the line is no better, the node becomes its interval."""
        (centre, error, charged), factors, loss = (
            self._passed_on(line, bend),
            line.factors,
            line.error,
        )
        pending, (middle, radius) = xp.zeros_like(centre), Form(self.values, None).centre_and_error
        is_kept = error + charged < rounding.largest_error(centre.dtype)
        if bend is None:
            is_kept &= line.error <= radius
        else:
            bend = bend.each(lambda own: broadcast(own, self.shape))
            is_kept &= bend.size < rounding.largest_error(centre.dtype)
            charged = charged + self._rounding_of_sum(bend.size)
        if not (xp.is_numpy and is_kept.all()):

            def kept(own: Array) -> Array:
                return xp.where(is_kept, own, xp.zeros_like(centre))

            factors = [own if own is None else kept(own) for own in factors]
            bend = bend and bend.each(kept)
            pending = xp.where(is_kept | (radius < np.inf), pending, np.inf)
            centre, error = xp.where(is_kept, centre, middle), xp.where(is_kept, error, radius)
            radius = xp.where(radius < np.inf, radius, 0)
            charged, loss = xp.where(is_kept, charged, radius), xp.where(is_kept, loss, radius)
        charged = charged + self._rounding_of_sum(charged)
        step = Step(self._tables(factors), by_lane(charged), bend and bend.each(by_lane))
        return self._form(factors, centre, error, pending), step, loss

    def _rounding_of_sum(self, sizes: Array) -> Array:
        """A backward pass adds up the errors and the shifts of all rows and steps."""
        return rounding.of_dot_products(sizes, self.tape.widest + 2 * len(self.tape.has_line))
