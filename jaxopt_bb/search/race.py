"""Searches on the host that share their best point: few strong boxes, and many cheap ones.

Linear relaxations suit many variables in short expressions, and the mean-value forms suit few
variables in long ones. No rule tells which beforehand. So both run, each with a tree of its own,
and the one whose bound was higher after equal work gets most of it. Either can end the search.
A model that decomposes has a third runner, and one in binary variables is also enumerated.
"""

import bisect
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, on_host
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.graph.model import Model
from jaxopt_bb.intervals.rounding import no_higher
from jaxopt_bb.lifting.lift import lift
from jaxopt_bb.lifting.model import Lifted
from jaxopt_bb.lifting.singletons import with_singletons_as_bounds
from jaxopt_bb.lifting.substitution import reduced
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.status import Status
from jaxopt_bb.runtime import memory
from jaxopt_bb.runtime.solver import Solver
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.boxes.frontier import Stack
from jaxopt_bb.search.boxes.minimum import Minimum, without_full_pool
from jaxopt_bb.search.boxes.state import NONE_CLOSED, BoxState, ClosedBounds
from jaxopt_bb.search.cheap_boxes import CheapBoxes
from jaxopt_bb.search.diagnosis import far_out
from jaxopt_bb.search.engines.decomposition.on_host import PartsSearch
from jaxopt_bb.search.engines.decomposition.structure import structure_of
from jaxopt_bb.search.engines.enumeration import Enumeration
from jaxopt_bb.search.engines.relaxed.tree import Tree
from jaxopt_bb.search.on_host import HostSearch
from jaxopt_bb.search.points.proposals import Proposals
from jaxopt_bb.search.points.verification import Claims

# The relaxations run alone for this many microseconds of work, which settles most models.
_HEAD_START = 2e5
_LEADS_BY = 10  # the leader gets this many times the other's work
# An enumeration ends after a known work. It runs once the others have had this share of that.
_SHARE_BEFORE_ENUMERATION = 0.1
# On a model with more variables than this, a decomposition gets the head start. While it trails, it
# gets this share of the others' work.
_MOST_FOR_HEAD_START, _SHARE_OF_TRAILING_PARTS = 40, 0.25
_GAP_OF_A_LEAD = 0.5  # on a smaller model, it leads if its gap is at most this share of the others'
# Cheap boxes that lead after this much work are compiled, which takes about half as long again.
_PATIENCE = 3e7
_WORK_FOR_A_PROVED_POINT = 5e6
_MOST_RESUMED_BY_TREE = 20_000  # boxes

CheapSearch = Callable[[Problem, Model, Lifted | None], HostSearch]


class _Record:
    """A search's bound after each step, by the work that it had done."""

    def __init__(self) -> None:
        self._works, self._bounds = [0.0], [-np.inf]

    @property
    def work(self) -> float:
        return self._works[-1]

    def add(self, more_work: float, bound: float) -> None:
        self._works.append(self.work + more_work)
        self._bounds.append(bound)

    def at(self, work: float) -> float:
        return self._bounds[bisect.bisect_right(self._works, work) - 1]


class Standing(NamedTuple):
    """What the driver sees of the state. The rest is in the `Race`, and changes in place."""

    tally: Tally


class Race(Solver):
    """`whole` is the search over boxes of the problem as given. Checkpoints are in its form."""

    runs_on_host: ClassVar[bool] = True
    takes_open_bounds: ClassVar[bool] = True

    def __init__(
        self, whole: HostSearch, cheap_search: CheapSearch, memory_limit: float | None
    ) -> None:
        self.whole, self._cheap_search, self._memory_limit = whole, cheap_search, memory_limit

    def init(self, problem: Problem) -> Standing:
        narrowed = with_singletons_as_bounds(problem, self.whole.parts.model)
        self._given, self._reduced = problem, reduced(narrowed, self.whole.parts.model)
        own, model = self._reduced[:2]
        self._proposals = Proposals(
            own,
            self.whole.parts.verifier._replace(
                model=model, is_substituted=self._reduced.original is not None
            ),
        )
        self._lifting = lift(own, model)
        self._tree = self._lifting and Tree(self._lifting, self._proposals)
        self._cheap: CheapBoxes | None = None
        self._strong, self._weak = _Record(), _Record()
        self._completed: tuple[Any, Any] = None, None
        self._guess = self.whole.parts.guess
        for name in ("_enumeration", "_parts"):
            vars(self).pop(name, None)
        return self._standing()

    def _standing(self) -> Standing:
        tally = self._proposals.tally
        if self._completed[0] is not tally.x:
            self._completed = tally.x, self._reduced.completed(tally.x, self._given)
        return Standing(tally._replace(x=self._completed[1]))

    def _cheap_boxes(self, problem: Problem, outside: ClosedBounds) -> CheapBoxes:
        search = self._cheap_search(
            problem, self._reduced.model, self._lifting and self._lifting.model
        )
        return CheapBoxes(search, problem, self._proposals, outside)

    def _begun_cheap(self) -> CheapBoxes:
        """Begin the search over cheap boxes, from the box that the relaxations have narrowed."""
        problem, tree, outside = self._proposals.problem, self._tree, NONE_CLOSED
        if tree is None:
            return self._cheap_boxes(problem, outside)
        low, high, _, _ = (field[..., 0] for field in tree.boxes(tree.root_ends))
        domain = dataclasses.replace(problem.domain, is_open=bool(np.isinf(high - low).any()))
        narrowed = dataclasses.replace(problem, lower=low, upper=high, domain=domain)
        return self._cheap_boxes(narrowed, outside._replace(rejected=tree.closed.rejected))

    @functools.cached_property
    def _enumeration(self) -> Enumeration | None:
        return self._lifting and Enumeration.of(self._lifting, self._proposals)

    @functools.cached_property
    def _parts(self) -> PartsSearch | None:
        problem, model = self._reduced[:2]
        structure = structure_of(model, problem.domain, may_eliminate=True, may_leave_rest=False)
        if structure is None or (problem.domain.is_open and structure.networks):
            return None
        return PartsSearch(structure, self._proposals, self._memory_limit)

    @property
    def _is_turn_of_parts(self) -> bool:
        """The others have no head start on a large model, which they would not finish in it."""
        is_large = self._proposals.problem.size > _MOST_FOR_HEAD_START
        is_due = is_large or self._work >= _HEAD_START or self._tree is None
        if not is_due or (parts := self._parts) is None or not parts.can_go_on:
            return False
        share = _LEADS_BY if is_large or self._is_far_ahead(parts) else _SHARE_OF_TRAILING_PARTS
        return parts.work <= share * self._work + is_large * _HEAD_START

    def _is_far_ahead(self, parts: PartsSearch) -> bool:
        """A narrow lead must not starve the others, or they could never catch up."""
        others = (runner.bound for runner in self._runners if runner is not parts)
        rival, best = max(others, default=-np.inf), float(self._proposals.tally.fun)
        return bool(parts.bound >= rival and best - parts.bound <= _GAP_OF_A_LEAD * (best - rival))

    @property
    def _work(self) -> float:
        return self._strong.work + self._weak.work

    @property
    def _cheap_leads(self) -> bool:
        if self._tree is None or not self._tree.is_open:
            return True
        work = min(self._strong.work, self._weak.work)
        return self._weak.at(work) > self._strong.at(work)

    def _next_runner(self) -> Any:
        if self._is_turn_of_parts:
            return self._parts
        tree, cheap = self._tree, self._cheap
        every = self._enumeration if self._work >= _HEAD_START else None
        if every and every.is_open and self._work >= _SHARE_BEFORE_ENUMERATION * every.total_work:
            return every
        if tree is not None and tree.is_open:
            if cheap is None and (self._work < _HEAD_START or not tree.has_branched):
                return tree
            lead = 1 / _LEADS_BY if self._cheap_leads else _LEADS_BY
            if cheap is not None and (
                not cheap.is_open or self._strong.work < lead * self._weak.work
            ):
                return tree
        self._cheap = cheap or self._begun_cheap()
        return self._cheap

    def step(self, problem: Problem, state: Standing) -> Standing:
        if self._guess is not None:
            self._proposals.begin_at(self._guess[self._reduced.kept])
            self._guess = None
            return self._standing()
        runner = self._next_runner()
        before = runner.work + self._proposals.work
        runner.step()
        if isinstance(runner, CheapBoxes) and self._cheap_leads:
            runner.propose()
        if isinstance(runner, Tree | CheapBoxes):
            record = self._strong if isinstance(runner, Tree) else self._weak
            record.add(runner.work + self._proposals.work - before, runner.bound)
        return self._standing()

    @property
    def _runners(self) -> list[Any]:
        begun = self._tree, self._cheap, *map(vars(self).get, ("_enumeration", "_parts"))
        return [runner for runner in begun if runner is not None]

    @property
    def _bound(self) -> Array:
        highest = max((runner.bound for runner in self._runners), default=-np.inf)
        return no_higher(highest, self._given.dtype)

    @property
    def _is_too_large(self) -> bool:
        used = sum(runner.nbytes for runner in (self._tree, self._cheap) if runner is not None)
        return not memory.fits(used, self._memory_limit)

    @property
    def _is_out_of_reach(self) -> bool:
        """Whether no proved point has turned up for long, or rounding stops every runner."""
        goal: Any = self.whole.parts.goal
        if self._work > _WORK_FOR_A_PROVED_POINT and goal.lacks_only_feasibility(
            self._proposals.best, self._bound
        ):
            return True
        if self._cheap is None or not self._cheap.is_out_of_reach:
            return False
        floor = self._cheap.closed.rounding
        return bool(self._bound <= floor + goal.tol.at(floor))

    @property
    def _has_ended(self) -> bool:
        proposals, best = self._proposals, self._proposals.tally.fun
        is_proved = self.whole.parts.goal.is_rejected(self._bound, best)
        others = [runner for runner in self._runners if not isinstance(runner, PartsSearch)]
        is_over = self._cheap is not None and not any(runner.is_open for runner in others)
        is_over = is_over or self._is_out_of_reach
        has_run_away = far_out.is_at_horizon(proposals.problem, proposals.tally.x)
        is_spent = proposals.room < 2 or self._is_too_large
        return bool(is_proved or is_over or has_run_away or is_spent or best == -np.inf)

    @property
    def _should_be_compiled(self) -> bool:
        """The compiled search has the problem as given, and so none of its substitutions."""
        is_alike = self._reduced.original is None and self._cheap is not None
        return is_alike and self._work >= _PATIENCE and self._cheap_leads

    def done(self, problem: Problem, state: Standing) -> Array:
        return self._has_ended or self._should_be_compiled

    def next_phase(self, problem: Problem, state: Standing) -> tuple[Any, BoxState] | None:
        with on_host():
            if self._has_ended:
                return None
        return self.whole.compiled().restored(self.saved(state))

    def first_bytes(self, state: Standing) -> int:
        with on_host():
            return self.whole.first_bytes(self.whole.init(self._given))

    def saved(self, state: Standing) -> Any:
        """The open boxes of the leader. A substituted variable has its whole range in each."""
        problem, kept = self._given, self._reduced.kept
        with on_host():
            whole: Any = self.whole.init(problem)._replace(
                tally=state.tally, best=self._proposals.best
            )
            runners = [self._tree, self._cheap]
            if leader := max(filter(None, runners), key=lambda runner: runner.bound, default=None):
                own, (root,) = leader.boxes(), whole.pool.blocks
                boxes = Boxes.of_records(np.repeat(root, own.bound.size, axis=1))
                boxes.low[kept], boxes.high[kept], boxes.split_score[kept], boxes.bound[:] = own
                closed = ClosedBounds(*(no_higher(bound, problem.dtype) for bound in leader.closed))
                whole = whole._replace(pool=Stack.of_boxes(boxes), closed_bounds=closed)
        return self.whole.saved(whole)

    def restored(self, saved: Any) -> tuple["Race", Standing]:
        self._resumed_from = self.whole.restored(saved)[1]
        with on_host():
            return self, self._resume(self._resumed_from)

    def migrated(self, problem: Problem, state: Standing, version: int) -> Standing:
        whole = self.whole.migrated(problem, self._resumed_from, version)
        with on_host():
            self.init(problem)
            return self._resume(whole)

    def _resume(self, whole: BoxState) -> Standing:
        proposals, kept, pool = self._proposals, self._reduced.kept, whole.pool
        assert isinstance(pool, Stack)
        proposals.tally, proposals.best = whole.tally._replace(x=whole.tally.x[kept]), whole.best
        if pool.size == 1:  # Starting again loses little, and narrows the root again.
            return self._standing()
        low, high, _, bound = pool.boxes(self._given)
        low, high = low[kept], high[kept]
        boxes = Boxes(low, high, (low < high).astype(low.dtype), bound)
        self._cheap = self._cheap_boxes(proposals.problem, whole.closed_bounds)
        self._cheap.resume(boxes)
        if self._tree is not None and pool.size <= _MOST_RESUMED_BY_TREE:
            self._tree.resume(boxes, whole.closed_bounds)
        return self._standing()

    def lower_bound(self, problem: Problem, state: Standing) -> Array:
        return np.minimum(self._bound, self._proposals.best.value)

    def obstacle(self, problem: Problem, result: Any) -> str:
        return self.whole.obstacle(problem, result)

    def result(self, problem: Problem, state: Standing) -> Any:
        proposals, own = self._proposals, self._proposals.problem
        leader = max(self._runners or [self._begun_cheap()], key=lambda runner: runner.bound)
        x, best, tally = state.tally.x, proposals.best, proposals.tally
        is_substituted = self._reduced.original is not None
        if (
            is_substituted
            and best.value == -np.inf
            and not self._reduced.has_values_beside(tally.x)
        ):
            best = Claims.none(own)
            tally = tally._replace(fun=best.rank)
            return dataclasses.replace(
                best.result(problem, tally, np.int32(Status.NOT_TIGHT), -best.rank), x=x
            )
        if is_substituted and best.value < np.inf:
            x, best = self.whole.parts.verifier.confirmed(problem, x, best)
            tally = tally._replace(fun=np.maximum(tally.fun, best.value))
        ended: Any = BoxState(None, tally, best, leader.closed, None, None)  # type: ignore[arg-type]
        bound = no_higher(leader.bound, problem.dtype)
        is_open = np.asarray(leader.is_open and not self._is_out_of_reach)
        result: Any = Minimum(self.whole.parts.goal.tol).result(own, ended, bound, is_open)
        result = without_full_pool(result, is_out_of_memory=self._is_too_large)
        if own.domain.is_open:
            result = far_out.judged(own, self._reduced.model, result)
        return dataclasses.replace(result, x=x)
