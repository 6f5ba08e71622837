"""Turn the free line of each open kink, so that one plane gets higher. It only proposes slopes.

The plane is lowest at a corner of the box. Going forward from there along the lines that were used
shows on which side of each kink that corner lies, and the line is turned up on that side.
"""

from collections.abc import Mapping

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.bounding.linear.backward import Plane, Steps, of_lanes
from jaxopt_bb.graph.dense import Dense
from jaxopt_bb.graph.evaluation.batches import AtPoints
from jaxopt_bb.graph.evaluation.schedule import Group


class _Deviations(AtPoints):
    """Of the nodes from their centres, as [row, column]. It notes the values of the switches."""

    def __init__(
        self,
        steps: Steps,
        given: list[Array],
        lanes: Array,
        turns: Mapping[int, Array],
        weights: Mapping[int, Array],
    ) -> None:
        super().__init__(given, lanes.size, steps.matrices)
        self._steps, self._columns, self._turns, self._weights = steps, lanes, turns, weights
        self._source = steps.tape.first_group - 1
        self.switches: dict[int, Array] = {}

    def _own(self, table: Array) -> Array:
        return table if np.ndim(table) == 0 else of_lanes(table, self._columns).T

    def result_of(self, group: Group, operands: list[Array]) -> Array:
        self._source = source = self._source + 1
        found = xp.zeros((group.size, 1), self._steps.radius.dtype)
        if (step := self._steps.of_source.get(source)) is None:
            return found
        if group.terms or isinstance(group.operation, Dense):
            return super().result_of(group, operands)
        for factor, x in zip(step.factors, operands, strict=True):
            found = found if factor is None else found + self._own(factor) * x
        if source not in self._weights:
            return found
        weights = self._weights[source][0].T
        found = found - xp.sign(weights) * self._own(step.error)
        if (bend := step.bend) is None:
            return found
        switch = sum(sign * x for sign, x in zip(bend.switch, operands, strict=True))
        is_turned = (bend.sign * weights > 0).astype(weights.dtype)
        if source not in self._turns:
            return found + is_turned * (self._own(bend.turn) * switch + self._own(bend.shift))
        switch = is_turned * (switch + self._own(bend.lever))
        self.switches[source] = switch.T
        return found + self._turns[source].T * switch


def first_turns(steps: Steps, lanes: Array) -> dict[int, Array]:
    """By column, for each group of kinks."""
    return {
        source: xp.take(step.bend.turn, lanes, axis=0)
        for source, step in steps.of_source.items()
        if step.bend is not None and step.bend.lever is not None
    }


def turned(
    steps: Steps,
    given: list[Array],
    lanes: Array,
    turns: Mapping[int, Array],
    last: tuple[Plane, Mapping[int, Array]],
    share: Array,
) -> dict[int, Array]:
    """The turns after a step of this share of their range, given the last plane and its weights."""
    plane, weights = last
    corner = -xp.sign(plane.slopes[0]) * of_lanes(steps.radius, lanes)
    deviations = _Deviations(steps, given, lanes, turns, weights)
    deviations.run(steps.tape.schedule, [corner.T])
    found = dict(turns)
    for source, switch in deviations.switches.items():
        bend = steps.of_source[source].bend
        assert bend is not None
        least, most = of_lanes(bend.least, lanes), of_lanes(bend.most, lanes)
        step = share * (most - least) * xp.where(switch == switch, xp.sign(switch), 0)
        ends = (least, most)[:: bend.sign]
        found[source] = xp.minimum(xp.maximum(turns[source] + step, ends[0]), ends[1])
    return found
