"""The tree of lifted boxes, searched best first in batches, with dives for feasible points.

Every box is narrowed to the points whose value is below a cutoff, a little under the best value.
So a box is closed when it becomes empty, and then the cutoff is its bound.
"""

import heapq
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.growth import closed_by_growth
from jaxopt_bb.bounding.lifted_boxes import lifted_ends, projected
from jaxopt_bb.bounding.propagation import has_shrunk, is_empty, sides, tidied
from jaxopt_bb.lifting.lift import Lifting
from jaxopt_bb.runtime import clock
from jaxopt_bb.search.engines.engine import Engine
from jaxopt_bb.search.engines.relaxed.branching import Brancher, Cuts
from jaxopt_bb.search.engines.relaxed.relaxer import Nodes, Relaxer
from jaxopt_bb.search.engines.relaxed.tightening import tightened
from jaxopt_bb.search.ledger import Reason
from jaxopt_bb.search.points.proposals import Proposals

# The most linear programs that are solved for the first box, and for any other.
_ROOT_ROUNDS, _NODE_ROUNDS = 20, 1
_ROOT_PROPAGATION = 100  # rounds
_MOST_TIGHTENINGS, _SHRINKAGE_WORTH_TIGHTENING = 6, 0.25
_WORK_OF_A_TIGHTENING, _WORK_OF_CLOSING, _MOST_ROOT_WORK = 2e5, 2e6, 5e5
_MOST_PARENTS = 48
_BATCH_PER_OVERHEAD = 8  # a batch grows until its programs cost this many times its NumPy calls
_SHARE_DIVING = 0.1
# A box whose solution misses nothing is cut at most this often in a row. Only rounding is left.
_MOST_NEEDLESS_CUTS = 3
_MOST_RESUMED = 20_000  # boxes; with more in a checkpoint, it starts from the root
_BYTES_PER_NODE = 1000  # besides its arrays


class _Open(NamedTuple):
    """A box that is bounded, and where to cut it."""

    bound: float
    order: int  # later boxes come first among equals
    ends: np.ndarray
    points: np.ndarray
    basis: Any
    cut: tuple[Any, ...]
    needless: int


class Tree(Engine):
    def __init__(self, lifting: Lifting, proposals: Proposals) -> None:
        self._lifting, self._proposals, self._ledger = lifting, proposals, proposals.ledger
        self._relaxer, self._objective = Relaxer(lifting), int(lifting.model.objective)
        self._brancher = Brancher(
            lifting,
            self._relaxer.violations,
            proposals.problem.dtype,
            at_kinks=self._ledger.model.is_dense,
        )
        self._heap: list[_Open] = []
        self._divers: list[_Open] = []  # to be cut next, whatever their bounds
        self._order, self._nodes = itertools.count(0, -1), 0
        self._tightenings, self._anchored = 0, np.inf
        problem = proposals.problem
        corners = problem.lower[:, None], problem.upper[:, None]
        whole = lifted_ends(problem, lifting.model, *corners, np.float64(np.inf))
        self._root: Nodes | None = self._relaxer.fresh(whole.copy())  # until it is first cut
        self.root_ends = self._whole = whole

    @property
    def has_branched(self) -> bool:
        return self._root is None

    @property
    def is_open(self) -> bool:
        return bool(self._heap or self._divers or self._root)

    @property
    def bound(self) -> float:
        at_root = [] if self._root is None else [self._root.ends[self._objective, 0]]
        at_top = (node.bound for node in self._heap[:1] + self._divers)
        return float(min([*at_root, *at_top], default=np.inf))

    @property
    def nbytes(self) -> int:
        each = sum(node.ends.nbytes + node.points.nbytes for node in self._heap[:1])
        return len(self._heap) * (each + len(self._relaxer.pattern.rows.sizes) + _BYTES_PER_NODE)

    def boxes(self, ends: np.ndarray | None = None) -> Boxes:
        """These lifted boxes, or the open ones, in the variables alone."""
        problem = self._proposals.problem
        if ends is None:
            columns = [node.ends[:, None] for node in self._heap + self._divers]
            ends = np.hstack([self.root_ends[:, : self._root is not None], *columns])
        low, high = (
            np.repeat(end[:, None], ends.shape[1], 1) for end in (problem.lower, problem.upper)
        )
        whole = Boxes(low, high, low, np.full(ends.shape[1], -np.inf, problem.dtype))
        found = projected(problem, self._lifting.model, ends, whole)
        return found._replace(split_score=(found.low < found.high).astype(problem.dtype))

    def open_boxes(self) -> Boxes | None:
        return self.boxes()

    def resume(self, state: Any) -> None:
        if state.pool.size > _MOST_RESUMED:
            return
        problem, lifted = self._proposals.problem, self._lifting.model
        boxes = state.pool.boxes(problem)
        ends = lifted_ends(problem, lifted, boxes.low, boxes.high, np.float64(np.inf))
        ends[self._objective], self._root = boxes.bound, None
        self._ledger.close_all(self, state.closed_bounds)
        self.root_ends = self._relaxer.propagated(self.root_ends, np.inf, _ROOT_PROPAGATION)
        self._brancher.start_from(self.root_ends)
        ends = tidied(lifted, np.maximum(ends, self.root_ends))
        self._push(self._relaxer.fresh(ends), np.zeros(ends.shape[1], int))

    def _close_above_cutoff(self) -> float:
        """Tell the ledger that points above the cutoff are about to be cut off, and return it."""
        cutoff = self._proposals.cutoff
        self._ledger.close(self, Reason.REJECTED, cutoff)
        if cutoff < self._anchored:
            x, self._anchored = self._ledger.tally.x[:, None], cutoff
            self._relaxer.anchor = self._relaxer.columns_at(x)
        return cutoff

    def step(self) -> None:
        if self._root is not None:
            self._work_on_root(self._root)
        else:
            self._branch()
        self.work = self._relaxer.work

    def _propagated(self, ends: np.ndarray, cutoff: float) -> np.ndarray:
        ends = self._relaxer.propagated(ends, cutoff, _ROOT_PROPAGATION)
        if is_empty(ends)[0] or np.isfinite(ends).all():
            return ends
        return self._relaxer.propagated(
            closed_by_growth(self._lifting, ends), cutoff, _ROOT_PROPAGATION
        )

    def _open_candidates(self, ends: np.ndarray) -> np.ndarray:
        low, high, _ = sides(ends[:, 0], self._brancher.candidates)
        return self._brancher.candidates[(high - low == np.inf) & ~is_empty(ends)]

    def _with_sides_closed(self) -> np.ndarray:
        """The whole box, as far as programs can close it.

        Their cutoff is well above the best value. At the usual one they might be infeasible, and
        that cannot be proved while sides are open.
        """
        cutoff = self._close_above_cutoff()
        cutoff += max(abs(cutoff), 1)
        ends, count = self._propagated(self._whole, cutoff), np.inf
        while 0 < (columns := self._open_candidates(ends)).size < count and not clock.is_over():
            ends = tightened(self._relaxer, self._relaxer.fresh(ends), columns, _WORK_OF_CLOSING)
            ends, count = self._propagated(ends, cutoff), columns.size
        return ends

    def _work_on_root(self, root: Nodes) -> None:
        proposals, before = self._proposals, root.ends.copy()
        ends = self._propagated(root.ends, self._close_above_cutoff())
        if self._tightenings == 0 and not is_empty(ends)[0]:
            proposals.search_box(self.boxes(ends))
            ends = self._propagated(ends, self._close_above_cutoff())
        elif self._tightenings == 0 and proposals.may_accept_infeasible:
            proposals.search_box(self.boxes(self._whole))
        if self._tightenings < 2 and self._open_candidates(ends).size:
            ends = self._propagated(
                np.maximum(ends, self._with_sides_closed()), self._close_above_cutoff()
            )
        root = root._replace(ends=ends)
        if self._tightenings and not is_empty(ends)[0]:
            columns = self._brancher.worth_tightening(ends)
            root = root._replace(
                ends=tightened(self._relaxer, root, columns, _WORK_OF_A_TIGHTENING)
            )
        best = proposals.cutoff
        root = self._relaxer.bounded(root, self._close_above_cutoff(), _ROOT_ROUNDS)
        self._propose(root, is_urgent=self._tightenings < 2)
        self._tightenings += 1
        has_moved = has_shrunk(before, root.ends, _SHRINKAGE_WORTH_TIGHTENING)[:, 0]
        size, candidates = self._lifting.model.size, self._brancher.candidates
        is_gaining = (
            has_moved[np.append(candidates, candidates + size)].any() or proposals.cutoff < best
        )
        goes_on = self._tightenings == 1 or (
            is_gaining
            and self._tightenings <= _MOST_TIGHTENINGS
            and self._relaxer.work < _MOST_ROOT_WORK
        )
        self._root = root if goes_on and not is_empty(root.ends)[0] else None
        if not is_empty(root.ends)[0]:
            self.root_ends = root.ends
            self._brancher.start_from(root.ends)
        if self._root is None:
            self._push(root, np.zeros(1, int))

    def _propose(self, nodes: Nodes, is_urgent: bool = False) -> None:
        lanes = np.flatnonzero(~is_empty(nodes.ends))
        self._nodes += len(nodes.bases)
        self._ledger.charge_step(len(nodes.bases))
        if lanes.size:
            size = self._proposals.problem.size
            low, high, _ = sides(nodes.ends[:, lanes])
            boxes = Boxes(low[:size], high[:size], None, low[self._objective])
            self._proposals.try_solutions(
                nodes.x[:size, lanes], boxes, self._relaxer.work, is_urgent
            )

    def _parents(self, cutoff: float) -> list[_Open]:
        each = self._relaxer.highs.work / self._nodes if self._nodes else np.inf
        affordable = _BATCH_PER_OVERHEAD * self._relaxer.overhead / max(each, 1)
        wanted = min(_MOST_PARENTS, 2 + affordable, 4 + self._nodes // 8, self._ledger.room // 2)
        parents, self._divers = self._divers, []
        while self._heap and len(parents) < wanted:
            parents.append(heapq.heappop(self._heap))
        if self._heap and self._heap[0].bound > cutoff:
            self._heap = []
        parents = [node for node in parents if node.bound <= cutoff]
        self._divers = parents[int(wanted) :]
        return parents[: int(wanted)]

    def _branch(self) -> None:
        cutoff = self._close_above_cutoff()
        if not (parents := self._parents(cutoff)):
            return
        cuts = Cuts(*map(np.array, zip(*(node.cut for node in parents), strict=True)))
        count, size = len(parents), self._lifting.model.size
        ends = np.stack([node.ends for node in parents] * 2, axis=1)
        ends[cuts.column + size, np.arange(count)] = -cuts.end
        ends[cuts.column, np.arange(count, 2 * count)] = cuts.start
        points = np.stack([node.points for node in parents] * 2, axis=-1)
        nodes = self._relaxer.fresh(ends)._replace(
            points=points, bases=np.array([node.basis for node in parents] * 2, object)
        )
        nodes = self._relaxer.bounded(nodes, cutoff, _NODE_ROUNDS)
        self._brancher.learn(
            cuts, self._gains(np.array([node.bound for node in parents]), nodes, cutoff)
        )
        self._propose(nodes)
        needless = np.where(cuts.is_needed, 0, [node.needless + 1 for node in parents])
        # A box whose program was cut short says nothing about rounding.
        self._push(nodes, np.tile(needless, 2) * (not clock.is_over()))

    def _gains(self, before: np.ndarray, nodes: Nodes, cutoff: float) -> np.ndarray:
        after = np.fmax(nodes.ends[self._objective], nodes.x[self._objective]).reshape(2, -1)
        gap = cutoff - before if cutoff < np.inf else np.maximum(abs(before), 1)
        gains = np.clip(np.nan_to_num((after - before) / gap), 0, 1)
        return np.where(is_empty(nodes.ends).reshape(2, -1), 1, gains)

    def _push(self, nodes: Nodes, needless: np.ndarray) -> None:
        lanes, count = np.flatnonzero(~is_empty(nodes.ends)), len(needless)
        if not lanes.size:
            return
        nodes, needless = nodes.at(lanes), needless[lanes]
        cuts, bounds = self._brancher.cuts(nodes), nodes.ends[self._objective]
        is_noise = ~cuts.is_needed & (needless >= _MOST_NEEDLESS_CUTS)
        is_stuck = cuts.choice < 0
        if (is_noise | is_stuck).any():
            self._proposals.settle(
                nodes.x[: self._proposals.problem.size, is_noise | is_stuck],
                bounds[is_noise | is_stuck],
            )
        self._ledger.close(self, Reason.ROUNDING, bounds[is_noise].min(initial=np.inf))
        self._ledger.close(self, Reason.UNCUTTABLE, bounds[is_stuck].min(initial=np.inf))
        listed = list(zip(*(field.tolist() for field in cuts), strict=True))
        found = {
            lanes[i]: _Open(
                bounds[i],
                next(self._order),
                nodes.ends[:, i].copy(),
                nodes.points[..., i].copy(),
                nodes.bases[i],
                listed[i],
                needless[i],
            )
            for i in np.flatnonzero(~(is_noise | is_stuck)).tolist()
        }
        # The first parents were the divers. So a dive goes on until both its parts are closed.
        for lane in range(int(_SHARE_DIVING * count // 2 + 0.5)):
            if parts := [node for node in (lane, lane + count // 2) if node in found]:
                self._divers.append(found.pop(min(parts, key=found.__getitem__)))
        for node in found.values():
            heapq.heappush(self._heap, node)
