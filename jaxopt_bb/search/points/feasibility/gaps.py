"""How a point stands to the limits of each constraint."""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, larger, xp
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.intervals import arithmetic
from jaxopt_bb.intervals.interval import MAY_JUMP, Interval
from jaxopt_bb.intervals.precise import Precise
from jaxopt_bb.intervals.rounding import PLAY, narrowed, precision
from jaxopt_bb.problem import decimals
from jaxopt_bb.problem.problem import Problem


class Gaps(NamedTuple):
    """Each constraint less the nearer of its limits, with the sign that makes a miss positive."""

    sign: Array  # 1 if that limit is the upper one, and otherwise -1
    excess: Interval
    room: Array  # between the two limits
    play: Array  # what another reading of the decimals can make up
    is_exact: Array  # its value is one float
    is_defined: Array

    @classmethod
    def at(
        cls, problem: Problem, rows: Enclosure, x: Array, spares_no_time: bool = False
    ) -> "Gaps":
        constraints = problem.constraints
        assert constraints is not None
        # A bound is a typed decimal too.
        on_face = (x == problem.lower) | (x == problem.upper)
        values = rows.precisely(x, xp.where(on_face, decimals.radii(x), 0), spares_no_time)
        words, found = values.words, values.range
        low, high, flaws = (end[:, 0] for end in (found.low, found.high, found.flaws))
        middle = xp.where(words.error[:, 0] < np.inf, words.head[:, 0], low / 2 + high / 2)
        lower, upper = constraints.lower, constraints.upper
        halfway = lower / 2 + upper / 2
        is_upper = (lower == -np.inf) | ((upper < np.inf) & (middle.astype(x.dtype) > halfway))
        limit = xp.where(is_upper, upper, lower)
        finite = xp.where(xp.isfinite(limit), limit, 0)[:, None]
        wide = finite.astype(low.dtype)
        gap = values.less(
            Precise.of(Interval(wide, wide), decimals.radii(finite).astype(low.dtype))
        )
        least, most = narrowed(gap.range.low[:, 0], gap.range.high[:, 0], x.dtype)
        least, most = xp.where(is_upper, least, -most), xp.where(is_upper, most, -least)
        # An infinite limit is met by every number, or by none.
        beyond = xp.where(is_upper, -limit, limit)
        ends = (xp.where(xp.isfinite(limit), end, beyond) for end in (least, most))
        return cls(
            xp.where(is_upper, 1, -1).astype(x.dtype),
            Interval(*ends),
            _room(lower, upper),
            (PLAY * gap.words.play[:, 0]).astype(x.dtype),
            low == high,
            flaws <= MAY_JUMP,
        )

    @property
    def miss(self) -> Array:
        """No less than the distance to the limits, and 0 if the constraint holds."""
        miss = larger(larger(self.excess.high, 0), larger(-self.excess.low - self.room, 0))
        return xp.where(self.is_defined, miss, np.inf)

    @property
    def may_hold(self) -> Array:
        return self.is_defined & (self.excess.low <= 0) & (-self.excess.high <= self.room)

    def moved(self, change: Interval) -> "Gaps":
        """After such a change of each constraint's value."""
        signed = Interval(
            xp.where(self.sign > 0, change.low, -change.high),
            xp.where(self.sign > 0, change.high, -change.low),
        )
        low, high, _ = arithmetic.add(self.excess, signed)
        is_free = self.excess.high == -np.inf
        ends = (xp.where(is_free, -np.inf, end) for end in (low, high))
        return self._replace(excess=Interval(*ends))


def _room(lower: Array, upper: Array) -> Array:
    """No more than the distance between the limits."""
    return xp.where(lower < upper, (upper - lower) * (1 - 2 * precision(lower.dtype).eps), 0)
