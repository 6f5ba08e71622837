"""The graph as linear bounds read it: with whole activations, in cases, and with one-sided rows."""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.pytrees import is_traced
from jaxopt_bb.bounding.linear.curves import Table, table_of
from jaxopt_bb.bounding.linear.tape import Tape
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.evaluation.outputs import Outputs
from jaxopt_bb.graph.forms.activations import Activation, Activations
from jaxopt_bb.graph.forms.cases import cases_of
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.problem.constraints import Constraints


class Layout(NamedTuple):
    """The outputs are the entries of each case in turn, and then the rows with an upper limit."""

    tape: Tape
    cases: int
    entries: int
    replaces_nan: bool
    sides: tuple[int, ...]  # the places of the rows among the constraints and then their negatives

    @property
    def first_row(self) -> int:
        return self.cases * self.entries

    def members(self, case: np.ndarray) -> np.ndarray:
        """The outputs of each of these cases, as [entry or row, case]."""
        rows = self.first_row + np.arange(len(self.sides))[:, None] + 0 * case
        return np.vstack([case * self.entries + np.arange(self.entries)[:, None], rows])


def _sides(constraints: Constraints | None) -> tuple[int, ...]:
    if constraints is None:
        return ()
    if is_traced(limits := (constraints.upper, constraints.lower)):
        return tuple(range(2 * constraints.lower.size))
    return tuple(np.flatnonzero(np.isfinite(limits)).tolist())


def _layout(outputs: Outputs, sides: tuple[int, ...], without: frozenset[Activation]) -> Layout:
    def found() -> Layout:
        nodes = outputs.derived(Activations, lambda: Activations(outputs)).fused(without).nodes
        graph, (objective, rows) = outputs.graph, np.split(nodes.ravel(), [1])
        entries, replaces_nan = cases_of(graph, objective)
        rows = np.append(rows, graph(ops.NEG, rows))[list(sides)] if sides else rows[:0]
        tape = Tape(outputs.others(tuple(np.append(entries, rows).tolist())))
        return Layout(tape, len(entries), entries.shape[1], replaces_nan, sides)

    return outputs.derived((Layout, sides, without), found)


def _table(function: Enclosure, activation: Activation, has_decimals: bool) -> Table | None:
    """None also if a parameter is traced."""
    graph, dtype, known = function.outputs.graph, function.data.dtype, np.asarray(function.untraced)
    given = graph.constants.astype(dtype), known, known[function.numbers.size :]
    values = [float(given[graph.code[leaf]][graph.first[leaf]]) for leaf in activation.parameters]
    # Under `jit`, a decimal that was rounded to float32 is read anew only at run time.
    coarsest = np.dtype(np.float32) if is_traced((function.numbers, function.data)) else dtype
    radii = (2 * precision(coarsest).eps * abs(x) * (has_decimals and x % 1 != 0) for x in values)
    ranges = tuple((x - radius, x + radius) for x, radius in zip(values, radii, strict=True))
    return table_of(activation.formula, ranges, dtype) if np.isfinite(values).all() else None


def laid_out(function: Enclosure, constraints: Constraints | None) -> tuple[Layout, list[Table]]:
    """With the table of each activation. A formula without one keeps its single operations."""
    sides, without = _sides(constraints), frozenset[Activation]()
    while True:
        layout = _layout(function.outputs, sides, without)
        tables = {own: _table(function, own, bool(sides)) for own in layout.tape.activations}
        if not (unfit := {own for own, table in tables.items() if table is None}):
            return layout, [table for table in tables.values() if table is not None]
        without |= unfit
