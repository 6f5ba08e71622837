"""Local searches from several starts at once, on NumPy or compiled, within one budget.

`run_together` is the loop. BFGS and Marquardt's method each supply a state and a step. Unlike a
batch of `Runner`s, they keep little for each lane, and so compile sooner.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from jaxopt_bb.arrays.bursts import while_in_bursts
from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.local.batch import stopping_for
from jaxopt_bb.local.bfgs import BFGS
from jaxopt_bb.local.line_search import noise
from jaxopt_bb.local.walk import RUNNING, Region, Sample, Walk
from jaxopt_bb.problem.problem import Problem, candidate
from jaxopt_bb.runtime import clock


class Allowance(NamedTuple):
    """What a batch of searches may do."""

    live: Array  # the lanes that search
    hurry: Array  # whether all searches end as soon as one ends at the best value
    room: Array  # the evaluations that are left, for all lanes together


class Lanes(Protocol):
    @property
    def fun(self) -> Array:
        """The best value of each lane."""

    @property
    def running(self) -> Array:
        """The lanes that have not ended."""

    @property
    def spent(self) -> Array:
        """The evaluations, in all lanes together."""


L = TypeVar("L", bound=Lanes)


def run_together(first: L, step: Callable[[L, Array], L], allowance: Allowance) -> L:
    """`step` takes one evaluation in each lane of the mask that it is given."""
    lane = np.arange(allowance.live.size, dtype=allowance.room.dtype)

    def moving(lanes: L) -> Array:
        return lanes.running & (lane < allowance.room - lanes.spent)

    def goes_on(lanes: L) -> Array:
        if xp.is_numpy and lanes.spent and clock.is_over():
            return np.False_
        best, moves = lanes.fun.min(), moving(lanes)
        has_arrived = ~moves & (lanes.fun <= best + noise(best)) & (best < np.inf)
        return moves.any() & ~(allowance.hurry & has_arrived.any())

    return while_in_bursts(goes_on, lambda lanes: step(lanes, moving(lanes)), first)


class _Descents(NamedTuple):
    """Lanes are the last axis."""

    x: Array
    fun: Array
    running: Array
    own: Any
    steps: Array
    spent: Array


def descended(
    problem: Problem,
    value_and_gradient: Callable[[Array], tuple[Array, Array]],
    region: Region,
    starts: Array,
    allowance: Allowance,
) -> tuple[Array, Array, Array]:
    """Where the BFGS searches end, the values there, and the evaluations that they took."""
    method, stopping, live = BFGS(), stopping_for(problem, None), allowance.live
    zero = xp.zeros_like(allowance.room)

    def step(lanes: _Descents, moves: Array) -> _Descents:
        x, fun, running, own, steps, spent = lanes
        walk = Walk(x, fun, x, fun, np.int32(RUNNING), steps, zero, zero, own)
        trial = method._trial(region, walk)
        values, gradients = value_and_gradient(trial)
        # A search that has ended accepts no more points.
        values = xp.where(moves, candidate(values), np.inf)
        sample = Sample(trial, values, gradients, problem.objective, problem.layout)
        walk = method._tell(region, stopping, walk, sample)
        running = xp.where(moves, walk.status == RUNNING, running)
        spent = spent + moves.sum(dtype=spent.dtype)
        return _Descents(walk.x, walk.fun, running, walk.own, steps + 1, spent)

    own = jax.tree.map(
        lambda field: xp.broadcast_to(field[..., None], (*field.shape, live.size)),
        method._start(starts[:, 0], problem.layout).own,
    )
    first = _Descents(starts, xp.full(live.shape, np.inf, starts.dtype), live, own, zero, zero)
    last = run_together(first, step, allowance)
    return last.x, last.fun, last.spent
