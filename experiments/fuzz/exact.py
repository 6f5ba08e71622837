"""The meaning of a formula in real arithmetic, by mpmath's intervals and without the library.

A formula is Python over `x` and a few functions of `jnp`. A reading says what its numbers mean.
"""

import ast
import functools
import types
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import mpmath
import numpy as np

iv = mpmath.MPIntervalContext()
iv.prec = 256

Reading = Callable[[float], Any]  # the interval for a number in the text


def as_typed(number: float) -> Any:
    return iv.mpf(repr(float(number)))


def as_stored(dtype: np.dtype, number: float) -> Any:
    return iv.mpf(float(dtype.type(number)))


def as_rounded(dtype: np.dtype, number: float) -> Any:
    """All that rounds to the stored number, unless that is what was typed."""
    stored = dtype.type(number)
    if np.isinf(stored) or Fraction(repr(float(number))) == Fraction(float(stored)):
        return iv.mpf(float(stored))
    return float(stored) + iv.mpf([-0.5, 0.5]) * abs(float(np.spacing(stored)))


def _rising(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def enclosed(value: Any) -> Any:
        with mpmath.workprec(iv.prec):
            return iv.mpf([function(mpmath.mpf(end)) for end in (value.a, value.b)])

    return enclosed


def _from_zero(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """On the part of an interval where the function is defined, if there is one."""
    return lambda value: function(iv.mpf([0, value.b]) if 0 in value else value)


def _array(entries: Sequence[Any]) -> np.ndarray:
    return np.array(entries, object)


_ELEMENTWISE = {
    "abs": abs,
    "exp": iv.exp,
    "log": _from_zero(iv.log),
    "sqrt": _from_zero(iv.sqrt),
    "sin": iv.sin,
    "ceil": _rising(mpmath.ceil),
    "floor": _rising(mpmath.floor),
    "sign": _rising(mpmath.sign),
}
_JNP = types.SimpleNamespace(
    array=_array,
    hstack=np.hstack,
    sum=np.sum,
    **{name: np.frompyfunc(function, 1, 1) for name, function in _ELEMENTWISE.items()},
)


class _ReadNumbers(ast.NodeTransformer):
    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        is_number = isinstance(node.value, float)  # Integers are indices and exponents.
        return ast.Call(ast.Name("read", ast.Load()), [node], []) if is_number else node


@functools.lru_cache(maxsize=16)
def _code(text: str) -> types.CodeType:
    tree = _ReadNumbers().visit(ast.parse(text, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def enclosures(text: str, x: Sequence[Any], reading: Reading) -> list[Any] | None:
    """One for each entry of the formula. None if it leaves the real numbers."""
    try:
        value = eval(_code(text), {"x": _array(x), "jnp": _JNP, "read": reading, "inf": iv.inf})
    except mpmath.libmp.ComplexResult:
        return None
    return [iv.mpf(entry) for entry in np.ravel(value)]


def has_inexact_numbers(text: str, dtype: np.dtype) -> bool:
    numbers = (node.value for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Constant))
    return any(as_rounded(dtype, n).delta > 0 for n in numbers if isinstance(n, float))


def is_sharp(value: Any) -> bool:
    """Whether the interval is a finite number, but for mpmath's rounding."""
    return bool(abs(value).b < iv.inf and value.delta.b <= (1 + abs(value).a) * 2.0**-200)
