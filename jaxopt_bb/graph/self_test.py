"""Measure how much of each rounding margin this device and NumPy use.

The reference is NumPy's extended precision where the platform has it and the C library's double
precision otherwise. Either is far more accurate than the margins are wide. For special functions it
is SciPy's, which in float64 checks the device alone.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.special

from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.graph import special
from jaxopt_bb.graph.lowering import special_calls
from jaxopt_bb.graph.operations import MONOTONE
from jaxopt_bb.intervals import arithmetic, elementary, matrices
from jaxopt_bb.intervals.interval import Interval
from jaxopt_bb.runtime import backend

_SAMPLES = 8192
_SHAPES = (1e-3, 1e3)
_NUMPY_NAMES = {
    name: "arc" + name[1:] for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")
}


def _by_scipy(name: str) -> Callable[..., Any]:
    def function(*operands: np.ndarray) -> np.ndarray:
        with on_host():
            return getattr(scipy.special, name)(*(x.astype(float) for x in operands))

    return function


_REFERENCES: dict[str, Callable[..., Any]] = {
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "erf": lambda x: np.vectorize(math.erf)(x.astype(float)),
    "erfc": lambda x: np.vectorize(math.erfc)(x.astype(float)),
    "lgamma": _by_scipy("gammaln"),
    "digamma": _by_scipy("digamma"),
    "erf_inv": _by_scipy("erfinv"),
    **{own.name: _by_scipy(own.name) for own in special.OF_FITTED},
    "bessel_i0e": _by_scipy("i0e"),
    "bessel_i1e": _by_scipy("i1e"),
    "zeta": lambda x: _by_scipy("zeta")(np.full_like(x, 2), x),
    "igamma": _by_scipy("gammainc"),
    "igammac": _by_scipy("gammaincc"),
    "betainc": _by_scipy("betainc"),
    "pow": np.power,
    "atan2": np.arctan2,
}
_UNARY: dict[str, Callable[..., Interval]] = {
    **{name: operation.enclosure for name, operation in MONOTONE.items()},
    **{name: getattr(elementary, name) for name in ("sin", "cos", "tan", "cosh")},
    "reciprocal": arithmetic.reciprocal,
}
_BINARY: dict[str, Callable[..., Interval]] = {
    "add": arithmetic.add,
    "multiply": arithmetic.mul,
    "divide": arithmetic.div,
    "pow": elementary.power,
    "atan2": elementary.atan2,
}
_SPECIAL: dict[str, Callable[..., Interval]] = {
    **{own.name: own.enclosure for own in special.OF_PRIMITIVE.values()},
    "zeta": special.zeta(2).enclosure,
}


def _arguments(dtype: np.dtype) -> np.ndarray:
    """Numbers of every size and both signs, denser where functions change their formula."""
    rng, count = np.random.default_rng(0), _SAMPLES // 4
    digits, largest = np.finfo(dtype).precision, np.finfo(dtype).maxexp * 0.29
    sizes = [
        10 ** rng.uniform(-largest, largest, count),
        10 ** rng.uniform(-2, 3, count),
        rng.uniform(0, 3, count),
    ]
    near_one = 1 + rng.choice([-1, 1], count) * 10 ** rng.uniform(-digits, 0, count)
    return (np.concatenate([*sizes, near_one]) * rng.choice([-1, 1], _SAMPLES)).astype(dtype)


def _enclose_points(rule: Callable[..., Interval], *ends: Any) -> tuple[Any, Any]:
    return rule(*map(Interval, ends[::2], ends[1::2]))[:2]


def _share_used(truth: np.ndarray, ends: tuple[Any, Any]) -> float:
    low, high = (np.asarray(end, np.longdouble) for end in ends)
    # An end that was clipped to the function's range says nothing about the margin.
    clipped = np.isin(low, (-1, 0, 1)) | np.isin(high, (-1, 0, 1, 2))
    share = np.where(clipped, 0, np.abs((truth - low) - (high - truth)) / (high - low))
    share = np.where((truth < low) | (truth > high), np.fmax(share, 1), share)
    return float(np.minimum(share[np.isfinite(truth) & ~np.isnan(share)].max(), 1e9))


def _enclose_product(weights: Any, x: Any) -> tuple[Any, Any]:
    return matrices.product(matrices.Matrix.of(weights), Interval(x, x))[:2]


def _share_of_products(dtype: np.dtype) -> float:
    """A device that multiplies matrices with fewer digits than it is asked for shows here."""
    rng = np.random.default_rng(3)
    weights, x = (rng.uniform(1, 2, shape).astype(dtype) for shape in ((128, 64), (64, 128)))
    lowered = jax.jit(_enclose_product).lower(weights, x)
    found = [lowered.compile(options)(weights, x) for options in backend.all_compiler_options()]
    with on_host():
        truth = weights.astype(np.longdouble) @ x.astype(np.longdouble)
        return max(_share_used(truth, ends) for ends in [*found, _enclose_product(weights, x)])


def measure_margins(dtype: np.dtype) -> dict[str, float]:
    """For each rule, the largest error seen over its margin. At 1 or more the rule is unsound.

    The compiler's options change the code of a function, so every set that is in use is tried.
    So is NumPy, on which every eager search starts.
    """
    x = _arguments(dtype)
    y = np.random.default_rng(1).permutation(x)
    shares = {"matrix product": _share_of_products(dtype)}
    # An incomplete function is of interest near the middle of its distribution.
    a, b = np.clip(abs(x), *_SHAPES), np.clip(abs(y), *_SHAPES)
    near = np.random.default_rng(2).uniform(0.8, 1, x.size).astype(dtype)
    of_special = dict.fromkeys(("igamma", "igammac"), (a, a * near)) | {
        "betainc": (a, b, a / (a + b) * near)
    }
    fitted = {
        own.name: own.enclosure for own in special.OF_FITTED if special_calls.is_replaced(own.name)
    }
    for name, rule in (_UNARY | _BINARY | _SPECIAL | fitted).items():
        operands = of_special.get(
            name, (abs(x),) if name in _SPECIAL else (x, y) if name in _BINARY else (x,)
        )
        ends = [v for v in operands for _ in "lh"]
        lowered = jax.jit(functools.partial(_enclose_points, rule)).lower(*ends)
        reference = _REFERENCES.get(name) or getattr(np, _NUMPY_NAMES.get(name, name))
        found = [lowered.compile(options)(*ends) for options in backend.all_compiler_options()]
        with on_host():
            found.append(_enclose_points(rule, *(end.copy() for end in ends)))
            truth = reference(*(v.astype(np.longdouble) for v in operands))
            shares[name] = max(_share_used(truth, enclosed) for enclosed in found)
    return shares
