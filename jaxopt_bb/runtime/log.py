"""A line a second for the logger `jaxopt_bb`, even while the search is inside a long step."""

import contextlib
import logging
import math
import threading
from collections.abc import Iterator

from jaxopt_bb.runtime.accounts import logger
from jaxopt_bb.runtime.clock import Clock
from jaxopt_bb.runtime.progress import (
    SECONDS_BETWEEN_LINES,
    ListReport,
    MaximumReport,
    Report,
    bound_of,
    findings,
)


def is_wanted() -> bool:
    return logger.isEnabledFor(logging.INFO)


class Log:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.latest: Report | MaximumReport | None = None

    def write(self) -> None:
        words, report = ["preparing"], self.latest
        if report is not None:
            words, bound = findings(report), bound_of(report)
            if not isinstance(report, ListReport) and math.isfinite(gap := report.fun - bound):
                size = max(abs(report.fun), abs(bound))
                words.append(f"relative gap {abs(gap) / size if size else 0:.3g}")
            words.append(f"regions {report.nodes:,}   evaluations {report.nfev:,}")
        logger.info("%6.1f s   %s", self._clock.seconds, "   ".join(words))

    @contextlib.contextmanager
    def written_each_second(self) -> Iterator[None]:
        has_ended = threading.Event()

        def keep_writing() -> None:
            while not has_ended.wait(SECONDS_BETWEEN_LINES):
                self.write()

        writer = threading.Thread(target=keep_writing, name="jaxopt-bb log", daemon=True)
        writer.start()
        try:
            yield
        finally:
            has_ended.set()
            writer.join()
            if self.latest is not None:
                self.write()
