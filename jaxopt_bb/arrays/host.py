"""Code that is written once, and runs at once on NumPy or is traced by JAX.

Such code calls `xp` for `jax.numpy`, and the functions below for `jax.lax`. Inside `with on_host()`
they all use NumPy and Python's own control flow, and so nothing is compiled.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_bb.arrays import placement

T = TypeVar("T")
P = ParamSpec("P")
Array = Any  # of NumPy or of JAX


class _Namespace(threading.local):
    """`numpy` or `jax.numpy`. Each thread has its own, so one can compile while another runs."""

    is_numpy = False

    def __getattr__(self, name: str) -> Any:
        # This method is slow to reach, so the name is kept until the next switch.
        setattr(self, name, found := getattr(np if self.is_numpy else jnp, name))
        return found

    def switch(self, is_numpy: bool) -> None:
        if is_numpy != self.is_numpy:
            vars(self).clear()
            self.is_numpy = is_numpy


xp = _Namespace()


@contextlib.contextmanager
def _using(is_numpy: bool, **errors: Any) -> Iterator[None]:
    before = xp.is_numpy
    xp.switch(is_numpy)
    try:
        with np.errstate(**errors):
            yield
    finally:
        xp.switch(before)


def on_host(wanted: bool = True) -> contextlib.AbstractContextManager[None]:
    """Meanwhile `xp` is NumPy, or with False JAX. Like JAX, it makes NaN without a warning."""
    return _using(wanted, all="ignore")


def for_users_code() -> contextlib.AbstractContextManager[None]:
    """Undoes `on_host`, for a function that may expect NumPy's warnings or start a search."""
    return _using(False, all="warn", under="ignore")


def traced_once(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Marks a much-used function, which JAX then traces and lowers once for each shape."""

    def mark(function: Callable[P, T]) -> Callable[P, T]:
        cached = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            return (function if xp.is_numpy else cached)(*args, **kwargs)

        return call

    return mark


def smaller(a: Array, b: Array) -> Array:
    """The fastest minimum. It is `b` where `a` is NaN; `b` must not be NaN."""
    return np.fmin(a, b) if xp.is_numpy else jnp.where(a < b, a, b)


def larger(a: Array, b: Array) -> Array:
    """The fastest maximum. It is `b` where `a` is NaN; `b` must not be NaN."""
    return np.fmax(a, b) if xp.is_numpy else jnp.where(a > b, a, b)


def is_all_below(values: np.ndarray, limit: float) -> bool:
    """On the host. `argmax` is NumPy's quickest reduction, and it stops at a NaN."""
    return not values.size or values.item(values.argmax()) < limit


def where_rarely(condition: Array, if_true: Array, if_false: Array) -> Array:
    """`where`, for a condition that is seldom true. `if_false` has the result's shape."""
    if xp.is_numpy and not np.count_nonzero(condition):
        return if_false
    return xp.where(condition, if_true, if_false)


def _folded(combine: Callable[..., Array], values: Array, start: float) -> Array:
    """A reduction of a vector. XLA:CPU makes three kernels of one, unless it is of two arrays."""
    first, half = np.asarray(start, values.dtype), values.size // 2
    if values.size % 2 or not placement.on_cpu():
        return lax.reduce(values, first, combine, [0])
    halves = values[:half], values[half:]
    return combine(*lax.reduce(halves, (first, first), lambda a, b: (*map(combine, a, b),), [0]))


def least(values: Array, where: Array) -> Array:
    """The least of the chosen entries of a vector, or +inf."""
    chosen = xp.where(where, values, np.inf)
    return chosen.min() if xp.is_numpy else _folded(lax.min, chosen, np.inf)


def lowered_to(bound: Array, values: Array, where: Array) -> Array:
    """A bound, or one for each lane, lowered to the chosen entries of a vector."""
    return xp.minimum(
        bound, xp.where(where, values, np.inf) if bound.ndim else least(values, where)
    )


def how_many(flags: Array) -> Array:
    """The number of true entries in a vector, as int32."""
    ones = flags.astype(np.int32)
    return ones.sum(dtype=np.int32) if xp.is_numpy else _folded(lax.add, ones, 0)


def on_accelerator() -> bool:
    """Whether this code is being traced for a device other than a CPU."""
    return not (xp.is_numpy or placement.on_cpu())


def lane_numbers(count: int) -> Array:
    """0, 1, 2, ... as int32. An accelerator's are too many to be compiled in as a constant."""
    return lax.iota(np.int32, count) if on_accelerator() else np.arange(count, dtype=np.int32)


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
    np.minimum.at(changed.T, places[inside], values[..., inside].T)
    return changed


def in_lanes(
    wanted: Array, compute: Callable[..., Array], operands: Any, otherwise: Array
) -> Array:
    """`compute(*operands)` in the lanes `wanted`. NumPy skips the others; JAX cannot."""
    if not xp.is_numpy:
        return jnp.where(wanted, compute(*operands), otherwise)
    if not wanted.any():
        return otherwise
    if wanted.all():
        return compute(*operands)
    own = jax.tree.map(lambda x: x.compress(wanted, axis=-1), operands)
    return with_entry(otherwise, (..., wanted), compute(*own))


def cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if xp.is_numpy:
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)


def switch(index: Array, branches: Sequence[Callable[[], T]]) -> T:
    return branches[index]() if xp.is_numpy else lax.switch(index, branches)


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
        own = [leaf[step] for leaf in leaves]
        carry, emitted[step] = body(carry, jax.tree.unflatten(structure, own))
    return carry, jax.tree.map(lambda *steps: np.stack(steps), *emitted)
