"""Substitute the lines, from a weighted sum of nodes back to the variables.

Everything is in deviations from the centres of the forward pass, so offsets and biases drop out.
A step says that a node's deviation is its factors times those of its operands, within an error.
Any weights give a valid plane. The errors already allow for the rounding of this pass, so it needs
no margins of its own until the end.

Weights are [copy, column, row]. Each column belongs to a lane, and its copies share that lane.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.bounding.linear.lines import Kink
from jaxopt_bb.bounding.linear.tape import VARIABLES, Link, Tape, on_last_axis
from jaxopt_bb.graph.dense import Dense
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.matrices import Matrix, times
from jaxopt_bb.runtime import clock


class Bend(NamedTuple):
    """On the side that a kink points to, its line may turn about the kink."""

    kink: Kink
    slope: Array  # of the chord
    turn: Array  # the slope that is used instead, less that of the chord; zero unless it is open
    centre: Array  # of the switch
    is_open: Array


class Step(NamedTuple):
    """The line of one group. Arrays are [lane, row], where either axis may have length 1."""

    factors: Sequence[Any]  # None for an operand without a part in it
    error: Array | None = None  # None if it is left to the steps that read this one
    bend: Bend | None = None


class Plane(NamedTuple):
    """constant + slopes . u, where u runs from -1 to 1 along each side of the box."""

    constant: Array  # -inf if there is no plane
    slopes: Array  # with the variables last

    @property
    def least(self) -> Array:
        reach = rounding.above_sum(abs(self.slopes).sum(axis=-1), self.slopes.shape[-1])
        return rounding.down(self.constant - reach)


def of_lanes(table: Any, lanes: Array | None) -> Any:
    if lanes is None or np.ndim(table) == 0 or len(table) == 1:
        return table
    return table.take(lanes, axis=0) if xp.is_numpy else xp.take(table, lanes, axis=0, mode="clip")


def _dot(weights: Array, table: Array) -> Array:
    if xp.is_numpy and table.shape == weights.shape[1:]:
        return np.einsum("kcr,cr->kc", weights, table)
    return (weights * table).sum(axis=-1)


def _through_product(dense: Dense, matrix: Array, weights: Array) -> Array:
    if dense.vectors == 1:
        return on_last_axis(weights, matrix)
    found = times(matrix.T, weights.reshape(-1, dense.rows, dense.vectors))
    return found.reshape(*weights.shape[:-1], -1)


class Steps:
    """The lines on a batch of boxes, as far as the forward pass has come."""

    def __init__(self, tape: Tape, matrices: Sequence[Matrix], radius: Array) -> None:
        self.tape, self.matrices, self.radius = tape, matrices, radius  # [lane, variable]
        self.of_source: dict[int, Step] = {}

    def substituted(
        self,
        seeds: Sequence[tuple[Sequence[Link], Array]],
        lanes: Array | None,
        turns: Mapping[int, Array] | None = None,
        seen: dict[int, Array] | None = None,
    ) -> Plane:
        """A plane under the weighted sum of the deviations, less their pending errors.

        `turns` replace those of the kinks, by column. `seen` gets the weights of each step.
        """
        pending: dict[int, Array] = {}

        def hand_on(links: Sequence[Link], weights: Array) -> None:
            for link in links:
                own = link.pulled(weights)
                pending[link.source] = pending[link.source] + own if link.source in pending else own

        for links, weights in seeds:
            hand_on(links, weights)
        constant = xp.zeros(seeds[0][1].shape[:-1], self.radius.dtype)
        for source, (factors, error, bend) in reversed(self.of_source.items()):
            if (weights := pending.pop(source, None)) is None:
                continue
            clock.check()
            if isinstance(dense := self.tape.group(source).operation, Dense):
                weights = _through_product(dense, dense.matrix(self.matrices).centre, weights)
            if error is not None:
                constant = constant - _dot(abs(weights), of_lanes(error, lanes))
                if seen is not None:
                    seen[source] = weights
            if bend is not None:
                tilt = (xp.maximum if bend.kink.height > 0 else xp.minimum)(weights, 0)
                tilt *= turns[source] if turns else of_lanes(bend.turn, lanes)
                constant = constant + _dot(tilt, of_lanes(bend.centre, lanes))
            for place, (links, factor) in enumerate(
                zip(self.tape.links[source], factors, strict=True)
            ):
                if factor is None or not links:
                    continue
                is_one = isinstance(factor, int) and factor == 1
                own = weights if is_one else weights * of_lanes(factor, lanes)
                if bend is not None and bend.kink.switch[place] > 0:
                    own += tilt
                elif bend is not None:
                    own -= tilt
                hand_on(links, own)
        return self._plane(constant, pending.get(VARIABLES), of_lanes(self.radius, lanes))

    @staticmethod
    def _plane(constant: Array, weights: Array | None, radius: Array) -> Plane:
        if weights is None:
            weights = xp.zeros((*constant.shape, radius.shape[-1]), radius.dtype)
        slopes = weights * radius
        doubt = rounding.of_linear_bounds(abs(slopes).sum(axis=-1) + abs(constant), 0)
        is_known = doubt < np.inf
        return Plane(
            xp.where(is_known, constant - doubt, -np.inf), xp.where(is_known[..., None], slopes, 0)
        )
