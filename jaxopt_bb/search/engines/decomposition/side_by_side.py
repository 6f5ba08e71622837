"""Branch and bound on many small parts at once, on NumPy or compiled.

Each part has a stack of boxes, a best point and a tolerance of its own, and gets equally many lanes
of every step. The bounds are the first-order ones of the ordinary search. The centres of the boxes
close in on a minimum as fast as the bounds do, so no local search is needed.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxopt_bb.arrays.barriers import stage
from jaxopt_bb.arrays.host import Array, with_entry, xp
from jaxopt_bb.bounding.assessment import assess_without_constraints
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.graph.evaluation.disjoint import SideBySide
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.search.boxes.frontier import cut_into_lanes
from jaxopt_bb.search.boxes.minimum import stuck_boxes
from jaxopt_bb.search.boxes.overflow import overflows
from jaxopt_bb.search.engines.decomposition.findings import Findings
from jaxopt_bb.search.engines.decomposition.structure import Batch
from jaxopt_bb.search.points.verification import upper_bounds

# Many parts share one tolerance, so each goes on until cutting can gain only this share of the
# rounding error at a point.
_SHARE_OF_NOISE = 0.125


class Stacks(NamedTuple):
    """The open boxes of each part. The field names are part of the checkpoint format."""

    records: Array  # [row, part, place], with the rows of `Boxes`
    sizes: Array

    @classmethod
    def seeded(cls, problem: Problem, batch: Batch, capacity: int) -> "Stacks":
        low, high = problem.lower[batch.variables], problem.upper[batch.variables]
        unknown = xp.full((1, batch.parts.size), -np.inf, low.dtype)
        roots = xp.concatenate([low, high, (high > low).astype(low.dtype), unknown])
        return cls(roots[..., None], xp.ones(batch.parts.size, np.int32)).widened(capacity)

    @property
    def capacity(self) -> int:
        return self.records.shape[-1]

    def widened(self, capacity: int) -> "Stacks":
        padding = ((0, 0), (0, 0), (0, capacity - self.capacity))
        return self._replace(records=xp.pad(self.records, padding))

    def has_room(self, lanes: int) -> Array:
        """For each part, whether the pieces of a step are sure to fit."""
        return xp.maximum(self.sizes - lanes // 2, 0) + lanes <= self.capacity

    @property
    def least_bounds(self) -> Array:
        is_used = np.arange(self.capacity, dtype=np.int32) < self.sizes[:, None]
        return xp.where(is_used, self.records[-1], np.inf).min(axis=1)


def _whole_log2(counts: Array) -> Array:
    return np.frexp(counts)[1] - 1 if xp.is_numpy else 31 - lax.clz(counts)


def _popped(stacks: Stacks, domain: Domain, lanes: int) -> tuple[Stacks, Boxes, Array]:
    """The stacks less some boxes, pieces of those in all lanes, and the lanes in use."""
    count, lane = stacks.sizes.size, np.arange(lanes, dtype=np.int32)
    taken = xp.where(stacks.has_room(lanes), xp.minimum(stacks.sizes, lanes // 2), 0)
    levels = _whole_log2(lanes // xp.maximum(taken, 1))[:, None]
    places = xp.maximum(stacks.sizes[:, None] - 1 - (lane >> levels), 0)
    starts = np.arange(count, dtype=np.int32)[:, None] * stacks.capacity
    rows = stacks.records.reshape(len(stacks.records), -1)
    parents = Boxes.of_records(xp.take(rows, (starts + places).ravel(), axis=1))
    boxes = cut_into_lanes(domain, parents, xp.repeat(levels[:, 0], lanes))
    return stacks._replace(sizes=stacks.sizes - taken), boxes, lane < taken[:, None] << levels


@stage
def _pushed(stacks: Stacks, boxes: Boxes, kept: Array) -> Stacks:
    """The least bound goes on top."""
    count, lanes = kept.shape
    order = xp.argsort(xp.where(kept, -boxes.bound.reshape(kept.shape), np.nan), axis=1)
    part, lane = np.arange(count, dtype=np.int32)[:, None], np.arange(lanes, dtype=np.int32)
    added, records = kept.sum(axis=1, dtype=np.int32), xp.vstack(boxes)
    sources, targets = order.astype(np.int32) + part * lanes, stacks.sizes[:, None] + lane
    if xp.is_numpy:
        (owners, _), is_used = np.nonzero(used := lane < added[:, None]), used
        changed = with_entry(
            stacks.records, (..., owners, targets[is_used]), records[:, sources[is_used]]
        )
    else:
        # A part without room has nothing to add, and its lanes land above its top or are dropped.
        changed = stacks.records.at[:, part, targets].set(records[:, sources], mode="drop")
    return Stacks(changed, stacks.sizes + added)


def offered(findings: Findings, batch: Batch, points: Array, values: Array) -> Findings:
    """Take these points [place, part] into the findings where they are better."""
    owners = np.broadcast_to(np.arange(batch.parts.size), batch.variables.shape)
    return findings.offered(batch.sense, batch.parts, values, batch.variables, owners, points)


def stepped(
    problem: Problem,
    enclosure: Enclosure,
    batch: Batch,
    state: tuple[Stacks, Findings],
    tolerances: Array,
    lanes: int,
) -> tuple[Stacks, Findings]:
    """One step for every part of the batch. `tolerances` is [sense, part]."""
    (stacks, findings), own = state, (batch.sense, batch.parts)
    domain = dataclasses.replace(problem.domain, integers=tuple(range(batch.integers)))
    lower, upper = (
        xp.repeat(end[batch.variables], lanes, axis=1) for end in (problem.lower, problem.upper)
    )
    in_lanes = dataclasses.replace(problem, lower=lower, upper=upper, domain=domain)
    stacks, boxes, live = _popped(stacks, domain, lanes)
    found = assess_without_constraints(in_lanes, SideBySide(enclosure.of(batch.outputs)), boxes)

    def least(values: Array, where: Array) -> Array:
        return xp.where(where, values, np.inf).min(axis=1)

    values = xp.where(live, upper_bounds(found.at_centre).reshape(live.shape), np.inf)
    leaders = xp.argmin(values, axis=1) + lanes * np.arange(len(live))
    findings = offered(findings, batch, found.centre[:, leaders], values.min(axis=1))

    bound, best = found.boxes.bound.reshape(live.shape), findings.best[own][:, None]
    is_rejected = (bound >= best - tolerances[own][:, None]) & (best < np.inf) | overflows(bound)
    rounding, stuck = (x.reshape(live.shape) for x in stuck_boxes(found, _SHARE_OF_NOISE))
    kept = live & ~is_rejected & ~stuck
    stacks = _pushed(stacks, found.boxes, kept)
    is_loose = live & ~is_rejected & stuck & ~rounding
    return stacks, findings.updated(
        *own,
        closed=xp.minimum(findings.closed[own], least(bound, live & ~kept)),
        open=stacks.least_bounds,
        has_uncuttable=findings.has_uncuttable[own] | is_loose.any(axis=1),
    )
