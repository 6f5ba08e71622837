"""Estimate the rounding error of a computation, so that "negligible" needs no units.

Each intermediate result is changed by about one part in 1/epsilon, at random, and the effect on the
outputs is followed to first order. Unlike a second evaluation nearby, that never crosses a kink.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.intervals.rounding import precision

_DRAWS = 6  # in one draw the errors may happen to cancel


@jax.custom_jvp
def _rounded(value: Array, share: Array) -> Array:
    """The value, whose tangent gains that of `share` times itself."""
    return value


@_rounded.defjvp
def _rounded_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    error = tangents[0] + primals[0] * tangents[1]
    # An infinite slope may lie on the untaken side of a `where`.
    return primals[0], jnp.where(jnp.isfinite(error), error, 0)


def _disturbed(closed: Any, x: Array, amount: Array, seed: Array) -> Array:
    """The jaxpr's output. Its derivative by `amount` is one draw of its error, in epsilons."""
    counter = itertools.count(1)

    def rounded(value: Any, turn: Any) -> Any:
        if not jnp.issubdtype(value.dtype, jnp.inexact):
            return value
        places = jnp.arange(value.size, dtype=seed.dtype).reshape(value.shape)
        pattern = jnp.cos(seed * (places + turn + next(counter) ** 0.5) ** 1.5)
        return _rounded(value, (amount * pattern).astype(value.dtype))

    def run(called: Any, operands: Sequence[Any], varies: Sequence[bool], turn: Any) -> list[Any]:
        jaxpr, consts = jaxprs.open_jaxpr(called)
        # What does not depend on x has the same error at every point, and may have no derivative.
        varying = set(itertools.compress(jaxpr.invars, varies))

        def apply(eqn: Any, inputs: list[Any]) -> list[Any]:
            mask = [not jaxprs.is_literal(var) and var in varying for var in eqn.invars]
            if not any(mask):
                return jaxprs.bind(eqn, inputs)
            varying.update(eqn.outvars)
            if eqn.primitive.name == "scan":
                shared, carried, sliced = jaxprs.scan_operands(eqn, mask)
                mask = [*shared, *[True] * len(carried), *sliced]
                turns = turn + jnp.arange(eqn.params["length"], dtype=seed.dtype)
                return jaxprs.rescan(
                    eqn, [*inputs, turns], lambda body, *each: run(body, each[:-1], mask, each[-1])
                )
            if eqn.primitive.name == "jit":
                return run(jaxprs.called_jaxpr(eqn), inputs, mask, turn)
            return [rounded(output, turn) for output in jaxprs.bind(eqn, inputs)]

        return jaxprs.interpret(jaxpr, consts, operands, apply)

    return run(closed, [rounded(x, 0)], [True], 0)[0]


def with_rounding_error(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """`function(x)`, and by how much rounding, also of `x`, may have changed each entry."""
    closed, zero = jax.make_jaxpr(function)(x), jnp.zeros((), x.dtype)

    def draw(seed: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda amount: _disturbed(closed, x, amount, seed), (zero,), (zero + 1,))

    seeds = np.random.default_rng(0).uniform(10, 100, _DRAWS).astype(x.dtype)
    values, errors = lax.map(draw, seeds)
    return values[0], precision(x.dtype).eps * abs(errors).max(axis=0)
