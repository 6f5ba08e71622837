"""Bound a batch of lifted boxes: propagate, solve the relaxation, move its tangents, and repeat."""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.segments import Segments
from jaxopt_bb.bounding.highs import Highs, Outcome, Solutions
from jaxopt_bb.bounding.lifted_boxes import below
from jaxopt_bb.bounding.planes import (
    POINTS,
    Aggregate,
    Planes,
    pattern_of,
    planes_on,
    spread_points,
)
from jaxopt_bb.bounding.propagation import has_shrunk, is_empty, propagated, sides, tidied
from jaxopt_bb.lifting.columns import Form
from jaxopt_bb.lifting.lift import Lifting
from jaxopt_bb.runtime import clock
from jaxopt_bb.search.engines.relaxed.violations import Violations

_ROUNDS_OF_PROPAGATION = 4
# If rounding leaves a multiplier on an open side, the rows are tilted by this much and solved
# again, up to this many times. The tilt is far more than rounding, and far less than any tolerance.
_TILT, _MOST_TILTS = 1e-10, 2
# A box gets another linear program if new tangents may close this share of its gap, or if it has
# shrunk by this share.
_GAIN_WORTH_A_ROUND, _SHRINKAGE_WORTH_A_ROUND = 0.1, 0.5
_SHARE_OF_ACTIVE = 1e-3  # an active tangent counts as this much nearer, so that it stays
# Estimated microseconds of one pass over the relations: for each kind of relation, and for each
# entry.
_CALLS_PER_KIND, _PER_ENTRY = 900, 0.25


class Nodes(NamedTuple):
    """Lifted boxes, and what their relaxations start from. Lanes are last."""

    ends: np.ndarray
    points: np.ndarray  # of the tangents
    bases: np.ndarray  # of HiGHS, or None
    x: np.ndarray  # the solution of the relaxation; NaN if there is none
    forces: np.ndarray  # on each column: what moving its planes by one would gain

    def at(self, lanes: np.ndarray) -> "Nodes":
        return Nodes(*(field.take(lanes, axis=-1) for field in self))

    def put(self, lanes: np.ndarray, others: "Nodes") -> None:
        for own, theirs in zip(self, others, strict=True):
            own[..., lanes] = theirs


class _Forms(NamedTuple):
    """The columns that are linear in others, in floating point."""

    columns: list[int]
    constants: np.ndarray
    owners: Segments
    operands: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, lifting: Lifting) -> "_Forms":
        forms = {
            c: own for c, own in enumerate(lifting.columns.definitions) if isinstance(own, Form)
        }
        terms = [(i, *term) for i, own in enumerate(forms.values()) for term in own.terms.items()]
        owners, operands, coefficients = np.array(terms, float).reshape(-1, 3).T
        constants = np.array([own.constant for own in forms.values()], float)
        return cls(
            list(forms),
            constants,
            Segments.of(owners, len(forms)),
            operands.astype(int),
            coefficients,
        )


class Relaxer:
    """Bounds and narrows lifted boxes by their linear relaxations, and counts its `work`."""

    def __init__(self, lifting: Lifting) -> None:
        self.lifted, self.pattern = lifting.model, pattern_of(lifting.model)
        self.highs, self.violations = Highs(self.pattern), Violations(lifting, self.pattern)
        self._forms = _Forms.of(lifting)
        of_curves = sum(len(group.with_tangents) for group in self.lifted.curves)
        self._is_of_surface = np.arange(len(self.pattern.touching))[:, None] >= of_curves
        self.anchor: np.ndarray | None = None  # the best point's columns
        kinds = 1 + len(self.lifted.curves) + bool(len(self.lifted.products.result))
        self.overhead = _CALLS_PER_KIND * kinds
        self._lane_work, self._work = _PER_ENTRY * len(self.pattern.rows.owners), 0.0

    @property
    def work(self) -> float:
        return self._work + self.highs.work

    def _count(self, lanes: int, passes: float = 1) -> None:
        self._work += passes * (self.overhead + lanes * self._lane_work)

    def propagated(
        self, ends: np.ndarray, cutoff: float, rounds: int = _ROUNDS_OF_PROPAGATION
    ) -> np.ndarray:
        self._count(ends.shape[1])
        return propagated(self.lifted, below(self.lifted, ends, np.float64(cutoff)), rounds)

    def columns_at(self, x: np.ndarray) -> np.ndarray:
        """All columns at a point of the variables, whether it is feasible or not."""
        values = np.zeros(self.lifted.size)
        values[: x.size] = x.ravel()
        if self.lifted.opaque is not None:
            values[self.lifted.opaque_columns] = self.lifted.opaque.computed(x)[:, 0]
        linear = self._forms
        for _ in range(self.lifted.size):
            before, values = values, self.violations.true_values(values[:, None])[:, 0]
            terms = linear.coefficients * values[linear.operands]
            values[linear.columns] = linear.constants + linear.owners.sum(terms)
            if np.array_equal(before, values, equal_nan=True):
                break
        return values

    def fresh(self, ends: np.ndarray) -> Nodes:
        unknown = np.full((self.lifted.size, ends.shape[1]), np.nan)
        points = np.full((POINTS, len(self.pattern.touching), ends.shape[1]), np.nan)
        return Nodes(ends, points, np.full(ends.shape[1], None), unknown, np.zeros_like(unknown))

    def points_in(self, nodes: Nodes) -> np.ndarray:
        """Tangents that have left the box start afresh. The first is at the best point."""
        low, high, _ = sides(nodes.ends, self.pattern.touching)
        is_inside = (nodes.points >= low) & (nodes.points <= high)
        points = np.where(is_inside, nodes.points, spread_points(self.pattern, nodes.ends))
        if self.anchor is not None:
            anchor = self.anchor[self.pattern.touching, None]
            is_useful = ((anchor >= low) & (anchor <= high)) | self._is_of_surface
            points[0] = np.where(is_useful & np.isfinite(anchor), anchor, points[0])
        return points

    def _moved_points(self, nodes: Nodes, found: Solutions, is_missed: np.ndarray) -> np.ndarray:
        """Each curve that the solution misses gets a tangent there, in place of a distant one."""
        pattern, x = self.pattern, found.x[self.pattern.touching]
        distances = np.stack([pattern.touched.sum(abs(own - x)) for own in nodes.points])
        distances *= np.where(found.weights[pattern.tangent_rows.T] != 0, _SHARE_OF_ACTIVE, 1)
        distances[0] *= _SHARE_OF_ACTIVE if self.anchor is not None else 1
        is_replaced = (np.arange(POINTS)[:, None, None] == distances.argmax(axis=0)) & is_missed
        return np.where(is_replaced[:, pattern.touched.owners], x, nodes.points)

    def _despite_open_sides(
        self, planes: Planes, ends: np.ndarray, found: Solutions, row: Aggregate
    ) -> np.ndarray:
        """Solve again where a coefficient that is lost in rounding meets an open side.

        The column's entries are tilted a little. The new multipliers cancel the tilted entries, and
        so leave the true ones with the sign that keeps the bound finite.
        """
        pattern, objective = self.pattern, int(self.lifted.objective)
        lanes, tilts = np.arange(len(found.bases)), np.zeros_like(found.x)
        for _ in range(_MOST_TILTS):
            low, high, _ = sides(own := ends[:, lanes])
            leaks = (row.least_terms(own) == -np.inf) * ((low > -np.inf) * 1.0 - (high < np.inf))
            leaks[objective] = 0
            is_new = ((leaks != 0) & (tilts[:, lanes] == 0)).any(axis=0) & ~is_empty(own)
            tilts[:, lanes] = np.where(leaks != 0, leaks, tilts[:, lanes])
            if not (lanes := lanes[is_new]).size:
                break
            exact = Planes(*(field[:, lanes] for field in planes))
            signs = pattern.rows.spread(np.sign(found.weights[:, is_new])) * pattern.columns.spread(
                tilts[:, lanes]
            )
            tilted = exact._replace(entries=exact.entries - _TILT * signs * abs(exact.entries))
            found = self.highs.minimized(tilted, ends[:, lanes], objective, found.bases[is_new])
            row = Aggregate.of(pattern, exact, found.weights)
            ends[:, lanes] = tidied(self.lifted, row.narrowed(ends[:, lanes]))
        return ends

    def _round(self, nodes: Nodes, cutoff: float) -> tuple[Nodes, np.ndarray]:
        """The nodes after one program each, and those for which another is worth while."""
        lifted, pattern, objective = self.lifted, self.pattern, int(self.lifted.objective)
        nodes = nodes._replace(points=self.points_in(nodes))
        planes = planes_on(lifted, pattern, nodes.ends, nodes.points)
        found = self.highs.minimized(planes, nodes.ends, objective, nodes.bases)
        self._count(len(nodes.bases))
        row = Aggregate.of(pattern, planes, found.weights)
        ends = tidied(lifted, row.narrowed(nodes.ends))
        if (nodes.ends == -np.inf).any():
            ends = self._despite_open_sides(planes, ends, found, row)
        is_solved = found.outcome == Outcome.SOLVED
        forces = np.where(is_solved, self.violations.forces(found.weights), 0)
        missed = self.violations.of_tangents(found.x)
        gain = np.nansum(missed * self.violations.on_tangents(found.weights), axis=0)
        bound = ends[objective]
        gap = cutoff - bound if cutoff < np.inf else np.maximum(abs(bound), 1)
        has_moved = has_shrunk(nodes.ends, ends, _SHRINKAGE_WORTH_A_ROUND)
        has_moved[objective] = False
        again = ((gain > _GAIN_WORTH_A_ROUND * gap) | has_moved.any(axis=0)) & ~is_empty(ends)
        points = self._moved_points(nodes, found, missed > 0)
        return Nodes(ends, points, found.bases, found.x, forces), again

    def bounded(self, nodes: Nodes, cutoff: float, most_rounds: int) -> Nodes:
        """Points above the cutoff may be lost. The arrays of `nodes` are overwritten."""
        lanes = np.arange(len(nodes.bases))
        for _ in range(most_rounds):
            nodes.ends[:, lanes] = ends = self.propagated(nodes.ends.take(lanes, axis=1), cutoff)
            if not (lanes := lanes[~is_empty(ends)]).size:
                break
            after, again = self._round(nodes.at(lanes), cutoff)
            nodes.put(lanes, after)
            if not (lanes := lanes[again]).size or clock.is_over():
                break
        return nodes
