"""What `minimize_local` does by default on a large problem: `CG`, with a test that has no units.

The gradient times the sizes of the variables is what the function would change by if they doubled.
That is compared with what the search has gained.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_bb.arrays.pytrees import pytree
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.local.runs import Run
from jaxopt_bb.local.single import LocalSolver
from jaxopt_bb.local.walk import dot
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.result import Result
from jaxopt_bb.results.status import Status, first_status
from jaxopt_bb.runtime.tally import Tally

# Powers of the machine epsilon: the share of the gain that counts as no change, the same once
# rounding has stopped the search, and the least share of the gain that a value near 0 stands for.
_SETTLED, _SETTLED_IF_STALLED, _LEAST_VALUE = 0.5, 1 / 3, 0.25


class _State(NamedTuple):
    run: Run
    first_value: Array

    @property
    def tally(self) -> Tally:
        return self.run.tally


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class LargeSolver(LocalSolver):
    def init(self, problem: Problem) -> _State:
        run = super().init(problem)
        return _State(run, run.walk.fun)

    def step(self, problem: Problem, state: Any) -> _State:
        stopping, region = self.runner.stopping, self.runner.region
        runner = dataclasses.replace(self.runner, stopping=stopping._replace(gtol=0))
        run = runner.step(problem, state.run)
        walk, eps = run.walk, precision(problem.dtype).eps
        first_value = jnp.where(state.first_value < np.inf, state.first_value, walk.fun)
        gradient = walk.own.gradient if region is None else walk.own.gradient / region.scale
        change = gradient * jnp.maximum(abs(walk.x), abs(self.x0))
        change, gain = jnp.sqrt(dot(change, change)), first_value - walk.fun
        size = jnp.maximum(abs(walk.fun), eps**_LEAST_VALUE * gain)
        is_settled = change < eps**_SETTLED * jnp.minimum(gain, size)
        # A start at a minimum of 0 has neither a gain nor a value to compare with.
        is_flat = (change < eps**_SETTLED_IF_STALLED * size) | (
            dot(gradient, gradient) <= stopping.gtol**2
        )
        is_settled |= (walk.status == int(Status.STALLED)) & is_flat
        status = first_status(
            (is_settled & jnp.isfinite(walk.fun), Status.CONVERGED), otherwise=walk.status
        )
        return _State(run._replace(walk=walk._replace(status=status)), first_value)

    def done(self, problem: Problem, state: Any) -> Array:
        return super().done(problem, state.run)

    def result(self, problem: Problem, state: Any) -> Result:
        return super().result(problem, state.run)
