"""A batch of boxes, which every way of bounding takes and hands on with tighter bounds or sides."""

from typing import NamedTuple

from jaxopt_bb.arrays.host import Array
from jaxopt_bb.intervals import arithmetic
from jaxopt_bb.intervals.interval import Interval


class Boxes(NamedTuple):
    """As [variable, lane]. A bound of +inf means that no minimizer is inside."""

    low: Array
    high: Array
    split_score: Array  # how much each side contributes to the gap; zero if it must not be cut
    bound: Array

    @classmethod
    def of_records(cls, rows: Array) -> "Boxes":
        """From one array that has the fields as consecutive rows."""
        size = len(rows) // 3
        return cls(rows[:size], rows[size : 2 * size], rows[2 * size : -1], rows[-1])

    @property
    def middle(self) -> Array:
        return self.low + (self.high - self.low) / 2

    def offsets(self, centre: Array) -> Interval:
        """Every x - centre."""
        return arithmetic.sub(Interval(self.low, self.high), Interval(centre, centre))
