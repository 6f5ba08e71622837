"""The picture of a system of equations and its roots."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxopt_bb.plots.feasible import draw_level
from jaxopt_bb.plots.view import View, axes, mark, name_lines, rows_of
from jaxopt_bb.problem.bounds import as_box
from jaxopt_bb.problem.equations import system_of
from jaxopt_bb.results.result import MOST_UNRESOLVED, Roots
from jaxopt_bb.runtime.precision import working_precision

_UNRESOLVED = {"color": "crimson", "zorder": 4}
# A residual changes sign at a pole too. So values that are this many times a typical one are left
# out, which breaks the curve there.
_TYPICAL_QUANTILE, _TYPICAL_SIZES_SHOWN = 0.9, 3


def _without_poles(residual: np.ndarray) -> Any:
    sizes = abs(residual[np.isfinite(residual)])
    most = _TYPICAL_SIZES_SHOWN * np.quantile(sizes, _TYPICAL_QUANTILE) if sizes.size else 0
    return np.ma.masked_where(~(abs(residual) <= (most or np.inf)), residual)


def _draw_equations(ax: Any, view: View, resolution: int) -> None:
    ticks, equations = view.ticks(resolution), view.problem.constraints
    assert equations is not None
    residuals = view.on_grid(jax.vmap(equations, 1, 1), ticks)
    if len(ticks) == 1:
        ax.plot(ticks[0], _without_poles(residuals[0]))
        ax.axhline(0, color="black", linewidth=0.6)
        return
    for number, values in enumerate(residuals[:2]):
        draw_level(ax, ticks, _without_poles(values), f"C{number}")
        name_lines(ax, f"equation {number + 1}", color=f"C{number}")


def _in_plane(view: View, rows: np.ndarray) -> np.ndarray:
    """The first two free variables of the rows that are in use. A single one lies on the axis."""
    rows = rows[~np.isnan(rows[:, 0])]
    return np.column_stack([rows[:, view.free], np.zeros(len(rows))])[:, :2]


def _draw_unresolved(ax: Any, view: View, found: Roots) -> None:
    corners = found.unresolved.lower, found.unresolved.upper
    lows, highs = (_in_plane(view, rows_of(corner, MOST_UNRESOLVED)) for corner in corners)
    for (left, bottom), (right, top) in zip(lows, highs, strict=True):
        ax.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], **_UNRESOLVED)
    if len(lows):  # Most of them are too small to be seen without a marker.
        ax.scatter(*(lows / 2 + highs / 2).T, 60, marker="x", label="unresolved", **_UNRESOLVED)


def roots(
    fun: Callable[..., Any],
    bounds: Any,
    found: Roots | None = None,
    *,
    args: Any = (),
    names: Sequence[str] | None = None,
    resolution: int = 400,
    ax: Any = None,
) -> Any:
    """The roots that `find_roots` has `found`, and any places that it could not resolve.

    In one variable they lie on the graph of the residual, and in two where the curves of the two
    equations cross. With more, the picture has their first two coordinates alone.
    """
    box = as_box(bounds)
    with working_precision(box, lambda dtype: system_of(fun, box, args, dtype)[0]) as problem:
        view, ax = View.of(problem, names), axes(ax)
        if view.free.size <= 2:
            _draw_equations(ax, view, resolution)
        if view.free.size >= 2:
            across, up = ((view.low[i], view.high[i]) for i in view.free[:2])
            ax.set(xlim=across, ylim=up)
        if found is not None:
            mark(ax, _in_plane(view, rows_of(found.x, len(found.fun))), "o", 45, "root")
            _draw_unresolved(ax, view, found)
        title = "Equations" if found is None else f"Roots ({int(found.count):,})"
        return view.finish(ax, title + (", projected" if view.free.size > 2 else ""))
