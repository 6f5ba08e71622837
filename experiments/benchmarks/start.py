"""What a user waits for besides a search: the command, a black box, and building a large graph."""

import argparse
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from experiments.benchmarks import processes
from experiments.measure import timed
from experiments.tables import Table
from jaxopt_bb.graph.evaluation.enclosure import SLOPES
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.posing import make_problem

_README_COMMAND = ("minimize", "(x^2+y-11)^2 + (x+y^2-7)^2", "x=-5:5", "y=-5:5")
_PROGRAMS = {
    "import jax, scipy.optimize": ("-c", "import jax, scipy.optimize"),
    "the README's command": ("-m", "jaxopt_bb", *_README_COMMAND),
    "jaxopt-bb --help": ("-m", "jaxopt_bb", "--help"),
}
_VARIABLES, _OPERATIONS_IN_A_TERM = 20, 5


def _fit(points: int) -> Callable[[Array], Any]:
    t = np.linspace(0, 1, points)
    return lambda x: jnp.sum((x[0] * jnp.exp(-x[1] * t) * jnp.sin(x[2] * t + x[3]) - t) ** 2)


def _scalars(operations: int) -> Callable[[Array], Any]:
    def fun(x: Array) -> Any:
        own = list(x)
        return sum(
            jnp.sin(own[i % _VARIABLES] * own[7 * i % _VARIABLES] + i) ** 2
            for i in range(operations // _OPERATIONS_IN_A_TERM)
        )

    return fun


def _scan(steps: int) -> Callable[[Array], Any]:
    def fun(x: Array) -> Any:
        def step(level: Array, sample: Any) -> tuple[Array, Array]:
            return x[0] * level + x[1] * jnp.tanh(level + sample), (level - sample) ** 2

        return lax.scan(step, x[2], np.linspace(0, 1, steps))[1].sum()

    return fun


_MODELS = {
    "fit, points": (_fit, 100_000),
    "scalar operations": (_scalars, 5000),
    "scan, steps": (_scan, 1000),
}


def _lowering(name: str, size: int) -> dict[str, Any]:
    problem, tracing = timed(lambda: make_problem(_MODELS[name][0](size), [(0, 1)] * _VARIABLES))
    model, lowering = timed(lambda: model_of(problem.functions))
    slopes = timed(lambda: model.objective.costs(SLOPES))[1]
    return {"model": name, "size": size, "trace": tracing, "lower": lowering, "gradient": slopes}


def _waits(options: argparse.Namespace, libraries: list[Path]) -> list[dict[str, Any]]:
    def seconds(library: Path, words: tuple[str, ...]) -> float:
        return timed(lambda: processes.python(options, library, *words))[1]

    names = ["ours", options.against]
    turns = [
        {(task, own): seconds(own, words) for task, words in _PROGRAMS.items() for own in libraries}
        for _ in range(options.repeats)
    ]
    rows = {
        task: [statistics.median(turn[task, own] for turn in turns) for own in libraries]
        for task in _PROGRAMS
    }
    boxes = processes.medians(options, libraries, "black_boxes")
    rows |= {f"the {which} black box": [own[which] for own in boxes] for which in boxes[0]}
    return [{"task": task, **dict(zip(names, row, strict=False))} for task, row in rows.items()]


add_arguments = processes.add_arguments


def run(options: argparse.Namespace) -> list[Table]:
    with processes.libraries(options) as libraries:
        waits = _waits(options, libraries)
    sizes = [_lowering(name, k * size) for name, (_, size) in _MODELS.items() for k in (1, 4)]
    return [
        Table("Waiting in a new process", waits, "Seconds; the commands include their imports."),
        Table("Building a graph", sizes, "Seconds."),
    ]
