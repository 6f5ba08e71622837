"""Say what kept an interval search from its proof. Nothing here bears on a claim.

A dive follows the least bounds down to a tiny box. If the gap is still open there, no budget would
have closed it, and the first operation that is flawed on that box is to blame.
"""

import contextlib
from typing import Any

import numpy as np

from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.forms import twins
from jaxopt_bb.graph.model import Model
from jaxopt_bb.graph.nodes import VARIES
from jaxopt_bb.intervals.interval import MAY_JUMP, UNDEFINED
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tolerance import Tolerance
from jaxopt_bb.results.result import Result
from jaxopt_bb.results.status import DIAGNOSED, Status
from jaxopt_bb.runtime import clock
from jaxopt_bb.search.boxes.frontier import OFF_MIDDLE

_BUDGETS = {
    Status.MAX_EVALS: "max_evals",
    Status.TIME_LIMIT: "time_limit",
    Status.MEMORY_LIMIT: "memory_limit",
}
# The dive is skipped if the work on one box, times the variables, is more than this. It would delay
# the answer.
_MOST_WORK = 100_000
# The dive towards the obstacle keeps this many boxes, and cuts each this often in one step.
_BEAM, _CUTS_AT_ONCE = 4, 4
_DEPTH = 0.6  # a side is tiny at the machine epsilon to this power
# A message shows at most this many coordinates.
_SHOWN = 6
_SHARE_IN_A_TRADE, _MOST_FOR_TRADES = 0.1, 20
_WORDS: dict[Any, str] = {
    **dict.fromkeys((ops.LT, ops.LE, ops.EQ, ops.NE, ops.SELECT), "a comparison"),
    **dict.fromkeys((ops.FLOOR, ops.CEIL, ops.RINT, ops.TRUNC, ops.ROUND_AWAY), "a rounding"),
    **{ops.DIV: "a division", ops.POW: "a power", ops.LOG: "a logarithm", ops.REM: "a remainder"},
    **{ops.MONOTONE["sqrt"]: "a square root", ops.RSQRT: "a square root"},
    twins.UNLESS_FLAWED: "a division or a factorization",
}


def _halved(low: np.ndarray, high: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    ends, starts = high.copy(), low.copy()
    ends[side] = starts[side] = low[side] + OFF_MIDDLE * (high[side] - low[side])
    return np.hstack([low, starts]), np.hstack([ends, high])


def _bounds(problem: Problem, model: Model, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    if problem.constraints is None or model.rows is None:
        found = model.objective.values(low, high)
        return np.where(found.flaws == UNDEFINED, np.inf, found.low)
    rows, limits = model.rows.values(low, high), problem.constraints
    misses = (rows.low[1:] > limits.upper[:, None]) | (rows.high[1:] < limits.lower[:, None])
    return np.where(misses.any(axis=0) | (rows.flaws == UNDEFINED).any(axis=0), np.inf, rows.low[0])


def _dived(problem: Problem, model: Model, level: float) -> tuple[np.ndarray, np.ndarray] | None:
    """A tiny box whose bound is below the level."""
    low, high = (np.array(end)[:, None] for end in problem.window)
    cuts = round(-_DEPTH * np.log2(precision(problem.dtype).eps)) * problem.size
    for first in range(0, cuts, _CUTS_AT_ONCE):
        for cut in range(first, first + _CUTS_AT_ONCE):
            low, high = _halved(low, high, cut % problem.size)
        bounds = _bounds(problem, model, low, high)
        best = np.argsort(bounds, kind="stable")[:_BEAM]
        if not (best := best[bounds[best] < level]).size:
            return None
        low, high = low[:, best], high[:, best]
    return low[:, :1], high[:, :1]


def _culprit(model: Model, low: np.ndarray, high: np.ndarray) -> tuple[Any, bool] | None:
    """The first operation that is flawed on the box, and whether it only jumps."""
    objective = model.objective
    graph, node = objective.outputs.graph, int(objective.outputs.nodes)
    flaw = objective.values(low, high).flaws.max()
    while flaw and graph.count[node]:
        operation, operands = (
            graph.operations[graph.code[node]],
            graph.all_operands(np.array([node])),
        )
        if not isinstance(operation, ops.Operation):
            return None
        operands = operands[:1] if operation.is_twin else operands
        operands = np.unique(operands[graph.traits[operands] & VARIES != 0])
        flaws = objective.of_nodes(tuple(operands.tolist())).values(low, high).flaws[:, 0]
        if flaws.max() < flaw:
            return operation, bool(flaw == MAY_JUMP)
        node = int(operands[flaws.argmax()])
    return None


def _lasting_obstacle(problem: Problem, model: Model, level: float) -> str:
    if problem.domain.integers or (box := _dived(problem, model, level)) is None:
        return ""
    if (culprit := _culprit(model, *box)) is None:
        return ""
    operation, jumps = culprit
    is_power = operation.exponent is not None
    name = "a division" if is_power else _WORDS.get(operation, operation.name.replace("_", " "))
    # A coordinate that is 0 but for the size of the box reads better as 0.
    (low, high), width = (end[:, 0] for end in box), (box[1] - box[0])[:, 0]
    near = np.where(abs(low) <= _BEAM * width, 0, low / 2 + high / 2)
    place = ", ".join([f"{x:.4g}" for x in near[:_SHOWN]] + ["..."] * (near.size > _SHOWN))
    fault, remedy = (
        "has a pole or no value",
        "Keep the bounds away from there, or rewrite that part.",
    )
    if jumps:
        fault = "makes the function jump"
        remedy = "Solve each side of the jump apart, or write it with maximum, minimum or abs."
        if name == "a rounding":
            remedy = "For whole numbers, use integrality instead."
    return f"Near x = [{place}], {name} {fault}, and no region is small enough to bound. {remedy}"


def _traded(problem: Problem, model: Model, x: np.ndarray) -> list[int]:
    """Variables that can move together from the best point without changing the value."""
    if (
        problem.constraints is not None
        or problem.domain.integers
        or problem.size > _MOST_FOR_TRADES
    ):
        return []
    is_smooth, hessian = model.objective.curvatures(x[:, None], x[:, None].copy())
    (inner,) = np.nonzero((x > problem.lower) & (x < problem.upper))
    matrix = (hessian.low / 2 + hessian.high / 2)[..., 0][np.ix_(inner, inner)]
    if not (
        inner.size > 1
        and is_smooth.all()
        and np.isfinite(matrix).all()
        and (np.diag(matrix) > 0).all()
    ):
        return []
    unit = np.diag(matrix) ** -0.5
    values, vectors = np.linalg.eigh(matrix * unit * unit[:, None])
    is_flat = abs(values[0]) < precision(problem.dtype).eps ** _DEPTH
    return inner[abs(vectors[:, 0]) > _SHARE_IN_A_TRADE].tolist() if is_flat else []


def _open_gap(result: Result, traded: list[int]) -> str:
    status, gap = Status(int(result.status)), float(result.fun - result.lower_bound)
    if status not in _BUDGETS:
        return ""
    advice = f"Raise {_BUDGETS[status]}"
    if status is Status.TIME_LIMIT:
        advice += " (a checkpoint lets the run go on)"
    if not np.isfinite(gap):
        return f"Some regions are too large for a finite bound. {advice}, or narrow the bounds."
    found = f"The value is proved to be within {gap:.2g} of the optimum."
    if traded:
        names = ", ".join(f"x[{place}]" for place in traded[:_SHOWN])
        return (
            f"{found} At the best point {names} can make up for each other, so a whole curve of "
            "points has to be covered. Fix one of them, or loosen the tolerance."
        )
    return f"{found} {advice}, narrow the bounds, or loosen the tolerance."


def obstacle(problem: Problem, model: Model, tol: Tolerance, result: Result) -> str:
    """What kept a result from a proof, in words.

    It is empty if nothing is known. The result must have NumPy arrays and a flat `x`.
    """
    if int(result.status) not in DIAGNOSED or not np.isfinite(result.fun):
        return ""
    with on_host():
        if (model.work + 1) * problem.size > _MOST_WORK or problem.size > _MOST_FOR_TRADES * 2:
            return _open_gap(result, [])
        with contextlib.suppress(clock.Abandoned), clock.abandonable():
            lasting = _lasting_obstacle(problem, model, float(result.fun - tol.at(result.fun)))
            return lasting or _open_gap(result, _traded(problem, model, np.asarray(result.x)))
        return _open_gap(result, [])
