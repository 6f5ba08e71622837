"""Minimize narrowly tied parts by dynamic programming over cells, on the host.

A round encloses each factor on its boxes. Two sweeps along the junction tree then give, for every
row of every table, a lower bound on all the regions that have that row. Rows that cannot beat the
best point go, and the cells that cost the bound most are halved. The work of a round grows with
the number of variables, not exponentially in it.
"""

import dataclasses
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from jaxopt_bb.bounding.assessment import cuttable_sides, side_lengths
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.graph.evaluation.disjoint import SideBySide
from jaxopt_bb.graph.evaluation.enclosure import SLOPES, VALUES, Enclosure
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.interval import CONTINUOUS, MAY_JUMP, Interval
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.search.boxes.frontier import place_of_cut
from jaxopt_bb.search.engines.decomposition import factors, tilts
from jaxopt_bb.search.engines.decomposition.cells import Cells, Links, least_by
from jaxopt_bb.search.engines.decomposition.factors import HUGE, Enclosed, Geometry, Limits, Ports
from jaxopt_bb.search.engines.decomposition.findings import Findings
from jaxopt_bb.search.engines.decomposition.network import OBJECTIVE, Network
from jaxopt_bb.search.engines.decomposition.pieces import Owners, Pieces, split_scores
from jaxopt_bb.search.engines.decomposition.sweeps import Sweep, Sweeper, as_bounds
from jaxopt_bb.search.points.verification import upper_bounds
from jaxopt_bb.search.prices import CALL, ENTRY

# A cell is cut if it costs the bound this share of what the lowest region's cells do on average.
_SHARE_WORTH_A_CUT = 0.25
# A box is not cut if its bound is within this many rounding errors of the value at its centre.
_NOISE = 2
_BYTES_PER_ROW, _BYTES_PER_BOX, _BYTES_PER_SIDE = 80, 250, 180  # at the height of a round
# Estimated microseconds: for each round, and for each bag, row and box in it.
_PER_ROUND, _PER_BAG, _PER_ROW, _PER_BOX = 3000, 120, 0.1, 0.4
# This many rows of a table count as one box towards the budget.
_ROWS_PER_BOX = 8
# Boxes are cut into pieces only if this many are open. With fewer, another round costs no more.
_FEWEST_FOR_PIECES = 2000
_MOST_CUTS = 4  # of a cell in one round
_LARGEST_KEY = 2.0**62


class Outcome(NamedTuple):
    """What a round shows about each part."""

    closed: np.ndarray
    open: np.ndarray
    is_uncuttable: np.ndarray
    estimates: np.ndarray  # of the values at `x`, which may miss the constraints
    x: np.ndarray
    evaluations: int  # beyond those that were announced
    work: float


class Elimination:
    """`cells` changes only at the end of a round, so it can be saved at any time."""

    def __init__(
        self, problem: Problem, enclosure: Enclosure, network: Network, most_bytes: float
    ) -> None:
        self._problem, self.network, self._most_bytes = problem, network, most_bytes
        self._factors = SideBySide(enclosure.of(network.outputs))
        self._ends = [end[network.variables] for end in (problem.lower, problem.upper)]
        self._ends[0][-1] = self._ends[1][-1] = 0
        self._is_integer = np.isin(network.variables, problem.domain.integers)
        self._part_of_factor = network.part_of_factor
        self.cells = Cells.whole(network, *self._ends)
        self.is_too_large, self._boxes_per_row = False, 1.0

    @property
    def evaluations(self) -> int:
        """About how many evaluations the next round takes.

        One evaluation is a box for each factor.
        """
        boxes = self.cells.rows * (self._boxes_per_row + 1 / _ROWS_PER_BOX)
        return int(boxes / self._part_of_factor.size) + 1

    @property
    def _price_of_box(self) -> float:
        values, slopes = map(self._factors.enclosure.costs, (VALUES, SLOPES))
        return _PER_BOX + ENTRY * (values.entries + slopes.entries) / self._part_of_factor.size

    @property
    def _price_of_rest(self) -> float:
        """The work of a round, apart from enclosing its boxes."""
        values, slopes = map(self._factors.enclosure.costs, (VALUES, SLOPES))
        calls = _PER_ROUND + CALL * (values.calls + slopes.calls)
        return calls + _PER_BAG * len(self.cells.tables) + _PER_ROW * self.cells.rows

    @property
    def work(self) -> float:
        """The work of the next round, without its pieces."""
        return self._price_of_rest + self.cells.rows * self._boxes_per_row * self._price_of_box

    def offered(self, findings: Findings, x: np.ndarray) -> Findings:
        """Take a feasible point of the problem into the findings of the parts that it improves."""
        network, own = self.network, x[self.network.variables]
        points = own[network.scopes]
        values = upper_bounds(self._factors.values(points, points))
        values = np.where(network.constraints == OBJECTIVE, values, 0)
        return self.with_points(findings, np.bincount(self._part_of_factor, values), own)

    def with_points(self, findings: Findings, values: np.ndarray, x: np.ndarray) -> Findings:
        network = self.network
        variables, owners = network.variables[:-1], network.part_of[:-1]
        own = values.astype(x.dtype)
        return findings.offered(network.sense, network.parts, own, variables, owners, x[:-1])

    def _sides(self, cells: Cells) -> Problem:
        """A problem with a variable for each cell, which has the bounds of the cell's variable."""
        lower, upper = (end[cells.variable] for end in self._ends)
        integers = tuple(np.flatnonzero(self._is_integer[cells.variable]).tolist())
        domain = dataclasses.replace(self._problem.domain, integers=integers, is_open=False)
        return dataclasses.replace(self._problem, lower=lower, upper=upper, domain=domain)

    def round(
        self, best: np.ndarray, tolerances: np.ndarray, multipliers: np.ndarray, room: int
    ) -> Generator[None, None, Outcome]:
        """Run one round, yielding now and then. `best` and `tolerances` are those of the parts.

        It may take `room` evaluations more than it has announced.
        """
        network, cells, work = self.network, self.cells, self.work
        links, sides = Links(network, cells), self._sides(cells)
        geometry, self._boxes_per_row = Geometry.of(sides, cells), links.factor.size / cells.rows
        found = yield from factors.enclosed(self._factors, links.counts, links.boxes, geometry)
        boxes, kept, (rises, falls) = self._open_boxes(links, sides, geometry, found, multipliers)
        yield
        sweeper, values = Sweeper(network, links, kept), _at_centres(boxes)
        _, merits, estimates, path = sweeper.of_values(values)
        estimates, x = np.where(estimates < HUGE, estimates, np.inf), geometry.centre[path]
        best = best if boxes.limits is not None else np.minimum(best, estimates)
        cutoff = np.where(best < np.inf, best - tolerances, np.inf)
        yield
        table, of_ports = (
            links.boxes.take(kept, axis=1),
            tilts.tilts_for(boxes, merits, cells.low.size),
        )
        slopes, lengths = of_ports[boxes.ports.of_boxes], self._lengths(sides, cells)[table]
        bounds, costs = tilts.tilted_bounds(boxes, slopes)
        # Each factor of a cell pays for all of the imbalance, though one would do.
        losses = tilts.imbalance(boxes.ports, of_ports, geometry.radius)[table]
        yield
        sweep, spent = sweeper.of_bounds(bounds, losses), 0
        is_open = sweep.of_boxes < cutoff[sweeper.part]
        if np.count_nonzero(is_open) >= _FEWEST_FOR_PIECES:
            may_cut = ~self._is_integer[cells.variable][table]
            may_cut &= is_open & (network.constraints[sweeper.factor] == OBJECTIVE)
            owners = Owners(sweeper.factor, geometry.centre[table], slopes, lengths * may_cut)
            scores = split_scores(boxes.found.flaw, costs, owners.lengths)
            whole = Boxes(cells.low[table], cells.high[table], scores, bounds)
            pieces = Pieces(self._factors, owners, whole, values)
            sweep = yield from pieces.tightened(sweeper, sweep, losses, cutoff, room)
            bounds, spent = pieces.bounds, pieces.evaluations
            work += pieces.count * self._price_of_box + pieces.passes * self._price_of_rest
        yield
        cells = cells._replace(
            low=np.where(falls & ~rises, cells.high, cells.low),
            high=np.where(rises & ~falls, cells.low, cells.high),
        )
        errors = _errors(boxes, bounds, costs, lengths)
        closed, still_open, is_loose = self._advance(
            sides, cells, sweeper, sweep, cutoff, (table, errors)
        )
        is_uncuttable = is_loose & (sweep.of_parts < best - tolerances)
        if boxes.limits is not None:  # The best centres may be far from feasible.
            is_constrained = np.bincount(self._part_of_factor, network.constraints != OBJECTIVE) > 0
            x = np.where(is_constrained[network.part_of], geometry.centre[sweep.path], x)
        return Outcome(closed, still_open, is_uncuttable, estimates, x, spent, work)

    def _advance(
        self,
        sides: Problem,
        cells: Cells,
        sweeper: Sweeper,
        sweep: Sweep,
        cutoff: np.ndarray,
        boxes: tuple[np.ndarray, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Drop rows and cut cells, given the cells and the errors of the boxes.

        Returns each part's bound on closed and on open regions, and whether it is stuck too soon.
        """
        is_open, lowest = sweep.of_boxes < cutoff[sweeper.part], sweep.of_parts
        own, errors = (field.compress(is_open, axis=1).ravel() for field in boxes)
        scores = np.fmax(-least_by(own, -errors, cells.low.size), 0)
        is_cut, is_stuck, is_loose = self._to_cut(sides, cells, scores, sweep.path)
        # The bounds are those of the cells as they were, so one that has shrunk gets another round.
        has_shrunk = ((cells.low != self.cells.low) | (cells.high != self.cells.high))[sweep.path]
        is_stuck &= np.bincount(self.network.part_of, has_shrunk) == 0
        cutoff = np.where(is_stuck, -np.inf, cutoff)
        rows = list(zip(sweep.of_rows, cutoff[self.network.part_of_bag], strict=True))
        closed = sweeper.least_of_parts([sums[~(sums < level)] for sums, level in rows])
        tables = [
            table.compress(sums < level, axis=1)
            for table, (sums, level) in zip(cells.tables, rows, strict=True)
        ]
        of_cells = least_by(own, np.tile(sweep.of_boxes[is_open], len(boxes[0])), cells.low.size)
        excess = of_cells - lowest[self.network.part_of[cells.variable]]
        self.cells = self._refined(sides, cells._replace(tables=tables), is_cut, excess)
        still_open, dtype = np.where(lowest < cutoff, lowest, np.inf), self._problem.dtype
        return as_bounds(closed, dtype), as_bounds(still_open, dtype), is_loose & is_stuck

    def _open_boxes(
        self,
        links: Links,
        sides: Problem,
        geometry: Geometry,
        found: Enclosed,
        multipliers: np.ndarray,
    ) -> tuple[tilts.Boxes, np.ndarray, list[np.ndarray]]:
        """The boxes that may hold a minimizer, their numbers, and the cells that rise and fall."""
        network, cells = self.network, self.cells
        limits, ports = (
            Limits.of(self._problem, network, links.factor),
            Ports.of(network, cells, links),
        )
        radius = geometry.radius[links.boxes]
        is_candidate, may_bind = factors.judged(found, limits, radius)
        is_known = (found.flaw == CONTINUOUS) & ~may_bind
        low, high = found.slope_low, found.slope_high
        if limits is not None:
            low, high = (np.where(limits.is_constraint, 0, end) for end in (low, high))
        slopes = Interval(np.where(is_known, low, -np.inf), np.where(is_known, high, np.inf))
        is_whole = sides.domain.is_integer(cells.low)
        may_stop = is_whole | (cells.low <= sides.lower), is_whole | (cells.high >= sides.upper)
        kept, is_monotone = factors.stationary(
            ports, slopes, np.flatnonzero(is_candidate), may_stop
        )
        guesses = np.append(multipliers, [0])[network.constraints[links.factor[kept]]]
        boxes = tilts.Boxes(
            found.at(kept),
            ports._replace(of_boxes=ports.of_boxes.take(kept, axis=1)),
            radius.take(kept, axis=1),
            limits and Limits(*(field[kept] for field in limits)),
            may_bind[kept],
            np.where(may_bind[kept], guesses, 0),
        )
        return boxes, kept, is_monotone

    def _lengths(self, sides: Problem, cells: Cells) -> np.ndarray:
        """Each cell's length, as a share of its variable's range; zero if it must not be cut."""
        columns = Boxes(cells.low[:, None], cells.high[:, None], None, None)
        return np.where(cuttable_sides(sides, columns), side_lengths(sides, columns), 0)[:, 0]

    def _to_cut(
        self, sides: Problem, cells: Cells, scores: np.ndarray, path: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells to cut, the parts that cutting cannot help, and those with too short a cell."""
        part_of, path = self.network.part_of, path[:-1]
        is_cuttable = self._lengths(sides, cells) > 0
        is_loose = np.bincount(part_of[:-1], (scores > 0)[path] & ~is_cuttable[path]) > 0
        scores = np.where(is_cuttable, scores, 0)
        is_finite = scores[path] < np.inf
        totals = np.bincount(part_of[:-1], np.where(is_finite, scores[path], 0))
        means = totals / np.bincount(part_of[:-1])
        is_stuck = np.bincount(part_of[:-1], scores[path]) == 0
        is_cut = (scores > 0) & (scores >= _SHARE_WORTH_A_CUT * means[part_of[cells.variable]])
        return is_cut, is_stuck, is_loose

    def _refined(
        self, sides: Problem, cells: Cells, is_cut: np.ndarray, excess: np.ndarray
    ) -> Cells:
        """If the tables would outgrow the memory, only cells with little `excess` are cut."""
        of_box = _BYTES_PER_BOX + _BYTES_PER_SIDE * len(self.network.scopes)
        most_rows = self._most_bytes / (_BYTES_PER_ROW + of_box * self._boxes_per_row)
        while is_cut.any() and cells.rows_if_cut(is_cut) > most_rows:
            is_cut = is_cut & (excess < np.median(excess[is_cut]))
            self.is_too_large = not is_cut.any()
        # Few rows cost less than the rest of a round, and cutting them again saves a round. In a
        # bag of more than two variables, cuts that are not aimed add too many rows.
        width = max(map(len, cells.tables))
        cheap = self._price_of_rest / (2 * self._price_of_box * self._boxes_per_row)
        cheap = min(most_rows, cheap) if width <= 2 else 0
        for _ in range(_MOST_CUTS):
            cuts = sides.domain.cut(place_of_cut(cells.low, cells.high), cells.low, cells.high)
            cells, is_cut = cells.refined(is_cut, *cuts)
            if 2 * cells.rows > cheap:
                break
            is_cut &= self._lengths(sides := self._sides(cells), cells) > 0
            if not is_cut.any() or cells.rows_if_cut(is_cut) > cheap:
                break
        largest = float(np.bincount(cells.variable).max()) ** width
        self.is_too_large |= largest > _LARGEST_KEY
        return cells


def _at_centres(boxes: tilts.Boxes) -> np.ndarray:
    """The value of each factor, or of its term in the Lagrangian; `HUGE` where there is none."""
    found, limits = boxes.found, boxes.limits
    values = found.centre_high
    if limits is not None:
        excess = values - np.where(boxes.multipliers > 0, limits.upper, limits.lower)
        terms = np.where(boxes.multipliers == 0, 0, boxes.multipliers * excess)
        values = np.where(limits.is_constraint, terms, values)
    has_value = (found.centre_flaw <= MAY_JUMP) & (abs(values) < HUGE)
    return np.where(has_value, values, HUGE**2)


def _errors(
    boxes: tilts.Boxes, bounds: np.ndarray, costs: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """[place, box]: each side's share of how far the bound lies below the centre's value."""
    found = boxes.found
    noise = found.centre_high - found.centre_low + rounding.few_roundings(found.centre_low)
    error = found.centre_low - bounds - _NOISE * noise
    error = np.where((found.centre_flaw <= MAY_JUMP) & (noise < np.inf), np.fmax(error, 0), np.inf)
    is_smooth = (found.flaw == CONTINUOUS) & (costs.sum(axis=0) < np.inf)
    if boxes.limits is not None:
        # Whether a constraint holds matters however little it adds to the bound.
        is_undecided = boxes.may_bind & (found.high - found.low > _NOISE * _NOISE * noise)
        error = np.where(boxes.limits.is_constraint, np.where(is_undecided, np.inf, 0), error)
        is_smooth &= ~boxes.limits.is_constraint
    blame = np.where(is_smooth, costs, np.where(lengths.any(axis=0), lengths, 1))
    return np.where((blame > 0) & (error > 0), error * (blame / blame.sum(axis=0)), 0)
