"""A portfolio as the driver sees it: with presolve before it, a checkpoint, and a result.

A checkpoint has the form of the compiled search over boxes, in the variables as given. That is also
how the portfolio is handed over.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxopt_bb.arrays.host import Array, on_host
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.intervals.rounding import no_higher
from jaxopt_bb.lifting.singletons import with_singletons_as_bounds
from jaxopt_bb.lifting.substitution import Reduced, reduced
from jaxopt_bb.local import sqp
from jaxopt_bb.pools.shapes import PoolShape
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.status import Status
from jaxopt_bb.runtime import accounts, blas, clock
from jaxopt_bb.runtime.clock import Abandoned
from jaxopt_bb.runtime.solver import Solver, Urge
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search import turns
from jaxopt_bb.search.boxes.frontier import Stack
from jaxopt_bb.search.boxes.solvers import HostBoxes
from jaxopt_bb.search.boxes.state import BoxState, ClosedBounds, with_remainder_read
from jaxopt_bb.search.boxes.step import first_state, verifier_for
from jaxopt_bb.search.diagnosis import far_out, obstacles
from jaxopt_bb.search.engines.engine import BOXES, MULTISTART, PARTS, RELAXATIONS, REMAINDER
from jaxopt_bb.search.facts import Facts
from jaxopt_bb.search.ledger import Ledger
from jaxopt_bb.search.points.verification import Claims, with_verified_point
from jaxopt_bb.search.portfolio import Entry, Portfolio

_LARGE_BLOCK = 30 * 2**20  # bytes


@dataclasses.dataclass
class Progress:
    """The state of the search. It changes in place."""

    given: Problem
    presolved: Reduced
    portfolio: Portfolio
    guess: Array | None  # the user's, until it has been tried
    stored: BoxState | None = None  # from a checkpoint, which keeps whatever no engine takes up
    _completed: tuple[Any, Any] = None, None

    @property
    def tally(self) -> Tally:
        """With the point in the variables as given."""
        tally = self.portfolio.ledger.tally
        if self._completed[0] is not tally.x:
            with on_host():
                self._completed = tally.x, self.presolved.completed(tally.x, self.given)
        return tally._replace(x=self._completed[1])


class PortfolioSearch(HostBoxes):
    """`compiled` makes the search to hand over to, with or without its costly contractors."""

    def __init__(
        self,
        facts: Facts,
        entries: Sequence[Entry],
        pool: Callable[[], PoolShape],
        compiled: Callable[[bool], Solver],
    ) -> None:
        super().__init__(facts.problem, pool, facts.request.memory_limit)
        self._facts, self._entries, self._compiled = facts, entries, compiled
        self._verifier = verifier_for(facts.model, facts.goal, facts.problem.domain)._replace(
            has_jacobian=facts.has_room_for_a_box
        )
        self._is_model = facts.is_model

    @property
    def name(self) -> str:
        return ""

    def _presolved(self, problem: Problem) -> Reduced:
        found = Reduced(problem, self._facts.model, np.arange(problem.size), None)
        is_allowed = accounts.PRESOLVE.name not in self._facts.policy.without
        if self._is_model and self._facts.has_room_for_a_box and is_allowed:
            with accounts.running(accounts.PRESOLVE), contextlib.suppress(Abandoned):
                found = found._replace(problem=with_singletons_as_bounds(problem, found.model))
                smaller = reduced(found.problem, found.model)
                # One that is still too large for the host's local searches will be handed over.
                found = smaller if sqp.suits(smaller.problem) else found
                accounts.current().note_presolved(found.problem)
        return found

    def init(self, problem: Problem) -> Progress:
        facts, policy = self._facts, self._facts.policy
        # Otherwise a quarter of the time goes into page faults: glibc hands freed memory back to
        # the system, until it has seen a larger block freed.
        np.empty(_LARGE_BLOCK, np.uint8)
        if problem.size > policy.many_variables:
            blas.use_one_thread()
        presolved, limit = self._presolved(problem), facts.request.memory_limit
        verifier = self._verifier._replace(
            model=presolved.model, is_substituted=presolved.original is not None
        )
        ledger = Ledger(presolved.problem, verifier)
        portfolio = Portfolio(ledger, facts.goal, self._entries, policy, limit)
        return Progress(problem, presolved, portfolio, facts.request.guess)

    def step(self, problem: Problem, state: Progress) -> Progress:
        if state.guess is not None:
            guess, state.guess = state.guess, None
            state.portfolio.proposals.begin_at(guess[state.presolved.kept])
        elif state.portfolio.has_next_step():
            state.portfolio.step()
        return state

    def done(self, problem: Problem, state: Progress) -> Array:
        with contextlib.suppress(Abandoned):
            return state.guess is None and not state.portfolio.has_next_step()
        return False

    def urge(self, problem: Problem, state: Progress) -> Urge:
        """The compiled search has the problem as given, and so none of its substitutions."""
        portfolio, boxes, policy = state.portfolio, state.portfolio.boxes, self._facts.policy
        if boxes is None or (portfolio.begun(PARTS) is not None and not self._is_model):
            return Urge.NONE
        if not self._is_model and self.has_outgrown_host(boxes.state):
            return Urge.OUTGROWN
        prices, work = boxes.prices_of_compiling, portfolio.work(BOXES, REMAINDER)
        if self._facts.model.is_dense and not self._lacks_local_solver(state):
            is_due = not boxes.stays_on_host
        elif not self._is_model:
            is_due = not boxes.stays_on_host and not turns.is_trial_pending(portfolio)
            work += boxes.earlier_work + portfolio.work(MULTISTART)
        elif self._lacks_local_solver(state):
            is_due, work = True, portfolio.work()
        else:
            is_due = state.presolved.original is None and turns.boxes_lead(portfolio)
            prices = prices._replace(patience=policy.patience_beside_relaxations)
            work = portfolio.work(RELAXATIONS, BOXES)
        return prices.urge(work, policy) if is_due else Urge.NONE

    def _lacks_local_solver(self, state: Progress) -> bool:
        """Only the compiled search has one for so many real variables under constraints."""
        problem = state.presolved.problem
        return not (sqp.suits(problem) or state.portfolio.begun(PARTS))

    def compiled(self, problem: Problem, state: Progress) -> Solver:
        boxes = state.portfolio.boxes
        assert boxes is not None
        return self._compiled(boxes.history.costly_ones_pay)

    def seconds_to_compile(self, state: Progress) -> float:
        assert state.portfolio.boxes is not None
        return state.portfolio.boxes.prices_of_compiling.least_seconds_to_compile

    @functools.cached_property
    def _first(self) -> BoxState:
        with on_host():
            root = Stack.of_boxes(Boxes.root(self._problem))
            return first_state(self._problem, self._facts.goal, root)

    def first_bytes(self, state: Progress) -> int:
        return super().first_bytes(self._first)

    def saved(self, state: Progress) -> Any:
        """The open boxes of the leader. A substituted variable has its whole range in each."""
        portfolio, ledger, kept = state.portfolio, state.portfolio.ledger, state.presolved.kept
        whole: Any = (state.stored or self._first)._replace(tally=state.tally, best=ledger.best)
        root: Any = self._first.pool
        with on_host():
            for engine in portfolio.engines:
                whole = engine.saved(whole)
            for engine in sorted(portfolio.engines, key=lambda each: -ledger.bound_by(each)):
                if (own := engine.open_boxes()) is not None:
                    boxes = Boxes.of_records(np.repeat(root.blocks[0], own.bound.size, 1))
                    boxes.low[kept], boxes.high[kept], boxes.split_score[kept], boxes.bound[:] = own
                    closed = (no_higher(each, boxes.low.dtype) for each in ledger.closed_by(engine))
                    whole = whole._replace(
                        pool=Stack.in_order(boxes),
                        closed_bounds=ClosedBounds(*closed),
                        remainder=engine.remainder,
                    )
                    break
        has_parts = not self._is_model and whole.remainder is None
        return super().saved(whole if has_parts else whole._replace(parts=None))

    def resumed(self, problem: Problem, fresh: Progress, saved: Any) -> tuple[Solver, Progress]:
        with on_host(), clock.unlimited():
            self._resume(fresh, self.restored(with_remainder_read(saved))[1])
        return self, fresh

    def _resume(self, state: Progress, whole: Any) -> None:
        portfolio, kept = state.portfolio, state.presolved.kept
        portfolio.ledger.resume(whole.tally._replace(x=whole.tally.x[kept]), whole.best)
        state.stored = whole
        names = [BOXES, PARTS] if whole.remainder is None else [REMAINDER]
        if self._is_model:
            low, high, _, bound = whole.pool.boxes(state.given)
            low, high = low[kept], high[kept]
            pool = Stack.of_boxes(Boxes(low, high, (low < high).astype(low.dtype), bound))
            whole = whole._replace(pool=pool, tally=portfolio.ledger.tally)
            # With one box, starting again loses little, and narrows the root again.
            is_ordinary = whole.remainder is None and pool.size != 1
            names = [BOXES, RELAXATIONS] if is_ordinary else []
        elif not portfolio.is_planned(REMAINDER):
            names = [BOXES]
        if names == [REMAINDER]:
            portfolio.retire(PARTS, BOXES)
        for engine in filter(None, map(portfolio.engine, names)):
            engine.resume(whole)
        if portfolio.boxes is not None:  # It has the pool, which can be large.
            state.stored = self._first._replace(parts=whole.parts)

    def with_checked_point(self, problem: Problem, state: Progress) -> Progress:
        first = self._first._replace(tally=state.tally)
        tally, best = with_verified_point(problem, self._verifier, first)[1:3]
        state.portfolio.ledger.resume(tally._replace(x=tally.x[state.presolved.kept]), best)
        return state

    def lower_bound(self, problem: Problem, state: Progress) -> Array:
        return np.minimum(state.portfolio.bound, state.portfolio.ledger.best.value)

    def obstacle(self, problem: Problem, result: Any) -> str:
        facts = self._facts
        if not facts.has_room_for_a_box and result.status == Status.MEMORY_LIMIT:
            return f"The constraints' Jacobian needs a memory_limit of {facts.bytes_for_a_box:,}."
        if facts.is_list:
            return ""
        return obstacles.obstacle(problem, facts.model, facts.goal.tol, result)

    def _shortfall(self, portfolio: Portfolio) -> Status | None:
        leader = portfolio.leader
        if portfolio.is_out_of_reach or (leader is not None and not leader.is_unfinished):
            return None
        is_too_large = any(engine.is_too_large for engine in portfolio.engines)
        has_room = self._facts.has_room_for_a_box and not is_too_large
        if self._is_model:
            has_room &= portfolio.fits(RELAXATIONS, BOXES)
        return Status.MAX_EVALS if has_room else Status.MEMORY_LIMIT

    def result(self, problem: Problem, state: Progress) -> Any:
        portfolio, ledger, presolved = state.portfolio, state.portfolio.ledger, state.presolved
        if self._facts.is_list:
            return portfolio.engine(BOXES).listing()
        x, best = state.tally.x, ledger.best
        if presolved.original is not None and best.value < np.inf:
            if best.value == -np.inf and not presolved.has_values_beside(ledger.tally.x):
                none = Claims.none(problem)
                tally = state.tally._replace(fun=none.rank)
                return none.result(problem, tally, np.int32(Status.NOT_TIGHT), -none.rank)
            x, best = self._verifier.confirmed(problem, x, best)
        result = ledger.verdict(portfolio.leader, best, self._shortfall(portfolio))
        if not self._facts.has_room_for_a_box and result.status == Status.NO_FEASIBLE_POINT:
            result = dataclasses.replace(result, status=np.int32(Status.MEMORY_LIMIT))
        elif ledger.problem.domain.is_open and self._facts.has_room_for_a_box:
            result = far_out.judged(ledger.problem, ledger.model, result)
        return dataclasses.replace(result, x=problem.domain.rounded(x))
