"""Reports on a running search, and their display."""

import math
import sys
from typing import Any, ClassVar, NamedTuple

SECONDS_BETWEEN_LINES = 1.0


class Report(NamedTuple):
    """How far a search has come. `seconds` counts from the call."""

    seconds: float
    x: Any
    fun: float
    lower_bound: float
    nfev: int
    nodes: int


class MaximumReport(NamedTuple):
    """A report of a maximization, which has an upper bound in place of a lower one."""

    seconds: float
    x: Any
    fun: float
    upper_bound: float
    nfev: int
    nodes: int


class ListReport(Report):
    """The report of a search for every local minimum. As a tuple, it is a plain `Report`.

    Attributes:
        found: The entries so far. A proof checks them at its end, and may then merge or drop some.
        share_left: The share of the box's volume that is still open; None if the method samples.
    """

    entries: ClassVar[str] = "minima"
    found: int
    share_left: float | None


class RootsReport(ListReport):
    """A report of a search for roots. Its `fun` is the least residual seen so far."""

    entries: ClassVar[str] = "roots"


def bound_of(report: Report | MaximumReport) -> float:
    return report.lower_bound if isinstance(report, Report) else report.upper_bound


def is_shown(progress: Any) -> bool:
    """Whether this value of the argument `progress` asks for the display."""
    return progress is True or (progress is None and sys.stderr.isatty())


def findings(report: Report | MaximumReport) -> list[str]:
    if isinstance(report, ListReport):
        share = report.share_left
        left = [] if share is None else [f"{100 * share:.3g}% of the box left"]
        return [f"{report.entries} found {report.found:,}", *left]
    bound = bound_of(report)
    words = [f"best {report.fun:.10g}" if math.isfinite(report.fun) else "no point yet"]
    words += [f"bound {bound:.10g}"] if math.isfinite(bound) else []
    return words + ([f"gap {gap:.3g}"] if math.isfinite(gap := abs(report.fun - bound)) else [])


class Display:
    """One line on standard error, which goes away at the end."""

    def __init__(self) -> None:
        self._live: Any = None
        self._last: Report | MaximumReport = Report(0, None, math.inf, -math.inf, 0, 0)

    def __call__(self, report: Report | MaximumReport) -> None:
        import rich.console
        import rich.live
        import rich.text

        last, self._last = self._last, report
        done, unit = (
            (report.nodes - last.nodes, "regions")
            if report.nodes
            else (report.nfev - last.nfev, "evaluations")
        )
        pace = done / max(report.seconds - last.seconds, 1e-9)
        line = "   ".join([f"{report.seconds:.0f} s", *findings(report), f"{pace:,.0f} {unit}/s"])
        if self._live is None:
            console = rich.console.Console(stderr=True)
            self._live = rich.live.Live(
                console=console, transient=True, auto_refresh=False, redirect_stdout=False
            )
            self._live.start()
        if self._live.console.is_terminal:
            self._live.update(rich.text.Text(line), refresh=True)
        else:
            self._live.console.out(line)

    def close(self) -> None:
        if self._live is not None:
            self._live.stop()
