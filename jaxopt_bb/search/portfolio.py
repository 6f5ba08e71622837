"""The one scheduler of a search on the host. The plan gives it engines, each with its turn.

No rule tells beforehand whether relaxations, cheap boxes or a decomposition suit a problem. So they
take turns and share one ledger, and any of them can end the search.
"""

import bisect
import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array
from jaxopt_bb.lifting.lift import Lifting, lift
from jaxopt_bb.results.statistics import ENGINE
from jaxopt_bb.runtime import accounts, blas, clock, memory
from jaxopt_bb.search.boxes.minimum import Minimum
from jaxopt_bb.search.boxes.step import Goal
from jaxopt_bb.search.diagnosis import far_out
from jaxopt_bb.search.engines.boxes import BoxEngine
from jaxopt_bb.search.engines.engine import BOXES, REMAINDER, Engine
from jaxopt_bb.search.ledger import Ledger
from jaxopt_bb.search.points.proposals import Proposals
from jaxopt_bb.search.policy import Policy

_LIFTING = accounts.Part("lifting", accounts.PRESOLVE.kind, "columns")


class Entry(NamedTuple):
    """An engine is made when it first has the turn. `begin` gives None if it does not suit."""

    name: str
    begin: Callable[["Portfolio"], Engine | None]
    has_turn: Callable[["Portfolio"], bool]
    afterwards: Callable[["Portfolio"], None] | None = None


class Record:
    """An engine's bound after each step, by the work that it and its points had cost."""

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


class Portfolio:
    """Each step goes to the first open engine that has the turn. If none has, the search ends."""

    def __init__(
        self, ledger: Ledger, goal: Goal, entries: Sequence[Entry], policy: Policy, limit: Any
    ) -> None:
        self.ledger, self.goal, self.policy, self.memory_limit = ledger, goal, policy, limit
        self.proposals = Proposals(ledger)
        self.records = collections.defaultdict[str, Record](Record)
        self._entries = {entry.name: entry for entry in entries if entry.name not in policy.without}
        self._engines: dict[str, Engine | None] = {}
        self._next: Entry | None = None

    @functools.cached_property
    def lifting(self) -> Lifting | None:
        with accounts.running(_LIFTING) as row, clock.abandonable():
            lifting = lift(self.ledger.problem, self.ledger.model)
        row.work += lifting.model.size if lifting else 0
        return lifting

    def engine(self, name: str) -> Any:
        """The engine, which is made if need be; None if the plan has none that suits."""
        if name not in self._engines:
            entry = self._entries.get(name)
            with accounts.running(accounts.PLANNING), clock.abandonable():
                self._engines[name] = entry and entry.begin(self)
        return self._engines[name]

    def is_planned(self, name: str) -> bool:
        return name in self._entries

    def begun(self, name: str) -> Any:
        return self._engines.get(name)

    def retire(self, *names: str) -> None:
        self._engines |= dict.fromkeys(names)

    @property
    def engines(self) -> list[Engine]:
        return [engine for engine in self._engines.values() if engine is not None]

    @property
    def boxes(self) -> BoxEngine | None:
        return self.begun(REMAINDER) or self.begun(BOXES)

    def work(self, *names: str) -> float:
        """Of these engines, or of all."""
        return sum(self.records[name].work for name in names or list(self.records))

    @property
    def leader(self) -> Engine | None:
        bounding = [engine for engine in self.engines if engine.has_regions]
        return (
            bounding[0]
            if len(bounding) == 1
            else max(bounding, key=self.ledger.bound_by, default=None)
        )

    @property
    def bound(self) -> Array:
        return self.ledger.proved_bound(self.leader)

    def fits(self, *names: str) -> bool:
        used = sum(engine.nbytes for engine in map(self.begun, names) if engine is not None)
        return memory.fits(used, self.memory_limit)

    @property
    def is_out_of_reach(self) -> bool:
        """Whether no proved point has turned up for long, or rounding stops every engine."""
        goal, boxes = self.goal, self.boxes
        if not isinstance(goal, Minimum) or self.ledger.problem.constraints is None:
            return False
        is_long = self.work() > self.policy.work_for_a_proved_point
        if is_long and goal.lacks_only_feasibility(self.ledger.best, self.bound):
            return True
        if boxes is None or not boxes.is_out_of_reach:
            return False
        floor = self.ledger.closed_by(boxes).rounding
        return bool(self.bound <= floor + goal.tol.at(floor))

    def _is_settled(self) -> bool:
        ledger, tally = self.ledger, self.ledger.tally
        if ledger.room < 1 or tally.fun == -np.inf or self.is_out_of_reach:
            return True
        if ledger.problem.domain.is_open and far_out.is_at_horizon(ledger.problem, tally.x):
            return True
        return isinstance(self.goal, Minimum) and bool(self.goal.is_rejected(self.bound, tally.fun))

    def has_next_step(self) -> bool:
        """It may make engines, and so raise `Abandoned`."""
        if self._next is None and not self._is_settled():
            due = (entry for entry in self._entries.values() if entry.has_turn(self))
            self._next = next((entry for entry in due if self.is_open(entry.name)), None)
        return self._next is not None

    def is_open(self, name: str) -> bool:
        return (engine := self.engine(name)) is not None and engine.is_open

    def step(self) -> None:
        entry, self._next, ledger = self._next, None, self.ledger
        assert entry is not None
        if self.work() >= self.policy.one_blas_thread_from:
            blas.use_one_thread()
        engine, before = self.engine(entry.name), ledger.tally
        work = engine.work + self.proposals.work
        with accounts.running(accounts.Part(entry.name, ENGINE, "regions")) as row:
            with clock.abandonable(engine.is_abandonable):
                engine.step()
            if entry.afterwards is not None:
                with clock.abandonable():
                    entry.afterwards(self)
        bound = float(ledger.bound_by(engine))
        self.records[entry.name].add(engine.work + self.proposals.work - work, bound)
        row.work += int(ledger.tally.nodes - before.nodes)
        row.count("better points", ledger.tally.fun < before.fun)
        if bound > -np.inf:
            row.achieved["bound"] = bound
