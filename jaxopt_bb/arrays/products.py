"""Matrix products in full precision. By default an accelerator keeps 10 of float32's 23 bits."""

import contextlib
import contextvars
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from jaxopt_bb.arrays import placement

T = TypeVar("T")
P = ParamSpec("P")

_replaced: contextvars.ContextVar[tuple[Any, ...]] = contextvars.ContextVar("setting", default=())


def in_full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Marks an entry point, or a rule that JAX may call after that has returned."""

    @functools.wraps(function)
    def precise(*args: P.args, **kwargs: P.kwargs) -> T:
        if placement.on_cpu():
            return function(*args, **kwargs)
        token = _replaced.set(_replaced.get() or (jax.default_matmul_precision.value,))
        try:
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)
        finally:
            _replaced.reset(token)

    return precise


def is_raised() -> bool:
    """Whether what is traced now differs from what the user's own setting would give."""
    return bool(_replaced.get())


def as_the_user_set() -> contextlib.AbstractContextManager[Any]:
    return (
        jax.default_matmul_precision(*_replaced.get()) if is_raised() else contextlib.nullcontext()
    )
