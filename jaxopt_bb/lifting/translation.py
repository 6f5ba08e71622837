"""Turn the nodes of a graph into polynomials over columns.

A lifted model loses the points at which one of its columns has no value. That is right only if the
NaN would reach an output. So an operation that can hide a NaN is opaque, and what it reads is not
lifted on its account. The same goes for a pole of either sign that a whole region may sit on.

A column must also mean the same on every box, which the steps of a factorization do not: they use a
preconditioner from the box's centre. So whatever follows from one is opaque as a whole.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.nodes import FLAT, Graph, Leaf, Nodes
from jaxopt_bb.graph.twins import CENTRE, MULTIPLIER, TWIN
from jaxopt_bb.lifting import algebra, curves
from jaxopt_bb.lifting.algebra import HALF
from jaxopt_bb.lifting.columns import (
    Columns,
    Polynomial,
    constant,
    difference,
    exact,
    of_column,
    scaled,
    total,
)

_ONE = constant(1)
Rule = Callable[..., Polynomial]  # takes the columns and each operand


def _curve(kind: curves.Curve) -> Rule:
    return lambda columns, x: algebra.curve(columns, kind, x)


def _power(exponent: Any) -> Rule:
    return lambda columns, x: algebra.power(columns, x, exponent)


def _exponentials(sign: int) -> Rule:
    def rule(columns: Columns, x: Polynomial) -> Polynomial:
        rising, falling = (algebra.curve(columns, curves.EXP, scaled(x, s)) for s in (1, -1))
        return scaled(total(rising, scaled(falling, sign)), HALF)

    return rule


def _named(columns: Columns, x: Polynomial) -> Polynomial:
    columns.named.add(column := columns.column(x))
    return of_column(column)


def _logistic(columns: Columns, x: Polynomial) -> Polynomial:
    return scaled(total(_ONE, algebra.curve(columns, curves.TANH, scaled(x, HALF))), HALF)


# These have a finite value for all finite operands.
_TOTAL: dict[Any, Rule] = {
    ops.NEG: lambda _, x: scaled(x, -1),
    ops.ADD: lambda _, *terms: total(*terms),
    ops.SUM: lambda _, *terms: total(*terms),
    ops.SUB: lambda _, x, y: difference(x, y),
    ops.MUL: algebra.product,
    ops.ABS: algebra.absolute,
    ops.MAX: algebra.maximum,
    ops.MIN: lambda c, x, y: scaled(algebra.maximum(c, scaled(x, -1), scaled(y, -1)), -1),
    ops.NAMED: _named,
    ops.EXP: _curve(curves.EXP),
    ops.SIN: _curve(curves.SIN),
    ops.COS: _curve(curves.COS),
    ops.COSH: _exponentials(1),
    ops.SINH: _exponentials(-1),
    ops.MONOTONE["tanh"]: _curve(curves.TANH),
    ops.MONOTONE["logistic"]: _logistic,
    ops.MONOTONE["expm1"]: lambda c, x: difference(algebra.curve(c, curves.EXP, x), _ONE),
}
_PARTIAL: dict[Any, Rule] = {
    ops.DIV: lambda c, x, y: algebra.product(c, x, algebra.power(c, y, -1)),
    ops.LOG: algebra.logarithm,
    ops.RSQRT: _power(-HALF),
    ops.MONOTONE["sqrt"]: _power(HALF),
    ops.MONOTONE["log1p"]: lambda c, x: algebra.logarithm(c, total(x, _ONE)),
}


class _Plan:
    """For each node that is to be lifted, its rule and the nodes that the rule reads."""

    def __init__(self, graph: Graph, nodes: Nodes, given: dict[int, float]) -> None:
        self._graph, self.values = graph, {n: v for n, v in given.items() if math.isfinite(v)}
        # JAX starts some maxima from -inf.
        self._neutral = {
            (ops.MAX if v < 0 else ops.MIN, n) for n, v in given.items() if math.isinf(v)
        }
        self._finite: set[int] = set()  # at every point
        self._truths: dict[int, bool] = {}  # tests that come out the same at every point
        self._preconditioned: set[int] = set()
        self.steps: dict[int, tuple[Rule, list[int]]] = {}
        table, operations = graph.operands.tolist(), graph.operations
        fields = (field[nodes].tolist() for field in (graph.code, graph.first, graph.count))
        for node, code, first, count in zip(nodes.tolist(), *fields, strict=True):
            if node in self.values or code == Leaf.INPUT:
                self._finite.add(node)
            elif code >= len(Leaf):
                self._add(node, operations[code], table[first : first + count])

    def _add(self, node: int, operation: Any, operands: list[int]) -> None:
        defining = operands[:1] if getattr(operation, "is_twin", False) else operands
        if operation in (CENTRE, MULTIPLIER) or not self._preconditioned.isdisjoint(defining):
            self._preconditioned.add(node)
            return
        if (
            len(rest := [own for own in operands if (operation, own) not in self._neutral])
            == 1
            < len(operands)
        ):
            operation, operands = ops.SUM, rest
        if operation is TWIN:
            operation, operands = ops.SUM, operands[:1]
        is_finite = self._finite.issuperset(operands)
        exponent = getattr(operation, "exponent", None)
        if operation is ops.POW and operands[1] in self.values:
            exponent, operands = exact(self.values[operands[1]]), operands[:1]
        if operation in (ops.IS_NUMBER, ops.IS_FINITE) and is_finite:
            self._truths[node] = True
        elif operation is ops.NOT and operands[0] in self._truths:
            self._truths[node] = not self._truths[operands[0]]
        elif operation is ops.SELECT and operands[0] in self._truths:
            taken = operands[1 + self._truths[operands[0]]]
            self._keep(node, _TOTAL[ops.SUM], [taken], taken in self._finite)
        elif operation in _TOTAL:
            self._keep(node, _TOTAL[operation], operands, is_finite)
        elif exponent and (exponent > 0 or not self._graph.traits[operands[0]] & FLAT):
            is_total = exponent > 0 and exponent.denominator == 1
            self._keep(node, _power(exponent), operands, is_finite and is_total)
        elif operation is ops.POW and exponent is None and is_finite:
            self._keep(node, functools.partial(_general_power, node), operands, False)
        elif operation in _PARTIAL and not (
            operation.pole_is_signed and self._graph.traits[operands[operation.pole]] & FLAT
        ):
            self._keep(node, _PARTIAL[operation], operands, False)

    def _keep(self, node: int, rule: Rule, operands: list[int], is_finite: bool) -> None:
        self.steps[node] = rule, operands
        if is_finite:
            self._finite.add(node)


def _general_power(node: int, columns: Columns, x: Polynomial, y: Polynomial) -> Polynomial:
    if not columns.is_positive(columns.column(x)):
        return of_column(columns.opaque(node))
    exponent = algebra.product(columns, y, algebra.logarithm(columns, x))
    return algebra.curve(columns, curves.EXP, exponent)


def translated(
    columns: Columns,
    graph: Graph,
    nodes: Nodes,
    ends: tuple[Nodes, Nodes],
    given: dict[int, float],
) -> list[Polynomial]:
    """The outputs. `ends` are the variables and the outputs, and `nodes` all that those need.

    `given` holds the leaves that are known. One that is not, or is not finite, is opaque.
    """
    (variables, outputs), plan = ends, _Plan(graph, nodes, given)
    steps, values = plan.steps, plan.values
    needed = set(outputs.tolist())
    for node in reversed(steps):
        if node in needed:
            needed.update(steps[node][1])
    found = {node: of_column(i) for i, node in enumerate(variables.tolist())}
    for node in sorted(needed - found.keys()):
        if node in values:
            found[node] = constant(exact(values[node]))
        elif node in steps:
            rule, operands = steps[node]
            found[node] = rule(columns, *(found[operand] for operand in operands))
        else:
            found[node] = of_column(columns.opaque(node))
    return [found[node] for node in np.ravel(outputs).tolist()]
