"""Rows that follow from others, and that the relaxation or propagation could not infer."""

import collections
import math
from collections.abc import Iterator

from jaxopt_bb.lifting import curves
from jaxopt_bb.lifting.columns import (
    Columns,
    Exact,
    OfCurve,
    Opaque,
    Polynomial,
    Product,
    Row,
    of_column,
    total,
)
from jaxopt_bb.lifting.sides import LinearRow

_MOST_PRODUCTS_OF_ROWS = 200
# An equation is multiplied by a column if at least this share of the products are columns already.
_SHARE_KNOWN = 0.6


def _partners(columns: Columns) -> dict[int, dict[int, int]]:
    """For each column, the columns that it is multiplied by, with their products."""
    partners: dict[int, dict[int, int]] = collections.defaultdict(dict)
    for column, own in enumerate(columns.definitions):
        if isinstance(own, Product):
            partners[own.left][own.right] = partners[own.right][own.left] = column
        elif isinstance(own, OfCurve) and own.curve is curves.SQUARE:
            partners[own.operand][own.operand] = column
    return partners


def _times(
    columns: Columns, terms: dict[int, Exact], limit: Exact, factor: int
) -> dict[int, Exact]:
    """(terms - limit) * factor."""
    products = (of_column(columns.product(c, factor), a) for c, a in terms.items())
    return columns.linear(total(*products, of_column(factor, -limit))).terms


def products_of_rows(columns: Columns, rows: list[LinearRow]) -> list[LinearRow]:
    """Sherali and Adams's reformulation: constraints times columns, where the products exist."""
    partners, found = _partners(columns), list[LinearRow]()
    for row in rows:
        if row.owner is not None or len(row.terms) < 2:
            continue
        counts = collections.Counter(f for c in row.terms for f in partners.get(c, ()))
        is_equation = row.low == row.high
        for factor, count in counts.items():
            if len(found) >= _MOST_PRODUCTS_OF_ROWS:
                return found
            if is_equation and count >= _SHARE_KNOWN * len(row.terms):
                found.append(LinearRow(_times(columns, row.terms, row.low, factor), 0, 0, None))
            elif count == len(row.terms) and columns.is_nonnegative(factor):
                for end, limits in ((row.low, (0, math.inf)), (row.high, (-math.inf, 0))):
                    if not isinstance(end, float):
                        terms = _times(columns, row.terms, end, factor)
                        found.append(LinearRow(terms, *limits, None))
    return found


def _by_powers(columns: Columns, polynomial: Polynomial) -> Iterator[tuple[int, dict]]:
    """For each open variable, the terms that are powers of it, perhaps times parameters."""
    groups: dict[int, dict] = collections.defaultdict(dict)
    for monomial, coefficient in polynomial.items():
        own = [(c, p) for c, p in monomial if not isinstance(columns.definitions[c], Opaque)]
        if len(own) == 1 and own[0][1] > 0 and own[0][1].denominator == 1:
            groups[own[0][0]][monomial] = coefficient
    for column, terms in groups.items():
        low, high = columns.range(column)
        if len(terms) > 1 and high - low == math.inf:
            yield column, terms


def nested_polynomials(columns: Columns, rows: list[Row]) -> list[Row]:
    """The rows with their polynomials in Horner's form, whose range is finite below far out."""
    found = []
    for row in rows:
        polynomial = dict(row.polynomial)
        for column, terms in _by_powers(columns, row.polynomial):
            nested: Polynomial = {}
            for degree in range(int(max(dict(monomial)[column] for monomial in terms)), 0, -1):
                own = {
                    tuple(pair for pair in monomial if pair[0] != column): polynomial.pop(monomial)
                    for monomial in terms
                    if dict(monomial)[column] == degree
                }
                nested = of_column(columns.product(columns.column(total(nested, own)), column))
            polynomial = total(polynomial, nested)
        if polynomial != row.polynomial:
            found.append(row._replace(polynomial=polynomial))
    return found
