"""Neural networks and Gaussian processes: minima, robustness, and ACAS Xu beside Marabou.

Each run is a first call in a new process. Its time includes tracing and compiling, but not imports,
loading or training. The part `acasxu` needs the user's files, and the others make their own models.
"""

import argparse
import statistics
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from experiments.benchmarks import acasxu, processes
from experiments.benchmarks.crown import least_margin
from experiments.benchmarks.network_cases import NETWORK_GAP, PROCESS_GAP, Figures
from experiments.benchmarks.network_models import Layers, as_arrays, outputs, random_layers
from experiments.benchmarks.network_training import classifier, surrogate
from experiments.tables import Table, with_progress

# The activation, the inputs, the hidden layers and their width
_SURROGATES = {
    f"{own[0]}-{own[1]}": own
    for own in [
        ("relu", 4, 2, 64),
        ("tanh", 4, 2, 64),
        ("gelu", 4, 2, 64),
        ("tanh", 6, 3, 64),
        ("relu", 6, 3, 64),
        ("relu", 10, 2, 20),
        ("relu", 30, 2, 20),
    ]
}
_RADIUS = 0.04  # at which about two thirds of the classifier's points are robust
_LARGE, _LARGE_LIMIT = (784, 1024, 1024, 1024, 10), 10.0
# One backward pass proves the first. At the second it does not, and descent finds no violation.
_LARGE_RADII = (3e-4, 1.4e-3)


def _measured(options: argparse.Namespace, *task: Any) -> Figures:
    return processes.measured(options, processes.CHECKOUT, *task)


def _limits(options: argparse.Namespace, seconds: float) -> dict[str, Any]:
    return {"time_limit": seconds, "max_evals": options.max_evals}


def _saved(file: Path, layers: Layers, **others: Any) -> str:
    np.savez(file, **as_arrays(layers), **others)
    return str(file)


def _over_seeds(runs: list[Figures]) -> dict[str, Any]:
    seconds = [run["seconds"] for run in runs]
    return {
        "proved": f"{sum(run['proved'] for run in runs)} of {len(runs)}",
        "median, s": statistics.median(seconds),
        "worst, s": max(seconds),
        "median regions": statistics.median_low(run["regions"] for run in runs),
        "worst gap": max(run["gap"] for run in runs),
        "stopped by": ", ".join(sorted({r["status"] for r in runs if not r["proved"]})) or None,
    }


def _minima(options: argparse.Namespace, file: Path) -> Table:
    rows, limits = [], _limits(options, options.limit)
    for name in with_progress(options.networks, "Minima"):
        (activation, inputs, depth, width), runs = _SURROGATES[name], []
        for seed in range(options.seeds):
            path = _saved(file, surrogate(activation, inputs, [width] * depth, seed))
            runs.append(_measured(options, "network_minimum", path, activation, limits))
        row = {"activation": activation, "inputs": inputs, "hidden": f"{depth} × {width}"}
        rows.append(row | _over_seeds(runs))
    note = f"Over [-1, 1]^n, to {NETWORK_GAP:g}, within {options.limit:g} s."
    return Table("Minima of trained networks", rows, note)


def _robustness(options: argparse.Namespace, file: Path) -> Table:
    layers, points, labels = classifier(options.points)
    # Float32 holds these numbers exactly, so both precisions get the same problems.
    layers, low, high = jax.tree.map(
        lambda own: own.astype(np.float32).astype(float),
        (layers, points - _RADIUS, points + _RADIUS),
    )
    path = _saved(file, layers, low=low, high=high, labels=labels)
    by_crown = np.array([least_margin(layers, *o) > 0 for o in zip(low, high, labels, strict=True)])
    rows = []
    for dtype in with_progress(options.dtypes, "Robustness"):
        run = _measured(options, "many_verdicts", path, dtype, options.max_evals)
        holds, is_decided, x = (np.array(run[name]) for name in ("holds", "certified", "x"))
        logits, is_label = outputs(layers, x), labels[:, None] == np.arange(len(layers[-1][1]))
        is_violated = logits[is_label] <= np.where(is_label, -np.inf, logits).max(axis=1)
        is_violated &= ((low <= x) & (x <= high)).all(axis=1)
        fails = is_decided & ~holds
        rows.append(
            {
                "type": dtype,
                "first call, s": run["first"],
                "second call, s": run["second"],
                "holds": int(holds.sum()),
                "counterexamples": int(fails.sum()),
                "undecided": int((~is_decided).sum()),
                "wrong": int((fails & ~is_violated | holds & is_violated).sum()),
                "CROWN proves": int(by_crown.sum()),
                "of those, we miss": int((by_crown & ~holds).sum()),
            }
        )
    note = (
        f"A ReLU classifier with 10 inputs, 3 × 100 and 5 classes, on boxes of radius {_RADIUS:g}. "
        "A verdict is wrong if NumPy's margin at its point contradicts it."
    )
    title = f"Robustness at {options.points:,} points in one vmap"
    return Table(title, rows, note, has_failure=any(row["wrong"] for row in rows))


def _large(options: argparse.Namespace, file: Path) -> Table:
    rng = np.random.default_rng(0)
    layers, centre = random_layers(rng, _LARGE), rng.uniform(0, 1, _LARGE[0])
    label = int(outputs(layers, centre).argmax())
    path, limits = _saved(file, layers, centre=centre, label=label), _limits(options, _LARGE_LIMIT)
    rows = [
        {"radius": radius}
        | _measured(options, "large_verdict", path, radius, limits)
        | {"CROWN's bound": least_margin(layers, centre - radius, centre + radius, label)}
        for radius in with_progress(_LARGE_RADII, "A large network")
    ]
    note = (
        f"The margins of a random ReLU network with 784 inputs, 3 × 1,024 and 10 outputs, within "
        f"{_LARGE_LIMIT:g} s. The memory is the process's peak, with JAX loaded."
    )
    return Table("A large network", rows, note)


def _process(options: argparse.Namespace, file: Path) -> Table:
    runs = [
        _measured(options, "confidence_bound", seed, _limits(options, options.limit))
        for seed in with_progress(range(options.seeds), "Gaussian processes")
    ]
    note = (
        "The maximum of the mean plus two standard deviations, with 50 points in three variables, "
        f"to {PROCESS_GAP:g}, within {options.limit:g} s."
    )
    return Table("A Gaussian process's upper confidence bound", [_over_seeds(runs)], note)


_PARTS = {"minima": _minima, "robustness": _robustness, "large": _large, "process": _process}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, dtypes = parser.add_argument, ["float64", "float32"]
    add("--parts", nargs="+", choices=["acasxu", *_PARTS], help="by default all that can run")
    add("--limit", type=float, default=60.0, help="seconds for each run of minima and process")
    add("--seeds", type=int, default=3, help="for each row of minima and process")
    add("--networks", nargs="+", choices=list(_SURROGATES), default=list(_SURROGATES))
    add("--points", type=int, default=1000, help="in the vmap of robustness")
    add("--dtypes", nargs="+", choices=dtypes, default=dtypes, help="for robustness")
    add("--max-evals", type=int, help="for each of our searches, in place of the default budget")
    acasxu.add_arguments(parser)


def run(options: argparse.Namespace) -> list[Table]:
    parts = options.parts or [*(["acasxu"] if options.acasxu else []), *_PARTS]
    if "acasxu" in parts and options.acasxu is None:
        raise SystemExit("The part acasxu needs its files. Give --acasxu PATH, to acasxu.json.")
    if min(options.seeds, options.points) < 1:
        raise SystemExit("--seeds and --points must be at least 1.")
    tables = acasxu.tables(options) if "acasxu" in parts else []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "network.npz"
        return tables + [_PARTS[name](options, file) for name in parts if name in _PARTS]
