"""Evaluate a simplified jaxpr on intervals. What does not depend on them stays a plain value."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxopt_bb.core import jaxprs
from jaxopt_bb.core.backend import stored
from jaxopt_bb.intervals import rules
from jaxopt_bb.intervals.coefficients import Coefficient, apply_exactly, plain
from jaxopt_bb.intervals.interval import Interval, exact
from jaxopt_bb.intervals.simplify import called_jaxpr
from jaxopt_bb.intervals.structure import in_lanes

# The size of a rule's code, in additions. Storing a value costs about as much as `_STORE`.
_SIZES = {"neg": 0, "mul": 2, "div": 3, "sin": 5, "cos": 5, "tan": 8, "pow": 8}
_STORE = 4
# These branch, and each branch in a kernel can double the code of all that comes before it.
_BRANCHING = frozenset({"pad", "concatenate", "stack", "dynamic_update_slice"})
_MOST_BRANCHES = 2


def _worth_storing(jaxpr: Any) -> set[Any]:
    """The values that XLA:CPU should compute once.

    Left alone it copies the code of a value into each user, and runs it again for each entry
    that the value is broadcast to. Through slices and joins that grows exponentially.
    """
    readers, chosen = jaxprs.readers(jaxpr), set()
    pending: dict[Any, frozenset[Any]] = {}  # the rules behind a value since the last store
    sizes, branching = {}, set()
    for eqn in jaxpr.eqns:
        behind = frozenset().union(*(pending.get(id(var), ()) for var in eqn.invars))
        out, name = eqn.outvars[0], eqn.primitive.name
        if name == "reduce_sum":
            behind = frozenset()  # its terms are stored
        elif rules.is_elementwise(name):
            sizes[id(out)] = _SIZES.get(name, 1)
            behind |= {id(out)}
        elif name in _BRANCHING:
            sizes[id(out)] = 0
            branching.add(id(out))
            behind |= {id(out)}
        size, users = sum(sizes[rule] for rule in behind), readers[out]
        moves = any(
            user.outvars[0].aval.shape != out.aval.shape
            if rules.is_elementwise(user.primitive.name)
            or user.primitive.name not in ("reduce_sum", "squeeze")
            else False
            for user in users
        )
        is_large = size > 12 * _STORE or len(behind & branching) > _MOST_BRANCHES
        if is_large or size * (len(users) - 1) > _STORE or (moves and size > 1):
            chosen.add(out)
        else:
            pending.update({id(var): behind for var in eqn.outvars})
    return chosen


class Interpreter:
    def __init__(self, dtype: np.dtype, lanes: int, nan_matters: bool) -> None:
        self._dtype, self._lanes, self._nan_matters = dtype, lanes, nan_matters

    def __call__(self, closed: Any, *args: Any) -> list[Any]:
        jaxpr, consts = jaxprs.open_jaxpr(closed)
        to_store = _worth_storing(jaxpr)

        def apply(eqn: Any, operands: list[Any]) -> Sequence[Any]:
            outputs = self._apply(eqn, operands)
            return (
                stored(outputs)
                if eqn.outvars[0] in to_store and isinstance(outputs[0], Interval)
                else outputs
            )

        return jaxprs.interpret(jaxpr, consts, args, apply)

    def lifted(self, value: Any) -> Interval:
        """Any value as an interval with all its lanes."""
        interval = value if isinstance(value, Interval) else exact(plain(value), self._dtype)
        return in_lanes(interval, self._lanes)

    def _rounded_from_here(self, value: Any) -> Any:
        return exact(value.value, self._dtype) if isinstance(value, Coefficient) else value

    def _apply(self, eqn: Any, operands: list[Any]) -> Sequence[Any]:
        if (inner := called_jaxpr(eqn)) is not None:
            return self(inner, *operands)
        varies = any(isinstance(operand, Interval) for operand in operands)
        if not varies and not any(isinstance(operand, Coefficient) for operand in operands):
            return jaxprs.bind(eqn, operands)
        if not varies and (outputs := apply_exactly(eqn, operands)) is not None:
            return outputs
        is_scan = eqn.primitive.name == "scan"
        # Beside an interval, a rule rounds for a plain operand too, and more cheaply.
        unmarked = plain if varies and not is_scan else self._rounded_from_here
        operands = list(map(unmarked, operands))
        if is_scan:
            return self._scan(eqn, operands)
        return rules.apply(eqn, operands, self._dtype, self._nan_matters)

    def _scan(self, eqn: Any, operands: list[Any]) -> list[Any]:
        consts, carry, sliced = jaxprs.scan_operands(eqn, operands)
        varying = [isinstance(value, Interval) for value in carry]

        def of_fixed_type(carry: Sequence[Any]) -> list[Any]:
            lifted = [
                self.lifted(v) if varies else v for v, varies in zip(carry, varying, strict=True)
            ]
            return [
                self.lifted(v._replace(flaw=v.flaws)) if isinstance(v, Interval) else v
                for v in lifted
            ]

        def body(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = self(eqn.params["jaxpr"], *consts, *carry, *slices)
            return of_fixed_type(outputs[: len(carry)]), outputs[len(carry) :]

        # A carried value becomes an interval if any pass through the body makes it one.
        one_slice = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), sliced)
        while not all(varying):
            after = jax.eval_shape(lambda c, s: body(c, s)[0], of_fixed_type(carry), one_slice)
            if (now := [isinstance(value, Interval) for value in after]) == varying:
                break
            varying[:] = now
        length, reverse = eqn.params["length"], eqn.params["reverse"]
        carry, stacked = lax.scan(body, of_fixed_type(carry), sliced, length, reverse)
        return [*carry, *stacked]
