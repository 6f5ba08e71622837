"""Evaluate a trace at one point as it is written, without the graph and its rewrites.

NumPy computes the usual equations, so that this seldom compiles anything.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.graph.lowering import folding
from jaxopt_bb.problem.tracing import Trace
from jaxopt_bb.runtime import clock

_IDENTITIES = frozenset({"copy", "copy_p", "stop_gradient", "optimization_barrier", "name"})


def _called(closed: Any, operands: Sequence[Any]) -> list[Any]:
    jaxpr, consts = jaxprs.open_jaxpr(closed)
    return _interpreted(jaxpr, [*consts, *operands])


def _interpreted(jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
    """The inputs begin with the constants, whether or not the jaxpr holds those too."""
    pairs = zip(inputs, [*jaxpr.constvars, *jaxpr.invars], strict=True)
    given = [folding.as_known(value, var.aval.dtype) for value, var in pairs]
    return jaxprs.interpret(jaxpr, [], given, _applied)


def _scanned(eqn: Any, operands: list[Any]) -> list[Any]:
    consts, carry, sliced = jaxprs.scan_operands(eqn, operands)
    stacked = [np.zeros(var.aval.shape, var.aval.dtype) for var in eqn.outvars[len(carry) :]]
    for step in range(eqn.params["length"])[:: -1 if eqn.params["reverse"] else 1]:
        clock.check()
        outputs = _called(eqn.params["jaxpr"], [*consts, *carry, *(x[step] for x in sliced)])
        carry = outputs[: len(carry)]
        for rows, row in zip(stacked, outputs[len(carry) :], strict=True):
            rows[step] = row
    return [*carry, *stacked]


def _applied(eqn: Any, operands: list[Any]) -> Sequence[Any]:
    name = eqn.primitive.name
    if (inner := jaxprs.called_jaxpr(eqn) or jaxprs.expanded_jaxpr(eqn)) is not None:
        return _called(inner, operands)
    if name == "cond":
        branches = eqn.params["branches"]
        return _called(branches[np.clip(operands[0], 0, len(branches) - 1)], operands[1:])
    if name == "scan" and all(isinstance(var.aval.dtype, np.dtype) for var in eqn.outvars):
        return _scanned(eqn, operands)
    return operands if name in _IDENTITIES else folding.folded(eqn, *operands)


def steps_of(jaxpr: Any) -> int:
    """The number of equations that an evaluation goes through."""
    return sum(
        1 + eqn.params.get("length", 1) * sum(map(steps_of, jaxprs.nested_jaxprs(eqn)))
        for eqn in jaxprs.open_jaxpr(jaxpr)[0].eqns
    )


def value_at(traced: Trace, x: np.ndarray) -> np.ndarray:
    """The function's value. Its debugging output is left out."""
    return _interpreted(traced.jaxpr, [*traced.inputs, x])[0]
