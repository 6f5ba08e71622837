"""All outward rounding.

XLA has no rounding modes and promises no accuracy. It also fuses multiply-adds, divides through
reciprocals and flushes subnormals to zero. So a result is widened by a relative margin, in units
of the machine epsilon, and by as many of the smallest normal number.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.runtime.backend import stored

# One correctly rounded operation errs by 1/2, and so does applying the margin.
ARITHMETIC = 2

# (float32, float64). Each is at least four times the worst error seen; see `jaxopt-bb check`.
MARGINS = {
    "reciprocal": (4, 4),
    "sqrt": (4, 4),
    "rsqrt": (16, 16),
    "cbrt": (64, 512),
    # Derivatives round the exponents y - 1 and y - 2. That costs up to |log| of the result.
    "pow": (256, 1024),
    "exp": (16, 16),
    "exp2": (256, 4096),
    "expm1": (32, 32),
    "log": (16, 16),
    "log2": (16, 16),
    "log1p": (32, 1024),
    "logistic": (32, 32),
    "sin": (8, 8),
    "tan": (16, 16),
    "asin": (32, 32),
    "acos": (32, 32),
    "atan": (16, 16),
    "sinh": (256, 4096),
    "cosh": (256, 4096),
    "tanh": (32, 32),
    "asinh": (32, 1024),
    "acosh": (32, 1024),
    "atanh": (32, 1024),
    "erf": (32, 32),
    "erfc": (256, 4096),
}


def margin(name: str, dtype: np.dtype) -> int:
    return MARGINS[name][dtype.itemsize == 8]


def down(x: Array, ulps: float = ARITHMETIC, nonnegative: Any = False) -> Array:
    """A number not above the true value of `x`. Where that is `nonnegative`, zero stays zero.

    An overflow becomes the largest number, and a NaN becomes -inf.
    """
    info = jnp.finfo(x.dtype)
    relative, absolute = ulps * float(info.eps), ulps * float(info.tiny)
    capped = jnp.where(x > info.max, info.max, x)
    lowered = capped * jnp.where(x > 0, 1 - relative, 1 + relative) - absolute
    least = -jnp.inf if nonnegative is False else jnp.where(nonnegative, 0, -jnp.inf)
    return jnp.where(lowered > least, lowered, least)


def up(x: Array, ulps: float = ARITHMETIC, nonpositive: Any = False) -> Array:
    """The mirror image of `down`."""
    info = jnp.finfo(x.dtype)
    relative, absolute = ulps * float(info.eps), ulps * float(info.tiny)
    capped = jnp.where(x < info.min, info.min, x)
    raised = capped * jnp.where(x < 0, 1 - relative, 1 + relative) + absolute
    most = jnp.inf if nonpositive is False else jnp.where(nonpositive, 0, jnp.inf)
    return jnp.where(raised < most, raised, most)


def summands(low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """Ends widened so that adding up `count` of them, in any order, rounds outward."""
    ulps, most = count + 1, float(jnp.finfo(low.dtype).max) / (2 * count)
    return (
        down(jnp.minimum(low, most), ulps, low >= 0),
        up(jnp.maximum(high, -most), ulps, high <= 0),
    )


def narrowed(low: Array, high: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """The ends in a type with fewer digits."""
    if low.dtype == dtype:
        return low, high
    return down(low.astype(dtype), 2, low >= 0), up(high.astype(dtype), 2, high <= 0)


def of_integers(rounded: Array, whole: int) -> tuple[Array, Array]:
    """Ends for integers that were rounded to floats, which is exact below `whole`."""
    is_exact = jnp.abs(rounded) < float(whole)
    return jnp.where(is_exact, rounded, down(rounded)), jnp.where(is_exact, rounded, up(rounded))


def without_subnormals(low: Array, high: Array) -> tuple[Array, Array]:
    """Move subnormal ends outward. XLA reads them as zero, so only their bits can show them."""
    tiny = jnp.finfo(low.dtype).tiny

    def moved(end: Array, sign: int) -> Array:
        # Stored, or LLVM would turn the test of the bits back into a comparison with zero.
        bits = stored(lax.bitcast_convert_type(end, np.dtype(f"uint{8 * end.dtype.itemsize}")) << 1)
        outward = (bits != 0) & (jnp.signbit(end) == (sign < 0))
        return jnp.where(jnp.abs(end) < tiny, jnp.where(outward, sign * tiny, 0), end)

    return moved(low, -1), moved(high, 1)
