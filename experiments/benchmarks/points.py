"""The value of a search that its time limit ends, against `Multistart` in half that time.

Each run is a first call in a new process.
"""

import argparse
from typing import Any

from experiments.benchmarks import processes
from experiments.benchmarks.point_cases import CASES
from experiments.tables import Table, with_progress

_SAME = 1e-6  # values that differ by less than this share are equally good


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--problems", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--limit", type=float, default=8, help="seconds for the default method")


def _row(options: argparse.Namespace, name: str) -> dict[str, Any]:
    ours, sampled = (
        processes.measured(options, processes.CHECKOUT, "best_point", name, *how)
        for how in ((None, options.limit), ("multistart", options.limit / 2))
    )
    is_as_good = ours["value"] <= sampled["value"] + _SAME * max(abs(sampled["value"]), 1)
    return {"problem": name, **ours, "Multistart": sampled["value"], "as good": is_as_good}


def run(options: argparse.Namespace) -> list[Table]:
    rows = [_row(options, name) for name in with_progress(options.problems, "points")]
    return [Table(f"Points after {options.limit:g} s", rows)]
