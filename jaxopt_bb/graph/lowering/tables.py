"""`jnp.interp` as a sum of ramps, and `jnp.searchsorted` as a count.

Their own code searches by halving, and across a knot the enclosure of that would never shrink.
Both forms need the table to be in order. If that is not known, they are only twins.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph import reductions
from jaxopt_bb.graph.forms import twins
from jaxopt_bb.graph.lowering.builder import Builder, Value
from jaxopt_bb.graph.lowering.complex_numbers import is_complex
from jaxopt_bb.graph.lowering.plain import Plain
from jaxopt_bb.graph.nodes import Graph, Nodes

_GIVEN, _EXTRAPOLATE = "given", "extrapolate"
_Sides = tuple[str | None, str | None]  # what there is to the left and to the right of the table


def _call(sides: Any, x: Any, knots: Any, heights: Any, *given: Any) -> Any:
    values = iter(given)
    left, right = (next(values) if side == _GIVEN else side for side in sides)
    return jnp.interp(x, knots, heights, left, right)


def _sides_of(eqn: Any) -> _Sides | None:
    """Found by tracing each way to call `interp`. None if the equation is none of them."""
    avals = [atom.aval for atom in eqn.invars]
    if len(avals) < 3 or avals[1].ndim != 1 or avals[2].shape != avals[1].shape:
        return None
    if avals[1].size < 2 or any(a.shape for a in avals[3:]):
        return None
    for mapped in range(avals[0].ndim + 1):
        for sides in itertools.product((None, _GIVEN, _EXTRAPOLATE), repeat=2):
            if sides.count(_GIVEN) != len(avals) - 3:
                continue
            function: Callable[..., Any] = functools.partial(_call, sides)  # type: ignore[arg-type]
            for _ in range(mapped):
                function = jax.vmap(function, (0, *[None] * (len(avals) - 1)))
            if jaxprs.is_call_of(eqn, function):
                return sides  # type: ignore[return-value]
    return None


def _ramps(
    graph: Graph, sides: _Sides, x: Nodes, knots: Nodes, heights: Nodes, *given: Nodes
) -> Nodes:
    widths, rises = (graph(ops.SUB, own[1:], own[:-1]) for own in (knots, heights))
    along = graph(ops.DIV, graph(ops.SUB, x[..., None], knots[:-1]), widths)
    # In this order of the operands, the slope at a knot is that of the segment after it.
    floored, capped = (
        slice(sides[0] == _EXTRAPOLATE, None),
        slice(widths.size - (sides[1] == _EXTRAPOLATE)),
    )
    along[..., floored] = graph(ops.MAX, along[..., floored], 0)
    along[..., capped] = graph(ops.MIN, 1, along[..., capped])
    value = graph(ops.ADD, heights[0], graph.total(graph(ops.MUL, along, rises)))
    values = iter(given)
    for side, pair in zip(sides, ((x, knots[0]), (knots[-1], x)), strict=True):
        if side == _GIVEN:
            value = graph(ops.SELECT, graph(ops.LT, *pair), value, next(values))
    return value


def interpolated(
    builder: Builder, eqn: Any, operands: Sequence[Value], as_written: Callable[[], Nodes]
) -> Nodes:
    """The output of a call of JAX's `_interp`."""
    dtype, graph = eqn.outvars[0].aval.dtype, builder.graph
    is_usable = dtype in (np.float32, np.float64) and not isinstance(operands[0], Plain)
    is_usable &= all(atom.aval.dtype.itemsize <= dtype.itemsize for atom in eqn.invars[:3])
    if not is_usable or (sides := _sides_of(eqn)) is None:
        return as_written()
    # JAX takes a narrower segment for a step.
    narrowest = float(np.spacing(np.finfo(dtype).eps))
    nodes = [builder.nodes(own) for own in operands]
    ramps = _ramps(graph, sides, *nodes)
    knots, heights = (builder.known(x) if isinstance(x, Plain) else None for x in operands[1:3])
    if knots is not None and heights is not None:
        with on_host():
            is_regular = (np.diff(knots.astype(dtype)) > narrowest).all()
        is_finite = np.isfinite(knots).all() and np.isfinite(heights).all()
        return ramps if is_regular and is_finite else as_written()
    widths = graph(ops.SUB, graph(ops.SUB, nodes[1][1:], nodes[1][:-1]), 2 * narrowest)
    check = graph.total(graph(ops.LOG, widths))
    return graph(twins.EQUAL_TWIN, as_written(), graph(twins.UNLESS_FLAWED, ramps, check))


def _side_of_search(eqn: Any) -> str | None:
    if len(eqn.invars) != 2 or eqn.invars[0].aval.ndim != 1 or not eqn.invars[0].aval.size:
        return None
    for side in ("left", "right"):
        function = functools.partial(jnp.searchsorted, side=side)
        if jaxprs.is_call_of(eqn, function) or jaxprs.is_call_of(
            eqn, jax.vmap(function, (None, 0))
        ):
            return side
    return None


def place_in_order(
    builder: Builder, eqn: Any, operands: Sequence[Value], as_written: Callable[[], Nodes]
) -> Nodes:
    """The output of a call of JAX's `searchsorted`."""
    graph, types = builder.graph, {atom.aval.dtype for atom in eqn.invars}
    is_real = len(types) == 1 and not is_complex(eqn.invars[0])
    if not is_real or (side := _side_of_search(eqn)) is None:
        return as_written()
    knots, x = map(builder.nodes, operands)
    # Written so that a NaN comes after every knot.
    is_past = graph(ops.NOT, graph(ops.LE if side == "left" else ops.LT, x[..., None], knots))
    count = graph(ops.RINT, graph.total(is_past))
    if (
        known := builder.known(operands[0]) if isinstance(operands[0], Plain) else None
    ) is not None:
        return count if (known <= np.append(known[1:], [np.inf])).all() else as_written()
    in_order = np.append(graph(ops.LE, knots[:-1], knots[1:]), graph(ops.IS_NUMBER, knots[-1]))
    check = graph(ops.power(-1), reductions.fold(graph, ops.AND, in_order))
    return graph(twins.EQUAL_TWIN, as_written(), graph(twins.UNLESS_FLAWED, count, check))
