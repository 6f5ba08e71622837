"""Reports on a running search, and their display."""

import math
from typing import Any, NamedTuple


class Report(NamedTuple):
    """How far a search has come. `seconds` starts after the loop is compiled."""

    seconds: float
    x: Any
    fun: float
    lower_bound: float
    nfev: int
    nodes: int


class MaximumReport(NamedTuple):
    """The same for a maximization."""

    seconds: float
    x: Any
    fun: float
    upper_bound: float
    nfev: int
    nodes: int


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
            (report.nodes - last.nodes, "nodes")
            if report.nodes
            else (report.nfev - last.nfev, "evaluations")
        )
        bound = report.lower_bound if isinstance(report, Report) else report.upper_bound
        gap = abs(report.fun - bound)
        line = (
            f"{report.seconds:.0f} s   best {report.fun:.10g}   "
            + (f"gap {gap:.3g}   " if math.isfinite(gap) else "")
            + f"{done / max(report.seconds - last.seconds, 1e-9):,.0f} {unit}/s"
        )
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
