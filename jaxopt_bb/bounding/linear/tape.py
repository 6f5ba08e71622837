"""What both passes need to know about a graph beforehand: its groups, and who reads what."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.arrays.segments import Segments
from jaxopt_bb.graph.dense import Dense
from jaxopt_bb.graph.evaluation.outputs import Outputs
from jaxopt_bb.graph.evaluation.schedule import FIRST_INPUT, Group, Read
from jaxopt_bb.graph.forms.activations import Activation
from jaxopt_bb.graph.forms.preconditioning import CENTRE
from jaxopt_bb.graph.nodes import VARIES
from jaxopt_bb.intervals.matrices import times

VARIABLES = FIRST_INPUT  # their number as a source
# With more variables, slopes in the forward pass cost more than the backward passes that they save.
_MOST_VARIABLES = 64
_LARGEST_MATRIX = 2**14  # up to so many entries, a matrix of ones adds up rows the quickest


class Link(NamedTuple):
    """How the entries of an operand go back to the rows of one source."""

    source: int
    places: np.ndarray | None  # of those that come from it; None if all do
    owners: np.ndarray | Segments | None  # their rows, maybe as a matrix; None if all in order

    @property
    def is_identity(self) -> bool:
        return self.places is None and self.owners is None

    def pulled(self, weights: Array) -> Array:
        """From weights [..., entry] to weights [..., row]."""
        own = weights if self.places is None else weights[..., self.places]
        if isinstance(self.owners, Segments):
            return xp.moveaxis(self.owners.sum(xp.moveaxis(own, -1, 0)), 0, -1)
        return own if self.owners is None else on_last_axis(own, self.owners.astype(own.dtype))


def on_last_axis(rows: Array, matrix: Array) -> Array:
    """One matrix product for all the leading axes."""
    found = times(rows.reshape(-1, rows.shape[-1]), matrix)
    return found.reshape(*rows.shape[:-1], matrix.shape[1])


class Tape:
    """Sources are numbered as in the schedule. An entry of a sum's operand is a row of the sum."""

    def __init__(self, outputs: Outputs) -> None:
        schedule = outputs.schedule(0, by_form=False)
        assert schedule is not None
        self.schedule, groups, self.first_group = schedule, schedule.groups, schedule.first_group
        variables = outputs.variables.size
        self.slopes = variables if variables <= _MOST_VARIABLES else 0  # of each node
        self._sizes = [0] * VARIABLES + [variables] + [group.size for group in groups]
        self.widest = max(*self._sizes, *(r.count for group in groups for r in group.reads), 1)
        self.most_rows = max((group.size for group in groups), default=1)
        self.products = sum(g.operation.products for g in groups if isinstance(g.operation, Dense))
        self.activations = list(
            dict.fromkeys(g.operation for g in groups if isinstance(g.operation, Activation))
        )
        # Any other source is only an interval. So is the first formula of a twin.
        self.has_line = {VARIABLES} | set(self._with_lines())
        self._reads = [np.zeros(size, int) for size in self._sizes]
        self.links = {
            source: list(self._links_of(group))
            for source, group in enumerate(groups, self.first_group)
            if source in self.has_line
        }
        self.of_outputs = self._linked(schedule.outputs[0], None)
        self.most_readers = max(int(reads.max(initial=0)) for reads in self._reads)

    def group(self, source: int) -> Group:
        return self.schedule.groups[source - self.first_group]

    def _with_lines(self) -> Iterator[int]:
        needed = {piece.source for piece in self.schedule.outputs[0].pieces}
        for source, group in reversed(list(enumerate(self.schedule.groups, self.first_group))):
            is_function = group.traits & VARIES and group.operation is not CENTRE
            if source in needed and is_function and group.body is None:
                reads = group.reads[getattr(group.operation, "is_twin", False) :]
                needed |= {piece.source for read in reads for piece in read.pieces}
                yield source

    def _links_of(self, group: Group) -> Iterator[list[Link]]:
        if isinstance(group.operation, Dense):
            yield self._linked(group.reads[0], None)
        elif group.terms:
            for read, shape, axis in group.terms:
                yield self._linked(read, np.indices(shape)[1 - axis].ravel(), group.size)
        else:
            for read in group.reads:
                yield self._linked(read, None, group.size)

    def _linked(self, read: Read, readers: np.ndarray | None, count: int = 0) -> list[Link]:
        """`readers` has the place of the weight of each entry that is read, out of `count`."""
        parts = []
        for source, rows in read.pieces:
            own: Any = slice(0, self._sizes[source], 1) if rows is None else rows
            own = np.arange(own.start, own.stop, own.step) if isinstance(own, slice) else own
            parts.append(np.stack([np.full(len(own), source), own]))
        table = np.hstack(parts)[:, slice(None) if read.order is None else read.order]
        if readers is None:
            count = max(count, read.count)
            table, readers = np.broadcast_to(table, (2, count)), np.arange(count)
        return [
            self._link(source, readers[table[0] == source], table[1, table[0] == source], count)
            for source in np.unique(table[0]).tolist()
            if source in self.has_line
        ]

    def _link(self, source: int, places: np.ndarray, rows: np.ndarray, count: int) -> Link:
        size = self._sizes[source]
        self._reads[source] += np.bincount(rows, minlength=size)
        chosen = None if np.array_equal(places, np.arange(count)) else places
        if np.array_equal(rows, np.arange(size)):
            return Link(source, chosen, None)
        if count * size > _LARGEST_MATRIX:
            return Link(source, chosen, Segments.of(rows, size))
        matrix = np.zeros((count, size))
        np.add.at(matrix, (places, rows), 1)
        return Link(source, None, matrix)
