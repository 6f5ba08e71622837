"""The parts of a derivative that do not depend on x.

The function's own constants are exact by definition. But differentiating multiplies and adds them
in new ways, as in the slope a * b - c of (x * a) * b - x * c, and those results must be rounded
outward. So the seed of a derivative is marked, and stays a plain value only while that is exact.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.intervals import structure

_MOVES = structure.MOVES | {"neg"}


class Coefficient(NamedTuple):
    value: Any
    is_unit: bool = True  # every entry is -1, 0 or 1


def plain(operand: Any) -> Any:
    """The operand without its mark, if it has one."""
    return operand.value if isinstance(operand, Coefficient) else operand


def apply_exactly(eqn: Any, operands: list[Any]) -> list[Coefficient] | None:
    """The outputs of an equation on plain values and coefficients; None if it may round."""
    units = [isinstance(operand, Coefficient) and operand.is_unit for operand in operands]
    name = eqn.primitive.name
    if not (name in _MOVES or (name == "mul" and any(units))):
        return None
    outputs = jaxprs.bind(eqn, list(map(plain, operands)))
    if name == "mul" and not all(units):
        # A zero says that this entry is not used, even if the other factor is NaN there.
        outputs = [jnp.where(plain(operands[units.index(True)]) == 0, 0, outputs[0])]
    return [Coefficient(out, all(units)) for out in outputs]
