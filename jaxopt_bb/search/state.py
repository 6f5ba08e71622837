"""The state of a branch and bound over boxes. Its field names are part of the checkpoint format."""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.runtime.archive import Archive
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.frontier import Stack
from jaxopt_bb.search.pool import Pool
from jaxopt_bb.search.verification import Claims


class ClosedBounds(NamedTuple):
    """The least bound among the boxes closed for each reason."""

    rejected: Array
    rounding: Array  # the enclosure at a single point is about as wide as the gap
    uncuttable: Array

    @classmethod
    def none(cls, dtype: np.dtype) -> "ClosedBounds":
        return cls(*[xp.asarray(np.inf, dtype)] * 3)


class Stage(NamedTuple):
    """How far the search of a separable function has come; see `stages`."""

    number: Array
    free: Array
    base: Array
    carried: Array  # the sum so far, without this stage's own terms
    at_base: Array  # no less than f(base), and +inf until that is known; 0 if it is not needed
    floor: Array  # a bound on the whole box, from the first step


class BoxState(NamedTuple):
    pool: Pool | Stack
    tally: Tally
    best: Claims
    closed_bounds: ClosedBounds
    credit: Array  # second-order bounds are tried while it is positive
    archive: Archive | None  # if every global minimizer is wanted
    stage: Stage | None  # if the function is separable
