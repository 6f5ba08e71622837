"""Local searches from all over the box, so that a search without a proof still has a good point."""

from typing import ClassVar

import numpy as np

from jaxopt_bb.graph.evaluation.enclosure import SLOPES
from jaxopt_bb.local import sqp
from jaxopt_bb.local.batch import MOST_DENSE
from jaxopt_bb.problem.magnitudes import by_magnitude
from jaxopt_bb.search.engines.engine import Engine
from jaxopt_bb.search.ledger import Ledger
from jaxopt_bb.search.points.proposals import Proposals

# It ends after this many starts, or this many times those that it took to find its best point.
_LEAST_STARTS, _FACTOR_WITHOUT_GAIN = 8192, 8
_SHARE_OF_BUDGET = 0.4  # after which it ends too
_MOST_LANES, _MOST_ENTRIES = 512, 2**18  # of one batch
_OVERHANG = 0.02  # starts cover a box this much wider and are clipped, to give faces their share
# Every other start differs from the best point in only this many variables, on average.
_CHANGED_VARIABLES = 2


class Multistart(Engine):
    is_abandonable: ClassVar[bool] = True
    has_regions: ClassVar[bool] = False

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._proposals = ledger, Proposals(ledger)
        self._random, self._starts, self._starts_at_gain = np.random.default_rng(1), 0, 0
        problem, rows = ledger.problem, ledger.model.rows or ledger.model.objective
        entries = rows.costs(SLOPES).entries + problem.size * (
            problem.size + rows.outputs.nodes.size
        )
        self._spent, self._is_batched = 0, problem.size <= MOST_DENSE
        self._lanes = int(
            np.clip(_MOST_ENTRIES // entries, 2, _MOST_LANES if self._is_batched else 2)
        )

    @property
    def is_open(self) -> bool:
        problem = self._ledger.problem
        if not sqp.suits(problem) or self._spent > _SHARE_OF_BUDGET * problem.max_evals:
            return False
        return self._starts < max(_LEAST_STARTS, _FACTOR_WITHOUT_GAIN * self._starts_at_gain)

    def step(self) -> None:
        problem, lane = self._ledger.problem, np.arange(self._lanes)
        unit, chance = self._random.uniform(size=(2, problem.size, lane.size)).astype(problem.dtype)
        unit = np.maximum(unit * (1 + 2 * _OVERHANG) - _OVERHANG, 0)
        starts, sides = problem.from_unit(unit), (problem.lower[:, None], problem.upper[:, None])
        starts = np.where(
            lane % 4 == 2, by_magnitude(*sides, unit, starts, from_zero=False), starts
        )
        is_kept = (chance > _CHANGED_VARIABLES / problem.size) & (chance > chance.min(axis=0))
        starts = np.where(is_kept & (lane % 2 == 1), self._ledger.tally.x[:, None], starts)
        self._starts, before = self._starts + lane.size, self._ledger.room
        starts = problem.domain.rounded(starts)
        if self._is_batched and problem.constraints is not None:
            has_gained = self._proposals.search_best_of(starts)
        else:
            has_gained = self._proposals.search_batch(starts, may_hurry=False)
        if has_gained:
            self._starts_at_gain = self._starts
        self.work, self._spent = self._proposals.work, self._spent + before - self._ledger.room
