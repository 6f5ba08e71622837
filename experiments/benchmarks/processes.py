"""Measure in new processes without any cache, on this checkout and on an earlier commit."""

import argparse
import contextlib
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

CHECKOUT = Path(__file__).parents[2]
Figures = dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--against", metavar="COMMIT", help="also run the library as it was there")
    parser.add_argument("--repeats", type=int, default=3, help="processes for each median")


@contextlib.contextmanager
def libraries(options: argparse.Namespace) -> Iterator[list[Path]]:
    """The folders that hold `jaxopt_bb`: this checkout, and then any earlier commit."""
    if options.against is None:
        yield [CHECKOUT]
        return
    command = ["git", "archive", "--end-of-options", options.against, "jaxopt_bb"]
    archive = subprocess.run(command, cwd=CHECKOUT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"--against needs a commit of this checkout: {archive.stderr.decode()}")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield [CHECKOUT, Path(folder)]


def python(
    options: argparse.Namespace, library: Path, *words: str, timeout: float | None = None
) -> str:
    """The output of Python with these arguments. Its `jaxopt_bb` is the one in `library`."""
    with tempfile.TemporaryDirectory() as empty:
        environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        environment |= {"PYTHONPATH": f"{library}{os.pathsep}{CHECKOUT}", "XDG_CACHE_HOME": empty}
        environment |= {"JAX_DEFAULT_DEVICE": options.device} if options.device else {}
        command = [sys.executable, *words]
        return subprocess.check_output(
            command, cwd=empty, env=environment, text=True, timeout=timeout
        )


def measured(
    options: argparse.Namespace, library: Path, *task: Any, timeout: float | None = None
) -> Figures:
    """What a function of `worker` returns."""
    words = ("-m", "experiments.benchmarks.worker", json.dumps(task))
    output = python(options, library, *words, timeout=timeout)
    return json.loads(output.splitlines()[-1])


def medians(options: argparse.Namespace, folders: Sequence[Path], *task: Any) -> list[Figures]:
    """For each library. They take turns, so that a slow spell of the machine hits all alike."""
    turns = [[measured(options, own, *task) for own in folders] for _ in range(options.repeats)]
    return [
        {key: statistics.median_low(figures[key] for figures in runs) for key in runs[0]}
        for runs in zip(*turns, strict=True)
    ]
