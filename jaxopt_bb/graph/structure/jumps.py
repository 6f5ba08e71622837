"""Where a function is likely to jump.

A minimum on a jump, as that of a fixed charge at zero, lies on a set without volume. No centre of a
box falls there, and a local search is led away from it. So points are moved onto such places, and
held there. They are only proposals, so a wrong guess costs time and nothing else.
"""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.evaluation.disjoint import SideBySide
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.evaluation.outputs import Outputs
from jaxopt_bb.graph.loops import reached
from jaxopt_bb.graph.nodes import VARIES, Graph, Leaf, Nodes
from jaxopt_bb.intervals.interval import CONTINUOUS
from jaxopt_bb.intervals.rounding import down, up

_COMPARISONS = (ops.LT, ops.LE, ops.EQ, ops.NE)
_ROUNDINGS = (ops.FLOOR, ops.CEIL, ops.RINT, ops.TRUNC, ops.ROUND_AWAY, ops.REM)
_STEPS = (*_COMPARISONS, *_ROUNDINGS, ops.SIGN, ops.NOT)
_MOST_THRESHOLDS = 8  # of one variable
_MOST_VARIABLES_HELD = 512  # each takes a lane of an enclosure


class _Steps(NamedTuple):
    """How the variables reach the operations that change in steps."""

    reads: np.ndarray  # [variable]: it reaches one
    is_indirect: np.ndarray  # and not only by being compared with a given number
    # [threshold, variable]: the leaves that it is compared with, or that are taken from it first.
    leaves: Nodes
    signs: np.ndarray  # NaN in an unused place


def _of_kinds(graph: Graph, nodes: Nodes, operations: tuple[ops.Operation, ...]) -> Nodes:
    nodes = nodes[graph.traits[nodes] & VARIES != 0]
    return nodes[np.isin(graph.code[nodes], [graph.code_of(each) for each in operations])]


def _with_leaves(graph: Graph, nodes: Nodes, place_of: np.ndarray) -> tuple[Nodes, Nodes, Nodes]:
    """Those of these nodes that read a variable and a given number, with its place and its leaf."""
    first, second = (graph.operands[graph.first[nodes] + k] for k in (0, 1))
    places = np.maximum(place_of[first], place_of[second])
    others = np.where(place_of[first] < 0, first, second)
    counts = (places >= 0) & (graph.code[others] < Leaf.INPUT)
    return nodes[counts], places[counts], others[counts]


def _found(outputs: Outputs) -> _Steps | None:
    graph, size = outputs.graph, outputs.variables.size
    if all(graph.code_of(each) < 0 for each in _STEPS):
        return None
    nodes = np.concatenate(list(reached(graph, outputs.nodes, 0)))
    place_of = np.full(graph.size, -1)
    place_of[outputs.variables] = np.arange(size)
    # A negation only jumps by itself if it reads a variable, as `x == 0` may be written.
    negations = _of_kinds(graph, nodes, (ops.NOT,))
    negations = negations[place_of[graph.all_operands(negations)] >= 0]
    direct, *compared = _with_leaves(graph, _of_kinds(graph, nodes, _COMPARISONS), place_of)
    others = np.setdiff1d(_of_kinds(graph, nodes, _STEPS[:-1]), direct)
    before = np.concatenate([others[:0], *reached(graph, np.append(others, negations), 0)])
    is_indirect = np.isin(outputs.variables, before)
    thresholds: list[set[tuple[int, int]]] = [set() for _ in range(size)]
    for sign, (places, leaves) in (
        (1, compared),
        (1, _with_leaves(graph, _of_kinds(graph, before, (ops.SUB,)), place_of)[1:]),
        (-1, _with_leaves(graph, _of_kinds(graph, before, (ops.ADD,)), place_of)[1:]),
    ):
        for place, leaf in zip(places.tolist(), leaves.tolist(), strict=True):
            thresholds[place].add((leaf, sign))
    if not (reads := is_indirect | list(map(bool, thresholds))).any():
        return None
    count = min(max(1, *map(len, thresholds)), _MOST_THRESHOLDS)
    table = np.array([([*sorted(each)] + [(0, np.nan)] * count)[:count] for each in thresholds]).T
    return _Steps(reads, is_indirect, table[0].astype(int), table[1])


def _steps_of(outputs: Outputs) -> _Steps | None:
    return outputs.derived("steps", lambda: _found(outputs))


def _thresholds(function: Enclosure, steps: _Steps) -> Array:
    """[threshold, variable], with NaN in the unused places."""
    graph, data = function.outputs.graph, function.data
    given = [graph.constants.astype(data.dtype), function.numbers, data]
    starts = np.cumsum([0, *map(len, given)])
    places = starts[graph.code[steps.leaves]] + graph.first[steps.leaves]
    return xp.concatenate(given)[places] * steps.signs.astype(data.dtype)


def snapped(
    function: Enclosure | SideBySide,
    domain: tuple[Array, Array],
    box: tuple[Array, Array],
    points: Array,
    may_jump: Array,
) -> Array:
    """The points [variable, lane], moved onto the likely jumps in the boxes that `may_jump`.

    Those are where a variable meets a number that it is compared with. If it reaches a step in
    another way, they are also the faces of the domain, and the whole numbers.
    """
    enclosure = function.enclosure if isinstance(function, SideBySide) else function
    if (xp.is_numpy and not may_jump.any()) or (steps := _steps_of(enclosure.outputs)) is None:
        return points
    # Side by side, each variable of the graph has a stretch of lanes.
    shape = (steps.reads.size, -1)
    lower, upper, low, high, moved, may_jump = (
        xp.broadcast_to(part, points.shape).reshape(shape)
        for part in (*domain, *box, points, may_jump)
    )
    whole = xp.clip(xp.rint(moved), xp.ceil(low), xp.floor(high))
    whole = xp.where((whole == 0) | ((low <= 0) & (high >= 0)), 0, whole)
    guesses = [xp.where(steps.is_indirect[:, None], x, np.nan) for x in (whole, upper, lower)]
    thresholds = _thresholds(enclosure, steps).astype(points.dtype)
    # The last one that is in the box counts.
    for place in (*guesses, *thresholds[..., None]):
        moved = xp.where(
            may_jump & (low <= place) & (place <= high) & xp.isfinite(place), place, moved
        )
    return moved.reshape(points.shape)


def can_jump(function: Enclosure) -> bool:
    return _steps_of(function.outputs) is not None


def is_on_jump(function: Enclosure, domain: tuple[Array, Array], x: Array) -> Array:
    """For each variable, whether the least change of it alone may make the function jump."""
    steps = _steps_of(function.outputs)
    if steps is None or steps.reads.sum() > _MOST_VARIABLES_HELD:
        return np.zeros(x.size, bool)
    # The first lane is the point itself.
    is_moved = np.eye(x.size, dtype=bool)[:, steps.reads]
    in_lane = np.pad(is_moved, ((0, 0), (1, 0)))
    ends = xp.maximum(down(x), domain[0]), xp.minimum(up(x), domain[1])
    found = function.values(*(xp.where(in_lane, end[:, None], x[:, None]) for end in ends))
    flaws = xp.broadcast_to(found.flaws, found.low.shape).reshape(-1, in_lane.shape[1])
    jumps = ((flaws[:, 1:] != CONTINUOUS) & (flaws[:, :1] == CONTINUOUS)).any(axis=0)
    return (is_moved & jumps).any(axis=1)
