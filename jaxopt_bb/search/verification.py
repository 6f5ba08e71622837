"""A computed value is only a claim, until the enclosure at its point bears it out.

Rounding can make a value lower than any that the function takes. So a search ranks a point that
it cannot verify behind its value, by twice the tolerance. If a verified point is about as good,
the search then goes on until it has one. If not, it returns the other, without a certificate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_bb.arrays.pytrees import select
from jaxopt_bb.graph.enclosure import enclosure_of
from jaxopt_bb.intervals.interval import CONTINUOUS, MAY_JUMP, Interval
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tolerance import Tolerance
from jaxopt_bb.results.result import Result
from jaxopt_bb.results.status import Status, first_status, is_proof
from jaxopt_bb.runtime.solver import Request
from jaxopt_bb.runtime.tally import Tally

VERIFIED = int(Status.PROVED)
_HANDICAP = 2  # in tolerances


def tolerance_for(problem: Problem, request: Request) -> Tolerance:
    """The tolerance of a search that encloses the objective."""
    fun, sampled = problem.objective, None
    if request.tol is None:
        sampled = enclosure_of(fun).surveyed(fun, problem.lower, problem.upper)
    return Tolerance.of(request.tol, request.rtol, problem.dtype, sampled)


def enclosed_at(problem: Problem, points: Array) -> Interval:
    """The objective's enclosure at each column."""
    return enclosure_of(problem.objective).values(problem.objective, points, points)


def doubts(values: Array, enclosed: Interval, tol: Tolerance) -> Array:
    """For each value `VERIFIED`, or the status that says why it is not."""
    spread = jnp.maximum(enclosed.high, values) - jnp.minimum(enclosed.low, values)
    return first_status(
        ((enclosed.flaws <= MAY_JUMP) & (spread <= tol.at(values)), VERIFIED),
        (enclosed.flaws == CONTINUOUS, Status.PRECISION),
        otherwise=Status.NOT_TIGHT,
    )


class Claims(NamedTuple):
    """The values at some points, or at the best point. A tally's `fun` holds the best's rank."""

    rank: Array
    value: Array
    doubt: Array

    @classmethod
    def none(cls, problem: Problem) -> "Claims":
        unknown = jnp.asarray(jnp.inf, problem.dtype)
        return cls(unknown, unknown, jnp.int32(VERIFIED))

    @classmethod
    def of(
        cls, values: Array, doubt: Array, tol: Tolerance, upper: Array | None = None
    ) -> "Claims":
        """A verified value is its own rank, unless a certain `upper` bound is to serve."""
        verified = values if upper is None else jnp.maximum(values, upper)
        behind = values + _HANDICAP * tol.at(values)
        return cls(jnp.where(doubt == VERIFIED, verified, behind), values, doubt)

    def offered(self, points: Array, tally: Tally, best: "Claims") -> tuple[Tally, "Claims"]:
        """The tally and the claim of its best point, once it has seen these columns."""
        leader = jnp.argmin(self.rank)
        own = Claims(*(field[leader] for field in self))
        return tally.offer(points, self.rank), select(own.rank < tally.fun, own, best)

    def result(self, problem: Problem, tally: Tally, status: Array, bound: Array) -> Result:
        """The result with the best point's own value, and with no proof unless it is verified."""
        status = jnp.where(is_proof(status) & (self.doubt != VERIFIED), self.doubt, status)
        return tally._replace(fun=self.value).result(problem, status, bound)
