"""Bound, shrink and score boxes by linear bounds."""

import dataclasses
import functools
import itertools
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxopt_bb.arrays.barriers import stage
from jaxopt_bb.arrays.host import Array, larger, smaller, with_entry, xp
from jaxopt_bb.arrays.pytrees import is_traced, pytree, static
from jaxopt_bb.bounding.assessment import side_lengths
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.contractor import Contracted, Contractor, Price, Scope
from jaxopt_bb.bounding.linear import planes, ranges
from jaxopt_bb.bounding.linear.backward import Plane, of_lanes
from jaxopt_bb.bounding.linear.curves import Table, table_of
from jaxopt_bb.bounding.linear.forms import Form
from jaxopt_bb.bounding.linear.forward import MOST_VARIABLES, Forward
from jaxopt_bb.bounding.linear.planes import Window
from jaxopt_bb.bounding.linear.tape import Tape
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.evaluation.outputs import Outputs
from jaxopt_bb.graph.forms.activations import Activation, Activations
from jaxopt_bb.graph.forms.cases import cases_of
from jaxopt_bb.graph.model import Model
from jaxopt_bb.graph.refusals import TooLargeError
from jaxopt_bb.graph.structure.layers import weights_in
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.interval import MAY_JUMP, Interval, converted
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime import cores

_ENTRIES_OF_A_SHARE = 2**17  # the slopes of the widest group, in the lanes that one core takes
_WORK_WORTH_SHARING = 3e5
# In interval additions: the calls for each of an interval evaluation, and the entries for each of
# its entries, with more for each variable and for each multiplication of a neuron's backward pass.
_CALLS, _ENTRIES, _ENTRIES_PER_VARIABLE, _ENTRIES_PER_PRODUCT = 8, 4, 0.1, 0.004


class Layout(NamedTuple):
    """The outputs are the entries of each case in turn, and then the rows with an upper limit."""

    tape: Tape
    cases: int
    entries: int
    replaces_nan: bool
    sides: tuple[int, ...]  # of the rows, among the constraints and then their negatives


def _sides(problem: Problem) -> tuple[int, ...]:
    if (constraints := problem.constraints) is None:
        return ()
    if is_traced((constraints.lower, constraints.upper)):
        return tuple(range(2 * constraints.lower.size))
    return tuple(
        np.flatnonzero(np.isfinite(np.append(constraints.upper, constraints.lower))).tolist()
    )


def _layout(outputs: Outputs, sides: tuple[int, ...], without: frozenset[Activation]) -> Layout:
    def found() -> Layout:
        nodes = outputs.derived(Activations, lambda: Activations(outputs)).fused(without).nodes
        graph, (objective, constraints) = outputs.graph, np.split(nodes.ravel(), [1])
        entries, replaces_nan = cases_of(graph, objective)
        rows = np.append(constraints, graph(ops.NEG, constraints))[list(sides)] if sides else []
        tape = Tape(outputs.others(tuple(np.append(entries, rows).astype(int).tolist())))
        return Layout(tape, *entries.shape, replaces_nan, sides)  # type: ignore[call-arg]

    return outputs.derived((Layout, sides, without), found)


def _table(function: Enclosure, activation: Activation, has_decimals: bool) -> Table | None:
    """None also if a parameter is traced."""
    graph, dtype, untraced = (
        function.outputs.graph,
        function.data.dtype,
        np.asarray(function.untraced),
    )
    given = graph.constants, untraced, untraced[function.numbers.size :]
    values = [float(given[graph.code[leaf]][graph.first[leaf]]) for leaf in activation.parameters]
    share = 2 * rounding.precision(dtype).eps * has_decimals
    ranges = tuple((value - share * abs(value), value + share * abs(value)) for value in values)
    return table_of(activation.formula, ranges, dtype) if np.isfinite(values).all() else None


class _Outcome(NamedTuple):
    """By column."""

    bound: Array
    window: Window
    scores: Array


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class LinearBounds(Contractor):
    tables: tuple[Table, ...]  # of the tape's activations
    layout: Layout = static()

    name: ClassVar[str] = "linear bounds"
    chooses_cuts: ClassVar[bool] = True
    starts_uncut: ClassVar[bool] = True
    reads_constraints: ClassVar[bool] = True
    is_dense: ClassVar[bool] = True

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "LinearBounds | None":
        """None unless the model is dense, and has room for the nodes that this adds."""
        function, sides, without = (
            model.rows or model.objective,
            _sides(problem),
            frozenset[Activation](),
        )
        while model.is_dense:
            try:
                layout = _layout(function.outputs, sides, without)
            except TooLargeError:
                break
            tables = {own: _table(function, own, bool(sides)) for own in layout.tape.activations}
            if not (unfit := {own for own, table in tables.items() if table is None}):
                return cls(tuple(tables.values()), layout)  # type: ignore[arg-type]
            without |= unfit
        return None

    def price(self, problem: Problem, model: Model) -> Price:
        function, tape = model.rows or model.objective, self.layout.tape
        costs, variables = tape.schedule.costs, min(problem.size, MOST_VARIABLES)
        entries = (_ENTRIES + _ENTRIES_PER_VARIABLE * variables) * costs.entries
        entries += _ENTRIES_PER_PRODUCT * weights_in(function.outputs) * tape.widest
        return Price(_CALLS * costs.calls, entries)

    @property
    def largest_array(self) -> int:
        return self.layout.tape.schedule.rows * self._slopes_of_a_node

    @property
    def _slopes_of_a_node(self) -> int:
        return 1 + self.layout.tape.variables * (self.layout.tape.variables <= MOST_VARIABLES)

    def contract(self, scope: Scope, boxes: Boxes, cutoff: Array) -> Contracted:
        level, lanes = xp.minimum(cutoff, scope.sufficient), boxes.bound.size
        narrow = functools.partial(self._narrowed, scope.problem, scope.model, level)
        if xp.is_numpy:
            # The shares do not depend on the number of cores, so that runs repeat.
            entries = lanes * self.layout.tape.widest * self._slopes_of_a_node
            is_long = lanes * self.price(scope.problem, scope.model).entries > _WORK_WORTH_SHARING
            count = min(-(-entries // (2 * _ENTRIES_OF_A_SHARE)) * (1 + is_long), lanes)
            shares = zip(*(np.array_split(field, count, axis=-1) for field in boxes), strict=True)
            parts = cores.mapped(narrow, list(itertools.starmap(Boxes, shares)))
            found = Boxes(*(np.concatenate(same, axis=-1) for same in zip(*parts, strict=True)))
        else:
            found = narrow(boxes)
        has_shrunk = ((found.low > boxes.low) | (found.high < boxes.high)).any()
        discarded = xp.where(has_shrunk, level, np.inf)
        return Contracted(found.with_whole_ends(scope.problem.domain), discarded)

    @stage
    def _narrowed(self, problem: Problem, model: Model, level: Array, boxes: Boxes) -> Boxes:
        function, layout, lanes = model.rows or model.objective, self.layout, boxes.bound.size
        box = converted(Interval(boxes.low, boxes.high), function.data.dtype)
        tables = dict(zip(layout.tape.activations, self.tables, strict=True))
        forward = Forward(layout.tape, function.evaluation(lanes), tables, box)
        outputs = forward.outputs()
        bound, window, scores = self._of_cases(
            problem, function, forward, outputs, level.astype(box.low.dtype)
        )

        # A box keeps whatever any of its cases keeps, and is cut as its lowest case would have it.
        low, high = (ends.reshape(layout.cases, lanes, -1) for ends in window)
        bound, is_left = bound.reshape(layout.cases, lanes), (low <= high).all(axis=-1)
        low = xp.where(is_left[..., None], low, 1).min(axis=0).T
        high = xp.where(is_left[..., None], high, -1).max(axis=0).T
        lowest = xp.where(is_left, bound, np.inf).argmin(axis=0)
        scores = scores.reshape(layout.cases, lanes, -1)[lowest, np.arange(lanes)].T
        holds = is_left.any(axis=0) | True
        if layout.replaces_nan:
            holds &= (outputs.interval.flaws[: layout.cases * layout.entries] <= MAY_JUMP).all(
                axis=0
            )
        if function.is_finite is not None:
            holds &= function.is_finite
        slack = rounding.of_lines(abs(forward.middle) + forward.radius)
        ends = (
            forward.middle + forward.radius * low - slack,
            forward.middle + forward.radius * high + slack,
        )
        inner = converted(Interval(*ends), boxes.low.dtype)
        shrinks = holds & is_left.any(axis=0) & forward.is_bounded
        least = converted(Interval(*[bound.min(axis=0)] * 2), boxes.low.dtype).low
        least = xp.where(bound.min(axis=0) == np.inf, np.inf, least)
        by_length = side_lengths(problem, boxes)
        scores = scores[:-1] + scores[-1] * by_length / larger(by_length.sum(axis=0), 1e-30)
        return Boxes(
            xp.where(shrinks & (low > -1), larger(inner.low, boxes.low), boxes.low),
            xp.where(shrinks & (high < 1), smaller(inner.high, boxes.high), boxes.high),
            xp.where(shrinks, scores * (high - low) / 2, 0).astype(boxes.low.dtype),
            xp.where(holds, larger(least, boxes.bound), boxes.bound),
        )

    def _limits(self, problem: Problem, dtype: Any) -> Array:
        if problem.constraints is None:
            return xp.zeros((0, 1), dtype)
        lower, upper = problem.constraints.widest
        return xp.concatenate([upper, -lower])[np.array(self.layout.sides, int), None].astype(dtype)

    def _of_cases(
        self, problem: Problem, function: Enclosure, forward: Forward, outputs: Form, level: Array
    ) -> _Outcome:
        (_, cases, entries, *_), (interval, linear) = self.layout, outputs
        assert linear is not None
        (count, lanes), dtype, first_row = linear.centre.shape, level.dtype, cases * entries
        limits = self._limits(problem, dtype)
        ceilings = xp.concatenate([xp.broadcast_to(level, (first_row, 1)), limits])
        least = xp.where(interval.flaws <= MAY_JUMP, interval.low, -np.inf)
        each = None
        window = Window(*(xp.full((cases * lanes, problem.size), end, dtype) for end in (-1, 1)))
        case, lane = np.divmod(np.arange(cases * lanes), lanes)
        # [output of the case, column]
        members = np.vstack(
            [
                case * entries + np.arange(entries)[:, None],
                np.repeat(np.arange(first_row, count)[:, None], case.size, 1),
            ]
        )
        if len(members) > 1:
            each = self._of_outputs(forward, linear)
            least = xp.maximum(least, each.least)
            low, high = (end[members, lane] for end in planes.window_below(each, ceilings))
            window = Window(low.max(axis=0), high.min(axis=0))
        bound = least[members[:entries], lane].max(axis=0)
        bound = xp.where((least[first_row:] > limits).any(axis=0)[lane], np.inf, bound)
        scores = xp.zeros((case.size, problem.size + 1), dtype)

        columns = np.arange(case.size)
        if xp.is_numpy:
            columns = np.flatnonzero((bound <= level) & (window.low <= window.high).all(axis=-1))
        at_once = ranges.columns_at_once(self.layout.tape.widest, 1) if xp.is_numpy else case.size
        for first in range(0, columns.size, at_once):
            own = columns[first : first + at_once]
            found = self._combined(
                function, forward, linear, each, members[:, own], lane[own], limits, level
            )
            bound = with_entry(bound, own, xp.maximum(bound[own], found.bound))
            inner = Window(window.low[own], window.high[own]).within(found.window)
            window = Window(
                *(with_entry(old, own, new) for old, new in zip(window, inner, strict=True))
            )
            scores = with_entry(scores, own, found.scores)
        is_empty = (window.low > window.high).any(axis=-1) | (bound > level) | (bound == np.inf)
        window = window._replace(low=xp.where(is_empty[:, None], 2, window.low))
        return _Outcome(xp.where(is_empty, xp.maximum(bound, level), bound), window, scores)

    def _of_outputs(self, forward: Forward, outputs: Any) -> Plane:
        """[output, lane]"""
        (count, lanes), dtype = outputs.centre.shape, outputs.centre.dtype
        units = np.eye(count, dtype=dtype)[:, None]
        at_once = (
            max(4 * ranges.columns_at_once(self.layout.tape.widest, lanes), 1)
            if xp.is_numpy
            else count
        )
        parts = [
            planes.under_sum(
                forward.steps, outputs, xp.broadcast_to(own, (len(own), lanes, count)), None
            )
            for own in np.split(units, range(at_once, count, at_once))
        ]
        return Plane(*map(xp.concatenate, zip(*parts, strict=True)))

    def _combined(
        self,
        function: Enclosure,
        forward: Forward,
        outputs: Any,
        each: Plane | None,
        members: np.ndarray,
        lanes: np.ndarray,
        limits: Array,
        level: Array,
    ) -> _Outcome:
        """At a feasible point, the weighted sum is at most share * objective + allowed."""
        entries, dtype = self.layout.entries, level.dtype
        if each is None:
            of_entries, of_rows = xp.ones((1, lanes.size), dtype), xp.zeros((0, lanes.size), dtype)
        else:
            own = Plane(*(field[members, lanes] for field in each))
            of_entries, of_rows = planes.multipliers(
                Plane(*(x[:entries] for x in own)), Plane(*(x[entries:] for x in own)), limits
            )
        weights = xp.zeros((lanes.size, len(outputs.centre)), dtype)
        weights = with_entry(
            weights, (np.arange(lanes.size), members), xp.concatenate([of_entries, of_rows])
        )
        share, terms = of_entries.sum(axis=0), xp.where(of_rows > 0, of_rows * limits, 0)
        allowed = rounding.up(
            terms.sum(axis=0) + rounding.of_dot_products(abs(terms).sum(axis=0), len(terms))
        )
        ulps = entries + rounding.QUOTIENT + rounding.ARITHMETIC
        ceiling = rounding.up(rounding.up(xp.where(share > 0, share * level, 0), ulps) + allowed)
        given = [xp.zeros_like(x.interval.low) for x in forward.given]
        found = planes.tuned(forward.steps, outputs, given, weights, lanes, ceiling)
        excess = rounding.down(found.least - allowed)
        bound = xp.where(
            share > 0, rounding.down(excess / share, ulps), xp.where(excess > 0, np.inf, -np.inf)
        )
        return _Outcome(bound.astype(dtype), found.window, _blame(forward, found, lanes))


def _blame(forward: Forward, found: planes.Tuned, lanes: np.ndarray) -> Array:
    """[column, variable]: each line's loss is shared out as its operands vary along the sides.

    One more entry has what no side can be blamed for.
    """
    size = forward.radius.shape[0]
    scores, rest = _SHARE_OF_SLOPES * abs(found.slopes), xp.zeros_like(found.least)
    for source, weights in found.weights.items() if size <= MOST_VARIABLES else ():
        loss, slopes = forward.culprits[source]
        losses = abs(weights[0]) * of_lanes(
            xp.broadcast_to(loss, (weights.shape[-1], forward.radius.shape[1])).T, lanes
        )
        for own in slopes:
            sizes = abs(own[..., lanes])
            reach = sizes.sum(axis=1)
            shares = xp.where(reach > 0, losses.T / reach, 0) / len(slopes)
            scores = scores + (shares[:, None] * sizes).sum(axis=0).T
            rest = rest + xp.where(reach > 0, 0, losses.T).sum(axis=0) / len(slopes)
    return xp.concatenate([scores, rest[:, None]], axis=1)


_SHARE_OF_SLOPES = 1e-3
