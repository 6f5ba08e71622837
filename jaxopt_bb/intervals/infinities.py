"""Where an infinity makes a NaN, and where a division by zero makes one of either sign.

The rules take an infinite end for numbers without a limit, so that zero times it is zero. But data,
and a function at its pole, can be truly infinite, and then 0 * inf, inf - inf and sin(inf) are NaN.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_bb.intervals import arithmetic
from jaxopt_bb.intervals.interval import MAY_BE_UNDEFINED, Interval, flaw_where, worst


def _is_unbounded(x: Interval) -> Array:
    return x.magnitude == jnp.inf


def _opposed(x: Interval, y: Interval) -> Array:
    return ((x.high == jnp.inf) & (y.low == -jnp.inf)) | ((x.low == -jnp.inf) & (y.high == jnp.inf))


def _zero_times_infinity(x: Interval, y: Interval) -> Array:
    return ((x.mignitude == 0) & _is_unbounded(y)) | (_is_unbounded(x) & (y.mignitude == 0))


_ELEMENTWISE: dict[str, Any] = {
    "add": _opposed,
    "add_any": _opposed,
    "sub": lambda x, y: _opposed(x, arithmetic.neg(y)),
    "mul": _zero_times_infinity,
    "div": lambda x, y: _is_unbounded(x) & _is_unbounded(y),
    "rem": lambda x, y: _is_unbounded(x),
    **dict.fromkeys(("sin", "cos", "tan"), _is_unbounded),
}
_SUMS = frozenset({"reduce_sum", "cumsum", "scatter-add"})


def with_indeterminate_forms(name: str, operands: Sequence[Any], result: Interval) -> Interval:
    """The result of a primitive, marked where its operands' infinities may have made a NaN."""
    if name in _ELEMENTWISE:
        undefined = _ELEMENTWISE[name](*operands)
    elif name in _SUMS:
        # A sum of terms with both infinities has both as its ends.
        undefined = (result.low == -jnp.inf) & (result.high == jnp.inf)
    else:
        return result
    flaw = flaw_where(undefined, MAY_BE_UNDEFINED, result.low)
    return result._replace(flaw=worst(result.flaw, flaw))


def divisor_position(eqn: Any, any_sign: bool = False) -> int | None:
    """The operand at whose zero the result is an infinity: with that zero's sign, or `any_sign`."""
    name, power = eqn.primitive.name, eqn.params.get("y", 0)
    if name in ("rsqrt", "pow") or (
        name == "integer_pow" and power < 0 and (any_sign or power % 2)
    ):
        return 0
    return 1 if name == "div" else None


def with_both_poles(divisor: Interval, result: Interval, may_be_negative_zero: bool) -> Interval:
    """The result for a divisor that may be zero on a whole region, as `minimum(x, 0)` is.

    The rules let the divisor reach zero from inside its interval. But this zero has its own sign,
    which may be that of the other side.
    """
    touches = divisor.mignitude == 0 if may_be_negative_zero else divisor.high == 0
    both = touches & _is_unbounded(result)
    return result._replace(
        low=jnp.where(both, -jnp.inf, result.low), high=jnp.where(both, jnp.inf, result.high)
    )
