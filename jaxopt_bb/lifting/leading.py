"""Charge a row's mixed terms of the highest degree to its leading powers.

Far out, x^2 y^2 grows as fast as 3 x^4 + 3 y^4, so its size alone does not show that the powers
win. The inequality of weighted means does: x^2 y^2 <= (x^4 + y^4) / 2.
"""

import math
from fractions import Fraction
from typing import NamedTuple

from jaxopt_bb.intervals import rounding
from jaxopt_bb.lifting.columns import Columns, Exact, Monomial, Polynomial, Row, scaled, total


class _Lead(NamedTuple):
    exponent: Exact
    coefficient: Exact


def _is_nonnegative(columns: Columns, monomial: Monomial) -> bool:
    return all(p % 2 == 0 or columns.is_nonnegative(c) for c, p in monomial)


def _leads(columns: Columns, polynomial: Polynomial) -> dict[int, _Lead]:
    """The highest power of each open column, if that term is never negative."""
    powers = sorted((*m[0], a) for m, a in polynomial.items() if len(m) == 1 and m[0][1] > 0)
    highest = {column: _Lead(exponent, a) for column, exponent, a in powers}
    return {
        column: own
        for column, own in highest.items()
        if own.coefficient > 0 and _is_nonnegative(columns, ((column, own.exponent),))
        if columns.is_open(column)
    }


def _above_size(monomial: Monomial, leads: dict[int, _Lead]) -> Polynomial | None:
    """Leading powers that add up to at least the monomial's size, if it is of their degree."""
    if not all(p > 0 and c in leads for c, p in monomial):
        return None
    shares = {c: Fraction(p) / leads[c].exponent for c, p in monomial}
    if sum(shares.values()) != 1:
        return None
    logarithm = 0.0
    for column, share in shares.items():
        above, below = map(math.log, leads[column].coefficient.as_integer_ratio())
        if max(above, below) > rounding.LARGEST_LOGARITHM:
            return None
        logarithm += share * (above - below)
    mean = Fraction(math.exp(logarithm - rounding.GEOMETRIC_MEAN))
    return {
        ((c, leads[c].exponent),): share * leads[c].coefficient / mean
        for c, share in shares.items()
    }


def _below(columns: Columns, polynomial: Polynomial) -> Polynomial | None:
    """A lower bound without those mixed terms; None if it has none, or they outweigh a power."""
    leads, changes = _leads(columns, polynomial), list[Polynomial]()
    for monomial, coefficient in polynomial.items():
        # Quadratic forms are written as squares, which loses nothing.
        is_mixed = len(monomial) > 1 and [p for _, p in monomial] != [1, 1]
        may_be_negative = coefficient < 0 or not _is_nonnegative(columns, monomial)
        if is_mixed and may_be_negative and (above := _above_size(monomial, leads)):
            changes += [{monomial: -coefficient}, scaled(above, -abs(coefficient))]
    if not changes:
        return None
    found = total(polynomial, *changes)
    still_lead = all(found.get(((c, own.exponent),), 0) > 0 for c, own in leads.items())
    return found if still_lead else None


def without_mixed_terms(columns: Columns, row: Row) -> list[Row]:
    """A weaker row for each side on which the leading powers are left to close open columns."""
    return [
        Row(found, -math.inf, high, row.owner)
        for sign, high in ((1, row.high), (-1, -row.low))
        if high < math.inf and (found := _below(columns, scaled(row.polynomial, sign)))
    ]
