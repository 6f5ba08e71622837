"""Code that is written once, and runs at once on NumPy or is traced by JAX.

Such code calls `xp` for `jax.numpy`, and the functions below for `jax.lax`. Inside `with on_host()`
they all use NumPy and Python's own control flow, and so nothing is compiled.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")
Array = Any  # of NumPy or of JAX


class _Namespace(threading.local):
    """`numpy` or `jax.numpy`. Each thread has its own, so one can compile while another runs."""

    is_numpy = False

    def __getattr__(self, name: str) -> Any:
        return getattr(np if self.is_numpy else jnp, name)


xp = _Namespace()


@contextlib.contextmanager
def on_host(wanted: bool = True) -> Iterator[None]:
    """Meanwhile `xp` is NumPy, or with False JAX. Like JAX, it makes NaN without a warning."""
    before, xp.is_numpy = xp.is_numpy, wanted
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        xp.is_numpy = before


def smaller(a: Array, b: Array) -> Array:
    """The fastest minimum. It is `b` where `a` is NaN; `b` must not be NaN."""
    return np.fmin(a, b) if xp.is_numpy else jnp.where(a < b, a, b)


def larger(a: Array, b: Array) -> Array:
    """The fastest maximum. It is `b` where `a` is NaN; `b` must not be NaN."""
    return np.fmax(a, b) if xp.is_numpy else jnp.where(a > b, a, b)


def at_most(x: Array, limit: float) -> Array:
    """The minimum, such that a NaN stays one. `jnp.minimum` can drop it from a large array."""
    return np.minimum(x, limit) if xp.is_numpy else jnp.where(x > limit, limit, x)


def at_least(x: Array, limit: float) -> Array:
    """The mirror image of `at_most`."""
    return np.maximum(x, limit) if xp.is_numpy else jnp.where(x < limit, limit, x)


def with_entry(array: Array, index: Any, value: Array) -> Array:
    """A copy of the array, with `array[index] = value`."""
    if not xp.is_numpy:
        return jnp.asarray(array).at[index].set(value)
    changed = np.array(array)
    changed[index] = value
    return changed


def scattered_min(array: Array, places: Array, values: Array) -> Array:
    """The array, lowered to `values` at `places` of its last axis. Past its end they are lost."""
    if not xp.is_numpy:
        return array.at[..., places].min(values, mode="drop")
    changed, inside = np.array(array), places < array.shape[-1]
    np.minimum.at(changed, (..., places[inside]), values[..., inside])
    return changed


def in_lanes(
    wanted: Array, compute: Callable[..., Array], operands: Any, otherwise: Array
) -> Array:
    """`compute(*operands)` in the lanes `wanted`. NumPy skips the others; JAX cannot."""
    if not xp.is_numpy:
        return jnp.where(wanted, compute(*operands), otherwise)
    if not wanted.any():
        return otherwise
    return with_entry(otherwise, wanted, compute(*jax.tree.map(lambda x: x[..., wanted], operands)))


def cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if xp.is_numpy:
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    if not xp.is_numpy:
        return lax.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry


def fori_loop(count: Array, body: Callable[[Array, T], T], carry: T) -> T:
    """`body(i, carry)` for i below `count`."""
    if not xp.is_numpy:
        return lax.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), body, carry)
    for i in range(int(count)):
        carry = body(i, carry)
    return carry


def scan(
    body: Callable[[T, Any], tuple[T, Any]],
    carry: T,
    sliced: Any,
    length: int,
    reverse: bool = False,
) -> tuple[T, Any]:
    """As `lax.scan`, for a `length` of at least 1."""
    if not xp.is_numpy:
        return lax.scan(body, carry, sliced, length, reverse)
    leaves, structure = jax.tree.flatten(sliced)
    emitted: list[Any] = [None] * length
    for step in reversed(range(length)) if reverse else range(length):
        carry, emitted[step] = body(carry, structure.unflatten([leaf[step] for leaf in leaves]))
    return carry, jax.tree.map(lambda *steps: np.stack(steps), *emitted)
