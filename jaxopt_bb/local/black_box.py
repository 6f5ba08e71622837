"""What `minimize_local` does by default on a black box of few variables.

Nothing tells how long its finite differences must be. It may also compute in float32, or print few
digits, so that its values are equal at neighbouring points. So each round takes the differences,
and the units of the variables, from how far the last probes went before the value changed.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_bb.arrays.pytrees import pytree
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.local import probes
from jaxopt_bb.local.line_search import noise
from jaxopt_bb.local.restarts import RestartedSolver, Rounds
from jaxopt_bb.local.walk import RUNNING, Region
from jaxopt_bb.problem import derivatives
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.status import Status, first_status

_FIRST_STEP = 0.1  # in sizes of the variables
_SHORTEST_STEP = 0.55  # a descent ends at steps of this power of epsilon, in those sizes
# A descent in badly chosen units is slow, so they are chosen anew after so many steps.
_STEPS_IN_A_ROUND, _STEPS_PER_VARIABLE = 50, 10
_MARGIN = 3  # a difference is so many times as long as it must be to show a change
_NUDGE = 20  # gradients that are so many differences apart give the Hessian
_MISMEASURED = 100  # the Hessian is not trusted if a variable's unit was off by this factor


class _Notes(NamedTuple):
    scale: Array  # the unit of each variable in this round
    is_retry: Array  # the last round found nothing lower, but in the wrong units
    # Where a variable first had a neighbour of equal value, and that value; -inf if it never had.
    flat_x: Array
    flat_fun: Array


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class BlackBoxSolver(RestartedSolver):
    def _first_notes(self, problem: Problem) -> _Notes:
        scale = probes.region_at(problem, self.x0, abs(self.x0), 1).scale
        return _Notes(scale, jnp.bool(False), self.x0, jnp.full_like(self.x0, -np.inf))

    def _descended(self, problem: Problem, state: Rounds) -> Rounds:
        scale, eps = state.notes.scale, precision(problem.dtype).eps
        # The first step is not a tenth of a unit that has grown, lest it leave this valley.
        first_step = jnp.where(state.fun < np.inf, _NUDGE * eps ** (1 / 3), _FIRST_STEP)
        runner = dataclasses.replace(
            self._runner(xtol=eps**_SHORTEST_STEP, first_step=first_step.astype(problem.dtype)),
            region=Region(problem.lower, problem.upper, scale),
            sizes=scale,
        )
        run = runner.step(problem, state.run)
        period = _STEPS_IN_A_ROUND + _STEPS_PER_VARIABLE * problem.size
        is_due = run.running & (run.walk.nit % period == period - 1)
        status = first_status((is_due, Status.MAX_STEPS), otherwise=run.walk.status)
        return state._replace(run=run._replace(walk=run.walk._replace(status=status)))

    def _judged(self, problem: Problem, state: Rounds) -> Rounds:
        (x, fun), notes = state.tally[:2], state.notes
        share, extent = precision(x.dtype).eps ** (1 / 3), jnp.maximum(state.extent, abs(x))
        region = probes.region_at(problem, x, extent)
        verdict = probes.judged(problem, region, x, _NUDGE * share * notes.scale, notes.scale)
        is_lower = verdict.fun < fun - noise(fun)

        least = probes.region_at(problem, verdict.x, extent).scale
        needed = _MARGIN * verdict.reach / share
        scale = jnp.where(needed < np.inf, jnp.maximum(least, needed), notes.scale)
        is_mismeasured = jnp.maximum(scale / notes.scale, notes.scale / scale) > _MISMEASURED
        is_retry = ~is_lower & is_mismeasured.any() & ~notes.is_retry

        usual = probes.region_at(problem, extent, extent, 1).scale
        _, offsets, rises = derivatives.probes(
            problem.objective, x, problem.lower, problem.upper, usual
        )
        is_flat = ((rises == 0) & (offsets != 0)).any(axis=0) & (verdict.reach < np.inf)
        has_gained = (fun < notes.flat_fun - noise(fun)) & (abs(x - notes.flat_x) > share * usual)
        is_new = is_flat & (notes.flat_fun == -np.inf)
        flat_x, flat_fun = (
            jnp.where(is_new, x, notes.flat_x),
            jnp.where(is_new, fun, notes.flat_fun),
        )

        status = first_status(
            (is_lower | is_retry, RUNNING),
            (probes.is_plateau(problem, verdict), Status.PLATEAU),
            ((is_flat & has_gained).any(), Status.NOISY),
            (verdict.is_kink, Status.STALLED),
            otherwise=Status.CONVERGED,
        )
        nfev = verdict.nfev + derivatives.evaluations_per_gradient("none", x.size)
        state = state._replace(notes=_Notes(scale, is_retry, flat_x, flat_fun))
        return self._next_round(problem, state, verdict._replace(nfev=nfev), verdict.x, status)
