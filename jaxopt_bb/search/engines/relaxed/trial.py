"""A short trial of relaxations on a plain box, before its search is compiled.

Most such problems are proved sooner without. But a convex one is proved at the root, in any number
of variables, and no number of cheap boxes would do that.
"""

import numpy as np

from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.lifting.lift import Lifting, lift
from jaxopt_bb.search.engines.boxes import BoxEngine
from jaxopt_bb.search.engines.relaxed.tree import Tree
from jaxopt_bb.search.ledger import Ledger
from jaxopt_bb.search.points.proposals import Proposals

_MOST_NODES = 12_000  # of the graph
_SHARE_LEFT = 0.5  # it goes on while each step leaves at most this share of the gap


class Trial(Tree):
    """It has a bound only if that is a proof. Any other would be lost with its regions."""

    def __init__(self, lifting: Lifting, proposals: Proposals, boxes: BoxEngine) -> None:
        super().__init__(lifting, proposals)
        self._boxes, self.remainder = boxes, boxes.remainder
        self._gap = self._ledger.tally.fun - self._ledger.bound_by(boxes)
        self._is_gaining, self._has_failed = True, True

    @classmethod
    def beside(cls, boxes: BoxEngine, ledger: Ledger) -> "Trial | None":
        proposals = Proposals(ledger, boxes.remainder)
        lifting = lift(proposals.problem, ledger.model, most_nodes=_MOST_NODES)
        return lifting and cls(lifting, proposals, boxes)

    @property
    def is_open(self) -> bool:
        return self._is_gaining and super().is_open

    @property
    def bound(self) -> float:
        return -np.inf if self._has_failed else super().bound

    def open_boxes(self) -> Boxes | None:
        return None if self._has_failed else super().open_boxes()

    def step(self) -> None:
        super().step()
        self._has_failed = False
        bound, best = self._ledger.bound_by(self), self._ledger.tally.fun
        self._is_gaining, self._gap = best - bound < _SHARE_LEFT * self._gap, best - bound
        self._has_failed = not self._boxes.search.goal.is_rejected(bound, best)
        self._boxes.history.relaxations_prove = not self._has_failed
