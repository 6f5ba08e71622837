"""Numbers with twice the digits, which tell whether a point meets a constraint exactly.

An interval is widened by every operation, so it cannot show that 3 + 4 <= 7. Here a number is the
sum of two floats, and has an error only if digits were really lost. Every product that is kept is
exact, and so is every sum, in any order. So XLA may fuse and reorder them as it likes.

A number also has a *play*: how far, to first order, it moves either way if each use of a decimal in
it is read as another number that rounds to the same float.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxopt_bb.arrays.barriers import fenced
from jaxopt_bb.arrays.host import Array, larger, smaller, xp
from jaxopt_bb.intervals import arithmetic
from jaxopt_bb.intervals.interval import Interval
from jaxopt_bb.intervals.rounding import DOUBLE_WORD, above_sum, down, precision, up

# Play passes through a divisor or a root only while it is below this share of the operand.
_FIRST_ORDER = 1e-3


class Words(NamedTuple):
    """A number within `error` of head + tail. Where nothing is known, that error is infinite."""

    head: Array
    tail: Array
    error: Array
    play: Array

    @classmethod
    def of(cls, x: Interval, play: Array | int = 0) -> "Words":
        middle = xp.where(x.low == x.high, x.low, x.low / 2 + x.high / 2)
        is_kept = (abs(middle) >= _least(middle)) & (x.magnitude < _most(middle))
        head = xp.where(is_kept, middle, 0)
        error = _raised(larger(x.high - head, head - x.low))
        error = xp.where((x.low == head) & (x.high == head), 0, larger(error, _tiny(head)))
        zero = xp.zeros_like(head)
        return cls(head, zero, xp.where(x.magnitude < _most(head), error, np.inf), zero + play)

    @property
    def range(self) -> Interval:
        """Exact if the number is one float, and on the right side of the head."""
        lowest, highest = self.tail - self.error, self.tail + self.error
        low = xp.where(self.tail >= self.error, self.head, down(self.head + down(lowest)))
        high = xp.where(-self.tail >= self.error, self.head, up(self.head + up(highest)))
        return Interval(low, high)

    def negated(self) -> "Words":
        return self._replace(head=-self.head, tail=-self.tail)


class Precise(NamedTuple):
    """The words, and an interval for what they cannot hold: infinities, tiny numbers and flaws."""

    words: Words
    range: Interval

    @classmethod
    def of(cls, x: Interval, play: Array | int = 0) -> "Precise":
        return cls(Words.of(x, play), Interval(x.low, x.high, x.flaws))

    @classmethod
    def of_both(cls, words: Words, plain: Interval) -> "Precise":
        is_known = (words.error < np.inf) & (abs(words.head) < _most(words.head))
        pairs = zip(words, Words.of(plain), strict=True)
        words = Words(*(xp.where(is_known, kept, other) for kept, other in pairs))
        low, high, _ = words.range
        return cls(words, Interval(larger(low, plain.low), smaller(high, plain.high), plain.flaws))

    def less(self, other: "Precise") -> "Precise":
        words = add(self.words, other.words.negated())
        return Precise.of_both(words, arithmetic.sub(self.range, other.range))


def _tiny(like: Array) -> float:
    return precision(like.dtype).tiny


def _least(like: Array) -> float:
    """From this size on, no digit of a number is subnormal, which XLA would flush to zero."""
    eps, tiny, _, _ = precision(like.dtype)
    return 2 * tiny / eps


def _most(like: Array) -> float:
    """Below this size, a sum of products does not overflow."""
    return precision(like.dtype).largest ** 0.45


def _raised(error: Array) -> Array:
    return error * (1 + DOUBLE_WORD * precision(error.dtype).eps)


def _with_bits(x: Array, dropped: int, *, rounds: bool) -> Array:
    """x without so many of its last bits."""
    word = np.dtype(f"int{8 * x.dtype.itemsize}")
    bits = x.view(word) if xp.is_numpy else lax.bitcast_convert_type(x, word)
    bits = (bits + word.type(rounds * 2 ** (dropped - 1))) & word.type(-(2**dropped))
    return bits.view(x.dtype) if xp.is_numpy else lax.bitcast_convert_type(bits, x.dtype)


def _total(terms: Array, error: Array, play: Array) -> Words:
    """The sum along the first axis. Rump, Ogita and Oishi's extraction is applied twice."""
    count, (eps, _, _, _) = len(terms), precision(terms.dtype)
    # Every reader must get the same power of two, so XLA may not compute it twice.
    size = fenced(abs(terms).sum(axis=0))
    coarse = 8 * _with_bits(size, np.finfo(size.dtype).nmant, rounds=False)
    fine = coarse * (eps * 2 ** count.bit_length())
    first = (coarse + terms) - coarse
    second = (fine + (terms - first)) - fine
    sums = fenced(xp.stack([first, second, abs((terms - first) - second)], axis=1).sum(axis=0))
    # Knuth's sum of two numbers, with its exact error.
    head = sums[0] + sums[1]
    taken = head - sums[0]
    tail = (sums[0] - (head - taken)) + (sums[1] - taken)
    words, lost = [], xp.where(sums[2] > 0, above_sum(sums[2], count), 0)
    for word in (head, tail):
        words.append(xp.where(abs(word) < _least(word), 0, word))
        lost += abs(word - words[-1])
    error = _raised(error + lost)
    return Words(words[0], words[1], xp.where(error < np.inf, error, np.inf), play)


def add(x: Words, y: Words) -> Words:
    terms = xp.stack(xp.broadcast_arrays(x.head, x.tail, y.head, y.tail))
    return _total(terms, x.error + y.error, x.play + y.play)


def total(parts: Sequence[tuple[Words, int]]) -> Words:
    """The sum of several arrays of terms, each given with the axis along which its terms lie."""
    head, tail, error, play = (
        xp.concatenate([xp.moveaxis(words[field], axis, 0) for words, axis in parts])
        for field in range(len(Words._fields))
    )
    lost = error.sum(axis=0)
    lost = xp.where(lost > 0, above_sum(lost, len(error)), 0)
    return _total(xp.concatenate([head, tail]), lost, play.sum(axis=0))


def _halves(x: Words) -> tuple[Array, Array]:
    """Three terms with half the digits each, and the error of their sum."""
    half = np.finfo(x.head.dtype).nmant // 2 + 1
    high, tail = (_with_bits(word, half, rounds=True) for word in (x.head, x.tail))
    return xp.stack([high, x.head - high, tail]), x.error + abs(x.tail - tail)


def mul(x: Words, y: Words) -> Words:
    (left, left_error), (right, right_error) = _halves(x), _halves(y)
    products, least = left[:, None] * right[None], _least(left)
    products = xp.where(abs(products) < least, 0, products)
    underflows = ((products == 0) & (left[:, None] != 0) & (right[None] != 0)).any(axis=(0, 1))
    x_size, y_size = abs(x.head), abs(y.head)
    error = left_error * (y_size + right_error) + x_size * right_error
    is_zero = ((x_size == 0) & (left_error == 0)) | ((y_size == 0) & (right_error == 0))
    underflows |= (left_error + right_error > 0) & ~is_zero
    error += underflows.astype(error.dtype) * (len(left) * len(right) * least)
    play = larger(x_size * y.play + y_size * x.play - x.play * y.play, 0)
    return _total(products.reshape(-1, *products.shape[2:]), error, play)


def whole_power(x: Words, exponent: int) -> Words:
    """A positive power."""
    if exponent == 1:
        return x
    half = whole_power(mul(x, x), exponent // 2)
    return mul(half, x) if exponent % 2 else half


def _as_words(estimate: Array) -> Words:
    """One float near the estimate, which is the same for every reader."""
    estimate = fenced(xp.where(abs(estimate) < _most(estimate), estimate, 0))
    return Words.of(Interval(estimate, estimate))._replace(error=xp.zeros_like(estimate))


def _corrected(estimate: Words, correction: Interval, play: Array) -> Words:
    return add(estimate, Words.of(correction))._replace(play=play)


def div(x: Words, y: Words) -> Words:
    quotient = _as_words(x.head / y.head)
    rest = add(x, mul(quotient, y).negated())
    play = xp.where(y.play < _FIRST_ORDER * abs(y.head), rest.play / abs(y.head), 0)
    correction = arithmetic.div(rest.range, y.range)
    found = _corrected(quotient, correction, play)
    return found._replace(error=xp.where(y.range.mignitude > 0, found.error, np.inf))


def sqrt(x: Words, plain: Interval) -> Words:
    """`plain` encloses the root. The root exceeds r by (x - r²) / (root + r)."""
    root = _as_words(xp.sqrt(x.head))
    rest = add(x, mul(root, root).negated())
    both = arithmetic.add(plain._replace(flaw=None), root.range)
    play = xp.where(x.play < _FIRST_ORDER * x.head, x.play / (2 * root.head), 0)
    found = _corrected(root, arithmetic.div(rest.range, both), play)
    return found._replace(error=xp.where(both.low > 0, found.error, np.inf))


def chosen(is_first: Array, is_second: Array, first: Words, second: Words) -> Words:
    """The first or the second. Where neither is chosen, nothing is known."""
    words = Words(*(xp.where(is_first, a, b) for a, b in zip(first, second, strict=True)))
    return words._replace(error=xp.where(is_first | is_second, words.error, np.inf))


def maximum(x: Words, y: Words) -> Words:
    lead = add(x, y.negated()).range
    found = chosen(lead.low >= 0, lead.high <= 0, x, y)
    # The other operand keeps it from moving down any further.
    return found._replace(play=smaller(found.play, lead.mignitude))


def absolute(x: Words) -> Words:
    low, high, _ = x.range
    found = chosen(low >= 0, high <= 0, x, x.negated())
    return found._replace(play=smaller(found.play, abs(x.head)))
