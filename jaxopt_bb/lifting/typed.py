"""The decimals of constraints in exact algebra, which needs one value for each.

A short decimal or a simple fraction has the value that was typed. Any other constant, such as a
computed weight, keeps that of its float, and the rows allow for its rounding.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.loops import reached
from jaxopt_bb.graph.nodes import Graph, Nodes
from jaxopt_bb.intervals.matrices import Matrix
from jaxopt_bb.intervals.rounding import FEW_OPERATIONS, precision
from jaxopt_bb.lifting.cancellation import largest
from jaxopt_bb.lifting.columns import Columns, Limit, Row, limit
from jaxopt_bb.problem import decimals


def typed_limit(value: Any) -> Limit:
    """A limit or a bound, which is a NumPy float, as it was typed."""
    if not np.isfinite(value) or (
        value == int(value) and abs(value) < precision(value.dtype).whole
    ):
        return limit(float(value))
    return decimals.as_typed(float(value), value.dtype) or Fraction(float(value))


def known_values(enclosure: Enclosure, nodes: Nodes) -> dict[int, Any]:
    """The values of the given nodes. A decimal that could be read is a `Fraction`."""
    values: dict[int, Any] = enclosure.known(nodes)
    for node in enclosure.known_decimals(nodes):
        values[node] = decimals.as_typed(values[node], enclosure.data.dtype) or values[node]
    return values


def radii_of_weights(graph: Graph, matrices: Sequence[Matrix], share: float) -> dict[int, float]:
    """For each dense node, those of all its weights together. Weights are never read as typed."""
    owners = (int(results[0]) - 1 for results in graph.products.values() if matrices and share)
    return {
        node: share * float(graph.operations[graph.code[node]].matrix(matrices).size.sum())
        for node in owners
    }


def unread_radii(enclosure: Enclosure, values: dict[int, Any]) -> dict[int, float]:
    """The radii of the decimals among these `known_values` that kept the value of their float."""
    radii = enclosure.known_decimals(np.fromiter(values, np.int32, len(values)))
    return {node: radius for node, radius in radii.items() if isinstance(values[node], float)}


def _radius_if_unread(end: Limit, dtype: np.dtype) -> float:
    """A limit that was read as typed differs from its float."""
    near = dtype.type(end)
    return float(decimals.radii(np.asarray(near))) if float(near) == end else 0


def with_room_for_rounding(
    columns: Columns,
    rows: Sequence[Row],
    enclosure: Enclosure,
    unread: dict[int, float],
    dtype: np.dtype,
) -> list[Row]:
    """The constraints' rows, loosened where the rounding of unread constants could matter.

    The margins of a linear program cover half an ulp of each coefficient. They do not cover the
    ulps of a narrower `dtype`, or what is left where such constants cancel.
    """
    graph, outputs = enclosure.outputs.graph, enclosure.outputs.nodes
    found = []
    for number, row in enumerate(rows, 1):
        levels = reached(graph, outputs[number, None], 0) if unread else ()
        in_terms = FEW_OPERATIONS * sum(
            unread.get(n, 0) for nodes in levels for n in nodes.tolist()
        )
        doubt = in_terms + max(_radius_if_unread(end, dtype) for end in (row.low, row.high))
        terms = {monomial: abs(a) for monomial, a in row.polynomial.items() if monomial}
        if any(a <= in_terms for a in terms.values()):
            doubt = math.inf
        elif doubt:
            # Whole numbers can tie with a limit, so there a coefficient's last digits count.
            whole = (m for m in terms if columns.is_whole({m: 1}))
            # Another factor may have scaled the constant, and its rounding with it.
            share = FEW_OPERATIONS * precision(dtype).eps if in_terms else 0
            doubt += sum(max(in_terms, share * terms[m]) * largest(columns, m) for m in whole)
            if dtype == np.float32:
                # On an open side, a term that matters is about as large as what it must balance.
                ends = (row.low, row.high, row.polynomial.get((), 0))
                size = sum(a * largest(columns, m) for m, a in terms.items())
                size += sum(abs(end) for end in ends if abs(end) < math.inf)
                doubt += FEW_OPERATIONS * precision(dtype).eps * size
        room = limit(float(doubt))
        found.append(row._replace(low=row.low - room, high=row.high + room) if room else row)
    return found
