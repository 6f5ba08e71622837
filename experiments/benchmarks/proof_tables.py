"""The two tables of each benchmark of proofs: first calls, and compiled code."""

import argparse
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from experiments.benchmarks import processes
from experiments.benchmarks.proof_peers import LIMIT, PEERS
from experiments.benchmarks.scalar_forms import FORMS
from experiments.measure import require
from experiments.tables import Table, with_progress

Row = dict[str, Any]
_RATIO = " / ours"


def add_arguments(parser: argparse.ArgumentParser, names: Sequence[str], peers: bool) -> None:
    parser.add_argument("--problems", nargs="+", choices=names, default=list(names))
    parser.add_argument("--only", choices=("first", "jit"), help="one of the two tables")
    if peers:
        parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    processes.add_arguments(parser)


def _first_calls(options: argparse.Namespace, libraries: list[Path], name: str) -> list[Row]:
    """A row for the function with arrays and, if there is one, for that with scalars."""
    peers = {
        peer: processes.measured(options, libraries[0], "peer", name, peer)
        for peer in getattr(options, "peers", ())
    }
    rows = []
    for with_scalars in (False, True) if name in FORMS else (False,):
        ours, *earlier = processes.medians(options, libraries, "first_call", name, with_scalars)
        row = {"problem": name, "boxes": ours["boxes"], "ours": ours["seconds"]}
        for other, figures in (dict(zip([options.against], earlier, strict=False)) | peers).items():
            row[other] = figures.get("remark", figures["seconds"])
            row[other + _RATIO] = figures["seconds"] / ours["seconds"]
        rows.append(row)
    return rows


def _under_jit(options: argparse.Namespace, libraries: list[Path], name: str, budget: int) -> Row:
    ours, *earlier = processes.medians(options, libraries, "under_jit", name, budget)
    row = {"problem": name, **ours}
    for figures in earlier:
        row |= {f"{key}: {options.against}{_RATIO}": figures[key] / ours[key] for key in ours}
    return row


def _with_means(rows: Sequence[Row]) -> list[Row]:
    keys = [key for key in rows[0] if key.endswith(_RATIO) or key in ("ours", "compile", "warm")]
    means = {key: statistics.geometric_mean(row[key] for row in rows) for key in keys}
    return [*rows, {"problem": "geometric mean", **means}]


def tables(options: argparse.Namespace, title: str, jit_budget: int) -> list[Table]:
    """Under `jit`, every search is cut off at `jit_budget` evaluations."""
    for peer in getattr(options, "peers", ()):
        require(PEERS[peer].module)
    found = []
    with processes.libraries(options) as libraries:
        if options.only != "jit":
            names = with_progress(options.problems, "first calls")
            styles = zip(*(_first_calls(options, libraries, name) for name in names), strict=True)
            note = f"Seconds in a new process. A peer's run at the limit counts as {LIMIT:.0f} s."
            for rows, style in zip(styles, ("", ", written with scalars"), strict=False):
                found.append(Table(f"{title}: the first call{style}", _with_means(rows), note))
        if options.only != "first":
            names = with_progress(options.problems, "under jit")
            compiled = [_under_jit(options, libraries, name, jit_budget) for name in names]
            note = f"Seconds, for at most {jit_budget:,} evaluations."
            found.append(Table(f"{title}: under jit", _with_means(compiled), note))
    return found
