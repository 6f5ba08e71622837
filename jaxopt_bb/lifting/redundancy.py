"""Prove by exact algebra that constraints follow from equations, on the host.

Newton's method needs independent equations. With some variables fixed, each constraint becomes a
polynomial in columns. One that is a constant plus a combination of the equations has a known value
wherever those hold.
"""

from fractions import Fraction
from typing import Any

import numpy as np

from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.loops import reached
from jaxopt_bb.graph.structure.degrees import highest_degree
from jaxopt_bb.lifting.columns import Columns, Polynomial, constant, difference, scaled
from jaxopt_bb.lifting.lift import MOST_NODES
from jaxopt_bb.lifting.translation import translated
from jaxopt_bb.lifting.typed import known_values, typed_limit
from jaxopt_bb.problem.problem import Problem

# The digits of exact fractions grow with the degree.
_HIGHEST_DEGREE = 256


def _polynomials(
    problem: Problem, rows: Enclosure, x: np.ndarray, moves: np.ndarray, numbers: list[int]
) -> list[Polynomial] | None:
    graph, variables, outputs = rows.outputs.graph, rows.outputs.variables, rows.outputs.nodes
    nodes = np.sort(np.concatenate(list(reached(graph, outputs[numbers], 0))))
    if nodes.size > MOST_NODES or highest_degree(graph, outputs[numbers]) > _HIGHEST_DEGREE:
        return None
    nodes = nodes[graph.depth[nodes] == 0]
    on_face = (x == problem.lower) | (x == problem.upper)
    fixed = {
        int(variables[j]): typed_limit(x[j]) if on_face[j] else float(x[j])
        for j in np.flatnonzero(~moves)
    }
    columns = Columns(problem.lower[moves].tolist(), problem.upper[moves].tolist(), ())
    ends = variables[moves], outputs[numbers]
    try:
        return translated(
            columns, graph, nodes, ends, known_values(rows, nodes) | fixed, keeps_names=False
        )
    except ArithmeticError:
        return None


def _reduced(polynomial: Polynomial, pivots: dict[Any, Polynomial]) -> Polynomial:
    for monomial, equation in pivots.items():
        if monomial in polynomial:
            polynomial = difference(polynomial, scaled(equation, polynomial[monomial]))
    return polynomial


def are_implied(
    problem: Problem,
    rows: Enclosure,
    x: np.ndarray,
    moves: np.ndarray,
    equations: dict[int, Any],
    wanted: np.ndarray,
) -> bool:
    """Whether the `wanted` rows hold wherever they have values and the others have theirs.

    `equations` gives those values by row. Only the variables in `moves` may differ from `x`.
    """
    constraints = problem.constraints
    assert constraints is not None
    found = _polynomials(problem, rows, x, moves, [*equations, *wanted.tolist()])
    if found is None:
        return False
    pivots: dict[Any, Polynomial] = {}
    for polynomial, value in zip(found, equations.values(), strict=False):
        rest = _reduced(difference(polynomial, constant(typed_limit(value))), pivots)
        if monomial := max(rest, default=()):
            pivots[monomial] = scaled(rest, 1 / Fraction(rest[monomial]))
    for polynomial, i in zip(found[len(equations) :], wanted, strict=True):
        rest = _reduced(polynomial, pivots)
        lower, upper = typed_limit(constraints.lower[i]), typed_limit(constraints.upper[i])
        if any(rest) or not lower <= rest.get((), 0) <= upper:
            return False
    return True
