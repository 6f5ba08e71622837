"""A result as text or as JSON."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import rich.console
import rich.table
import rich.text

from jaxopt_bb import Result, Status

JSON_VERSION = 1


def _number(value: Any) -> float | None:
    # JSON has no infinity and no NaN.
    return float(value) if math.isfinite(value) else None


def _point(x: Any, names: Sequence[str]) -> dict[str, float | None]:
    return dict(zip(names, map(_number, np.asarray(x)), strict=True))


def _verdict(outcome: Any) -> dict[str, Any]:
    return {
        "certified": bool(outcome.certified),
        "success": outcome.success,
        "status": Status(int(outcome.status)).name,
        "message": outcome.message,
        **{name: int(getattr(outcome, name)) for name in ("nfev", "njev", "nit", "nodes")},
    }


def describe_result(result: Result, names: Sequence[str]) -> dict[str, Any]:
    """The result in plain Python values."""
    values = {"fun": _number(result.fun), "lower_bound": _number(result.lower_bound)}
    return {"x": _point(result.x, names), **values, **_verdict(result)}


def print_json(described: dict[str, Any]) -> None:
    print(json.dumps({"version": JSON_VERSION, **described}, allow_nan=False, indent=2))


def _shown(value: float | None) -> str:
    return "none" if value is None else f"{value:.12g}"


def _print_rows(rows: Sequence[Sequence[str]]) -> None:
    grid = rich.table.Table.grid(padding=(0, 2))
    for row in rows:
        grid.add_row(*map(rich.text.Text, row))
    rich.console.Console().print(grid)


def _work(described: dict[str, Any]) -> str:
    units = {"nfev": "evaluations", "njev": "gradients", "nodes": "regions"}
    return ", ".join(f"{described[key]:,} {unit}" for key, unit in units.items() if described[key])


def print_result(described: dict[str, Any]) -> None:
    point = ", ".join(f"{name} = {_shown(value)}" for name, value in described["x"].items())
    _print_rows(
        [
            ("minimum", _shown(described["fun"])),
            ("at", point),
            ("lower bound", _shown(described["lower_bound"])),
            ("certified", "yes" if described["certified"] else "no"),
            ("work", _work(described)),
        ]
    )
    print(described["message"])
