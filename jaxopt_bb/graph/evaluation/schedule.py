"""The plan for evaluating some nodes: the groups, and where each finds its operands.

Each group's result is an array of its own, with a row for each node. An operand is a slice of such
an array where that is possible, because XLA reads a slice at no cost.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.barriers import Work, worth_storing
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.dense import Dense
from jaxopt_bb.graph.evaluation.signed_zeros import passing_zero
from jaxopt_bb.graph.groups import are_equal, grouped, runs
from jaxopt_bb.graph.loops import Loop
from jaxopt_bb.graph.nodes import Graph, Leaf, Nodes
from jaxopt_bb.runtime import clock

# The arrays that a schedule reads are numbered: the three kinds of given leaves, then its inputs,
# and then its groups.
FIRST_INPUT = int(Leaf.INPUT)
# Each group is code for XLA to compile, so beyond this many the fewest groups are best there too.
_MOST_GROUPS_BY_FORM = 250
_CALLS_OF_A_PRODUCT = 2  # of a dense node, in interval additions


class Repeated(NamedTuple):
    """Rows that are read several times: each in turn with `axis` 1, or as a whole with 0."""

    rows: slice
    times: int
    axis: int


Rows = slice | Repeated | np.ndarray


class Piece(NamedTuple):
    source: int
    rows: Rows | None  # None for all the rows of a group


class Read(NamedTuple):
    """The pieces, joined and then put in `order`."""

    pieces: list[Piece]
    order: np.ndarray | None
    count: int  # type: ignore[assignment]


class Terms(NamedTuple):
    """Some of the terms of a group of sums, to be reshaped and added up along `axis`."""

    read: Read
    shape: tuple[int, int]
    axis: int


class Group(NamedTuple):
    operation: Any  # an `Operation`, a `Loop` or a `Dense`
    size: int
    reads: list[Read]  # of a loop: its start, what it slices, and what it captures
    traits: int
    pole_traits: int = 0  # of the operand that can make it infinite
    terms: Sequence[Terms] = ()
    body: "Schedule | None" = None
    passing_zero: Mapping[int, np.ndarray] | None = None  # by operand; see `signed_zeros`


def _as_slice(rows: np.ndarray) -> slice | np.ndarray:
    first, last = int(rows[0]), int(rows[-1])
    step = 1 if rows.size == 1 else int(rows[1]) - first
    may_be_even = step > 0 and last - first == step * (rows.size - 1)
    if may_be_even and (rows.size < 4 or are_equal(rows[1:] - rows[:-1])):
        return slice(first, last + 1, step)
    return rows


def _as_pattern(rows: np.ndarray) -> Rows:
    """What was a broadcast in the function becomes one again, which XLA can fuse."""
    if isinstance(found := _as_slice(rows), slice):
        return found
    is_first = rows == rows[0]
    times = int(np.count_nonzero(is_first))
    if times > 1 and rows.size % times == 0:
        axis = int(is_first[1])
        table = rows.reshape(-1, times).T if axis else rows.reshape(times, -1)
        if isinstance(once := _as_slice(table[0]), slice) and (table == table[0]).all():
            return Repeated(once, times, axis)
    return rows


class Schedule:
    """Computes `outputs` from `inputs`. Both are lists of arrays of nodes, with values first."""

    def __init__(
        self,
        graph: Graph,
        inputs: Sequence[Nodes],
        outputs: Sequence[Nodes],
        by_form: bool,
        depth: int = 0,
    ) -> None:
        wanted = np.concatenate([nodes.ravel() for nodes in outputs])
        grouping = grouped(graph, wanted, depth, by_form=by_form)
        if by_form and len(grouping.groups) > _MOST_GROUPS_BY_FORM:
            grouping = grouped(graph, wanted, depth)
        self._simplified = _as_pattern if by_form else _as_slice
        self.first_group = FIRST_INPUT + len(inputs)
        code, first = graph.code[: graph.size], graph.first[: graph.size]
        is_given = code < FIRST_INPUT
        self._source = np.where(is_given, code, grouping.group_of + self.first_group)
        self._row = np.where(is_given, first, grouping.row_of)
        for number, nodes in enumerate(inputs, FIRST_INPUT):
            self._source[nodes], self._row[nodes] = number, np.arange(nodes.size)
        self.groups: list[Group] = []
        passing = passing_zero(graph, grouping.groups, wanted if depth else outputs[0], depth)
        for number, nodes in enumerate(grouping.groups):
            clock.check()
            group = self._group(graph, nodes, by_form)
            if number in passing:
                group = group._replace(passing_zero=passing[number])
            self.groups.append(group)
        self.outputs = [self._read(nodes.ravel()) for nodes in outputs]
        del self._source, self._row, self._simplified

    def _piece(self, source: int, rows: np.ndarray) -> Piece:
        found = self._simplified(rows)
        size = self.groups[source - self.first_group].size if source >= self.first_group else None
        is_whole = isinstance(found, slice) and rows.size == size
        return Piece(source, None if is_whole else found)

    def _read(self, nodes: Nodes) -> Read:
        if not nodes.size:
            return Read([Piece(Leaf.CONSTANT, slice(0, 0))], None, 0)
        sources, rows = self._source.take(nodes), self._row.take(nodes)
        if are_equal(sources):
            return Read([self._piece(int(sources[0]), rows)], None, nodes.size)
        parts = runs(sources)
        pieces = [self._piece(source, rows[places]) for source, places in parts]
        if not np.count_nonzero(sources[1:] < sources[:-1]):
            return Read(pieces, None, nodes.size)
        return Read(pieces, np.argsort(np.concatenate([part[1] for part in parts])), nodes.size)

    def _operand(self, nodes: Nodes) -> Read:
        """An operand that is the same for the whole group is read once, and broadcast."""
        return self._read(nodes[:1] if are_equal(nodes) else nodes)

    def _terms(self, table: Nodes) -> Iterator[Terms]:
        """The columns that come from one source are added up together, without a join."""
        sources = self._source[table]
        for _, columns in runs(np.where((sources == sources[0]).all(axis=0), sources[0], -1)):
            part = table[:, columns]
            is_in_order = isinstance(_as_slice(self._row[part].ravel()), slice)
            axis = int(is_in_order and min(part.shape) > 1)
            part = part if axis else part.T
            yield Terms(self._read(part.ravel()), part.shape, axis)

    def _group(self, graph: Graph, nodes: Nodes, by_form: bool) -> Group:
        operation, traits = graph.operations[graph.code[nodes[0]]], int(graph.traits[nodes[0]])
        if isinstance(operation, Loop):
            return self._loop(graph, operation, by_form)
        table = graph.operands_of(nodes)
        if isinstance(operation, Dense):
            return Group(operation, operation.result_count, [self._read(table[0])], traits)
        if operation is ops.SUM:
            terms = list(self._terms(table))
            return Group(operation, nodes.size, [part.read for part in terms], traits, terms=terms)
        pole = operation.pole
        of_pole = 0 if pole is None else int(np.bitwise_or.reduce(graph.traits[table[:, pole]]))
        return Group(operation, nodes.size, list(map(self._operand, table.T)), traits, of_pole)

    def _loop(self, graph: Graph, loop: Loop, by_form: bool) -> Group:
        captured = loop.captured(graph)
        captured = captured[graph.code[captured] >= Leaf.INPUT]
        inputs = [loop.carry, *(own for own, _ in loop.sliced), captured]
        body = Schedule(graph, inputs, [loop.following, loop.emitted], by_form, loop.depth)
        read = [loop.start, *(values.ravel() for _, values in loop.sliced), captured]
        return Group(loop, loop.result_count, list(map(self._read, read)), 0, body=body)

    @functools.cached_property
    def expired(self) -> list[list[int]]:
        """For each group, the arrays that nothing reads after it."""
        last = {p.source: i for i, g in enumerate(self.groups) for r in g.reads for p in r.pieces}
        kept = {piece.source for read in self.outputs for piece in read.pieces}
        expired: list[list[int]] = [[] for _ in self.groups]
        for source in last.keys() - kept:
            expired[last[source]].append(source)
        return expired

    @functools.cached_property
    def to_store(self) -> set[Any]:
        """The groups whose results XLA:CPU should keep in memory, by their numbers as sources."""
        users: dict[int, int] = {}
        reread = set()
        readers = [(group.size, group.reads) for group in self.groups]
        for size, reads in [*readers, (0, self.outputs)]:
            for read in reads:
                for source, rows in read.pieces:
                    users[source] = users.get(source, 0) + 1
                    is_slice = isinstance(rows, slice | None)
                    if len(read.pieces) > 1 or not is_slice or read.count < size:
                        reread.add(source)

        def work(number: int, group: Group) -> Work:
            if group.body is not None or isinstance(group.operation, Dense):
                return Work(number, 0, (), 1, False)
            # What is joined or reduced has been stored.
            fused = [r for r in group.reads if len(r.pieces) == 1 and r.count <= group.size]
            operands = [read.pieces[0].source for read in fused]
            return Work(number, group.operation.cost, operands, users[number], number in reread)

        return worth_storing(work(*pair) for pair in enumerate(self.groups, self.first_group))

    @functools.cached_property
    def rows(self) -> int:
        """No fewer than an evaluation holds at once. A loop holds those of one step."""
        return sum(
            group.size + (group.body.rows if group.body else max(r.count for r in group.reads))
            for group in self.groups
        )

    @functools.cached_property
    def costs(self) -> "Costs":
        entries = calls = code = 0.0
        for group in self.groups:
            if group.body is not None:
                inner, length = group.body.costs, group.operation.length
                own = Costs(length * inner.entries, length * (inner.calls + 1), inner.code)
            elif isinstance(group.operation, Dense):
                own = Costs(group.operation.cost, _CALLS_OF_A_PRODUCT, 1)
            else:
                terms = sum(part.read.count for part in group.terms)
                cost = max(group.operation.cost, 0.25)
                own = Costs(cost * (terms or group.size), cost * max(len(group.terms), 1), 1)
            entries, calls, code = entries + own.entries, calls + own.calls, code + own.code
        return Costs(entries, calls, code)


class Costs(NamedTuple):
    """The costs of one evaluation. The first two are in interval additions."""

    entries: float  # for each lane
    calls: float  # on whole arrays, whatever their sizes
    code: float  # the groups that XLA would compile
