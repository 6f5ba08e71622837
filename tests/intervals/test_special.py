"""Special functions and whole formulas against mpmath: values, slopes, and the margins' reserve."""

import functools

import jax
import mpmath as mp
import numpy as np
import pytest

from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.graph import special
from jaxopt_bb.graph.evaluation.lone import derivatives_of
from jaxopt_bb.graph.forms import twins
from jaxopt_bb.graph.lowering.special_calls import is_replaced
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.interval import CONTINUOUS, Interval

LANES = 150
FITTED = [own.name for own in special.OF_FITTED]


def sizes(least, most, *, signed=False):
    def draw(rng):
        decades = np.where(
            rng.random(LANES) < 0.5,
            rng.uniform(least, most, LANES),
            rng.uniform(-1, min(most, 1), LANES),
        )
        return 10**decades * (rng.choice([-1, 1], LANES) if signed else 1)

    return draw


def in_unit(rng):
    near = 10 ** rng.uniform(-15, 0, LANES)
    return np.choose(rng.integers(3, size=LANES), [near, 1 - near, rng.random(LANES)])


def scaled_bessel(order):
    return lambda x: mp.besseli(order, x) * mp.exp(-abs(x))


def scaled_erfc(x):
    return mp.erfc(x) * mp.exp(x * x)


def log_ndtr(x):
    return mp.log1p(-mp.ncdf(-x)) if x > 0 else mp.log(mp.ncdf(x))


def ndtri(p):
    return mp.sqrt(2) * mp.erfinv(2 * p - 1) if p >= 0 else mp.mpc(mp.nan)


def sinc(order):
    return lambda x: mp.diff(mp.sinc, x, order)


def zeta(order):
    return lambda x: abs(mp.psi(order - 1, x)) / mp.factorial(order - 1)


RULES, ANY, SHAPE = special.OF_PRIMITIVE, sizes(-20, 20, signed=True), sizes(-5, 3)
CASES = {
    "lgamma": (special.LGAMMA, lambda x: mp.re(mp.loggamma(x)), ANY),
    "digamma": (special.DIGAMMA, mp.digamma, sizes(-20, 4, signed=True)),
    **{f"zeta {k}": (special.zeta(k), zeta(k), sizes(-3, 25)) for k in (2, 3, 11)},
    "erf_inv": (special.ERF_INV, mp.erfinv, in_unit),
    "erfcx": (special.ERFCX, scaled_erfc, sizes(-9, 1.4, signed=True)),
    "log_ndtr": (special.LOG_NDTR, log_ndtr, sizes(-9, 3, signed=True)),
    "ndtri": (special.NDTRI, ndtri, in_unit),
    "i0e": (special.I0E, scaled_bessel(0), ANY),
    "i1e": (special.I1E, scaled_bessel(1), ANY),
    **{f"sinc {k}": (special.sinc(k), sinc(k), sizes(-9, 5, signed=True)) for k in range(3)},
    "igamma": (
        RULES["igamma"],
        lambda a, x: mp.gammainc(a, 0, x, regularized=True),
        SHAPE,
        sizes(-9, 3),
    ),
    "igammac": (
        RULES["igammac"],
        lambda a, x: mp.gammainc(a, x, regularized=True),
        SHAPE,
        sizes(-9, 3),
    ),
    "betainc": (
        RULES["regularized_incomplete_beta"],
        lambda a, b, x: mp.betainc(a, b, 0, x, regularized=True),
        *(SHAPE, SHAPE, in_unit),
    ),
    "xlogx": (twins.XLOGX, lambda x: x * mp.log(x), sizes(-30, 30)),
    "share": (twins.SHARE, lambda x, y: x / (x + y), ANY, ANY),
    "logaddexp": (
        twins.LOGADDEXP,
        lambda x, y: max(x, y) + mp.log1p(mp.exp(-abs(x - y))),
        *[sizes(-9, 3, signed=True)] * 2,
    ),
    "cubic": (
        twins.polynomial(3),
        lambda x, a, b, c: x * (a + x * (b + x * c)),
        *[sizes(-5, 5, signed=True)] * 4,
    ),
}


@functools.cache
def sample(name, dtype):
    """Points as [operand, lane], and the true values, which are None at a pole."""
    _, truth, *draws = CASES[name]
    rng = np.random.default_rng(0)
    points = np.array([draw(rng) for draw in draws]).astype(dtype)
    if len(draws) > 1 and "gamma" in name:
        points[1, ::2] = points[0, ::2] * rng.uniform(0.8, 1.25, LANES // 2)
    if name == "betainc":
        points[2, ::2] = (points[0] / (points[0] + points[1]))[::2] * rng.uniform(
            0.9, 1, LANES // 2
        )

    def value(point):
        try:
            found = truth(*(mp.mpf(float(x)) for x in point))
        except (ValueError, ZeroDivisionError):
            return None
        return found if mp.isfinite(found) else None

    with mp.workdps(50):
        return points, [value(point) for point in points.T]


def enclosed(name, low, high, *, compiled):
    def ends(low, high):
        return CASES[name][0].enclosure(*map(Interval, low, high))[:2]

    if compiled:
        return jax.device_get(jax.jit(ends)(low, high))
    with on_host():
        return ends(low, high.copy())


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rules_hold_the_true_value_with_a_quarter_of_their_margins(dtype, compiled, monkeypatch):
    for name in (
        "lgamma",
        "digamma",
        "zeta",
        "erf_inv",
        *FITTED,
        "bessel_i0e",
        "bessel_i1e",
        "sinc",
        "igamma",
        "igammac",
        "betainc",
    ):
        monkeypatch.setitem(rounding.MARGINS, name, tuple(m // 4 for m in rounding.MARGINS[name]))
    for name in CASES:
        if compiled and name in FITTED and not is_replaced(name):
            continue
        points, values = sample(name, dtype)
        reach = (
            np.random.default_rng(1).choice([0, 0, 1e-4, 0.3, 3], (2, *points.shape)).astype(dtype)
        )
        lower, upper = (
            np.hstack([points, points + sign * own * abs(points)])
            for sign, own in zip((-1, 1), reach, strict=True)
        )
        low, high = enclosed(name, lower, upper, compiled=compiled)
        assert not np.isnan([low, high]).any(), name
        for lane, value in enumerate(values * 2):
            assert value is None or float(low[lane]) <= value <= float(high[lane]), (
                name,
                lower[:, lane],
                upper[:, lane],
            )
        with np.errstate(all="ignore"):
            widths = ((high - low) / (1 + abs(high)))[:LANES]
        assert np.nanmedian(widths) < 4000 * np.finfo(dtype).eps, name


@pytest.mark.parametrize("name", CASES)
def test_slopes_hold_the_true_derivatives(name):
    operation, truth, *draws = CASES[name]
    points = np.random.default_rng(2).uniform(0.1, 0.9, (len(draws), 6)) * (
        [[4]] * (len(draws) - 1) + [[1]]
    )
    varies = (True, *[name != "cubic"] * (len(draws) - 1))
    with on_host():
        found = derivatives_of(operation, varies).enclosed(
            [Interval(x - 1e-9, x + 1e-9) for x in points]
        )
    assert (found.flaw == CONTINUOUS).all()
    for k, slope in enumerate(own for own in found.slopes if own is not None):
        for lane, point in enumerate(points.T.tolist()):
            with mp.workdps(30):
                true = mp.diff(truth, point, [int(j == k) for j in range(len(point))])
            assert slope.low[lane] <= true <= slope.high[lane]
            assert slope.high[lane] - slope.low[lane] < 0.01 * (1 + abs(true))


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if len(case) == 3])
@pytest.mark.parametrize("zero", [0.0, -0.0])
def test_an_end_may_be_a_zero_of_either_sign(name, zero):
    low, high = enclosed(name, np.array([[-0.5, zero]]), np.array([[zero, 0.5]]), compiled=False)
    for lane, x in enumerate((-0.25, 0.25)):
        value = CASES[name][1](mp.mpf(x))
        assert isinstance(value, mp.mpc) or low[lane] <= value <= high[lane]
