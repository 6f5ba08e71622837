"""Many runs in one vmap: proved fits, a batch with one hard problem, and seeds of the samplers."""

import argparse
import os
import statistics
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from experiments.benchmarks import processes
from experiments.benchmarks.batch_cases import SAMPLERS
from experiments.measure import require
from experiments.tables import Table, with_progress

_PARTS = ("fits", "uneven", "seeds")
_FORMS = {"vmap": False, "jit of vmap": True}
Row = dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=list(_PARTS))
    parser.add_argument("--fits", type=int, default=1000, help="data sets in one vmap")
    parser.add_argument("--peers", nargs="*", choices=["MAiNGO"], default=["MAiNGO"])
    processes.add_arguments(parser)


def _maingo(options: argparse.Namespace, library: Path) -> Row:
    """One process for each core takes its share of the fits."""
    cores = os.cpu_count() or 1

    def share(first: int) -> Row:
        return processes.measured(options, library, "fits_by_maingo", options.fits, first, cores)

    with ThreadPoolExecutor(cores) as threads:
        shares = list(threads.map(share, range(cores)))
    minima = [value for own in shares for value in own["minima"] if value is not None]
    seconds = max(own["seconds"] for own in shares)
    return {
        "run": f"MAiNGO, {cores} loops side by side",
        "proved": len(minima),
        "mean minimum": statistics.fmean(minima) if minima else None,
        "first call, s": seconds,
        "warm, s": seconds,
    }


def _fits(options: argparse.Namespace, libraries: list[Path]) -> Table:
    rows = []
    for form, under_jit in _FORMS.items():
        figures = processes.medians(options, libraries, "many_fits", options.fits, under_jit)
        names = [form, f"{form}, {options.against}"]
        rows += [{"run": name, **own} for name, own in zip(names, figures, strict=False)]
    rows += [_maingo(options, libraries[0]) for _ in options.peers]
    for row in rows:
        row |= {
            f"{key} / ours": row[f"{key}, s"] / rows[0][f"{key}, s"]
            for key in ("first call", "warm")
        }
    note = "A sine wave fitted to each set of 200 points. MAiNGO's time leaves out building models."
    return Table(f"{options.fits:,} proved fits", rows, note)


def _uneven(options: argparse.Namespace, libraries: list[Path]) -> Table:
    rows = []
    for form, under_jit in _FORMS.items():
        (own,) = processes.medians(options, libraries[:1], "uneven", under_jit)
        rows.append(
            {
                "run": form,
                **own,
                "together / sum": own["together, s"] / (own["easy, s"] + own["hard, s"]),
            }
        )
    return Table("100 easy problems and a hard one", rows, "Warm. The hard one alone is under jit.")


def _seeds(options: argparse.Namespace, libraries: list[Path]) -> Table:
    rows = []
    for method in SAMPLERS:
        ours, *earlier = processes.medians(options, libraries, "many_seeds", method)
        ratios = {
            f"{key}: {options.against} / ours": own[key] / ours[key]
            for own in earlier
            for key in ours
        }
        rows.append({"method": method, **ours, **ratios})
    return Table("50 seeds in one vmap", rows, "Seconds, on a function of four variables.")


def run(options: argparse.Namespace) -> list[Table]:
    if options.peers and "fits" in options.parts:
        require("maingopy")
    parts = dict(zip(_PARTS, (_fits, _uneven, _seeds), strict=True))
    with processes.libraries(options) as libraries:
        return [parts[name](options, libraries) for name in with_progress(options.parts, "batches")]
