"""Bound each case of the objective by itself. A column is one case in one lane.

The planes of its entries and of the constraints make a small linear program, whose multipliers
weigh them. That sum is substituted anew, since its terms may cancel, and then tuned.
"""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, with_entry, xp
from jaxopt_bb.bounding.linear import blame, planes, ranges
from jaxopt_bb.bounding.linear.backward import Plane
from jaxopt_bb.bounding.linear.forward import Forward
from jaxopt_bb.bounding.linear.layout import Layout
from jaxopt_bb.bounding.linear.planes import Window
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.interval import MAY_JUMP, UNDEFINED


class Outcome(NamedTuple):
    """Outside its window, a column has no feasible point with a value up to the level."""

    bound: Array  # [column]
    window: Window
    blame: Array  # by lane; see `blame.of_sides`


class Cases:
    """`limits` are those of the rows, as a column."""

    def __init__(self, layout: Layout, forward: Forward, limits: Array, level: Array) -> None:
        self._layout, self._forward, self._limits, self._level = layout, forward, limits, level
        self.values, self._outputs = forward.outputs()
        self._lanes = self._outputs.centre.shape[1]
        self._case, self._lane = np.divmod(np.arange(layout.cases * self._lanes), self._lanes)
        self._members = layout.members(self._case)
        self._each = self._planes_of_outputs() if len(self._members) > 1 else None

    def _planes_of_outputs(self) -> Plane:
        """[output, lane]"""
        count, steps = len(self._outputs.centre), self._forward.steps
        at_once = (
            4 * ranges.columns_at_once(steps.tape.widest, self._lanes) if xp.is_numpy else count
        )
        units = np.eye(count, dtype=self._level.dtype)[:, None]
        parts = [
            planes.under_sum(steps, self._outputs, xp.repeat(own, self._lanes, axis=1), None)
            for own in np.split(units, range(at_once, count, at_once))
        ]
        return Plane(*map(xp.concatenate, zip(*parts, strict=True)))

    def _by_single_outputs(self) -> tuple[Array, Window]:
        layout, level, lane = self._layout, self._level, self._lane
        least = xp.where(self.values.flaws == UNDEFINED, np.inf, self.values.low)
        shape = lane.size, len(self._forward.radius)
        window = Window(*(xp.full(shape, end, level.dtype) for end in (-1, 1)))
        if self._each is not None:
            least = xp.maximum(least, self._each.least)
            ceilings = xp.concatenate([xp.broadcast_to(level, (layout.first_row, 1)), self._limits])
            low, high = (
                end[self._members, lane] for end in planes.window_below(self._each, ceilings)
            )
            window = Window(low.max(axis=0), high.min(axis=0))
        is_infeasible = (least[layout.first_row :] > self._limits).any(axis=0)
        bound = least[self._members[: layout.entries], lane].max(axis=0)
        is_void = is_infeasible[lane]
        if layout.replaces_nan:
            flaws = self.values.flaws[: layout.first_row - layout.entries]
            is_void |= (self._case == layout.cases - 1) & (flaws <= MAY_JUMP).all(axis=0)[lane]
        return xp.where(is_void, np.inf, bound), window

    def _combined(self, columns: np.ndarray) -> Outcome:
        """At a feasible point, the weighted sum is at most share * objective + allowed."""
        entries, level, limits = self._layout.entries, self._level, self._limits
        members, lanes = self._members[:, columns], self._lane[columns]
        weights = xp.ones(members.shape, level.dtype)
        if self._each is not None:
            weights = planes.multipliers(Plane(*(x[members, lanes] for x in self._each)), limits)
        share = weights[:entries].sum(axis=0)
        terms = xp.where(weights[entries:] > 0, weights[entries:] * limits, 0)
        allowed = terms.sum(axis=0) + rounding.of_dot_products(abs(terms).sum(axis=0), len(terms))
        ulps = entries + rounding.QUOTIENT + rounding.ARITHMETIC
        ceiling = rounding.up(rounding.up(xp.where(share > 0, share * level, 0), ulps) + allowed)
        none = xp.zeros((lanes.size, len(self._outputs.centre)), level.dtype)
        weights = with_entry(none, (np.arange(lanes.size), members), weights)
        found = planes.tuned(self._forward, self._outputs, weights, lanes, ceiling)
        excess = rounding.down(found.least - allowed)
        if_only_rows = xp.where(excess > 0, np.inf, xp.full_like(excess, -np.inf))
        bound = xp.where(share > 0, rounding.down(excess / share, ulps), if_only_rows)
        blamed = blame.of_sides(self._forward, found.slopes, found.weights, lanes, bound <= level)
        return Outcome(bound, found.window, blamed)

    def outcome(self) -> Outcome:
        """NumPy leaves out the columns that single outputs have settled."""
        (bound, window), level = self._by_single_outputs(), self._level
        blamed = xp.zeros((len(self._forward.radius) + 1, self._lanes), level.dtype)
        columns, at_once = np.arange(bound.size), bound.size
        if xp.is_numpy and self._lanes > 1:  # The bound of a first box may be the answer.
            columns = np.flatnonzero((bound <= level) & ~window.is_empty)
            at_once = 2 * ranges.columns_at_once(self._layout.tape.widest, 1)
        for first in range(0, columns.size, at_once):
            found = self._combined(own := columns[first : first + at_once])
            inner = Window(window.low[own], window.high[own]).within(found.window)
            window = Window(
                *(with_entry(x, own, new) for x, new in zip(window, inner, strict=True))
            )
            bound = with_entry(bound, own, xp.maximum(bound[own], found.bound))
            blamed = blamed + found.blame
        is_empty = window.is_empty | (bound > level) | (bound == np.inf)
        window = window._replace(low=xp.where(is_empty[:, None], np.inf, window.low))
        return Outcome(xp.where(is_empty, xp.maximum(bound, level), bound), window, blamed)
