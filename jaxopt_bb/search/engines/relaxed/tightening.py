"""Narrow one lifted box by minimizing and maximizing columns over its relaxation."""

from typing import Any

import numpy as np

from jaxopt_bb.bounding.planes import Aggregate, planes_on
from jaxopt_bb.bounding.propagation import sides, tidied
from jaxopt_bb.intervals import rounding
from jaxopt_bb.search.engines.relaxed.relaxer import Nodes, Relaxer


def _radius(rows: Aggregate, ends: np.ndarray, tried: np.ndarray) -> tuple[np.ndarray, float]:
    """Open columns, and a bound on the sizes of all of them.

    Rounding leaves each such column in the others' rows, with a coefficient near zero, and so no
    row bounds anything alone. But if r is the largest size among them, the rows say that r is at
    most some number plus a small share of r.
    """
    size, (low, high, _) = len(ends) // 2, sides(ends[:, 0])
    terms, lanes = rows.least_terms(ends), np.arange(tried.size)
    own = np.where(
        tried < size,
        -rows.coefficients.high[tried % size, lanes],
        rows.coefficients.low[tried % size, lanes],
    )
    sizes = rows.coefficients.magnitude / own
    sizes[tried % size, lanes] = 0
    is_free = high - low == np.inf
    while is_free.any():
        closed = terms[~is_free]
        doubt = rounding.of_dot_products(abs(closed).sum(axis=0) + abs(rows.high), size)
        limits = (rows.high - closed.sum(axis=0) + doubt) / own
        holds = (own > 0) & (limits < np.inf) & (sizes[is_free].sum(axis=0) < rounding.MOST_LEAK)
        is_closed = np.isin(np.arange(2 * size), tried[holds]) | (ends[:, 0] > -np.inf)
        is_bounded: Any = is_closed.reshape(2, size).all(axis=0)
        if is_bounded[is_free].all():
            known = -ends[np.tile(is_free, 2) & (ends[:, 0] > -np.inf)]
            return is_free, rounding.RADIUS * max(
                limits[holds & is_free[tried % size]].max(), known.max(initial=1)
            )
        is_free &= is_bounded
    return is_free, np.inf


def tightened(relaxer: Relaxer, node: Nodes, columns: np.ndarray, most_work: float) -> np.ndarray:
    """The ends of the box, after a program for each side of these columns."""
    lifted, pattern, ends = relaxer.lifted, relaxer.pattern, node.ends
    low, high, _ = sides(ends[:, 0])
    columns = columns[low[columns] < high[columns]]
    wanted, x = np.append(columns, columns + lifted.size), node.x[:, 0]
    wanted = wanted[np.argsort(ends[wanted, 0] > -np.inf, kind="stable")]  # open sides first
    # The solution shows that the ends on which it lies cannot move.
    wanted = wanted[~(np.append(x, -x)[wanted] <= ends[wanted, 0])]
    if not wanted.size:
        return ends
    planes = planes_on(lifted, pattern, ends, relaxer.points_in(node))
    tried, found = relaxer.highs.extremes(planes, ends, wanted, node.bases[0], most_work)
    rows = Aggregate.of(pattern, planes, found.weights)
    is_free, radius = _radius(rows, ends, tried)
    ends = tidied(
        lifted, np.maximum(np.where(np.tile(is_free, 2)[:, None], -radius, -np.inf), ends)
    )
    return tidied(lifted, rows.narrowed(ends).max(axis=1, keepdims=True))
