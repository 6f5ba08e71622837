"""Where a polynomial has lost the sign of a zero, which decides that of a pole.

A lifted sum is +0.0 where it is zero, and a lifted product has the sign of its factors. But 0 - x
becomes the product -x, and -(x - 2) becomes the sum 2 - x.
"""

from collections.abc import Sequence
from typing import Any

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.lifting.columns import Columns, Polynomial

_SUMS = (ops.ADD, ops.SUB, ops.SUM)


def loses_sign(
    columns: Columns,
    operation: Any,
    operands: Sequence[Polynomial],
    result: Polynomial,
    reads_lost_sign: bool,
) -> bool:
    """Whether a zero of the operation may have another sign than that of its polynomial."""
    if operation not in _SUMS or len(operands) == 1:
        negates = operation is ops.NEG or any(len(x) == 1 and x.get((), 0) < 0 for x in operands)
        return reads_lost_sign or (negates and len(result) > 1)
    if () in result:
        return False
    is_plus_zero = (
        a > 0 and all(columns.is_nonnegative(c) for c, _ in m) for m, a in result.items()
    )
    return (len(result) == 1 or max(result.values(), default=1) < 0) and not any(is_plus_zero)


def may_be_zero(columns: Columns, polynomial: Polynomial) -> bool:
    low, high = columns.range(columns.column(polynomial))
    return low <= 0 <= high
