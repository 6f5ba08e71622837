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

from jaxopt_bb.arrays.host import Array, is_all_below, on_accelerator, xp
from jaxopt_bb.bounding.linear.lines import Bend
from jaxopt_bb.bounding.linear.tape import VARIABLES, Link, Tape, on_last_axis
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.dense import Dense
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.matrices import Matrix, times
from jaxopt_bb.runtime import clock


class Step(NamedTuple):
    """The line of one group. Arrays are [lane, row], where either axis may have length 1."""

    factors: Sequence[Any]  # None for an operand without a part in it
    error: Array | None = None  # None if it is left to the steps that read this one
    bend: Bend | None = None


class Plane(NamedTuple):
    """constant + slopes . u, where u runs from -1 to 1 along each side of the box."""

    constant: Array  # -inf if there is no plane
    slopes: Array  # with the variables last
    least: Array  # on the box

    @classmethod
    def of(cls, constant: Array, slopes: Array) -> "Plane":
        """It allows for a few roundings of each number."""
        reach = on_last_axis(abs(slopes), xp.ones((slopes.shape[-1], 1), slopes.dtype))[..., 0]
        doubt = rounding.of_linear_bounds(abs(constant) + reach, 0)
        lowered = constant - doubt
        least = lowered - (doubt + rounding.above_sum(reach, slopes.shape[-1]))
        if xp.is_numpy and is_all_below(doubt, np.inf):
            return cls(lowered, slopes, least)
        is_known = doubt < np.inf
        lowered, least = (xp.where(is_known, own, -np.inf) for own in (lowered, least))
        return cls(lowered, xp.where(is_known[..., None], slopes, 0), least)


def of_lanes(table: Any, lanes: Array | None) -> Any:
    if lanes is None or np.ndim(table) == 0 or len(table) == 1:
        return table
    return table.take(lanes, axis=0) if xp.is_numpy else xp.take(table, lanes, axis=0, mode="clip")


def _dot(weights: Array, table: Array) -> Array:
    if xp.is_numpy and table.shape == weights.shape[1:]:
        return np.einsum("kcr,cr->kc", weights, table)
    if xp.is_numpy or on_accelerator():
        return (weights * table).sum(axis=-1)
    # XLA:CPU compiles three kernels for a long sum, and none for a matrix product.
    return on_last_axis(weights * table, xp.ones((weights.shape[-1], 1), weights.dtype))[..., 0]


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

    @property
    def is_symmetric(self) -> bool:
        """Whether no line turns, so that opposite weights give opposite slopes."""
        return all(step.bend is None for step in self.of_source.values())

    @property
    def has_errors_that_cancel(self) -> bool:
        """Whether a backward pass can do better than the forward pass has."""
        count = sum(step.error is not None for step in self.of_source.values())
        return count > (self.is_symmetric and self.tape.slopes > 0)

    def seed_of(
        self, links: Sequence[Link], rows: Array, count: int
    ) -> tuple[Sequence[Link], Array]:
        """Weights [column, entry] that pick one of `count` rows each, and where they go.

        If the rows are those of a product, its matrix has the weights that would follow.
        """
        own = links
        while len(own) == 1 and own[0].is_identity and own[0].source in self.of_source:
            step, operation = (
                self.of_source[own[0].source],
                self.tape.group(own[0].source).operation,
            )
            own = [
                link
                for operand in self.tape.links[own[0].source]
                for link in operand
                if link.source in self.of_source or link.source == VARIABLES
            ]
            if isinstance(operation, Dense) and operation.vectors == 1:
                return own, xp.take(
                    operation.matrix(self.matrices).centre, rows, axis=0, mode="clip"
                )
            if operation is not ops.ADD or step.error is not None:
                break
        return links, (rows[:, None] == np.arange(count, dtype=np.int32)).astype(self.radius.dtype)

    def substituted(
        self,
        seeds: Sequence[tuple[Sequence[Link], Array]],
        lanes: Array | None,
        turns: Mapping[int, Array] | None = None,
        seen: dict[int, Array] | None = None,
    ) -> tuple[Array, Array]:
        """The constant and the slopes of a plane under the weighted sum of the deviations.

        Their pending errors are left out. `turns` replace those of the kinks, by column.
        `seen` gets the weights of each step.
        """
        waiting: dict[int, Array] = {}

        def hand_on(links: Sequence[Link], weights: Array) -> None:
            for link in links:
                own = link.pulled(weights)
                waiting[link.source] = waiting[link.source] + own if link.source in waiting else own

        for links, weights in seeds:
            hand_on(links, weights)
        constant = xp.zeros(seeds[0][1].shape[:-1], self.radius.dtype)
        for source, (factors, error, bend) in reversed(self.of_source.items()):
            if (weights := waiting.pop(source, None)) is None:
                continue
            clock.check()
            if isinstance(dense := self.tape.group(source).operation, Dense):
                weights = _through_product(dense, dense.matrix(self.matrices).centre, weights)
            if error is not None:
                constant = constant - _dot(abs(weights), of_lanes(error, lanes))
                if seen is not None:
                    seen[source] = weights
            if bend is not None:
                turn, shift = of_lanes(bend.turn, lanes), of_lanes(bend.shift, lanes)
                if turns and source in turns:
                    turn, shift = turns[source], turns[source] * of_lanes(bend.lever, lanes)
                tilt = (xp.maximum if bend.sign > 0 else xp.minimum)(weights, 0)
                constant = constant + _dot(tilt, shift)
                tilt *= turn
            for place, (links, factor) in enumerate(
                zip(self.tape.links[source], factors, strict=True)
            ):
                if factor is None or not links:
                    continue
                is_one = isinstance(factor, int) and factor == 1
                own = weights if is_one else weights * of_lanes(factor, lanes)
                if bend is not None and bend.switch[place] > 0:
                    own += tilt
                elif bend is not None:
                    own -= tilt
                hand_on(links, own)
        radius = of_lanes(self.radius, lanes)
        if VARIABLES not in waiting:
            return constant, xp.zeros((*constant.shape, radius.shape[-1]), radius.dtype)
        return constant, waiting[VARIABLES] * radius
