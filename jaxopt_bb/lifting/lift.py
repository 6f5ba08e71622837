"""Lift a problem: translate its graph, and add the rows that follow from its constraints."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_bb.arrays.pytrees import is_traced
from jaxopt_bb.graph.loops import reached
from jaxopt_bb.graph.model import Model
from jaxopt_bb.graph.structure.layers import weights_in
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.lifting import algebra, implied, leading, quadratic
from jaxopt_bb.lifting.columns import Columns, Row, difference, of_column, scaled
from jaxopt_bb.lifting.model import Lifted, as_arrays
from jaxopt_bb.lifting.sides import LinearRow
from jaxopt_bb.lifting.translation import translated
from jaxopt_bb.lifting.typed import (
    known_values,
    radii_of_weights,
    typed_limit,
    unread_radii,
    with_room_for_rounding,
)
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime import clock

# Lifting takes some 10 microseconds for each node, and its linear programs grow faster than that.
MOST_NODES = 50_000


class Lifting(NamedTuple):
    """The model, and how its columns were defined."""

    model: Lifted
    columns: Columns
    rows: list[LinearRow]
    given: list[Row]  # of the objective and the constraints


def _with_squares(columns: Columns, row: Row) -> list[Row]:
    """The row, and on each side what its semidefinite forms give."""
    rows, limits = [], {1: row.high, -1: -row.low}
    for sign, high in limits.items():
        polynomial = scaled(row.polynomial, sign)
        if high < math.inf and (squares := quadratic.squares_below(columns, polynomial)):
            rows.append(Row(squares.polynomial, -math.inf, high, row.owner))
            limits[sign] = math.inf if squares.suffices else high
    is_needed = min(limits.values()) < math.inf
    return [row._replace(low=-limits[-1], high=limits[1]), *rows] if is_needed else rows


def _as_bound(columns: Columns, row: Row) -> Row:
    """If the constraint's sum is also a column, the constraint bounds that column."""
    varying = {monomial: own for monomial, own in row.polynomial.items() if monomial}
    factor, unit = algebra.normalized(varying)
    if (column := columns.existing(unit)) is None:
        return row
    return row._replace(polynomial=difference(row.polynomial, varying) | of_column(column, factor))


def _linear_rows(columns: Columns, *, factors: bool) -> list[LinearRow]:
    """`factors` is for compiled code. The host closes open sides by their growth instead."""
    found = []
    for given in columns.rows:  # The list grows meanwhile, since new forms bring their own rows.
        clock.check()
        if not (rows := _with_squares(columns, given)):
            continue  # It has no limits, and only its columns matter.
        rows += leading.without_mixed_terms(columns, rows[-1])
        if factors and given.owner is None:
            rows += implied.factored_row(columns, rows[-1])
        for row in rows:
            terms, constant = columns.linear(row.polynomial)
            found.append(LinearRow(terms, row.low - constant, row.high - constant, row.owner))
    return found


def _known_bounds(problem: Problem) -> tuple[Any, Any]:
    if is_traced((problem.lower, problem.upper)):
        return [-math.inf] * problem.size, [math.inf] * problem.size
    return np.asarray(problem.lower).tolist(), np.asarray(problem.upper).tolist()


def lift(
    problem: Problem, model: Model, *, compiled: bool = False, most_nodes: int = MOST_NODES
) -> Lifting | None:
    """None if the graph is too large, or its numbers are not of ordinary size.

    For the host it is in float64, whatever the problem's precision.
    """
    enclosure, constraints = model.rows or model.objective, problem.constraints
    outputs = enclosure.outputs
    nodes = np.sort(np.concatenate(list(reached(outputs.graph, outputs.nodes, 0))))
    if np.count_nonzero(outputs.graph.count[nodes]) + weights_in(outputs) > most_nodes:
        return None
    nodes = nodes[outputs.graph.depth[nodes] == 0]
    columns = Columns(*_known_bounds(problem), problem.domain.integers)
    limited: list[int] = []
    try:
        ends = outputs.variables, outputs.nodes.ravel()
        values = known_values(enclosure, nodes)
        radii = unread_radii(enclosure, values)
        matrices = () if is_traced(enclosure.matrices) else jax.device_get(enclosure.matrices)
        share = 0 if constraints is None else precision(enclosure.data.dtype).eps / 2
        value, *rest = translated(
            columns,
            outputs.graph,
            nodes,
            ends,
            values,
            radii=radii,
            matrices=matrices,
            share_of_weights=share,
        )
        radii |= radii_of_weights(outputs.graph, matrices, share)
        objective = columns.free(columns.is_whole(value))
        rows = [Row(difference(value, of_column(objective)), -math.inf, 0)]
        if constraints is not None and is_traced((constraints.lower, constraints.upper)):
            limited = list(map(columns.column, rest))
        elif constraints is not None:
            limits = (
                map(typed_limit, np.asarray(e)) for e in (constraints.lower, constraints.upper)
            )
            given = [Row(*parts) for parts in zip(rest, *limits, strict=True)]
            given = with_room_for_rounding(columns, given, enclosure, radii, problem.dtype)
            rows += [_as_bound(columns, row) for row in given]
        columns.rows += rows
        linear = _linear_rows(columns, factors=compiled)
        linear += implied.products_of_rows(columns, linear)
        columns.add_factorings()
        dtype = problem.dtype if compiled else np.dtype(np.float64)
        with np.errstate(all="ignore"):
            arrays = as_arrays(columns, linear, (objective, limited), enclosure, dtype)
    except ArithmeticError:
        return None
    return Lifting(arrays._replace(surfaces=()) if compiled else arrays, columns, linear, rows)
