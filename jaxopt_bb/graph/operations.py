"""The table of scalar operations that a graph is made of.

An entry says all that is known about its operation: its value, its enclosure, its partial
derivatives, and how it treats zeros and infinities. Values and enclosures are written over `xp`.
Partial derivatives are new nodes, so the same table encloses them and differentiates them again.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.intervals import arithmetic, discrete, elementary, infinities, rounding, special
from jaxopt_bb.intervals.interval import Interval

# Takes the graph, the result's nodes and each operand's, and returns nodes or a number for each
# operand. The graph is called to add nodes, as in g(MUL, x, 2).
Partials = Callable[..., Sequence[Any]]


@dataclasses.dataclass(frozen=True, eq=False)
class Operation:
    name: str
    value: Callable[..., Array]
    enclosure: Callable[..., Interval]
    partials: Partials | None = None  # None for a function that only changes in steps
    cost: float = 1  # of the enclosure, in additions
    pole: int | None = None  # the operand that can make it infinite
    pole_is_signed: bool = False  # that infinity takes the sign of a zero
    indeterminate: Callable[..., Array] | None = None  # where infinite operands may make it NaN
    levels: bool = False  # it can be constant on a whole region, and so ignore a NaN
    flips_sign: bool = False  # it can turn 0.0 into -0.0
    has_kinks: bool = False  # its slope can jump, although it does not
    is_even: bool = False  # it is never -0.0
    exponent: int | None = None  # of a whole power
    is_twin: bool = False  # its two operands are formulas for one value


def _of_xp(name: str) -> Callable[..., Array]:
    return lambda *operands: getattr(xp, name)(*operands)


def _angle(y: Array, x: Array) -> Array:
    """The series alone would turn a NaN into a number."""
    return xp.where(xp.isnan(x) | xp.isnan(y), np.nan, elementary.angle(y, x))


def _as_number(test: Callable[..., Array]) -> Callable[..., Array]:
    return lambda *operands: test(*operands).astype(operands[0].dtype)


# Arithmetic.

NEG = Operation("neg", operator.neg, arithmetic.neg, lambda *_: [-1], cost=0, flips_sign=True)
ADD = Operation(
    "add", operator.add, arithmetic.add, lambda *_: [1, 1], indeterminate=infinities.are_opposed
)
SUB = Operation(
    "sub", operator.sub, arithmetic.sub, lambda *_: [1, -1], indeterminate=infinities.are_alike
)
# Any number of terms. They come as a list of arrays, each with the axis to add up.
SUM = Operation(
    "sum",
    lambda parts: functools.reduce(operator.add, (terms.sum(axis) for terms, axis in parts)),
    arithmetic.total,
)
MUL = Operation(
    "mul",
    operator.mul,
    arithmetic.mul,
    lambda g, out, x, y: [y, x],
    cost=2,
    indeterminate=infinities.are_zero_and_unbounded,
    flips_sign=True,
)
DIV = Operation(
    "div",
    operator.truediv,
    arithmetic.div,
    lambda g, out, x, y: [_over(g, y), g.chain(-1, g.chain(x, _over(g, y, 2)))],
    cost=3,
    pole=1,
    pole_is_signed=True,
    indeterminate=infinities.are_unbounded,
    flips_sign=True,
)


def _chain_value(weight: Array, partial: Array) -> Array:
    product = weight * partial
    if xp.is_numpy and not np.count_nonzero(product != product):
        return product
    return xp.where((weight == 0) | (partial == 0), 0, product)


def _chain(weight: Interval, partial: Interval) -> Interval:
    product = arithmetic.mul(weight, partial)
    if partial.flaw is None:
        return product
    is_unused = (weight.low == 0) & (weight.high == 0)
    return product._replace(flaw=xp.where(is_unused, weight.flaws, product.flaw))


# A product in the chain rule. A branch that is not taken has the weight zero, whatever it computes.
CHAIN = Operation(
    "chain",
    _chain_value,
    _chain,
    lambda g, out, weight, partial: [partial, weight],
    cost=2,
)


@functools.cache
def power(exponent: int) -> Operation:
    """A whole power."""

    def value(x: Array) -> Array:
        raised = arithmetic.whole_power(x, abs(exponent)) if exponent else xp.ones_like(x)
        return 1 / raised if exponent < 0 else raised

    def partials(g: Any, out: Any, x: Any) -> list[Any]:
        factor = exponent if float(np.float32(exponent)) == exponent else g(ROUNDED, exponent)
        return [g.chain(factor, x if exponent == 2 else g(power(exponent - 1), x))]

    return Operation(
        f"power {exponent}",
        value,
        functools.partial(arithmetic.integer_pow, y=exponent),
        partials if exponent else None,
        cost=3 if exponent < 0 else 1,
        pole=0 if exponent < 0 else None,
        pole_is_signed=exponent < 0 and exponent % 2 == 1,
        is_even=exponent % 2 == 0,
        exponent=exponent,
    )


SQUARE = power(2)
# The value of a variable that was substituted. Relaxations keep a column for it.
NAMED = Operation("named", lambda x: x, lambda x: x, lambda *_: [1], cost=0)
# A constant of a derivative, such as log(2), which no floating-point number equals.
ROUNDED = Operation(
    "rounded", lambda x: x, lambda x: Interval(rounding.down(x.low), rounding.up(x.high))
)


def _less_one(y: Interval) -> Interval:
    found = arithmetic.sub(y, Interval(*[xp.ones_like(y.low)] * 2))
    whole = rounding.precision(y.low.dtype).whole
    is_whole = (y.low == y.high) & (xp.floor(y.low) == y.low) & (abs(y.low) < whole)
    low, high = (xp.where(is_whole, y.low - 1, end) for end in (found.low, found.high))
    return Interval(low, high, y.flaw)


# An exponent less one. A whole one must stay whole, or a negative base would lose its power.
LESS_ONE = Operation("less one", lambda y: y - 1, _less_one, lambda *_: [1])
POW: Operation = Operation(
    "pow",
    _of_xp("power"),
    elementary.power,
    lambda g, out, x, y: [g.chain(y, g(POW, x, g(LESS_ONE, y))), g.chain(out, g(LOG, x))],
    cost=8,
    pole=0,
    pole_is_signed=True,
)


# Functions that only rise, or only fall.

_POSITIVE, _UNIT = (0, math.inf), (-1, 1)
MONOTONE: dict[str, Operation] = {}


def _monotone(
    name: str, slope: Callable[..., Any], function: Any = None, **shape: Any
) -> Operation:
    """`shape` holds the fields of `elementary.Monotone`. The margin is found under `name`."""
    rule = elementary.Monotone(name, function or _of_xp(name), **shape)
    MONOTONE[name] = Operation(
        name,
        rule.function,
        rule,
        lambda *nodes: [slope(*nodes)],
        cost=3,
        pole=0 if rule.poles else None,
        pole_is_signed=name == "rsqrt",
    )
    return MONOTONE[name]


def _over(g: Any, x: Any, exponent: int = 1) -> Any:
    return g(power(-exponent), x)


def _one_less_square(g: Any, x: Any) -> Any:
    return g(SUB, 1, g(SQUARE, x))


def _bell(g: Any, x: Any, sign: int) -> Any:
    return g.chain(g(ROUNDED, sign * 2 / math.sqrt(math.pi)), g(EXP, g(NEG, g(SQUARE, x))))


# Each slope takes the graph, the result y and the operand x.
_monotone(
    "sqrt", lambda g, y, x: g.chain(0.5, _over(g, y)), domain=_POSITIVE, image=_POSITIVE, root=0
)
RSQRT = _monotone(
    "rsqrt",
    lambda g, y, x: g.chain(-0.5, g(power(3), y)),
    lambda x: 1 / xp.sqrt(x),
    domain=_POSITIVE,
    image=_POSITIVE,
    falls=True,
    poles=True,
)
_monotone("cbrt", lambda g, y, x: g.chain(g(ROUNDED, 1 / 3), g(power(-2), y)), root=0)
EXP = _monotone("exp", lambda g, y, x: y, image=_POSITIVE)
_monotone("exp2", lambda g, y, x: g.chain(g(ROUNDED, math.log(2)), y), image=_POSITIVE)
_monotone("expm1", lambda g, y, x: g(EXP, x), image=(-1, math.inf), root=0)
LOG: Operation = _monotone("log", lambda g, y, x: _over(g, x), domain=_POSITIVE, root=1, poles=True)
_monotone(
    "log2",
    lambda g, y, x: g.chain(g(ROUNDED, 1 / math.log(2)), _over(g, x)),
    domain=_POSITIVE,
    root=1,
    poles=True,
)
_monotone(
    "log1p", lambda g, y, x: _over(g, g(ADD, x, 1)), domain=(-1, math.inf), root=0, poles=True
)
_monotone(
    "logistic",
    lambda g, y, x: g.chain(y, g(SUB, 1, y)),
    lambda x: 1 / (1 + xp.exp(-x)),
    image=(0, 1),
)
_monotone("asin", lambda g, y, x: g(RSQRT, _one_less_square(g, x)), domain=_UNIT, root=0)
_monotone(
    "acos",
    lambda g, y, x: g.chain(-1, g(RSQRT, _one_less_square(g, x))),
    domain=_UNIT,
    image=_POSITIVE,
    falls=True,
)
_monotone(
    "atan",
    lambda g, y, x: _over(g, g(ADD, g(SQUARE, x), 1)),
    lambda x: _angle(x, xp.ones_like(x)),
    root=0,
)
SINH = _monotone("sinh", lambda g, y, x: g(COSH, x), root=0)
_monotone("tanh", lambda g, y, x: _one_less_square(g, y), image=_UNIT, root=0)
_monotone("asinh", lambda g, y, x: g(RSQRT, g(ADD, g(SQUARE, x), 1)), root=0)
_monotone(
    "acosh",
    lambda g, y, x: g(RSQRT, g(SUB, g(SQUARE, x), 1)),
    domain=(1, math.inf),
    image=_POSITIVE,
)
_monotone(
    "atanh", lambda g, y, x: _over(g, _one_less_square(g, x)), domain=_UNIT, root=0, poles=True
)
_monotone("erf", lambda g, y, x: _bell(g, x, 1), special.library("erf"), image=_UNIT, root=0)
_monotone(
    "erfc", lambda g, y, x: _bell(g, x, -1), special.library("erfc"), image=(0, 2), falls=True
)


# Other smooth functions.


def _angle_partials(g: Any, out: Any, y: Any, x: Any) -> list[Any]:
    scale = _over(g, g(ADD, g(SQUARE, x), g(SQUARE, y)))
    return [g.chain(x, scale), g.chain(-1, g.chain(y, scale))]


def _periodic(name: str, slope: Callable[..., Any], cost: int) -> Operation:
    return Operation(
        name,
        _of_xp(name),
        getattr(elementary, name),
        lambda *nodes: [slope(*nodes)],
        cost,
        indeterminate=infinities.is_unbounded,
    )


COSH: Operation = Operation(
    "cosh", _of_xp("cosh"), elementary.cosh, lambda g, y, x: [g(SINH, x)], cost=3
)
SIN = _periodic("sin", lambda g, y, x: g(COS, x), cost=5)
COS: Operation = _periodic("cos", lambda g, y, x: g.chain(-1, g(SIN, x)), cost=5)
TAN = _periodic("tan", lambda g, y, x: g(ADD, g(SQUARE, y), 1), cost=8)
ATAN2 = Operation(
    "atan2",
    # XLA's own is miscompiled for 512-bit vectors. Ours knows nothing of NaN.
    _angle,
    elementary.atan2,
    _angle_partials,
    cost=12,
)


# Kinks. At a tie, the derivative is that of one side and always of the same. So two boxes that
# share a face both enclose it there, and cannot each give that face up to the other.


def _either(g: Any, is_first: Any) -> list[Any]:
    return [is_first, g(NOT, is_first)]


ABS = Operation(
    "abs",
    abs,
    arithmetic.absolute,
    lambda g, y, x: [g(SELECT, g(LE, 0, x), -1, 1)],
    has_kinks=True,
    is_even=True,
)
MAX = Operation(
    "max",
    _of_xp("maximum"),
    arithmetic.maximum,
    lambda g, out, x, y: _either(g, g(LE, y, x)),
    levels=True,
    has_kinks=True,
)
MIN = Operation(
    "min",
    _of_xp("minimum"),
    arithmetic.minimum,
    lambda g, out, x, y: _either(g, g(LE, x, y)),
    levels=True,
    has_kinks=True,
)
# The minimum that ignores a NaN, which sorting needs. Of two equal numbers it is the second.
LEAST_NUMBER = Operation(
    "least number",
    _of_xp("fmin"),
    discrete.least_number,
    lambda g, out, x, y: _either(g, g(LE, y, x))[::-1],
    levels=True,
    has_kinks=True,
)
SELECT: Operation = Operation(
    "select",
    lambda which, if_false, if_true: xp.where(which != 0, if_true, if_false),
    discrete.select,
    lambda g, out, which, if_false, if_true: [0, g(NOT, which), which],
    cost=2,
    levels=True,
)
REM = Operation(
    "rem",
    _of_xp("fmod"),
    discrete.remainder,
    lambda g, out, x, y: [1, g.chain(-1, g(TRUNC, g(DIV, x, y)))],
    cost=8,
    indeterminate=infinities.is_unbounded,
    flips_sign=True,
)


# Steps. Truth is 1 and falsehood 0.


def _test(name: str, test: Callable[..., Array], enclosure: Callable[..., Interval]) -> Operation:
    return Operation(name, _as_number(test), enclosure, levels=True)


def _staircase(name: str, function: Callable[[Array], Array]) -> Operation:
    enclosure = functools.partial(discrete.staircase, function)
    return Operation(name, function, enclosure, levels=True, flips_sign=name != "floor")


def _round_away(x: Array) -> Array:
    return xp.where(abs(x - xp.trunc(x)) >= 0.5, xp.trunc(x) + xp.sign(x), xp.trunc(x))


LT = _test("lt", operator.lt, discrete.less)
LE: Operation = _test("le", operator.le, discrete.less_equal)
EQ = _test("eq", operator.eq, discrete.equal)
NE = _test("ne", operator.ne, discrete.not_equal)
IS_NUMBER = _test("is number", lambda x: x == x, discrete.is_number)
IS_FINITE = _test("is_finite", _of_xp("isfinite"), discrete.is_finite)
SIGNBIT = _test("signbit", _of_xp("signbit"), discrete.sign_bit)
NOT: Operation = _test("not", lambda x: x == 0, discrete.logical_not)
AND = _test("and", _of_xp("logical_and"), discrete.logical_and)
OR = _test("or", _of_xp("logical_or"), discrete.logical_or)
SIGN, FLOOR, CEIL, RINT = (
    _staircase(name, _of_xp(name)) for name in ("sign", "floor", "ceil", "rint")
)
TRUNC: Operation = _staircase("trunc", _of_xp("trunc"))
ROUND_AWAY = _staircase("round away", _round_away)
QUOTIENT = Operation("quotient", discrete.quotient_at, discrete.quotient, cost=8, levels=True)


# Types. Every value is held as a float.

# An integer that was given, and that may be too large to be held exactly.
GIVEN_INTEGER = Operation(
    "given integer", lambda x: x, lambda x: Interval(*rounding.of_integers(x.low, x.high))
)


@functools.cache
def cast(dtype: np.dtype) -> Operation:
    """To a floating-point type that may have fewer digits."""
    return Operation(
        f"cast to {dtype}",
        lambda x: x.astype(dtype).astype(x.dtype),
        functools.partial(discrete.cast, dtype=dtype),
        lambda *_: [1],
    )


@functools.cache
def integer(dtype: np.dtype, *, wraps: bool) -> Operation:
    """A whole number in an integer type. Arithmetic wraps around, and a cast saturates."""
    least, most = float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)

    def value(x: Array) -> Array:
        inside = xp.clip(xp.where(x == x, x, 0), least, most)
        return (
            xp.where(x == inside, x, (x - least) % (most - least + 1) + least) if wraps else inside
        )

    enclosure = functools.partial(discrete.as_integers, dtype=dtype)
    return Operation(f"as {dtype}", value, enclosure, levels=True)


# The primitives of JAX that are one operation, entry by entry.
OF_PRIMITIVE: dict[str, Operation] = {
    **MONOTONE,
    **{
        operation.name: operation
        for operation in (
            *(NEG, ADD, SUB, MUL, DIV, POW, COSH, SIN, COS, TAN, ATAN2, ABS, MAX, MIN, REM),
            *(LT, LE, EQ, NE, IS_FINITE, NOT, AND, OR, SIGN, FLOOR, CEIL),
        )
    },
    "add_any": ADD,
    "square": SQUARE,
    "xor": NE,
}


KINKS = (MAX, MIN, ABS)
SIGMOIDS = tuple(MONOTONE[name] for name in ("tanh", "logistic", "erf", "erfc", "atan"))
