"""Keep BLAS to one thread while a search runs on the host.

Its threads spin while they wait for each other. On a busy machine, or beside our own compiler,
that makes a dense step many times slower. The setting belongs to the whole process, so it ends
with the last call that asked for it.
"""

import contextlib
import contextvars
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl

_lock = threading.Lock()
_limits: list[Any] = []
_holders: set[object] = set()
_libraries: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar("blas", default=None)


def use_one_thread(library: str = "numpy") -> None:
    """From now until the call ends. Each library loads a BLAS of its own.

    Finding them takes milliseconds, so a small, quick search does not ask.
    """
    if (seen := _libraries.get()) is not None and library not in seen:
        seen.add(library)
        with _lock:
            _holders.add(id(seen))
            _limits.append(threadpoolctl.threadpool_limits(1, "blas"))


@contextlib.contextmanager
def restored_afterwards() -> Iterator[None]:
    token = _libraries.set(seen := set[str]())
    try:
        yield
    finally:
        _libraries.reset(token)
        with _lock:
            _holders.discard(id(seen))
            while _limits and not _holders:
                _limits.pop().restore_original_limits()
