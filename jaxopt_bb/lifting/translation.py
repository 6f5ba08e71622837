"""Turn the nodes of a graph into polynomials over columns.

A lifted model loses the points at which one of its columns has no value. That is right only if the
NaN would reach an output. So an operation that can hide a NaN is opaque, and what it reads is not
lifted on its account. The same goes for a pole of either sign that a whole region may sit on.

A column holds real numbers, so an infinity stands for ever larger ones. With those, x / inf only
tends to 0, and would never meet x / inf <= 0. A constraint that takes such a limit gets some slack.
The edge of a domain gets none, so an operation that has one is opaque if it reads such a limit.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.dense import Dense
from jaxopt_bb.graph.evaluation.signed_zeros import SUMS, factors
from jaxopt_bb.graph.forms.twins import TWIN
from jaxopt_bb.graph.loops import RESULT
from jaxopt_bb.graph.nodes import FLAT, PAST_POLE, VARIES, Graph, Leaf, Nodes
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.matrices import Matrix
from jaxopt_bb.lifting import algebra, cancellation, curves, zero_signs
from jaxopt_bb.lifting.algebra import HALF
from jaxopt_bb.lifting.columns import (
    Columns,
    Polynomial,
    Row,
    constant,
    difference,
    exact,
    limit,
    of_column,
    scaled,
    total,
)
from jaxopt_bb.runtime import clock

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
_NEVER_NEGATIVE = {ops.ABS, ops.EXP, ops.RSQRT, ops.MONOTONE["sqrt"]}
# Like a quotient, these can have a finite value at infinity that they have at no number.
_LEVELLING_OFF = {
    *(ops.POW, ops.RSQRT, ops.EXP),
    *(ops.MONOTONE[name] for name in ("expm1", "tanh", "logistic")),
}


class _Plan:
    """For each node that is to be lifted, its rule and the nodes that the rule reads."""

    def __init__(
        self, graph: Graph, nodes: Nodes, given: dict[int, float], matrices: Sequence[Matrix]
    ) -> None:
        self._graph, self.values = graph, {n: v for n, v in given.items() if math.isfinite(v)}
        # JAX starts some maxima from -inf.
        self._neutral = {
            (ops.MAX if v < 0 else ops.MIN, n) for n, v in given.items() if math.isinf(v)
        }
        self._finite: set[int] = set()  # at every point
        self._truths: dict[int, bool] = {}  # tests that come out the same at every point
        self._infinite: set[int] = set()  # a datum, or a pole on a region, may make them so
        self.limits: set[int] = set()  # finite values that real columns may only tend to
        self.signed_poles: set[int] = set()  # quotients and odd negative powers
        self.unsigned: set[int] = set()  # never below +0.0
        self.steps: dict[int, tuple[Rule, list[int]]] = {}
        self.weights: dict[int, list[Any]] = {}  # of the terms in each result of a dense node
        table, operations = graph.operands.tolist(), graph.operations
        fields = (field[nodes].tolist() for field in (graph.code, graph.first, graph.count))
        for node, code, first, count in zip(nodes.tolist(), *fields, strict=True):
            if (
                node in self.values
                or code == Leaf.INPUT
                or (operations[code] is RESULT and self._is_row(node, table[first], matrices))
            ):
                self._finite.add(node)
            elif code >= len(Leaf):
                self._add(node, operations[code], table[first : first + count])
                self._follow_infinities(node, operations[code], table[first : first + count])
            elif code == Leaf.DATUM:
                self._infinite.add(node)

    def _is_row(self, node: int, owner: int, matrices: Sequence[Matrix]) -> bool:
        """Plan the result of a dense node as a sum, if all its terms are finite."""
        graph, dense = self._graph, self._graph.operations[self._graph.code[owner]]
        if not (matrices and isinstance(dense, Dense)):
            return False
        matrix, (row, vector) = dense.matrix(matrices), divmod(node - owner - 1, dense.vectors)
        operands = graph.operands_of(np.array([owner]))[0, vector :: dense.vectors].tolist()
        is_exact = matrix.radius is None and np.isfinite(matrix.centre[row]).all()
        if not (is_exact and self._finite.issuperset(operands)):
            return False
        self.weights[node] = list(map(exact, matrix.centre[row].tolist()))
        self._keep(node, _TOTAL[ops.SUM], operands, True)
        return True

    def _follow_infinities(self, node: int, operation: Any, operands: list[int]) -> None:
        if (pole := getattr(operation, "pole", None)) is not None:
            # A number that does not vary may sit on the pole for every x.
            fixed = operands[pole]
            is_clear = operation is ops.DIV and self.values.get(fixed, 0) != 0
            if not (is_clear or self._graph.traits[fixed] & VARIES):
                self._infinite.add(node)
        if node not in self.steps:
            if self._graph.traits[node] & PAST_POLE or not self._infinite.isdisjoint(operands):
                self._infinite.add(node)
            return
        read = self.steps[node][1]
        if not self.limits.isdisjoint(read):
            self.limits.add(node)
        if not self._infinite.isdisjoint(read):
            self._infinite.add(node)
            is_divisor = operation is ops.DIV and read[1] in self._infinite
            is_reciprocal = (operation.exponent or 0) < 0
            if is_divisor or is_reciprocal or operation in _LEVELLING_OFF:
                self.limits.add(node)

    def _add(self, node: int, operation: Any, operands: list[int]) -> None:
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
        if operation in _NEVER_NEGATIVE or (exponent and exponent % 2 != 1):
            self.unsigned.add(node)
        elif operation is ops.DIV or (exponent and exponent < 0):
            self.signed_poles.add(node)
        if operation in (ops.IS_NUMBER, ops.IS_FINITE) and is_finite:
            self._truths[node] = True
        elif operation is ops.NOT and operands[0] in self._truths:
            self._truths[node] = not self._truths[operands[0]]
        elif operation is ops.SELECT and operands[0] in self._truths:
            taken = operands[1 + self._truths[operands[0]]]
            self._keep(node, _TOTAL[ops.SUM], [taken], taken in self._finite)
        elif operation in _TOTAL:
            self._keep(node, _TOTAL[operation], operands, is_finite)
        elif exponent and exponent > 0 and exponent.denominator == 1:
            self._keep(node, _power(exponent), operands, is_finite)
        elif self.limits.isdisjoint(operands[1:] if operation is ops.DIV else operands):
            self._add_partial(node, operation, operands, exponent)

    def _add_partial(self, node: int, operation: Any, operands: list[int], exponent: Any) -> None:
        if exponent and (exponent > 0 or not self._may_stay_zero(operands[0])):
            self._keep(node, _power(exponent), operands, False)
        elif operation is ops.POW and exponent is None and self._finite.issuperset(operands):
            self._keep(node, functools.partial(_general_power, node), operands, False)
        elif operation in _PARTIAL and not (
            operation.pole_is_signed and self._may_stay_zero(operands[operation.pole])
        ):
            self._keep(node, _PARTIAL[operation], operands, False)

    def _may_stay_zero(self, node: int) -> bool:
        return bool(self._graph.traits[node] & FLAT) or self.values.get(node) == 0

    def _keep(self, node: int, rule: Rule, operands: list[int], is_finite: bool) -> None:
        self.steps[node] = rule, operands
        if is_finite:
            self._finite.add(node)


def _general_power(node: int, columns: Columns, x: Polynomial, y: Polynomial) -> Polynomial:
    if not columns.is_positive(columns.column(x)):
        return of_column(columns.opaque(node))
    exponent = algebra.product(columns, y, algebra.logarithm(columns, x))
    return algebra.curve(columns, curves.EXP, exponent)


def _with_slack(
    columns: Columns, polynomial: Polynomial, size: float = rounding.LIMIT
) -> Polynomial:
    slack, most = of_column(columns.free(False)), limit(size)
    columns.rows.append(Row(slack, -most, most))
    return total(polynomial, slack)


def _with_room(
    columns: Columns, node: int, terms: list[Polynomial], result: Polynomial, share: float
) -> Polynomial:
    """The sum, for any reading of constants that are known to this share."""
    error = cancellation.error_of_sum(columns, terms, result, share)
    if error == math.inf:
        return of_column(columns.opaque(node))
    return _with_slack(columns, result, error) if error else result


def translated(
    columns: Columns,
    graph: Graph,
    nodes: Nodes,
    ends: tuple[Nodes, Nodes],
    given: dict[int, float],
    *,
    keeps_names: bool = True,
    radii: Mapping[int, float] | None = None,
    matrices: Sequence[Matrix] = (),
    share_of_weights: float = 0,
) -> list[Polynomial]:
    """The objective and the constraints.

    `ends` are the variables and those outputs, and `nodes` all that they need.
    `given` holds the leaves that are known. One that is not, or is not finite, is opaque.
    With `keeps_names`, a substituted variable has a column of its own.
    A sum gets slack where constants that have `radii` cancel in it. Without its `matrices`, a
    dense node is opaque. Its weights are known to this share of their size.
    """
    (variables, outputs), plan = ends, _Plan(graph, nodes, given, matrices)
    steps, values = plan.steps, plan.values
    needed = set(outputs.tolist())
    for node in reversed(steps):
        if node in needed:
            needed.update(steps[node][1])
    found = {node: of_column(i) for i, node in enumerate(variables.tolist())}
    without_sign: set[int] = set()
    shares = {n: r / abs(values[n]) for n, r in (radii or {}).items() if values.get(n)}
    for node in sorted(needed - found.keys()):
        clock.check()
        if node in values:
            found[node] = constant(exact(values[node]))
        elif node in steps:
            (rule, operands), operation = steps[node], graph.operations[graph.code[node]]
            read = [found[operand] for operand in operands]
            if node in plan.weights:
                read = list(map(scaled, read, plan.weights[node]))
            divisor = operands[operation.pole] if node in plan.signed_poles else None
            is_unsigned = divisor is not None and (
                divisor in without_sign or zero_signs.may_become_a_sum(operation, found[divisor])
            )
            if is_unsigned and zero_signs.may_be_zero(columns, read[operation.pole]):
                # With slack on both sides of its zero, the divisor has either pole.
                read[operation.pole] = _with_slack(columns, read[operation.pole])
            is_written_out = operation is ops.NAMED and not keeps_names
            found[node] = read[0] if is_written_out else rule(columns, *read)
            share = max(shares.get(operand, 0) for operand in operands) if shares else 0
            if share := max(share, share_of_weights * (node in plan.weights)):
                shares[node] = share
                if operation in (*SUMS, RESULT):
                    found[node] = _with_room(columns, node, read, found[node], share)
            lost = [operand in without_sign for operand in operands]
            if operation is RESULT or (
                node not in plan.unsigned
                and zero_signs.loses_sign(columns, operation, read, lost, found[node])
            ):
                without_sign.add(node)
        else:
            found[node] = of_column(columns.opaque(node))
            if factors(graph.operations[graph.code[node]]):
                without_sign.add(node)
    objective, *constraints = np.ravel(outputs).tolist()
    return [found[objective]] + [
        _with_slack(columns, found[node]) if node in plan.limits else found[node]
        for node in constraints
    ]
