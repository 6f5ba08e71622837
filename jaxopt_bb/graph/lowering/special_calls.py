"""Special functions that JAX computes from bits and fitted polynomials, in versions that do.

Such code cannot be enclosed, or jumps from one fit to the next. So the function that it stands for
is enclosed instead, and the margins of that hold JAX's values too.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph import special
from jaxopt_bb.graph.lowering.builder import Builder, Value
from jaxopt_bb.graph.lowering.plain import Plain
from jaxopt_bb.graph.nodes import Graph, Nodes
from jaxopt_bb.graph.refusals import is_jax_function

_MARKS_OF_A_FIT = frozenset({"polynomial", "bitcast_convert_type"})
_OTHER_NAMES = {"gamma_real": "gamma"}


def _ndtr(graph: Graph, x: Nodes) -> Nodes:
    return graph(ops.MUL, graph(ops.MONOTONE["erfc"], special.against_root_two(graph, x)), 0.5)


def _erfcinv(graph: Graph, x: Nodes) -> Nodes:
    return special.against_root_two(graph, graph(special.NDTRI, graph(ops.MUL, x, 0.5)))


_BY_NODES: dict[str, Callable[[Graph, Nodes], Nodes]] = {
    "ndtr": _ndtr,
    "erfcinv": _erfcinv,
    **{own.name: lambda g, x, own=own: g(own, x) for own in special.OF_FITTED},  # type: ignore[misc]
}


def _sinc(x: Any) -> Any:
    angle = jnp.where(x == 0, 1, np.pi * x)
    return jnp.where(x == 0, 1, jnp.sin(angle) / angle)


_BY_FORMULA: dict[str, Callable[..., Any]] = {
    "sinc": _sinc,
    "gamma": lambda x: jax.scipy.special.gammasgn(x) * jnp.exp(lax.lgamma(x)),
    "betaln": lambda a, b: lax.lgamma(a) + (lax.lgamma(b) - lax.lgamma(a + b)),
}


def _public(name: str) -> Any:
    return getattr(jnp if name == "sinc" else jax.scipy.special, name, None)


def _is_fitted(jaxpr: Any) -> bool:
    return any(eqn.primitive.name in _MARKS_OF_A_FIT for eqn in jaxprs.equations(jaxpr))


def is_replaced(name: str) -> bool:
    """Whether calls of this function of one argument are replaced, in this version of JAX."""
    function = _public(name)
    return function is not None and _is_fitted(jax.make_jaxpr(function)(np.float32(0.5)))


def _mappings(ranks: Sequence[int], depth: int) -> Iterator[tuple[tuple[int | None, ...], ...]]:
    """The `in_axes` of `depth` nested `vmap`s, the innermost first, for operands of these ranks."""
    if not depth:
        yield ()
        return
    for axes in itertools.product(*((0, None) if rank else (None,) for rank in ranks)):
        if 0 in axes:
            left = [rank - (axis == 0) for rank, axis in zip(ranks, axes, strict=True)]
            yield from ((*inner, axes) for inner in _mappings(left, depth - 1))


def _mapped(function: Callable[..., Any], mapping: Sequence[Any]) -> Callable[..., Any]:
    for axes in mapping:
        function = jax.vmap(function, axes)
    return function


def lowered(
    builder: Builder,
    eqn: Any,
    operands: Sequence[Value],
    call: Callable[[Any], Sequence[Value]],
) -> Sequence[Value] | None:
    """The outputs of such a function; None for any other call.

    `call` lowers a jaxpr that takes these operands.
    """
    name = jaxprs.name_of_called(eqn).strip("_")
    name, result = _OTHER_NAMES.get(name, name), eqn.outvars[0].aval
    if (
        (name not in _BY_NODES and name not in _BY_FORMULA)
        or all(isinstance(x, Plain) for x in operands)
        or any(
            var.aval.dtype not in (np.float32, np.float64) for var in (*eqn.invars, *eqn.outvars)
        )
        or not (is_jax_function(eqn) and _is_fitted(jaxprs.called_jaxpr(eqn)))
    ):
        return None
    ranks = [atom.aval.ndim for atom in eqn.invars]
    for depth in range(result.ndim + 1):
        for mapping in _mappings(ranks, depth):
            if not jaxprs.is_call_of(eqn, _mapped(_public(name), mapping)):
                continue
            if name in _BY_NODES:
                builder.uses_float64 |= result.dtype == np.float64
                return [_BY_NODES[name](builder.graph, builder.nodes(operands[0]))]
            with on_host(False):
                formula = _mapped(_BY_FORMULA[name], mapping)
                closed = jax.make_jaxpr(formula)(*map(jaxprs.shape_of, eqn.invars))
            return call(closed)
    return None
