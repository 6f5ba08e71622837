"""Tables 2 to 4 of Herrera et al.: the size of the tree under each edge rule.

The default is a quick selection. `--problems all --rules all` gives a whole table.
"""

import argparse
import itertools
from typing import Any

import jaxopt_bb as bb
from experiments.cells import cell
from experiments.measure import timed
from experiments.tables import Table, with_progress
from problems import leb

RULES = ("first", "angle", "centroid", "midpoint", "weight")

# Simplices under the first rule, then the percentage that each other rule saves.
PAPER = {
    4: {
        "ackley": (8_467_608, 35, -3, 35, 0),
        "dixon_price": (2_312_132, 28, 8, 28, 5),
        "holzman": (3_419_030, 25, 4, 25, 2),
        "maxmod": (5_742_672, 54, 9, 54, 5),
        "perm": (39_987_438, 3, 2, 31, 0),
        "pinter_last_term": (4_896_640, 26, -2, 26, -1),
        "quintic": (2_527_376, 29, 8, 29, 6),
        "rastrigin": (117_620_808, 12, 0, 13, 1),
        "rosenbrock": (2_806_400, 27, 0, 27, -1),
        "schwefel_1_2_diagonal": (1_857_322, 30, 6, 30, 3),
        "zakharov": (5_299_018, 30, -6, 30, -3),
    },
    5: {
        "ackley": (1_010_945_400, 1, 6, 26, 7),
        "dixon_price": (123_575_850, 9, 14, 25, 13),
        "holzman": (219_996_634, 10, 12, 24, 11),
        "maxmod": (1_877_094_680, 12, 7, 20, 3),
        "perm": (166_831_502, 13, 5, 19, 3),
        "pinter_last_term": (989_052_844, 10, 5, 20, 4),
        "quintic": (261_009_818, 9, 13, 25, 14),
        "rastrigin": (23_085_565_464, 4, 7, 18, 8),
        "rosenbrock": (175_613_436, 0, 7, 22, 7),
        "schwefel_1_2_diagonal": (87_628_502, 12, 13, 25, 10),
        "zakharov": (603_678_276, 0, 3, 18, 5),
    },
    6: {
        "dixon_price": (8_203_852_060, 9, 14, 24, 13),
        "holzman": (16_628_924_978, 17, 13, 26, 6),
        "quintic": (24_424_636_700, 16, 12, 26, 4),
        "rosenbrock": (11_689_814_082, 10, 9, 24, 6),
        "schwefel_1_2_diagonal": (5_154_080_906, 20, 16, 37, 20),
    },
}
# The printed 88,212 has lost a digit; the paper's count belongs to the true maximum.
_MISPRINTED_MAXIMUM = ("dixon_price", 6)


def paper_settings(name: str, n: int) -> tuple[float, float]:
    """The printed K, and the tolerance: 5% of the printed range."""
    constants = leb.problem(name, n).constants
    assert constants is not None
    maximum = constants.maximum if (name, n) == _MISPRINTED_MAXIMUM else constants.printed_maximum
    return constants.printed_lipschitz, 0.05 * maximum


def solve(name: str, n: int, rule: str, looser: float = 1) -> bb.Result:
    """One cell of a table, or the same with a tolerance `looser` times as large."""
    problem = leb.problem(name, n)
    lipschitz, tol = paper_settings(name, n)
    method = bb.SimplicialBB(lipschitz, rule)
    return bb.minimize(problem.fun, problem.bounds, method=method, tol=tol * looser, max_evals=1e12)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dimensions", type=int, nargs="+", choices=PAPER, default=[4])
    parser.add_argument(
        "--problems", nargs="+", choices=["all", *PAPER[4]], default=["dixon_price", "rosenbrock"]
    )
    parser.add_argument(
        "--rules", nargs="+", choices=["all", *RULES], default=["first", "midpoint"]
    )
    parser.add_argument("--enclosed", action="store_true", help="also try lipschitz=None")


def _cell(name: str, n: int, rule: str) -> dict[str, Any]:
    result, seconds = timed(lambda: solve(name, n, rule))
    return {"nodes": int(result.nodes), "seconds": seconds}


def _row(name: str, n: int, cells: dict[str, dict[str, Any]]) -> dict[str, Any]:
    printed = dict(zip(RULES, PAPER[n][name], strict=True))
    first = cells.pop("first")
    row = {"problem": name, "first": first["nodes"], "paper": printed["first"]}
    for rule, other in cells.items():
        row[rule] = f"{1 - other['nodes'] / first['nodes']:.0%} ({printed[rule]}%)"
    return row | {"seconds": first["seconds"] + sum(other["seconds"] for other in cells.values())}


def _enclosed_row(name: str) -> dict[str, Any]:
    problem, tol = leb.problem(name, 4), paper_settings(name, 4)[1]
    enclosed = bb.minimize(problem.fun, problem.bounds, method="simplicial", tol=tol)
    given = int(solve(name, 4, "midpoint").nodes)
    return {
        "problem": name,
        "printed K": given,
        "enclosed": int(enclosed.nodes),
        "certified": bool(enclosed.certified),
    }


def run(options: argparse.Namespace) -> list[Table]:
    # Savings are relative to the first rule, so it always runs.
    rules = [rule for rule in RULES if rule == "first" or {rule, "all"} & {*options.rules}]
    tables = []
    for n in options.dimensions:
        names = [name for name in PAPER[n] if {name, "all"} & {*options.problems}]
        cells: dict[str, dict[str, Any]] = {name: {} for name in names}
        for name, rule in with_progress(list(itertools.product(names, rules)), f"n = {n}"):
            cells[name][rule] = cell(options, _cell, name, n, rule)
        rows = [_row(name, n, cells[name]) for name in names]
        note = "Savings over the first rule, the paper's in brackets. Seconds include compilation."
        tables.append(Table(f"Herrera et al., Table {n - 2}: simplices at n = {n}", rows, note))
    if options.enclosed:
        names = [name for name in PAPER[4] if {name, "all"} & {*options.problems}]
        rows = [cell(options, _enclosed_row, name) for name in with_progress(names, "enclosed")]
        tables.append(
            Table(
                "Simplices with the printed K and with enclosed gradients",
                rows,
                "n = 4, midpoint rule, the paper's tolerance.",
            )
        )
    return tables
