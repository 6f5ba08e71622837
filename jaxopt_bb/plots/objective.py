"""The picture of a function of one or two variables, with its feasible set and its optima."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib import colormaps, colors

from jaxopt_bb import posing
from jaxopt_bb.plots.feasible import draw_constraints, draw_integers
from jaxopt_bb.plots.view import View, axes, mark, rows_of
from jaxopt_bb.problem.bounds import as_box
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.result import Maximum, Minima, Result
from jaxopt_bb.runtime.precision import working_precision

# The colours change at these quantiles, which keeps the basins visible when the walls are steep.
_QUANTILES = np.linspace(0, 1, 21) ** 1.5
_TIE = 1e-6  # minima this close to the lowest are marked as the best


def _points_of(found: Result | Minima | None, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The optima as rows, and their values."""
    if found is None:
        return np.zeros((0, size)), np.zeros(0)
    values = np.atleast_1d(found.fun)
    return rows_of(found.x, values.size)[np.isfinite(values)], values[np.isfinite(values)]


def _objective(problem: Problem) -> Callable[[Any], Any]:
    """Also between whole numbers, unless it is a black box, which may not expect those."""
    if not problem.calls_back:
        problem = dataclasses.replace(problem, domain=Domain())
    return lambda columns: problem.evaluate(columns, jnp.ones(columns.shape[1], bool))


def _fill(ax: Any, ticks: list[np.ndarray], values: Any, *, favours_high: bool) -> None:
    quantiles = 1 - _QUANTILES if favours_high else _QUANTILES
    levels = np.unique(np.quantile(values.compressed(), quantiles))
    norm = colors.BoundaryNorm(levels, colormaps["viridis"].N) if levels.size > 1 else None
    filled = ax.contourf(*ticks, values, levels if norm else None, norm=norm, cmap="viridis")
    ax.figure.colorbar(filled, ax=ax, format="%.3g")


def landscape(
    fun: Callable[..., Any],
    bounds: Any,
    found: Result | Minima | None = None,
    *,
    args: Any = (),
    constraints: Any = (),
    integrality: Any = None,
    names: Sequence[str] | None = None,
    resolution: int = 200,
    ax: Any = None,
) -> Any:
    """A function on a grid, with the optima `found`. One or two of its variables may be free.

    What the constraints rule out is veiled, and the feasible integer points are marked. An open
    side is shown as far as the optima, and a little beyond.
    """
    box = as_box(bounds)
    pose = functools.partial(posing.make_problem, fun, box, args, constraints, integrality)
    with working_precision(box, pose) as problem:
        points, optima = _points_of(found, problem.size)
        view = View.of(problem, names, points)
        if view.free.size > 2:
            raise ValueError(
                f"A landscape has 1 or 2 variables, not {view.free.size}; fix the others with "
                "equal bounds."
            )
        ax, ticks, objective = axes(ax), view.ticks(resolution), _objective(problem)
        values = np.ma.masked_invalid(view.on_grid(objective, ticks))
        if view.free.size == 1:
            ax.plot(ticks[0], values)
        elif values.count():
            _fill(ax, ticks, values, favours_high=isinstance(found, Maximum))
        draw_constraints(ax, view, ticks)
        draw_integers(ax, view, ticks, objective)
        places = np.column_stack([points[:, view.free], optima])[:, :2]
        is_best = optima <= optima.min(initial=np.inf) + _TIE
        mark(ax, places[~is_best], "o", 25, "local")
        mark(ax, places[is_best], "*", 170, "best")
        return view.finish(ax, "Landscape")
