"""Bound, shrink and score boxes by linear bounds."""

import dataclasses
import functools
import itertools
from typing import ClassVar

import numpy as np

from jaxopt_bb.arrays.barriers import stage
from jaxopt_bb.arrays.host import Array, larger, smaller, xp
from jaxopt_bb.arrays.pytrees import pytree, static
from jaxopt_bb.bounding.assessment import side_lengths
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.contractor import Contracted, Contractor, Price, Scope
from jaxopt_bb.bounding.linear.cases import Cases
from jaxopt_bb.bounding.linear.curves import Table
from jaxopt_bb.bounding.linear.forward import Forward
from jaxopt_bb.bounding.linear.layout import Layout, laid_out
from jaxopt_bb.graph.model import Model
from jaxopt_bb.graph.refusals import TooLargeError
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.interval import Interval, converted
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime import cores, memory

# A core takes lanes with about this many entries in the widest group. Threads wait for each other
# between NumPy's calls, so with less than half of that they gain nothing, unless one lane is worth
# the second number of interval additions.
_ENTRIES_OF_A_SHARE, _WORK_WORTH_A_CORE = 2**15, 2e5
_BYTES_PER_ENTRY = 100  # of the memory limit, for each entry of `largest_array`
# In interval additions: the calls for each of an interval evaluation, and the entries for each of
# its entries, with more for each slope and for each multiplication of a neuron's backward pass.
_CALLS, _ENTRIES, _ENTRIES_PER_SLOPE, _ENTRIES_PER_PRODUCT = 8, 2, 0.1, 0.004


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class LinearBounds(Contractor):
    tables: list[Table]  # of the tape's activations
    layout: Layout = static()

    name: ClassVar[str] = "linear bounds"
    chooses_cuts: ClassVar[bool] = True
    starts_uncut: ClassVar[bool] = True
    reads_constraints: ClassVar[bool] = True
    is_dense: ClassVar[bool] = True

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "LinearBounds | None":
        """None unless the model is dense, and has room for the nodes that this adds."""
        if not model.is_dense:
            return None
        try:
            layout, tables = laid_out(model.rows or model.objective, problem.constraints)
        except TooLargeError:
            return None
        return cls(tables, layout)

    def price(self, problem: Problem, model: Model) -> Price:
        tape = self.layout.tape
        entries = (_ENTRIES + _ENTRIES_PER_SLOPE * tape.slopes) * tape.schedule.costs.entries
        entries += _ENTRIES_PER_PRODUCT * tape.products * tape.most_rows
        return Price(_CALLS * tape.schedule.costs.calls, entries)

    @property
    def replaces_slopes(self) -> bool:
        """It has no lines through a loop."""
        return all(group.body is None for group in self.layout.tape.schedule.groups)

    @property
    def largest_array(self) -> int:
        layout = self.layout
        return layout.tape.schedule.rows * (
            layout.tape.slopes + layout.first_row + len(layout.sides)
        )

    def _shares(self, scope: Scope, lanes: int) -> int:
        """They do not depend on the number of cores, so that runs repeat."""
        is_dear = self.price(scope.problem, scope.model).entries > _WORK_WORTH_A_CORE
        pairs = lanes * self.layout.tape.widest / (2 * _ENTRIES_OF_A_SHARE)
        count = 2 * max(round(pairs), is_dear, pairs >= 0.5)
        fitting = lanes * self.largest_array * _BYTES_PER_ENTRY / memory.on_host()
        return min(max(count, int(fitting) + 1), lanes)

    def contract(self, scope: Scope, boxes: Boxes, cutoff: Array) -> Contracted:
        level = xp.minimum(cutoff, scope.sufficient)
        narrow = functools.partial(self._narrowed, scope.problem, scope.model, level)
        if xp.is_numpy:
            count = self._shares(scope, boxes.bound.size)
            shares = zip(*(np.array_split(field, count, axis=-1) for field in boxes), strict=True)
            parts = cores.mapped(narrow, list(itertools.starmap(Boxes, shares)))
            found = Boxes(*(np.concatenate(same, axis=-1) for same in zip(*parts, strict=True)))
        else:
            found = narrow(boxes)
        has_shrunk = ((found.low > boxes.low) | (found.high < boxes.high)).any()
        discarded = xp.where(has_shrunk, level, np.inf)
        return Contracted(found.with_whole_ends(scope.problem.domain), discarded)

    def _limits(self, problem: Problem) -> Array:
        if problem.constraints is None:
            return xp.zeros((0, 1), problem.dtype)
        lower, upper = problem.constraints.widest
        return xp.concatenate([upper, -lower])[np.array(self.layout.sides, int), None]

    @stage
    def _narrowed(self, problem: Problem, model: Model, level: Array, boxes: Boxes) -> Boxes:
        function, layout, lanes = model.rows or model.objective, self.layout, boxes.bound.size
        box, dtype = converted(Interval(boxes.low, boxes.high), function.data.dtype), problem.dtype
        tables = dict(zip(layout.tape.activations, self.tables, strict=True))
        forward = Forward(layout.tape, function.evaluation(lanes), tables, box)
        given = (own.astype(box.low.dtype) for own in (self._limits(problem), level))
        bound, window, blame = Cases(layout, forward, *given).outcome()

        holds = np.True_ if function.is_finite is None else function.is_finite
        least = bound.reshape(layout.cases, lanes).min(axis=0)
        narrow = converted(Interval(least, least), dtype).low
        # Rounding must not take a box that is settled below the level again.
        least = xp.where(least >= level, larger(narrow, level), narrow)

        # A box keeps whatever any of its cases keeps.
        is_left = ~window.is_empty.reshape(layout.cases, lanes, 1)
        low, high = (ends.reshape(layout.cases, lanes, -1) for ends in window)
        low, high = (
            xp.where(is_left, low, 1).min(axis=0).T,
            xp.where(is_left, high, -1).max(axis=0).T,
        )
        middle, radius = forward.middle, forward.radius
        slack = rounding.of_lines(abs(middle) + radius)
        inner = converted(
            Interval(middle + radius * low - slack, middle + radius * high + slack), dtype
        )
        shrinks = holds & is_left[..., 0].any(axis=0) & forward.is_bounded
        lengths = side_lengths(problem, boxes)
        scores = blame[:-1] + blame[-1] * lengths / larger(
            lengths.sum(axis=0), rounding.precision(dtype).tiny
        )
        is_scored = holds & forward.is_bounded.all(axis=0) & (least > -np.inf)
        return Boxes(
            xp.where(shrinks & (low > -1), larger(inner.low, boxes.low), boxes.low),
            xp.where(shrinks & (high < 1), smaller(inner.high, boxes.high), boxes.high),
            xp.where(shrinks & is_scored, scores * (high - low) / 2, 0).astype(dtype),
            xp.where(holds, larger(least, boxes.bound), boxes.bound),
        )
