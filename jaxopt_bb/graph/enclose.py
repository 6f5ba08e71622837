"""The enclosure of a user's function on one box."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_bb.arrays.barriers import fenced
from jaxopt_bb.arrays.cache import Recent
from jaxopt_bb.arrays.host import Array, on_host, xp
from jaxopt_bb.arrays.products import in_full_precision
from jaxopt_bb.arrays.pytrees import is_traced
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.intervals.interval import UNDEFINED
from jaxopt_bb.intervals.rounding import without_subnormals
from jaxopt_bb.problem import float64
from jaxopt_bb.problem.bounds import flatten_bounds
from jaxopt_bb.problem.fidelity import hides_tracing_error
from jaxopt_bb.problem.tracing import UNTRACEABLE, trace
from jaxopt_bb.results.box import Box
from jaxopt_bb.runtime import precision

# Each function has a `jit` of its own, so that what was compiled for it is freed with it.
_compiled: Recent[Any] = Recent(32)


def _real_output(value: Any, dtype: np.dtype) -> Array:
    if isinstance(value, tuple | list | dict) or jnp.iscomplexobj(value):
        raise TypeError("fun must return one real scalar or array to be enclosed.")
    return jnp.asarray(value).astype(dtype)


def _on_one_box(enclosure: Enclosure, lower: Array, upper: Array) -> tuple[Array, Array]:
    # Under the caller's `jit` these may be constants or sums, which XLA would fold into the rules.
    enclosure, lower, upper = fenced((enclosure, lower, upper))
    found = enclosure.values(*without_subnormals(lower[:, None], upper[:, None]))
    nowhere, misordered = found.flaws[..., 0] == UNDEFINED, ~(lower <= upper).all()
    low, high = (
        xp.where(nowhere, sign * np.inf, end[..., 0])
        for sign, end in ((1, found.low), (-1, found.high))
    )
    return xp.where(misordered, -np.inf, low), xp.where(misordered, np.inf, high)


def _operands(
    fun: Callable[..., Any], box: Box, args: tuple[Any, ...], dtype: Any
) -> tuple[Enclosure, Array, Array]:
    low, high, layout = flatten_bounds(box, dtype=dtype)
    traced = float64.tried(lambda: trace(fun, args, layout, low.dtype, _real_output))
    if traced.function.program.ignores_x and hides_tracing_error(traced):
        raise TypeError(UNTRACEABLE.format(name="fun"))
    return model_of([traced.function]).objective, low, high


def _ends(operands: tuple[Enclosure, Array, Array]) -> tuple[Array, Array]:
    if is_traced(operands):
        key = operands[0].outputs
        run = _compiled.get(key) or _compiled.put(key, jax.jit(lambda *own: _on_one_box(*own)))
        return run(*operands)
    with on_host():
        ends = _on_one_box(*operands)
    return jax.device_put(ends)


def enclose(fun: Callable[..., Any]) -> Callable[..., tuple[jax.Array, jax.Array]]:
    """A function `(lower, upper, *args) -> (low, high)` that holds every value of `fun` on a box.

    `lower` and `upper` have the structure of `x`, and may be infinite. `fun` may return an array,
    which is enclosed entry by entry. Points where `fun` is NaN are left out; if it is NaN on the
    whole box, the result may be the empty (+inf, -inf). It works under `jit` and `vmap`.

    >>> low, high = enclose(lambda x: x * x - 1)(-1.0, 2.0)
    >>> round(float(low), 3), round(float(high), 3)
    (-1.0, 3.0)
    """

    @in_full_precision
    def enclosed(lower: Any, upper: Any, *args: Any) -> tuple[jax.Array, jax.Array]:
        box = Box(lower, upper)
        return precision.computed(box, functools.partial(_operands, fun, box, args), _ends)

    return enclosed
