"""The decimals of constraints in exact algebra, which needs one value for each.

A short decimal or a simple fraction has the value that was typed. Any other constant, such as a
computed weight, keeps that of its float, and the rows allow for its rounding.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from jaxopt_bb.graph.enclosure import Enclosure
from jaxopt_bb.graph.loops import reached
from jaxopt_bb.graph.nodes import Nodes
from jaxopt_bb.intervals.rounding import FEW_OPERATIONS, precision
from jaxopt_bb.lifting.columns import Columns, Limit, Monomial, Row, limit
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


def _largest(columns: Columns, monomial: Monomial) -> float:
    """Its size if its factors have bounds. Otherwise 0, since no finite allowance would do."""
    sizes = [
        float(max(map(abs, columns.range(c)))) ** float(p) if p > 0 else math.inf
        for c, p in monomial
    ]
    return math.prod(sizes) if max(sizes, default=0) < math.inf else 0


def with_room_for_rounding(
    columns: Columns,
    rows: Sequence[Row],
    enclosure: Enclosure,
    values: dict[int, Any],
    dtype: np.dtype,
) -> list[Row]:
    """The constraints' rows, loosened where the rounding of unread constants could matter.

    The margins of a linear program cover half an ulp of each coefficient. They do not cover the
    ulps of a narrower `dtype`, or what is left where such constants cancel.
    """
    graph, outputs = enclosure.outputs.graph, enclosure.outputs.nodes
    radii = enclosure.known_decimals(np.fromiter(values, np.int32, len(values)))
    unread = {node: radius for node, radius in radii.items() if isinstance(values[node], float)}
    is_narrow, total, found = dtype == np.float32, sum(unread.values()), []
    for number, row in enumerate(rows, 1):
        offset = row.polynomial.get((), 0)
        numbers = [a for monomial, a in row.polynomial.items() if monomial]
        ends = [end - offset for end in (row.low, row.high)]
        doubt = 0.0
        if any(0 < abs(a) <= FEW_OPERATIONS * total for a in numbers + ends):
            read = np.concatenate(list(reached(graph, outputs[number, None], 0))).tolist()
            doubt = FEW_OPERATIONS * sum(unread.get(node, 0) for node in read)
        if any(abs(a) <= doubt for a in numbers):
            doubt = math.inf
        elif is_narrow and (unread or not all(map(_is_read, (row.low, row.high)))):
            size = sum(abs(a) * _largest(columns, m) for m, a in row.polynomial.items())
            size += max((abs(end) for end in (row.low, row.high) if abs(end) < math.inf), default=0)
            doubt += FEW_OPERATIONS * precision(dtype).eps * size
        room = limit(float(doubt))
        found.append(row._replace(low=row.low - room, high=row.high + room) if room else row)
    return found


def _is_read(end: Limit) -> bool:
    """Whether a limit in float32 is infinite, exact, or as it was typed."""
    near = np.float32(end)
    return bool(float(near) != end or not decimals.radii(np.asarray(near)))
