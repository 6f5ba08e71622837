"""Numbers of two words hold the exact result, as fractions and mpmath compute it."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest

from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.intervals import many_digits, precise
from jaxopt_bb.intervals.interval import Interval
from jaxopt_bb.intervals.precise import Words

COUNT = 200
dtypes = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def words(x):
    return Words.of(Interval(x, x))


def exact(x):
    return np.array([Fraction(float(entry)) for entry in np.asarray(x)])


def operands(dtype, decades):
    generator = np.random.default_rng(0)
    sizes = 10.0 ** generator.uniform(-decades, decades, (3, COUNT))
    a, b, c = (generator.normal(size=(3, COUNT)) * sizes).astype(dtype)
    # In every other lane the product nearly cancels.
    with np.errstate(all="ignore"):
        return a, b, np.where((np.arange(COUNT) % 2) & np.isfinite(a * b), -a * b, c)


def expression(a, b, c):
    a, b, c = map(words, (a, b, c))
    return precise.div(precise.add(precise.mul(a, b), c), precise.whole_power(b, 3))


@dtypes
@pytest.mark.parametrize("share_of_range", [0.02, 0.4])
def test_arithmetic_holds_the_exact_result(on_backend, dtype, share_of_range):
    a, b, c = operands(dtype, share_of_range * np.log10(np.finfo(dtype).max))
    head, tail, error, _ = map(np.asarray, on_backend(expression)(a, b, c))
    truth, known = (exact(a) * exact(b) + exact(c)) / exact(b) ** 3, error < np.inf
    assert (
        abs(truth[known] - exact(head[known]) - exact(tail[known])) <= exact(error[known])
    ).all()
    assert known.sum() > COUNT / 5
    if share_of_range < 0.1:
        assert (error <= np.finfo(dtype).eps ** 1.3 * (abs(a * b) + abs(c)) / abs(b) ** 3).all()


@dtypes
def test_a_sum_of_whole_numbers_has_no_error(on_backend, dtype):
    terms = np.array([100001] + [100000] * 9 + [-1e6], dtype)[:, None]
    low, high = on_backend(lambda x: precise.total([(words(x), 0)]).range[:2])(terms)
    assert low == 1 == high


@dtypes
@pytest.mark.parametrize("name", many_digits.FUNCTIONS)
def test_functions_to_all_digits(name, dtype):
    truths = {"exp2": lambda x: 2**x, "log2": lambda x: mpmath.log(x, 2), "pow": mpmath.power}
    truth = truths.get(name) or getattr(mpmath, name)
    given = np.random.default_rng(1).uniform(0.1, 5, (1 + (name == "pow"), 20)).astype(dtype)
    with on_host():
        found = many_digits.applied(many_digits.FUNCTIONS[name], list(map(words, given)))
    with mpmath.workprec(200):
        for x, head, tail, error in zip(
            given.T.tolist(), *np.array(found[:3]).tolist(), strict=True
        ):
            assert abs(truth(*map(mpmath.mpf, x)) - head - tail) <= error
            assert error < np.finfo(dtype).eps ** 1.5 * abs(head)
