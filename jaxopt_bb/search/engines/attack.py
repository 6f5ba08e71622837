"""Look hard for low points of a network, which is cheap to evaluate in wide batches.

Each step samples the whole box, with many points on its faces, and descends from the best of them.
"""

from typing import ClassVar

import numpy as np

from jaxopt_bb.graph.evaluation.enclosure import VALUES
from jaxopt_bb.local import rprop
from jaxopt_bb.search.engines.engine import Engine
from jaxopt_bb.search.ledger import Ledger
from jaxopt_bb.search.points.proposals import Proposals

# A step samples for about this much work, in interval additions, within these counts. There is one
# descent for so many samples.
_WORK, _FEWEST_SAMPLES, _MOST_SAMPLES, _SAMPLES_PER_DESCENT = 4e6, 64, 2048, 32
_OVERHANGS = (0.02, 0.15, 0.5)  # in turn: samples cover a box this much wider, and are clipped
_SHARE_OF_BUDGET = 0.4  # after which it ends
_PER_CALL, _PER_ENTRY = 3, 0.002  # microseconds


class Attack(Engine):
    is_abandonable: ClassVar[bool] = True
    has_regions: ClassVar[bool] = False

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._proposals = ledger, Proposals(ledger)
        self._random, self._spent = np.random.default_rng(1), 0
        self._costs = (ledger.model.rows or ledger.model.objective).costs(VALUES)
        self._samples = int(np.clip(_WORK / self._costs.entries, _FEWEST_SAMPLES, _MOST_SAMPLES))

    @property
    def is_open(self) -> bool:
        return self._spent + self._samples < _SHARE_OF_BUDGET * self._ledger.problem.max_evals

    def step(self) -> None:
        ledger, problem, before = self._ledger, self._ledger.problem, self._ledger.room
        overhang = np.resize(_OVERHANGS, min(self._samples, before))
        unit = self._random.uniform(-overhang, 1 + overhang, (problem.size, overhang.size))
        samples = problem.from_unit(np.maximum(unit, 0).astype(problem.dtype))
        ranked = self._proposals.try_points(samples)
        starts = ranked[:, : self._samples // _SAMPLES_PER_DESCENT]
        if ledger.room > 0 and not problem.is_reached_by(ledger.tally.fun):
            if problem.constraints is not None:
                self._proposals.search_best_of(starts)
            elif self._proposals.search_batch(starts, is_rough=True):
                self._proposals.search_batch(ledger.tally.x[:, None])
        self._spent += before - ledger.room
        evaluations = self._samples + 3 * rprop.STEPS * starts.shape[1]
        self.work += 3 * rprop.STEPS * _PER_CALL * self._costs.calls
        self.work += _PER_ENTRY * self._costs.entries * evaluations
