"""From what is known about the parts to what is known about the function.

The lower bound is the plain enclosure of the outer expression over the ranges of the parts. It
holds whatever that expression is. The tolerances and the choice of the point only make it tight.
"""

import dataclasses
import itertools

import numpy as np

from jaxopt_bb.arrays.host import Array, larger, smaller, with_entry, xp
from jaxopt_bb.arrays.pytrees import pytree, static
from jaxopt_bb.arrays.segments import Segments
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.model import Model
from jaxopt_bb.graph.nodes import Nodes
from jaxopt_bb.intervals import arithmetic
from jaxopt_bb.intervals.interval import MAY_BE_UNDEFINED, Interval
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tolerance import Tolerance
from jaxopt_bb.search.engines.decomposition.findings import Findings
from jaxopt_bb.search.engines.decomposition.remainder import SHARE_OF_REMAINDER, Remainder
from jaxopt_bb.search.engines.decomposition.structure import LEAST, MOST, Structure
from jaxopt_bb.search.points.verification import upper_bounds

# All parts together get this share of the tolerance. What neither they nor the remainder get is
# left for rounding.
_SHARE_OF_PARTS = 0.8 * (1 - SHARE_OF_REMAINDER)


def _between(low: Array, high: Array) -> Interval:
    """An interval as the rules expect it, even for a part that has no value."""
    largest = precision(low.dtype).largest
    low = smaller(low, largest)
    return Interval(low, larger(larger(high, low), -largest))


def _total(terms: Interval, rest: Interval) -> Interval:
    return arithmetic.add(arithmetic.reduce_sum(terms, 0), rest)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Outer:
    objective: Enclosure
    tol: Tolerance
    rest: Interval  # on the whole box
    structure: Structure = static()

    @classmethod
    def of(cls, problem: Problem, model: Model, tol: Tolerance, structure: Structure) -> "Outer":
        corners = problem.lower[:, None], problem.upper[:, None]
        rest = model.objective.of(structure.rest).values(*corners)
        return cls(model.objective, tol, Interval(rest.low, rest.high), structure)

    def _ranges(self, findings: Findings) -> Interval:
        """Each part's range in two lanes: all values, and those between its two best points."""
        bound, best = findings.bound, findings.best
        seen = xp.where(best < np.inf, best, bound)
        most_seen = xp.where(self.structure.is_nested, -seen[MOST], seen[LEAST])
        return _between(
            xp.stack([bound[LEAST], seen[LEAST]], axis=1),
            xp.stack([-bound[MOST], most_seen], axis=1),
        )

    def _summands(self, findings: Findings) -> Interval:
        """The parts' ranges in one lane.

        A part may be NaN somewhere, and a power can make a number of that.
        """
        ranges = self._ranges(findings).each(lambda end: end[:, :1])
        if not self.structure.is_nested.any():
            return ranges
        ranges = ranges._replace(flaw=xp.full_like(ranges.low, MAY_BE_UNDEFINED))
        return self.objective.of(self.structure.outer).values_given(ranges)._replace(flaw=None)

    def bound(self, findings: Findings) -> Array:
        has_no_value = (findings.bound[LEAST] == np.inf) & ~self.structure.is_nested
        total = _total(self._summands(findings), self.rest).low[0]
        return xp.where(has_no_value.any(), np.inf, total)

    def _allowed_gap(self, low: Array, high: Array) -> Array:
        """No more than the tolerance at any best value between these."""
        relative = smaller(self.tol.relative_gap(low, high), precision(low.dtype).largest)
        unit = xp.where(high < np.inf, self.tol.unit(high), self.tol.least_rise)
        return xp.maximum(self.tol.absolute * unit, relative)

    def tolerances(self, findings: Findings) -> Array:
        """[sense, part]: gaps that together leave the function no more than its share."""
        structure, ranges = self.structure, self._ranges(findings)
        values, steepness = ranges, xp.ones_like(findings.best)
        if structure.is_nested.any():
            values, slopes = self.objective.of(structure.outer).slopes(ranges.low, ranges.high)
            # An extreme in the direction in which the function only rises does not matter.
            steepness = larger(xp.stack([slopes.high[:, 0], -slopes.low[:, 0]]), 0)
        lowest, seen = values.low.sum(axis=0)
        is_asked = np.stack([np.ones_like(structure.is_nested), structure.is_nested])
        seen = xp.where(((findings.best == np.inf) & is_asked).any(), np.inf, seen)
        gap = self._allowed_gap(lowest + self.rest.low[0], seen + self.rest.high[0])
        shares = (_SHARE_OF_PARTS * structure.sizes / structure.sizes.sum()).astype(gap.dtype)
        return xp.where(steepness > 0, gap * shares / steepness, np.inf)

    def point(self, findings: Findings) -> Array:
        """The best that the parts' best points give together."""
        structure = self.structure
        if not structure.is_nested.any():
            return findings.x[LEAST]
        wants_most = xp.append(self._wanted_senses(findings), False)[structure.part_of]
        return xp.where(wants_most, findings.x[MOST], findings.x[LEAST])

    def _wanted_senses(self, findings: Findings) -> Array:
        """From the top down, each operation tells its operands which of their ends it needs."""
        outer, groups = self.structure.outer, self.structure.outer_groups
        tables = [outer.graph.operands_of(nodes) for nodes in groups]
        every: Nodes = np.unique(np.concatenate([outer.variables, *groups, *map(np.ravel, tables)]))
        seen = self._ranges(findings).each(lambda end: end[:, 1:])
        found = self.objective.of(outer.others(tuple(every.tolist()))).values(seen.low, seen.high)
        ends, wants_most = (found.low[:, 0], found.high[:, 0]), xp.zeros(every.size, bool)
        for nodes, table in zip(reversed(groups), reversed(tables), strict=True):
            operation, places = outer.graph.operation_of(nodes), np.searchsorted(every, table)
            wanted = wants_most[np.searchsorted(every, nodes)][:, None]
            if operation is not ops.SUM:
                corners = np.array([*itertools.product((False, True), repeat=table.shape[1])])
                operands = xp.where(corners[:, None], ends[MOST][places], ends[LEAST][places])
                values = operation.value(*xp.moveaxis(operands, -1, 0))
                merits = xp.where(wanted.T, -values, values)
                wanted = xp.asarray(corners)[xp.argmin(smaller(merits, np.inf), axis=0)]
            wants_most = with_entry(wants_most, places, xp.broadcast_to(wanted, places.shape))
        return wants_most[np.searchsorted(every, outer.variables)]

    def remainder(self, findings: Findings) -> Remainder:
        """A summand is settled if searching its variables again could not narrow its gap."""
        structure, x = self.structure, self.point(findings)
        low = self._summands(findings).low[:, 0]
        at_x = self.objective.of(structure.summands).values(x[:, None], x[:, None])
        high = upper_bounds(at_x)[:, 0]
        gaps = arithmetic.sub(_between(high, high), _between(low, low)).high

        by_summand = Segments.of(structure.summand_of, low.size)

        def in_any_part(flags: Array) -> Array:
            counts = by_summand.sum(flags.any(axis=0).astype(np.int32))
            return counts > 0

        # The ends of a part may be no extremes of the outer expression, or outside its domain.
        ranges = self._ranges(findings).each(lambda end: end[:, 1:])
        expected = self.objective.of(structure.outer).values(ranges.low, ranges.high).low[:, 0]
        gap = self._allowed_gap(low.sum() + self.rest.low[0], high.sum() + self.rest.high[0])
        noise = (at_x.high - at_x.low)[:, 0]
        is_missed = ~(high - expected <= gap / low.size + noise + noise)
        is_settled = ~in_any_part(findings.is_open) & ~is_missed & (high < np.inf)
        slack = arithmetic.reduce_sum(Interval(*[xp.where(is_settled, gaps, 0)] * 2), 0).high
        is_part_free = xp.append(~is_settled[structure.summand_of], False)
        is_free = is_part_free[structure.part_of] | structure.is_in_rest
        return Remainder(is_free, x, slack, self.bound(findings))
