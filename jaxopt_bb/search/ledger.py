"""The one record of a search on the host: its best point, its counts, and what is closed.

Engines offer it points, charge it their work, and close regions in it with a reason. Each engine
covers the whole problem by itself, so the proved bound is the highest that any one has reached.
"""

import contextlib
import enum
from typing import Any

import numpy as np

from jaxopt_bb.arrays.host import Array
from jaxopt_bb.intervals.rounding import no_higher
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.result import Result
from jaxopt_bb.results.statistics import CHECK
from jaxopt_bb.results.status import Status
from jaxopt_bb.runtime import accounts, clock
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.boxes.minimum import Minimum
from jaxopt_bb.search.boxes.state import NONE_CLOSED, ClosedBounds, Standing
from jaxopt_bb.search.engines.engine import Engine
from jaxopt_bb.search.points.verification import Claims, Verifier

VERIFYING = accounts.Part("verifying points", CHECK)


class Reason(enum.IntEnum):
    """Why a region is closed. These are the places in `ClosedBounds`."""

    REJECTED, ROUNDING, UNCUTTABLE = range(3)


class Ledger:
    def __init__(self, problem: Problem, verifier: Verifier) -> None:
        self.problem, self.verifier, self.model = problem, verifier, verifier.model
        self._tally, self._best = Tally.start(problem), Claims.none(problem)
        self._closed: dict[Engine, ClosedBounds] = {}
        self._floor = -np.inf

    @property
    def tally(self) -> Tally:
        return self._tally

    @property
    def best(self) -> Claims:
        return self._best

    @property
    def room(self) -> int:
        """The evaluations that are left."""
        return int(self.problem.max_evals - self._tally.nfev)

    def charge(self, **counts: Any) -> None:
        self._tally = self._tally.add(**counts)

    def charge_step(self, regions: int) -> None:
        self.charge(nfev=min(regions, self.room), nodes=regions, nit=1)

    def offer(self, x: np.ndarray, value: float) -> bool:
        """Verify a point with this computed value, and tell whether it is now the best."""
        if not value < self._tally.fun:
            return False
        # Without constraints it takes one enclosure, which is worth waiting for.
        may_be_dropped = clock.abandonable(self.problem.constraints is not None)
        with accounts.running(VERIFYING), contextlib.suppress(clock.Abandoned), may_be_dropped:
            computed = np.asarray(value, self.problem.dtype)
            point, claim = self.verifier.of_point(self.problem, x, computed)
            return self.offer_verified(*claim.offered(point, self._tally, self._best))
        return False

    def offer_verified(self, tally: Tally, claim: Claims) -> bool:
        """The same for the best point of a tally, which has been through the verifier."""
        if is_better := bool(tally.fun < self._tally.fun):
            self._tally, self._best = self._tally._replace(x=tally.x, fun=tally.fun), claim
        return is_better

    def resume(self, tally: Tally, claim: Claims) -> None:
        self._tally, self._best = tally, claim

    def close(self, engine: Engine, reason: Reason, bound: float) -> None:
        """The engine has given up regions in which no value is below this bound."""
        closed = list(self.closed_by(engine))
        closed[reason] = min(closed[reason], -np.inf if np.isnan(bound) else float(bound))
        self._closed[engine] = ClosedBounds(*closed)

    def close_all(self, engine: Engine, bounds: ClosedBounds) -> None:
        for reason, bound in zip(Reason, bounds, strict=True):
            self.close(engine, reason, bound)

    def closed_by(self, engine: Engine) -> ClosedBounds:
        return self._closed.get(engine, NONE_CLOSED)

    def raise_floor(self, bound: float) -> None:
        """No value of the whole problem is below this."""
        self._floor = max(self._floor, bound)

    def bound_by(self, engine: Engine | None) -> Array:
        """On the whole problem, in its precision."""
        bound = -np.inf if engine is None else min(engine.bound, *self.closed_by(engine))
        bound = no_higher(bound, self.problem.dtype)
        if engine is not None and engine.remainder is not None:
            bound = engine.remainder.whole_bound(bound)
        return bound

    def proved_bound(self, leader: Engine | None) -> Array:
        return np.maximum(self.bound_by(leader), no_higher(self._floor, self.problem.dtype))

    def verdict(self, leader: Engine | None, claim: Claims, shortfall: Status | None) -> Result:
        """The result with this claim of the best point.

        `shortfall` is what stopped the search, unless the leader has closed all its regions.
        """
        tally = self._tally._replace(fun=np.maximum(self._tally.fun, claim.value))
        closed = NONE_CLOSED if leader is None else self.closed_by(leader)
        standing, bound = Standing(tally, claim, closed), self.proved_bound(leader)
        goal, is_unfinished = Minimum(self.verifier.tol), np.bool_(shortfall is not None)
        return goal.result(self.problem, standing, bound, is_unfinished, shortfall)
