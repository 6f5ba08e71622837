"""All outward rounding, and every margin that a proof rests on.

Neither XLA nor NumPy has rounding modes, and neither promises any accuracy. XLA also fuses
multiply-adds, divides through reciprocals and flushes subnormals to zero. So a result is widened by
a relative margin, in units of the machine epsilon, and by as many of the smallest normal number.
One margin serves both backends, so that a search can move from one to the other.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_bb.arrays.barriers import stored
from jaxopt_bb.arrays.host import (
    Array,
    is_all_below,
    larger,
    smaller,
    traced_once,
    where_rarely,
    xp,
)

# One correctly rounded operation errs by 1/2, and so does applying the margin.
ARITHMETIC = 2
# In float32 a GPU divides, and takes square roots, with an error of up to 2.
QUOTIENT = 4

# (float32, float64). Each is at least four times the worst error seen on either backend, which
# `jaxopt-bb check` measures. The large ones are XLA's: NumPy's functions err by a few units.
MARGINS = {
    "reciprocal": (4, 4),
    "sqrt": (4, 4),
    "rsqrt": (16, 16),
    "cbrt": (64, 512),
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
    "erf_inv": (64, 64),
    "erfcx": (32, 2048),
    "log_ndtr": (32, 8192),
    "ndtri": (32, 32),
    "bessel_i0e": (32, 32),
    "bessel_i1e": (32, 32),
    # These are relative to a size that the rule works out, which may be more than the value's.
    "lgamma": (64, 64),
    "digamma": (64, 64),
    "zeta": (64, 256),
    "igamma": (32, 32),
    "igammac": (32, 32),
    "betainc": (256, 256),
    "sinc": (32, 32),
}
# The phase of a sine takes about four roundings, of numbers no larger than the phase itself.
PHASE = 4
# The error of a number in double words takes a dozen roundings to work out.
DOUBLE_WORD = 16
# A decimal can be off by all of its half ulp, so what that does to a constraint is raised a little.
PLAY = 1 + 2**-8
# A root's exponent is rounded, and that error grows with the logarithm of the radicand.
ROOT = (1024, 8192)
# A tangent or a secant takes a few operations besides its curve's own.
ESTIMATOR = 8
# A step of affine arithmetic rounds each of its terms up to six times.
LINE = 8
# The value and the slopes of a surface with k operands err by under SURFACE * (k +
# SURFACE_OPERANDS).
SURFACE, SURFACE_OPERANDS = 256, 20
# A weighted geometric mean is computed from logarithms of at most this size. Their rounding is then
# far below the margin, by which its logarithm is lowered.
LARGEST_LOGARITHM, GEOMETRIC_MEAN = 500, 1e-9
# A lifted constraint that takes a limit at infinity has this much slack. Any amount above 0 serves.
LIMIT = 2.0**-100
# Past these a surface has no tangent, because underflow or rounding would exceed its margin.
LEAST_NORM, LARGEST_LOGARITHM_OF_MONOMIAL = 1e-100, 200
# An estimate of how fast a row's terms grow is made this many times worse. That covers rounding.
GROWTH = 2
# Each open column may leak into the others' rows by this share of its size. The radius that closes
# them is this many times its estimate, which covers both the leak and rounding.
MOST_LEAK, RADIUS = 0.25, 4

# The simplicial search bounds in plain floating point, and allows for that with the following.
# Placing a vertex takes a product and a sum, which move it by under this many epsilons of the box.
VERTEX = 8
# A few operations on values near v err by under this many epsilons of v.
FEW_OPERATIONS = 4
# Its float32 geometry errs by under 3e-6 of a vertex's squared reach. Squares are widened by this.
SQUARED_DISTANCE = 1e-5
# The norm of up to 8 slopes errs by under 1e-6, even in float32. It is multiplied by this.
SLOPE_NORM = 1.00001
# A cone's fall over a whole simplex or box, from a length in float32, is multiplied by this.
CONE_FALL = 1.001
# The gap in units of the slope is rounded to float32, and first multiplied by this.
NARROWED_GAP = 1 - 1e-6
# Lifted models keep their numbers within these powers of the largest number, so that two
# coefficients times the end of a box do not overflow.
_POWER_OF_ENDS, _POWER_OF_COEFFICIENTS = 0.4, 0.25
# A lost weight, times the largest size of a node, times the number of all products, stays below the
# smallest normal number to the first of these powers.
_POWER_OF_LEAST_ERROR, _POWER_OF_LARGEST_ERROR = 0.4, 0.2


class Precision(NamedTuple):
    """The limits of a float type, as Python numbers, which leave an array's type as it is."""

    eps: float
    tiny: float
    largest: float
    whole: float  # every whole number below this is exact


@functools.cache
def precision(dtype: np.dtype) -> Precision:
    info = jnp.finfo(dtype)
    return Precision(float(info.eps), float(info.tiny), float(info.max), 2.0 ** (info.nmant + 1))


def margin(name: str, dtype: np.dtype) -> int:
    return MARGINS[name][dtype.itemsize == 8]


def _zero_or(infinity: float, is_zero: Array, dtype: np.dtype) -> Array:
    return xp.where(is_zero, dtype.type(0), dtype.type(infinity))


@functools.lru_cache(256)
def _allowance_terms(dtype: np.dtype, ulps: int) -> tuple[Array, Array]:
    """As arrays, since NumPy takes longer to convert a number than to multiply a short array."""
    eps, tiny, _, _ = precision(dtype)
    return np.asarray(ulps * eps, dtype), np.asarray(ulps * tiny, dtype)


def _allowance(size: Array, ulps: float) -> Array:
    if xp.is_numpy and type(ulps) is int:
        share, least = _allowance_terms(size.dtype, ulps)
        allowance = size * share
        allowance += least
        return allowance
    eps, tiny, _, _ = precision(size.dtype)
    return size * (ulps * eps) + ulps * tiny


def _is_seen_finite(size: Array) -> bool:
    """Only NumPy can look. Arrays nearly always are, and then half of the work can be saved."""
    return xp.is_numpy and is_all_below(size, np.inf)


def _not_below_zero(low: Array, where: Array) -> Array:
    return low if where is False else where_rarely(where & (low < 0), 0, low)


def _not_above_zero(high: Array, where: Array) -> Array:
    return high if where is False else where_rarely(where & (high > 0), 0, high)


@traced_once("ulps")
def down(x: Array, ulps: float = ARITHMETIC, nonnegative: Array = False) -> Array:
    """A number not above the true value of `x`. Where that is `nonnegative`, zero stays zero.

    An overflow becomes about the largest number, and a NaN becomes -inf.
    """
    largest = precision(x.dtype).largest
    if not (is_finite := _is_seen_finite(size := abs(x))):
        size = abs(x := xp.where(x > largest, largest, x))
    lowered = x - _allowance(size, ulps)
    if is_finite:
        return _not_below_zero(lowered, nonnegative)
    return larger(lowered, _zero_or(-np.inf, nonnegative, x.dtype))


@traced_once("ulps")
def up(x: Array, ulps: float = ARITHMETIC, nonpositive: Array = False) -> Array:
    """The mirror image of `down`."""
    largest = precision(x.dtype).largest
    if not (is_finite := _is_seen_finite(size := abs(x))):
        size = abs(x := xp.where(x < -largest, -largest, x))
    raised = x + _allowance(size, ulps)
    if is_finite:
        return _not_above_zero(raised, nonpositive)
    return smaller(raised, _zero_or(np.inf, nonpositive, x.dtype))


def outward(
    low: Array, high: Array, signs: Callable[[], tuple[Array, Array]], ulps: float = ARITHMETIC
) -> tuple[Array, Array]:
    """`down` and `up`. `signs()` tells where `low` is nonnegative and where `high` is nonpositive.

    On NumPy it is not asked if every end is finite and not zero, which saves half of a rule's work.
    """
    if xp.is_numpy:
        below, above = abs(low), abs(high)
        if _is_seen_finite(both := below * above):
            low, high = low - _allowance(below, ulps), high + _allowance(above, ulps)
            if np.count_nonzero(both) == both.size:
                return low, high
            nonnegative, nonpositive = signs()
            return _not_below_zero(low, nonnegative), _not_above_zero(high, nonpositive)
    nonnegative, nonpositive = signs()
    return down(low, ulps, nonnegative), up(high, ulps, nonpositive)


def summands(low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """Ends widened so that adding up `count` of them, in any order, rounds outward."""
    ulps, most = count + 1, precision(low.dtype).largest / (2 * count)
    return outward(smaller(low, most), larger(high, -most), lambda: (low >= 0, high <= 0), ulps)


def low_summands(low: Array, counts: Array) -> Array:
    """Like `summands`, for finite lower ends alone, each in a sum of its own length."""
    return low - _allowance(abs(low), counts + 1)


def of_dot_products(sizes: Array, count: Array) -> Array:
    """The error of a sum of `count` products, whose sizes add up to `sizes`.

    It also covers coefficients that were rounded to nearest, and two operations on the result.
    """
    eps, tiny, _, _ = precision(sizes.dtype)
    factor = xp.asarray(count).astype(sizes.dtype) + 2 * ARITHMETIC
    return factor * (eps * sizes + smaller(sizes, tiny))


def of_dense_products(sizes: Array, count: int) -> Array:
    """Like `of_dot_products`, with no room to spare for each term, which float32 cannot afford.

    In any order, a term passes through at most `count` roundings, each of which errs by 1/2.
    """
    eps = precision(sizes.dtype).eps
    share = (count / 2 + 2 * ARITHMETIC) * eps
    return sizes * (share * (1 + 2 * share) if share < 0.25 else np.inf)


def of_matrix_products(spread: Array, sizes: Array, count: int) -> Array:
    """The radius of a sum of `count` products of points and intervals, around the computed sum.

    `spread` and `sizes` are the computed sums with the radii, and with the sizes of the middles.
    """
    return above_sum(spread + of_dot_products(sizes, count), 2 * count + ARITHMETIC)


def of_estimators(name: str, size: Array) -> Array:
    """The error of a curve's value or slope, in a tangent or a secant."""
    return _allowance(size, margin(name, size.dtype) + ESTIMATOR)


def of_special(name: str, size: Array) -> Array:
    """The error of a special function whose terms have this size."""
    return _allowance(size, margin(name, size.dtype))


def of_lines(size: Array) -> Array:
    """The error of a few sums and products in an affine form, whose terms add up to `size`."""
    return _allowance(size, LINE)


def of_forms(size: Array, variables: int) -> Array:
    """Like `of_lines`, for a whole affine form, each of whose slopes may underflow."""
    return of_lines(size) + LINE * variables * precision(size.dtype).tiny


def of_linear_bounds(size: Array, count: int) -> Array:
    """Like `of_lines`, in sums of `count` more terms, and for a weight on them that underflows.

    That holds as long as no error is beyond `largest_error`.
    """
    eps, tiny, _, _ = precision(size.dtype)
    return size * ((LINE + count) * eps) + tiny**_POWER_OF_LEAST_ERROR


def largest_error(dtype: np.dtype) -> float:
    """A node of a linear bound with a larger error counts as unbounded."""
    return precision(dtype).largest ** _POWER_OF_LARGEST_ERROR


def of_chords(name: str, size: Array, slope: Array) -> Array:
    """The error of a chord and of the tangent beside it, whose terms add up to `size`."""
    return _allowance(size + abs(slope), 2 * margin(name, size.dtype) + 2 * LINE)


def size_of_factor(factor: Array) -> Array:
    """Its size, or more if it is so small that XLA might read it as zero."""
    return xp.maximum(abs(factor), precision(factor.dtype).tiny ** 0.5)


def above_sum(total: Array, count: int) -> Array:
    """No less than the true sum of `count` sizes, whose computed sum is `total`."""
    return total + _allowance(total, count + ARITHMETIC)


def of_surfaces(size: Array, operands: Array) -> Array:
    """The error of a surface's value or slope, in a tangent plane."""
    return (operands + SURFACE_OPERANDS) * _allowance(size, SURFACE)


def ordinary_ends(dtype: np.dtype) -> tuple[float, float]:
    """The sizes of the ends of a lifted box, unless they are zero or infinite."""
    return precision(dtype).largest ** -_POWER_OF_ENDS, precision(dtype).largest ** _POWER_OF_ENDS


def ordinary_range(dtype: np.dtype) -> tuple[float, float]:
    """The sizes of coefficients and multipliers. Two of them times an end do not overflow."""
    largest = precision(dtype).largest
    return largest**-_POWER_OF_COEFFICIENTS, largest**_POWER_OF_COEFFICIENTS


def few_roundings(value: Array) -> Array:
    """What rounding can hide in a few operations on numbers near `value`."""
    size = xp.where(xp.isfinite(value), abs(value), 0)
    return FEW_OPERATIONS * precision(value.dtype).eps * size


def narrowed(low: Array, high: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """The ends in a type with fewer digits."""
    if low.dtype == dtype:
        return low, high
    ends = (
        down(low.astype(dtype), nonnegative=low >= 0),
        up(high.astype(dtype), nonpositive=high <= 0),
    )
    # NumPy computes on bfloat16 in float32, and rounding that back costs less than the margin has.
    return ends[0].astype(dtype), ends[1].astype(dtype)


def no_higher(bound: float, dtype: np.dtype) -> Array:
    """On the host: a lower bound in a type that may have fewer digits."""
    near = np.asarray(bound).astype(dtype)
    return near if float(near) <= bound else down(near)


def of_integers(low: Array, high: Array) -> tuple[Array, Array]:
    """Ends for whole numbers that were rounded to floats, which is exact unless they are large."""
    whole = precision(low.dtype).whole
    return xp.where(abs(low) < whole, low, down(low)), xp.where(abs(high) < whole, high, up(high))


def without_subnormals(low: Array, high: Array) -> tuple[Array, Array]:
    """Move subnormal ends outward. XLA reads them as zero, so only their bits can show them."""
    tiny, word = precision(low.dtype).tiny, np.dtype(f"uint{8 * low.dtype.itemsize}")

    def moved(end: Array, sign: int) -> Array:
        bits = end.view(word) if xp.is_numpy else lax.bitcast_convert_type(end, word)
        # Stored, or LLVM would turn the test of the bits back into a comparison with zero.
        outward = (stored(bits << 1) != 0) & (xp.signbit(end) == (sign < 0))
        return xp.where(abs(end) < tiny, outward.astype(end.dtype) * (sign * tiny), end)

    return moved(low, -1), moved(high, 1)
