"""Dense BFGS: the local search of the global methods, where variables are few."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_bb.local.descent import Heading, LineMethod, Turn
from jaxopt_bb.local.line_search import Line, Probe, approximate_wolfe
from jaxopt_bb.local.walk import dot

# A step is at most this many times the last, so that a search tends to stay in its basin.
_GROWTH = 4


def times(matrix: Array, vector: Array) -> Array:
    """A small matrix product that stays elementwise under `vmap`."""
    return (matrix * vector).sum(axis=1)


def updated_inverse(inverse: Array, move: Array, change: Array) -> Array:
    """The BFGS update of an inverse Hessian, for a `move` in x and a `change` in the gradient."""
    image, curvature = times(inverse, change), dot(move, change)
    lead = (move * (1 + dot(change, image) / curvature) / 2 - image) / curvature
    return inverse + lead[:, None] * move + move[:, None] * lead


@dataclasses.dataclass(frozen=True)
class BFGS(LineMethod):
    def _memory(self, x: Array) -> Any:
        return jnp.eye(x.size, dtype=x.dtype), jnp.bool(False)  # and whether it has a scale

    def _judge(self, line: Line, trial: Probe) -> tuple[Array, Line]:
        return approximate_wolfe(line, trial, flatness=0.9)

    def _turn(self, turn: Turn) -> Heading:
        (inverse, informed), gradient = turn.old.memory, turn.gradient
        change = gradient - turn.old_gradient
        curvature, identity = dot(turn.move, change), jnp.eye(gradient.size, dtype=gradient.dtype)
        usable = ~turn.fresh & ~turn.face_changed & (curvature > 0)
        inverse = jnp.where(informed, inverse, identity * (curvature / dot(change, change)))
        inverse = updated_inverse(inverse, turn.move, change)
        direction = -times(inverse, gradient)
        if turn.held is not None:
            direction = jnp.where(turn.held, 0, direction)
        slope = dot(gradient, direction)
        informed = usable & (slope < 0) & jnp.isfinite(slope)

        last = jnp.where(turn.fresh, turn.first_step, turn.reached.step * turn.old.length)
        direction = jnp.where(informed, direction, -gradient)
        length = jnp.sqrt(dot(direction, direction))
        reach = jnp.maximum(_GROWTH * last, turn.first_step)
        step = jnp.where(informed, jnp.minimum(1, reach / length), last / length)
        slope = jnp.where(informed, slope, -turn.squared_gradient)
        return Heading(direction, length, slope, step, (inverse, informed))
