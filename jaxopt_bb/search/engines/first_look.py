"""A point and a bound for a problem so large that a limit may end the search in its first step."""

from typing import ClassVar

import numpy as np

from jaxopt_bb.search.engines.engine import Engine
from jaxopt_bb.search.ledger import Ledger
from jaxopt_bb.search.points.proposals import Proposals


class FirstLook(Engine):
    """It tries the middle and two corners of the box, and then encloses the objective on it."""

    is_abandonable: ClassVar[bool] = True
    has_regions: ClassVar[bool] = False

    def __init__(self, ledger: Ledger, proposals: Proposals) -> None:
        self._ledger, self._proposals, self._is_open = ledger, proposals, True

    @property
    def is_open(self) -> bool:
        return self._is_open

    def step(self) -> None:
        ledger, problem, self._is_open = self._ledger, self._ledger.problem, False
        low, high = problem.window
        self._proposals.try_points(np.stack([low / 2 + high / 2, low, high], axis=1))
        rows = ledger.model.rows or ledger.model.objective
        enclosed = rows.values(problem.lower[:, None], problem.upper[:, None])
        ledger.raise_floor(float(np.fmax(enclosed.low.flat[0], -np.inf)))
