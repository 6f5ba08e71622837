"""Planes under weighted sums of the outputs, and the parts of a box that they rule out."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_bb.arrays.host import Array, fori_loop, larger, smaller, xp
from jaxopt_bb.arrays.pytrees import select
from jaxopt_bb.bounding.linear import tuning
from jaxopt_bb.bounding.linear.backward import Plane, Steps, of_lanes
from jaxopt_bb.bounding.linear.forms import Linear
from jaxopt_bb.bounding.linear.forward import Forward
from jaxopt_bb.bounding.linear_program import row_weights
from jaxopt_bb.intervals import rounding

_TUNING_STEPS = 3
_FIRST_SHARE = 0.5  # of the range of a slope; later steps are shorter


class Window(NamedTuple):
    """The part of a box that is left, in u, as [..., variable]. It is empty if the ends cross."""

    low: Array
    high: Array

    @property
    def is_empty(self) -> Array:
        return (self.low > self.high).any(axis=-1)

    def within(self, other: "Window") -> "Window":
        return Window(xp.maximum(self.low, other.low), xp.minimum(self.high, other.high))


def under_sum(
    steps: Steps,
    outputs: Linear,
    weights: Array,
    lanes: Array | None,
    turns: Mapping[int, Array] | None = None,
    seen: dict[int, Array] | None = None,
) -> Plane:
    """A plane under the outputs times weights [copy, column, output]."""
    centre, pending, size = (
        of_lanes(x.T, lanes) for x in (outputs.centre, outputs.pending, outputs.size)
    )
    count = weights.shape[-1] + steps.tape.most_readers
    doubt = abs(weights) * (pending + rounding.of_linear_bounds(size, count))
    doubt = rounding.above_sum(xp.where(weights == 0, 0, doubt).sum(axis=-1), count)
    lost, slopes = steps.substituted([(steps.tape.of_outputs, weights)], lanes, turns, seen)
    return Plane.of(rounding.down(lost - doubt) + (weights * centre).sum(axis=-1), slopes)


def window_below(plane: Plane, ceiling: Array) -> Window:
    """Where the plane may be at most the ceiling. On a new face it is strictly above."""
    room = rounding.up(ceiling - plane.least)[..., None]
    reach = rounding.up(room / abs(plane.slopes), 2 * rounding.QUOTIENT)
    reach = reach + rounding.of_lines(xp.ones((), reach.dtype))
    is_empty = room < 0
    return Window(
        xp.where(is_empty, 2, xp.where(plane.slopes < 0, larger(1 - reach, -1), -1)),
        xp.where(is_empty, -2, xp.where(plane.slopes > 0, smaller(reach - 1, 1), 1)),
    )


def multipliers(planes: Plane, limits: Array) -> Array:
    """Weights of at least zero for planes [each, column]: those of some entries, and then of rows.

    They come from: minimize t, where no entry is above t and no row above its limit.
    """
    count = len(planes.constant) - len(limits)
    entries, rows = Plane(*(x[:count] for x in planes)), Plane(*(x[count:] for x in planes))
    usable = entries.constant > -np.inf
    reach = abs(entries.slopes).sum(axis=-1)
    least, most = (xp.where(usable, entries.constant + s * reach, -np.inf).max(0) for s in (-1, 1))
    # The range of t is wider than need be, so that only the entries hold it up.
    centre, radius = (most + least) / 2, (most - least) + rounding.of_lines(abs(most) + 1)
    centre, radius = (xp.where(usable.any(axis=0), own, 1) for own in (centre, radius))
    slopes = xp.concatenate([xp.zeros_like(entries.slopes[:1]), planes.slopes])
    ones = xp.ones_like(entries.constant)
    of_t = radius * xp.concatenate([ones[:1], -ones, xp.zeros_like(rows.constant)])
    high = xp.concatenate([np.inf * ones[:1], centre - entries.constant, limits - rows.constant])
    matrix = xp.concatenate([xp.swapaxes(slopes, 1, 2), of_t[:, None]], axis=1)
    weights = row_weights(matrix, xp.full_like(high, -np.inf), smaller(high, np.inf))
    weights = xp.where((weights > 0) & (weights < np.inf) & (high < np.inf), weights, 0)[1:]
    # Only their ratios count, and none may be so small that it underflows.
    weights = weights / larger(weights.max(axis=0), rounding.precision(high.dtype).tiny)
    return xp.where(weights > rounding.precision(high.dtype).eps ** 2, weights, 0)


class Tuned(NamedTuple):
    """By column."""

    least: Array  # of the weighted sum
    window: Window
    slopes: Array
    weights: Mapping[int, Array]  # of each step, in the first plane


def tuned(forward: Forward, outputs: Linear, weights: Array, lanes: Array, ceiling: Array) -> Tuned:
    """Planes under the outputs times weights [column, output], and where all are low enough."""
    steps, given = forward.steps, [xp.zeros_like(x.interval.low) for x in forward.given]

    def substituted(turns: Mapping[int, Array]) -> tuple[Plane, dict[int, Array]]:
        seen: dict[int, Array] = {}
        return under_sum(steps, outputs, weights[None], lanes, turns, seen), seen

    def step(number: Array, carry: tuple[Any, Tuned]) -> tuple[Any, Tuned]:
        turns, (least, window, *first) = carry
        plane, seen = substituted(turns)
        if turns and not (xp.is_numpy and number == _TUNING_STEPS):
            share = _FIRST_SHARE / (xp.asarray(number).astype(least.dtype) + 1)
            turns = tuning.turned(steps, given, lanes, turns, (plane, seen), share)
        own = [plane.slopes[0], seen]
        first = (first if number else own) if xp.is_numpy else select(number == 0, own, first)
        low, high = window_below(plane, ceiling)
        window = window.within(Window(low[0], high[0]))
        return turns, Tuned(xp.maximum(least, plane.least[0]), window, *first)

    # Every plane is made in the loop, so that XLA compiles the pass once.
    turns, dtype = tuning.first_turns(steps, lanes), weights.dtype
    ones = xp.ones((lanes.size, steps.radius.shape[1]), dtype)
    shapes = {} if xp.is_numpy else jax.eval_shape(substituted, turns)[1]
    unseen = jax.tree.map(xp.zeros_like, shapes)
    start = Tuned(xp.full(lanes.size, -np.inf, dtype), Window(-ones, ones), ones, unseen)
    return fori_loop(1 + _TUNING_STEPS * bool(turns), step, (turns, start))[1]
