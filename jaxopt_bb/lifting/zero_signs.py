"""Where a polynomial has lost the sign of a zero, which decides that of a pole.

A lifted sum or curve is +0.0 where it is zero, and a lifted product has the sign of its factors.
But 0 - x becomes the product -x, -(x - 2) becomes the sum 2 - x, and (2 - x) * (y + z) has the
factors -1 and x - 2.
"""

import math
from collections.abc import Sequence
from typing import Any

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.signed_zeros import factors
from jaxopt_bb.lifting.algebra import normalized
from jaxopt_bb.lifting.columns import Columns, Exact, Limit, Monomial, Polynomial

_SUMS = (ops.ADD, ops.SUB, ops.SUM)
_PRODUCTS = (ops.NEG, ops.MUL, ops.DIV, ops.POW)


def _is_unsigned(columns: Columns, monomial: Monomial) -> bool:
    return all(p % 2 == 0 or columns.is_nonnegative(c) for c, p in monomial)


def _least_of_term(columns: Columns, monomial: Monomial, coefficient: Exact) -> Limit:
    match monomial:
        case ():
            return coefficient
        case ((column, 1),):
            return min(coefficient * end for end in columns.range(column))
    return 0 if coefficient > 0 and _is_unsigned(columns, monomial) else -math.inf


def _least(columns: Columns, x: Polynomial) -> Limit:
    return sum(_least_of_term(columns, *term) for term in x.items())


def _may_be_minus_zero(columns: Columns, x: Polynomial) -> bool:
    """As it is lifted. An empty polynomial is a constant zero of either sign."""
    if len(x) != 1 or () in x:
        return not x
    ((monomial, coefficient),) = x.items()
    is_one_power = len(monomial) == 1 and monomial[0][1] > 0
    return coefficient < 0 or not (is_one_power or _is_unsigned(columns, monomial))


def _sum_loses_sign(
    columns: Columns, operation: Any, terms: Sequence[Polynomial], lost: Sequence[bool]
) -> bool:
    """A sum is -0.0 if all its terms are."""
    is_minus = [own or _may_be_minus_zero(columns, x) for x, own in zip(terms, lost, strict=True)]
    if operation is ops.SUB:
        is_minus[1] = list(terms[1]) != [()]
    return all(is_minus)


def _expansion_loses_sign(columns: Columns, operands: Sequence[Polynomial]) -> bool:
    """A product that has become a sum keeps its sign if no factor can turn a zero over."""
    doubtful = [x for x in operands if _least(columns, x) <= 0]
    return any(_may_be_minus_zero(columns, x) for x in doubtful) or (
        len(doubtful) > 1 and any(_least(columns, x) < 0 for x in doubtful)
    )


def loses_sign(
    columns: Columns,
    operation: Any,
    operands: Sequence[Polynomial],
    lost: Sequence[bool],
    result: Polynomial,
) -> bool:
    """Whether a zero of the operation may have another sign than that of its polynomial.

    `lost` says the same of each operand.
    """
    if operation in _SUMS and len(operands) > 1:
        return _may_be_minus_zero(columns, result) or _sum_loses_sign(
            columns, operation, operands, lost
        )
    if any(lost) or list(operands) == [result] or not factors(operation):
        return any(lost)
    if operation not in _PRODUCTS and operation.exponent is None:
        return _may_be_minus_zero(columns, operands[0])
    if len(result) == 1:
        places = factors(operation)
        return any(len(operands[k]) > 1 and normalized(operands[k])[0] < 0 for k in places)
    is_negative = operation is ops.NEG or any(list(x) == [()] and x[()] < 0 for x in operands)
    return is_negative or _expansion_loses_sign(columns, operands)


def may_be_zero(columns: Columns, polynomial: Polynomial) -> bool:
    low, high = columns.range(columns.column(polynomial))
    return low <= 0 <= high
