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


def cell(options: argparse.Namespace, compute: Callable[..., Any], *arguments: Any) -> Any:
    """`compute(*arguments)`, which must be plain JSON values, or its stored result."""
    call = f"{compute.__module__}.{compute.__name__}{arguments!r}"
    name = hashlib.sha256((_conditions() + call).encode()).hexdigest()[:24]
    path = options.out / "cells" / f"{name}.json"
    if not path.exists() or (options.fresh and path not in _run_now):
        text = json.dumps({"version": VERSION, "call": call, "value": compute(*arguments)})
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".partial").write_text(text)
        path.with_suffix(".partial").replace(path)
        _run_now.add(path)
    return json.loads(path.read_text())["value"]
