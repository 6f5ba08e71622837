"""Gradients: by autodiff, or for a black box by differences that stay inside the bounds."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_PROBES_AT_ONCE = 256


def evaluations_per_gradient(mode: str, size: int) -> int:
    """The evaluations that one value and gradient take."""
    return 2 * size + 1 if mode == "none" else 1


def value_and_jacobian(
    fun: Callable[[Array], Array],
    mode: str,
    x: Array,
    lower: Array,
    upper: Array,
    sizes: Any = None,
) -> tuple[Array, Array]:
    """The value, and the derivative with `x` along the last axis. See `probes` for `sizes`."""
    if mode == "none":
        return _differences(*probes(fun, x, lower, upper, sizes))
    jacobian = jax.jacfwd if mode == "forward" else jax.jacrev
    if mode == "reverse":
        value, pull_back = jax.vjp(fun, x)
        if value.ndim == 0:
            return value, pull_back(jnp.ones_like(value))[0]
    derivative, value = jacobian(lambda x: (fun(x),) * 2, has_aux=True)(x)
    return value, derivative


def with_derivative(
    fun: Callable[[Array], Array], mode: str, lower: Array, upper: Array, sizes: Any = None
) -> Callable[[Array], Array]:
    """`fun`, such that `jax.grad` works on it whatever the mode."""
    if mode == "reverse":
        return fun

    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, jacobian = value_and_jacobian(fun, mode, primals[0], lower, upper, sizes)
        return value, (jacobian * tangents[0]).sum(axis=-1)

    wrapped: jax.custom_jvp[Array] = jax.custom_jvp(lambda x: fun(x))
    wrapped.defjvp(rule)
    return wrapped


def usual_sizes(x: Array, lower: Array, upper: Array) -> Array:
    """What the variables are measured by, if nothing better is known."""
    return jnp.maximum(jnp.abs(x), jnp.minimum(upper - lower, 1))


def probes(
    fun: Callable[[Array], Array], x: Array, lower: Array, upper: Array, sizes: Any = None
) -> tuple[Array, Array, Array]:
    """The value, and the offsets and the rises of two neighbours, as [..., neighbour, variable].

    They lie one on each side, or both inward. Their distance is a small share of `sizes`.
    """
    width = upper - lower
    typical = usual_sizes(x, lower, upper) if sizes is None else jnp.maximum(jnp.abs(x), sizes)
    step = jnp.minimum(float(jnp.finfo(x.dtype).eps) ** (1 / 3) * typical, width / 4)
    first = jnp.where(x + step <= upper, x + step, x - 2 * step)
    second = jnp.where(x - step >= lower, x - step, x + 2 * step)
    first, second = jnp.clip(first, lower, upper), jnp.clip(second, lower, upper)
    moved = jnp.concatenate([x[:1], first, second])
    axes = jnp.concatenate([jnp.zeros(1, int), jnp.arange(x.size), jnp.arange(x.size)])
    values = lax.map(
        lambda probe: fun(x.at[probe[0]].set(probe[1])), (axes, moved), batch_size=_PROBES_AT_ONCE
    )
    value = values[0]
    rises = jnp.moveaxis(values[1:] - value, 0, -1)
    return value, jnp.stack([first - x, second - x]), rises.reshape(*value.shape, 2, x.size)


def _differences(value: Array, offsets: Array, rises: Array) -> tuple[Array, Array]:
    """The slope of the parabola through x and its two neighbours."""
    a, b = offsets
    slope = (rises[..., 0, :] * (b / a) - rises[..., 1, :] * (a / b)) / (b - a)
    return value, jnp.where((a != 0) & (b != 0), slope, 0)
