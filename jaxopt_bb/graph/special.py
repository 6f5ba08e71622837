"""The table's entries for special functions."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.forms.twins import UNLESS_FLAWED
from jaxopt_bb.graph.nodes import VARIES, Graph, Nodes
from jaxopt_bb.graph.operations import Operation
from jaxopt_bb.graph.refusals import NoRuleError
from jaxopt_bb.intervals import infinities, special

_MOST_ORDER = 8  # of polygamma; the margin of zeta is measured up to two more
_MOST_TRACED_ORDER = 3


def _unary(name: str, slope: Callable[..., Any], cost: int, **traits: Any) -> Operation:
    """The slope takes the graph, the result y and the operand x."""
    rule = getattr(special, name)
    return Operation(name, special.library(name), rule, lambda *n: [slope(*n)], cost, **traits)


@functools.cache
def zeta(order: int) -> Operation:
    return Operation(
        f"zeta {order}",
        functools.partial(special.zeta_at, order),
        functools.partial(special.zeta, order=order),
        lambda g, y, x: [g.chain(-order, g(zeta(order + 1), x))],
        cost=40,
        pole=0,
    )


@functools.cache
def sinc(order: int) -> Operation:
    """That derivative of sin(x) / x, continued through 0."""
    return Operation(
        f"sinc {order}",
        functools.partial(special.sinc_at, order),
        functools.partial(special.sinc, order=order),
        lambda g, y, x: [g(sinc(order + 1), x)],
        cost=20,
        indeterminate=infinities.is_unbounded,
    )


def _sign(g: Graph, x: Nodes) -> Nodes:
    return g(ops.SELECT, g(ops.LE, 0, x), -1, 1)


def _i1e_slope(g: Graph, y: Nodes, x: Nodes) -> Nodes:
    return g(ops.SUB, g(I0E, x), g.chain(y, g(ops.ADD, _sign(g, x), g(ops.power(-1), x))))


DIGAMMA = _unary("digamma", lambda g, y, x: g(zeta(2), x), cost=15, pole=0)
LGAMMA = _unary("lgamma", lambda g, y, x: g(DIGAMMA, x), cost=15, pole=0)
ERF_INV = _unary(
    "erf_inv",
    lambda g, y, x: g.chain(g(ops.ROUNDED, math.sqrt(math.pi) / 2), g(ops.EXP, g(ops.SQUARE, y))),
    cost=10,
    pole=0,
)
I1E: Operation = _unary("bessel_i1e", _i1e_slope, cost=15)
I0E: Operation = _unary(
    "bessel_i0e",
    lambda g, y, x: g(ops.SUB, g(I1E, x), g.chain(_sign(g, x), y)),
    cost=15,
    has_kinks=True,
    is_even=True,
)


def against_root_two(g: Graph, x: Nodes) -> Nodes:
    """-x / sqrt(2), at which erfc is twice the normal distribution function of x."""
    return g(ops.MUL, g(ops.ROUNDED, -math.sqrt(0.5)), x)


def _erfcx_slope(g: Graph, y: Nodes, x: Nodes) -> Nodes:
    return g(ops.SUB, g.chain(2, g.chain(x, y)), g(ops.ROUNDED, 2 / math.sqrt(math.pi)))


def _log_ndtr_slope(g: Graph, y: Nodes, x: Nodes) -> Nodes:
    ratio = g(ops.power(-1), g(ERFCX, against_root_two(g, x)))
    return g.chain(g(ops.ROUNDED, math.sqrt(2 / math.pi)), ratio)


def _ndtri_slope(g: Graph, y: Nodes, x: Nodes) -> Nodes:
    growth = g(ops.EXP, g(ops.MUL, g(ops.SQUARE, y), 0.5))
    return g.chain(g(ops.ROUNDED, math.sqrt(2 * math.pi)), growth)


ERFCX = _unary("erfcx", _erfcx_slope, cost=15)
LOG_NDTR = _unary("log_ndtr", _log_ndtr_slope, cost=20)
NDTRI = _unary("ndtri", _ndtri_slope, cost=15, pole=0)
# Only `special_calls` makes these.
OF_FITTED = (ERFCX, LOG_NDTR, NDTRI)


def _density(g: Graph, x: Nodes, a: Nodes, log_of_rest: Nodes) -> Nodes:
    power = g(ops.POW, x, g(ops.LESS_ONE, a))
    # One exponential cannot overflow where its factors would, but has no value at 0.
    whole = g(ops.EXP, g(ops.ADD, g(ops.MUL, g(ops.LESS_ONE, a), g(ops.LOG, x)), log_of_rest))
    return g(ops.SELECT, g(ops.LT, 1, x), g(ops.MUL, power, g(ops.EXP, log_of_rest)), whole)


def _gamma_density(g: Graph, a: Nodes, x: Nodes) -> Nodes:
    return _density(g, x, a, g(ops.NEG, g(ops.ADD, x, g(LGAMMA, a))))


def _beta_density(g: Graph, a: Nodes, b: Nodes, x: Nodes) -> Nodes:
    scale = g(ops.SUB, g(LGAMMA, g(ops.ADD, a, b)), g(ops.ADD, g(LGAMMA, a), g(LGAMMA, b)))
    rest = g(ops.MUL, g(ops.LESS_ONE, b), g(ops.MONOTONE["log1p"], g(ops.NEG, x)))
    return _density(g, x, a, g(ops.ADD, scale, rest))


def _distribution(rule: special.Distribution, density: Callable[..., Nodes]) -> Operation:
    count = len(rule.rises)
    slopes = [
        Operation(
            f"{rule.name} by shape {k}",
            functools.partial(rule.slope_at, k),
            functools.partial(rule.slope, k),
            cost=500,
        )
        for k in range(count - 1)
    ]

    def partials(g: Graph, out: Nodes, *operands: Nodes) -> list[Any]:
        by_shapes = [
            g(slope, *operands) if (g.traits[shape] & VARIES).any() else 0
            for slope, shape in zip(slopes, operands, strict=False)
        ]
        return [*by_shapes, g.chain(1 if rule.rises[-1] else -1, density(g, *operands))]

    return Operation(rule.name, special.library(rule.name), rule, partials, cost=100, levels=True)


OF_PRIMITIVE = {
    **{own.name: own for own in (LGAMMA, DIGAMMA, ERF_INV, I0E, I1E)},
    "igamma": _distribution(
        special.Distribution("igamma", (False, True), math.inf), _gamma_density
    ),
    "igammac": _distribution(
        special.Distribution("igammac", (True, False), math.inf), _gamma_density
    ),
    "regularized_incomplete_beta": _distribution(
        special.Distribution("betainc", (False, True, True), 1), _beta_density
    ),
}


def polygamma(graph: Graph, orders: np.ndarray, x: Nodes) -> Nodes:
    """The polygamma function, for orders that are known."""
    if not np.isin(orders, np.arange(_MOST_ORDER + 1)).all():
        raise NoRuleError(f"polygamma, unless its order is a whole number up to {_MOST_ORDER}")
    orders, x = np.broadcast_arrays(orders, x)
    found = np.empty(x.shape, np.int32)
    for order in map(int, np.unique(orders)):
        own, factor = x[orders == order], (-1) ** (order + 1) * math.factorial(order)
        found[orders == order] = (
            graph(ops.MUL, graph(zeta(order + 1), own), factor) if order else graph(DIGAMMA, own)
        )
    return found


def any_polygamma(graph: Graph, orders: Nodes, x: Nodes) -> Nodes:
    """The polygamma function, for traced orders. Nothing is known of any but the first few."""
    found = graph(UNLESS_FLAWED, x, graph(ops.LOG, -1))
    for order in range(_MOST_TRACED_ORDER + 1):
        own = polygamma(graph, np.array(order), x)
        found = graph(ops.SELECT, graph(ops.EQ, orders, order), found, own)
    return found
