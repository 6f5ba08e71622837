"""Where the sign of a zero decides that of a pole.

A divisor that rises to zero on a face of the box makes its quotient fall to -inf. But x - 2 is +0.0
at 2, and so there the quotient is +inf. Products and odd functions hand on the sign of a zero as
they do that of a small number. So it is enough to let each factor that rises to zero pass it.
"""

from typing import Any

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.forms.twins import TWIN
from jaxopt_bb.graph.loops import Loop, reached
from jaxopt_bb.graph.nodes import NEGATIVE_ZERO, VARIES, Graph, Nodes
from jaxopt_bb.graph.special import ERF_INV, I1E

_ODD = ("sqrt", "cbrt", "expm1", "log1p", "asin", "atan", "sinh", "tanh", "asinh", "atanh", "erf")
# The operands whose zero makes the result a zero.
_FACTORS: dict[Any, tuple[int, ...]] = {
    ops.MUL: (0, 1),
    TWIN: (0, 1),
    **dict.fromkeys((ops.NEG, ops.DIV, ops.NAMED, ops.SIN, ops.TAN, ops.REM), (0,)),
    # The exponent of a general power may turn out to be odd.
    **dict.fromkeys((ops.POW, ops.ATAN2, ERF_INV, I1E), (0,)),
    **dict.fromkeys((ops.MONOTONE[name] for name in _ODD), (0,)),
}
# These can also make a zero of their own, from an operand that is not one.
_WITH_OTHER_ZEROS = (ops.SIN, ops.TAN, ops.REM, ops.POW, ops.ATAN2)
# These give -0.0 only if they read it, and a sum only if all of its terms are that.
SUMS, _CHOICES = (ops.ADD, ops.SUB, ops.SUM), (ops.MIN, ops.MAX, ops.LEAST_NUMBER, ops.SELECT)


def factors(operation: Any) -> tuple[int, ...]:
    """The places of the operands that hand on the sign of a zero."""
    exponent = getattr(operation, "exponent", None) or 0
    is_cast = getattr(operation, "name", "").startswith("cast")
    return (0,) if is_cast or (exponent > 0 and exponent % 2) else _FACTORS.get(operation, ())


def _is_signed_pole(operation: Any) -> bool:
    return getattr(operation, "pole_is_signed", False)


def _may_divide(graph: Graph, nodes: Nodes) -> bool:
    """Whether this group may have a signed pole at the zero of something that varies."""
    operation = graph.operations[graph.code[nodes[0]]]
    if not _is_signed_pole(operation):
        return isinstance(operation, Loop)
    return bool((graph.traits[graph.operands_of(nodes)[:, operation.pole]] & VARIES).any())


def _may_be_minus_zero(graph: Graph, groups: list[Nodes]) -> np.ndarray:
    traits = graph.traits[: graph.size]
    found = traits & NEGATIVE_ZERO > 0
    for nodes in groups:
        operation, table = graph.operations[graph.code[nodes[0]]], graph.operands_of(nodes)
        if operation in SUMS:
            found[nodes] |= found[table[:, :1] if operation is ops.SUB else table].all(axis=1)
        elif operation in _CHOICES:
            found[nodes] |= found[table].any(axis=1)
        elif factors(operation):
            found[nodes] |= traits[nodes] & VARIES > 0
    return found


def passing_zero(
    graph: Graph, groups: list[Nodes], values: Nodes, depth: int
) -> dict[int, dict[int, Any]]:
    """By group and operand: the rows at which a rise to zero must be taken to pass it.

    Only the poles of the `values` count, and not those of their derivatives.
    """
    found = dict[int, dict[int, Any]]()
    if not any(map(_is_signed_pole, graph.operations)):
        return found
    if not any(_may_divide(graph, nodes) for nodes in groups):
        return found
    is_value, is_divisor = np.zeros((2, graph.size), bool)
    for nodes in reached(graph, values, depth):
        is_value[nodes] = True
    hands_on = np.array([bool(factors(x)) and x not in _WITH_OTHER_ZEROS for x in graph.operations])
    may_be_minus_zero = _may_be_minus_zero(graph, groups)
    for number, nodes in reversed(list(enumerate(groups))):
        if not is_value[nodes].any():
            continue
        operation, table = graph.operations[graph.code[nodes[0]]], graph.operands_of(nodes)
        if isinstance(operation, Loop):
            # Its body may divide by these. What it carries is taken to be either zero anyway.
            is_divisor[operation.captured(graph)] = True
        places = dict.fromkeys(factors(operation), is_divisor[nodes])
        if operation in (*SUMS, *_CHOICES):
            hands_on_zero = is_divisor[nodes] & may_be_minus_zero[nodes]
            read = table[hands_on_zero]
            is_divisor[read[may_be_minus_zero[read]]] = True
            places = {1: hands_on_zero} if operation is ops.SUB else {}
        if _is_signed_pole(operation):
            places[operation.pole] = is_value[nodes]
        for place, counts in places.items():
            operands = table[:, place]
            is_divisor[operands[counts]] = True
            rows = counts & ~hands_on[graph.code[operands]] & (graph.traits[operands] & VARIES > 0)
            if rows.any():
                found.setdefault(number, {})[place] = rows[:, None]
    return found
