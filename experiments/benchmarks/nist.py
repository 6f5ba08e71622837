"""NIST's certified nonlinear fits, beside SciPy's `least_squares` and `differential_evolution`.

The file maps each name to its model and response as formulas in b[0], b[1], ... and the columns of
its data, with start1, start2, the certified parameters and certified_rss. A global search gets the
box from a third of the least to three times the greatest of those three points. A local search
gets each start. Every run has a new process, and is timed from the call.
"""

import argparse
import fnmatch
import json
import math
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxopt_bb
from experiments.benchmarks.processes import CHECKOUT
from experiments.tables import Table, with_progress
from jaxopt_bb.interfaces.formula import parse_formula

_DIGITS = 1e-4
_WIDENING = 3
# A certified sum below this share of the data's own is rounding, and so is any other such sum.
_ROUNDING = 1e-22
_STARTS = ("start1", "start2")
_GLOBAL, _LOCAL = ("minimize", "differential_evolution"), ("minimize_local", "least_squares")
_FIELDS = ("model", "response", "data", *_STARTS, "certified", "certified_rss")

Dataset = dict[str, Any]
Figures = dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE")
    add("--limit", type=float, default=60.0, help="seconds for each proof")
    add("--names", default="*", help="only the fits whose names match, such as 'Gauss*'")
    add("--jobs", type=int, default=1, help="runs at once; give each a core of its own")


def _datasets(path: Path) -> dict[str, Dataset]:
    try:
        datasets = json.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise SystemExit(f"{path} cannot be read as JSON in UTF-8: {error}") from None
    for name, dataset in (datasets if isinstance(datasets, dict) else {"its top": None}).items():
        if not isinstance(dataset, dict) or not set(_FIELDS) <= set(dataset):
            raise SystemExit(f"In {path}, {name} needs the fields {', '.join(_FIELDS)}.")
    return datasets


def residuals_of(dataset: Dataset) -> Callable[[Any], Any]:
    columns = {name: np.asarray(column, float) for name, column in dataset["data"].items()}
    names = [f"b{index}" for index in range(len(dataset["certified"]))]
    model = parse_formula(re.sub(r"b\[(\d+)\]", r"b\1", dataset["model"]), [*names, *columns])
    response = np.asarray(parse_formula(dataset["response"], list(columns))(columns))
    return lambda b: model(columns | {name: b[i] for i, name in enumerate(names)}) - response


def box_of(dataset: Dataset) -> list[tuple[float, float]]:
    points = np.array([dataset[field] for field in (*_STARTS, "certified")], float)
    ends = np.concatenate([points / _WIDENING, points * _WIDENING])
    return list(zip(ends.min(axis=0).tolist(), ends.max(axis=0).tolist(), strict=True))


def is_right(dataset: Dataset, value: float) -> bool:
    rounding = _ROUNDING * float(np.square(dataset["data"]["y"]).sum())
    return abs(value - dataset["certified_rss"]) <= max(
        _DIGITS * dataset["certified_rss"], rounding
    )


def _measured(dataset: Dataset, solver: str, limit: float) -> Figures:
    residuals, box = residuals_of(dataset), box_of(dataset)

    def squares(b: Any) -> Any:
        return jnp.sum(residuals(b) ** 2)

    began, figures = time.perf_counter(), {}
    if solver == "minimize":
        result = jaxopt_bb.minimize(squares, box, tol=0, rtol=_DIGITS, time_limit=limit)
        value, bound = float(result.fun), float(result.lower_bound)
        is_false = bound > dataset["certified_rss"] and not is_right(dataset, bound)
        figures = {"proved": bool(result.certified), "false": is_false, "boxes": int(result.nodes)}
    elif solver == "differential_evolution":
        value = optimize.differential_evolution(jax.jit(squares), box, seed=0).fun
    else:
        solver, start = solver.split()
        if solver == "minimize_local":
            result = jaxopt_bb.minimize_local(squares, np.array(dataset[start], float))
            value, figures = float(result.fun), {"success": bool(result.success)}
        else:
            slopes, tight = jax.jit(jax.jacfwd(residuals)), np.finfo(float).eps
            with np.errstate(all="ignore"):
                fit = optimize.least_squares(
                    jax.jit(residuals), dataset[start], slopes, xtol=tight, ftol=tight, gtol=tight
                )
            value = 2 * fit.cost
    return figures | {
        "seconds": time.perf_counter() - began,
        "right": is_right(dataset, float(value)),
    }


def _in_new_process(dataset: Dataset, solver: str, limit: float) -> Figures:
    command, task = [sys.executable, "-m", __name__], json.dumps([dataset, solver, limit])
    output = subprocess.run(command, input=task, text=True, cwd=CHECKOUT, stdout=subprocess.PIPE)
    if output.returncode:
        return {"seconds": math.nan, "right": False}
    return json.loads(output.stdout.splitlines()[-1])


def _summary(solver: str, runs: list[Figures]) -> dict[str, Any]:
    row = {"solver": solver, "runs": len(runs), "found": sum(run["right"] for run in runs)}
    if solver == "minimize":
        row |= {name: sum(run.get(name, 0) for run in runs) for name in ("proved", "false")}
    seconds = [run["seconds"] for run in runs if math.isfinite(run["seconds"])]
    return row | {"median seconds": statistics.median(seconds) if seconds else None}


def _row(name: str, runs: dict[str, Figures]) -> dict[str, Any]:
    ours = runs["minimize"]
    row = {"fit": name, "proved": ours.get("proved"), "seconds": ours["seconds"]}
    missed = ", ".join(solver for solver, run in runs.items() if not run["right"])
    return row | {"boxes": ours.get("boxes"), "missed by": missed}


def run(options: argparse.Namespace) -> list[Table]:
    datasets = _datasets(options.file)
    names = fnmatch.filter(datasets, options.names)
    if not names:
        raise SystemExit(f"{options.file} has no fit whose name matches {options.names}.")
    tasks = [*_GLOBAL, *(f"{solver} {start}" for solver in _LOCAL for start in _STARTS)]

    def measure(name: str) -> dict[str, Figures]:
        return {task: _in_new_process(datasets[name], task, options.limit) for task in tasks}

    with ThreadPoolExecutor(options.jobs) as threads:
        jobs = [threads.submit(measure, name) for name in names]
        try:
            found = [job.result() for job in with_progress(jobs, "Fits")]
        finally:
            threads.shutdown(cancel_futures=True)
    rows = [
        _summary(solver, [runs[t] for runs in found for t in tasks if t.split()[0] == solver])
        for solver in (*_GLOBAL, *_LOCAL)
    ]
    note = f"Found and proved to {_DIGITS:g} of the certified sum, within {options.limit:g} s."
    return [
        Table("Certified fits", rows, note),
        Table("Each certified fit", [_row(*own) for own in zip(names, found, strict=True)]),
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(_measured(*json.load(sys.stdin))))
