"""BFGS from several starts at once, on NumPy or compiled. Lanes are the last axis.

It does what a batch of `Runner`s would, but keeps less for each lane, and so compiles sooner.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_bb.arrays.bursts import while_in_bursts
from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.local.batch import stopping_for
from jaxopt_bb.local.bfgs import BFGS
from jaxopt_bb.local.line_search import noise
from jaxopt_bb.local.walk import RUNNING, Region, Sample, Walk
from jaxopt_bb.problem.problem import Problem, candidate
from jaxopt_bb.results.status import Status


class _Lanes(NamedTuple):
    x: Array
    fun: Array
    status: Array
    own: Any
    steps: Array
    spent: Array  # evaluations, in all lanes together


def descended(
    problem: Problem,
    value_and_gradient: Callable[[Array], tuple[Array, Array]],
    region: Region,
    starts: Array,
    live: Array,
    hurry: Array,
    room: Array,
) -> tuple[Array, Array, Array]:
    """Where the `live` searches end, the values there, and the evaluations, up to `room`.

    In a `hurry`, all searches end when one ends at the best value.
    """
    method, stopping = BFGS(), stopping_for(problem, None)
    lane, zero = np.arange(live.size, dtype=room.dtype), xp.zeros_like(room)

    def moving(lanes: _Lanes) -> Array:
        return (lanes.status == RUNNING) & (lane < room - lanes.spent)

    def goes_on(lanes: _Lanes) -> Array:
        best, moves = lanes.fun.min(), moving(lanes)
        has_arrived = ~moves & (lanes.fun <= best + noise(best)) & (best < np.inf)
        return moves.any() & ~(hurry & has_arrived.any())

    def step(lanes: _Lanes) -> _Lanes:
        x, fun, status, own, steps, spent = lanes
        walk, moves = Walk(x, fun, x, fun, status, steps, zero, zero, own), moving(lanes)
        trial = method._trial(region, walk)
        values, gradients = value_and_gradient(trial)
        # A search that has ended accepts no more points.
        values = xp.where(moves, candidate(values), np.inf)
        sample = Sample(trial, values, gradients, problem.objective, problem.layout)
        walk = method._tell(region, stopping, walk, sample)
        status = xp.where(moves, walk.status, status)
        spent = spent + moves.sum(dtype=spent.dtype)
        return _Lanes(walk.x, walk.fun, status, walk.own, steps + 1, spent)

    own = jax.tree.map(
        lambda field: xp.broadcast_to(field[..., None], (*field.shape, live.size)),
        method._start(starts[:, 0], problem.layout).own,
    )
    status = xp.where(live, np.int32(RUNNING), np.int32(Status.MAX_EVALS))
    first = _Lanes(starts, xp.full(live.shape, np.inf, starts.dtype), status, own, zero, zero)
    last = while_in_bursts(goes_on, step, first)
    return last.x, last.fun, last.spent
