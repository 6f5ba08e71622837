"""Find the groups of variables such that a function is a sum of one term for each.

Every entry of every value gets a bit mask of the variables that it depends on. An operation that
is not known to be linear ties together the variables of each entry that it makes.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxopt_bb.core import jaxprs
from jaxopt_bb.intervals import rules

_LINEAR = frozenset({"add", "add_any", "sub", "neg"})


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    in_order = np.transpose(x, np.argsort(broadcast_dimensions))
    return np.broadcast_to(np.expand_dims(in_order, added), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _reshape(x: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


# Linear operations that are not elementwise. A list is several outputs.
_ON_MASKS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": _reshape,
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, tuple(dimensions)),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "reduce_sum": lambda x, axes, **_: np.bitwise_or.reduce(x, tuple(axes), initial=0),
}


def _is_linear(name: str, varies: Sequence[bool]) -> bool:
    return (
        name in _LINEAR
        or name in _ON_MASKS
        or (name == "mul" and not all(varies))
        or (name == "div" and not varies[1])
    )


class _Ties:
    def __init__(self, size: int) -> None:
        self.dtype = np.dtype(np.uint64 if size <= 64 else object)
        self.groups = [1 << i for i in range(size)]

    def none(self, var: Any) -> np.ndarray:
        return np.broadcast_to(np.zeros((), self.dtype), var.aval.shape)

    def _tie(self, masks: np.ndarray) -> None:
        for mask in map(int, np.unique(masks) if len(self.groups) > 1 else ()):
            if mask & (mask - 1):
                joined = sum(group for group in self.groups if group & mask)
                self.groups = [joined, *(group for group in self.groups if not group & mask)]

    def apply(self, eqn: Any, operands: list[Any]) -> list[np.ndarray]:
        # Literals arrive as their values.
        masks = [
            self.none(var) if jaxprs.is_literal(var) else operand
            for var, operand in zip(eqn.invars, operands, strict=True)
        ]
        name, varies = eqn.primitive.name, [bool(mask.any()) for mask in masks]
        if not any(varies):
            return list(map(self.none, eqn.outvars))
        is_known = name in _ON_MASKS or rules.is_elementwise(name)
        if name in _ON_MASKS:
            found = _ON_MASKS[name](*masks, **eqn.params)
        elif is_known:
            found = functools.reduce(operator.or_, masks)
        else:
            union = functools.reduce(
                operator.or_, (np.bitwise_or.reduce(m, None, initial=0) for m in masks)
            )
            found = [union] * len(eqn.outvars)
        outputs = [
            np.asarray(x, self.dtype) for x in (found if isinstance(found, list) else [found])
        ]
        # Sums of integers can wrap.
        if not (
            is_known
            and _is_linear(name, varies)
            and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating)
        ):
            for output in outputs:
                self._tie(output)
        return [
            np.broadcast_to(x, var.aval.shape) for x, var in zip(outputs, eqn.outvars, strict=True)
        ]


def additive_groups(closed: Any, others: int, size: int) -> list[list[int]]:
    """The groups, without the variables that are not used.

    The jaxpr takes `others` plain inputs, the vector, and then any of its entries in order.
    """
    jaxpr, ties = jaxprs.open_jaxpr(closed)[0], _Ties(size)
    vector = np.array(ties.groups, ties.dtype)
    entries = [vector[i, ...] for i in range(len(jaxpr.invars) - others - 1)]
    inputs = [*map(ties.none, jaxpr.invars[:others]), vector, *entries]
    (output,) = jaxprs.interpret(jaxpr, list(map(ties.none, jaxpr.constvars)), inputs, ties.apply)
    used = 0 if jaxprs.is_literal(jaxpr.outvars[0]) else int(output)
    return sorted(
        [i for i in range(size) if group >> i & 1] for group in ties.groups if group & used
    )
