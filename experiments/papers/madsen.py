"""Tables 2 to 7 of Madsen and Žilinskas: calls until the first and the last global minimizer.

The default is a quick selection. `--problems all` gives the whole tables. NLopt's StoGO is shown
beside ours if it is installed.
"""

import argparse
import contextlib
import importlib.util
from typing import Any

import jax
import numpy as np

import jaxopt_bb as bb
from experiments.cells import cell
from experiments.measure import require, timed
from experiments.tables import Table, with_progress
from problems.common import TestProblem
from problems.madsen import PROBLEMS

# Tables 2, 3, 4, 5 and 6, then the tuned number of bisections. "a > b" is the first, then all.
PAPER: dict[str, tuple[str, str, str, str, str, int]] = {
    "rosenbrock": ("27/23", "27/23", "170/13", "104/19", "104/19", 3),
    "mccormick": ("11/10", "11/10", "97/9", "96/13", "96/13", 3),
    "box_betts": ("6/6", "6/6", "97/21", "103/33", "93/11", 1),
    "paviani": ("14/11", "14/11", "366/41", "524/221", "366/41", 2),
    "generalized_rosenbrock": ("359/346", "359/346", "6513/125", "14260/1921", "2698/431", 7),
    "goldstein_price": ("75/51", "81/56", "129/9", "243/226", "120/5", 1),
    "shekel_5": ("66/37", "66/37", "172/17", "98/41", "94/33", 4),
    "shekel_7": ("24/13", "24/13", "166/17", "101/41", "85/33", 4),
    "shekel_10": ("22/12", "22/12", "211/17", "101/41", "85/33", 4),
    "levy_4": ("30502/23798", "44316/33438", "614/6839", "111/41", "111/41", 5),
    "levy_5": ("2786/2147", "2823/2184", "555/202", "127/61", "187/41", 4),
    "levy_6": ("5292/4154", "5389/4241", "527/330", "235/85", "178/49", 4),
    "levy_7": ("35/30", "35/30", "543/506", "235/113", "233/57", 4),
    "griewank": ("124/81", "124/81", "fails", "186/221", "419/161", 8),
    "cola": ("8995/7226", "9229/7413", "fails", "fails", "fails", 2),
    "growth_synthetic": ("other data",) * 5 + (2,),
    "six_hump_camel": (
        "37/33 > 49/45",
        "37/33 > 49/45",
        "225/554 > 321/819",
        "268/4532 > 342/5411",
        "273/352 > 365/443",
        1,
    ),
    "branin_sine": (
        "21/10 > 666/527",
        "21/10 > 733/580",
        "324/119 > fails",
        "506/453 > 803/687",
        "506/453 > 803/687",
        3,
    ),
    "shubert_sum": (
        "26/15 > 6825/4412",
        "26/15 > 8810/5380",
        "524/1543 > fails",
        "940/3802 > 1550/4776",
        "357/1008 > 1060/3472",
        4,
    ),
    "hansen": (
        "218/129 > 7655/5037",
        "218/129 > 10296/6409",
        "89/17 > 862/1421",
        "193/200 > 892/1686",
        "89/17 > 862/1421",
        2,
    ),
}
# A run cannot know that it has found everything, so it is repeated with a larger budget.
_BUDGETS = (2_000, 20_000, 200_000)
_NLOPT_BUDGET = 50_000


def _reached(problem: TestProblem, x: np.ndarray, value: float) -> list[int]:
    """The numbers of the global minimizers that the point counts as finding."""
    near = np.abs(problem.minimizers - x) <= 0.01 * np.maximum(np.ptp(problem.bounds, axis=1), 10)
    return np.flatnonzero(near.all(axis=1) & (value <= problem.minimum + 1e-3)).tolist()


def _summary(problem: TestProblem, finds: dict[int, tuple[int, int]]) -> str:
    calls = ["/".join(map(str, counts)) for counts in sorted(finds.values())]
    if not calls:
        return "none found"
    last = (
        calls[-1]
        if len(calls) == len(problem.minimizers)
        else f"{len(calls)} of {len(problem.minimizers)}"
    )
    return calls[0] if len(problem.minimizers) == 1 else f"{calls[0]} > {last}"


def calls_until_found(name: str, method_name: str, setting: Any) -> str:
    """Real calls, and gradient or interval calls, until the first and the last global minimizer."""
    problem, is_stogo = PROBLEMS[name], method_name == "stogo"
    method = bb.StoGO(setting, polish=False) if is_stogo else bb.IntGO(setting)
    for budget in _BUDGETS if is_stogo else _BUDGETS[:2]:
        found = jax.device_get(
            bb.find_minima(
                problem.fun, problem.bounds, method=method, max_evals=budget, max_minima=64
            )
        )
        finds: dict[int, tuple[int, int]] = {}
        for i in np.argsort(found.found_after[: found.count, 0]):
            for minimizer in _reached(problem, found.x[i], found.fun[i]):
                finds.setdefault(
                    minimizer, (found.found_after[i, 0], found.found_after[i, 1 if is_stogo else 2])
                )
        if len(finds) == len(problem.minimizers):
            break
    return _summary(problem, finds)


def _nlopt_calls(name: str) -> str:
    nlopt, problem = require("nlopt"), PROBLEMS[name]
    both, calls = jax.jit(jax.value_and_grad(problem.fun)), [0, 0]
    finds: dict[int, tuple[int, int]] = {}
    optimizer = nlopt.opt(nlopt.GD_STOGO, len(problem.bounds))

    def objective(x: np.ndarray, gradient_out: np.ndarray) -> float:
        value, gradient = jax.device_get(both(x))
        calls[:] = calls[0] + 1, calls[1] + (gradient_out.size > 0)
        gradient_out[:] = gradient[: gradient_out.size]
        for minimizer in _reached(problem, x, value):
            finds.setdefault(minimizer, (calls[0], calls[1]))
        if len(finds) == len(problem.minimizers):
            optimizer.force_stop()
        return float(value)

    lower, upper = np.array(problem.bounds, float).T
    optimizer.set_min_objective(objective)
    optimizer.set_lower_bounds(lower)
    optimizer.set_upper_bounds(upper)
    optimizer.set_maxeval(_NLOPT_BUDGET)
    optimizer.set_maxtime(10)
    with contextlib.suppress(nlopt.ForcedStop):
        optimizer.optimize((lower + upper) / 2)
    return _summary(problem, finds)


def _default_method(name: str) -> dict[str, Any]:
    problem = PROBLEMS[name]
    result, seconds = timed(lambda: bb.minimize(problem.fun, problem.bounds, tol=1e-6))
    return {
        "minimum": f"{problem.minimum:.7f}",
        "found": f"{result.fun:.7f}",
        "gap": f"{result.fun - result.lower_bound:.2g}",
        "certified": "yes" if result.certified else "no",
        "boxes": int(result.nodes),
        "first call, s": seconds,
    }


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--problems", nargs="+", choices=["all", *PAPER], default=["rosenbrock", "hansen"]
    )


def run(options: argparse.Namespace) -> list[Table]:
    stogo, intgo, both, default = [], [], [], []
    for name in with_progress([p for p in PAPER if {p, "all"} & {*options.problems}], "problems"):
        *printed, tuned = PAPER[name]
        settings = [
            ("stogo", 0.1),
            ("stogo", 0.01),
            *(("intgo", k) for k in (2, len(PROBLEMS[name].bounds) + 1, tuned)),
        ]
        ours = [cell(options, calls_until_found, name, *setting) for setting in settings]
        cells = [f"{own} ({theirs})" for own, theirs in zip(ours, printed, strict=True)]
        peer = cell(options, _nlopt_calls, name) if importlib.util.find_spec("nlopt") else None
        stogo.append(
            {"problem": name, "radius 0.1": cells[0], "radius 0.01": cells[1], "NLopt": peer}
        )
        intgo.append({"problem": name, "2": cells[2], "n + 1": cells[3], "tuned": cells[4]})
        both.append({"problem": name, "StoGO": cells[0], "IntGO": cells[4]})
        default.append({"problem": name, **cell(options, _default_method, name)})
    note = "The paper's figures are in brackets; a > b is the first minimizer, then all of them."
    nlopt_note = "NLopt is counted at its first point within 1e-3, before its search has ended."
    return [
        Table(
            "Madsen and Žilinskas, Tables 2 and 3: StoGO, function/gradient calls",
            stogo,
            f"{note} {nlopt_note}",
        ),
        Table(
            "Madsen and Žilinskas, Tables 4 to 6: IntGO by bisections, real/interval calls",
            intgo,
            note,
        ),
        Table("Madsen and Žilinskas, Table 7: StoGO against tuned IntGO", both, note),
        Table(
            "The default method on their problems",
            default,
            "The first call includes any compiling.",
        ),
    ]
