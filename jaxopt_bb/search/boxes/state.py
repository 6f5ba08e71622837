"""The state of a branch and bound over boxes. Its field names are part of the checkpoint format."""

from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.pools.pool import Pool
from jaxopt_bb.runtime.archive import Archive
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.boxes.frontier import Stack
from jaxopt_bb.search.engines.decomposition.remainder import Remainder
from jaxopt_bb.search.points.verification import Claims


class ClosedBounds(NamedTuple):
    """The least bound among the boxes closed for each reason."""

    rejected: Array
    rounding: Array  # the enclosure at a single point is about as wide as the gap
    uncuttable: Array

    @classmethod
    def none(cls, dtype: np.dtype) -> "ClosedBounds":
        return cls(*[xp.asarray(np.inf, dtype)] * 3)


NONE_CLOSED = ClosedBounds(np.inf, np.inf, np.inf)  # as Python numbers, for searches on the host


class Standing(NamedTuple):
    """What a verdict on a minimum reads. A `BoxState` has these fields too."""

    tally: Tally
    best: Claims
    closed_bounds: ClosedBounds


class BoxState(NamedTuple):
    pool: Pool | Stack
    tally: Tally
    best: Claims
    closed_bounds: ClosedBounds
    credit: Array  # costly contractors are tried while it is positive
    archive: Archive | None  # if every global minimizer is wanted
    remainder: Remainder | None = None  # once a decomposition has ended; the boxes are then its
    parts: dict[str, np.ndarray] | None = None  # in a checkpoint: a decomposition that is under way


def with_remainder_read(saved: BoxState) -> BoxState:
    """A checkpoint has it as a dict."""
    remainder: Any = saved.remainder
    return saved._replace(remainder=Remainder(**remainder)) if type(remainder) is dict else saved
