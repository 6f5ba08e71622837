"""What `minimize_local` does by default on a small problem.

A round is Marquardt's method if the function is a sum of squares, then BFGS, then the probes. If
those find a lower point, another round starts there, in the units that this point suggests.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.arrays import barriers, jaxprs
from jaxopt_bb.arrays.pytrees import pytree, select
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.forms.fit import fit_of
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.graph.refusals import UnsupportedError
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.local import marquardt, probes
from jaxopt_bb.local.bfgs import BFGS
from jaxopt_bb.local.line_search import noise
from jaxopt_bb.local.lockstep import Allowance
from jaxopt_bb.local.runs import Runner
from jaxopt_bb.local.single import steps_for
from jaxopt_bb.local.walk import RUNNING, Region, Stopping
from jaxopt_bb.problem.problem import Problem, as_scalar, candidate
from jaxopt_bb.results.result import Result
from jaxopt_bb.results.status import Status, first_status
from jaxopt_bb.runtime.solver import Solver
from jaxopt_bb.runtime.tally import Tally

MOST_VARIABLES = 100
_MOST_ENTRIES_OF_A_GRAPH = 2**20  # a larger function would take longer to lower than to minimize
_FIRST_STEP = 0.1  # in sizes of the variables
_SHORTEST_STEP = 0.7  # BFGS ends at steps of this power of epsilon


class _State(NamedTuple):
    tally: Tally
    extent: Array  # the greatest size that each variable has had
    status: Array


def _residuals_of(problem: Problem) -> Enclosure | None:
    equations = jaxprs.equations(problem.objective.program.outline.jaxpr)
    entries = sum(getattr(var.aval, "size", 1) for eqn in equations for var in eqn.outvars)
    if problem.has_effects or entries > _MOST_ENTRIES_OF_A_GRAPH:
        return None
    try:
        objective = model_of(problem.functions).objective
    except UnsupportedError:
        return None
    residuals = fit_of(objective.outputs).residuals
    return None if residuals is None else objective.of(residuals)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class SmallSolver(Solver):
    x0: Array
    residuals: Enclosure | None
    gtol: Array | None
    max_steps: Array

    @classmethod
    def plan(cls, problem: Problem, x0: Any, gtol: Any, max_steps: Any) -> "SmallSolver":
        gtol = None if gtol is None else as_scalar(gtol, problem.dtype)
        return cls(x0, _residuals_of(problem), gtol, steps_for(problem, max_steps))

    def valid(self, problem: Problem) -> Array:
        usable = ((problem.lower <= problem.upper) & jnp.isfinite(self.x0)).all()
        return usable & (self.max_steps > 0) & (self.gtol is None or self.gtol >= 0)

    def init(self, problem: Problem) -> _State:
        x = jnp.clip(self.x0, problem.lower, problem.upper)
        return _State(Tally.start(problem)._replace(x=x), abs(x), jnp.int32(RUNNING))

    def _fitted(self, problem: Problem, region: Region, tally: Tally) -> Tally:
        assert self.residuals is not None
        room, yes = self.max_steps - tally.nit, jnp.ones(1, bool)
        # BFGS gets the other half, in case the residuals are too large for this method.
        allowance, most = Allowance(yes, ~yes[0], room + 1), (room + 1) // 2
        linearize = self.residuals.computed_slopes
        x, _, spent = marquardt.fitted(linearize, region, tally.x[:, None], allowance, most)
        is_lower = candidate(problem.objective(x[:, 0])) <= candidate(problem.objective(tally.x))
        tally = tally._replace(x=jnp.where(is_lower, x[:, 0], tally.x))
        return tally.add(nfev=spent + 2, njev=spent, nit=spent - 1)

    def _descended(self, problem: Problem, region: Region, tally: Tally) -> Tally:
        xtol = precision(problem.dtype).eps ** _SHORTEST_STEP
        stopping = Stopping(0, xtol, self.max_steps - tally.nit, _FIRST_STEP)
        runner = Runner(region, stopping, BFGS(), problem.objective.derivative_mode)
        run = lax.while_loop(
            lambda run: run.running,
            lambda run: runner.step(problem, run),
            runner.start(problem, tally.x),
        )
        x, fun = run.point
        return tally._replace(x=x, fun=fun).add(nfev=run.nfev, njev=run.njev, nit=run.walk.nit - 1)

    def step(self, problem: Problem, state: _State) -> _State:
        tally, extent = state.tally, state.extent
        if self.residuals is not None:
            region = Region(problem.lower, problem.upper, extent)
            tally = barriers.stored(self._fitted(problem, region, tally))
        tally = self._descended(problem, probes.region_at(problem, tally.x, extent, 1), tally)
        extent = jnp.maximum(extent, abs(tally.x))
        region = probes.region_at(problem, tally.x, extent)
        nudge = precision(problem.dtype).eps ** 0.5 * region.scale
        verdict = probes.judged(problem, region, tally.x, nudge)
        is_lower = verdict.fun < tally.fun - noise(tally.fun)
        is_minimum, is_plateau = ~is_lower & ~verdict.is_kink, probes.is_plateau(problem, verdict)
        if self.gtol is not None:
            is_minimum, is_plateau = jnp.linalg.norm(verdict.gradient) <= self.gtol, jnp.bool(False)
        status = first_status(
            (~jnp.isfinite(tally.fun) | (verdict.fun == -np.inf), Status.STALLED),
            (~is_lower & is_plateau, Status.PLATEAU),
            (is_minimum, Status.CONVERGED),
            (tally.nit >= self.max_steps, Status.MAX_STEPS),
            (~is_lower, Status.STALLED),
            otherwise=RUNNING,
        )
        moved = tally._replace(x=verdict.x, fun=verdict.fun).add(nit=1)
        tally = select((status == RUNNING) | (verdict.fun == -np.inf), moved, tally).add(
            nfev=verdict.nfev.astype(tally.nfev.dtype), njev=verdict.njev
        )
        return _State(tally, extent, status)

    def done(self, problem: Problem, state: _State) -> Array:
        return state.status != RUNNING

    def result(self, problem: Problem, state: _State) -> Result:
        status = jnp.where(state.status == RUNNING, np.int32(Status.MAX_STEPS), state.status)
        result = state.tally.result(problem, status)
        return dataclasses.replace(result, nls=jnp.zeros_like(state.tally.nit))
