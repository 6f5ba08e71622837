"""Simplicial branch and bound with longest-edge bisection: Algorithm 1 of Herrera et al."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.branch_bound import cones
from jaxopt_bb.branch_bound.edge_rules import EDGE_RULES, choose_edge, edge_ends
from jaxopt_bb.branch_bound.lattice import Lattice
from jaxopt_bb.branch_bound.pool import CLOSED, Pool, Popped
from jaxopt_bb.branch_bound.search import Search, TreeSolver, check_pool_settings, pool_shape
from jaxopt_bb.branch_bound.simplex import as_points, kuhn_corners, total
from jaxopt_bb.branch_bound.simplex_records import WHOLE, SimplexRecords, Vertices
from jaxopt_bb.core.backend import staged
from jaxopt_bb.core.checks import check_choice, check_number
from jaxopt_bb.core.problem import Problem, as_scalar
from jaxopt_bb.core.pytrees import is_eager, namespace, pytree, static
from jaxopt_bb.core.result import Result
from jaxopt_bb.core.solver import Method, Request, Solver
from jaxopt_bb.core.status import Status, first_status
from jaxopt_bb.core.tally import Tally

MAX_DIMENSION = 8  # 40,320 first simplices


@dataclasses.dataclass(frozen=True)
class SimplicialBB(Method):
    """Lipschitz branch and bound over simplices, for up to 8 variables (Herrera et al.).

    Args:
        lipschitz: A constant K with |f(x) - f(x*)| <= K |x - x*| for some global minimizer x*,
            in the Euclidean norm. Any Lipschitz constant of f will do. The proof rests on it.
        edge_rule: Which longest edge to bisect: "first", "angle", "centroid", "midpoint" or
            "weight".
        batch: Simplices bisected in one step, a power of two. By default it suits the backend.
        capacity: Bisected simplices that the pool holds beyond the first n!. An eager call grows
            the pool when it is full; under `jit` or `vmap` the run ends with `POOL_FULL`.
    """

    lipschitz: Any = None
    edge_rule: str = "midpoint"
    _: dataclasses.KW_ONLY
    batch: int | None = None
    capacity: int | None = None

    def __post_init__(self) -> None:
        if self.lipschitz is not None:
            check_number("lipschitz", self.lipschitz, allow_zero=True)
        check_choice("edge_rule", self.edge_rule, EDGE_RULES)
        check_pool_settings(self.batch, self.capacity)

    def _plan(self, problem: Problem, request: Request) -> tuple[Solver, int]:
        n, tol = problem.size, request.tol
        if n > MAX_DIMENSION:
            raise ValueError(
                f"SimplicialBB starts from n! simplices and takes at most {MAX_DIMENSION} "
                f"variables, not {n}. Use method='interval'."
            )
        if self.lipschitz is None:
            raise ValueError("Give the constant: method=bb.SimplicialBB(lipschitz=K).")
        lipschitz = as_scalar(self.lipschitz, problem.dtype)
        xp = namespace(problem.width)
        diagonal = _norm(problem.width)
        extent = diagonal + _norm(xp.maximum(-problem.lower, problem.upper))
        budget = 50_000_000 if tol is None else 1_000_000_000
        if tol is None:
            # About the finest gap that the default budget closes on a smooth function.
            tol = lipschitz * diagonal * 10 ** (-8 / n) + 1e-6
        # Only an eager call can move to a finer lattice.
        words = 1 if is_eager((problem, lipschitz, tol)) else n
        lattice = Lattice(n, words, 8 * problem.dtype.itemsize)
        solver = SimplicialSolver(
            *pool_shape(self.batch, self.capacity, cpu_batch=512, depth=32 * max(n, 2)),
            records=SimplexRecords(lattice, weighted=self.edge_rule == "weight"),
            edge_rule=self.edge_rule,
            sides=problem.width / xp.where(diagonal > 0, diagonal, 1),
            slope=lipschitz * diagonal,
            drift=lipschitz * (8 * np.finfo(problem.dtype).eps * extent),
            tol=as_scalar(tol, problem.dtype),
        )
        return solver, budget


class Findings(NamedTuple):
    on_lattice: Array  # every open simplex can still be bisected exactly
    defined: Array  # no simplex was given up for lack of a finite vertex
    least_possible: Array  # minus the highest value that the constant rules out as the minimum


@pytree
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SimplicialSolver(TreeSolver):
    sides: Array  # of the box, with its diagonal as the unit of length
    slope: Array  # K in that unit
    drift: Array  # how far f can move because a vertex is evaluated a few ulps off its place
    tol: Array
    records: SimplexRecords = static()
    edge_rule: str = static()

    runs_long: ClassVar[bool] = True

    def valid(self, problem: Problem) -> Array:
        settings = (self.tol > 0) & (self.slope >= 0) & jnp.isfinite(self.slope + self.tol)
        return super().valid(problem) & settings

    def _rounding(self, value: Array) -> Array:
        """What rounding can hide in a bound near `value`."""
        size = jnp.where(jnp.isfinite(value), jnp.abs(value), 0)
        return self.drift + 4 * jnp.finfo(value.dtype).eps * size

    def _gap(self, best: Array) -> tuple[Array, Array]:
        """The gap that can be proved, and the slightly smaller one that rejection uses."""
        rounding = self._rounding(best)
        provable = jnp.maximum(self.tol, 4 * rounding)
        return provable - rounding, provable - 2 * rounding

    def _shape(self, words: Array, origin: Array) -> Array:
        """Offsets from `origin` as a fraction of the box's diagonal; float32 is twice as fast."""
        lattice = self.records.lattice
        sides = self.sides * (1 / lattice.one)
        offsets = (lattice.unpack(words) - lattice.unpack(origin)).astype(jnp.float32)
        return offsets * sides.astype(jnp.float32).reshape(-1, *[1] * (words.ndim - 1))

    def _lower_bounds(self, problem: Problem, simplices: Vertices, best: Array) -> Array:
        shape = self._shape(simplices.words, simplices.words[:, :1]).astype(problem.dtype)
        return cones.lower_bounds(shape, simplices.values, self.slope, best)

    def init(self, problem: Problem) -> Search:
        n, lattice = problem.size, self.records.lattice
        corners = np.arange(2**n) >> np.arange(n)[:, None] & 1
        points = problem.from_unit(jnp.asarray(corners, problem.dtype))
        affordable = jnp.arange(2**n) < problem.max_evals
        values = problem.evaluate(points, affordable)
        paths = kuhn_corners(n)
        tally = Tally.start(problem).offer(points, values)
        tally = tally.add(nfev=affordable.sum(), nodes=paths.shape[1])

        words = jnp.asarray(lattice.pack(corners * lattice.one)[:, paths])
        weights = jnp.zeros(paths.shape, jnp.int32) if self.records.weighted else None
        simplices = Vertices(words, values[paths], weights)
        bounds = self._lower_bounds(problem, simplices, tally.fun)
        rejected = bounds > tally.fun - self._gap(tally.fun)[1]
        priority = jnp.where(rejected, jnp.inf, bounds)
        records = self.records.whole(simplices)
        pool = Pool.seeded(records, WHOLE, priority, self.batch, self.spare_blocks)

        highest = jnp.where(values < jnp.inf, values, -jnp.inf).max()
        steepest_fall = 1.001 * self.slope
        floor = highest - steepest_fall - self._rounding(highest)
        return Search(pool, tally, Findings(jnp.bool(True), jnp.bool(True), -floor))

    def step(self, problem: Problem, state: Search) -> Search:
        pool, popped = state.pool.pop(problem.max_evals - state.tally.nfev)
        lattice = self.records.lattice
        parent = self.records.read(pool, popped)
        shape = staged(lambda: self._shape(parent.words, parent.words[:, :1]))
        edge = staged(lambda: choose_edge(self.edge_rule, as_points(shape), parent.weights))

        words = staged(_midpoint, parent.words, edge)
        points = staged(lambda: problem.from_unit(lattice.to_unit(words, problem.dtype)))
        values = staged(problem.evaluate, points, popped.live)
        parent, midpoint = _weighed(parent, Vertices(words, values, None), edge)

        def take_note() -> tuple[Tally, Findings, Array]:
            hopeless = popped.live & _is_hopeless(shape, parent, midpoint)
            findings = state.lows._replace(
                on_lattice=state.lows.on_lattice & ~(popped.live & lattice.exhausted(words)).any(),
                defined=state.lows.defined & ~hopeless.any(),
            )
            return state.tally.offer(points, values), findings, popped.live & ~hopeless

        # Nearly every step finds nothing new, and one reduction shows it.
        news = (values < state.tally.fun) | (values == jnp.inf) | lattice.exhausted(words)
        tally, findings, live = lax.cond(
            _any(popped.live & news), take_note, lambda: (state.tally, state.lows, popped.live)
        )

        tags = self._open_children(problem, shape, parent, midpoint, edge, tally.fun, live)
        pool = pool.push(self.records.parts(parent, midpoint), tags)
        tally = tally.add(nfev=popped.taken, nodes=2 * popped.taken, nit=popped.taken)
        return Search(pool, tally, findings)

    def _open_children(
        self,
        problem: Problem,
        shape: Array,
        parent: Vertices,
        midpoint: Vertices,
        edge: Array,
        best: Array,
        live: Array,
    ) -> Array:
        """The tags [child, lane] of the children that the bounds do not reject."""
        gap = self._gap(best)[1]
        # Raising K is always sound, and a slope of gap / 2 already rejects everything.
        per_slope = 1 / jnp.maximum(self.slope, gap / 2)

        def heights(values: Array) -> Array:
            height = jnp.minimum((values - best) * per_slope, 1e9).astype(jnp.float32)
            return jnp.where(values < jnp.inf, height, jnp.nan)

        old, new = staged(lambda: (heights(parent.values), heights(midpoint.values)))
        old_weights, new_weight, middle, replaced = staged(
            lambda: (
                1 / old,
                1 / new,
                self._shape(midpoint.words, parent.words[:, 0]),
                _replaced_vertices(edge, old),
            )
        )
        slack = (gap * per_slope).astype(jnp.float32)

        def child(of_midpoint: Array, of_parent: Any) -> list[Array]:
            return [jnp.where(replaced == v, of_midpoint, own) for v, own in enumerate(of_parent)]

        def tags() -> Array:
            axes = [child(middle[k], shape[k]) for k in range(problem.size)]
            radii = [height + slack for height in child(new, old)]
            vertices = list(zip(*axes, strict=True))
            rejected = cones.is_rejected(vertices, radii, child(new_weight, old_weights))
            return jnp.where(live & ~rejected, replaced, CLOSED)

        return staged(tags)

    def done(self, problem: Problem, state: Search) -> Array:
        return super().done(problem, state) | ~state.lows.on_lattice

    def grown(self, state: Search) -> tuple[Self, Search] | None:
        if state.lows.on_lattice or int(state.pool.size) == 0:
            return super().grown(state)
        records, pool = self.records.refined(state.pool)
        findings = state.lows._replace(on_lattice=np.True_)
        return dataclasses.replace(self, records=records), state._replace(pool=pool, lows=findings)

    def bounds_of(self, problem: Problem, state: Search, popped: Popped) -> Array:
        bounds = self._lower_bounds(problem, self.records.read(state.pool, popped), state.tally.fun)
        return bounds - self._rounding(bounds)

    def result(self, problem: Problem, state: Search) -> Result:
        best, findings = state.tally.fun, state.lows
        rejected_bound = best - self._gap(best)[0]
        open_bound = self.open_bound(problem, state)
        bound = jnp.minimum(rejected_bound, open_bound)
        contradicted = best < -findings.least_possible
        bound = jnp.where(findings.defined & ~contradicted, bound, -jnp.inf)
        unfinished = open_bound < jnp.inf
        status = first_status(
            (contradicted, Status.LIPSCHITZ_TOO_SMALL),
            (best - bound <= self.tol, Status.PROVED_GIVEN_LIPSCHITZ),
            (unfinished & (state.tally.nfev < problem.max_evals), Status.POOL_FULL),
            (4 * self._rounding(best) > self.tol, Status.PRECISION),
            (unfinished, Status.MAX_EVALS),
            otherwise=Status.PARTLY_UNDEFINED,
        )
        return state.tally.result(problem, status, bound)


def _norm(vector: Any) -> Any:
    """The Euclidean norm, without overflow or underflow in the squares."""
    xp = namespace(vector)
    scale = xp.abs(vector).max()
    return scale * xp.sqrt(xp.square(vector / xp.where(scale > 0, scale, 1)).sum())


def _any(flags: Array) -> Array:
    # Folding whole rows first keeps the reduction in vector registers.
    rows = flags.reshape(-1, min(32, flags.size)).astype(jnp.int32)
    return total(rows).sum() > 0 if len(rows) <= 32 else flags.any()


def _midpoint(words: Array, edge: Array) -> Array:
    first, second = edge_ends(edge)
    ends = ((first == v) | (second == v) for v in range(words.shape[1]))
    return total(jnp.where(is_end, words[:, v] >> 1, 0) for v, is_end in enumerate(ends))


def _weighed(parent: Vertices, midpoint: Vertices, edge: Array) -> tuple[Vertices, Vertices]:
    """For the weight rule: the ends of the edge gain one, modulo n, and the midpoint has one."""
    if parent.weights is None:
        return parent, midpoint
    first, second = edge_ends(edge)
    vertex = np.arange(len(parent.weights), dtype=np.int32)[:, None]
    raised = jnp.where(parent.weights + 1 < len(vertex) - 1, parent.weights + 1, 0)
    weights = jnp.where((vertex == first) | (vertex == second), raised, parent.weights)
    return parent._replace(weights=weights), midpoint._replace(weights=jnp.ones_like(edge))


def _replaced_vertices(edge: Array, heights: Array) -> Array:
    """The vertex that each child loses. The one that keeps the lower end is searched first."""
    first, second = edge_ends(edge)
    lead = total(
        jnp.where(first == v, height, jnp.where(second == v, -height, 0))
        for v, height in enumerate(heights)
    )
    return jnp.where((lead < 0) == np.array([[True], [False]]), first, second)


def _is_hopeless(shape: Array, parent: Vertices, midpoint: Vertices) -> Array:
    """Small simplices without a finite value. No cone will ever reject them."""
    small = jnp.square(shape).sum(axis=0).max(axis=0) < 2.0 ** (-24 / len(shape))
    return small & (parent.values == jnp.inf).all(axis=0) & (midpoint.values == jnp.inf)
