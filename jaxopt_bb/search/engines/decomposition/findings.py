"""What is known about the parts. A greatest value is kept as the least of the negated part."""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, with_entry, xp
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.engines.decomposition.structure import MOST, Structure


class Findings(NamedTuple):
    """What is known of each part.

    All fields but `x` are [sense, part]. Their names are part of the checkpoint format.
    """

    x: Array  # [sense, variable]: the best point of every part
    best: Array  # no less than the value there
    closed: Array  # the least bound of the regions that are done with
    open: Array  # and of the others; +inf if there are none
    has_uncuttable: Array  # a region was closed although its bound was not tight

    @classmethod
    def none(cls, problem: Problem, structure: Structure) -> "Findings":
        unknown = np.full((2, structure.is_nested.size), np.inf, problem.dtype)
        closed, still_open = unknown.copy(), -unknown
        # Nothing is asked about the greatest value of a summand.
        closed[MOST, ~structure.is_nested], still_open[MOST, ~structure.is_nested] = -np.inf, np.inf
        x = xp.stack([Tally.start(problem).x] * 2)
        return cls(x, *map(xp.asarray, (unknown, closed, still_open, unknown < 0)))

    @property
    def bound(self) -> Array:
        return xp.minimum(self.closed, self.open)

    @property
    def is_open(self) -> Array:
        return self.open < np.inf

    def updated(self, sense: int, parts: np.ndarray, **values: Array) -> "Findings":
        changed = {k: with_entry(getattr(self, k), (sense, parts), v) for k, v in values.items()}
        return self._replace(**changed)

    def offered(
        self,
        sense: int,
        parts: np.ndarray,
        values: Array,
        variables: np.ndarray,
        owners: np.ndarray,
        x: Array,
    ) -> "Findings":
        """Take each part's point if its value is better. `owners` are places in `parts`."""
        improves = values < self.best[sense, parts]
        x = xp.where(improves[owners], x, self.x[sense, variables])
        best = xp.where(improves, values, self.best[sense, parts])
        return self.updated(sense, parts, best=best)._replace(
            x=with_entry(self.x, (sense, variables), x)
        )
