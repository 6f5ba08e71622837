"""Turn linear constraints on one variable into its bounds, exactly.

Propagation does that with a margin. Beside a jump the margin matters: ceil(x) is 4 just past 3.
"""

import dataclasses
import functools
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.loops import reached
from jaxopt_bb.graph.model import Model
from jaxopt_bb.graph.structure.degrees import affine_outputs
from jaxopt_bb.lifting.columns import Columns, Limit, Row
from jaxopt_bb.lifting.lift import MOST_NODES
from jaxopt_bb.lifting.translation import translated
from jaxopt_bb.lifting.typed import known_values, typed_limit, unread_radii, with_room_for_rounding
from jaxopt_bb.problem.problem import Problem

_COMPARISONS = (ops.LT, ops.LE, ops.EQ, ops.NE, ops.SIGN)


class _Comparisons:
    """The numbers that the objective compares something with, directly or by a difference."""

    def __init__(self, objective: Enclosure) -> None:
        self._objective = objective

    @functools.cached_property
    def _compared(self) -> tuple[np.ndarray, np.ndarray]:
        """Each operand, and the value of the other. Most models never ask, and save the walk."""
        outputs, graph = self._objective.outputs, self._objective.outputs.graph
        nodes = np.concatenate(list(reached(graph, outputs.nodes, 0)))
        tests = nodes[np.isin(graph.code[nodes], list(map(graph.code_of, _COMPARISONS)))]
        sides = graph.all_operands(tests)
        nodes = np.append(tests, sides[graph.code[sides] == graph.code_of(ops.SUB)])
        pairs = graph.all_operands(nodes[graph.count[nodes] == 2]).reshape(-1, 2)
        values = self._objective.known(pairs.ravel())
        others = [values.get(node, np.nan) for node in pairs[:, ::-1].ravel().tolist()]
        return pairs.ravel(), np.array(others)

    def tests(self, variable: int, sign: int, value: float) -> bool:
        """Whether the variable, or an extremum over it, is compared with `sign * value`."""
        (sides, others), outputs = self._compared, self._objective.outputs
        graph, nodes = outputs.graph, sides[others == sign * value]
        extrema = [graph.code_of(ops.MAX), graph.code_of(ops.MIN)]
        while nodes.size and outputs.variables[variable] not in nodes:
            nodes = np.unique(graph.all_operands(nodes[np.isin(graph.code[nodes], extrema)]))
        return bool(nodes.size)


def _upper_bound(limit: Limit, dtype: np.dtype, is_tested: Callable[[float], bool]) -> np.floating:
    if abs(limit) == np.inf:
        return dtype.type(limit)
    near = dtype.type(max(min(limit, float(np.finfo(dtype).max)), float(np.finfo(dtype).min)))
    # In where(x > 0.7, ...) with x <= 0.7, the two decimals are one number, so no point jumps.
    if float(near) >= limit or (typed_limit(near) == limit and is_tested(float(near))):
        return near
    return np.nextafter(near, dtype.type(np.inf))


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
    ends = rows.outputs.variables, outputs[numbers]
    radii = unread_radii(rows, values)
    found = translated(columns, graph, nodes, ends, values, radii=radii)
    given = [
        Row(polynomial, typed_limit(constraints.lower[i]), typed_limit(constraints.upper[i]))
        for polynomial, i in zip(found, numbers, strict=True)
    ]
    affine = rows.of_nodes((int(rows.outputs.nodes[0]), *outputs[numbers].tolist()))
    lower, upper = problem.lower.copy(), problem.upper.copy()
    dtype = lower.dtype
    comparisons = _Comparisons(model.objective)
    loosened = with_room_for_rounding(columns, given, affine, radii, dtype)
    # A row with a rounded constant has no exact bound to give.
    for polynomial, *limits, _ in (a for a, b in zip(given, loosened, strict=True) if a is b):
        match [monomial for monomial in polynomial if monomial]:
            case [((j, 1),) as monomial] if j < problem.size:
                offset, factor = polynomial.get((), 0), Fraction(polynomial[monomial])
                low, high = sorted((limit - offset) / factor for limit in limits)
                below, above = (functools.partial(comparisons.tests, j, s) for s in (-1, 1))
                lower[j] = max(lower[j], -_upper_bound(-low, dtype, below) + 0)
                upper[j] = min(upper[j], _upper_bound(high, dtype, above) + 0)
    lower, upper = problem.domain.inward(lower, upper)
    # That the box is empty is for the search to report.
    return (
        dataclasses.replace(problem, lower=lower, upper=upper)
        if (lower <= upper).all()
        else problem
    )
