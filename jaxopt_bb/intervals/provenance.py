"""What the values of a simplified jaxpr derive from, as far as that is known before it runs.

Each set errs on the large side, which only makes an enclosure wider or slower.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.intervals.infinities import divisor_position
from jaxopt_bb.intervals.structure import MOVES

_EXACT = MOVES | {"neg", "abs", "max", "min", "select_n", "gather", "iota"}
_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne", "is_finite"})
_MAXIMA = frozenset({"max", "min", "reduce_max", "reduce_min", "cummax", "cummin"})
_STEPS = frozenset({"floor", "ceil", "round", "sign", "select_n", "scatter-min", "scatter-max"})
_LOGARITHMS = frozenset({"log", "log1p", "log2", "atanh"})
_CHANGING_SIGN = frozenset({"neg", "mul", "div", "ceil", "round", "sign", "rem"})

# Whether an equation's outputs are in a set, given which of its operands are.
Rule = Callable[[Any, list[bool]], bool]


def _is_float(var: Any) -> bool:
    return jnp.issubdtype(var.aval.dtype, jnp.floating)


def _inherited(eqn: Any, marked: list[bool]) -> bool:
    return any(marked)


def _is_nonfinite(atom: Any) -> bool:
    return _is_float(atom) and not np.isfinite(jaxprs.literal_value(atom)).all()


def has_nonfinite_literal(closed: Any) -> bool:
    atoms = (atom for eqn in jaxprs.equations(closed) for atom in eqn.invars)
    return any(jaxprs.is_literal(atom) and _is_nonfinite(atom) for atom in atoms)


def _reached(
    closed: Any, inputs: Sequence[bool], rule: Rule, literal: Callable[[Any], bool] | None = None
) -> set[Any]:
    """The variables, nested ones too, that `rule` marks when these inputs and literals are."""
    found: set[Any] = set()

    def marks(atoms: Sequence[Any]) -> list[bool]:
        return [bool(literal and literal(a)) if jaxprs.is_literal(a) else a in found for a in atoms]

    def through(closed: Any, inputs: Sequence[bool]) -> list[bool]:
        jaxpr = jaxprs.open_jaxpr(closed)[0]
        found.update(var for var, marked in zip(jaxpr.invars, inputs, strict=True) if marked)
        found.update(jaxpr.constvars if literal else ())
        for eqn in jaxpr.eqns:
            outputs = of_outputs(eqn, marks(eqn.invars))
            found.update(var for var, marked in zip(eqn.outvars, outputs, strict=True) if marked)
        return marks(jaxpr.outvars)

    def of_outputs(eqn: Any, operands: list[bool]) -> list[bool]:
        if (inner := jaxprs.called_jaxpr(eqn)) is not None:
            return through(inner, operands)
        if eqn.primitive.name != "scan":
            return [rule(eqn, operands)] * len(eqn.outvars)
        consts, carry, sliced = jaxprs.scan_operands(eqn, operands)
        while True:
            outputs = through(eqn.params["jaxpr"], [*consts, *carry, *sliced])
            grown = [before or after for before, after in zip(carry, outputs, strict=False)]
            if grown == carry:
                return [*carry, *outputs[len(carry) :]]
            carry = grown

    through(closed, inputs)
    return found


class Provenance:
    """Sets of variables. The inputs are seeds, arrays, vectors of finite numbers, and then x."""

    def __init__(self, closed: Any, seeds: int, arrays: int, number_vectors: int) -> None:
        positions = range(len(jaxprs.open_jaxpr(closed)[0].invars))
        nothing, first_of_x = [False for _ in positions], seeds + arrays + number_vectors
        # Parts of a derivative, which are linear in a seed.
        self.seeded = _reached(closed, [i < seeds for i in positions], _inherited)
        self._varying = _reached(
            closed, [i < seeds or i >= first_of_x for i in positions], _inherited
        )
        # Plain values that come from arithmetic, and so were rounded.
        self.rounded = _reached(closed, nothing, self._is_rounded)
        # Values that may be NaN or infinite for another reason than x.
        is_array = [seeds <= i < seeds + arrays for i in positions]
        self.doubtful = _reached(closed, is_array, self._is_doubtful, _is_nonfinite)
        # Values that may be infinite at some x, because they derive from a pole.
        self.past_pole = _reached(closed, nothing, self._is_past_pole)
        # Values that may be constant on a whole region, and those that may then be -0.0.
        self.flat = _reached(closed, nothing, self._is_flat)
        self.negative_zero = _reached(closed, nothing, self._may_be_negative_zero)
        self.can_hide_nonfinite = any(
            eqn.outvars[0] in self._varying and _hides_nonfinite(eqn)
            for eqn in jaxprs.equations(closed)
            if eqn.outvars
        )

    def _rounds(self, eqn: Any) -> bool:
        name, out = eqn.primitive.name, eqn.outvars[0]
        if name == "convert_element_type":
            source = eqn.invars[0]
            is_exact = not _is_float(source) or source.aval.dtype.itemsize < out.aval.dtype.itemsize
            is_exact &= out.aval.dtype.itemsize > 2
        else:
            is_exact = name in _EXACT
        return out not in self._varying and not is_exact

    def _is_rounded(self, eqn: Any, marked: list[bool]) -> bool:
        return any(map(_is_float, eqn.outvars)) and (any(marked) or self._rounds(eqn))

    def _is_doubtful(self, eqn: Any, marked: list[bool]) -> bool:
        fills = eqn.params.get("fill_value") is not None
        return self._is_rounded(eqn, [*marked, fills])

    def _is_past_pole(self, eqn: Any, marked: list[bool]) -> bool:
        position = 0 if eqn.primitive.name in _LOGARITHMS else divisor_position(eqn, any_sign=True)
        if position is None or jaxprs.is_literal(eqn.invars[position]):
            return any(marked)
        return any(marked) or eqn.invars[position] in self._varying

    def _is_flat(self, eqn: Any, marked: list[bool]) -> bool:
        levels = eqn.primitive.name in _MAXIMA | _STEPS or not all(map(_is_float, eqn.invars))
        return any(marked) or (levels and not self._varying.isdisjoint(eqn.outvars))

    def _may_be_negative_zero(self, eqn: Any, marked: list[bool]) -> bool:
        name = eqn.primitive.name
        if name in ("abs", "square") or (name == "integer_pow" and eqn.params["y"] % 2 == 0):
            return False
        return any(marked) or (name in _CHANGING_SIGN and eqn.outvars[0] in self.flat)


def _hides_nonfinite(eqn: Any) -> bool:
    """Whether the equation can leave out a NaN or an infinity, or is a loop, which might."""
    name = eqn.primitive.name
    if name == "convert_element_type":
        return _is_float(eqn.invars[0]) and not _is_float(eqn.outvars[0])
    return name in _COMPARISONS | _MAXIMA | _STEPS or name in ("pow", "sort", "scan")
