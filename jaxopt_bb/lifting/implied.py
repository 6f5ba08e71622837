"""Rows that follow from others, and that the relaxation or propagation could not infer."""

import collections
import math
from fractions import Fraction

from jaxopt_bb.lifting import algebra, curves
from jaxopt_bb.lifting.columns import (
    Columns,
    Exact,
    OfCurve,
    Opaque,
    Polynomial,
    Product,
    Row,
    difference,
    of_column,
    scaled,
    total,
)
from jaxopt_bb.lifting.sides import LinearRow

_MOST_PRODUCTS_OF_ROWS, _HIGHEST_DEGREE = 200, 32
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
                for end, low, high in ((row.low, 0, math.inf), (row.high, -math.inf, 0)):
                    if not isinstance(end, float):
                        terms = _times(columns, row.terms, end, factor)
                        found.append(LinearRow(terms, low, high, None))
    return found


def _by_powers(columns: Columns, polynomial: Polynomial) -> dict[int, dict[int, Polynomial]]:
    """For each open column, the coefficient of each of its powers, which may hold parameters."""
    groups: dict[int, dict[int, Polynomial]] = collections.defaultdict(dict)
    for monomial, coefficient in polynomial.items():
        own = [(c, p) for c, p in monomial if not isinstance(columns.definitions[c], Opaque)]
        if len(own) == 1 and 0 < own[0][1] <= _HIGHEST_DEGREE and own[0][1].denominator == 1:
            (column, degree), rest = own[0], tuple(pair for pair in monomial if pair != own[0])
            if columns.is_open(column):
                groups[column].setdefault(int(degree), {})[rest] = coefficient
    return {column: powers for column, powers in groups.items() if len(powers) > 1}


def _factored(columns: Columns, column: int, powers: dict[int, Polynomial]) -> Polynomial:
    """A completed square or, failing that, Horner's form."""
    if max(powers) == 2 and list(powers[2]) == [()]:
        lead = Fraction(powers[2][()])
        shift = scaled(powers[1], 1 / (2 * lead))
        moved, lost = (
            algebra.power(columns, own, 2) for own in (total(of_column(column), shift), shift)
        )
        return scaled(difference(moved, lost), lead)
    nested: Polynomial = {}
    for degree in range(max(powers), 0, -1):
        inner = columns.column(total(nested, powers.get(degree, {})))
        nested = of_column(columns.product(inner, column))
    return nested


def factored_row(columns: Columns, row: Row) -> list[Row]:
    """The row with its polynomials in open columns factored, so that no infinities meet far out."""
    polynomial = row.polynomial
    for column, powers in _by_powers(columns, row.polynomial).items():
        # Subtracted, not deleted: an earlier column's new form may have added to these monomials.
        old = {
            tuple(sorted([*rest, (column, degree)])): coefficient
            for degree, coefficients in powers.items()
            for rest, coefficient in coefficients.items()
        }
        polynomial = total(difference(polynomial, old), _factored(columns, column, powers))
    return [] if polynomial is row.polynomial else [row._replace(polynomial=polynomial)]
