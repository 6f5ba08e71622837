"""Values that are too large for their type. They compute to +inf, and so are no candidates."""

from jaxopt_bb.arrays.host import Array
from jaxopt_bb.intervals.rounding import MARGINS, margin, precision


def overflows(bound: Array) -> Array:
    """Whether this is the lower bound of an overflow.

    That is the largest number, lowered by the margins of the function that overflowed and of a few
    operations after it. Any lower bound may belong to a value that JAX computes.
    """
    eps, _, largest, _ = precision(bound.dtype)
    widest = max(margin(name, bound.dtype) for name in MARGINS)
    return bound > largest * (1 - 2 * widest * eps)
