"""What the ordinary search has left to do once the decomposition has ended.

The settled summands stay at their best point, the base. There they are at most `slack` above their
minimum. So a bound on the function of the other variables, less the slack, is a bound on the whole.
"""

import dataclasses
from typing import NamedTuple

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.intervals.rounding import down
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tolerance import Tolerance

SHARE_OF_REMAINDER = 0.5  # of the tolerance


class Remainder(NamedTuple):
    """The field names are part of the checkpoint format."""

    is_free: Array  # for each variable
    base: Array
    slack: Array
    floor: Array  # the decomposition's own bound on the whole function

    @property
    def size(self) -> int:
        return int(self.is_free.sum())

    def problem(self, whole: Problem) -> Problem:
        lower, upper = (xp.where(self.is_free, e, self.base) for e in (whole.lower, whole.upper))
        return dataclasses.replace(whole, lower=lower, upper=upper)

    def root(self, whole: Problem) -> Boxes:
        return Boxes.root(self.problem(whole))

    def tolerance(self, whole: Tolerance) -> Tolerance:
        return whole.shared(
            xp.where(self.slack > 0, SHARE_OF_REMAINDER, 1).astype(self.slack.dtype)
        )

    def whole_bound(self, bound: Array) -> Array:
        """Given one on the remainder."""
        is_exact = (self.slack == 0) | (bound == float("inf"))
        return xp.maximum(xp.where(is_exact, bound, down(bound - self.slack)), self.floor)
