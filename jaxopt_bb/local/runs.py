"""A local method at work on a problem: evaluation, counting and constraints.

Constraints are met by an augmented Lagrangian. The method minimizes it over the box; then the
multipliers are updated and the method starts again, until the point is feasible.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_bb.arrays import barriers, placement
from jaxopt_bb.arrays.pytrees import pytree, select, static
from jaxopt_bb.local.line_search import noise
from jaxopt_bb.local.long_vectors import LONG, streamlined
from jaxopt_bb.local.walk import RUNNING, LocalMethod, Region, Sample, Stopping, Walk
from jaxopt_bb.problem.constraints import Constraints
from jaxopt_bb.problem.derivatives import (
    evaluations_per_gradient,
    value_and_jacobian,
    with_derivative,
)
from jaxopt_bb.problem.problem import Problem, candidate, count_dtype
from jaxopt_bb.results.status import Status
from jaxopt_bb.runtime.tally import Tally

_MOST_ROUNDS = 25
# At first, missing a constraint by 1% of the box pulls as hard as the objective does.
_FIRST_PENALTY = 100.0
# The penalties grow by the second factor unless a round cut the violation by the first.
_ENOUGH_PROGRESS, _PENALTY_GROWTH = 20, 10


class Penalty(NamedTuple):
    multipliers: Array
    weights: Array  # zero until the first evaluation shows the scales
    missed: Array  # by how many tolerances the last round ended infeasible or slack
    rounds: Array
    x: Array  # the last point evaluated, its objective, and whether it is feasible
    fun: Array
    feasible: Array


class Run(NamedTuple):
    walk: Walk
    nfev: Array
    njev: Array
    penalty: Penalty | None

    @property
    def tally(self) -> Tally:
        return Tally(*self.point, self.nfev, self.njev, self.walk.nit, jnp.zeros_like(self.nfev))

    @property
    def running(self) -> Array:
        return self.walk.status == RUNNING

    @property
    def point(self) -> tuple[Array, Array]:
        """Its answer so far and the value there, which is +inf if the point is infeasible."""
        walk, penalty = self.walk, self.penalty
        if penalty is not None:
            return penalty.x, jnp.where(penalty.feasible, penalty.fun, jnp.inf)
        # A converged point is within rounding of the least value, and has the better gradient.
        converged = (walk.status == int(Status.CONVERGED)) & (
            walk.fun <= walk.best_fun + noise(walk.fun)
        )
        return select(converged, (walk.x, walk.fun), (walk.best_x, walk.best_fun))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Runner:
    """Steps one run of `method`."""

    region: Region | None
    stopping: Stopping
    method: LocalMethod = static()
    derivative_mode: str = static()
    sizes: Array | None = None  # of the variables, for the objective's finite differences

    def step_cost(self, problem: Problem) -> int:
        """The most evaluations that one step makes."""
        each = evaluations_per_gradient(self.derivative_mode, problem.size)
        return each * (1 + self.method._most_inner_evals())

    def start(self, problem: Problem, x: Array) -> Run:
        """Begin a search. Its integer variables stay at the whole numbers nearest to `x`."""
        x = problem.domain.rounded(x)
        zero, penalty = jnp.zeros((), count_dtype()), None
        if problem.constraints is not None:
            none, unknown = jnp.zeros_like(problem.constraints.lower), jnp.asarray(jnp.inf, x.dtype)
            penalty = Penalty(none, none, unknown, zero, x, unknown, jnp.bool(False))
        return Run(self.method._start(x, problem.layout), zero, zero, penalty)

    def _evaluate(self, problem: Problem, x: Array) -> tuple[Array, Array]:
        def both(x: Array) -> tuple[Array, Array]:
            mode, box = self.derivative_mode, (problem.lower, problem.upper)
            return value_and_jacobian(problem.objective, mode, x, *box, self.sizes)

        if x.size > LONG and placement.on_cpu() and not problem.objective.program.calls_back:
            return barriers.staged(streamlined, both, x)
        return barriers.stored(both(x))

    def step(self, problem: Problem, run: Run) -> Run:
        x = problem.domain.where_integer(run.walk.x, self.method._trial(self.region, run.walk))
        problem = problem.with_integers_at(x)
        box = (problem.lower, problem.upper)
        value, gradient = self._evaluate(problem, x)
        gradient = problem.domain.where_integer(0, gradient)
        fun = with_derivative(problem.objective, self.derivative_mode, *box, self.sizes)
        sample = Sample(x, candidate(value), gradient, fun, problem.layout)
        if problem.constraints is None:
            walk, penalty = self.method._tell(self.region, self.stopping, run.walk, sample), None
        else:
            walk, penalty = self._constrained_step(problem, problem.constraints, run, sample)
        calls = 1 + walk.inner_evals
        each = evaluations_per_gradient(self.derivative_mode, problem.size)
        return Run(walk, run.nfev + each * calls, run.njev + (calls if each == 1 else 0), penalty)

    def _constrained_step(
        self, problem: Problem, constraints: Constraints, run: Run, sample: Sample
    ) -> tuple[Walk, Penalty]:
        assert run.penalty is not None and self.region is not None
        penalty, box = run.penalty, (problem.lower, problem.upper)
        mode = constraints.derivative_mode
        values, jacobian = value_and_jacobian(constraints, mode, sample.x, *box)
        jacobian = problem.domain.where_integer(0, jacobian.T).T
        first = _first_weights(sample.gradient * self.region.scale, jacobian * self.region.scale)
        weights = jnp.where(penalty.weights > 0, penalty.weights, first)

        def pull(values: Array) -> Array:
            return weights * constraints.excess(values + penalty.multipliers / weights)

        def cost(values: Array) -> Array:
            return (pull(values) ** 2 / (2 * weights)).sum()

        forces = pull(values)
        gradient = jnp.where(forces[:, None] == 0, 0, forces[:, None] * jacobian).sum(axis=0)
        augmented = sample._replace(
            value=candidate(sample.value + cost(values)),
            gradient=sample.gradient + gradient,
            fun=lambda x: sample.fun(x) + cost(with_derivative(constraints, mode, *box)(x)),
        )
        walk = self.method._tell(self.region, self.stopping, run.walk, augmented)

        tolerance = constraints.tolerance_at(sample.x, jacobian, problem.width)
        ended, feasible = walk.status != RUNNING, constraints.hold(values, tolerance)
        # In tolerances, so that constraints in different units can be compared.
        misses = jnp.abs(forces - penalty.multipliers) / weights
        aim = jnp.minimum(tolerance, constraints.default_at(sample.x, jacobian, problem.width))
        missed = jnp.where(misses > 0, misses / aim, 0).max()
        settled = feasible & (missed <= 1)
        again = ended & ~settled & (penalty.rounds < _MOST_ROUNDS) & jnp.isfinite(augmented.value)
        weights = jnp.where(
            again & (missed > penalty.missed / _ENOUGH_PROGRESS), _PENALTY_GROWTH * weights, weights
        )
        penalty = Penalty(
            jnp.where(ended & jnp.isfinite(forces), forces, penalty.multipliers),
            weights,
            jnp.where(ended, missed, penalty.missed),
            penalty.rounds + again.astype(penalty.rounds.dtype),
            sample.x,
            sample.value,
            feasible,
        )
        restarted = self.method._start(sample.x, problem.layout)._replace(
            inner_evals=walk.inner_evals
        )
        return select(again, restarted, walk), penalty


def _first_weights(gradient: Array, jacobian: Array) -> Array:
    weights = _FIRST_PENALTY * jnp.sqrt((gradient**2).sum()) / (jacobian**2).sum(axis=1)
    return jnp.where((weights > 0) & (weights < jnp.inf), weights, 1)
