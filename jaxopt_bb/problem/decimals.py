"""What the constants of a constraint stand for. A user who types 0.1 means a tenth.

A constant that is exactly a short decimal, as 3 and 0.25 are, is that number. Any other may be
every number that rounds to it, and so has a radius. Exact algebra takes the simplest of those.
"""

import functools
from fractions import Fraction
from typing import Any

import numpy as np

from jaxopt_bb.arrays.pytrees import namespace

# By the bytes of a float: the digits of a short decimal, and the last exact power of ten.
_DIGITS, _EXACT_TENS = {4: 7, 8: 15}, {4: 10, 8: 22}
_DIGITS_KEPT_BY_FLOAT32 = 6
# A computed number often has a few more digits than these by chance, and so was not typed.
_DIGITS_TYPED = {4: 5, 8: 12}
# A number with at most this many significant bits was meant in binary.
_FEW_BITS = 12
_LARGEST_DENOMINATOR = 100  # of a fraction such as 1/3
_CHANCE = 1e-4


def _places(values: Any, digits: int) -> tuple[Any, Any]:
    """How many of so many digits follow the point, and ten to the size of that."""
    xp, most = namespace(values), _EXACT_TENS[values.dtype.itemsize]
    size = xp.where(xp.isfinite(values) & (values != 0), abs(values), 1)
    places = xp.clip(digits - 1 - xp.floor(xp.log10(size)), -most, most).astype(np.int32)
    tens = np.array([10**power for power in range(most + 1)], values.dtype)
    return places, xp.asarray(tens)[abs(places)]


def radii(values: Any) -> Any:
    """How far from each value the number that it stands for may lie."""
    xp, info = namespace(values), np.finfo(values.dtype)
    values = xp.where(xp.isfinite(values), abs(values), 0)
    places, ten = _places(values, _DIGITS[values.dtype.itemsize])
    # A number with k binary places has k decimal places too.
    shifted = xp.ldexp(values, xp.maximum(places, 0))
    is_whole = (shifted == xp.floor(shifted)) & (values < 2.0 ** (info.nmant + 1))
    is_exact = is_whole | ((places < 0) & (xp.fmod(values, ten) == 0))
    half_ulp = xp.ldexp(xp.full_like(values, info.eps / 4), xp.frexp(values)[1])
    return xp.where(is_exact, 0, half_ulp)


def radii_in_float32(values: np.ndarray) -> np.ndarray:
    """For float64 values that look as if they were rounded to float32, their radii there."""
    with np.errstate(all="ignore"):
        narrow = values.astype(np.float32)
        is_rounded = (narrow == values) & (values != np.floor(values)) & ~_is_binary(values)
        return np.where(is_rounded, radii(narrow), 0).astype(values.dtype)


def _is_binary(values: Any) -> Any:
    leading = namespace(values).frexp(values)[0] * 2**_FEW_BITS
    return ~(leading > namespace(values).floor(leading))


def outward(lower: Any, upper: Any) -> tuple[Any, Any]:
    """Limits that hold all the numbers which these stand for. It is quicker than `radii`."""
    xp, info = namespace((lower, upper)), np.finfo(lower.dtype)

    def step(limit: Any) -> Any:
        is_whole = (limit == xp.floor(limit)) & (abs(limit) < 2.0 ** (info.nmant + 1))
        return xp.where(is_whole | xp.isinf(limit), 0, abs(limit) * info.eps)

    return lower - step(lower), upper + step(upper)


def retyped(values: Any, *, together: bool) -> Any:
    """Decimals that were rounded to float32 and then widened, as float64 would have held them.

    JAX makes such constants unless x64 is on. With `together`, the array changes only if all of it
    is such decimals, since some entries of measured data are so by chance.
    """
    if values.dtype != np.float64:
        return values
    xp = namespace(values)
    with np.errstate(all="ignore"):
        places, ten = _places(values, _DIGITS_KEPT_BY_FLOAT32)
        decimal = xp.where(places > 0, xp.rint(values * ten) / ten, values)
        is_narrowed = decimal.astype(np.float32).astype(np.float64) == values
        is_binary = _is_binary(values)
    fits = is_narrowed | is_binary
    return xp.where((fits.all() if together else fits) & ~is_binary, decimal, values)


@functools.lru_cache(2**16)
def as_typed(value: float, dtype: np.dtype) -> Fraction | None:
    """The short decimal or the simple fraction that rounds to this value, if there is one."""
    text = np.format_float_scientific(dtype.type(value), unique=True)
    digits = sum(map(str.isdigit, text.partition("e")[0]))
    if digits <= _DIGITS_TYPED[dtype.itemsize]:
        return Fraction(text)
    fraction = Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)
    # Most large floats are near some such fraction.
    chance = fraction.denominator**2 * abs(value) * float(np.finfo(dtype).eps)
    return fraction if dtype.type(float(fraction)) == value and chance < _CHANCE else None
