"""Rules for roots, real powers, exponentials, and trigonometric and hyperbolic functions."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from jaxopt_bb.arrays.host import Array, larger, smaller, traced_once, where_rarely, xp
from jaxopt_bb.intervals import arithmetic
from jaxopt_bb.intervals.interval import (
    MAY_BE_UNDEFINED,
    MAY_JUMP,
    UNDEFINED,
    Interval,
    flaw_where,
    worst,
)
from jaxopt_bb.intervals.rounding import ARITHMETIC, PHASE, down, margin, precision, up

_BELOW_PI = 3
_EVERYWHERE = (-math.inf, math.inf)
_SINE_COEFFICIENTS = [math.tau**power / math.factorial(power) for power in range(21, 0, -2)]
# The last power of each Taylor series, by the bytes of a float. The first term that is left out is
# below a tenth of an ulp.
_LAST_POWER_OF_ATAN, _LAST_POWER_OF_SINE = {8: 41, 4: 19}, {8: 21, 4: 13}
_CREST, _TROUGH = 0.25, 0.75  # where the sine has them, in turns
# NumPy finds both ends of up to this many sines in one pass. With more, calls hardly count.
_MOST_IN_ONE_PASS = 4096


@dataclasses.dataclass(frozen=True)
class Monotone:
    """The rule for a function that only rises, or only falls, on its domain."""

    name: str
    function: Callable[[Array], Array]
    domain: tuple[float, float] = _EVERYWHERE
    image: tuple[float, float] = _EVERYWHERE
    root: float | None = None  # where it changes sign, so that signs survive the rounding
    falls: bool = False
    poles: bool = False  # it is infinite at the ends of its domain

    def __call__(self, x: Interval) -> Interval:
        first, last = self.domain
        ends = [_clipped(x.low, self.domain), _clipped(x.high, self.domain)]
        start, stop = ends[::-1] if self.falls else ends
        ulps = margin(self.name, x.low.dtype)
        least = self.function(start)
        most = least if start is stop else self.function(stop)
        low = down(least, ulps, self.root is not None and start >= self.root)
        high = up(most, ulps, self.root is not None and stop <= self.root)
        flaw = x.flaw
        if self.domain != _EVERYWHERE:
            leaves = x.low <= first if self.poles else x.low < first
            if last < math.inf:
                leaves |= x.high >= last if self.poles else x.high > last
            outside = flaw_where((x.high < first) | (x.low > last), UNDEFINED, low)
            flaw = worst(flaw, flaw_where(leaves, MAY_BE_UNDEFINED, low), outside)
        return Interval(_clipped(low, self.image), _clipped(high, self.image), flaw)


def _clipped(x: Array, ends: tuple[float, float]) -> Array:
    x = larger(x, ends[0]) if ends[0] > -math.inf else x
    return smaller(x, ends[1]) if ends[1] < math.inf else x


def holds(x: Interval, place: float) -> Array:
    """Whether x may hold the number that this is the rounding of."""
    slack = abs(place) * ARITHMETIC * precision(x.low.dtype).eps
    return (x.low <= place + slack) & (x.high >= place - slack)


def angle(y: Array, x: Array) -> Array:
    """atan2(y, x) by our own series, because XLA's is miscompiled for 512-bit vectors."""
    near, far = smaller(xp.abs(x), xp.abs(y)), larger(xp.abs(x), xp.abs(y))
    ratio = xp.where(near < far, near / far, xp.sign(far))
    # Measured from the nearer of an axis and a diagonal, the tangent is at most tan(pi / 8).
    diagonal = ratio > math.tan(math.pi / 8)
    tangent = xp.where(diagonal, (ratio - 1) / (ratio + 1), ratio)
    last = _LAST_POWER_OF_ATAN[max(x.dtype.itemsize, 4)]
    series, squared = xp.zeros_like(tangent), tangent * tangent
    for power in range(last, 0, -2):
        series = 1 / power - series * squared
    found = tangent * series
    found = xp.where(diagonal, math.pi / 4 + found, found)
    found = xp.where(xp.abs(y) > xp.abs(x), math.pi / 2 - found, found)
    found = xp.where(x < 0, math.pi - found, found)
    return xp.where(y < 0, -found, found)


def cosh(x: Interval) -> Interval:
    return Monotone("cosh", xp.cosh, image=(1, math.inf))(arithmetic.absolute(x))


@traced_once()
def sine_of_turns(turns: Array) -> Array:
    """sin(2 pi turns) for |turns| <= 1/4. Unlike XLA:CPU's own sine, this is vectorized."""
    last = _LAST_POWER_OF_SINE[max(turns.dtype.itemsize, 4)]
    (series, *others), squared = _SINE_COEFFICIENTS[-(last + 1) // 2 :], turns * turns
    for coefficient in others:
        series = coefficient - series * squared
    return turns * series


def _wave(x: Interval, phase: float) -> Interval:
    """sin(x + 2 pi phase). Each end follows from the distance to a crest or a trough."""
    eps = precision(x.low.dtype).eps
    first, span = x.low * (1 / math.tau), (x.high - x.low) * (1 / math.tau)
    slack = PHASE * eps * (xp.abs(first) + span + 1)

    def height(shift: Array) -> Array:
        past = first + shift
        past = past - xp.floor(past)
        # An infinite end makes `past` NaN, and so the distance 0.
        distance = larger(smaller(past, 1 - past - span) - slack, 0)
        return smaller(sine_of_turns(0.25 - distance) + margin("sin", first.dtype) * eps, 1)

    shifts = phase - _TROUGH, phase - _CREST
    if xp.is_numpy and span.size <= _MOST_IN_ONE_PASS:
        depth, top = height(np.array(shifts, first.dtype).reshape(2, *[1] * span.ndim))
        return Interval(-depth, top, x.flaw)
    return Interval(-height(shifts[0]), height(shifts[1]), x.flaw)


def sin(x: Interval) -> Interval:
    """It keeps its sign beside 0, so that a slope which vanishes on a face there has a sign."""
    found = _wave(x, 0.0)
    low = where_rarely((x.low == 0) & (x.high < _BELOW_PI), 0, found.low)
    high = where_rarely((x.high == 0) & (x.low > -_BELOW_PI), 0, found.high)
    return Interval(low, high, x.flaw)


cos = functools.partial(_wave, phase=0.25)


def tan(x: Interval) -> Interval:
    cosine, ulps = cos(x), margin("tan", x.low.dtype)
    pole = (cosine.low <= 0) & (cosine.high >= 0)
    low = xp.where(pole, -np.inf, down(xp.tan(x.low), ulps))
    high = xp.where(pole, np.inf, up(xp.tan(x.high), ulps))
    return Interval(low, high, worst(x.flaw, flaw_where(pole, MAY_BE_UNDEFINED, low)))


def atan2(y: Interval, x: Interval) -> Interval:
    # Off the cut along the negative x axis, the extreme angles are at corners.
    cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0)
    angles = [angle(a, b) for a in (y.low, y.high) for b in (x.low, x.high)]
    ulps = margin("atan", x.low.dtype)
    low = down(xp.where(cut, -math.pi, functools.reduce(smaller, angles)), ulps)
    high = up(xp.where(cut, math.pi, functools.reduce(larger, angles)), ulps)
    return Interval(low, high, worst(x.flaw, y.flaw, flaw_where(cut, MAY_JUMP, low)))


def _positive_power(least: Array, most: Array, y: Interval) -> tuple[Array, Array]:
    corners = [xp.power(base, exponent) for base in (least, most) for exponent in (y.low, y.high)]
    ulps = margin("pow", least.dtype)
    low, high = functools.reduce(smaller, corners), functools.reduce(larger, corners)
    return down(low, ulps, True), up(high, ulps)


def power(x: Interval, y: Interval) -> Interval:
    """A negative base has a power only where the exponent is whole, or the base is -inf."""
    right = x.high >= 0
    has_whole = xp.floor(y.high) >= y.low
    has_odd = 2 * xp.floor((y.high - 1) / 2) + 1 >= y.low
    is_minus_zero = (x.magnitude == 0) & xp.signbit(x.low)
    left = ((x.low < 0) & has_whole) | (x.low == -np.inf) | (is_minus_zero & has_odd)
    thin = (y.low == y.high) & has_whole
    even = thin & (xp.floor(y.low / 2) == y.low / 2)
    low, high = _positive_power(larger(x.low, 0), larger(x.high, 0), y)
    left_least, left_most = _positive_power(larger(-x.high, 0), larger(-x.low, 0), y)
    left_low = xp.where(even | ~has_odd, left_least, -left_most)
    left_high = xp.where(thin & ~even, -left_least, left_most)
    low = xp.where(left, xp.where(right, smaller(low, left_low), left_low), low)
    high = xp.where(left, xp.where(right, larger(high, left_high), left_high), high)

    holes = ((x.low < 0) & ~(left & thin)) | (
        (x.low <= 0) & right & (y.low <= 0) & (y.magnitude > 0)
    )
    flaw = worst(
        flaw_where(holes, MAY_BE_UNDEFINED, low), flaw_where(~left & ~right, UNDEFINED, low)
    )
    assert flaw is not None
    if (inherited := worst(x.flaw, y.flaw)) is not None:
        # NaN to the power 0 is 1, and so is 1 to the power NaN.
        one = ((x.flaws > MAY_JUMP) & (y.mignitude == 0)) | (
            (y.flaws > MAY_JUMP) & (x.low <= 1) & (x.high >= 1)
        )
        low, high = xp.where(one, smaller(low, 1), low), xp.where(one, larger(high, 1), high)
        flaw = xp.where(one, MAY_BE_UNDEFINED, larger(flaw, inherited))
    return Interval(low, high, flaw)
