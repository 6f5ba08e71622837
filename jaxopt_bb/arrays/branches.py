"""Branches that stay branches under `vmap`.

There a plain `cond` computes both of its sides for every run, in every step. A branch from here is
computed only if some run takes it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_bb.arrays import jaxprs, placement
from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.arrays.pytrees import is_traced

T = TypeVar("T")
_Side = Callable[..., list[Array]]


def _where_rows(chosen: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` along the first axis of every leaf."""

    def pick(a: Array, b: Array) -> Array:
        return jnp.where(chosen.reshape(-1, *[1] * (jnp.ndim(a) - 1)), a, b)

    return jax.tree.map(pick, if_true, if_false)


@jax.custom_batching.custom_vmap
def in_any_run(flag: Array) -> Array:
    """Under `vmap`, one flag for all runs. A loop on it need not select each run's old carry."""
    return flag


@in_any_run.def_vmap
def _in_any_of_the_runs(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return in_any_run(flags.any()), False


def _together(side: _Side, taken: Array, operands: list[Any], batched: Any, others: Any) -> Any:
    def for_all() -> Any:
        axes = [0 if own else None for own in batched]
        return _where_rows(taken, jax.vmap(side, axes, axis_size=taken.size)(*operands), others)

    return lax.cond(taken.any(), for_all, lambda: others)


def _in_turn(side: _Side, taken: Array, operands: list[Any], batched: Any, others: Any) -> Any:
    def for_next(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        waiting, results = carry
        run = jnp.argmax(waiting)
        own = [
            lax.dynamic_index_in_dim(value, run, keepdims=False) if varies else value
            for value, varies in zip(operands, batched, strict=True)
        ]
        pairs = zip(results, side(*own), strict=True)
        results = [lax.dynamic_update_index_in_dim(old, new, run, 0) for old, new in pairs]
        return waiting & (jnp.arange(taken.size) > run), results

    return lax.while_loop(lambda carry: carry[0].any(), for_next, (taken, others))[1]


def branch(condition: Array, compute: Callable[[], T], otherwise: T, *, is_rare: bool) -> T:
    """`compute()` if the condition holds. It must not call back into Python.

    Under `vmap`, a CPU computes a branch that `is_rare` only for the runs that take it.
    """
    if xp.is_numpy:
        return compute() if condition else otherwise
    # A rule for `vmap` must be handed every traced value that the branch reads.
    jaxpr, consts = jaxprs.open_jaxpr(jax.make_jaxpr(compute)())

    @jax.jit
    def side(*operands: Any) -> list[Array]:
        given = iter(operands)
        return jax.core.eval_jaxpr(jaxpr, [next(given) if is_traced(c) else c for c in consts])

    @jax.custom_batching.custom_vmap
    def chosen(taken: Array, operands: list[Any], others: list[Any]) -> list[Array]:
        return lax.cond(taken, lambda: side(*operands), lambda: others)

    @chosen.def_vmap
    def for_runs(size: int, batched: Any, taken: Array, operands: Any, others: Any) -> Any:
        taken, others = jax.tree.map(
            lambda value, varies: value if varies else lax.broadcast(value, [size]),
            (taken, others),
            (batched[0], batched[2]),
        )
        how = _in_turn if is_rare and placement.on_cpu() else _together
        return how(side, taken, operands, batched[1], others), [True] * len(others)

    leaves, structure = jax.tree.flatten(otherwise)
    return jax.tree.unflatten(structure, chosen(condition, list(filter(is_traced, consts)), leaves))
