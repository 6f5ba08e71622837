"""The values of a function that do not depend on x. They are plain numbers, and count as exact.

A constant is computed when the graph is built. Any other plain value depends on the function's
inputs, such as its `args`, and so it is a recipe that is followed once in each call.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.arrays.pytrees import is_traced
from jaxopt_bb.graph.lowering import folding, moves

# These make nothing infinite. Nor do they make -0.0, which a single finite number must not be.
_EXACT = frozenset({*moves.MOVES, "abs", "max", "min", "select_n", "dynamic_slice"})
_step_numbers = itertools.count()


@dataclasses.dataclass(eq=False, slots=True)
class Plain:
    shape: tuple[int, ...]
    dtype: Any
    step: "Step | None" = None  # None for an input of the function or of a loop's body
    constant: Any = None
    inputs: frozenset[int] = frozenset()  # the function's inputs that it depends on
    depth: int = 0  # the number of loops whose steps it depends on
    is_surely_finite: bool = False

    @classmethod
    def of_constant(cls, value: Any) -> "Plain":
        return cls(value.shape, value.dtype, constant=value)

    @property
    def is_finite(self) -> bool:
        """Whether it is finite in every call."""
        if self.is_surely_finite or getattr(self.dtype, "kind", "?") in "biu":
            return True
        return isinstance(self.constant, np.ndarray) and bool(np.isfinite(self.constant).all())


@dataclasses.dataclass(eq=False, slots=True)
class Step:
    compute: Callable[..., Sequence[Any]]
    operands: Sequence[Plain]
    eqn: Any
    outputs: list[Plain] = dataclasses.field(default_factory=list)
    number: int = dataclasses.field(default_factory=_step_numbers.__next__)


def derived(
    compute: Callable[..., Sequence[Any]],
    operands: Sequence[Plain],
    types: Sequence[tuple[tuple[int, ...], Any]],
    eqn: Any = None,
) -> list[Plain]:
    """The outputs of `compute`, which is written over `xp`. `types` has their shapes and dtypes."""
    step, constants = Step(compute, operands, eqn), [None] * len(types)
    if all(operand.constant is not None for operand in operands):
        constants = _computed(step, [operand.constant for operand in operands])
    inputs = frozenset().union(*(operand.inputs for operand in operands))
    depth = max((operand.depth for operand in operands), default=0)
    step.outputs = [
        Plain(shape, dtype, step, constant, inputs, depth)
        for (shape, dtype), constant in zip(types, constants, strict=True)
    ]
    return step.outputs


def of_equation(eqn: Any, operands: Sequence[Plain]) -> list[Plain]:
    types = [(var.aval.shape, var.aval.dtype) for var in eqn.outvars]
    outputs = derived(functools.partial(folding.folded, eqn), operands, types, eqn)
    stays_finite = eqn.primitive.name in _EXACT
    if eqn.primitive.name == "convert_element_type":
        old, new = operands[0].dtype, outputs[0].dtype
        stays_finite = new.itemsize > (old.itemsize if old.kind == "f" else 2)
    if stays_finite and outputs[0].constant is None and all(x.is_finite for x in operands):
        for output in outputs:
            output.is_surely_finite = True
    return outputs


def _computed(step: Step, operands: list[Any]) -> list[Any]:
    if step.eqn is not None:
        return list(step.compute(*operands))
    with on_host(not is_traced(operands)):
        return [np.asarray(x) if isinstance(x, np.generic) else x for x in step.compute(*operands)]


class Recipe:
    """The steps that compute `targets`. At a `depth`, values from outside that loop are given."""

    def __init__(self, targets: Sequence[Plain], depth: int = 0) -> None:
        self._targets = list(targets)
        self.outside: list[Plain] = []
        steps, seen, front = set(), set(), list(targets)
        while front:
            if (value := front.pop()) in seen or value.constant is not None:
                continue
            seen.add(value)
            if value.depth < depth:
                self.outside.append(value)
            elif value.step is not None:
                steps.add(value.step)
                front += value.step.operands
        self._steps = sorted(steps, key=lambda step: step.number)

    def followed(self, given: dict[Plain, Any]) -> list[Any]:
        values = dict(given)

        def read(wanted: Sequence[Plain]) -> list[Any]:
            return [values[x] if x.constant is None else x.constant for x in wanted]

        for step in self._steps:
            values.update(zip(step.outputs, _computed(step, read(step.operands)), strict=True))
        return read(self._targets)
