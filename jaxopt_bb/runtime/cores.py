"""Run pieces of NumPy's work on all cores. Its loops and matrix products release Python's lock."""

import contextvars
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.runtime import backend, blas

T = TypeVar("T")
R = TypeVar("R")


def mapped(function: Callable[[T], R], pieces: Sequence[T]) -> list[R]:
    """Each piece runs on the host, and sees the clock and the limits of this call."""

    def run(context: contextvars.Context, piece: T) -> R:
        with on_host():
            return context.run(function, piece)

    if len(pieces) > 1:
        blas.use_one_thread()
    if (count := min(len(pieces), backend.core_count())) < 2:
        return list(map(function, pieces))
    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(run, [contextvars.copy_context() for _ in pieces], pieces))
