"""Retrace a function into the few primitives that intervals handle best.

The result computes the same real function. Calls are inlined, repeated subexpressions are shared
(so that x * x becomes a square), and custom derivatives and `stop_gradient` are dropped, because a
proof needs the true derivative. Effects are dropped too, once `accepted` has found them harmless.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.graph import accepted
from jaxopt_bb.intervals import indexing

_IDENTITIES = frozenset(
    {
        "copy",
        "copy_p",
        "stop_gradient",
        "optimization_barrier",
        "name",
        "device_put",
        "sharding_constraint",
    }
)
# Up to this size, comparing all pairs finds the one entry that a maximum depends on.
_PAIRWISE = 32


# JAX differentiates a maximum by comparing it with each operand, which intervals cannot decide.
@jax.custom_jvp
def _maximum(x: Array, y: Array) -> Array:
    return jnp.maximum(x, y)


@_maximum.defjvp
def _maximum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jnp.maximum(*primals), jnp.where(primals[0] >= primals[1], tangents[0], tangents[1])


@jax.custom_jvp
def _largest(x: Array) -> Array:
    return x.max(axis=0)


@_largest.defjvp
def _largest_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x,), (tangent,) = primals, tangents
    wins = x >= x.max(axis=0)
    if len(x) <= _PAIRWISE:
        order = np.arange(len(x)).reshape(-1, *[1] * (x.ndim - 1))
        beats = jnp.where(order[:, None] < order, x[:, None] >= x, x[:, None] > x)
        wins = (beats | (order[:, None] == order)).all(axis=1)
    return x.max(axis=0), jnp.where(wins, tangent, 0).sum(axis=0)


def _reduced_first(x: Array, axes: Sequence[int]) -> Array:
    """The axes to be reduced, as one leading axis."""
    front = jnp.moveaxis(x, axes, range(len(axes)))
    return front.reshape(math.prod(front.shape[: len(axes)]), *front.shape[len(axes) :])


def _product(x: Array, axes: Sequence[int], **_: Any) -> Array:
    x = _reduced_first(x, axes)
    if len(x) == 0:
        return jnp.ones(x.shape[1:], x.dtype)
    leftovers = []
    while len(x) > 1:
        # The derivative of a split is one join, where that of slices is a sum of padded arrays.
        first, second, *odd = lax.split(x, [len(x) // 2] * 2 + [1] * (len(x) % 2))
        leftovers += [entry[0] for entry in odd]
        x = first * second
    return functools.reduce(jnp.multiply, leftovers, x[0])


def _dot(x: Array, y: Array, dimension_numbers: Any, **params: Any) -> Array:
    (x_summed, y_summed), (x_batch, y_batch) = dimension_numbers
    same = x is y and x_summed == y_summed and x_batch == y_batch
    shared = len(x_summed) + len(x_batch)
    dtype = params.get("preferred_element_type") or jnp.result_type(x, y)
    x = jnp.moveaxis(x, (*x_summed, *x_batch), range(shared)).astype(dtype)
    y = jnp.moveaxis(y, (*y_summed, *y_batch), range(shared)).astype(dtype)
    if same and x.ndim == shared:
        terms = jnp.square(x)
    else:
        x_free, y_free = x.ndim - shared, y.ndim - shared
        terms = jnp.expand_dims(x, range(x.ndim, x.ndim + y_free)) * jnp.expand_dims(
            y, range(shared, shared + x_free)
        )
    return terms.sum(tuple(range(len(x_summed))), dtype)


def _power(x: Array, y: Any) -> Array:
    if isinstance(y, np.ndarray) and y.ndim == 0 and float(y).is_integer() and abs(y) < 2**20:
        return lax.integer_pow(x, int(y))
    return jnp.power(x, jnp.asarray(y).astype(x.dtype))


def _polynomial(x: Array, *coefficients: Array, **_: Any) -> Array:
    horner = functools.reduce(lambda total, c: total * x + c, coefficients[::-1])
    return jnp.broadcast_to(horner, jnp.broadcast_shapes(jnp.shape(x), jnp.shape(horner)))


_REWRITES: dict[str, Callable[..., Array]] = {
    "max": _maximum,
    "min": lambda x, y: -_maximum(-x, -y),
    "clamp": lambda low, x, high: -_maximum(-_maximum(x, low), -high),
    "reduce_max": lambda x, axes, **_: _largest(_reduced_first(x, axes)),
    "reduce_min": lambda x, axes, **_: -_largest(-_reduced_first(x, axes)),
    "reduce_prod": _product,
    "cumprod": lambda x, axis, reverse: lax.associative_scan(jnp.multiply, x, reverse, axis),
    "dot_general": _dot,
    "pow": lambda x, y, **_: _power(x, y),
    "one_minus_square": lambda x, **_: 1 - jnp.square(x),
    "polynomial": _polynomial,
}


class Simplifier:
    """Evaluates jaxprs in simplified form.

    `entries` maps a vector's `id` to its entries as separate scalars. Reading those instead keeps
    the gradient of x[0] + x[1] from becoming a sum of padded vectors.
    """

    def __init__(self, entries: dict[int, Sequence[Array]] | None = None) -> None:
        self._entries = entries or {}
        self._seen: dict[Any, Any] = {}

    def __call__(self, jaxpr: Any, consts: Sequence[Any], *args: Any) -> list[Any]:
        return jaxprs.interpret(jaxpr, consts, args, self._shared)

    def _call(self, closed: Any, *args: Any) -> list[Any]:
        return self(*jaxprs.open_jaxpr(closed), *args)

    def _shared(self, eqn: Any, operands: list[Any]) -> Sequence[Any]:
        if (inner := jaxprs.called_jaxpr(eqn)) is not None:
            return self._call(inner, *operands)
        if eqn.primitive.name in _IDENTITIES:
            return operands
        names = [
            (v.dtype, v.tobytes()) if isinstance(v, np.ndarray) and v.ndim == 0 else id(v)
            for v in operands
        ]
        key = (eqn.primitive, *names, *sorted(eqn.params.items(), key=lambda item: item[0]))
        if key not in self._seen:
            # The operands are kept so that their ids stay theirs.
            self._seen[key] = self._simplified(eqn, operands), operands
        return self._seen[key][0]

    def _simplified(self, eqn: Any, operands: list[Any]) -> Sequence[Any]:
        name, params, out = eqn.primitive.name, eqn.params, eqn.outvars[0].aval
        if accepted.objection(eqn) is not None:
            return jaxprs.bind(eqn, operands)  # The interpreter refuses it if it depends on x.
        entries = self._entries.get(id(operands[0])) if operands else None
        if entries is not None and name == "unstack":
            return entries
        if entries is not None and name == "slice" and out.size == 1:
            return [entries[params["start_indices"][0]][None]]
        if name == "convert_element_type" and operands[0].dtype == out.dtype:
            return operands
        if name == "mul" and operands[0] is operands[1]:
            return [jnp.square(operands[0])]
        if name == "cond":
            outcomes = [self._call(branch, *operands[1:]) for branch in params["branches"]]
            return [lax.select_n(operands[0], *cases) for cases in zip(*outcomes, strict=True)]
        if name == "scan":
            return jaxprs.rescan(eqn, operands, _simplified_call)
        if name == "gather":
            return [indexing.gather(*operands, **params)]
        if name in ("scatter", "scatter-add", "scatter-min", "scatter-max"):
            return [_scatter(name, operands, params)]
        if name == "clamp" and not jnp.issubdtype(out.dtype, jnp.floating):
            return [jnp.minimum(jnp.maximum(operands[1], operands[0]), operands[2])]
        if name in _REWRITES and jnp.issubdtype(out.dtype, jnp.floating):
            return [_REWRITES[name](*operands, **params)]
        return jaxprs.bind(eqn, operands)


def _simplified_call(closed: Any, *args: Any) -> list[Any]:
    # Values of one trace cannot be shared with another, so this starts afresh.
    return Simplifier()(*jaxprs.open_jaxpr(closed), *args)


def _scatter(name: str, operands: list[Any], params: dict[str, Any]) -> Array:
    if operands[0].size == 0 or operands[2].size == 0:
        return operands[0]
    scatter, function = (
        indexing.Scatter(*map(jnp.asarray, operands), **params),
        params["update_jaxpr"],
    )
    if name == "scatter-add":
        return scatter.added()
    if name != "scatter":
        return scatter.extreme(name.removeprefix("scatter-"))
    if function is None:
        return scatter.assigned()
    return scatter.applied(lambda *pair: _simplified_call(function, *pair)[0])
