"""The interval rule of every supported primitive, by the primitive's name."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_bb.graph import accepted
from jaxopt_bb.intervals import arithmetic, discrete, elementary, structure
from jaxopt_bb.intervals.interval import Interval, UnsupportedError


def _not_equal(x: Interval, y: Interval) -> Interval:
    return discrete.logical_not(discrete.equal(x, y))


# These take intervals alone, and none of the primitive's parameters.
ELEMENTWISE: dict[str, Callable[..., Interval]] = {
    **elementary.MONOTONE,
    "neg": arithmetic.neg,
    "add": arithmetic.add,
    "add_any": arithmetic.add,
    "sub": arithmetic.sub,
    "mul": arithmetic.mul,
    "div": arithmetic.div,
    "square": arithmetic.square,
    "abs": arithmetic.absolute,
    "max": arithmetic.maximum,
    "min": arithmetic.minimum,
    "pow": elementary.power,
    "sin": elementary.sin,
    "cos": elementary.cos,
    "tan": elementary.tan,
    "atan2": elementary.atan2,
    "cosh": elementary.cosh,
    "lt": discrete.less,
    "le": discrete.less_equal,
    "gt": lambda x, y: discrete.less(y, x),
    "ge": lambda x, y: discrete.less_equal(y, x),
    "eq": discrete.equal,
    "ne": _not_equal,
    "is_finite": discrete.is_finite,
    "not": discrete.logical_not,
    "and": discrete.logical_and,
    "or": discrete.logical_or,
    "xor": _not_equal,
    "select_n": discrete.select,
    "rem": discrete.remainder,
    "sign": functools.partial(discrete.staircase, jnp.sign),
    "floor": functools.partial(discrete.staircase, jnp.floor),
    "ceil": functools.partial(discrete.staircase, jnp.ceil),
}
# Tracing each rule once for each shape, not once for each use, halves the time to compile.
_TRACED_ONCE = {name: jax.jit(rule) for name, rule in ELEMENTWISE.items()}


def _reduction(name: str) -> Callable[..., Interval]:
    pick = getattr(jnp, name)
    return lambda x, axes, **_: structure.extreme(
        functools.partial(pick, axis=axes), functools.partial(jnp.max, axis=axes), x
    )


def _running(pick: Callable[..., Any]) -> Callable[..., Interval]:
    return lambda x, **params: structure.extreme(
        functools.partial(pick, **params), functools.partial(lax.cummax, **params), x
    )


# These take the primitive's parameters too, and its indices as plain arrays.
WITH_PARAMETERS: dict[str, Callable[..., Any]] = {
    "integer_pow": arithmetic.integer_pow,
    "round": lambda x, **params: discrete.staircase(functools.partial(lax.round, **params), x),
    "convert_element_type": lambda x, new_dtype, **_: discrete.convert(x, new_dtype),
    "reduce_sum": lambda x, axes, **_: arithmetic.reduce_sum(x, axes),
    "reduce_max": _reduction("max"),
    "reduce_or": _reduction("max"),
    "reduce_min": _reduction("min"),
    "reduce_and": _reduction("min"),
    "cumsum": lambda x, **params: arithmetic.summed(
        functools.partial(lax.cumsum, **params), x.low.shape[params["axis"]], x
    ),
    "cummax": _running(lax.cummax),
    "cummin": _running(lax.cummin),
    "sort": structure.sort,
    "gather": structure.gather,
    **{
        name: functools.partial(structure.scatter, name.replace("-", "_"))
        for name in ("scatter", "scatter-add", "scatter-min", "scatter-max")
    },
}


def is_elementwise(name: str) -> bool:
    return name in ELEMENTWISE or name in ("integer_pow", "convert_element_type")


def _index_positions(name: str, count: int) -> range:
    if name.startswith(("gather", "scatter")):
        return range(1, 2)
    return range(structure.DATA_OPERANDS.get(name, count), count)


def _known_factor(value: Any) -> float | None:
    is_known = isinstance(value, np.ndarray | np.generic | float) and np.ndim(value) == 0
    return float(value) if is_known and 1e-30 < abs(float(value)) < 1e30 else None


def _shortcut(name: str, operands: Sequence[Any]) -> Interval | None:
    """Tighter or cheaper rules for a repeated operand or a known number."""
    if name not in ("mul", "div", "eq", "ne"):
        return None
    x, y = operands
    if x is y and name in ("eq", "ne"):
        return (
            discrete.is_number(x) if name == "eq" else discrete.logical_not(discrete.is_number(x))
        )
    if name == "mul" and (factor := _known_factor(x)) is not None:
        return arithmetic.scale(y, factor)
    if name in ("mul", "div") and (factor := _known_factor(y)) is not None:
        # The margin of one product also covers the rounding of the reciprocal.
        return arithmetic.scale(x, factor if name == "mul" else 1 / factor)
    return None


def lifted_operands(
    eqn: Any, operands: Sequence[Any], lift: Callable[[Any, Any], Interval]
) -> list[Any]:
    """The operands, with `lift(atom, value)` for each plain one that is no index.

    Raises `UnsupportedError` unless a rule covers the equation.
    """
    name = eqn.primitive.name
    if not any(name in table for table in (ELEMENTWISE, WITH_PARAMETERS, structure.MOVES)):
        raise UnsupportedError(
            "while_loop (the primitive 'while')" if name == "while" else f"the primitive '{name}'"
        )
    if (objection := accepted.objection(eqn)) is not None:
        raise UnsupportedError(objection)
    indices = _index_positions(name, len(operands))
    if any(isinstance(operands[i], Interval) for i in indices):
        raise UnsupportedError(f"the primitive '{name}' with an index that depends on x")
    return [
        value if i in indices or isinstance(value, Interval) else lift(eqn.invars[i], value)
        for i, value in enumerate(operands)
    ]


def apply(eqn: Any, operands: Sequence[Any], lifted: Sequence[Any]) -> list[Interval]:
    """The enclosures of the outputs of an equation, given its operands, plain and lifted."""
    name, params = eqn.primitive.name, eqn.params
    if name in ELEMENTWISE:
        # Through `jit` a point's two ends would no longer be one object.
        is_point = name == "mul" and any(x.low is x.high for x in lifted)
        results = _shortcut(name, operands) or (ELEMENTWISE if is_point else _TRACED_ONCE)[name](
            *lifted
        )
    elif name in WITH_PARAMETERS:
        results = WITH_PARAMETERS[name](*lifted, **params)
    elif name in structure.KEEPING_LANES_LAST:
        results = structure.moved(
            functools.partial(structure.KEEPING_LANES_LAST[name], **params), lifted
        )
    else:
        count = structure.DATA_OPERANDS[name]
        data, rest = lifted[:count], lifted[count:]
        move = structure.over_lanes(lambda *ends: eqn.primitive.bind(*ends, *rest, **params))
        results = structure.moved(move, data)
    results = [results] if isinstance(results, Interval) else list(results)
    return [_fitted(result, var.aval) for result, var in zip(results, eqn.outvars, strict=True)]


def _fitted(x: Interval, aval: Any) -> Interval:
    """At the full shape of its value and, for integers, without the rounding margins."""
    shape = (*aval.shape, max(end.shape[-1] for end in jax.tree.leaves(x)))
    x = x._replace(low=jnp.broadcast_to(x.low, shape), high=jnp.broadcast_to(x.high, shape))
    return discrete.as_integers(x, aval.dtype) if jnp.issubdtype(aval.dtype, jnp.integer) else x
