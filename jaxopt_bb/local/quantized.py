"""A local search on finite differences that does not mistake a step of rounding for a minimum.

A black box may compute in float32, or print few digits. Its values are then equal at neighbouring
points, and the differences show a zero slope. So if a search ends where they are equal, it starts
again with longer differences. If that finds a lower value, the function is noisy.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_bb.arrays.pytrees import pytree, select
from jaxopt_bb.local.black_box import BlackBoxSolver
from jaxopt_bb.local.cg import CG
from jaxopt_bb.local.large import LargeSolver
from jaxopt_bb.local.line_search import noise
from jaxopt_bb.local.runs import Run
from jaxopt_bb.local.single import LocalSolver
from jaxopt_bb.local.small import MOST_VARIABLES
from jaxopt_bb.local.walk import LocalMethod
from jaxopt_bb.problem.derivatives import evaluations_per_gradient, probes, usual_sizes
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.result import Result
from jaxopt_bb.results.status import Status, first_status
from jaxopt_bb.runtime.tally import Tally

_WIDENING = 20
# Differences are widened until they span this share of a variable's size.
_LONGEST = 5e-3


def _has_settled(status: Any) -> Array:
    return (status == int(Status.CONVERGED)) | (status == int(Status.STALLED))


class Widening(NamedTuple):
    run: Run
    stride: Array  # the length of each variable's differences, as a multiple of the usual one
    first: Run  # the search with the usual differences, once it has ended

    @property
    def tally(self) -> Tally:
        return self.run.tally

    @property
    def running(self) -> Array:
        return self.run.running


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class DifferenceSolver(LocalSolver):
    @classmethod
    def plan(
        cls,
        problem: Problem,
        method: LocalMethod,
        x0: Any,
        bounded: bool,
        gtol: Any,
        max_steps: Any,
    ) -> LocalSolver:
        """Only a `gtol`, or a method that is not the default, asks for a test of the gradient."""
        if gtol is not None or method != CG():
            return super().plan(problem, method, x0, bounded, gtol, max_steps)
        kind = BlackBoxSolver if 0 < problem.size <= MOST_VARIABLES else LargeSolver
        return kind.plan(problem, method, x0, bounded, gtol, max_steps)

    def init(self, problem: Problem) -> Widening:
        run = super().init(problem)
        return Widening(run, jnp.ones_like(self.x0), run)

    def step(self, problem: Problem, state: Widening) -> Widening:
        sizes = state.stride * usual_sizes(state.run.walk.x, problem.lower, problem.upper)
        run = dataclasses.replace(self.runner, sizes=sizes).step(problem, state.run)
        state = state._replace(run=run, first=select(state.first.running, run, state.first))
        has_settled = _has_settled(run.walk.status) & jnp.isfinite(run.point[1])
        return lax.cond(has_settled, self._widened, lambda _, state: state, problem, state)

    def _widened(self, problem: Problem, state: Widening) -> Widening:
        run, x = state.run, state.run.point[0]
        sizes = state.stride * usual_sizes(x, problem.lower, problem.upper)
        _, offsets, rises = probes(problem.objective, x, problem.lower, problem.upper, sizes)
        usual = float(jnp.finfo(x.dtype).eps) ** (1 / 3)
        is_flat = ((rises == 0) & (offsets != 0)).any(axis=0) & (usual * state.stride < _LONGEST)
        kept = {name: getattr(run.walk, name) for name in ("nit", "nls", "best_x", "best_fun")}
        restarted = self.runner.start(problem, x).walk._replace(**kept)
        run = run._replace(
            walk=select(is_flat.any(), restarted, run.walk),
            nfev=run.nfev + evaluations_per_gradient("none", x.size),
        )
        stride = jnp.where(is_flat, _WIDENING * state.stride, state.stride)
        return state._replace(run=run, stride=stride)

    def result(self, problem: Problem, state: Widening) -> Result:
        last, first = super().result(problem, state.run), super().result(problem, state.first)
        has_gained = last.fun < first.fun - noise(first.fun)
        x, fun = select(has_gained, (last.x, last.fun), (first.x, first.fun))
        status = first_status(
            (~_has_settled(last.status) | (last.fun == -jnp.inf), last.status),
            (has_gained, Status.NOISY),
            otherwise=first.status,
        )
        return dataclasses.replace(last, x=x, fun=fun, status=status)
