"""Values that are too large for their type. They compute to +inf, and so are no candidates."""

import functools

import numpy as np

from jaxopt_bb.arrays.host import Array
from jaxopt_bb.intervals.rounding import MARGINS, margin, precision


@functools.cache
def _least_overflow(dtype: np.dtype) -> float:
    eps, _, largest, _ = precision(dtype)
    return largest * (1 - 2 * max(margin(name, dtype) for name in MARGINS) * eps)


def overflows(bound: Array) -> Array:
    """Whether this is the lower bound of an overflow.

    That is the largest number, lowered by the margins of the function that overflowed and of a few
    operations after it. Any lower bound may belong to a value that JAX computes.
    """
    return bound > _least_overflow(bound.dtype)
