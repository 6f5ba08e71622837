"""Two searches on the host that share their best point: many cheap boxes, and few strong ones.

Linear relaxations suit many variables in short expressions, and the mean-value forms suit few
variables in long ones. No rule tells which beforehand. So both run, each with a tree of its own,
and the one whose bound was higher after equal work gets most of the work. Either can end the search.
"""

import bisect
import dataclasses
import os
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, on_host
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.intervals.rounding import narrowed
from jaxopt_bb.lifting.lift import lift
from jaxopt_bb.lifting.substitution import Reduced
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime.solver import Solver
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search import far_out
from jaxopt_bb.search.box_search import BoxSearch
from jaxopt_bb.search.frontier import Stack
from jaxopt_bb.search.on_host import HostSearch
from jaxopt_bb.search.proposals import Proposals
from jaxopt_bb.search.relaxed.tree import Tree
from jaxopt_bb.search.state import BoxState, ClosedBounds

T = lambda k, d: float(os.environ.get(k, d))
_HEAD_START = T("HEAD", 1.5e5)  # of the relaxations, which settle most models within it
_LEADS_BY = 8  # the leader gets this many times the other's work
_WORK_BETWEEN_SORTS = 0.3  # for each open box


class _Record:
    """A search's bound after each step, by the work that it had done."""

    def __init__(self) -> None:
        self.works, self.bounds = [0.0], [-np.inf]

    def add(self, work: float, bound: float) -> None:
        self.works.append(work)
        self.bounds.append(bound)

    def at(self, work: float) -> float:
        return self.bounds[bisect.bisect_right(self.works, work) - 1]


class _CheapBoxes:
    """The search over boxes of the variables, best first."""

    def __init__(self, search: HostSearch, problem: Problem, state: BoxState) -> None:
        self.search, self.problem, self.state = search, problem, state
        self.work = self._sorted_at = 0.0
        self._work_before = search.work(state)
        self.open_bound = float(state.pool.least_bound(problem.dtype))

    @property
    def is_open(self) -> bool:
        return bool(self.state.pool.blocks)

    @property
    def closed(self) -> ClosedBounds:
        return self.state.closed_bounds

    def step(self, proposals: Proposals) -> None:
        problem = dataclasses.replace(self.problem, max_evals=proposals.problem.max_evals)
        # Its own counts set the size of its batches and the share of its local searches.
        own = self.state.tally._replace(x=proposals.tally.x, fun=proposals.tally.fun)
        problem = dataclasses.replace(problem, max_evals=own.nfev + proposals.room)
        state = self.search.step(problem, self.state._replace(tally=own, best=proposals.best))
        added = {name: count - own.counters[name] for name, count in state.tally.counters.items()}
        proposals.tally = proposals.tally._replace(x=state.tally.x, fun=state.tally.fun).add(**added)
        proposals.best, self.work = state.best, self.search.work(state) - self._work_before
        if self.work - self._sorted_at > _WORK_BETWEEN_SORTS * state.pool.size:
            state, self._sorted_at = state._replace(pool=state.pool.best_first()), self.work
            self.open_bound = float(state.pool.least_bound(problem.dtype))
        self.state = state


def _bound(search: Any) -> float:
    return float(min(*search.closed, search.open_bound if search.is_open else np.inf))


class Standing(NamedTuple):
    """What the driver sees of the state. The rest is in the `Race`, and changes in place."""

    tally: Tally


class Race(Solver):
    runs_on_host: ClassVar[bool] = True
    takes_open_bounds: ClassVar[bool] = True

    def __init__(self, whole: HostSearch, reduced: Reduced, make_cheap: Any) -> None:
        self._whole, self._reduced, self._make_cheap = whole, reduced, make_cheap

    def init(self, problem: Problem) -> Standing:
        own = dataclasses.replace(self._reduced.problem, max_evals=problem.max_evals)
        verifier = self._whole.parts.verifier._replace(model=self._reduced.model)
        self._proposals = Proposals(own, verifier)
        self._lifting = lift(own, self._reduced.model)
        self._tree = self._lifting and Tree(self._lifting, self._proposals)
        self._cheap: _CheapBoxes | None = None
        self._records = _Record(), _Record()
        return self._standing(problem)

    def _standing(self, problem: Problem) -> Standing:
        tally = self._proposals.tally
        if getattr(self, "_completed", (None,))[0] is not tally.x:
            self._completed = tally.x, self._reduced.completed(tally.x, problem)
        return Standing(tally._replace(x=self._completed[1]))

    def _begin_cheap(self) -> _CheapBoxes:
        problem, tree = self._proposals.problem, self._tree
        closed = ClosedBounds.none(problem.dtype)
        if tree is not None:
            box = tree.boxes(tree.root_ends)
            is_open = bool(np.isinf(box.high - box.low).any())
            problem = dataclasses.replace(problem, lower=box.low[:, 0], upper=box.high[:, 0], domain=Domain(problem.domain.integers, is_open))
            closed = closed._replace(rejected=np.asarray(tree.closed.rejected, problem.dtype))
        search = self._make_cheap(problem, self._reduced.model, self._lifting and self._lifting.model)
        state = search.init(problem)
        # The gradients so far count towards its share of local searches.
        tally = state.tally._replace(njev=self._proposals.tally.njev)
        return _CheapBoxes(search, problem, state._replace(tally=tally, closed_bounds=closed))

    @property
    def _tree_work(self) -> float:
        return self._tree.work + self._proposals.work

    def _cheap_leads(self) -> bool:
        work = min(record.works[-1] for record in self._records)
        strong, cheap = (record.at(work) for record in self._records)
        return cheap > strong

    def _is_turn_of_tree(self) -> bool:
        tree, cheap = self._tree, self._cheap
        if os.environ.get("ONLY") == "tree": return True
        if tree is None or not tree.is_open:
            return False
        if os.environ.get("ONLY") == "cheap": return not tree.has_branched
        if cheap is None:
            return not tree.has_branched or tree.work < _HEAD_START
        if not cheap.is_open:
            return True
        lead = 1 / _LEADS_BY if self._cheap_leads() else _LEADS_BY
        return self._tree_work < lead * cheap.work

    def step(self, problem: Problem, state: Standing) -> Standing:
        if self._is_turn_of_tree():
            self._tree.step()
            self._records[0].add(self._tree_work, _bound(self._tree))
        else:
            self._cheap = self._cheap or self._begin_cheap()
            self._cheap.step(self._proposals)
            self._records[1].add(self._cheap.work, _bound(self._cheap))
        return self._standing(problem)

    @property
    def _searches(self) -> list[Any]:
        return [own for own in (self._tree, self._cheap) if own is not None]

    def done(self, problem: Problem, state: Standing) -> Array:
        proposals, best = self._proposals, self._proposals.tally.fun
        bound = max(map(_bound, self._searches), default=-np.inf)
        is_proved = self._whole.parts.goal.is_rejected(np.asarray(bound), best)
        is_over = self._cheap is not None and not any(own.is_open for own in self._searches)
        if os.environ.get("ONLY") == "tree": is_over = not self._tree.is_open
        has_run_away = far_out.is_at_horizon(proposals.problem, proposals.tally.x)
        return bool(is_proved or is_over or has_run_away or proposals.room < 2 or best == -np.inf)

    def lower_bound(self, problem: Problem, state: Standing) -> Array:
        return min(max(map(_bound, self._searches), default=-np.inf), float(self._proposals.best.value))

    def result(self, problem: Problem, state: Standing) -> Any:
        proposals, leader = self._proposals, max(self._searches, key=_bound)
        bound = np.asarray(_bound(leader))
        bound = narrowed(bound, bound, problem.dtype)[0] if np.isfinite(bound) else bound.astype(problem.dtype)
        own = BoxState(None, proposals.tally, proposals.best, leader.closed, None, None, None)
        result = self._whole.parts.goal.result(proposals.problem, own, bound, np.asarray(leader.is_open))
        if proposals.problem.domain.is_open:
            result = far_out.judged(proposals.problem, self._reduced.model, result)
        if os.environ.get("DEBUG"):
            t,c=self._tree,self._cheap
            result=dataclasses.replace(result,detail=f"n={proposals.problem.size} "+(f"tree[{t._relaxer.highs._shape} {t._nodes} w={t.work/1e6:.1f} b={_bound(t):.6g}] " if t else "")+f"loc[{proposals._searches} {proposals.work/1e6:.1f}] "+(f"cheap[{int(c.state.tally.nodes)} w={c.work/1e6:.1f} b={_bound(c):.6g}]" if c else ""))
        return dataclasses.replace(result, x=state.tally.x)
