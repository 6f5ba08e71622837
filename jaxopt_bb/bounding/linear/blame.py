"""Which sides of a box to cut: the loss of each line is shared out as its operands vary."""

from collections.abc import Mapping

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.arrays.segments import Segments
from jaxopt_bb.bounding.linear.forward import Forward
from jaxopt_bb.intervals import rounding

# The plane's own slopes count this much. They decide where the forward pass has no slopes.
_SHARE_OF_SLOPES = 1e-3


def _weighted_sizes(shares: Array, slopes: Array) -> Array:
    if xp.is_numpy and len(slopes) == len(shares):
        return np.einsum("rl,rvl->vl", shares, abs(slopes))
    return (shares[:, None] * abs(slopes)).sum(axis=0)


def of_sides(
    forward: Forward, slopes: Array, weights: Mapping[int, Array], lanes: np.ndarray, counts: Array
) -> Array:
    """[variable, lane], and one more row for what no side can be blamed for.

    The slopes of the planes and the weights of their steps are by column. Those that count are
    added up in their lanes.
    """
    by_lane = Segments.of(lanes, forward.radius.shape[1])

    def total(by_column: Array) -> Array:
        sizes = xp.where(counts[:, None], abs(by_column), 0)
        return (
            sizes
            if np.array_equal(by_lane.used, lanes) and by_lane.sizes.all()
            else by_lane.sum(sizes)
        ).T

    scores = _SHARE_OF_SLOPES * total(slopes)
    rest = xp.zeros_like(scores[0])
    for source, own in weights.items() if forward.steps.tape.slopes else ():
        loss, operands = forward.culprits[source]
        losses = total(own[0]) * loss / len(operands)
        for x in operands:
            is_blamed = x.reach > rounding.of_linear_bounds(x.error, 0)
            scores = scores + _weighted_sizes(xp.where(is_blamed, losses / x.reach, 0), x.slopes)
            rest = rest + xp.where(is_blamed, 0, losses).sum(axis=0)
    return xp.concatenate([scores, rest[None]])
