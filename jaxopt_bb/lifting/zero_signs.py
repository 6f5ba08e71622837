"""Where a polynomial has lost the sign of a zero, which decides that of a pole.

A lifted sum or curve is +0.0 where it is zero, and a lifted product has the sign of its factors.
But 0 - x becomes the product -x, -(x - 2) becomes the sum 2 - x, and (2 - x) * (y + z) has the
factors -1 and x - 2.
"""

import math
from collections.abc import Sequence
from typing import Any

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.evaluation.signed_zeros import SUMS, factors
from jaxopt_bb.lifting.algebra import LARGEST_EXPONENT, is_too_long, normalized
from jaxopt_bb.lifting.columns import Columns, Exact, Limit, Monomial, Polynomial, scaled, times

_PRODUCTS = (ops.NEG, ops.MUL, ops.DIV)
_LOGARITHMS = (ops.LOG, ops.MONOTONE["log1p"])


def _is_unsigned(columns: Columns, monomial: Monomial) -> bool:
    return all(p % 2 == 0 or columns.is_nonnegative(c) for c, p in monomial)


def _least_of_term(columns: Columns, monomial: Monomial, coefficient: Exact) -> Limit:
    match monomial:
        case ():
            return coefficient
        case ((column, 1),):
            return min(times(coefficient, end) for end in columns.range(column))
    return 0 if coefficient > 0 and _is_unsigned(columns, monomial) else -math.inf


def _least(columns: Columns, x: Polynomial) -> Limit:
    return sum(_least_of_term(columns, *term) for term in x.items())


def _may_vanish(columns: Columns, x: Polynomial) -> bool:
    return max(_least(columns, x), _least(columns, scaled(x, -1))) <= 0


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


def _is_factored(operands: Sequence[Polynomial], result: Polynomial) -> bool:
    """One term may also be what is left of a sum: for a binary n, (2n - 1) * n is n."""
    before, after = ({c for x in xs for m in x for c, _ in m} for xs in (operands, [result]))
    return len(result) == 1 and (max(map(len, operands)) == 1 or not after <= before)


def _expansion_loses_sign(columns: Columns, operands: Sequence[Polynomial]) -> bool:
    """A product that has become a sum keeps its sign if no factor can turn a zero over."""
    doubtful = [x for x in operands if _least(columns, x) <= 0]
    return any(_may_be_minus_zero(columns, x) for x in doubtful) or (
        len(doubtful) > 1 and any(_least(columns, x) < 0 for x in doubtful)
    )


def may_become_a_sum(operation: Any, operand: Polynomial) -> bool:
    """A product or a power does that to an operand whose coefficients are too long.

    So does a power that is not multiplied out. One whose exponent is a node is taken for such.
    """
    exponent = abs(operation.exponent or 0)
    has_roots = any(p.denominator > 1 for monomial in operand for _, p in monomial)
    is_kept_whole = operation is ops.POW or exponent > LARGEST_EXPONENT or (exponent and has_roots)
    is_scaled = any(coefficient != 1 for coefficient in operand.values())
    return bool(is_kept_whole and is_scaled) or is_too_long(operand, max(exponent, 2))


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
    if operation in SUMS and len(operands) > 1:
        return _may_be_minus_zero(columns, result) or _sum_loses_sign(
            columns, operation, operands, lost
        )
    if any(lost) or list(operands) == [result]:
        return any(lost)
    if factors(operation) and any(may_become_a_sum(operation, x) for x in operands):
        return True
    if operation in _LOGARITHMS and _may_be_minus_zero(columns, result):
        return True
    if operation not in _PRODUCTS:
        # A power keeps the sign of its base.
        is_odd_curve = factors(operation) and operation is not ops.POW and not operation.exponent
        return bool(is_odd_curve) and _may_be_minus_zero(columns, operands[0])
    if _is_factored(operands, result):
        sums = (operands[k] for k in factors(operation) if len(operands[k]) > 1)
        return any(normalized(x)[0] < 0 and _may_vanish(columns, x) for x in sums)
    if not any(_may_vanish(columns, x) for x in operands):
        return False
    return operation is ops.NEG or _expansion_loses_sign(columns, operands)


def may_be_zero(columns: Columns, polynomial: Polynomial) -> bool:
    low, high = columns.range(columns.column(polynomial))
    return low <= 0 <= high
