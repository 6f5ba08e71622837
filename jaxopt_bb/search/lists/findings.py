"""What the tests for roots and for minima tell the search."""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.barriers import stage
from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.bounding.assessment import cuttable_sides, side_lengths
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.graph.evaluation.outputs import Outputs
from jaxopt_bb.graph.structure.ties import Reads
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.problem.bounds import typical_size
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.search.engines.decomposition.parts import Splitter
from jaxopt_bb.search.lists import newton

# Cutting cannot decide a row that changes over the box by no more than this many rounding errors.
_NOISE = 4
_SHARE_OF_WAITING = 1 / 64  # of its score, for a variable whose block has to wait


class Sifted(NamedTuple):
    boxes: Boxes  # narrowed; with a bound of +inf if they hold no solution
    centre: Array
    merit: Array  # of the centre: an upper bound on the value, or on the size of the residuals
    is_regular: Array  # Newton's steps converge on the box
    is_found: Array  # and the box is as small as they can make it
    blur: Array  # [variable, lane]: how far rounding moves a solution there


class Confirmed(NamedTuple):
    """About each of some small boxes."""

    is_proved: Array  # a box around it holds one solution, within these ends, or none if they cross
    low: Array
    high: Array
    x: Array
    order: Array  # by which the list is sorted


def resolution(problem: Problem, centre: Array) -> Array:
    """[variable, lane]: a length that is too short to matter."""
    size = typical_size(centre, problem.width[:, None])
    return precision(problem.dtype).eps * xp.where(size > 0, size, 1)


def blur(inverse: Array, noise: Array) -> Array:
    """[variable, lane]: how far the `noise` of the rows moves a solution."""
    return _NOISE * (abs(inverse) * noise).sum(axis=1)


def is_undecided(system: newton.System, radius: Array, noise: Array) -> Array:
    """[row, lane]: whether a smaller box could tell more about it."""
    return newton.reaches(system.matrix, radius).sum(axis=1) > _NOISE * noise


def blocks_of(outputs: Outputs) -> tuple[int, ...]:
    """For each variable a name, which is the same for those that are tied."""

    def found() -> tuple[int, ...]:
        graph, variables, nodes = outputs.graph, outputs.variables, outputs.nodes
        if not nodes.ndim:
            nodes = Splitter(graph, variables).terms([int(nodes)])[0]
        return tuple(Reads(graph, variables, nodes).components().of_variables.tolist())

    return outputs.derived("blocks", found)


def block_by_block(shares: Array, is_unsettled: Array, blocks: tuple[int, ...]) -> Array:
    """Favour the first block that is unsettled. Cutting all in turn would multiply their boxes."""
    if len(set(blocks)) == 1:
        return shares
    names = np.array(blocks, np.int32)[:, None]
    first = xp.where(is_unsettled & (shares > 0), names, names.max()).min(axis=0)
    return xp.where(names == first, shares, _SHARE_OF_WAITING * shares)


@stage
def with_scores(problem: Problem, before: Boxes, after: Boxes, shares: Array) -> Boxes:
    """The narrowed boxes, with split scores that are all zero only if there is no more to learn."""

    def scores(boxes: Boxes) -> Array:
        return xp.where(cuttable_sides(problem, boxes), shares * side_lengths(problem, boxes), 0)

    new = scores(after)
    # What is known is about the box as it was. So one that has collapsed gets another look.
    return after._replace(split_score=xp.where(new.any(axis=0), new, scores(before)))


def rounded_to_zero(low: Array, high: Array, x: Array) -> Array:
    """A point of the box, with 0 where rounding cannot tell it from 0."""
    return xp.where((low <= 0) & (high >= 0), np.zeros((), x.dtype), xp.clip(x, low, high))
