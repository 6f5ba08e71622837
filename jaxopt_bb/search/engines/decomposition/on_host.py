"""The decomposition on the host, as an engine of a portfolio."""

from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from jaxopt_bb.bounding.lagrangian import multipliers_at
from jaxopt_bb.graph.evaluation.disjoint import SideBySide
from jaxopt_bb.graph.evaluation.enclosure import SLOPES, VALUES
from jaxopt_bb.runtime import memory
from jaxopt_bb.search.boxes.minimum import Minimum
from jaxopt_bb.search.boxes.state import BoxState
from jaxopt_bb.search.engines.decomposition import side_by_side
from jaxopt_bb.search.engines.decomposition.cells import Cells
from jaxopt_bb.search.engines.decomposition.elimination import Elimination
from jaxopt_bb.search.engines.decomposition.findings import Findings
from jaxopt_bb.search.engines.decomposition.outer import Outer
from jaxopt_bb.search.engines.decomposition.remainder import Remainder
from jaxopt_bb.search.engines.decomposition.side_by_side import Stacks
from jaxopt_bb.search.engines.decomposition.structure import LEAST, Batch, Structure
from jaxopt_bb.search.engines.engine import Engine
from jaxopt_bb.search.ledger import Reason
from jaxopt_bb.search.points.proposals import Proposals
from jaxopt_bb.search.points.verification import upper_bounds
from jaxopt_bb.search.prices import CALL, ENTRY, STEP_CALLS, STEP_ENTRIES

_FEWEST_LANES, _MOST_LANES = 16, 2048  # for each part
_MOST_ENTRIES = 2**22  # of a step with more than the fewest lanes
# A step takes about this share of a typical part's open boxes.
_LANES_PER_OPEN_BOX = 0.5
_SHARE_OPEN = 0.6  # when fewer of a batch's parts are open, the others leave it
_RESERVE = 2  # evaluations, to check the last point
# The best point is put together and checked whenever the work has grown by this factor.
_GROWTH_BETWEEN_CHECKS = 1.5
# Local searches get this share of the work. They wait for this many microseconds of work, and for
# this many steps.
_SHARE_OF_SEARCHES, _WORK_BEFORE_SEARCHES, _STEPS_BEFORE_SEARCHES = 0.3, 3e4, 24
# With constraints they get more, since they are then the only source of good feasible points.
_SHARE_WITH_CONSTRAINTS = 1.5


def _power_of_two(most: float) -> int:
    return 2 ** max(int(most), 1).bit_length() // 2


class _OpenBatch:
    """The parts of a batch that are still searched."""

    def __init__(self, search: "PartsSearch", whole: Batch) -> None:
        self._problem, self._objective = search.proposals.problem, search.outer.objective
        self.whole, self.batch, self.places = whole, whole, np.arange(whole.parts.size)
        self.stacks = Stacks.seeded(self._problem, whole, 1)

    def keep(self, places: np.ndarray) -> None:
        """Go on with only these parts, given by their places in the whole batch."""
        whole, self.places = self.whole, places
        self.batch = whole._replace(
            parts=whole.parts[places],
            variables=whole.variables[:, places],
            outputs=whole.outputs.some(places),
        )

    def _prices(self) -> tuple[float, float]:
        """The work of a step, and that of each of its lanes."""
        values, slopes = map(self._objective.of(self.batch.outputs).costs, (VALUES, SLOPES))
        entries = values.entries + slopes.entries + STEP_ENTRIES * self.batch.variables.size
        return CALL * (values.calls + slopes.calls + STEP_CALLS), ENTRY * entries

    def lanes(self, room: int) -> int:
        """Enough that they cost as much as the calls do, and more while many boxes are open."""
        step, lane = self._prices()
        # The root of 2 makes it the nearest power of two.
        wanted = max(2**0.5 * step / lane, _LANES_PER_OPEN_BOX * self.stacks.sizes.mean())
        most = min(_MOST_ENTRIES * ENTRY / lane, _MOST_LANES)
        return _power_of_two(min(max(min(wanted, most), _FEWEST_LANES), room))

    def step(
        self, findings: Findings, tolerances: np.ndarray, lanes: int
    ) -> tuple[Findings, float]:
        """The new findings, and the work."""
        stacks, (step, lane) = self.stacks, self._prices()
        if not stacks.has_room(lanes).all():
            stacks = stacks.widened(int(stacks.sizes.max()) * 3 // 2 + lanes)
        stacks, findings = side_by_side.stepped(
            self._problem, self._objective, self.batch, (stacks, findings), tolerances, lanes
        )
        (is_open,) = np.nonzero(stacks.sizes)
        if 0 < is_open.size < _SHARE_OPEN * stacks.sizes.size and lane * lanes > step:
            self.keep(self.places[is_open])
            stacks = Stacks(stacks.records[:, is_open], stacks.sizes[is_open])
        self.stacks = stacks
        return findings, step + lanes * lane

    def offered(self, findings: Findings, x: np.ndarray) -> Findings:
        points = x[self.whole.variables]
        values = SideBySide(self._objective.of(self.whole.outputs)).values(points, points)
        return side_by_side.offered(findings, self.whole, points, upper_bounds(values))


class PartsSearch(Engine):
    """Searches all parts of a function on NumPy, and counts its `work`."""

    def __init__(self, structure: Structure, proposals: Proposals, limit: float | None) -> None:
        problem, (model, tol, *_) = proposals.problem, proposals.ledger.verifier
        self.proposals, self.structure, self._memory_limit = proposals, structure, limit
        self.outer = Outer.of(problem, model, tol, structure)
        self.findings = Findings.none(problem, structure)
        self._batches = [_OpenBatch(self, batch) for batch in structure.batches]
        share = memory.for_scratch(limit) / max(len(structure.networks), 1)
        self._eliminations = [
            Elimination(problem, model.objective, network, share) for network in structure.networks
        ]
        self._multipliers = np.zeros(problem.constraints.lower.size if problem.constraints else 0)
        self._start = self.findings.x[LEAST].copy()  # for the variables under constraints
        self._round: Iterator[None] | None = None
        self._shared: Any = None  # the last point that came from the proposals
        self.work, self.rounds, self._bound = 0.0, 0, np.asarray(-np.inf, problem.dtype)
        self._work_at_check = self._work_of_searches = 0.0

    def _open_batches(self) -> list[_OpenBatch]:
        return [batch for batch in self._batches if batch.stacks.sizes.any()]

    def _open_eliminations(self) -> list[Elimination]:
        return [own for own in self._eliminations if own.cells.rows and not own.is_too_large]

    @property
    def bound(self) -> Any:
        return self._bound

    @property
    def nbytes(self) -> int:
        return sum(batch.stacks.records.nbytes for batch in self._batches)

    @property
    def is_too_large(self) -> bool:
        too_many_rows = any(own.is_too_large for own in self._eliminations)
        return too_many_rows or not memory.fits(self.nbytes, self._memory_limit)

    @property
    def has_work(self) -> bool:
        has_work = bool(self._open_batches() or self._open_eliminations())
        is_settled = (self.findings.best == -np.inf).any() or self.bound == np.inf
        return has_work and not is_settled and memory.fits(self.nbytes, self._memory_limit)

    @property
    def is_proved(self) -> bool:
        return bool(Minimum(self.outer.tol).is_rejected(self.bound, self.proposals.tally.fun))

    @property
    def is_open(self) -> bool:
        """Whether it has work, and the budget allows its next round."""
        needed = max([_FEWEST_LANES, *(own.evaluations for own in self._open_eliminations())])
        is_affordable = self._round is not None or needed + _RESERVE <= self.proposals.ledger.room
        return self.has_work and is_affordable

    @property
    def is_unfinished(self) -> bool:
        return bool(self.findings.is_open.any() or self.structure.is_in_rest.any())

    @property
    def is_at_last_summand(self) -> bool:
        """Whether all that is open is one plain summand, which the boxes search better."""
        structure, is_open = self.structure, self.findings.is_open.any(axis=0)
        is_plain = not structure.networks and not structure.is_nested.any()
        return is_plain and np.unique(structure.summand_of[is_open]).size == 1

    def _raise_bound(self) -> None:
        """At the end, the bound is closed under the reason that is to blame for any gap."""
        self._bound = max(self._bound, self.outer.bound(self.findings))
        if not self.has_work:
            reason = Reason.UNCUTTABLE if self.findings.has_uncuttable.any() else Reason.ROUNDING
            self.proposals.ledger.close(self, reason, float(self._bound))

    def step(self) -> None:
        self._round = self._round or self._one_round()
        if next(self._round, self) is self:
            self._round = None

    def _one_round(self) -> Generator[None]:
        proposals, batches = self.proposals, self._open_batches()
        eliminations, room = self._open_eliminations(), proposals.ledger.room - _RESERVE
        lanes = [batch.lanes(room) for batch in batches]
        proposals.ledger.charge_step(max([*lanes, *(own.evaluations for own in eliminations)]))
        self._take_best_point()
        tolerances = self.outer.tolerances(self.findings)
        for batch, own_lanes in zip(batches, lanes, strict=True):
            self.findings, work = batch.step(self.findings, tolerances, own_lanes)
            self.work += work
        for elimination in eliminations:
            yield from self._eliminated(elimination, tolerances)
        self.rounds += 1
        self._raise_bound()
        self._propose()

    def _eliminated(self, elimination: Elimination, tolerances: np.ndarray) -> Generator[None]:
        network, proposals = elimination.network, self.proposals
        own = (network.sense, network.parts)
        outcome = yield from elimination.round(
            self.findings.best[own],
            tolerances[own],
            self._multipliers,
            max(proposals.ledger.room - _RESERVE, 0),
        )
        proposals.ledger.charge(nfev=min(outcome.evaluations, proposals.ledger.room))
        is_constrained = self.structure.is_constrained[network.parts]
        estimates = np.where(is_constrained, np.inf, outcome.estimates)
        findings = elimination.with_points(self.findings, estimates, outcome.x)
        self.findings = findings.updated(
            *own,
            closed=np.minimum(findings.closed[own], outcome.closed),
            open=np.maximum(findings.open[own], outcome.open),
            has_uncuttable=findings.has_uncuttable[own] | outcome.is_uncuttable,
        )
        has_start = (outcome.estimates < np.inf)[network.part_of[:-1]]
        self._start[network.variables[:-1][has_start]] = outcome.x[:-1][has_start]
        self.work += outcome.work

    def _take_best_point(self) -> None:
        """A point that someone else has found may be better in some parts."""
        tally, problem = self.proposals.tally, self.proposals.problem
        if tally.fun == np.inf or np.array_equal(tally.x, self._shared):
            return
        self._shared = tally.x
        every: list[_OpenBatch | Elimination] = [*self._batches, *self._eliminations]
        for searched in every:
            self.findings = searched.offered(self.findings, tally.x)
        if problem.constraints is not None:
            self._multipliers = multipliers_at(problem, self.proposals.ledger.model, tally.x)

    def _propose(self) -> None:
        proposals, structure = self.proposals, self.structure
        has_ended = self.is_proved or not self.is_open
        if not has_ended and self.work < _GROWTH_BETWEEN_CHECKS * self._work_at_check:
            return
        self._work_at_check, x = self.work, self.outer.point(self.findings)
        is_constrained = np.append(structure.is_constrained, False)[structure.part_of]
        x = np.where(structure.is_in_rest, proposals.tally.x, x)
        start = np.where(is_constrained, self._start, x)
        proposals.try_point(start, -np.inf)
        if np.array_equal(proposals.tally.x, start) and not is_constrained.any():
            self._shared = proposals.tally.x
        is_late = self.rounds >= _STEPS_BEFORE_SEARCHES or bool(self._eliminations)
        is_slow = is_late and self.work >= _WORK_BEFORE_SEARCHES
        share = _SHARE_WITH_CONSTRAINTS if is_constrained.any() else _SHARE_OF_SEARCHES
        is_due = is_slow and self._work_of_searches <= share * self.work
        if has_ended or self.is_proved or is_due:
            before = proposals.work
            proposals.descend_from(start)
            self._work_of_searches += proposals.work - before

    def remaining(self) -> Remainder:
        self._take_best_point()
        found = self.outer.remainder(self.findings)
        return found._replace(floor=np.maximum(found.floor, self.bound))

    def saved(self, state: BoxState) -> BoxState:
        return state._replace(parts=self._arrays())

    def _arrays(self) -> dict[str, np.ndarray]:
        """The names are part of the checkpoint format."""
        arrays = self.findings._asdict() | {"part_of": self.structure.part_of}
        if piece := self.proposals.ledger.model.objective.outputs.graph.piece:
            # A part then holds other constant terms, so its values mean something else.
            arrays[f"in pieces of {piece}"] = np.array(piece)
        for number, batch in enumerate(self._batches):
            own = batch.stacks._asdict() | {"places": batch.places}
            arrays |= {f"batch {number} {name}": array for name, array in own.items()}
        for number, elimination in enumerate(self._eliminations):
            own = elimination.cells._asdict()
            own["rows"] = np.array([table.shape[1] for table in own["tables"]])
            own["tables"] = np.concatenate([table.ravel() for table in own["tables"]])
            arrays |= {f"network {number} {name}": array for name, array in own.items()}
        return arrays

    def resume(self, state: BoxState) -> None:
        """If they were saved with other parts, it starts again."""
        if (arrays := state.parts) is None or arrays.keys() != self._arrays().keys():
            return
        if not np.array_equal(arrays["part_of"], self.structure.part_of):
            return
        self.findings = Findings(*(arrays[name] for name in Findings._fields))
        for number, batch in enumerate(self._batches):
            batch.keep(arrays[f"batch {number} places"])
            batch.stacks = Stacks(*(arrays[f"batch {number} {name}"] for name in Stacks._fields))
        for number, elimination in enumerate(self._eliminations):
            low, high, variable, flat, rows = (
                arrays[f"network {number} {n}"] for n in (*Cells._fields, "rows")
            )
            widths = [len(bag.variables) for bag in elimination.network.bags]
            tables = np.split(flat, np.cumsum(rows * widths)[:-1])
            shaped = [t.reshape(w, r) for t, w, r in zip(tables, widths, rows, strict=True)]
            elimination.cells = Cells(low, high, variable, shaped)
        self._raise_bound()
