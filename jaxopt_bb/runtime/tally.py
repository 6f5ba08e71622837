"""The best point so far and the work done, as every global method keeps them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.problem.problem import Problem, count_dtype
from jaxopt_bb.results.result import Result
from jaxopt_bb.results.status import Status, first_status, is_proof

_COUNTERS = ("nfev", "njev", "nit", "nodes")


class Tally(NamedTuple):
    x: Array
    fun: Array
    nfev: Array
    njev: Array
    nit: Array
    nodes: Array

    @classmethod
    def start(cls, problem: Problem) -> "Tally":
        zero = xp.zeros((), count_dtype())
        middle = problem.domain.rounded(problem.window[0] + problem.width / 2)
        return cls(middle, xp.asarray(np.inf, problem.dtype), zero, zero, zero, zero)

    def offer(self, points: Array, values: Array) -> "Tally":
        """Take the best column of `points` if it improves. `values` must hold no NaN."""
        best = xp.argmin(values)
        better = values[best] < self.fun
        x = xp.where(better, points[:, best], self.x)
        return self._replace(x=x, fun=xp.where(better, values[best], self.fun))

    def sampled(self, problem: Problem, points: Array) -> tuple[Array, "Tally"]:
        """The values at the columns, +inf past the budget, and the tally that has seen them."""
        live = problem.max_evals - self.nfev > np.arange(points.shape[1], dtype=self.nfev.dtype)
        values = problem.evaluate(points, live)
        return values, self.offer(points, values).add(nfev=live.sum())

    def add(self, **counts: ArrayLike) -> "Tally":
        """Raise the named counters."""
        raised = {
            name: getattr(self, name) + xp.asarray(count).astype(self.nfev.dtype)
            for name, count in counts.items()
        }
        return self._replace(**raised)

    def without_work(self) -> "Tally":
        """The same best point, for a second stream whose work is counted apart. On the host."""
        zeros = {name: np.zeros((), self.nfev.dtype) for name in _COUNTERS}
        return self._replace(x=np.array(self.x), fun=np.array(self.fun), **zeros)  # type: ignore[arg-type]

    @staticmethod
    def combine(tallies: Sequence["Tally"]) -> "Tally":
        """The best of the points and the sum of the work. On the host."""
        best = min(tallies, key=lambda tally: float(tally.fun)).without_work()
        sums = {name: sum(np.asarray(getattr(t, name)) for t in tallies) for name in _COUNTERS}
        return best._replace(**sums)  # type: ignore[arg-type]

    @property
    def counters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _COUNTERS}

    def verdict(self, problem: Problem, status: ArrayLike) -> Array:
        """`status`, unless the best value itself shows a failure."""
        nothing = (
            Status.NO_FINITE_VALUE if problem.constraints is None else Status.NO_FEASIBLE_POINT
        )
        code = xp.asarray(status, np.int32)
        return first_status(
            # Enclosures can show these without a single evaluation.
            ((code == int(Status.INFEASIBLE)) | (code == int(Status.NO_FINITE_VALUE)), status),
            ((self.nfev == 0) & (self.fun == np.inf), Status.MAX_EVALS),
            (self.fun == np.inf, nothing),
            (self.fun == -np.inf, Status.UNBOUNDED),
            otherwise=status,
        )

    def result(
        self, problem: Problem, status: ArrayLike, lower_bound: ArrayLike = -np.inf
    ) -> Result:
        status = self.verdict(problem, status)
        lower_bound = xp.minimum(xp.asarray(lower_bound, self.fun.dtype), self.fun)
        nls = xp.zeros_like(self.nit)
        x = problem.domain.rounded(self.x)
        return Result(x, self.fun, lower_bound, is_proof(status), status, nls=nls, **self.counters)
