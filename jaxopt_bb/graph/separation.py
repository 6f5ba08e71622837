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

from jaxopt_bb.arrays import jaxprs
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


def _dependence(eqn: Any, masks: list[np.ndarray]) -> list[Any]:
    """The masks of the outputs. Of an unknown operation, each depends on everything."""
    name = eqn.primitive.name
    if name in _ON_MASKS:
        found = _ON_MASKS[name](*masks, **eqn.params)
        return found if isinstance(found, list) else [found]
    if not rules.is_elementwise(name):
        masks = [np.bitwise_or.reduce(mask, None, initial=0) for mask in masks]
    return [functools.reduce(operator.or_, masks)] * len(eqn.outvars)


def _is_linear(eqn: Any, varies: Sequence[bool]) -> bool:
    name = eqn.primitive.name
    if not jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating):
        return False  # sums of integers can wrap
    is_scaling = (name == "mul" and not all(varies)) or (name == "div" and not varies[1])
    return is_scaling or name in _LINEAR or name in _ON_MASKS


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

    def through(self, closed: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
        """The masks of a jaxpr's outputs."""
        jaxpr = jaxprs.open_jaxpr(closed)[0]
        outputs = jaxprs.interpret(
            jaxpr, list(map(self.none, jaxpr.constvars)), inputs, self._apply
        )
        return self._masks(jaxpr.outvars, outputs)

    def _masks(self, variables: Sequence[Any], values: Sequence[Any]) -> list[np.ndarray]:
        # Literals arrive as their values.
        pairs = zip(variables, values, strict=True)
        return [self.none(var) if jaxprs.is_literal(var) else value for var, value in pairs]

    def _apply(self, eqn: Any, operands: list[Any]) -> list[np.ndarray]:
        masks = self._masks(eqn.invars, operands)
        if (inner := jaxprs.called_jaxpr(eqn)) is not None:
            return self.through(inner, masks)
        varies = [bool(mask.any()) for mask in masks]
        if not any(varies):
            return list(map(self.none, eqn.outvars))
        outputs = [np.asarray(found, self.dtype) for found in _dependence(eqn, masks)]
        if not _is_linear(eqn, varies):
            for output in outputs:
                self._tie(output)
        shapes = (var.aval.shape for var in eqn.outvars)
        return list(map(np.broadcast_to, outputs, shapes))


def additive_groups(closed: Any, others: int, size: int) -> list[list[int]]:
    """The groups, without the variables that are not used.

    The jaxpr takes `others` plain inputs, the vector, and then any of its entries in order.
    """
    jaxpr, ties = jaxprs.open_jaxpr(closed)[0], _Ties(size)
    vector = np.array(ties.groups, ties.dtype)
    entries = [vector[i, ...] for i in range(len(jaxpr.invars) - others - 1)]
    inputs = [*map(ties.none, jaxpr.invars[:others]), vector, *entries]
    used = int(ties.through(closed, inputs)[0])
    return sorted(_members(group) for group in ties.groups if group & used)


def _members(mask: int) -> list[int]:
    members = []
    while mask:
        members.append(mask.bit_length() - 1)
        mask ^= 1 << members[-1]
    return members[::-1]
