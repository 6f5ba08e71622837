"""The clock of the call under way, at which every long loop on the host looks.

A loop that can end early with what it has asks `is_over`. One that cannot, such as an evaluation
of the graph, calls `check`. That raises only in work that was marked as `abandonable`, which must
change nothing that outlives it, and only after a grace in which a short step still ends.
"""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

_GRACE = 0.4  # seconds


class Abandoned(BaseException):
    """The time is up. Like `KeyboardInterrupt`, it is no error that a handler should swallow."""


class Clock:
    def __init__(self, limit: float | None = None) -> None:
        self.limit = math.inf if limit is None else float(limit)
        self._started = self._grace_from = time.monotonic()
        self._end = self._started + self.limit

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def seconds_left(self) -> float:
        return self._end - time.monotonic()

    def halt(self) -> None:
        """The time is up from now on, whatever the limit."""
        self._end = min(self._end, time.monotonic())

    def renew_grace(self) -> None:
        """However late it is, what follows gets a moment."""
        self._grace_from = time.monotonic()

    @property
    def is_overdue(self) -> bool:
        return self._end < math.inf and time.monotonic() > max(self._end, self._grace_from) + _GRACE


in_force: contextvars.ContextVar[Clock | None] = contextvars.ContextVar("clock", default=None)
_watched: contextvars.ContextVar[Clock | None] = contextvars.ContextVar("watched", default=None)


@contextlib.contextmanager
def unlimited() -> Iterator[None]:
    """Meanwhile no loop ends early, whatever the time."""
    token = in_force.set(None)
    try:
        with abandonable(False):
            yield
    finally:
        in_force.reset(token)


def current() -> Clock:
    return in_force.get() or Clock()


def is_over() -> bool:
    """Whether the time limit is reached, or the user has pressed Ctrl-C."""
    return (clock := in_force.get()) is not None and clock.seconds_left <= 0


def check() -> None:
    if (clock := _watched.get()) is not None and clock.is_overdue:
        raise Abandoned


@contextlib.contextmanager
def abandonable(wanted: bool = True) -> Iterator[None]:
    """Meanwhile `check` may raise `Abandoned`, or with False it may not."""
    token = _watched.set(in_force.get() if wanted else None)
    try:
        yield
    finally:
        _watched.reset(token)
