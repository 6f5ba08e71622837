"""Interval branch and bound for every global minimizer.

Boxes are rejected only when they lie above a certain upper bound on the minimum. The rest are cut
until they are tiny, and then widened and merged, so each entry of the list encloses all the
minimizers near it. No threshold depends on the function's units, and lengths are in units of
each variable's typical size, so that wide bounds do not blur the list.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.arrays.pytrees import pytree, static
from jaxopt_bb.bounding.assessment import Assessment
from jaxopt_bb.local.batch import advance_runs, start_runs
from jaxopt_bb.problem.bounds import typical_size
from jaxopt_bb.problem.problem import Problem, as_scalar
from jaxopt_bb.problem.tolerance import Tolerance
from jaxopt_bb.results.result import Minima
from jaxopt_bb.results.status import Status, first_status
from jaxopt_bb.runtime.archive import Archive, Finds
from jaxopt_bb.runtime.solver import Request
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.box_search import IntervalSolver, Notes, least
from jaxopt_bb.search.incumbent import Verifier, for_local_searches
from jaxopt_bb.search.tree import Search
from jaxopt_bb.search.verification import VERIFIED, doubts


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


def _size_at(problem: Problem, points: Array) -> Array:
    size = typical_size(points, problem.width[:, None])
    return jnp.where(size > 0, size, 1)


def _extents(problem: Problem, entries: Finds) -> Array:
    """The sides of the entries in typical sizes; zero for an empty place."""
    sides = (entries.high - entries.low) / _size_at(problem, entries.x)
    return jnp.where(entries.fun < jnp.inf, sides, 0)


@pytree
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class GlobalSetSolver(IntervalSolver):
    tie: Tolerance
    max_minima: int = static()

    @property
    def verifier(self) -> Verifier:
        return Verifier(self.tol, ranks_by_upper_bound=True)

    def cutoff(self, best: Array) -> Array:
        return best + jnp.minimum(self.tie.at(best), self.tol.at(best))

    def still_holds(self, problem: Problem, state: Search) -> bool:
        # Entries were merged by the width of the bounds, so a wide one may hold two minimizers.
        sizes = _RESOLUTIONS[problem.dtype]
        widest = _extents(problem, state.notes.archive.entries).max()
        return bool(widest <= 2 * sizes.margin * sizes.coarse) and super().still_holds(
            problem, state
        )

    def init(self, problem: Problem) -> Search:
        state = super().init(problem)
        return state._replace(
            notes=state.notes._replace(archive=Archive.empty(problem, self.max_minima))
        )

    def is_rejected(self, bound: Array, best: Array) -> Array:
        return (bound > self.cutoff(best)) | (bound > jnp.finfo(bound.dtype).max / 4)

    def close_finished(
        self, problem: Problem, state: Search, found: Assessment, values: Array, kept: Array
    ) -> tuple[Search, Array]:
        boxes, archive, sizes = found.boxes, state.notes.archive, _RESOLUTIONS[problem.dtype]
        size, (rounding, stuck) = _size_at(problem, found.centre), self.limits(found)
        side = jnp.where(boxes.urge == 0, 0, (boxes.high - boxes.low) / size).max(axis=0)
        finest = sizes.fine if problem.constraints is None else sizes.coarse
        fine = jnp.maximum(finest, _extents(problem, archive.entries).max() / _BOXES_PER_ENTRY)
        small = (side <= fine) | (rounding & (side <= sizes.coarse))
        tight = (doubts(values, found.at_centre, self.tol) == VERIFIED) & (
            found.at_centre.high - boxes.bound <= self.tol.at(state.tally.fun)
        )
        # A minimizer that rounding keeps from the tolerance is listed too, though not certified.
        listable = (tight | (stuck & found.continuous & (values < jnp.inf))) & ~found.stale
        finished = kept & small & listable
        margin = sizes.margin * jnp.maximum(side, fine) * size
        finds = Finds.of(found.centre, values, state.tally).where(finished)
        finds = finds._replace(
            low=jnp.maximum(boxes.low - margin, problem.lower[:, None]),
            high=jnp.minimum(boxes.high + margin, problem.upper[:, None]),
            bound=boxes.bound,
        )
        archive = archive.add(finds, jnp.zeros_like(problem.width))
        state = state._replace(notes=state.notes._replace(archive=archive))
        # A box that will be listed goes on until it is small, however little its bound can gain.
        waits = (listable & ~small) | found.stale
        state, going = super().close_finished(problem, state, found, values, kept & ~waits & ~tight)
        return state, going | (kept & waits)

    def _relevant(self, state: Search) -> Archive:
        archive, cut = state.notes.archive, self.cutoff(state.tally.fun)
        dropped = least(archive.least_dropped, archive.least_dropped <= cut)
        return archive.only(archive.entries.bound <= cut)._replace(least_dropped=dropped)

    def _is_continuum(self, problem: Problem, archive: Archive) -> Array:
        entries = archive.entries
        sides = jnp.where(entries.fun < jnp.inf, entries.high - entries.low, 0)
        is_long = sides > _RESOLUTIONS[problem.dtype].continuum * problem.width[:, None]
        return (is_long | (_extents(problem, entries) > _WIDEST_POINT)).any()

    def done(self, problem: Problem, state: Search) -> Array:
        archive = self._relevant(state)
        hopeless = self._is_continuum(problem, archive) | (archive.least_dropped < jnp.inf)
        return super().done(problem, state) | hopeless

    def merge_notes(self, states: Sequence[Search]) -> Notes:
        entries = [state.notes.archive.entries for state in states]
        both = jax.device_get(Finds.joined(*entries))
        earlier = min(float(state.notes.archive.least_dropped) for state in states)
        kept, dropped = np.split(np.argsort(both.fun, kind="stable"), [self.max_minima])
        lost = np.where(both.fun < np.inf, both.bound, np.inf)[dropped].min(initial=earlier)
        archive = Archive(jax.tree.map(lambda field: field[..., kept], both), lost)
        return super().merge_notes(states)._replace(archive=archive)

    def idle_copy(self, state: Search) -> Search:
        copy = super().idle_copy(state)
        copy.notes.archive.entries.fun[:] = np.inf
        return copy

    def _made_feasible(
        self, problem: Problem, archive: Archive, tally: Tally
    ) -> tuple[Archive, Tally, Array]:
        """The entries with feasible points, the tally, and the doubt about the worst entry.

        The centre of a box need not satisfy the constraints, so a local search starts there. An
        entry without a feasible point, as at a pole of a constraint, is dropped.
        """
        entries, local = archive.entries, for_local_searches(problem)
        runs = start_runs(local, self.runner, entries.x, entries.fun < jnp.inf)
        most_steps = 4 * self.runner.stopping.max_steps
        runs, after = advance_runs(local, self.runner, runs, tally, most_steps)
        x, fun = runs.point
        stayed = (fun < jnp.inf) & ((x >= entries.low) & (x <= entries.high)).all(axis=0)
        x, fun = jnp.where(stayed, x, entries.x), jnp.where(stayed, fun, entries.fun)
        highest = self.cutoff(tally.fun) + self.tol.at(tally.fun)

        def check(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            point, claim = self.verified(problem, x[:, i], fun[i])
            inside = (
                (point[:, 0] >= entries.low[:, i]) & (point[:, 0] <= entries.high[:, i])
            ).all()
            value = jnp.where(inside, claim.value[0], jnp.inf)
            is_low = (value <= highest) & (value < jnp.inf)
            doubt = jnp.where(is_low, claim.doubt[0], jnp.int32(Status.NOT_TIGHT))
            return (
                carry[0].at[:, i].set(point[:, 0]),
                carry[1].at[i].set(value),
                jnp.maximum(carry[2], doubt),
            )

        x, fun, doubt = lax.fori_loop(
            jnp.int32(0), archive.count.astype(jnp.int32), check, (x, fun, jnp.int32(VERIFIED))
        )
        counted = after._replace(x=tally.x, fun=tally.fun)
        return archive._replace(entries=entries._replace(x=x, fun=fun)), counted, doubt

    def lower_bound(self, problem: Problem, state: Search) -> Array:
        entries = state.notes.archive.entries
        listed = least(entries.bound, entries.fun < jnp.inf)
        return jnp.minimum(super().result(problem, state).lower_bound, listed)

    def result(self, problem: Problem, state: Search) -> Minima:
        tally, cut = state.tally, self.cutoff(state.tally.fun)
        archive = self._relevant(state).consolidated(jnp.zeros_like(problem.width))
        open_bound, doubt = self.open_bound(problem, state), state.best.doubt
        is_continuum, has_entry = self._is_continuum(problem, archive), archive.count > 0
        if problem.constraints is not None:
            archive, tally, worst = self._made_feasible(problem, archive, tally)
            doubt = jnp.maximum(doubt, worst)
        unlisted = jnp.stack([state.lows.rounding, state.lows.uncuttable, open_bound]).min()
        empty = (
            (unlisted == jnp.inf)
            & (state.lows.rejected == jnp.inf)
            & (state.notes.archive.count == 0)
        )
        status = first_status(
            (empty & (tally.fun == jnp.inf) & (problem.constraints is not None), Status.INFEASIBLE),
            (is_continuum & (state.lows.rounding <= cut), Status.PRECISION),
            (is_continuum, Status.CONTINUUM),
            ((unlisted > cut) & has_entry & (doubt == VERIFIED), Status.PROVED_COMPLETE),
            ((unlisted > cut) & (doubt != VERIFIED), doubt),
            otherwise=self.shortfall(problem, state, open_bound < jnp.inf),
        )
        return archive.minima(problem, tally._replace(fun=state.best.value), status)
