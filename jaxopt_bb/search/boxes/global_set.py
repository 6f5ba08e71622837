"""The goal of listing every global minimizer.

Boxes are rejected only when they lie above a certain upper bound on the minimum. The rest are cut
until they are tiny, and then widened and merged, so each entry of the list encloses all the
minimizers near it. No threshold depends on the function's units, and lengths are in units of
each variable's typical size, so that wide bounds do not blur the list.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, fori_loop, with_entry, xp
from jaxopt_bb.arrays.pytrees import pytree, static
from jaxopt_bb.bounding.assessment import Assessment
from jaxopt_bb.intervals.interval import Interval
from jaxopt_bb.local.finders import Finder
from jaxopt_bb.problem.bounds import typical_size
from jaxopt_bb.problem.problem import Problem, as_scalar
from jaxopt_bb.problem.tolerance import Tolerance
from jaxopt_bb.results.result import Minima
from jaxopt_bb.results.status import Status, first_status
from jaxopt_bb.runtime.archive import Archive, Finds
from jaxopt_bb.runtime.solver import Request
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.boxes.minimum import shortfall, stuck_boxes, without_stuck
from jaxopt_bb.search.boxes.overflow import overflows
from jaxopt_bb.search.boxes.state import BoxState
from jaxopt_bb.search.points.verification import VERIFIED, Verifier, doubts


class _Resolution(NamedTuple):
    fine: float  # the side of a finished box
    coarse: float  # the same under constraints, or where rounding hides the function's changes
    margin: float  # a finished box is widened by this many sides, to join its neighbours
    continuum: float  # an entry is no point if it spans this share of the bounds
    tie: float  # values that differ by this share are equal


_RESOLUTIONS = {
    np.dtype(np.float64): _Resolution(1e-8, 1e-6, 50, 2e-2, 1e-12),
    np.dtype(np.float32): _Resolution(5e-5, 1e-4, 10, 1e-1, 1e-5),
}
# However wide the bounds are, an entry is no point if it spans this many typical sizes.
_WIDEST_POINT = 0.5
# Along a valley of minimizers, finished boxes grow so that this many span the widest entry.
_BOXES_PER_ENTRY = 400


def tie_for(request: Request, dtype: np.dtype) -> Tolerance:
    """How far above the minimum a value counts as equal to it: by rounding, or as given."""
    rtol = _RESOLUTIONS[dtype].tie if request.rtol is None else request.rtol
    return Tolerance.of(as_scalar(0 if request.tol is None else request.tol, dtype), rtol, dtype)


def _archive_of(state: BoxState) -> Archive:
    assert state.archive is not None
    return state.archive


def _size_at(problem: Problem, points: Array) -> Array:
    size = typical_size(points, problem.width[:, None])
    return xp.where(size > 0, size, 1)


def _extents(problem: Problem, entries: Finds) -> Array:
    """The sides of the entries in typical sizes; zero for an empty place."""
    sides = (entries.high - entries.low) / _size_at(problem, entries.x)
    return xp.where(entries.fun < np.inf, sides, 0)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class GlobalSet:
    """The goal of listing every global minimizer.

    It has the methods of `Minimum`, and keeps its list in the state's `archive`.
    """

    tol: Tolerance
    tie: Tolerance
    max_minima: int = static()

    def cutoff(self, best: Array) -> Array:
        return best + xp.minimum(self.tie.at(best), self.tol.at(best))

    def is_rejected(self, bound: Array, best: Array) -> Array:
        return (bound > self.cutoff(best)) | overflows(bound)

    def sufficient(self, best: Array) -> Array:
        """No bound below the cutoff will do."""
        return self.cutoff(best)

    def estimates(self, enclosed: Interval, best: Array) -> Array:
        """Any point may come to be listed with its value."""
        return xp.full_like(enclosed.low, np.nan)

    def finished(
        self,
        problem: Problem,
        state: BoxState,
        found: Assessment,
        values: Array | None,
        kept: Array,
    ) -> tuple[BoxState, Array]:
        assert values is not None
        boxes, archive, sizes = found.boxes, _archive_of(state), _RESOLUTIONS[problem.dtype]
        size, (rounding, stuck) = _size_at(problem, found.centre), stuck_boxes(found)
        side = xp.where(boxes.split_score == 0, 0, (boxes.high - boxes.low) / size).max(axis=0)
        finest = sizes.fine if problem.constraints is None else sizes.coarse
        fine = xp.maximum(finest, _extents(problem, archive.entries).max() / _BOXES_PER_ENTRY)
        small = (side <= fine) | (rounding & (side <= sizes.coarse))
        tight = (doubts(values, found.at_centre, self.tol) == VERIFIED) & (
            found.at_centre.high - boxes.bound <= self.tol.at(state.tally.fun)
        )
        # A minimizer that rounding keeps from the tolerance is listed too, though not certified.
        listable = (tight | (stuck & found.continuous & (values < np.inf))) & ~found.stale
        finished = kept & small & listable
        margin = sizes.margin * xp.maximum(side, fine) * size
        finds = Finds.of(found.centre, values, state.tally).where(finished)
        finds = finds._replace(
            low=xp.maximum(boxes.low - margin, problem.lower[:, None]),
            high=xp.minimum(boxes.high + margin, problem.upper[:, None]),
            bound=boxes.bound,
        )
        archive = archive.add(finds, xp.zeros_like(problem.width))
        # A box that will be listed goes on until it is small, however little its bound can gain.
        waits = (listable & ~small) | found.stale
        closed, going = without_stuck(state.closed_bounds, found, kept & ~waits & ~tight)
        return state._replace(closed_bounds=closed, archive=archive), going | (kept & waits)

    def _relevant(self, state: BoxState) -> Archive:
        archive, cut = _archive_of(state), self.cutoff(state.tally.fun)
        dropped = xp.where(archive.least_dropped <= cut, archive.least_dropped, np.inf)
        return archive.only(archive.entries.bound <= cut)._replace(least_dropped=dropped)

    def _is_continuum(self, problem: Problem, archive: Archive) -> Array:
        entries = archive.entries
        sides = xp.where(entries.fun < np.inf, entries.high - entries.low, 0)
        is_long = sides > _RESOLUTIONS[problem.dtype].continuum * problem.width[:, None]
        return (is_long | (_extents(problem, entries) > _WIDEST_POINT)).any()

    def cannot_be_listed(self, problem: Problem, state: BoxState) -> Array:
        archive = self._relevant(state)
        return self._is_continuum(problem, archive) | (archive.least_dropped < np.inf)

    def _made_feasible(
        self, problem: Problem, archive: Archive, tally: Tally, finder: Finder, verifier: Verifier
    ) -> tuple[Archive, Tally, Array]:
        """The entries with feasible points, the tally, and the doubt about the worst entry.

        The centre of a box need not satisfy the constraints, so a local search starts there. An
        entry without a feasible point, as at a pole of a constraint, is dropped.
        """
        entries, unhurried = archive.entries, xp.zeros((), bool)
        live = entries.fun < np.inf
        x, fun, after = finder.searched(problem, verifier.model, tally, entries.x, live, unhurried)
        stayed = (fun < np.inf) & ((x >= entries.low) & (x <= entries.high)).all(axis=0)
        x, fun = xp.where(stayed, x, entries.x), xp.where(stayed, fun, entries.fun)
        highest = self.cutoff(tally.fun) + self.tol.at(tally.fun)

        def check(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            point, claim = verifier.of_point(problem, x[:, i], fun[i])
            inside = (
                (point[:, 0] >= entries.low[:, i]) & (point[:, 0] <= entries.high[:, i])
            ).all()
            value = xp.where(inside, claim.value[0], np.inf)
            is_low = (value <= highest) & (value < np.inf)
            doubt = xp.where(is_low, claim.doubt[0], np.int32(Status.NOT_TIGHT))
            return (
                with_entry(carry[0], (..., i), point[:, 0]),
                with_entry(carry[1], i, value),
                xp.maximum(carry[2], doubt),
            )

        x, fun, doubt = fori_loop(archive.count, check, (x, fun, np.int32(VERIFIED)))
        counted = after._replace(x=tally.x, fun=tally.fun)
        return archive._replace(entries=entries._replace(x=x, fun=fun)), counted, doubt

    def result(
        self,
        problem: Problem,
        state: BoxState,
        open_bound: Array,
        finder: Finder,
        verifier: Verifier,
    ) -> Minima:
        tally, cut = state.tally, self.cutoff(state.tally.fun)
        archive = self._relevant(state).consolidated(xp.zeros_like(problem.width))
        closed, doubt = state.closed_bounds, state.best.doubt
        is_continuum, has_entry = self._is_continuum(problem, archive), archive.count > 0
        if problem.constraints is not None:
            archive, tally, worst = self._made_feasible(problem, archive, tally, finder, verifier)
            doubt = xp.maximum(doubt, worst)
        unlisted = xp.stack([closed.rounding, closed.uncuttable, open_bound]).min()
        empty = (unlisted == np.inf) & (closed.rejected == np.inf) & (_archive_of(state).count == 0)
        status = first_status(
            (empty & (tally.fun == np.inf) & (problem.constraints is not None), Status.INFEASIBLE),
            # A box that was rejected as an overflow may then hold a minimizer.
            (overflows(cut) & (tally.fun < np.inf), Status.PRECISION),
            (is_continuum & (closed.rounding <= cut), Status.PRECISION),
            (is_continuum, Status.CONTINUUM),
            ((unlisted > cut) & has_entry & (doubt == VERIFIED), Status.PROVED_COMPLETE),
            ((unlisted > cut) & (doubt != VERIFIED), doubt),
            otherwise=shortfall(problem, state, open_bound < np.inf),
        )
        return archive.minima(problem, tally._replace(fun=state.best.value), status)
