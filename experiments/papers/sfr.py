"""Tables 1 to 3 of Abbo and Mohammed, and a performance profile of the six rules.

The default is n = 100. `--sizes 100 1000 10000` gives all three tables.
"""

import argparse
import functools
from typing import Any

import jax
import numpy as np

import jaxopt_bb as bb
from experiments.cells import cell
from experiments.tables import Table, new_figure, with_progress
from problems import sfr

RULES = ("fr", "sfr", "hs", "dy", "pr", "hz")

# Iterations/evaluations/line searches of problems 1 to 15, as printed.
PAPER = {
    (100, "fr"): "18/34/13 42/86/35 36/76/31 11/28/10 10/19/8 68/130/61 63/98/33 72/164/69 "
    "50/89/38 88/190/86 77/120/42 30/48/17 24/46/19 17/33/15 28/49/18",
    (100, "sfr"): "18/33/12 43/91/35 31/67/25 9/25/9 10/20/9 73/137/63 63/98/33 65/154/63 "
    "48/85/36 88/192/86 79/120/40 31/52/20 24/43/16 17/33/15 29/50/18",
    (1000, "fr"): "40/69/24 42/96/40 37/80/33 94/96/86 22/35/12 85/62/76 67/105/35 170/336/86 "
    "167/290/122 86/184/84 247/409/161 33/63/26 70/1313/60 19/42/18 132/565/129",
    (1000, "sfr"): "39/69/25 38/84/34 37/77/29 22/47/13 11/21/9 78/149/70 67/105/35 73/179/71 "
    "165/296/130 93/199/91 230/391/160 36/62/22 67/1063/55 22/49/21 100/333/94",
    (10000, "fr"): "37/65/25 40/91/34 44/95/39 25/65/16 23/37/13 104/199/93 72/113/38 77/174/73 "
    "657/1158/500 86/182/84 49/91/41 96/145/46 112/2589/102 16/40/15 221/6472/215",
    (10000, "sfr"): "32/60/24 37/83/31 39/85/30 23/59/15 23/37/13 61/116/53 72/113/38 70/70/68 "
    "579/1055/475 85/181/83 41/75/33 88/153/62 68/1380/64 17/40/16 297/7498/290",
}
_MAX_STEPS = 2000


def _any_problem(x: jax.Array, index: jax.Array) -> jax.Array:
    # One program for all 15, so that each rule is compiled once.
    return jax.lax.switch(index, [sfr.problem(name, x.size).fun for name in sfr.PAPER_NAMES], x)


@functools.cache
def solve(index: int, n: int, rule: str, line_search: str = "cubic") -> bb.Result:
    """Problem number `index + 1` with the paper's settings."""
    x0, method = sfr.problem(sfr.PAPER_NAMES[index], n).x0, bb.CG(rule, line_search)
    return bb.minimize_local(_any_problem, x0, args=(index,), method=method, max_steps=_MAX_STEPS)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sizes", type=int, nargs="+", choices=[100, 1000, 10000], default=[100])
    parser.add_argument("--rules", nargs="+", choices=RULES, default=RULES, help="in the profile")


def _all_counts(n: int, rule: str, line_search: str) -> list[list[int]]:
    """Iterations, evaluations, line searches and success, for each problem."""
    results = [solve(index, n, rule, line_search) for index in range(len(sfr.PAPER_NAMES))]
    return [[int(value) for value in (r.nit, r.nfev, r.nls, r.success)] for r in results]


def _counts(options: argparse.Namespace, n: int) -> Table:
    rows = []
    for index, name in enumerate(with_progress(sfr.PAPER_NAMES, f"n = {n}")):
        row = {"problem": f"{index + 1} {name}"}
        for rule in ("fr", "sfr"):
            *counts, solved = cell(options, _all_counts, n, rule, "cubic")[index]
            row[rule] = "/".join(map(str, counts)) + ("" if solved else "*")
            row[f"{rule}, paper"] = PAPER[n, rule].split()[index]
        rows.append(row)
    note = (
        "Iterations/evaluations/line searches; * stopped short of a gradient norm of 1e-6. The "
        "paper's rows 6 to 15 do not belong to the functions in its appendix."
    )
    return Table(f"Abbo and Mohammed, Table {len(str(n)) - 2}: n = {n}", rows, note)


def _profile(options: argparse.Namespace) -> Table:
    variants = [(rule, search) for rule in options.rules for search in ("cubic", "approximate")]
    costs = []
    for variant in with_progress(variants, "profile"):
        runs = [run for n in options.sizes for run in cell(options, _all_counts, n, *variant)]
        costs.append([evaluations if solved else np.inf for _, evaluations, _, solved in runs])
    least = np.min(costs, axis=0)
    ratios = np.array(costs) / np.where(np.isfinite(least), least, 1)
    rows: list[dict[str, Any]] = [
        {"rule": rule, "line search": search}
        | {f"within {factor}x": f"{np.mean(own <= factor):.0%}" for factor in (1, 1.25, 1.5, 2)}
        | {"solved": f"{np.mean(np.isfinite(own)):.0%}"}
        for (rule, search), own in zip(variants, ratios, strict=True)
    ]
    figure = new_figure(7, 4.5)
    if figure is not None:
        axes, factors = figure.subplots(), np.linspace(1, 3, 200)
        for i, (variant, own) in enumerate(zip(variants, ratios, strict=True)):
            shares = (own[:, None] <= factors).mean(axis=0)
            axes.step(factors, shares, ("--", "-")[i % 2], c=f"C{i // 2}", label=", ".join(variant))
        axes.set(xlabel="evaluations, relative to the fewest", ylabel="share of problems solved")
        axes.legend(ncols=2)
    note = "The share of problems solved within a factor of the fewest evaluations."
    return Table("Performance profile of the conjugate gradient rules", rows, note, figure)


def run(options: argparse.Namespace) -> list[Table]:
    return [*(_counts(options, n) for n in options.sizes), _profile(options)]
