"""Compile in a thread, so that the search can go on, or stop, meanwhile.

Nothing can interrupt XLA. So a compilation that is no longer waited for runs to its end, and a
later call finds it done.
"""

import contextvars
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from jaxopt_bb.runtime import accounts, backend

_THREAD = "jaxopt-bb compiler"
_SECONDS_BETWEEN_LOOKS = 0.05


class Compilation:
    def __init__(self, work: Callable[[], Any]) -> None:
        self._started, self._ended = time.perf_counter(), None
        context = contextvars.copy_context()
        context.run(accounts.in_force.set, None)
        thread = ThreadPoolExecutor(1, thread_name_prefix=_THREAD)
        self._future: Future[Any] = thread.submit(
            context.run, backend.with_current_settings(self._timed), work
        )
        thread.shutdown(wait=False)

    def _timed(self, work: Callable[[], Any]) -> None:
        try:
            work()
        finally:
            self._ended = time.perf_counter()  # type: ignore[assignment]

    @property
    def is_done(self) -> bool:
        return self._future.done()

    @property
    def has_failed(self) -> bool:
        return self.is_done and self._future.exception() is not None

    def seconds_since(self, moment: float) -> float:
        """How long it has run after that reading of `time.perf_counter`."""
        return max((self._ended or time.perf_counter()) - max(self._started, moment), 0)

    def waited_for(self, stop: Callable[[], int]) -> int:
        """0 once it is done, or else the status that `stop` gave. It raises what the work did."""
        while not wait([self._future], timeout=_SECONDS_BETWEEN_LOOKS).done:
            if status := stop():
                return status
        self._future.result()
        return 0


def is_busy() -> bool:
    return any(thread.name.startswith(_THREAD) for thread in threading.enumerate())
