"""Turn the points where a paper's method stopped into minimizers.

StoGO and MCSFilter stop their searches early, and can stop at a saddle or short of a face. So each
point is polished, and then searched again from either side, which no saddle survives.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.arrays.pytrees import select
from jaxopt_bb.local.batch import advance_runs, start_runs
from jaxopt_bb.local.line_search import noise
from jaxopt_bb.local.runs import Runner
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.status import Status, first_status
from jaxopt_bb.runtime.archive import Archive, Finds, merge_radius
from jaxopt_bb.runtime.tally import Tally

_LANES = 16


def before_polish(max_evals: Array) -> Array:
    """The part of a budget that the search itself may spend."""
    return max_evals - max_evals // 5


def polish_status(problem: Problem, runner: Runner, tally: Tally, status: Array) -> Array:
    """`status`, unless the budget ran out before every point was polished."""
    spent = tally.nfev + _LANES * runner.step_cost(problem) > problem.max_evals
    return first_status((spent, Status.MAX_EVALS), otherwise=status)


def beside(problem: Problem, x: Array, radius: Array, side: Array) -> Array:
    """The columns of `x`, each moved by a few `radius` in a direction in general position."""
    generator = np.random.default_rng(0)
    nudge = generator.uniform(1, 3, x.shape) * generator.choice([-1, 1], x.shape)
    moved = x + nudge.astype(x.dtype) * radius[:, None] * side.astype(x.dtype)
    return jnp.clip(moved, problem.lower[:, None], problem.upper[:, None])


def polished(
    problem: Problem, runner: Runner, finds: Finds, tally: Tally, capacity: int
) -> tuple[Archive, Tally]:
    """The minimizers that the finds lead to, best finds first, as far as the budget goes."""
    radius = merge_radius(problem)
    order = jnp.argsort(jnp.pad(finds.fun, (0, -finds.fun.size % _LANES), constant_values=jnp.inf))
    count = (finds.fun < jnp.inf).sum()

    def polish_batch(carry: tuple[int, Archive, Tally]) -> tuple[int, Archive, Tally]:
        first, archive, tally = carry
        chosen = lax.dynamic_slice(order, (first,), (_LANES,))
        batch = jax.tree.map(lambda field: field.at[..., chosen].get(mode="clip"), finds)
        live = count > first + np.arange(_LANES)

        def search(round_: Array, carry: tuple[Array, Array, Tally]) -> tuple[Array, Array, Tally]:
            x, fun, tally = carry
            starts = beside(problem, x, radius, jnp.array([0, 1, -1])[round_])
            runs = start_runs(problem, runner, starts, live)
            runs, tally = advance_runs(problem, runner, runs, tally, 4 * runner.stopping.max_steps)
            lower = ~runs.running & (runs.point[1] + noise(runs.point[1]) < fun)
            return *select(lower, runs.point, (x, fun)), tally

        start = (batch.x, jnp.full_like(batch.fun, jnp.inf), tally)
        x, fun, tally = lax.fori_loop(0, 3, search, start)
        ends = Finds.of(x, fun, tally)._replace(found_after=batch.found_after)
        return first + _LANES, archive.add(ends, radius), tally

    start = (0, Archive.empty(problem, capacity), tally)
    return lax.while_loop(lambda carry: carry[0] < count, polish_batch, start)[1:]
