"""Whether limits hold on problems that are too large for them, and how soon Ctrl-C is answered.

Each run is a first call in a new process. Its memory is the peak above that of JAX and the data.
"""

import argparse
from typing import Any

from experiments.benchmarks import processes
from experiments.benchmarks.limit_cases import CASES
from experiments.tables import Table, with_progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--problems", nargs="+", choices=list(CASES), default=list(CASES))


def _row(options: argparse.Namespace, name: str) -> dict[str, Any]:
    _, seconds, memory = CASES[name]
    limits = {"problem": name, "limit, s": seconds, "limit, MB": memory and int(memory / 1e6)}
    limited, interrupted = (
        processes.measured(options, processes.CHECKOUT, task, name)
        for task in ("within_limits", "interrupted")
    )
    return limits | limited | interrupted


def run(options: argparse.Namespace) -> list[Table]:
    rows = [_row(options, name) for name in with_progress(options.problems, "limits")]
    return [Table("Limits", rows, "Ctrl-C is pressed in another run, at two thirds of the limit.")]
