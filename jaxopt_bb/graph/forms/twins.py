"""Operations that give a node a second formula, and the tight ones that such formulas are made of.

The first formula is the user's. It gives the values at points and the relaxations, and tells where
there is no value. The second narrows its enclosure, and gives the derivatives.
"""

import functools
from typing import Any

import numpy as np

from jaxopt_bb.arrays.host import xp
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.nodes import Graph, Nodes
from jaxopt_bb.graph.operations import Operation
from jaxopt_bb.intervals import forms

# The second formula is right wherever the first has a value.
TWIN = Operation(
    "twin",
    lambda original, other: original,
    forms.twin,
    lambda *_: [0, 1],
    is_twin=True,
)
_IS_DEFINED = Operation("is defined", ops.IS_FINITE.value, forms.is_defined)
# The second formula is right wherever it has a value itself. Elsewhere the first gives the slopes.
EQUAL_TWIN = Operation(
    "equal twin",
    lambda original, other: xp.where(xp.isfinite(other), other, original),
    forms.equal_twin,
    lambda g, out, original, other: [g(ops.NOT, g(_IS_DEFINED, other)), g(_IS_DEFINED, other)],
    is_twin=True,
)
UNLESS_FLAWED = Operation(
    "unless flawed",
    lambda x, check: xp.where(xp.isfinite(check), x, np.nan),
    forms.unless_flawed,
    lambda *_: [1, 0],
)
REQUIRING = Operation("requiring", UNLESS_FLAWED.value, forms.requiring, lambda *_: [1, 0])
# A number that does not vary, and of which only a centre and a radius are known.
WITHIN = Operation("within", lambda centre, radius: centre, forms.within)

XLOGX = Operation(
    "xlogx", forms.xlogx_at, forms.xlogx, lambda g, y, x: [g(ops.ADD, g(ops.LOG, x), 1)], cost=4
)


def _share_partials(g: Graph, out: Nodes, part: Nodes, rest: Nodes) -> list[Any]:
    scale = g(ops.power(-1), g(ops.ADD, part, rest))
    return [g.chain(g(SHARE, rest, part), scale), g.chain(-1, g.chain(out, scale))]


SHARE: Operation = Operation(
    "share", lambda part, rest: part / (part + rest), forms.share, _share_partials, cost=8, pole=1
)
LOGISTIC = ops.MONOTONE["logistic"]
LOGADDEXP = Operation(
    "logaddexp",
    forms.logaddexp_at,
    forms.logaddexp,
    lambda g, out, x, y: [g(LOGISTIC, g(ops.SUB, x, y)), g(LOGISTIC, g(ops.SUB, y, x))],
    cost=6,
)


@functools.cache
def polynomial(degree: int) -> Operation:
    """A polynomial in x. The other operands are fixed coefficients, from the first power on."""

    def partials(g: Graph, out: Nodes, x: Nodes, first: Nodes, *others: Nodes) -> list[Any]:
        if not others:
            return [first, 0]
        scaled = [g(ops.MUL, c, power) for power, c in enumerate(others, 2)]
        return [g(ops.ADD, first, g(polynomial(degree - 1), x, *scaled)), *[0] * degree]

    name = f"polynomial of degree {degree}"
    return Operation(name, forms.polynomial_at, forms.polynomial, partials, cost=degree**2)
