"""The picture of the regions that a branch and bound goes through."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.collections import PolyCollection

from jaxopt_bb import planning, posing
from jaxopt_bb.arrays.host import Array, on_host, xp
from jaxopt_bb.plots.feasible import draw_constraints
from jaxopt_bb.plots.view import View, axes
from jaxopt_bb.problem.bounds import as_box, check_closed
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime.accounts import PRESOLVE
from jaxopt_bb.runtime.precision import working_precision
from jaxopt_bb.runtime.programs import programs_for
from jaxopt_bb.runtime.solver import Request
from jaxopt_bb.search.boxes.compiled import DeviceSearch
from jaxopt_bb.search.engines.engine import BOXES, PARTS
from jaxopt_bb.search.on_host import PortfolioSearch
from jaxopt_bb.search.policy import current_policy, planning_with
from jaxopt_bb.search.settings import IntervalBB
from jaxopt_bb.simplicial.search import SimplicialSolver

_IS_HIGH_CORNER = np.array([[0, 1, 1, 0], [0, 0, 1, 1]], bool)[..., None]
# The usual first step cuts the box into a fine grid, which hides where the work is needed.
_IN_SMALL_STEPS = IntervalBB(batch=16)
# Presolve could take out a variable that is to be drawn.
_LEFT_OUT = (PRESOLVE.name, PARTS)
_RESOLUTION = 200  # of the constraints


def _next_outlines(solver: Any, problem: Problem, state: Any) -> tuple[Array, Array]:
    """The regions of the coming step as [variable, corner, lane], and the lanes in use."""
    if isinstance(solver, SimplicialSolver):
        pool, popped = state.pool.pop(solver.batch)
        words = solver.records.read(pool, popped).words
        unit = solver.records.lattice.to_unit(words, problem.dtype)
        return problem.from_unit(unit.reshape(2, -1)).reshape(unit.shape), popped.live
    frontier, goal = solver.search.frontier, solver.search.goal
    most = frontier.batch if xp.is_numpy else jnp.asarray(frontier.batch)
    boxes, used, _ = frontier.branched(
        state.pool, state.tally, most, lambda bound: goal.is_rejected(bound, state.tally.fun)
    )[1]
    return xp.where(_IS_HIGH_CORNER, boxes.high[:, None], boxes.low[:, None]), used


def _steps_on_host(solver: PortfolioSearch, problem: Problem) -> Iterator[tuple[Any, Any]]:
    with on_host():
        boxes = solver.init(problem).portfolio.engine(BOXES)
    while True:
        with on_host():
            if not (boxes.is_open and boxes.state.tally.nfev < problem.max_evals):
                return
            outlines = _next_outlines(boxes, problem, boxes.state)
            boxes.step()
        yield outlines


def _compiled_steps(solver: Any, problem: Problem) -> Iterator[tuple[Any, Any]]:
    solver, problem = jax.device_put((solver, problem))
    state, done = programs_for(solver, problem).init(solver, problem), False
    while not done:
        yield jax.device_get(jax.jit(_next_outlines)(solver, problem, state))
        state, done, _ = programs_for(solver, problem).advance_briefly(solver, problem, state, 1)
        if done and (grown := solver.next_phase(problem, state)) is not None:
            (solver, state), done = grown, False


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
    """Run a simplicial or interval search in two variables, and draw about `most` regions.

    By default it is the interval search in small steps, and without the linear relaxations.
    """
    box, method = as_box(bounds), _IN_SMALL_STEPS if method in (None, "interval") else method
    pose = functools.partial(posing.make_problem, fun, box, args, constraints, None)
    with working_precision(box, pose) as problem:
        check_closed(problem.lower, problem.upper, problem.layout, "a picture")
        with planning_with(dataclasses.replace(current_policy(), without=_LEFT_OUT)):
            solver, problem = planning.plan(problem, method, Request(tol), None)
        if problem.size != 2 or not isinstance(
            solver, SimplicialSolver | DeviceSearch | PortfolioSearch
        ):
            raise ValueError("regions needs 2 variables, and method='interval' or 'simplicial'.")
        steps: Any = _steps_on_host if isinstance(solver, PortfolioSearch) else _compiled_steps
        polygons, is_cut_short = list[np.ndarray](), False
        for outlines, used in steps(solver, problem):
            if is_cut_short := len(polygons) >= most:
                break
            polygons += list(outlines.T[used])
        labels = list(names or map(problem.layout.name, range(2)))
        ax, view = axes(ax), View(problem, np.arange(2), *problem.window, labels)
        ax.add_collection(
            PolyCollection(polygons, facecolors="none", edgecolors="C0", linewidths=0.4)
        )
        draw_constraints(ax, view, view.ticks(_RESOLUTION))
        ax.margins(0)
        ax.autoscale_view()
        kind = "Simplices" if isinstance(solver, SimplicialSolver) else "Boxes"
        return view.finish(ax, f"{kind} ({'the first ' if is_cut_short else ''}{len(polygons):,})")
