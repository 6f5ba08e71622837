"""How each of JAX's arithmetic primitives is written in the graph's operations."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph import reductions, special
from jaxopt_bb.graph.forms import patterns, recognition
from jaxopt_bb.graph.lowering import ranks
from jaxopt_bb.graph.nodes import ONE, ZERO, Graph, Leaf, Nodes
from jaxopt_bb.graph.reductions import combined
from jaxopt_bb.graph.refusals import NoRuleError

_LARGEST_WHOLE_EXPONENT = 2**20
_MOST_EXPONENTS = 16  # in one array, each of which takes an operation of its own
_FOLDS = {
    "sum": ops.ADD,
    "prod": ops.MUL,
    "max": ops.MAX,
    "min": ops.MIN,
    "and": ops.AND,
    "or": ops.OR,
}
_OF_NO_TERMS = {"sum": ZERO, "prod": ONE, "and": ONE, "or": ZERO}
# On integers these give one of their operands, and so cannot wrap around.
_PICKING = frozenset({"select_n", "clamp", "max", "min", "reduce_max", "reduce_min"})
# The operand whose enclosure should keep clear of a pole or of the edge of the domain.
_DELICATE = {"sqrt": 0, "rsqrt": 0, "log": 0, "log1p": 0, "log2": 0, "pow": 0, "div": 1}


def _equal(graph: Graph, x: Nodes, y: Nodes, **_: Any) -> Nodes:
    return reductions.unless_same(graph, x, y, ops.EQ, ops.IS_NUMBER)


def _pow(graph: Graph, x: Nodes, y: Nodes, **_: Any) -> Nodes:
    if not y.size or graph.operation_of(y) is not Leaf.CONSTANT:
        return graph(ops.POW, x, y)
    exponents = graph.constants[graph.first[y]]
    distinct = np.unique(exponents)
    is_whole = (distinct == np.rint(distinct)) & (abs(distinct) < _LARGEST_WHOLE_EXPONENT)
    if not is_whole.all() or distinct.size > _MOST_EXPONENTS:
        return graph(ops.POW, x, y)
    x, exponents = np.broadcast_arrays(x, exponents)
    found = np.empty(x.shape, np.int32)
    for exponent in distinct.tolist():
        found[exponents == exponent] = _whole_power(graph, x[exponents == exponent], int(exponent))
    return found


def _selected(graph: Graph, which: Nodes, first: Nodes, second: Nodes) -> Nodes:
    if (graph.code[which] == Leaf.CONSTANT).all():
        return np.where(graph.constants[graph.first[which]] != 0, second, first)
    return graph(ops.SELECT, which, first, second)


def select(graph: Graph, which: Nodes, which_type: Any, *cases: Nodes) -> Nodes:
    """The case with the number `which`."""
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        reaches = which if which_type == np.bool_ else graph(ops.LE, number, which)
        chosen = _selected(graph, reaches, chosen, case)
    return chosen


def converted(graph: Graph, x: Nodes, old: Any, new: Any) -> Nodes:
    if new == np.bool_:
        return graph(ops.NE, x, 0)
    if old == np.bool_:
        return x
    is_from_float = jnp.issubdtype(old, jnp.floating)
    if jnp.issubdtype(new, jnp.integer):
        whole = graph(ops.TRUNC, x) if is_from_float else x
        return graph(ops.integer(new, wraps=not is_from_float), whole)
    is_exact = new == np.float64 or (is_from_float and new.itemsize > old.itemsize)
    return x if is_exact else graph(ops.cast(new), x)


def _reduced(kind: str, graph: Graph, x: Nodes, axes: Any, **_: Any) -> Nodes:
    terms = reductions.as_last_axis(x, axes)
    if terms.shape[-1]:
        return reductions.fold(graph, _FOLDS[kind], terms)
    if kind not in _OF_NO_TERMS:
        raise NoRuleError(f"the primitive 'reduce_{kind}' of no entries")
    return np.full(terms.shape[:-1], _OF_NO_TERMS[kind], np.int32)


def _running(kind: str, graph: Graph, x: Nodes, axis: int, reverse: bool, **_: Any) -> Nodes:
    order = -1 if reverse else 1
    terms = np.moveaxis(x, axis, -1)[..., ::order]
    return np.moveaxis(reductions.running(graph, _FOLDS[kind], terms)[..., ::order], -1, axis)


def _place(sign: int, graph: Graph, x: Nodes, axes: Any, **_: Any) -> Nodes:
    values = reductions.as_last_axis(x, axes)
    return ranks.place_of_greatest(graph, values if sign > 0 else graph(ops.NEG, values))


def in_order(graph: Graph, eqn: Any, operands: list[Nodes]) -> list[Nodes]:
    """The outputs of `sort`."""
    axis = eqn.params["dimension"]
    keys, *payloads = (np.moveaxis(x, axis, -1) for x in operands)
    found = (
        ranks.sorted_by(graph, keys, payloads) if payloads else [reductions.in_order(graph, keys)]
    )
    return [np.moveaxis(x, -1, axis) for x in found]


def _whole_power(graph: Graph, x: Nodes, exponent: int) -> Nodes:
    """The square of a length is the sum of squares that it was the root of."""
    total = patterns.inside(graph, x.ravel(), ops.MONOTONE["sqrt"]) if exponent == 2 else None
    terms = patterns.operands(graph, total, ops.ADD, ops.SUM)
    if total is not None and terms and graph.operation_of(np.stack(terms)) is ops.SQUARE:
        return total.reshape(x.shape)
    return graph(ops.power(exponent), recognition.as_argument(graph, x) if exponent < 0 else x)


def _of_integers(graph: Graph, name: str, x: Nodes, y: Nodes) -> Nodes:
    """Exact, which the rules for real numbers are not."""
    quotient = graph(ops.QUOTIENT, x, y)
    if name == "div":
        return quotient
    # The hull over several quotients would be wider than the divisor.
    size = graph(ops.ABS, y)
    rest = graph(ops.SUB, x, graph(ops.MUL, quotient, y))
    return graph(
        ops.SELECT,
        graph(ops.NE, y, 0),
        x,
        graph(ops.MIN, graph(ops.MAX, rest, graph(ops.NEG, size)), size),
    )


def _multiply_add(graph: Graph, x: Nodes, y: Nodes, z: Nodes, **_: Any) -> Nodes:
    return graph(ops.ADD, graph(ops.MUL, x, y), z)


def _polynomial(graph: Graph, x: Nodes, *coefficients: Nodes, **_: Any) -> Nodes:
    return functools.reduce(lambda v, c: _multiply_add(graph, v, x, c), coefficients[::-1])


def _of_half_turns(wave: ops.Operation, graph: Graph, x: Nodes, **_: Any) -> Nodes:
    return graph(wave, graph(ops.MUL, graph(ops.ROUNDED, np.pi), x))


def _angle_in_half_turns(graph: Graph, y: Nodes, x: Nodes, **_: Any) -> Nodes:
    return graph(ops.DIV, graph(ops.ATAN2, y, x), graph(ops.ROUNDED, np.pi))


def _rounded(graph: Graph, x: Nodes, rounding_method: Any, **_: Any) -> Nodes:
    is_to_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return graph(ops.RINT if is_to_even else ops.ROUND_AWAY, x)


# Each takes the graph, the operands and the primitive's parameters.
_COMPOSED: dict[str, Callable[..., Nodes]] = {
    "mul": lambda g, x, y, **_: combined(g, ops.MUL, x, y),
    "gt": lambda g, x, y, **_: g(ops.LT, y, x),
    "ge": lambda g, x, y, **_: g(ops.LE, y, x),
    "eq": _equal,
    "ne": lambda g, x, y, **_: g(ops.NOT, _equal(g, x, y)),
    "pow": _pow,
    "integer_pow": lambda g, x, y, **_: x if y == 1 else _whole_power(g, x, y),
    "square": lambda g, x, **_: _whole_power(g, x, 2),
    "one_minus_square": lambda g, x, **_: g(ops.SUB, 1, g(ops.SQUARE, x)),
    "clamp": lambda g, low, x, high, **_: g(ops.MIN, g(ops.MAX, x, low), high),
    "polynomial": _polynomial,
    "fmuladd": _multiply_add,
    "atan2pi": _angle_in_half_turns,
    **{f"{w.name}pi": functools.partial(_of_half_turns, w) for w in (ops.SIN, ops.COS, ops.TAN)},
    "round": _rounded,
    "argmax": functools.partial(_place, 1),
    "argmin": functools.partial(_place, -1),
    "lt_to": ranks.precedes,
    "le_to": lambda g, x, y: g(ops.NOT, ranks.precedes(g, y, x)),
    "conv_general_dilated": reductions.convolved,
    "dot_general": lambda g, x, y, dimension_numbers, **_: g.total(
        recognition.recognised(g, reductions.terms_of_dot(g, x, y, dimension_numbers))
    ),
    **{f"reduce_{kind}": functools.partial(_reduced, kind) for kind in _FOLDS},
    **{
        f"reduce_window_{kind}": functools.partial(reductions.pooled, _FOLDS[kind])
        for kind in ("sum", "max", "min")
    },
    **{f"cum{kind}": functools.partial(_running, kind) for kind in ("sum", "prod", "max", "min")},
}
_SINGLE = ops.OF_PRIMITIVE | special.OF_PRIMITIVE
NAMES = frozenset({*_COMPOSED, *_SINGLE, "select_n", "convert_element_type"})


def in_type(graph: Graph, nodes: Nodes, dtype: Any) -> Nodes:
    """The result of arithmetic in its type: an integer may wrap around."""
    return graph(ops.integer(dtype, wraps=True), nodes) if dtype.kind in "iu" else nodes


def lowered(graph: Graph, eqn: Any, operands: list[Nodes]) -> Nodes:
    """The output of an equation whose primitive is in `NAMES`."""
    name, aval, first_type = eqn.primitive.name, eqn.outvars[0].aval, eqn.invars[0].aval.dtype
    if name == "convert_element_type":
        return converted(graph, operands[0], first_type, aval.dtype)
    if (place := _DELICATE.get(name)) is not None and aval.dtype.kind == "f":
        operands[place] = recognition.as_argument(graph, operands[place])
    if name in ("div", "rem") and aval.dtype.kind in "iu":
        nodes = _of_integers(graph, name, *operands)
    elif name == "select_n":
        nodes = select(graph, operands[0], first_type, *operands[1:])
    elif name in _COMPOSED:
        nodes = _COMPOSED[name](graph, *operands, **eqn.params)
    else:
        nodes = graph(_SINGLE[name], *operands)
    if aval.dtype.kind == "f":
        nodes = recognition.recognised(graph, nodes)
    if name == "dot_general" and aval.dtype == np.bool_:
        nodes = graph(ops.NE, nodes, 0)
    nodes = nodes if name in _PICKING else in_type(graph, nodes, aval.dtype)
    return nodes if nodes.shape == aval.shape else np.broadcast_to(nodes, aval.shape)
