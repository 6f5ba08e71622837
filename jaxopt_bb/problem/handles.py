"""Callbacks that compiled code finds by a number, so that one program serves every black box.

A callback is part of the code that JAX compiles. But a handle, the number under which it is
registered, is an input. It is valid only for a while, so it serves only for eager runs.
"""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_callbacks: dict[int, Callable[..., Any]] = {}
_numbers = itertools.count()
_issued: contextvars.ContextVar[list[int] | None] = contextvars.ContextVar("issued", default=None)


def _by_handle(handle: Any, *operands: Any) -> Any:
    return _callbacks[np.asarray(handle).item()](*operands)


def addressed(callback: Callable[..., Any]) -> tuple[Callable[..., Any], tuple[np.ndarray, ...]]:
    """What a trace is to call back, and the operands to put before the others."""
    if (issued := _issued.get()) is None:
        return callback, ()
    issued.append(number := next(_numbers) % 2**32)
    _callbacks[number] = callback
    return _by_handle, (np.array([number], np.uint32),)


def are_in_use() -> bool:
    return _issued.get() is not None


@contextlib.contextmanager
def traced_with_handles(run_trace: Callable[[], Any]) -> Iterator[Any]:
    """The result of `run_trace()`, whose callbacks have handles until the block ends."""
    issued: list[int] = []
    context = contextvars.copy_context()
    context.run(_issued.set, issued)
    try:
        yield context.run(run_trace)
    finally:
        for number in issued:
            del _callbacks[number]
