"""Turn linear constraints on one variable into its bounds, exactly.

Propagation does that with a margin. Beside a jump the margin matters: ceil(x) is 4 just past 3.
"""

import dataclasses
from fractions import Fraction

import numpy as np

from jaxopt_bb.graph.degrees import affine_outputs
from jaxopt_bb.graph.loops import reached
from jaxopt_bb.graph.model import Model
from jaxopt_bb.intervals.rounding import FEW_OPERATIONS
from jaxopt_bb.lifting.columns import Columns, Exact, Limit, Row
from jaxopt_bb.lifting.lift import MOST_NODES
from jaxopt_bb.lifting.translation import translated
from jaxopt_bb.lifting.typed import known_values, typed_limit, with_room_for_rounding
from jaxopt_bb.problem.problem import Problem


def _as_bound(limit: Limit, dtype: np.dtype) -> np.floating:
    """The nearest float, as for a bound that the user gives."""
    if abs(limit) == np.inf:
        return dtype.type(limit)
    return dtype.type(max(min(limit, float(np.finfo(dtype).max)), float(np.finfo(dtype).min)))


def _rounds_harmlessly(limit: Limit, offset: Exact, factor: Fraction, dtype: np.dtype) -> bool:
    """In x - 1.7e9 <= 20, float32 would round all of the 20 away."""
    if abs(limit) == np.inf or not (limit and offset):
        return True
    bound = (limit - offset) / factor
    error = abs((Fraction(float(_as_bound(bound, dtype))) - bound) * factor)
    return error <= FEW_OPERATIONS * float(np.finfo(dtype).eps) * abs(limit)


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
    loosened = with_room_for_rounding(columns, given, affine, values, lower.dtype)
    # A row with a rounded constant has no exact bound to give.
    for polynomial, *limits, _ in (a for a, b in zip(given, loosened, strict=True) if a is b):
        match [monomial for monomial in polynomial if monomial]:
            case [((j, 1),) as monomial] if j < problem.size:
                offset, factor = polynomial.get((), 0), Fraction(polynomial[monomial])
                low, high = sorted((limit - offset) / factor for limit in limits)
                if not all(
                    _rounds_harmlessly(limit, offset, factor, lower.dtype) for limit in limits
                ):
                    continue
                lower[j] = max(lower[j], _as_bound(low, lower.dtype))
                upper[j] = min(upper[j], _as_bound(high, upper.dtype))
    lower, upper = problem.domain.inward(lower, upper)
    # That the box is empty is for the search to report.
    return (
        dataclasses.replace(problem, lower=lower, upper=upper)
        if (lower <= upper).all()
        else problem
    )
