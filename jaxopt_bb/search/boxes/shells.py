"""Cut the box around the best point into nested shells, on the host.

The proof needs ever smaller boxes towards a minimizer. Bisection reaches them one size after
another, and a step on NumPy costs much the same however few boxes it has. Shells give every size at
once.
"""

import numpy as np

from jaxopt_bb.bounding.boxes import Boxes

_SHELLS, _SHRINKAGE = 5, 0.25  # each shell's hole is this share of its width
# A shell has two boxes for each variable, which with more variables are too long to be rejected.
_MOST_VARIABLES = 16


def _pieces(low: np.ndarray, high: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners, as rows, of boxes that together are exactly the one from `low` to `high`."""
    shares = (_SHRINKAGE ** np.arange(1, _SHELLS + 1)).astype(x.dtype)[:, None]
    radii = shares * (high - low) / 2
    lows = np.vstack([low, np.maximum(low, x - radii)])[:, None]
    highs = np.vstack([high, np.minimum(high, x + radii)])[:, None]
    # As [shell, cut, variable]: what is left before each cut, which takes both ends off one side.
    is_done, is_cut = np.tri(x.size, k=-1, dtype=bool), np.eye(x.size, dtype=bool)
    left_low, left_high = (np.where(is_done, ends[1:], ends[:-1]) for ends in (lows, highs))
    has_below, has_above = lows[1:, 0] > lows[:-1, 0], highs[1:, 0] < highs[:-1, 0]
    below = left_low[has_below], np.where(is_cut, lows[1:], left_high)[has_below]
    above = np.where(is_cut, highs[1:], left_low)[has_above], left_high[has_above]
    return np.vstack([below[0], above[0], lows[-1]]), np.vstack([below[1], above[1], highs[-1]])


def with_shells(boxes: Boxes, x: np.ndarray, most: int) -> Boxes:
    """One box that holds `x` is replaced by its shells, if that makes at most `most` boxes."""
    holds = ((boxes.low <= x[:, None]) & (x[:, None] <= boxes.high)).all(axis=0)
    lane = holds.argmax()
    sides = np.argsort(-boxes.split_score[:, lane], kind="stable")
    sides = sides[boxes.split_score[sides, lane] > 0]
    is_finite = (boxes.high[sides, lane] - boxes.low[sides, lane] < np.inf).all()
    if not (holds[lane] and is_finite and 0 < sides.size <= _MOST_VARIABLES):
        return boxes
    low, high = _pieces(boxes.low[sides, lane], boxes.high[sides, lane], x[sides])
    lanes = np.append(np.delete(np.arange(holds.size), lane), [lane] * len(low))
    if lanes.size > most:
        return boxes
    boxes = Boxes(*(field.take(lanes, axis=-1) for field in boxes))
    boxes.low[sides, -len(low) :], boxes.high[sides, -len(low) :] = low.T, high.T
    return boxes
