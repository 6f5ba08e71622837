"""The compiled programs of a solver, kept for the problems most recently solved."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_bb.core import backend
from jaxopt_bb.core.cache import Recent
from jaxopt_bb.core.problem import Problem
from jaxopt_bb.core.pytrees import select
from jaxopt_bb.core.solver import Solver
from jaxopt_bb.core.status import Status


def advance(solver: Solver, problem: Problem, state: Any, steps: Array) -> tuple[Any, Array]:
    """The state after at most `steps` steps, and whether it is done."""
    state, _ = lax.while_loop(
        lambda carry: (carry[1] < steps) & ~solver.done(problem, carry[0]),
        lambda carry: (solver.step(problem, carry[0]), carry[1] + 1),
        (state, jnp.zeros_like(steps)),
    )
    return state, solver.done(problem, state)


def _run_to_end(solver: Solver, problem: Problem) -> Any:
    valid = solver.valid(problem)
    problem = dataclasses.replace(problem, max_evals=jnp.where(valid, problem.max_evals, 0))
    state = lax.while_loop(
        lambda state: valid & ~solver.done(problem, state),
        lambda state: solver.step(problem, state),
        solver.init(problem),
    )
    result = solver.result(problem, state)
    return select(valid, result, result._stopped(Status.INVALID_INPUT, void=True))


@jax.custom_batching.custom_vmap
def _run_traced(solver: Solver, problem: Problem) -> Any:
    return _run_to_end(solver, problem)


@_run_traced.def_vmap
def _run_lanes(size: int, batched: Any, solver: Solver, problem: Problem) -> tuple[Any, Any]:
    leaves, treedef = jax.tree.flatten((solver, problem))
    varies = jax.tree.leaves(batched)
    # In lockstep a finished lane keeps evaluating, which Python code would notice.
    in_lockstep = solver.for_lanes() is not None and not problem.calls_back

    def run_lane(own: list[Array]) -> Any:
        supplied = iter(own)
        filled = [next(supplied) if v else leaf for leaf, v in zip(leaves, varies, strict=True)]
        lane_solver, lane_problem = jax.tree.unflatten(treedef, filled)
        if in_lockstep:
            return _run_to_end(lane_solver.for_lanes(), lane_problem)
        return _run_traced(lane_solver, lane_problem)

    lanes = [leaf for leaf, v in zip(leaves, varies, strict=True) if v]
    results = jax.vmap(run_lane)(lanes) if in_lockstep else lax.map(run_lane, lanes)
    return results, jax.tree.map(lambda _: True, results)


class Programs:
    """Each is compiled at its first use. They are lambdas so that JAX's caches die with them."""

    def __init__(self, runs_long: bool) -> None:
        tuned = functools.partial(
            jax.jit, compiler_options=backend.compiler_options(quick=not runs_long)
        )
        jit = functools.partial(jax.jit, compiler_options=backend.compiler_options(quick=True))
        self.init = jit(lambda solver, problem: solver.init(problem))
        self.advance = tuned(lambda *operands: advance(*operands), donate_argnums=2)
        self.result = jit(lambda solver, problem, state: solver.result(problem, state))
        self.donate = jit(lambda solver, state: solver.donate(state), donate_argnums=1)
        self.receive = jit(lambda solver, *operands: solver.receive(*operands), donate_argnums=1)


_programs: Recent[Programs] = Recent(16)
_whole_runs: Recent[Any] = Recent(16)


def programs_for(solver: Solver, problem: Problem) -> Programs:
    """The pieces of an eager run."""
    key = (jax.tree.structure((solver, problem)), backend.on_cpu())
    return _programs.get(key) or _programs.put(key, Programs(solver.runs_long))


def run_traced(solver: Solver, problem: Problem) -> Any:
    """A whole run as one computation, for use under `jit` and `vmap`."""
    key = (jax.tree.structure((solver, problem)), backend.on_cpu())
    run = _whole_runs.get(key) or _whole_runs.put(key, jax.jit(lambda *a: _run_traced(*a)))
    return run(solver, problem)
