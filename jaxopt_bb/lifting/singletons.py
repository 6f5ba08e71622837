"""Turn linear constraints on one variable into its bounds, exactly.

Propagation does that with a margin. Beside a jump the margin matters: ceil(x) is 4 just past 3.
"""

import dataclasses
import math
from fractions import Fraction

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.degrees import affine_outputs
from jaxopt_bb.graph.enclosure import Enclosure
from jaxopt_bb.graph.loops import reached
from jaxopt_bb.graph.model import Model
from jaxopt_bb.lifting.columns import Columns, Limit, Row
from jaxopt_bb.lifting.lift import MOST_NODES
from jaxopt_bb.lifting.translation import translated
from jaxopt_bb.lifting.typed import known_values, typed_limit, with_room_for_rounding
from jaxopt_bb.problem.problem import Problem

_COMPARISONS = (ops.LT, ops.LE, ops.EQ, ops.NE, ops.SUB)


def _at_least(limit: Limit, dtype: np.dtype) -> np.floating:
    if abs(limit) == np.inf:
        return dtype.type(limit)
    near = dtype.type(max(min(limit, float(np.finfo(dtype).max)), float(np.finfo(dtype).min)))
    return near if float(near) >= limit else np.nextafter(near, dtype.type(np.inf))


def _thresholds(objective: Enclosure, dtype: np.dtype) -> dict[tuple[int, Limit], np.floating]:
    """The floats that the objective compares variables with, by variable and value as typed.

    In where(x > 0.7, ...) with x <= 0.7, the two decimals are one number, so no point jumps.
    """
    graph, variables = objective.outputs.graph, objective.outputs.variables.tolist()
    codes = [graph.code_of(operation) for operation in _COMPARISONS]
    nodes = np.flatnonzero(np.isin(graph.code[: graph.size], codes))
    pairs = graph.all_operands(nodes).reshape(-1, 2)
    pairs = np.concatenate([pairs, pairs[:, ::-1]])
    pairs = pairs[np.isin(pairs[:, 0], variables)]
    values, places = objective.known(pairs[:, 1]), {node: j for j, node in enumerate(variables)}
    return {
        (places[variable], typed_limit(dtype.type(values[other]))): dtype.type(values[other])
        for variable, other in pairs.tolist()
        if math.isfinite(values.get(other, math.inf))
    }


def with_singletons_as_bounds(problem: Problem, model: Model) -> Problem:
    """On the host: the problem, in a box that may be narrower. It keeps all its constraints."""
    rows, constraints = model.rows, problem.constraints
    if rows is None or constraints is None or not rows.outputs.can_hide_nan:
        return problem
    graph, outputs = rows.outputs.graph, rows.outputs.nodes[1:]
    numbers = np.flatnonzero(affine_outputs(rows.outputs)[1:])
    if not numbers.size:
        return problem
    nodes = np.sort(np.concatenate(list(reached(graph, outputs[numbers], 0))))
    if nodes.size > MOST_NODES:
        return problem
    columns = Columns(problem.lower.tolist(), problem.upper.tolist(), ())
    values = known_values(rows, nodes)
    found = translated(columns, graph, nodes, (rows.outputs.variables, outputs[numbers]), values)
    given = [
        Row(polynomial, typed_limit(constraints.lower[i]), typed_limit(constraints.upper[i]))
        for polynomial, i in zip(found, numbers, strict=True)
    ]
    affine = rows.of_nodes((int(rows.outputs.nodes[0]), *outputs[numbers].tolist()))
    lower, upper = problem.lower.copy(), problem.upper.copy()
    dtype = lower.dtype
    thresholds = _thresholds(model.objective, dtype)
    loosened = with_room_for_rounding(columns, given, affine, values, dtype)
    # A row with a rounded constant has no exact bound to give.
    for polynomial, *limits, _ in (a for a, b in zip(given, loosened, strict=True) if a is b):
        match [monomial for monomial in polynomial if monomial]:
            case [((j, 1),) as monomial] if j < problem.size:
                offset, factor = polynomial.get((), 0), Fraction(polynomial[monomial])
                low, high = sorted((limit - offset) / factor for limit in limits)
                lower[j] = max(lower[j], thresholds.get((j, low), -_at_least(-low, dtype) + 0))
                upper[j] = min(upper[j], thresholds.get((j, high), _at_least(high, dtype) + 0))
    lower, upper = problem.domain.inward(lower, upper)
    # That the box is empty is for the search to report.
    return (
        dataclasses.replace(problem, lower=lower, upper=upper)
        if (lower <= upper).all()
        else problem
    )
