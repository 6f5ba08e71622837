"""Values at points, in an arithmetic where no product underflows to zero."""

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.evaluation.batches import AtPoints
from jaxopt_bb.graph.evaluation.enclosure import VALUES, Enclosure
from jaxopt_bb.graph.evaluation.schedule import Group

# In real arithmetic these, and whole powers, are zero only where an operand is.
_KEEP_NONZERO = (
    *(ops.MUL, ops.DIV, ops.POW),
    *(ops.MONOTONE[name] for name in ("exp", "exp2", "logistic", "erfc")),
)


class _WithoutUnderflow(AtPoints):
    def computed(self, group: Group, operands: list[Array]) -> Array:
        value, operation = super().computed(group, operands), group.operation
        if operation not in _KEEP_NONZERO and operation.exponent is None:
            return value
        smallest = np.finfo(value.dtype).tiny
        is_lost = abs(value) < smallest
        for operand in operands:
            is_lost &= operand != 0
        return xp.where(is_lost, xp.copysign(smallest, value), value)


def values_without_underflow(function: Enclosure, points: Array) -> Array:
    """A scalar function at the columns, with the smallest normal number for what underflows.

    So a value of zero is really zero, or comes from a difference of equal numbers.
    """
    schedule, dtype = function.schedule(VALUES), function.data.dtype
    assert schedule is not None
    given = (function.outputs.graph.constants.astype(dtype), function.numbers, function.data)
    columns = [column[:, None] for column in given]
    evaluation = _WithoutUnderflow(columns, points.shape[-1], function.matrices)
    return xp.broadcast_to(evaluation.run(schedule, [points.astype(dtype)])[0][0], points.shape[1:])
