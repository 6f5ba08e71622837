"""Finished cells of a table are kept on disk, so that a killed experiment resumes."""

import argparse
import functools
import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from experiments.measure import environment

VERSION = 1
_run_now: set[Path] = set()


@functools.cache
def _conditions() -> str:
    """A digest of the code and the machine: a cell from other ones is not reused."""
    root = Path(__file__).parent.parent
    sources = sorted(
        path
        for name in ("jaxopt_bb", "problems", "experiments")
        for path in (root / name).rglob("*.py")
    )
    return hashlib.sha256(
        b"".join(map(Path.read_bytes, sources)) + repr(environment()).encode()
    ).hexdigest()


def _path(options: argparse.Namespace, call: str) -> Path:
    name = hashlib.sha256((_conditions() + call).encode()).hexdigest()[:24]
    return options.out / "cells" / f"{name}.json"


def stored(options: argparse.Namespace, call: str) -> Any:
    """The value that is kept for `call`; None if there is none."""
    path = _path(options, call)
    return json.loads(path.read_text())["value"] if path.exists() else None


def store(options: argparse.Namespace, call: str, value: Any) -> None:
    """Keep plain JSON values. A process that is killed meanwhile leaves no half file."""
    path, text = (
        _path(options, call),
        json.dumps({"version": VERSION, "call": call, "value": value}),
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".partial").write_text(text)
    path.with_suffix(".partial").replace(path)


def cell(options: argparse.Namespace, compute: Callable[..., Any], *arguments: Any) -> Any:
    """`compute(*arguments)`, which must be plain JSON values, or its stored result."""
    call = f"{compute.__module__}.{compute.__name__}{arguments!r}"
    path = _path(options, call)
    if not path.exists() or (options.fresh and path not in _run_now):
        store(options, call, compute(*arguments))
        _run_now.add(path)
    return stored(options, call)
