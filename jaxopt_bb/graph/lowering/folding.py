"""Compute an equation that does not depend on x.

JAX would compile a program for each such equation. So NumPy computes the usual ones, and JAX only
the rest, and those whose operands are traced.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.arrays.pytrees import is_traced
from jaxopt_bb.graph.lowering import accepted, moves, windows
from jaxopt_bb.graph.operations import OF_PRIMITIVE

_UFUNCS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in ("add", "abs", "sign", "square")},
    **{"sub": np.subtract, "mul": np.multiply, "neg": np.negative, "add_any": np.add},
    **{"max": np.maximum, "min": np.minimum, "and": np.logical_and, "or": np.logical_or},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal, "not": np.logical_not, "xor": np.logical_xor},
    **{"sum": np.add, "prod": np.multiply, "atan2": np.arctan2, "atan": np.arctan},
}
_ON_COMPLEX_NUMBERS = frozenset({*moves.MOVES, "add", "sub", "mul", "neg", "div", "real", "imag"})


def _iota(shape: Sequence[int], dimension: int, **_: Any) -> np.ndarray:
    return np.broadcast_to(np.indices(shape, sparse=True)[dimension], shape)


def _convert(x: np.ndarray, new_dtype: np.dtype, **_: Any) -> np.ndarray | None:
    if x.dtype.kind != "f" or new_dtype.kind not in "iu":
        return x
    limits = np.iinfo(new_dtype)
    # NumPy does not saturate as JAX does.
    return x if ((x > limits.min) & (x < limits.max)).all() or (x == 0).all() else None


def _dot(x: np.ndarray, y: np.ndarray, dimension_numbers: Any, **params: Any) -> np.ndarray | None:
    summed, (batch, _) = dimension_numbers
    is_plain = (
        not batch and x.dtype == y.dtype and params["preferred_element_type"] in (None, x.dtype)
    )
    return np.tensordot(x, y, summed) if is_plain else None


_WITH_PARAMETERS: dict[str, Callable[..., np.ndarray | None]] = {
    "iota": _iota,
    "real": np.real,
    "imag": np.imag,
    "div": lambda x, y, **_: x / y if x.dtype.kind in "fc" else None,
    "convert_element_type": _convert,
    "dot_general": _dot,
    "integer_pow": lambda x, y, **_: x**y if y >= 0 else 1 / x**-y,
    "select_n": lambda which, *cases, **_: np.select(
        [which == k for k in range(len(cases))], cases, cases[-1]
    ),
    "clamp": lambda low, x, high, **_: np.minimum(np.maximum(x, low), high),
}


def _indexed(eqn: Any, operands: list[np.ndarray]) -> np.ndarray | None:
    name, (array, updates, indices) = eqn.primitive.name, windows.operands_of(eqn, operands)
    if not array.size or (name == "scatter" and eqn.params["update_jaxpr"] is not None):
        return None
    places, counts = windows.windows_of(eqn).places(*indices)
    if updates is None:
        picked = array.ravel()[places]
        return picked if counts.all() else np.where(counts, picked, eqn.params["fill_value"])
    changed = array.flatten()
    if name.startswith("scatter-"):
        _UFUNCS[name.removeprefix("scatter-")].at(changed, places[counts], updates[counts])
    else:
        changed[places[counts]] = updates[counts]
    return changed.reshape(array.shape)


def _by_numpy(eqn: Any, operands: list[np.ndarray]) -> Any:
    """The output, or a list of them. None if JAX must compute it."""
    name, params = eqn.primitive.name, eqn.params
    if name in moves.MOVES:
        return moves.moved(eqn, operands)
    if name in _WITH_PARAMETERS:
        return _WITH_PARAMETERS[name](*operands, **params)
    if name in windows.READS | windows.WRITES:
        return _indexed(eqn, operands)
    if name in _UFUNCS:
        return _UFUNCS[name](*operands)
    if (
        name.startswith("reduce_")
        and (kind := name.removeprefix("reduce_")) in _UFUNCS
        and operands[0].size
    ):
        return _UFUNCS[kind].reduce(operands[0], tuple(params["axes"]))
    if (
        name.startswith("cum")
        and (kind := name.removeprefix("cum")) in _UFUNCS
        and not params["reverse"]
    ):
        return _UFUNCS[kind].accumulate(operands[0], params["axis"])
    if name in OF_PRIMITIVE and all(operand.dtype.kind == "f" for operand in operands):
        return OF_PRIMITIVE[name].value(*operands)
    return None


def as_known(value: Any, dtype: Any) -> Any:
    """A value as a NumPy array, unless it is traced or a random key."""
    if is_traced(value) or jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return value
    return np.asarray(jax.device_get(value) if isinstance(value, jax.Array) else value, dtype)


def by_jax(compute: Callable[..., Sequence[Any]], operands: Sequence[Any], eqn: Any) -> list[Any]:
    """The equation's outputs by `compute`: traced if an operand is, and otherwise known."""
    with on_host(False):
        if is_traced(operands):
            return list(compute(*operands))
        with jax.ensure_compile_time_eval():
            outputs = compute(*jax.device_put(operands))
    return [as_known(out, var.aval.dtype) for out, var in zip(outputs, eqn.outvars, strict=True)]


def folded(eqn: Any, *operands: Any) -> list[Any]:
    """The outputs of the equation."""
    is_numpy = all(isinstance(x, np.ndarray) and x.dtype.kind in "biufc" for x in operands)
    if is_numpy and any(x.dtype.kind == "c" for x in operands):
        is_numpy = eqn.primitive.name in _ON_COMPLEX_NUMBERS
    if is_numpy and accepted.objection(eqn) is None:
        with on_host():
            if (found := _by_numpy(eqn, list(operands))) is not None:
                outputs = found if isinstance(found, list) else [found]
                return [
                    np.asarray(x, v.aval.dtype) for x, v in zip(outputs, eqn.outvars, strict=True)
                ]
    return by_jax(lambda *own: jaxprs.bind(eqn, own), operands, eqn)


def chosen(which: Any, *cases: Any) -> list[Any]:
    """The case that a `cond` picks."""
    if isinstance(which, np.ndarray):
        return [cases[int(np.clip(which, 0, len(cases) - 1))]]
    return [jax.lax.select_n(which, *cases)]
