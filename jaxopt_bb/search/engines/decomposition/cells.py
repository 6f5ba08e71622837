"""The open regions of an elimination, and the sweeps along its junction tree.

Each variable has a list of cells, which are intervals. Each bag has a table, whose rows are the
combinations of its variables' cells that are still open. A region is a choice of one cell for each
variable such that every table has that row. So a few thousand rows stand for more regions than
could ever be listed.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxopt_bb.search.engines.decomposition.network import Network

_KEYS_PER_ROW = 4  # with more possible keys than this, they are sorted and numbered


class Cells(NamedTuple):
    """The cells of each variable lie together."""

    low: np.ndarray
    high: np.ndarray
    variable: np.ndarray
    tables: list[np.ndarray]  # for each bag: [its variable, row]

    @classmethod
    def whole(cls, network: Network, low: np.ndarray, high: np.ndarray) -> "Cells":
        tables = [np.array(bag.variables)[:, None] for bag in network.bags]
        return cls(low, high, np.arange(low.size), tables)

    @property
    def rows(self) -> int:
        return sum(table.shape[1] for table in self.tables)

    def starts(self, network: Network) -> np.ndarray:
        """The first cell of each variable, and then the number of cells."""
        return np.searchsorted(self.variable, np.arange(network.variables.size + 1))

    def rows_if_cut(self, is_cut: np.ndarray) -> int:
        return sum(int((1 << is_cut[table].sum(axis=0)).sum()) for table in self.tables)

    def refined(
        self, is_cut: np.ndarray, end: np.ndarray, start: np.ndarray
    ) -> tuple["Cells", np.ndarray]:
        """Drop unused cells, and split each cut one: up to `end`, and from `start` on.

        It also tells which cells are new.
        """
        is_used = np.zeros(is_cut.size, bool)
        is_used[-1] = True  # It fills short scopes.
        for table in self.tables:
            is_used[table] = True
        is_cut = is_cut & is_used
        counts = is_used.astype(np.intp) + is_cut
        first = np.cumsum(counts) - counts
        low, high, variable = (field.repeat(counts) for field in self[:3])
        high[first[is_cut]], low[first[is_cut] + 1] = end[is_cut], start[is_cut]

        def doubled(table: np.ndarray) -> np.ndarray:
            table, are_cut = first[table], is_cut[table]
            for place in range(len(table)):
                (rows,) = are_cut[place].nonzero()
                upper = table.take(rows, axis=1)
                upper[place] += 1
                table = np.concatenate([table, upper], axis=1)
                are_cut = np.concatenate([are_cut, are_cut.take(rows, axis=1)], axis=1)
            return table

        return Cells(low, high, variable, list(map(doubled, self.tables))), is_cut.repeat(counts)


def _numbered(keys: np.ndarray, possible: int) -> tuple[np.ndarray, int]:
    """For each key its place among the distinct ones, and the number of those."""
    if possible > _KEYS_PER_ROW * keys.size:
        distinct, numbers = np.unique(keys, return_inverse=True)
        return numbers, distinct.size
    is_present = np.zeros(possible, bool)
    is_present[keys] = True
    counts = np.cumsum(is_present)
    return counts[keys] - 1, int(counts[-1]) if possible else 0


class _Edge(NamedTuple):
    """Rows of a bag and of its parent agree if they have the same key."""

    own: np.ndarray
    of_parent: np.ndarray
    count: int  # type: ignore[assignment]


def least_by(keys: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The least value for each key below `count`; +inf where there is none."""
    least = np.full(count, np.inf, values.dtype)
    np.minimum.at(least, keys, values)
    return least


class Links:
    """How the tables of some cells meet each other, and the factors.

    A factor's boxes are the distinct combinations of cells that its bag has for it. Those of all
    factors are numbered together.
    """

    def __init__(self, network: Network, cells: Cells) -> None:
        self._network, self._tables = network, cells.tables
        self._starts = cells.starts(network).tolist()
        self._children: list[list[int]] = [[] for _ in network.bags]
        self._edges: dict[int, _Edge] = {}
        for number, bag in enumerate(network.bags):
            if bag.parent is not None:
                self._children[bag.parent].append(number)
                self._edges[number] = self._edge(number, bag.parent)

        filler, scopes = network.variables.size - 1, network.scopes.T.tolist()
        own: list[np.ndarray] = [np.zeros(0)] * len(scopes)
        self._box_of_row: dict[int, np.ndarray] = {}  # none if the factor has its bag's rows
        for number, factors in enumerate(network.factors_of):
            for factor in factors:
                scope = [variable for variable in scopes[factor] if variable != filler]
                own[factor] = self._boxes_of(factor, number, scope)
        self.counts = np.array([boxes.shape[1] for boxes in own])
        self._ends = np.append(0, np.cumsum(self.counts)).tolist()
        self.factor = np.arange(self.counts.size).repeat(self.counts)  # of each box
        self.boxes = np.full((len(network.scopes), self.factor.size), cells.low.size - 1)
        for factor, boxes in enumerate(own):
            self.boxes[: len(boxes), self._span(factor)] = boxes

    def _span(self, factor: int) -> slice:
        return slice(self._ends[factor], self._ends[factor + 1])

    def _keys(self, bag: int, variables: Sequence[int]) -> tuple[np.ndarray, int]:
        table, own, starts = self._tables[bag], self._network.bags[bag].variables, self._starts
        sizes = [starts[variable + 1] - starts[variable] for variable in variables]
        keys = table[own.index(variables[0])] - starts[variables[0]]
        for variable, size in zip(variables[1:], sizes[1:], strict=True):
            keys = keys * size + (table[own.index(variable)] - starts[variable])
        return keys, math.prod(sizes)

    def _edge(self, bag: int, parent: int) -> _Edge:
        bags = self._network.bags
        shared = sorted({*bags[bag].variables} & {*bags[parent].variables})
        (own, count), (theirs, _) = self._keys(bag, shared), self._keys(parent, shared)
        if count > _KEYS_PER_ROW * (own.size + theirs.size):
            numbers, count = _numbered(np.append(own, theirs), count)
            own, theirs = numbers[: own.size], numbers[own.size :]
        return _Edge(own, theirs, count)

    def _boxes_of(self, factor: int, bag: int, scope: list[int]) -> np.ndarray:
        table, variables = self._tables[bag], self._network.bags[bag].variables
        if len(scope) == len(variables):
            return table
        self._box_of_row[factor], count = _numbered(*self._keys(bag, scope))
        rows = np.empty(count, np.intp)
        rows[self._box_of_row[factor]] = np.arange(table.shape[1])
        return table[[variables.index(variable) for variable in scope]].take(rows, axis=1)

    def _costs(self, bag: int, values: np.ndarray) -> np.ndarray:
        costs = np.zeros(self._tables[bag].shape[1])
        for factor in self._network.factors_of[bag]:
            own, boxes = values[self._span(factor)], self._box_of_row.get(factor)
            costs += own if boxes is None else own[boxes]
        return costs

    def swept(self, of_open: np.ndarray, boxes: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """For each row, the least sum of the boxes' values over the regions that have that row.

        Then a cell for each variable, such that they make a region with the least sum. Each sum
        takes each factor once, by additions alone. Only these `boxes` are open.
        """
        bags, edges, values = self._network.bags, self._edges, np.full(self.factor.size, np.inf)
        values[boxes] = of_open
        costs = [self._costs(bag, values) for bag in range(len(bags))]
        below: list[np.ndarray] = []  # with the least of each child's side
        messages: dict[int, np.ndarray] = {}  # for each row of the parent
        for bag, children in enumerate(self._children):
            below.append(sum((messages[child] for child in children), costs[bag]))
            if (edge := edges.get(bag)) is not None:
                messages[bag] = least_by(edge.own, below[bag], edge.count)[edge.of_parent]

        path, chosen = np.full(len(self._starts) - 1, self._starts[-1] - 1), [0] * len(bags)
        for bag in reversed(range(len(bags))):
            merits, (variables, parent) = below[bag], bags[bag]
            if parent is not None and merits.size:
                edge = edges[bag]
                merits = np.where(edge.own == edge.of_parent[chosen[parent]], merits, np.inf)
            if merits.size:
                chosen[bag] = int(merits.argmin())
                path[list(variables)] = self._tables[bag][:, chosen[bag]]
            below[bag] = self._sent_down(bag, costs, messages)
        return below, path

    def _sent_down(
        self, bag: int, costs: list[np.ndarray], messages: dict[int, np.ndarray]
    ) -> np.ndarray:
        """Add to each child's costs the least of all but its own side. Returns the bag's sums."""
        children, before = self._children[bag], [costs[bag]]
        for child in children:
            before.append(before[-1] + messages[child])
        after = None
        for child, others in zip(reversed(children), reversed(before[:-1]), strict=True):
            edge, others = self._edges[child], others if after is None else others + after
            costs[child] += least_by(edge.of_parent, others, edge.count)[edge.own]
            after = messages[child] if after is None else after + messages[child]
        return before[-1]

    def by_box(self, of_rows: list[np.ndarray]) -> np.ndarray:
        """For each box, the least value of the rows that have it."""
        found = np.empty(self.factor.size)
        for values, factors in zip(of_rows, self._network.factors_of, strict=True):
            for factor in factors:
                boxes, count = self._box_of_row.get(factor), self.counts[factor]
                found[self._span(factor)] = (
                    values if boxes is None else least_by(boxes, values, count)
                )
        return found
