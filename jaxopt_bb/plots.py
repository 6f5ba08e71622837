"""Pictures of a problem and of its search. Each function returns matplotlib axes."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_bb import api
from jaxopt_bb.problem.bounds import check_closed
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.result import Minima, Result
from jaxopt_bb.runtime.programs import programs_for
from jaxopt_bb.runtime.progress import MaximumReport, Report
from jaxopt_bb.runtime.solver import Request
from jaxopt_bb.search.on_device import DeviceSearch
from jaxopt_bb.simplicial.search import SimplicialSolver

try:
    from matplotlib import collections, colors
except ImportError as error:
    raise ImportError("jaxopt_bb.plots needs matplotlib: install the extra `plot`.") from error

__all__ = ["convergence", "landscape", "regions"]


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot()


def _label(ax: Any, problem: Problem, names: Sequence[str] | None) -> None:
    labels = [*(names or map(problem.layout.name, range(problem.size))), "value"]
    ax.set_xlabel(labels[0], parse_math=False)
    ax.set_ylabel(labels[1], parse_math=False)


def _points_of(found: Result | Minima) -> tuple[np.ndarray, np.ndarray]:
    """The minimizers as rows, and their values."""
    values = np.atleast_1d(found.fun)
    rows = np.hstack([np.reshape(leaf, (values.size, -1)) for leaf in jax.tree.leaves(found.x)])
    return rows[values < np.inf], values[values < np.inf]


def landscape(
    fun: Callable[..., Any],
    bounds: Any,
    found: Result | Minima | None = None,
    *,
    args: Any = (),
    names: Sequence[str] | None = None,
    resolution: int = 200,
    ax: Any = None,
) -> Any:
    """A function of one or two variables on a grid, with the minima `found`."""
    problem = api.make_problem(fun, bounds, args)
    check_closed(problem.lower, problem.upper, problem.layout, "a picture")
    if problem.size > 2:
        raise ValueError(
            f"A landscape has 1 or 2 variables, not {problem.size}; fix the others in fun."
        )
    ax, steps = _axes(ax), resolution if problem.size == 2 else 5 * resolution
    grid = np.meshgrid(*np.linspace(problem.lower, problem.upper, steps, axis=1))
    columns = np.reshape(grid, (problem.size, -1))
    values = jax.jit(Problem.evaluate)(problem, columns, np.ones(columns.shape[1], bool))
    values = np.ma.masked_invalid(values).reshape(grid[0].shape)
    if problem.size == 1:
        ax.plot(grid[0], values)
    elif values.count():
        # Levels at quantiles keep the basins visible when the walls are steep.
        levels = np.unique(np.quantile(values.compressed(), np.linspace(0, 1, 21) ** 1.5))
        norm = colors.BoundaryNorm(levels, 256) if levels.size > 1 else None
        filled = ax.contourf(*grid, values, levels if norm else None, norm=norm)
        ax.figure.colorbar(filled, ax=ax, format="%.3g")
    if found is not None:
        rows, least = _points_of(found)
        x, y = np.column_stack([rows, least]).T[:2]
        is_best = least <= least.min(initial=np.inf) + 1e-6
        for chosen, marker, size, label in (
            (~is_best, "o", 25, "local"),
            (is_best, "*", 170, "best"),
        ):
            if chosen.any():
                ax.scatter(
                    x[chosen],
                    y[chosen],
                    size,
                    "white",
                    marker=marker,
                    edgecolors="black",
                    label=label,
                    clip_on=False,
                    zorder=3,
                )
        if least.size:
            ax.legend(
                loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0
            )
    _label(ax, problem, names)
    ax.set_title("Landscape", loc="left")
    return ax


@jax.jit
def _next_outlines(solver: Any, problem: Problem, state: Any) -> tuple[jax.Array, jax.Array]:
    """The regions of the coming step as [variable, corner, lane], and the lanes in use."""
    if isinstance(solver, SimplicialSolver):
        pool, popped = state.pool.pop(solver.batch)
        unit = solver.records.lattice.to_unit(
            solver.records.read(pool, popped).words, problem.dtype
        )
        return problem.from_unit(unit.reshape(2, -1)).reshape(unit.shape), popped.live
    most, nothing = jnp.asarray(solver.batch), lambda bound: jnp.zeros(bound.shape, bool)
    boxes, used, _ = solver.parts.frontier.branched(state.pool, state.tally, most, nothing)[1]
    is_high = np.array([[0, 1, 1, 0], [0, 0, 1, 1]], bool)[..., None]
    return jnp.where(is_high, boxes.high[:, None], boxes.low[:, None]), used


def regions(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: Any = (),
    constraints: Any = (),
    method: Any = None,
    tol: float | None = None,
    most: int = 20_000,
    names: Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Run a simplicial or interval search in two variables, and draw about `most` regions."""
    problem = api.make_problem(fun, bounds, args, constraints)
    check_closed(problem.lower, problem.upper, problem.layout, "a picture")
    request = Request(tol, may_use_host=False)
    solver, problem = jax.device_put(api.plan(problem, method or "interval", request, None))
    if problem.size != 2 or not isinstance(solver, SimplicialSolver | DeviceSearch):
        raise ValueError("regions needs 2 variables, and method='interval' or 'simplicial'.")
    title = "Simplices" if isinstance(solver, SimplicialSolver) else "Boxes"
    polygons: list[np.ndarray] = []
    state, done = programs_for(solver, problem).init(solver, problem), False
    while not done and len(polygons) < most:
        outlines, used = jax.device_get(_next_outlines(solver, problem, state))
        polygons += list(outlines.T[used])
        state, done, _ = programs_for(solver, problem).advance_briefly(solver, problem, state, 1)
        if done and (grown := solver.grown(problem, state)) is not None:
            (solver, state), done = grown, False
    ax = _axes(ax)
    ax.add_collection(
        collections.PolyCollection(polygons, facecolors="none", edgecolors="C0", linewidths=0.4)
    )
    ax.margins(0)
    ax.autoscale_view()
    _label(ax, problem, names)
    ax.set_title(f"{title} ({'' if done else 'the first '}{len(polygons):,})", loc="left")
    return ax


def convergence(reports: Sequence[Report | MaximumReport], *, ax: Any = None) -> Any:
    """The best value and the lower bound over time, from `progress=reports.append`."""
    ax = _axes(ax)
    side = "upper" if any(isinstance(report, MaximumReport) for report in reports) else "lower"
    rows = [(report.seconds, report.fun, getattr(report, f"{side}_bound")) for report in reports]
    seconds, best, bound = np.reshape(rows, (-1, 3)).T
    final = best[-1] if best.size and np.isfinite(best[-1]) else 0
    for values, label in ((best, "best value"), (bound, f"{side} bound")):
        if np.isfinite(values).any():
            ax.step(seconds, np.ma.masked_invalid(values - final), ".-", where="post", label=label)
            ax.legend()
    ax.set_yscale("symlog", linthresh=1e-6)
    ax.set(xlabel="seconds", ylabel=f"difference from the final value, {final:.6g}")
    ax.set_title("Bounds", loc="left")
    return ax
