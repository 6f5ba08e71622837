"""A few steps against the signs of the gradient, each side with a length of its own (Rprop).

That is how attacks on networks search. It needs no line search and no matrix, is not held up by
kinks, and soon reaches the corners of the box, where a network's least values tend to lie.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.local.lockstep import Allowance, run_together
from jaxopt_bb.local.walk import Region
from jaxopt_bb.problem.problem import Problem, candidate

STEPS = 24
_LONGEST = 0.25  # of a side
_GROWTH, _SHRINKAGE = 1.2, 0.5
_SCALES = 3  # of the first steps, which differ from lane to lane by factors of 8


class _Lanes(NamedTuple):
    x: Array
    lengths: Array
    signs: Array
    best: Array
    fun: Array
    running: Array
    steps: Array
    spent: Array


def descended(
    problem: Problem,
    value_and_gradient: Callable[[Array], tuple[Array, Array]],
    region: Region,
    starts: Array,
    allowance: Allowance,
) -> tuple[Array, Array, Array]:
    """The best point of each lane, the values there, and the evaluations that they took."""
    lower, upper, width = region[:3]

    def step(lanes: _Lanes, moves: Array) -> _Lanes:
        values, gradients = value_and_gradient(lanes.x)
        values = xp.where(moves, candidate(values), np.inf)
        signs = xp.where(gradients == gradients, xp.sign(gradients), 0)
        factors = xp.where(signs * lanes.signs < 0, _SHRINKAGE, _GROWTH).astype(starts.dtype)
        lengths = xp.minimum(lanes.lengths * factors, _LONGEST * width)
        fun = xp.minimum(values, lanes.fun)
        goes_on = (lanes.steps + 1 < STEPS) & ~problem.is_reached_by(fun.min())
        return _Lanes(
            xp.clip(lanes.x - lengths * signs, lower, upper),
            lengths,
            signs,
            xp.where(values < lanes.fun, lanes.x, lanes.best),
            fun,
            lanes.running & goes_on,
            lanes.steps + 1,
            lanes.spent + moves.sum(dtype=lanes.spent.dtype),
        )

    live, zero = allowance.live, xp.zeros_like(allowance.room)
    # The first lane has the best point so far, and takes the shortest steps.
    scales = (8.0 ** -((np.arange(live.size) - 1) % _SCALES)).astype(starts.dtype)
    unknown, lengths = xp.full(live.shape, np.inf, starts.dtype), _LONGEST * width * scales
    first = _Lanes(starts, lengths, xp.zeros_like(starts), starts, unknown, live, zero, zero)
    last = run_together(first, step, allowance._replace(hurry=np.False_))
    return last.best, last.fun, last.spent
