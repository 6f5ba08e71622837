"""A computed value is only a claim, until the enclosure at its point bears it out.

Rounding can make a value lower than any that the function takes. So a search ranks a point that
it cannot verify behind its value, by twice the tolerance. If a verified point is about as good,
the search then goes on until it has one. If not, it returns the other, without a certificate.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_bb.arrays.barriers import as_batch, stage, unfused
from jaxopt_bb.arrays.host import Array, on_accelerator, on_host, xp
from jaxopt_bb.arrays.pytrees import select
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.model import Model
from jaxopt_bb.graph.structure.offset import offset_of
from jaxopt_bb.intervals.interval import CONTINUOUS, MAY_BE_UNDEFINED, MAY_JUMP, Interval, joined
from jaxopt_bb.problem.constraints import Constraints
from jaxopt_bb.problem.problem import Problem, candidate
from jaxopt_bb.problem.tolerance import Tolerance, is_float32_default
from jaxopt_bb.results.result import Result
from jaxopt_bb.results.status import Status, first_status, is_proof
from jaxopt_bb.runtime.solver import Request
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.boxes.overflow import overflows
from jaxopt_bb.search.points import feasible_survey
from jaxopt_bb.search.points.feasibility.existence import around
from jaxopt_bb.search.points.feasibility.restoration import MISSED, PROVED, restored, size_at

VERIFIED = int(Status.PROVED)
# A point that failed verification is ranked as if its value were this many tolerances worse.
_HANDICAP = 2
# A list's upper bound also covers this power of epsilon around a point on a constraint.
_DIGITS_OF_MARGIN = 0.75
_COPIES_ON_AN_ACCELERATOR = 32
_SHARE_FOR_ROUNDING = 0.05  # of the tolerance, which a last step inward may cost


def upper_bounds(enclosed: Interval) -> Array:
    """Upper bounds on the values at points; +inf where there may be no value."""
    return xp.where(enclosed.flaws <= MAY_JUMP, enclosed.high, np.inf)


def tolerance_for(problem: Problem, model: Model, request: Request) -> Tolerance:
    """The tolerance of a search that encloses the objective."""
    if request.asks_for_sign:
        return Tolerance.for_sign(problem.dtype)
    sampled = (
        model.objective.surveyed(problem.lower, problem.upper) if request.tol is None else None
    )
    asked = request.tol, request.rtol, problem.dtype
    offset = offset_of(model.objective) if is_float32_default(*asked) else 0
    if sampled is not None and feasible_survey.is_worthwhile(problem, model):
        sampled = feasible_survey.in_feasible_units(problem, model, sampled)
    return Tolerance.of(*asked, sampled, offset)


def doubts(values: Array, enclosed: Interval, tol: Tolerance) -> Array:
    """For each value `VERIFIED`, or the status that says why it is not."""
    spread = xp.maximum(enclosed.high, values) - xp.minimum(enclosed.low, values)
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
        unknown = xp.asarray(np.inf, problem.dtype)
        return cls(unknown, unknown, np.int32(VERIFIED))

    @classmethod
    def of(
        cls, values: Array, doubt: Array, tol: Tolerance, upper: Array | None = None
    ) -> "Claims":
        """A verified value is its own rank, unless a certain `upper` bound is to serve."""
        verified = values if upper is None else xp.maximum(values, upper)
        behind = values + _HANDICAP * tol.at(values)
        return cls(xp.where(doubt == VERIFIED, verified, behind), values, doubt)

    @property
    def is_verified(self) -> Array:
        return (self.doubt == VERIFIED) & xp.isfinite(self.value)

    def no_lower_than(self, enclosed: Interval) -> "Claims":
        """Far out on an open side, cancellation can make a computed value as low as it likes."""
        is_doubted = (self.doubt == int(Status.PRECISION)) & ~overflows(-enclosed.high)
        return self._replace(
            rank=xp.where(is_doubted, xp.maximum(self.rank, enclosed.high), self.rank)
        )

    @stage
    def offered(self, points: Array, tally: Tally, best: "Claims") -> tuple[Tally, "Claims"]:
        """The tally and the claim of its best point, once it has seen these columns."""
        leader = xp.argmin(self.rank)
        own = Claims(*(field[leader] for field in self))
        return tally.offer(points, self.rank), select(own.rank < tally.fun, own, best)

    def result(self, problem: Problem, tally: Tally, status: Array, bound: Array) -> Result:
        """The result with the best point's own value, and with no proof unless it is verified."""
        status = xp.where(is_proof(status) & (self.doubt != VERIFIED), self.doubt, status)
        return tally._replace(fun=self.value).result(problem, status, bound)


class Verifier(NamedTuple):
    """Turns points into claims."""

    model: Model
    tol: Tolerance
    ranks_by_upper_bound: bool  # a list must not lose a minimizer to the rounding of the best value
    is_open: bool = False
    is_substituted: bool = False  # a computed -inf may then come from our own rounding
    has_jacobian: bool = True  # False if the constraints' would not fit the memory limit

    @stage
    def claims(self, values: Array, enclosed: Interval) -> Claims:
        if self.is_substituted:
            values = xp.where((values > -np.inf) | overflows(-enclosed.high), values, np.inf)
        upper = enclosed.high if self.ranks_by_upper_bound else None
        found = Claims.of(values, doubts(values, enclosed, self.tol), self.tol, upper)
        return found.no_lower_than(enclosed) if self.is_open else found

    def confirmed(self, problem: Problem, x: Array, claim: Claims) -> tuple[Array, Claims]:
        """On the host: a point and its claim, once its substituted variables are computed.

        The exact values of those are feasible. Their rounded ones may need a step inward.
        """
        (objective, rows), constraints = self.model, problem.constraints
        assert rows is not None and constraints is not None
        if _misses_an_inequality(constraints, rows, x):
            point, moved = self.of_point(problem, x, claim.value)
            is_alike = abs(moved.value - claim.value) <= _SHARE_FOR_ROUNDING * self.tol.at(
                claim.value
            )
            if moved.is_verified[0] and is_alike[0]:
                x, claim = point[:, 0], claim._replace(value=moved.value[0])
        point = x[:, None]
        values, jacobian = (part[1:, ..., 0] for part in rows.computed_slopes(point))
        given = constraints.given_tolerance
        given = constraints.tolerance if given is None else given
        slack = np.maximum(given, constraints.rounding_tolerance(x, jacobian, problem.width))
        doubt = first_status(
            (claim.doubt != VERIFIED, claim.doubt),
            (~(abs(constraints.excess(values)) <= slack).all(), Status.NEARLY_FEASIBLE),
            otherwise=doubts(claim.value, _values_near_point(objective, point, point), self.tol)[0],
        )
        return x, claim._replace(doubt=doubt)

    def of_point(
        self, problem: Problem, x: Array, value: Array, lanes: int = 1
    ) -> tuple[Array, Claims]:
        """The point, made feasible, as a column, and its claim. Infeasible, it is worth +inf.

        A caller that also encloses the values at `lanes` points may get that many copies.
        """
        (objective, rows), constraints = self.model, problem.constraints
        if constraints is None or rows is None:
            points = as_batch(x, lanes)
            enclosed = _values_near_point(objective, points, points)
            return points, self.claims(as_batch(value, lanes), enclosed)
        if not self.has_jacobian:
            low, high, _ = limited = self.model.constraints.values(points := x[:, None], points)
            is_inside = (constraints.lower < low.T) & (constraints.upper > high.T)
            is_inside &= (limited.flaws <= MAY_JUMP).all()
            values = np.where(is_inside.all(), value, np.inf)[None]
            return points, self.claims(values, objective.values(points, points))
        found = restored(problem, self.model.constraints, x)
        moved = objective.computed(found.x[:, None])[0]
        value = xp.where((found.x == x).all(), value, candidate(moved))
        is_accepted = found.standing > MISSED
        if constraints.given_tolerance is None:
            is_feasible, reach = found.standing >= PROVED, found.reach
        else:
            is_feasible, reach = is_accepted, xp.zeros_like(x)
        margin = float(np.finfo(x.dtype).eps) ** _DIGITS_OF_MARGIN * size_at(problem, found.x)
        low, high, flaws = _enclosed_around(problem, objective, found.x, reach, reach + margin)
        at_point, where_feasible = (
            Interval(low[i, None], high[i, None], flaws[i, None]) for i in (0, 1)
        )
        # A value of -inf ends the search, so it must be that of a feasible point.
        is_accepted &= (value > -np.inf) | (is_feasible & overflows(-high[1]))
        values = xp.where(is_accepted, value, np.inf)[None]
        doubt = doubts(values, at_point, self.tol)
        is_proved = is_feasible & (doubts(values, where_feasible, self.tol) == VERIFIED)
        doubt = xp.where((doubt == VERIFIED) & ~is_proved, np.int32(Status.NEARLY_FEASIBLE), doubt)
        if xp.is_numpy and not is_proved.all() and flaws[1] == MAY_JUMP:
            # The last digit by which it passes a limit may be all that takes it over the jump.
            is_beyond = _misses_an_inequality(constraints, rows, found.x)
            values = xp.where(is_beyond and constraints.given_tolerance is None, np.inf, values)
        upper = xp.where(flaws[2] == CONTINUOUS, high[2], xp.maximum(high[0], high[1]))
        claim = Claims.of(values, doubt, self.tol, upper if self.ranks_by_upper_bound else None)
        return found.x[:, None], claim.no_lower_than(at_point) if self.is_open else claim


def with_verified_point(problem: Problem, verifier: Verifier, state: Any) -> Any:
    """The state of a search, whose tally has a point that is not to be taken on trust."""
    with on_host():
        problem, verifier, tally = jax.device_get((problem, verifier, state.tally))
        value = candidate(verifier.model.objective.computed(tally.x[:, None]))[0]
        point, claim = verifier.of_point(problem, tally.x, value)
        best = Claims.none(problem)
        # Without constraints only the value can be in doubt, and the claim says so.
        if problem.constraints is None or (claim.doubt == VERIFIED).all():
            tally, best = claim.offered(point, tally, best)
    return state._replace(tally=tally, best=best)


def _misses_an_inequality(constraints: Constraints, rows: Enclosure, x: Array) -> Array:
    """As computed in floating point."""
    misses = constraints.excess(rows.computed(x[:, None])[1:, 0]) != 0
    return (misses & (constraints.lower < constraints.upper)).any()


def _values_near_point(function: Enclosure, lower: Array, upper: Array) -> Interval:
    """On the host, a value that JAX computes through a pole, as 1 / (1 + 1 / 0), is enclosed."""
    found = function.values(lower, upper)
    if not (xp.is_numpy and (found.flaws == MAY_BE_UNDEFINED).any()):
        return found
    boxes = zip(lower.T[..., None], upper.T[..., None], strict=True)
    exact = joined(np.hstack, [function.through_poles(*box).each(np.ravel) for box in boxes])
    return select(found.flaws == MAY_BE_UNDEFINED, exact, found)


def _enclosed_around(
    problem: Problem, function: Enclosure, x: Array, *reaches: Array
) -> list[Array]:
    """Both ends and the flaws: at the point itself, and on a box around it for each reach."""
    reach, count = xp.stack([xp.zeros_like(x), *reaches], axis=1), 1 + len(reaches)
    if on_accelerator():
        # Sums over fewer lanes become kernels that take a minute to compile.
        reach = unfused(xp.tile(reach, _COPIES_ON_AN_ACCELERATOR))
    low, high = around(x[:, None], reach)
    found = _values_near_point(
        function, xp.maximum(low, problem.lower[:, None]), xp.minimum(high, problem.upper[:, None])
    )
    ends = unfused(xp.broadcast_arrays(found.low, found.high, found.flaws))
    return [end[..., :count] for end in ends]
