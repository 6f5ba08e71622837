"""The search for a complete list. The same code runs on the host and compiled."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import (
    Array,
    fori_loop,
    how_many,
    larger,
    smaller,
    while_loop,
    with_entry,
    xp,
)
from jaxopt_bb.arrays.pytrees import pytree, select, static
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.pools.pool import Pool
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.box import Box
from jaxopt_bb.results.result import Minima, Roots
from jaxopt_bb.results.status import Status, first_status, is_proof
from jaxopt_bb.runtime.archive import Archive, Finds
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.boxes.frontier import Frontier, Stack
from jaxopt_bb.search.lists.minima import MinimumTests
from jaxopt_bb.search.lists.roots import RootTests
from jaxopt_bb.search.lists.unresolved import Unresolved

_SPARE_ENTRIES = 32  # until the end, a solution may have two entries, and an entry may have none
# Compiled code confirms this many boxes at once, and NumPy as many as fit in this many matrix
# entries.
_CONFIRMED_AT_ONCE, _MOST_ENTRIES_AT_ONCE = 64, 2**20


class ListState(NamedTuple):
    """The field names are part of the checkpoint format."""

    pool: Pool | Stack
    tally: Tally
    archive: Archive  # tiny boxes, which are confirmed at the end
    unresolved: Unresolved
    best: None = None  # other trees have a claim about their best point here


def _as_order(values: Array) -> Array:
    """A list takes +inf for an empty place."""
    largest = precision(values.dtype).largest
    return larger(smaller(values, largest), -largest)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class ListSearch:
    tests: RootTests | MinimumTests
    capacity: int = static()
    frontier: Frontier = static()

    @property
    def _is_for_roots(self) -> bool:
        return isinstance(self.tests, RootTests)

    def init(self, problem: Problem) -> ListState:
        return ListState(
            self.frontier.seeded(Boxes.root(problem)),
            Tally.start(problem),
            Archive.empty(problem, self.capacity + _SPARE_ENTRIES),
            Unresolved.none(problem),
        )

    def has_overflowed(self, state: ListState) -> Array:
        return state.archive.least_dropped < np.inf

    def is_hopeless(self, state: ListState) -> Array:
        """A list of minima that is too long goes on, to keep the best."""
        return self.has_overflowed(state) & self._is_for_roots

    def step(self, problem: Problem, state: ListState) -> ListState:
        tally, pool = state.tally, state.pool
        cutoff = xp.where(self._is_for_roots, np.inf, state.archive.least_dropped)

        def is_rejected(bound: Array) -> Array:
            return (bound > cutoff) | (bound == np.inf)

        # No box is cut to suit the best point.
        aimless = tally._replace(fun=xp.full_like(tally.fun, np.inf))
        room = problem.max_evals - tally.nfev
        pool, (boxes, live, _) = self.frontier.branched(pool, aimless, room, is_rejected)  # type: ignore[arg-type]
        boxes, count = self.tests.screened(problem, boxes), how_many(live)
        if xp.is_numpy:
            is_left = boxes.bound < np.inf
            is_left[0] = True  # A step needs one lane.
            boxes, live = Boxes(*(field.compress(is_left, -1) for field in boxes)), live[is_left]
        sifted = self.tests.sifted(problem, boxes)
        tally = tally.offer(sifted.centre, xp.where(live, sifted.merit, np.inf))
        is_a_step = (room > 0) & (state.pool.size > 0)
        tally = tally.add(nfev=count, njev=count, nodes=count, nit=is_a_step)

        boxes = sifted.boxes
        kept = live & ~is_rejected(boxes.bound)
        is_found, archive = kept & sifted.is_found, state.archive
        if not xp.is_numpy or is_found.any():
            finds = Finds.of(boxes.middle, _as_order(self.tests.order(sifted)), tally)
            # Widened, all the boxes around one solution meet, and become one entry.
            low = larger(boxes.low - sifted.blur, problem.lower[:, None])
            high = smaller(boxes.high + sifted.blur, problem.upper[:, None])
            finds = finds._replace(low=low, high=high).where(is_found)
            archive = archive.add(finds, xp.zeros_like(problem.width))
        is_covered = ~sifted.is_regular & state.unresolved.covers(*boxes[:2])
        is_left = kept & ~is_found & (is_covered | ~boxes.split_score.any(axis=0))
        unresolved = state.unresolved.add(*boxes[:2], is_left)
        # Neighbours go in turn, so that a curve of solutions is followed along. Once the list is
        # full, low minima rule out the most.
        order = _as_order(xp.where(cutoff < np.inf, boxes.bound, boxes.low[0]))
        priority = xp.where(kept & ~is_found & ~is_left, order, np.inf)
        return ListState(self.frontier.pushed(pool, boxes, priority), tally, archive, unresolved)  # type: ignore[arg-type]

    def _checked(self, problem: Problem, entries: Finds, count: Array) -> tuple[Finds, Array]:
        """The first `count` entries with their enclosures, and those that could not be proved."""
        most = max(_MOST_ENTRIES_AT_ONCE // problem.size**2, 1)
        size = min(most, max(int(count), 1) if xp.is_numpy else _CONFIRMED_AT_ONCE)

        def check(turn: Array, carry: tuple[Finds, Array]) -> tuple[Finds, Array]:
            wanted = turn * size + np.arange(size, dtype=np.int32)
            places = xp.minimum(wanted, count - 1)
            own = Finds(*(field[..., places] for field in entries))
            is_proved, low, high, x, order = self.tests.confirmed(problem, own.low, own.high)
            # The one solution nearby may be another entry's, or outside the domain.
            is_own = is_proved & ((low <= own.high) & (high >= own.low)).all(axis=0)
            order = _as_order(order)
            new = select(
                is_own, Finds(x, order, low, high, order, own.found_after), own.where(is_own)
            )
            if not xp.is_numpy:
                # The repeats of the last entry are dropped. A GPU would write them in any order.
                places = xp.where(wanted < count, wanted, entries.fun.size)
            fields = zip((*carry[0], carry[1]), (*new, ~is_proved), strict=True)
            *changed, failed = (with_entry(old, (..., places), value) for old, value in fields)
            return Finds(*changed), failed

        return fori_loop(-(-count // size), check, (entries, xp.zeros(entries.fun.shape, bool)))

    def _confirmed(self, problem: Problem, state: ListState) -> tuple[Archive, Unresolved]:
        """Enclosures that meet are merged and checked again, until no solution is in two."""
        touching = xp.zeros_like(problem.width)

        def again(carry: tuple[Archive, Unresolved, Array]) -> tuple[Archive, Unresolved, Array]:
            archive, unresolved, _ = carry
            archive = archive.truncated(archive.entries.fun.size)
            entries, failed = self._checked(
                problem, archive.entries, archive.count.astype(np.int32)
            )
            archive = archive._replace(entries=entries)
            merged = archive.consolidated(touching)
            unresolved = unresolved.add(entries.low, entries.high, failed)
            return merged, unresolved, merged.count < archive.count

        first = state.archive, state.unresolved, xp.ones((), bool)
        archive, unresolved, _ = while_loop(lambda carry: carry[2], again, first)
        return archive.truncated(self.capacity), Unresolved.union([unresolved])

    def result(self, problem: Problem, state: ListState, is_open: Array) -> Minima | Roots:
        (archive, unresolved), tally = self._confirmed(problem, state), state.tally
        status = first_status(
            (is_open & (tally.nfev >= problem.max_evals), Status.MAX_EVALS),
            (is_open, Status.POOL_FULL),
            (unresolved.is_used.any(), Status.UNRESOLVED),
            otherwise=Status.PROVED_COMPLETE,
        )
        tests: Any = self.tests
        if not self._is_for_roots:
            tally = tally.offer(archive.entries.x, archive.entries.fun)
            found = archive.minima(problem, tally, status, or_best_point=is_open)
            return dataclasses.replace(found, unresolved=unresolved.as_box())
        status = first_status(
            (archive.least_dropped < np.inf, Status.TOO_MANY_ROOTS), otherwise=status
        )
        entries = archive.entries
        x, residuals, low, high = (
            xp.where(entries.fun < np.inf, field, np.nan).T
            for field in (entries.x, tests.equations.computed(entries.x), entries.low, entries.high)
        )
        return Roots(
            x,
            residuals,
            archive.count,
            Box(low, high),
            unresolved.as_box(),
            is_proof(status),
            status,
            **tally.counters,
        )
