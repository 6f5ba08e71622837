"""A result as text or as JSON."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import rich.console
import rich.table
import rich.text

from jaxopt_bb import Maximum, Minima, Result, Roots, Status, Verdict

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
    bound = "upper_bound" if isinstance(result, Maximum) else "lower_bound"
    values = {"fun": _number(result.fun), bound: _number(getattr(result, bound))}
    return {"x": _point(result.x, names), **values, **_verdict(result)}


def describe_verdict(verdict: Verdict, names: Sequence[str]) -> dict[str, Any]:
    """The verdict in plain Python values."""
    return {"holds": bool(verdict.holds), **describe_result(verdict, names)}


def _boxes(box: Any, names: Sequence[str]) -> list[dict[str, list[float | None]]]:
    """The boxes that are in use, each with the two ends of every variable."""
    ends = np.stack([box.lower, box.upper], axis=-1)
    return [
        {name: [*map(_number, side)] for name, side in zip(names, sides, strict=True)}
        for sides in ends[~np.isnan(ends[:, 0, 0])]
    ]


def describe_minima(minima: Minima, names: Sequence[str]) -> dict[str, Any]:
    """The list in plain Python values."""
    count = int(minima.count)
    rows = zip(np.asarray(minima.x)[:count], np.asarray(minima.fun), strict=False)
    listed = [{"x": _point(x, names), "fun": _number(fun)} for x, fun in rows]
    unresolved = _boxes(minima.unresolved, names)
    return {"count": count, "minima": listed, "unresolved": unresolved, **_verdict(minima)}


def describe_roots(roots: Roots, names: Sequence[str]) -> dict[str, Any]:
    """The list in plain Python values."""
    rows = zip(np.asarray(roots.x), _boxes(roots.enclosure, names), strict=False)
    listed = [{"x": _point(x, names), "enclosure": box} for x, box in rows]
    unresolved = _boxes(roots.unresolved, names)
    return {"count": len(listed), "roots": listed, "unresolved": unresolved, **_verdict(roots)}


def describe_spread(values: np.ndarray, first_seed: int, best: int, tol: float) -> dict[str, Any]:
    """How the best values of many seeds are spread. `best` is the place of the best."""
    levels = {"least": 0, "lower_quartile": 0.25, "median": 0.5, "upper_quartile": 0.75, "most": 1}
    quantiles = np.quantile(values, list(levels.values()), method="inverted_cdf")
    return {
        "count": values.size,
        "best_seed": first_seed + best,
        "at_best": int(np.isclose(values, values[best], rtol=0, atol=tol).sum()),
        **dict(zip(levels, map(_number, quantiles), strict=True)),
    }


def print_json(described: dict[str, Any]) -> None:
    print(json.dumps({"version": JSON_VERSION, **described}, allow_nan=False, indent=2))


def _shown(value: float | None) -> str:
    return "none" if value is None else f"{value:.12g}"


def print_rows(rows: Sequence[Sequence[str]]) -> None:
    grid = rich.table.Table.grid(padding=(0, 2))
    for row in rows:
        grid.add_row(*(rich.text.Text(cell, overflow="fold") for cell in row))
    console = rich.console.Console()
    if not console.is_terminal:
        console.width = 10_000
    with console.capture() as drawn:
        console.print(grid)
    print(*(line.rstrip() for line in drawn.get().splitlines()), sep="\n")


def _work(described: dict[str, Any]) -> str:
    units = {"nfev": "evaluations", "njev": "gradients", "nodes": "regions"}
    return ", ".join(f"{described[key]:,} {unit}" for key, unit in units.items() if described[key])


def _shown_point(described: dict[str, Any]) -> str:
    # Names may come from a file, and a control character in one must not reach the terminal.
    names = [name if name.isprintable() else ascii(name) for name in described["x"]]
    return ", ".join(
        f"{n} = {_shown(v)}" for n, v in zip(names, described["x"].values(), strict=True)
    )


def print_result(described: dict[str, Any]) -> None:
    goal, side = ("maximum", "upper") if "upper_bound" in described else ("minimum", "lower")
    print_rows(
        [
            (goal, _shown(described["fun"])),
            ("at", _shown_point(described)),
            (f"{side} bound", _shown(described[f"{side}_bound"])),
            ("certified", "yes" if described["certified"] else "no"),
            ("work", _work(described)),
        ]
    )
    if spread := described.get("seeds"):
        seed, equal, count = spread["best_seed"], spread["at_best"], spread["count"]
        print(f"That is seed {seed}; {equal:,} of {count:,} seeds reached this value.")
        print_rows([(name.replace("_", " "), _shown(spread[name])) for name in list(spread)[3:]])
    print(described["message"])


def print_verdict(described: dict[str, Any]) -> None:
    is_refuted = described["status"] == Status.COUNTEREXAMPLE.name
    answer = "holds" if described["holds"] else "counterexample" if is_refuted else "undecided"
    rows = [("verdict", answer)]
    if described["fun"] is not None:
        rows.append(("value" if is_refuted else "least seen", _shown(described["fun"])))
    if is_refuted:
        # A point with fewer digits might be no counterexample.
        rows.append(("at", ", ".join(f"{name} = {v!r}" for name, v in described["x"].items())))
    elif described["fun"] is not None:
        rows.append(("at", _shown_point(described)))
    rows += [("lower bound", _shown(described["lower_bound"])), ("work", _work(described))]
    print_rows(rows)
    print(described["message"])


def print_minima(described: dict[str, Any]) -> None:
    if described["minima"]:
        rows = [[_shown(v) for v in (m["fun"], *m["x"].values())] for m in described["minima"]]
        print_rows([["minimum", *described["minima"][0]["x"]], *rows])
    _print_end_of_list(described)


def print_roots(described: dict[str, Any]) -> None:
    if described["roots"]:
        rows = [[*map(_shown, root["x"].values())] for root in described["roots"]]
        print_rows([[*described["roots"][0]["x"]], *rows])
    _print_end_of_list(described)


def _print_end_of_list(described: dict[str, Any]) -> None:
    for box in described["unresolved"]:
        print(
            "unresolved:", *(f"{n}={_shown(low)}:{_shown(high)}" for n, (low, high) in box.items())
        )
    proof = "certified" if described["certified"] else "not certified"
    print(f"{described['count']:,} found, {proof}; {_work(described)}")
    print(described["message"])
