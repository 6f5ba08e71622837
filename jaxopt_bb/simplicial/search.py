"""Algorithm 1 of Herrera et al., a batch of simplices at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.arrays import bursts
from jaxopt_bb.arrays.barriers import staged
from jaxopt_bb.arrays.host import lowered_to
from jaxopt_bb.arrays.pytrees import pytree, static
from jaxopt_bb.arrays.tiles import as_rows, tiled
from jaxopt_bb.intervals.interval import Interval
from jaxopt_bb.intervals.rounding import CONE_FALL, NARROWED_GAP, few_roundings
from jaxopt_bb.pools.pool import Pool, Popped
from jaxopt_bb.pools.solver import TreeSolver
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tolerance import Tolerance
from jaxopt_bb.results.result import Result
from jaxopt_bb.results.status import Status, first_status
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.points.verification import Claims, Verifier, with_verified_point
from jaxopt_bb.simplicial import cones
from jaxopt_bb.simplicial.children import Cut, child_tags, midpoint_of, replaced_vertices, weighed
from jaxopt_bb.simplicial.edge_rules import choose_edge
from jaxopt_bb.simplicial.records import WHOLE, SimplexRecords, Vertices
from jaxopt_bb.simplicial.simplex import as_points, kuhn_corners, total
from jaxopt_bb.simplicial.slopes import Cones, EnclosedSlopes, GivenSlope, Slopes

# A simplex without any finite value is given up once its squared size is below 2^(-this / n).
_BITS_BEFORE_GIVING_UP = 24
_NEGLIGIBLE_FALL = 1 / 64  # of a cone over its simplex, as a share of the tolerance
_HIGHEST_APEX = 1e9  # in units of the slope, so that its square fits in float32
_NEAR_MISS = 1e3  # a gap below this many tolerances is put down to rounding


class Findings(NamedTuple):
    on_lattice: Array  # every open simplex can still be bisected exactly
    abandoned: Array  # the least bound of the simplices that no bisection could reject
    room_to_fall: Array  # minus the least minimum that a given constant allows


class SimplexState(NamedTuple):
    """The state of the search. Its field names are part of the checkpoint format."""

    pool: Pool
    tally: Tally
    findings: Findings
    best: Claims | None  # None if a given constant replaces enclosures


@pytree
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SimplicialSolver(TreeSolver):
    sides: Array  # of the box, with its diagonal as the unit of length
    slopes: Slopes
    tol: Tolerance
    records: SimplexRecords = static()
    edge_rule: str = static()

    runs_long: ClassVar[bool] = True
    closed_field: ClassVar[str | None] = "findings"

    @property
    def _is_given(self) -> bool:
        return isinstance(self.slopes, GivenSlope)

    @property
    def has_cheap_steps(self) -> bool:
        return self._is_given

    def valid(self, problem: Problem) -> Array:
        slopes = jnp.stack(self.slopes[:2])
        return super().valid(problem) & self.tol.valid & ((slopes >= 0) & (slopes < jnp.inf)).all()

    def _gap(self, best: Array) -> Array:
        """The gap to prove: the tolerance, unless rounding hides more than a quarter of it."""
        drift = self.slopes.drift if self._is_given else 0
        return jnp.maximum(self.tol.at(best), 4 * (drift + few_roundings(best)))

    def _cones(self, problem: Problem, simplices: Vertices) -> Cones:
        unit = self.records.lattice.to_unit(simplices.words, problem.dtype)
        return self.slopes.cones(problem, unit)

    def _shape(self, words: Array, origin: Array) -> Array:
        """Offsets from `origin` as a fraction of the box's diagonal; float32 is twice as fast."""
        lattice = self.records.lattice
        sides = self.sides * (1 / lattice.one)
        offsets = (lattice.unpack(words) - lattice.unpack(origin)).astype(jnp.float32)
        return offsets * sides.astype(jnp.float32).reshape(-1, *[1] * (words.ndim - 1))

    def _lower_bounds(self, problem: Problem, simplices: Vertices, best: Array) -> Array:
        shape = self._shape(simplices.words, simplices.words[:, :1]).astype(problem.dtype)
        known = self._cones(problem, simplices)
        bounds = cones.lower_bounds(shape, simplices.values, known.slope, best)
        bounds = jnp.where(
            known.slope < jnp.inf, bounds - known.error - few_roundings(bounds), -jnp.inf
        )
        return bounds if known.floor is None else jnp.maximum(bounds, known.floor)

    def init(self, problem: Problem) -> SimplexState:
        n, lattice = problem.size, self.records.lattice
        corners = np.arange(2**n) >> np.arange(n)[:, None] & 1
        points = problem.from_unit(jnp.asarray(corners, problem.dtype))
        affordable = jnp.arange(2**n) < problem.max_evals
        values = problem.evaluate(points, affordable)
        paths = kuhn_corners(n)
        apexes, enclosed = self.slopes.apexes(problem, points, values)
        best = None if self._is_given else Claims.none(problem)
        tally, best = self._offered(points, values, enclosed, Tally.start(problem), best)
        tally = tally.add(nfev=affordable.sum(), nodes=paths.shape[1])

        words = jnp.asarray(lattice.pack(corners * lattice.one)[:, paths])
        weights = jnp.zeros(paths.shape, jnp.int32) if self.records.weighted else None
        simplices = Vertices(words, apexes[paths], weights)
        # Enclosing n! boxes that are all the whole domain would compile much and reject nothing.
        priority = jnp.zeros(paths.shape[1], problem.dtype)
        room_to_fall = jnp.asarray(jnp.inf, problem.dtype)
        if isinstance(self.slopes, GivenSlope):
            bounds = self._lower_bounds(problem, simplices, tally.fun)
            priority = jnp.where(
                bounds > tally.fun - self._gap(tally.fun) + 2 * few_roundings(tally.fun),
                jnp.inf,
                bounds,
            )
            highest = jnp.where(values < jnp.inf, values, -jnp.inf).max()
            room_to_fall = (
                CONE_FALL * self.slopes.slope + self.slopes.drift + few_roundings(highest) - highest
            )
        pool = Pool.seeded(
            self.records.whole(simplices), WHOLE, priority, self.batch, self.spare_blocks
        )
        findings = Findings(jnp.bool(True), jnp.asarray(jnp.inf, problem.dtype), room_to_fall)
        return SimplexState(pool, tally, findings, best=best)

    @property
    def _verifier(self) -> Verifier:
        assert isinstance(self.slopes, EnclosedSlopes)
        return Verifier(self.slopes.model, self.tol, ranks_by_upper_bound=False)

    def _offered(
        self, points: Array, values: Array, enclosed: Interval | None, tally: Tally, best: Any
    ) -> tuple[Tally, Any]:
        if enclosed is None:
            return tally.offer(points, values), best
        return self._verifier.claims(values, enclosed).offered(points, tally, best)

    def with_checked_point(self, problem: Problem, state: SimplexState) -> SimplexState:
        if not self._is_given:
            return with_verified_point(problem, self._verifier, state)
        # The first simplices were already rejected by the best corner.
        corner, tally = jax.jit(self.init)(problem).tally, state.tally
        x = jnp.asarray(tally.x)[:, None]
        tally = tally._replace(x=corner.x, fun=corner.fun)
        return state._replace(tally=tally.offer(x, problem.evaluate(x, jnp.ones(1, bool))))

    def step(self, problem: Problem, state: SimplexState) -> SimplexState:
        if self.in_bursts:
            return self._burst(problem, state)
        state, count = self._bisected(problem, state, problem.max_evals - state.tally.nfev)
        return _counted(state, count)

    def _burst(self, problem: Problem, state: SimplexState) -> SimplexState:
        most = self.batch * self.burst
        room = jnp.minimum(problem.max_evals - state.tally.nfev, most).astype(jnp.int32)

        def has_work(carry: tuple[SimplexState, Array]) -> Array:
            (pool, tally, findings, _), left = carry
            may_go_on = pool.has_room & findings.on_lattice & (tally.fun > -jnp.inf)
            return (pool.size > 0) & (left > 0) & may_go_on

        def step(carry: tuple[SimplexState, Array]) -> tuple[SimplexState, Array]:
            own, count = self._bisected(problem, carry[0], jnp.where(has_work(carry), carry[1], 0))
            return own, carry[1] - count

        def with_abandoned(own: SimplexState, change: Callable[[Array], Array]) -> SimplexState:
            findings = own.findings._replace(abandoned=change(own.findings.abandoned))
            return own._replace(findings=findings)

        # Each lane keeps its own least bound, since a reduction would be two kernels.
        state = with_abandoned(state, lambda bound: jnp.full(self.batch, bound))
        state, left = bursts.burst(has_work, step, (state, room))
        return _counted(with_abandoned(state, jnp.min), room - left)

    def _bisected(
        self, problem: Problem, state: SimplexState, most: Array
    ) -> tuple[SimplexState, Array]:
        """The state after up to `most` bisections, which it has not counted, and their number."""
        pool, popped = state.pool.pop(most)
        lattice = self.records.lattice
        parent = self.records.read(pool, popped)
        # As [tile, coordinate, vertex, lane], without the first vertex, which is the origin.
        shape = staged(
            lambda: jax.vmap(lambda own: self._shape(own[:, 1:], own[:, :1]))(tiled(parent.words))
        )

        def edges_of_tile(own: Array, weights: Array | None) -> Array:
            return choose_edge(self.edge_rule, as_points(own), weights)

        edge = staged(lambda: jax.vmap(edges_of_tile)(shape, tiled(parent.weights))).reshape(-1)

        words = staged(midpoint_of, parent.words, edge)
        points = staged(lambda: problem.from_unit(lattice.to_unit(words, problem.dtype)))
        values = staged(problem.evaluate, points, popped.live)
        apexes, enclosed = self.slopes.apexes(problem, points, values)
        parent, midpoint = weighed(parent, Vertices(words, apexes, None), edge)
        known = self._cones(problem, parent)

        def take_note() -> tuple[Tally, Any, Findings, Array]:
            tally, best = self._offered(points, values, enclosed, state.tally, state.best)
            hopeless, floor = self._hopeless(shape, parent, midpoint, known, tally.fun)
            findings = state.findings._replace(
                on_lattice=state.findings.on_lattice
                & ~(popped.live & lattice.exhausted(words)).any(),
                abandoned=lowered_to(
                    state.findings.abandoned,
                    jnp.broadcast_to(jnp.asarray(floor, problem.dtype), hopeless.shape),
                    popped.live & hopeless,
                ),
            )
            return tally, best, findings, popped.live & ~hopeless

        if self._is_given and not self.in_bursts:
            # Nearly every step finds nothing new, and one reduction shows it.
            news = (values < state.tally.fun) | (values == jnp.inf) | lattice.exhausted(words)
            quiet = state.tally, state.best, state.findings, popped.live
            tally, best, findings, live = lax.cond(
                _any(popped.live & news), take_note, lambda: quiet
            )
        else:
            tally, best, findings, live = take_note()

        tags = self._open_children(known, shape, parent, midpoint, edge, tally.fun, live)
        pool = pool.push(self.records.parts(parent, midpoint), tags)
        return SimplexState(pool, tally, findings, best=best), popped.taken

    def _hopeless(
        self, shape: Array, parent: Vertices, midpoint: Vertices, known: Cones, best: Array
    ) -> tuple[Array, Array | float]:
        """The simplices that end here though no cone rejects them, and their lower bounds."""
        size = jnp.square(shape).sum(axis=1).max(axis=1).reshape(-1)
        if known.floor is None:
            undefined = (parent.values == jnp.inf).all(axis=0) & (midpoint.values == jnp.inf)
            return undefined & (size < 2.0 ** (-_BITS_BEFORE_GIVING_UP / shape.shape[1])), -jnp.inf
        rejected = (best - known.floor <= self._gap(best) - few_roundings(best)) | (
            known.floor > jnp.finfo(best.dtype).max / 4
        )
        # Cones gain nothing more once the apexes are themselves uncertain by more than their fall.
        fall = known.slope * jnp.sqrt(size).astype(best.dtype)
        apex_floor = (
            midpoint.values - CONE_FALL * fall - known.error - few_roundings(midpoint.values)
        )
        blurred = (fall <= self._gap(best) * _NEGLIGIBLE_FALL + 4 * known.error) & (
            midpoint.values + fall < jnp.inf
        )
        tiny = size < float(4 * jnp.finfo(best.dtype).eps) ** 2
        return rejected | blurred | tiny, jnp.where(
            blurred, jnp.maximum(apex_floor, known.floor), known.floor
        )

    def _open_children(
        self,
        known: Cones,
        shape: Array,
        parent: Vertices,
        midpoint: Vertices,
        edge: Array,
        best: Array,
        live: Array,
    ) -> Array:
        """The tags [child, lane] of the children that the bounds do not reject."""
        gap = self._gap(best) - known.error - 2 * few_roundings(best)
        # Raising K is always sound, and a slope of a quarter of the gap already rejects everything.
        per_slope = 1 / jnp.maximum(known.slope, self._gap(best) / 4)

        def heights(values: Array) -> Array:
            height = jnp.minimum((values - best) * per_slope, _HIGHEST_APEX).astype(jnp.float32)
            return jnp.where(values < jnp.inf, height, jnp.nan)

        old, new = staged(jax.tree.map, heights, (as_rows(parent.values), midpoint.values))
        old_weights, new_weight, middle, replaced = staged(
            lambda: (
                jax.tree.map(lambda height: 1 / height, old),
                1 / new,
                self._shape(midpoint.words, parent.words[:, 0]),
                replaced_vertices(edge, old),
            )
        )
        slack = (gap * per_slope * NARROWED_GAP).astype(jnp.float32)

        slack, has_slope = (jnp.broadcast_to(own, live.shape) for own in (slack, per_slope > 0))
        cut = Cut(middle, old, new, old_weights, new_weight, replaced, slack, has_slope, live)
        tags = functools.partial(child_tags, is_enclosed=known.floor is not None)
        return staged(lambda: jax.vmap(tags, out_axes=1)(shape, tiled(cut))).reshape(2, -1)

    def done(self, problem: Problem, state: SimplexState) -> Array:
        return super().done(problem, state) | ~state.findings.on_lattice

    def next_phase(self, problem: Problem, state: SimplexState) -> tuple[Self, SimplexState] | None:
        if state.findings.on_lattice or int(state.pool.size) == 0:
            return super().next_phase(problem, state)
        records, pool = self.records.refined(state.pool)
        findings = state.findings._replace(on_lattice=np.True_)  # type: ignore[arg-type]
        return dataclasses.replace(self, records=records), state._replace(
            pool=pool, findings=findings
        )

    def restored(self, saved: Any) -> tuple[Self, SimplexState]:
        solver, state = super().restored(saved)
        return dataclasses.replace(solver, records=self.records.of_pool(state.pool)), state

    def bounds_of(self, problem: Problem, state: SimplexState, popped: Popped) -> Array:
        return self._lower_bounds(problem, self.records.read(state.pool, popped), state.tally.fun)

    def result(self, problem: Problem, state: SimplexState) -> Result:
        best, findings = state.tally.fun, state.findings
        open_bound = self.open_bound(problem, state)
        bound = jnp.stack(
            [best - self._gap(best) + few_roundings(best), open_bound, findings.abandoned]
        ).min()
        contradicted = best < -findings.room_to_fall
        unfinished = open_bound < jnp.inf
        status = first_status(
            (contradicted, Status.LIPSCHITZ_TOO_SMALL),
            (
                best - bound <= self.tol.at(best),
                Status.PROVED_GIVEN_LIPSCHITZ if self._is_given else Status.PROVED,
            ),
            (unfinished & (state.tally.nfev < problem.max_evals), Status.POOL_FULL),
            (self._gap(best) > self.tol.at(best), Status.PRECISION),
            (unfinished, Status.MAX_EVALS),
            (best - bound < _NEAR_MISS * self._gap(best), Status.PRECISION),
            otherwise=Status.PARTLY_UNDEFINED if self._is_given else Status.NOT_TIGHT,
        )
        if state.best is not None:
            return state.best.result(problem, state.tally, status, bound)
        return state.tally.result(problem, status, jnp.where(contradicted, -jnp.inf, bound))


def _counted(state: SimplexState, bisections: Array) -> SimplexState:
    tally = state.tally.add(nfev=bisections, nodes=2 * bisections, nit=bisections)
    return state._replace(tally=tally)


def _any(flags: Array) -> Array:
    # Folding whole rows first keeps the reduction in vector registers.
    rows = flags.reshape(-1, min(32, flags.size)).astype(jnp.int32)
    return total(rows).sum() > 0 if len(rows) <= 32 else flags.any()
