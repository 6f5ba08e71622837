"""Tighten the bounds of the boxes that hold the lower bound down, by cutting them into pieces.

Every row pays for the errors of all the boxes on its lowest region, so a few loose boxes keep
all tables large. Cutting their cells would multiply every row that has those cells. Pieces belong
to one box, and last for one round.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.graph.evaluation.disjoint import SideBySide
from jaxopt_bb.intervals import arithmetic, rounding
from jaxopt_bb.intervals.interval import CONTINUOUS, MAY_JUMP, UNDEFINED, Interval
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.search.boxes.frontier import cut_into_lanes
from jaxopt_bb.search.engines.decomposition import factors, tilts
from jaxopt_bb.search.engines.decomposition.factors import HUGE, Geometry
from jaxopt_bb.search.engines.decomposition.sweeps import Sweep, Sweeper

# A piece that is chosen is halved this many times.
_LEVELS = 2
_PIECES_OF_A_CUT = 2**_LEVELS
# A piece is cut if its bound may rise by this share of its distance from the lowest region.
_SHARE_OF_EXCESS = 0.25
_LEAST_GAIN = 0.1  # and by this share of the gap of one factor besides
# One pass cuts pieces for up to this share of the boxes, but may always cut this many.
_SHARE_OF_BOXES, _FEWEST_CUTS = 0.05, 256
# Another pass follows if the last one closed this share of the gap, up to this many passes.
_RISE_TO_GO_ON, _MOST_PASSES = 0.05, 12


class Owners(NamedTuple):
    """The boxes. All but `factor` are [place in the scope, box]."""

    factor: np.ndarray
    centre: np.ndarray
    tilts: np.ndarray
    lengths: np.ndarray  # as shares of the variables' ranges; zero for a side that stays whole


class Pieces:
    """At first each box is its one piece. `bounds` are those of the boxes' tilted factors."""

    def __init__(
        self, enclosed: SideBySide, owners: Owners, whole: Boxes, seen: np.ndarray
    ) -> None:
        """`seen` has the least value that each tilted factor is known to take on its box."""
        self._factors, self._owners, self._seen = enclosed, owners, seen.copy()
        self._pieces, self._owner = whole, np.arange(seen.size)
        self._widths, self.bounds = whole.high - whole.low, whole.bound
        self.count = self.passes = 0

    @property
    def evaluations(self) -> int:
        """So far. An evaluation is one piece for each factor."""
        return -(-self.count // self._factors.outputs.nodes.size)

    def tightened(
        self, sweeper: Sweeper, sweep: Sweep, losses: np.ndarray, cutoff: np.ndarray, room: int
    ) -> Generator[None, None, Sweep]:
        """Cut and sweep in turn while the lower bound rises, within `room` evaluations."""
        part, room = sweeper.part, room * self._factors.outputs.nodes.size
        while self.passes < _MOST_PASSES:
            gaps = np.where(cutoff < np.inf, cutoff - np.maximum(sweep.of_parts, -HUGE), 0)
            is_open = sweep.of_boxes < cutoff[part]
            excess = np.where(is_open, sweep.of_boxes - sweep.of_parts[part], np.inf)
            wanted = max(int(_SHARE_OF_BOXES * np.count_nonzero(is_open)), _FEWEST_CUTS)
            most = min(wanted, (room - self.count) // _PIECES_OF_A_CUT)
            chosen = self._worth_cutting(excess, (_LEAST_GAIN * gaps / sweeper.counts)[part], most)
            if not chosen.size:
                break
            yield from self._cut(chosen)
            before, sweep = sweep.of_parts, sweeper.of_bounds(self.bounds, losses)
            if not (sweep.of_parts - before > _RISE_TO_GO_ON * gaps).any():
                break
        return sweep

    def _worth_cutting(self, excess: np.ndarray, least_gain: np.ndarray, most: int) -> np.ndarray:
        """`excess` is how far the lowest region of each box lies above the lowest of all."""
        owner, bound = self._owner, self._pieces.bound
        margin = (self._seen - least_gain - _SHARE_OF_EXCESS * (excess - self.bounds))[owner]
        gain = margin - (1 + _SHARE_OF_EXCESS) * bound
        (chosen,) = np.nonzero(gain > 0)
        chosen = chosen[self._pieces.split_score[:, chosen].any(axis=0)]
        if chosen.size > most:
            chosen = chosen[np.argpartition(-gain[chosen], most)[:most]]
        return chosen[np.argsort(owner[chosen], kind="stable")]

    def _cut(self, chosen: np.ndarray) -> Generator[None]:
        """Cut these pieces, which are in the order of their owners. It yields now and then."""
        copies = chosen.repeat(_PIECES_OF_A_CUT)
        self.count, self.passes = self.count + copies.size, self.passes + 1
        owner = self._owner[copies]
        parents = Boxes(*(field.take(copies, axis=-1) for field in self._pieces))
        low, high, _, inherited = cut_into_lanes(Domain(), parents, np.int32(_LEVELS))
        factor, around, slopes, lengths = (field.take(owner, axis=-1) for field in self._owners)
        centre = np.where(lengths > 0, np.clip(low / 2 + high / 2, low, high), around)
        radius = np.maximum(centre.astype(float) - low, high.astype(float) - centre)
        geometry = Geometry(*(field.ravel() for field in (centre, radius, low, high)))
        counts, cells = (
            np.bincount(factor, minlength=self._factors.outputs.nodes.size),
            np.arange(low.size),
        )
        found = yield from factors.enclosed(
            self._factors, counts, cells.reshape(low.shape), geometry
        )

        # The tilts are taken from the centre of the box, not of the piece.
        offsets = arithmetic.sub(*(Interval(*[x.astype(float)] * 2) for x in (centre, around)))
        shift = arithmetic.reduce_sum(arithmetic.mul(Interval(slopes, slopes), offsets), 0).high
        bound, falls = tilts.of_objective(found, radius, slopes)
        bound = np.fmax(rounding.down(bound - shift), inherited)
        bound[found.flaw == UNDEFINED] = np.inf
        values = np.where(found.centre_flaw <= MAY_JUMP, found.centre_high - shift, np.inf)
        np.fmin.at(self._seen, owner, values)

        shares = np.where(lengths > 0, lengths * (high - low) / self._widths[:, owner], 0)
        new = Boxes(low, high, split_scores(found.flaw, falls, shares), bound)
        is_left = np.ones(self._owner.size, bool)
        is_left[chosen] = False
        both = zip((*self._pieces, self._owner), (*new, owner), strict=True)
        *fields, self._owner = (np.concatenate([a.compress(is_left, -1), b], -1) for a, b in both)
        self._pieces = Boxes(*fields)
        self.bounds = np.full(self.bounds.size, np.inf)
        np.minimum.at(self.bounds, self._owner, self._pieces.bound)


def split_scores(flaw: np.ndarray, falls: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """What each side costs the bound, or its length where the slopes do not tell."""
    is_smooth = (flaw == CONTINUOUS) & (falls.sum(axis=0) < np.inf)
    return np.where(is_smooth & (lengths > 0), falls, lengths)
