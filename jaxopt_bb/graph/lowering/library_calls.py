"""Calls of JAX's own functions that are not lowered as they are written.

A name proves nothing: `jit(vmap(f))` has the name and the source of f, but may move its axes. So a
call is either compared with JAX's own trace, or lowered equation by equation.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.forms import twins
from jaxopt_bb.graph.lowering import tables
from jaxopt_bb.graph.lowering.builder import Builder, Value
from jaxopt_bb.graph.lowering.matrices import MOST_ROWS_BY_MINORS, Pivoting, determinant
from jaxopt_bb.graph.lowering.plain import Plain
from jaxopt_bb.graph.nodes import Nodes
from jaxopt_bb.graph.refusals import is_jax_function

_TABLES = {"interp": tables.interpolated, "searchsorted": tables.place_in_order}
_NAMES = frozenset({"signbit", "solve", "det", "slogdet", *_TABLES})


class Setting(NamedTuple):
    """What a call tells the equations inside it."""

    pivoting: Pivoting | None = None  # None where the pivots of a factorization might show
    checks: list[Nodes] | None = None  # they have no value where a factorization is not right
    has_one_zero: bool = False  # -0.0 has been made 0.0 wherever numbers are put in total order


# Lowers the call as it is written, in a setting or else in the caller's.
Inline = Callable[[Setting | None], Sequence[Value]]


def _is_sign_bit(eqn: Any) -> bool:
    """Whether it has just the steps of JAX's, none of which moves an entry.

    Under `jvp` it also gets a tangent, which it does not read.
    """
    with on_host(False):
        own = jax.make_jaxpr(jnp.signbit)(jaxprs.shape_of(eqn.invars[0])).eqns[-1]
    ours, theirs = (
        [step.primitive for step in jaxprs.equations(jaxprs.called_jaxpr(call))]
        for call in (own, eqn)
    )
    return ours == theirs and jaxprs.used_inputs(jaxprs.called_jaxpr(eqn))[0]


def _only_solves(eqn: Any) -> bool:
    """Whether the call has a factorization, and reads it only to solve systems."""
    jaxpr = jaxprs.open_jaxpr(jaxprs.called_jaxpr(eqn))[0]
    readers = jaxprs.readers(jaxpr)
    factors = [var for own in jaxpr.eqns if own.primitive.name == "lu" for var in own.outvars]
    nested = sum(own.primitive.name == "lu" for own in jaxprs.equations(jaxprs.called_jaxpr(eqn)))
    return (nested, len(factors)) == (1, 3) and all(
        all(own.primitive.name == "custom_linear_solve" for own in readers.get(var, ()))
        and all(var is not out for out in jaxpr.outvars)
        for var in factors
    )


def _is_determinant(eqn: Any, name: str) -> bool:
    function = getattr(jnp.linalg, name)
    is_batched = len(eqn.invars) == 1 and eqn.invars[0].aval.ndim > 2
    if not any(own.primitive.name == "lu" for own in jaxprs.equations(jaxprs.called_jaxpr(eqn))):
        return False
    return (
        len(eqn.invars) == 1
        and eqn.invars[0].aval.dtype.kind == "f"
        and (
            jaxprs.is_call_of(eqn, function)
            or (is_batched and jaxprs.is_call_of(eqn, jax.vmap(function)))
        )
    )


def _by_minors(builder: Builder, name: str, matrix: Value) -> list[Nodes]:
    graph, found = builder.graph, determinant(builder.graph, builder.nodes(matrix))
    outputs = (
        [found]
        if name == "det"
        else [graph(ops.SIGN, found), graph(ops.LOG, graph(ops.ABS, found))]
    )
    # JAX's factorization can hide a NaN: the sign ignores it, and so does all after a pivot of 0.
    return [graph(twins.UNLESS_FLAWED, own, found) for own in outputs]


def _without_pivots(
    builder: Builder, size: int, inline: Inline, by_minors: Callable[[], Sequence[Value]]
) -> Sequence[Value]:
    graph, checks = builder.graph, []  # type: ignore[var-annotated]
    outputs = inline(Setting(Pivoting.NONE, checks))
    if not checks:
        return outputs
    check = graph.total(np.concatenate(checks))
    found = [graph(twins.UNLESS_FLAWED, builder.nodes(own), check) for own in outputs]
    if size > MOST_ROWS_BY_MINORS:
        return found
    always = by_minors()
    return [
        graph(twins.EQUAL_TWIN, builder.nodes(a), b) for a, b in zip(always, found, strict=True)
    ]


def _matrix_size(eqn: Any) -> int:
    inner = jaxprs.equations(jaxprs.called_jaxpr(eqn))
    return next(own for own in inner if own.primitive.name == "lu").invars[0].aval.shape[-1]


def lowered(
    builder: Builder, eqn: Any, operands: Sequence[Value], inline: Inline
) -> Sequence[Value]:
    """The outputs of any call."""
    name = str(eqn.params.get("name", "")).strip("_")
    if (
        name not in _NAMES
        or all(isinstance(x, Plain) for x in operands)
        or not is_jax_function(eqn)
    ):
        return inline(None)
    if name == "signbit" and _is_sign_bit(eqn):
        return [builder.graph(ops.SIGNBIT, builder.nodes(operands[0]))]
    if name in _TABLES and len(eqn.outvars) == 1:

        def as_written() -> Nodes:
            return builder.nodes(inline(Setting(has_one_zero=name == "searchsorted"))[0])

        return [_TABLES[name](builder, eqn, operands, as_written)]
    if name == "solve" and _only_solves(eqn):
        return _without_pivots(
            builder, _matrix_size(eqn), inline, lambda: inline(Setting(Pivoting.CRAMER, []))
        )
    if name in ("det", "slogdet") and _is_determinant(eqn, name):
        by_minors = functools.partial(_by_minors, builder, name, operands[0])
        if name == "det" and _matrix_size(eqn) <= MOST_ROWS_BY_MINORS:
            return by_minors()
        return _without_pivots(builder, _matrix_size(eqn), inline, by_minors)
    return inline(None)
