"""What the rounding of computed constants may do to a sum in which they cancel.

Shares that add up to 1 do so in floats only up to rounding. Exact algebra would take what is left
of sum(shares * x) - x for a true coefficient, and no margin relative to it covers the error.
"""

import math
from collections.abc import Sequence

from jaxopt_bb.intervals.rounding import FEW_OPERATIONS
from jaxopt_bb.lifting.columns import Columns, Monomial, Polynomial

# A coefficient has cancelled if less than the first share of its parts is left. Below the second
# power of epsilon, it may be nothing but their rounding.
_LEAST_LEFT, _DIGITS_OF_NOISE = 1e-3, 0.75


def largest(columns: Columns, monomial: Monomial) -> float:
    """Its size if its factors have bounds. Otherwise 0, since no finite allowance would do."""
    sizes = [
        float(max(map(abs, columns.range(c)))) ** float(p) if p > 0 else math.inf
        for c, p in monomial
    ]
    return math.prod(sizes) if max(sizes, default=0) < math.inf else 0


def error_of_sum(
    columns: Columns, terms: Sequence[Polynomial], result: Polynomial, eps: float
) -> float:
    """How far another reading of its constants may move the sum. It can be infinite.

    `eps` is the share of their size to which they are known.
    """
    parts: dict[Monomial, float] = {}
    for term in terms:
        for monomial, coefficient in term.items():
            parts[monomial] = parts.get(monomial, 0) + abs(float(coefficient))
    error = 0.0
    for monomial, whole in parts.items():
        if (left := abs(result.get(monomial, 0))) < _LEAST_LEFT * whole:
            size = largest(columns, monomial)
            if not size and left < eps**_DIGITS_OF_NOISE * whole:
                return math.inf
            error += FEW_OPERATIONS * eps * whole * size
    return error
