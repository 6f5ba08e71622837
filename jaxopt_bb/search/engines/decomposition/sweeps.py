"""Add up the bounds of the boxes along the junction tree, with every sum rounded downward."""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.intervals import rounding
from jaxopt_bb.search.engines.decomposition.cells import Links, least_by
from jaxopt_bb.search.engines.decomposition.factors import HUGE, lowered
from jaxopt_bb.search.engines.decomposition.network import Network

# In a sweep this stands for -inf, which could meet +inf. No sum of other values comes near it.
_BOTTOM = -(HUGE**2)


class Sweep(NamedTuple):
    """The least sum over the regions that have each row, that have each box, and of each part."""

    of_rows: list[np.ndarray]
    of_boxes: np.ndarray
    of_parts: np.ndarray
    path: np.ndarray  # for each variable, its cell in a lowest region


class Sweeper:
    """Over the `kept` boxes alone."""

    def __init__(self, network: Network, links: Links, kept: np.ndarray) -> None:
        self._network, self._links, self._kept = network, links, kept
        self.factor = links.factor[kept]
        self.part = network.part_of_factor[self.factor]
        self.counts = np.bincount(network.part_of_factor)  # of the factors of each part

    def least_of_parts(self, of_rows: list[np.ndarray]) -> np.ndarray:
        of_bags = np.array([own.min(initial=np.inf) for own in of_rows])
        return least_by(self._network.part_of_bag, of_bags, self._network.parts.size)

    def of_values(self, values: np.ndarray) -> Sweep:
        """Rounded to nearest."""
        sums, path = self._links.swept(values, self._kept)
        return Sweep(sums, self._links.by_box(sums)[self._kept], self.least_of_parts(sums), path)

    def of_bounds(self, bounds: np.ndarray, losses: np.ndarray) -> Sweep:
        """Each bound is first lowered by its `losses`, which are [place, box]."""
        bounds = lowered(bounds, losses)
        bounds = np.where(bounds > -HUGE, np.minimum(bounds, HUGE), _BOTTOM)
        return self.of_values(rounding.low_summands(bounds, self.counts[self.part]))


def as_bounds(sums: np.ndarray, dtype: np.dtype) -> np.ndarray:
    sums = np.where(sums < _BOTTOM / 2, -np.inf, sums)
    return np.where(sums == np.inf, np.inf, rounding.narrowed(sums, sums, dtype)[0]).astype(dtype)
