"""Interval branch and bound for every global minimizer.

Boxes are rejected only when they lie clearly above the best value. The rest are cut until they
are tiny and then merged, so each entry of the list encloses all the minimizers near it.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_bb.branch_bound.box_bounds import Assessment
from jaxopt_bb.branch_bound.interval_search import IntervalSolver, Notes, least
from jaxopt_bb.branch_bound.search import Search
from jaxopt_bb.core.archive import Archive, Finds
from jaxopt_bb.core.problem import Problem
from jaxopt_bb.core.pytrees import pytree, static
from jaxopt_bb.core.result import Minima
from jaxopt_bb.core.status import Status, first_status
from jaxopt_bb.core.tally import Tally
from jaxopt_bb.local.batch import advance_runs, start_runs


def _sizes(problem: Problem) -> tuple[Array, Array, Array]:
    """The side of a finished box, the distance that merges two, and the extent of a continuum."""
    tiny, radius, wide = (1e-6, 1e-4, 2e-2) if problem.dtype == np.float64 else (1e-4, 2e-3, 1e-1)
    return tiny * problem.width, radius * problem.width, wide * problem.width


@pytree
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class GlobalSetSolver(IntervalSolver):
    max_minima: int = static()

    def cutoff(self, best: Array) -> Array:
        return best + self.tol.at(best)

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
        boxes, (tiny, radius, _) = found.boxes, _sizes(problem)
        small = ((boxes.high - boxes.low <= tiny[:, None]) | (boxes.urge == 0)).all(axis=0)
        tight = (found.at_centre.high - boxes.bound <= self.tol.at(state.tally.fun)) & (
            values < jnp.inf
        )
        tight &= ~found.stale
        finished = kept & small & tight
        finds = Finds.of(found.centre, values, state.tally).where(finished)
        finds = finds._replace(low=boxes.low, high=boxes.high, bound=boxes.bound)
        archive = state.notes.archive.add(finds, radius)
        state = state._replace(notes=state.notes._replace(archive=archive))
        # A tight box that is not yet small goes on, however little its bound can still gain.
        waits = tight | found.stale
        state, going = super().close_finished(problem, state, found, values, kept & ~waits)
        return state, going | (kept & waits & ~finished)

    def _relevant(self, state: Search) -> Archive:
        archive, cut = state.notes.archive, self.cutoff(state.tally.fun)
        dropped = least(archive.least_dropped, archive.least_dropped <= cut)
        return archive.only(archive.entries.bound <= cut)._replace(least_dropped=dropped)

    def _is_continuum(self, problem: Problem, archive: Archive) -> Array:
        entries = archive.entries
        return (
            (entries.high - entries.low > _sizes(problem)[2][:, None]) & (entries.fun < jnp.inf)
        ).any()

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
        """The centre of a box need not satisfy the constraints; a local search from it does."""
        entries, listed = archive.entries, archive.entries.fun < jnp.inf
        runs = start_runs(problem, self.runner, entries.x, listed)
        runs, tally = advance_runs(
            problem, self.runner, runs, tally, 4 * self.runner.stopping.max_steps
        )
        (x, fun), reach = runs.point, _sizes(problem)[1][:, None]
        stayed = (fun < jnp.inf) & ((x >= entries.low - reach) & (x <= entries.high + reach)).all(
            axis=0
        )
        entries = entries._replace(
            x=jnp.where(stayed, x, entries.x), fun=jnp.where(stayed, fun, entries.fun)
        )
        return archive._replace(entries=entries), tally, (stayed | ~listed).all()

    def lower_bound(self, problem: Problem, state: Search) -> Array:
        entries = state.notes.archive.entries
        listed = least(entries.bound, entries.fun < jnp.inf)
        return jnp.minimum(super().result(problem, state).lower_bound, listed)

    def result(self, problem: Problem, state: Search) -> Minima:
        tally, cut = state.tally, self.cutoff(state.tally.fun)
        archive = self._relevant(state).consolidated(_sizes(problem)[1])
        open_bound, feasible = self.open_bound(problem, state), jnp.bool(True)
        if problem.constraints is not None:
            archive, tally, feasible = self._made_feasible(problem, archive, tally)
        unlisted = jnp.stack([state.lows.rounding, state.lows.uncuttable, open_bound]).min()
        empty = (
            (unlisted == jnp.inf)
            & (state.lows.rejected == jnp.inf)
            & (state.notes.archive.count == 0)
        )
        # An entry's centre was enclosed, so the minimum is at most its bound plus the tolerance.
        # With constraints the best point may be slightly infeasible, and so lie below every bound.
        level = state.tally.fun if problem.constraints is None else state.tally.fun / 2 + cut / 2
        attained = (archive.entries.fun < jnp.inf) & (archive.entries.bound <= level)
        status = first_status(
            (empty & (tally.fun == jnp.inf) & (problem.constraints is not None), Status.INFEASIBLE),
            (self._is_continuum(problem, archive), Status.CONTINUUM),
            ((unlisted > cut) & attained.any() & feasible, Status.PROVED_COMPLETE),
            otherwise=self.shortfall(problem, state, open_bound < jnp.inf),
        )
        return archive.minima(problem, tally, status)
