"""Proofs of the models in a folder of .nl files, against SCIP on the same files.

Each solver gets each model in a new process, which has imported its library and done nothing else.
Its time runs from opening the file. If the folder has an index.csv with the columns name, kind and
best, the table is by kind, and the bounds and points are compared with the best known values.
"""

import argparse
import csv
import hashlib
import math
import statistics
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from experiments.benchmarks import minlplib_runs
from experiments.benchmarks.minlplib_runs import ABSOLUTE_GAP, RELATIVE_GAP, SOLVERS
from experiments.cells import cell
from experiments.measure import require
from experiments.tables import Table, new_figure, with_progress

_SHIFT = 1.0  # seconds, in the geometric mean
_ALL = "all"


class Instance(NamedTuple):
    path: Path
    kind: str
    best: float | None  # NaN if it is infeasible, and None if nothing is known


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR")
    add("--limit", type=float, default=10.0, help="seconds for each model")
    add("--solvers", nargs="+", choices=SOLVERS, default=["ours", "SCIP"])
    add("--names", default="*", help="only the models whose names match, such as 'ex*'")
    add("--jobs", type=int, default=1, help="runs at once; give each a core of its own")


def _instances(folder: Path, pattern: str) -> list[Instance]:
    known = {}
    if (index := folder / "index.csv").is_file():
        with index.open(encoding="utf-8-sig", newline="") as file:
            for row in csv.DictReader(file):
                unknown = math.nan if row.get("status") == "infeasible" else None
                known[row["name"]] = row["kind"], float(row["best"]) if row["best"] else unknown
    paths = sorted(folder.glob(f"{pattern}.nl"))
    if not paths:
        raise SystemExit(f"{folder} has no files {pattern}.nl. Give a folder of models.")
    return [Instance(path, *known.get(path.stem, (_ALL, None))) for path in paths]


def _measured(solver: str, path: str, digest: str, limit: float) -> dict[str, Any]:
    """The digest only keeps a stored result from standing for a file that has changed."""
    return minlplib_runs.in_new_process(solver, Path(path), limit)


def _judged(instance: Instance, figures: dict[str, Any], limit: float) -> dict[str, Any]:
    is_proved = figures["proved"] and figures["seconds"] <= limit
    judged = {"proved": is_proved, "seconds": figures["seconds"] if is_proved else limit}
    judged["failed"] = figures.get("failed", False)
    if instance.best is None:
        return judged | {"found": False, "contradicts": False}
    if math.isnan(instance.best):  # There is no point to find, and none may be returned.
        has_point = figures["value"] < math.inf
        return judged | {"found": is_proved and not has_point, "contradicts": has_point}
    best = figures["sign"] * instance.best
    gap = max(ABSOLUTE_GAP, RELATIVE_GAP * abs(best))
    return judged | {
        "found": figures["value"] <= best + gap,
        "contradicts": figures["bound"] > best + gap,
    }


def _summary(kind: str, solver: str, runs: list[dict[str, Any]]) -> dict[str, Any]:
    shifted = statistics.geometric_mean(run["seconds"] + _SHIFT for run in runs) - _SHIFT
    times = [run["seconds"] for run in runs if run["proved"]]
    return {
        "kind": kind,
        "solver": solver,
        "models": len(runs),
        "proved": len(times),
        "mean, s": shifted,
        "median of proofs, s": statistics.median(times) if times else None,
        "best point found": sum(run["found"] for run in runs),
        "contradictions": sum(run["contradicts"] for run in runs),
    }


def _plot(runs: dict[str, list[dict[str, Any]]], limit: float) -> Any:
    if (figure := new_figure(6.4, 4)) is None:
        return None
    ax = figure.add_subplot()
    for solver, own in runs.items():
        times = sorted(run["seconds"] for run in own if run["proved"])
        ax.step(
            [*times, limit], [*range(1, len(times) + 1), len(times)], where="post", label=solver
        )
    ax.set(xscale="log", xlabel="seconds of the first call", ylabel="models proved")
    ax.grid(alpha=0.3)
    ax.legend()
    return figure


def run(options: argparse.Namespace) -> list[Table]:
    if "SCIP" in options.solvers:
        require("pyscipopt")
    instances, limit = _instances(options.folder, options.names), options.limit

    def measure(instance: Instance, solver: str) -> dict[str, Any]:
        digest = hashlib.sha256(instance.path.read_bytes()).hexdigest()
        figures = cell(options, _measured, solver, str(instance.path.resolve()), digest, limit)
        return _judged(instance, figures, limit)

    # The solvers take turns, so that a slow spell of the machine hits all alike.
    with ThreadPoolExecutor(options.jobs) as threads:
        jobs = [threads.submit(measure, own, s) for own in instances for s in options.solvers]
        try:
            found = [job.result() for job in with_progress(jobs, "Models")]
        finally:
            threads.shutdown(cancel_futures=True)
    runs = {s: found[i :: len(options.solvers)] for i, s in enumerate(options.solvers)}
    rows = [
        _summary(
            kind, solver, [r for r, i in zip(own, instances, strict=True) if kind in (i.kind, _ALL)]
        )
        for kind in [*sorted({instance.kind for instance in instances} - {_ALL}), _ALL]
        for solver, own in runs.items()
    ]
    note = (
        f"To a gap of {RELATIVE_GAP:g} relative or {ABSOLUTE_GAP:g} absolute. The mean is "
        f"geometric and shifted by {_SHIFT:g} s, and counts a model without a proof as {limit:g} s."
    )
    misses = [
        {"model": instance.path.stem} | {solver: _outcome(own[i]) for solver, own in runs.items()}
        for i, instance in enumerate(instances)
        if any(not own[i]["proved"] or own[i]["contradicts"] for own in runs.values())
    ]
    return [
        Table("Models proved", rows, note, _plot(runs, limit)),
        Table("Models that a solver missed", misses),
    ]


def _outcome(run: dict[str, Any]) -> Any:
    if run["contradicts"]:
        return "contradiction"
    if run["failed"]:
        return "failed"
    return run["seconds"] if run["proved"] else "point only" if run["found"] else "neither"
