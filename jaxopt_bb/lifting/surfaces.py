"""The table of surfaces: convex or concave functions of several columns.

Taken apart into products and curves, these would no longer be seen to be convex. So the column of
each also gets tangent planes of the whole. Arrays are [operand, lane] or [surface, lane].
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.arrays.segments import Segments
from jaxopt_bb.intervals import rounding


@dataclasses.dataclass(frozen=True, eq=False)
class Surface:
    # Takes the operands, their weights and their segments. Returns the values, the slopes, and
    # the sizes to which the errors of the values are relative.
    tangent: Callable[[Array, Array, Segments], tuple[Array, Array, Array]]
    side: int  # 1 if tangents lie below it, and -1 if above


def _norm(x: Array, weights: Array, segments: Segments) -> tuple[Array, Array, Array]:
    value = xp.sqrt(segments.sum(weights * x * x))
    value = xp.where(value > rounding.LEAST_NORM, value, np.nan)
    return value, weights * x / segments.spread(value), value


def _log_sum_exp(x: Array, weights: Array, segments: Segments) -> tuple[Array, Array, Array]:
    largest = segments.max(x)
    terms = weights * xp.exp(x - segments.spread(largest))
    total = segments.sum(terms)
    logarithm = xp.log(total)
    return largest + logarithm, terms / segments.spread(total), abs(largest) + abs(logarithm) + 1


def _monomial(x: Array, exponents: Array, segments: Segments) -> tuple[Array, Array, Array]:
    logarithms = exponents * xp.log(x)
    is_accurate = segments.sum(abs(logarithms)) < rounding.LARGEST_LOGARITHM_OF_MONOMIAL
    value = xp.where(is_accurate, xp.exp(segments.sum(logarithms)), np.nan)
    return value, exponents * segments.spread(value) / x, value


NORM = Surface(_norm, 1)  # sqrt(sum(weight * x^2))
LOG_SUM_EXP = Surface(_log_sum_exp, 1)  # log(sum(weight * exp(x)))
CONVEX_MONOMIAL, CONCAVE_MONOMIAL = Surface(_monomial, 1), Surface(_monomial, -1)  # prod(x^weight)
