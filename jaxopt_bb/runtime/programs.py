"""The compiled programs of a solver, kept for the problems most recently solved."""

import contextlib
import functools
import time
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxopt_bb.arrays import placement
from jaxopt_bb.arrays.cache import Recent
from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime import backend, clock
from jaxopt_bb.runtime.compiler import Compilation
from jaxopt_bb.runtime.solver import Solver

# A compiled call should return this often, so that Ctrl-C and progress are not kept waiting.
_SECONDS_PER_CALL = 0.1
_MOST_GROWTH, _MOST_STEPS = 8, 2**20  # of the steps in one call


def advance(solver: Solver, problem: Problem, state: Any, steps: Array) -> tuple[Any, Array, Array]:
    """The state after `steps` steps, in whole bursts, whether it is done, and the steps taken."""
    state, taken = lax.while_loop(
        lambda carry: (carry[1] < steps) & ~solver.has_ended(problem, carry[0]),
        lambda carry: (solver.step(problem, carry[0]), carry[1] + solver.burst),
        (state, jnp.zeros_like(steps)),
    )
    return state, solver.has_ended(problem, state), taken


def _advance_for_host(*operands: Any) -> tuple[Any, Array]:
    # Each array that the host fetches costs as much as a step.
    state, done, taken = advance(*operands)
    return state, jnp.stack([done.astype(taken.dtype), taken])


def _outlines(tree: Any) -> Any:
    """Stand-ins for the arrays, since a step consumes its state while the compiler may read it."""

    def outline(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        place = leaf.sharding if getattr(leaf, "committed", False) else None
        return jax.ShapeDtypeStruct(
            kind.shape, kind.dtype, sharding=place, weak_type=kind.weak_type
        )

    return jax.tree.map(outline, tree)


class Programs:
    """A solver's programs, each compiled at its first use.

    They are lambdas, so that JAX's caches die with them.
    """

    def __init__(self, solver: Solver, problem: Problem) -> None:
        def compiler(quick: bool) -> Callable[..., Any]:
            options = solver.compiler_options(problem, quick=quick)
            return functools.partial(jax.jit, compiler_options=options)

        tuned, jit = compiler(quick=not solver.runs_long), compiler(quick=True)
        self.tuned = tuned
        self.on_mesh: dict[Mesh, Any] = {}
        self._compilations: dict[Hashable, Compilation] = {}
        self.steps_per_call = 1  # adapted as the steps are timed
        self.init = jit(lambda solver, problem: solver.init(problem))
        self.advance = tuned(lambda *operands: _advance_for_host(*operands), donate_argnums=2)
        self.result = jit(lambda solver, problem, state: solver.result(problem, state))
        self.lower_bound = jit(lambda solver, *operands: solver.lower_bound(*operands))
        self.donate = jit(lambda solver, state: solver.donate(state, True), donate_argnums=1)
        self.receive = jit(lambda solver, *operands: solver.receive(*operands), donate_argnums=1)

    def _once(self, name: str, operands: Any, work: Callable[[], Any]) -> Compilation:
        types = ((leaf.shape, leaf.dtype) for leaf in map(jax.typeof, jax.tree.leaves(operands)))
        key = (name, *types, backend.current_settings())
        if key not in self._compilations or self._compilations[key].has_failed:
            self._compilations[key] = Compilation(work)
        return self._compilations[key]

    def compile_start(self, solver: Solver, problem: Problem) -> Compilation:
        operands = solver, problem
        return self._once("init", operands, lambda: self.init.lower(*operands).compile())

    def compile_steps(self, solver: Solver, problem: Problem, state: Any) -> Compilation:
        operands = _outlines((solver, problem, state, placement.placed(np.int32(0))))
        return self._once("advance", operands, lambda: self.advance.lower(*operands).compile())

    def compile_ending(self, solver: Solver, problem: Problem, state: Any) -> Compilation:
        """What a search needs once it is stopped."""
        operands = _outlines((solver, problem, solver.trimmed(state)))
        return self._once("result", operands, lambda: self.result.lower(*operands).compile())

    def advance_briefly(
        self, solver: Solver, problem: Problem, state: Any, most: int
    ) -> tuple[Any, bool, int]:
        """`advance` for a fraction of a second, so that the host can look up in between."""
        steps, started = min(most, self.steps_per_call), time.perf_counter()
        state, news = self.advance(solver, problem, state, placement.placed(np.int32(steps)))
        done, taken = jax.device_get(news).tolist()
        self.steps_per_call = paced(self.steps_per_call, taken, time.perf_counter() - started)
        return state, bool(done), taken


class HostPrograms:
    """What `Programs` has, for a solver that NumPy runs."""

    @staticmethod
    def init(solver: Solver, problem: Problem) -> Any:
        with on_host():
            return solver.init(problem)

    @staticmethod
    def result(solver: Solver, problem: Problem, state: Any) -> Any:
        with on_host():
            return solver.result(problem, state)

    @staticmethod
    def lower_bound(solver: Solver, problem: Problem, state: Any) -> Any:
        with on_host():
            return solver.lower_bound(problem, state)

    @staticmethod
    def advance_briefly(
        solver: Solver, problem: Problem, state: Any, most: int
    ) -> tuple[Any, bool, int]:
        """One step, after which it costs nothing to look up."""
        with on_host():
            if solver.has_ended(problem, state):
                return state, True, 0
            # The journal of a black box decides when its calls stop.
            with contextlib.suppress(clock.Abandoned), clock.abandonable(not problem.calls_back):
                state = solver.step(problem, state)
            return state, bool(solver.has_ended(problem, state)), 1


def paced(old: int, taken: int, seconds: float, aim: float = _SECONDS_PER_CALL) -> int:
    """How many steps to ask for next, so that a call takes about `aim` seconds."""
    return (
        max(1, min(int(aim * taken / seconds), _MOST_GROWTH * old, _MOST_STEPS)) if taken else old
    )


_programs: Recent[Programs] = Recent(16)


def programs_for(solver: Solver, problem: Problem) -> Any:
    """The pieces of an eager run."""
    if solver.runs_on_host:
        return HostPrograms
    key = (jax.tree.structure((solver, problem)), placement.on_cpu())
    return _programs.get(key) or _programs.put(key, Programs(solver, problem))
