"""The part of `bench-networks` on ACAS Xu: its files, the check of each answer, and the tables.

The JSON file has `properties`, each with `boxes` and with `unsafe` groups of rows, and `instances`,
each with its `network`, its `property` and whether that `holds`. The .npz file of the same name has
the layers of network 2_4 under 2_4/W0, 2_4/b0 and so on.
"""

import argparse
import hashlib
import json
import statistics
import subprocess
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmarks import processes
from experiments.benchmarks.acasxu_runs import HOLDS, SOLVERS, VIOLATED
from experiments.benchmarks.network_models import Layers, layers_in, outputs
from experiments.cells import cell
from experiments.measure import require
from experiments.tables import Table, with_progress

_LIMIT = 116.0  # seconds, as in VNN-COMP
_GRACE = 20.0  # seconds for starting and past the limit, after which a process is killed
_SLOWEST = 10
# Marabou's points meet their constraints only to a tolerance. Ours must meet them exactly.
_SLACK = {"ours": 0.0, "Marabou": 1e-4}

Run = dict[str, Any]


class Instance(NamedTuple):
    network: str
    name: str
    layers: Layers
    wanted: dict[str, Any]  # the property
    holds: bool


def _stride(word: str) -> int:
    if int(word) < 1:
        raise argparse.ArgumentTypeError("it must be at least 1")
    return int(word)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("ACAS Xu").add_argument
    add("--acasxu", type=Path, metavar="PATH", help="acasxu.json, with acasxu.npz beside it")
    add("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    add("--acasxu-limit", type=float, default=_LIMIT, help="our seconds for each instance")
    add("--marabou-limit", type=float, default=_LIMIT, help="its seconds for each instance")
    add("--every", type=_stride, default=1, metavar="K", help="only every K-th instance")
    add("--marabou-every", type=_stride, default=1, metavar="K", help="it gets every K-th of those")


def _instances(path: Path) -> list[Instance]:
    instances = []
    try:
        listed = json.loads(path.read_text(encoding="utf-8-sig"))
        with np.load(path.with_suffix(".npz")) as arrays:
            for own in listed["instances"]:
                network, name = own["network"], own["property"]
                if not (layers := layers_in(arrays, f"{network}/")):
                    raise KeyError(f"{network}/W0")
                wanted = {key: listed["properties"][name][key] for key in ("boxes", "unsafe")}
                instances.append(Instance(network, name, layers, wanted, own["holds"]))
    except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        reason = f"{error} is missing." if isinstance(error, KeyError) else error
        raise SystemExit(f"{path} and the .npz beside it cannot be read: {reason}") from None
    if not instances:
        raise SystemExit(f"{path} lists no instances.")
    return instances


def _is_unsafe(instance: Instance, x: np.ndarray, slack: float) -> bool:
    boxes, y = np.array(instance.wanted["boxes"]), outputs(instance.layers, x)
    is_inside = ((boxes[..., 0] - slack <= x) & (x <= boxes[..., 1] + slack)).all(axis=1).any()
    least = min((np.array(rows) @ np.append(y, 1)).max() for rows in instance.wanted["unsafe"])
    return bool(is_inside and least <= slack)


def _judged(instance: Instance, solver: str, figures: Run, limit: float) -> Run:
    answer = figures["answer"]
    has_answer = answer in (HOLDS, VIOLATED)
    is_wrong = has_answer and (answer == HOLDS) != instance.holds
    is_false = answer == VIOLATED and not _is_unsafe(
        instance, np.array(figures["x"]), _SLACK[solver]
    )
    is_decided = has_answer and figures["seconds"] <= limit and not (is_wrong or is_false)
    why = "wrong" if is_wrong else "false counterexample" if is_false else "late"
    return {
        "decided": is_decided,
        "wrong": is_wrong,
        "false counterexamples": is_false,
        "seconds": figures["seconds"] if is_decided else limit,
        "outcome": figures["seconds"] if is_decided else why if has_answer else answer,
    }


def _summary(solver: str, runs: list[Run], limit: float) -> dict[str, Any]:
    row = {"solver": solver, "limit, s": limit, "instances": len(runs)}
    for name in ("decided", "wrong", "false counterexamples"):
        row[name] = sum(run[name] for run in runs)
    seconds = [run["seconds"] for run in runs]
    return row | {"median, s": statistics.median(seconds), "total, s": sum(seconds)}


def _ratios(ours: dict[int, Run], theirs: dict[int, Run], limit: float) -> Table:
    """Both are held to the shorter limit, or the one with the longer would pay more for a miss."""
    row: dict[str, Any] = {"instances": len(theirs)}
    seconds = {}
    for solver, runs in (("ours", ours), ("Marabou", theirs)):
        seconds[solver] = np.minimum([runs[i]["seconds"] for i in theirs], limit)
        row[f"{solver}, decided"] = int((seconds[solver] < limit).sum())
        row[f"{solver}, total s"] = float(seconds[solver].sum())
    row["Marabou / ours, total"] = row["Marabou, total s"] / row["ours, total s"]
    row["Marabou / ours, median"] = float(np.median(seconds["Marabou"] / seconds["ours"]))
    note = f"An instance that is not decided within {limit:g} s counts as {limit:g} s."
    return Table("ACAS Xu, on the instances that both ran", [row], note)


def _slowest(instances: list[Instance], runs: dict[str, dict[int, Run]]) -> Table:
    """Those of the first solver, and every instance with a faulty answer."""
    first = next(iter(runs.values()))
    shown = sorted(first, key=lambda i: -first[i]["seconds"])[:_SLOWEST]
    for own in runs.values():
        shown += [i for i, run in own.items() if run["wrong"] or run["false counterexamples"]]
    rows = [
        {"network": instances[i].network, "property": instances[i].name}
        | {"holds": instances[i].holds}
        | {solver: own[i]["outcome"] if i in own else None for solver, own in runs.items()}
        for i in dict.fromkeys(shown)
    ]
    return Table("ACAS Xu, the slowest instances", rows, "Seconds, or why it is not decided.")


def tables(options: argparse.Namespace) -> list[Table]:
    instances = _instances(options.acasxu)[:: options.every]
    if "Marabou" in options.solvers:
        require("maraboupy")
    path = options.acasxu.with_suffix(".npz").resolve()
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    limits = {"ours": options.acasxu_limit, "Marabou": options.marabou_limit}
    strides = {"ours": 1, "Marabou": options.marabou_every}

    def measured(_: str, solver: str, *task: Any) -> Run:
        """The digest only keeps a stored result from standing for a file that has changed."""
        words, timeout = ("acasxu_instance", solver, *task), limits[solver] + _GRACE
        try:
            return processes.measured(options, processes.CHECKOUT, *words, timeout=timeout)
        except subprocess.TimeoutExpired:
            return {"answer": "killed"}
        except subprocess.CalledProcessError:
            return {"answer": "failed"}

    runs: dict[str, dict[int, Run]] = {s: {} for s in SOLVERS if s in options.solvers}
    # The solvers take turns, so that a slow spell of the machine hits all alike.
    turns = [(i, s) for i in range(len(instances)) for s in runs if i % strides[s] == 0]
    for i, solver in with_progress(turns, "ACAS Xu"):
        own, limit = instances[i], limits[solver]
        task = (solver, str(path), own.network, own.wanted, limit, options.max_evals)
        runs[solver][i] = _judged(own, solver, cell(options, measured, digest, *task), limit)
    rows = [_summary(solver, list(own.values()), limits[solver]) for solver, own in runs.items()]
    note = (
        "An instance that is not decided rightly counts as the limit. Wrong is against the file's "
        f"answers. NumPy checks each counterexample: ours exactly, Marabou's to "
        f"{_SLACK['Marabou']:g}."
    )
    is_faulty = any(r["wrong"] or r["false counterexamples"] for r in runs.get("ours", {}).values())
    found = [Table("ACAS Xu", rows, note, has_failure=is_faulty), _slowest(instances, runs)]
    if len(runs) > 1:
        found.append(_ratios(runs["ours"], runs["Marabou"], min(limits.values())))
    return found
