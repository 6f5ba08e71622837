"""Tables 1 to 5 of Baniya et al.: the minimizers that MCSFilter finds under each rule for starts.

The seeds 0, 1, 2, ... run as one `vmap`. The default is a quick selection; `--problems all` gives
the whole tables.
"""

import argparse
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_bb as bb
from experiments.cells import cell
from experiments.tables import Table, new_figure, with_progress
from jaxopt_bb import planning, posing
from jaxopt_bb.runtime.solver import Request
from jaxopt_bb.sampling.points import dispersed
from problems.mcs import PROBLEMS

# The mean number of minimizers on P1 to P16.
PAPER = {
    "random": (3, 5.1, 3.5, 2.9, 2, 6.7, 23.5, 4, 4, 8, 15.6, 30, 60.2, 235, 1.4, 3.7),
    "rgp1": (3, 5.7, 3.9, 3, 2, 7.6, 21.4, 4, 4, 8, 15.9, 31.2, 61.3, 235.7, 1, 3),
    "rgp2": (3, 5.7, 3.7, 2.9, 2, 7.2, 11.2, 4, 4, 8, 15.9, 30.9, 61.5, 234.2, 1, 2.8),
    "rgp3": (3, 5.4, 3.9, 3, 2, 6.9, 21.3, 4, 4, 8, 15.9, 30.8, 60.5, 167, 1.3, 2.8),
    "rgp4": (3, 5.5, 3.7, 2.8, 2, 6.8, 12.9, 4, 4, 8, 15.5, 26.7, 39.3, 69.2, 1.4, 2.71),
}


def counts(name: str, rule: str, seeds: int) -> dict[str, float]:
    """The mean and the largest number of minimizers, and the share of seeds with the global one."""
    problem, method = PROBLEMS[name], bb.MCSFilter(rule)
    solve = functools.partial(
        bb.find_minima, problem.fun, problem.bounds, constraints=problem.constraints
    )
    found = jax.device_get(
        jax.vmap(lambda seed: solve(method=method, key=seed, max_minima=512))(np.arange(seeds))
    )
    at_global = np.abs(found.fun[:, 0] - problem.minimum) < 1e-4
    return {
        "mean": float(found.count.mean()),
        "most": int(found.count.max()),
        "global": float(at_global.mean()),
    }


def _by_default(name: str) -> dict[str, Any]:
    problem = PROBLEMS[name]
    found = bb.find_minima(problem.fun, problem.bounds, constraints=problem.constraints)
    return {"default method": int(found.count), "proved": bool(found.certified)}


def _draw_dispersion(axes: Any) -> None:
    for ax, dispersion in zip(axes, (0, 0.75, 1, 10), strict=True):
        ax.scatter(*dispersed(jax.random.key(1), 100, 2, jnp.asarray(float(dispersion))).T, s=8)
        quarters = np.linspace(0, 1, 5)
        ax.set(
            title=f"dispersion {dispersion}",
            xticks=quarters,
            yticks=quarters,
            xlim=(0, 1),
            ylim=(0, 1),
        )
        ax.grid()


def _draw_attraction(ax: Any) -> None:
    from matplotlib.patches import Circle

    from jaxopt_bb import plots

    example = PROBLEMS["P9"]
    planned = planning.plan(
        posing.make_problem(example.fun, example.bounds), bb.MCSFilter(), Request(), None
    )
    solver: Any = jax.device_put(planned[0])
    problem = jax.device_put(planned[1])
    one_start = jax.jit(lambda state: solver.search(problem, solver.draw(problem, state)))
    plots.landscape(example.fun, example.bounds, ax=ax)
    state = solver.init(problem)
    while not solver.done(problem, state):
        known, state = np.isfinite(state.basins.finds.fun).sum(), one_start(state)
        is_new = np.isfinite(state.basins.finds.fun).sum() > known
        style = "r.-" if is_new else "m.-" if state.searched else "w."
        ax.plot(*np.transpose([state.start.x, state.end]), style, markevery=[0], linewidth=1)
    for centre, radius in zip(
        np.asarray(state.basins.finds.x).T, np.asarray(state.basins.radius), strict=True
    ):
        if radius > 0:
            ax.add_patch(Circle(centre, radius, fill=False, color="white", linestyle="--"))
    ax.set(xlim=example.bounds[0], ylim=example.bounds[1])
    ax.set_title("P9: first finds (red), repeats, skipped starts (white)", loc="left", fontsize=10)


def _figure() -> Any:
    figure = new_figure(11, 5)
    if figure is not None:
        left, right = figure.subfigures(1, 2)
        _draw_dispersion(left.subplots(2, 2).flat)
        _draw_attraction(right.subplots())
    return figure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--problems", nargs="+", choices=["all", *PROBLEMS], default=["P2"])
    parser.add_argument("--rules", nargs="+", choices=PAPER, default=list(PAPER))
    parser.add_argument("--seeds", type=int, default=100)


def run(options: argparse.Namespace) -> list[Table]:
    rows = []
    for name in with_progress(
        [p for p in PROBLEMS if {p, "all"} & {*options.problems}], "problems"
    ):
        found = {rule: cell(options, counts, name, rule, options.seeds) for rule in options.rules}
        row: dict[str, Any] = {"problem": name, "exist": PROBLEMS[name].local_count}
        row |= {
            rule: f"{own['mean']:.2f} ({PAPER[rule][int(name[1:]) - 1]})"
            for rule, own in found.items()
        }
        row["most in a run"] = max(own["most"] for own in found.values())
        row["runs with the global one"] = (
            f"{np.mean([own['global'] for own in found.values()]):.0%}"
        )
        row |= cell(options, _by_default, name)
        rows.append(row)
    note = f"Mean over {options.seeds} seeds; the paper's mean over 10 runs is in brackets."
    return [Table("Baniya et al., Tables 1 to 5: minimizers found", rows, note, _figure())]
