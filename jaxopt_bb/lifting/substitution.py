"""Take out the variables that equations define, such as the one that stands for the objective.

If an equation holds a real variable in one linear term alone, the variable is a function of the
others. That function takes its place everywhere, and its bounds become a constraint. An inequality
serves as well, if it is all that keeps the objective from pushing the variable further.
"""

import dataclasses
import heapq
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.evaluation.outputs import Outputs
from jaxopt_bb.graph.groups import grouped
from jaxopt_bb.graph.loops import RESULT
from jaxopt_bb.graph.model import Model
from jaxopt_bb.graph.nodes import PAST_POLE, VARIES, ZERO, Graph, Leaf, Nodes
from jaxopt_bb.intervals.interval import MAY_JUMP
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.lifting.typed import known_values, typed_limit
from jaxopt_bb.problem import decimals, survey
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.results.box import Layout
from jaxopt_bb.runtime import clock

# Dividing by a coefficient below this share of the equation's largest would magnify its errors.
_LEAST_PIVOT = 1e-4
# Of a coefficient that cancels to below this share, only its rounding may be left.
_LEAST_LEFT = 1e-3
_MOST_NODES = 400_000
_UNSET = -1
_SHARE_OF_LARGEST = 0.99  # the enclosure of an infinite value lies beyond this
_SIGNS = {ops.ADD: (1, 1), ops.SUB: (1, -1), ops.NEG: (-1,)}
_LARGEST_COEFFICIENT = 2**100  # of a variable that is substituted; its reciprocal is the least


class Definition(NamedTuple):
    variable: int
    constraint: int
    coefficient: Fraction
    limit: Any  # a NumPy float
    is_linear: bool


class Reduced(NamedTuple):
    """A problem in fewer variables. Only its model can evaluate it: its functions are the old."""

    problem: Problem
    model: Model
    kept: np.ndarray  # the places of its variables among the original ones
    original: Enclosure | None  # those as functions of these, unless they are the same

    def completed(self, x: np.ndarray, whole: Problem) -> np.ndarray:
        """The point in the original variables."""
        if self.original is None:
            return x
        found = self.original.computed(x[:, None])[:, 0]
        return np.clip(np.where(np.isfinite(found), found, 0), whole.lower, whole.upper)

    def has_values_beside(self, x: np.ndarray) -> bool:
        """A substituted variable is never infinite, so only these show a fall without end."""
        others = survey.points(self.problem.lower, self.problem.upper).T
        beside = x[:, None] + precision(x.dtype).eps ** 0.5 * (others - x[:, None])
        has_value = np.isfinite(self.model.objective.computed(beside))
        if (constraints := self.problem.constraints) is not None:
            has_value &= ~constraints.excess(self.model.constraints.computed(beside).T).any(axis=1)
        return bool(has_value.any())


class _Equation(NamedTuple):
    linear: dict[int, Fraction]  # the coefficients of variables
    nonlinear: set[int]  # the variables in other terms


def _equations(rows: Enclosure, values: dict[int, Any]) -> list[_Equation]:
    """The linear and the nonlinear variables of the objective, and then of each constraint."""
    graph, variables, outputs = rows.outputs.graph, rows.outputs.variables, rows.outputs.nodes
    reads = np.zeros((graph.size, -(-variables.size // 8)), np.uint8)
    reads[variables] = np.packbits(np.eye(variables.size, dtype=bool), axis=1)
    for nodes in grouped(graph, outputs).groups:
        reads[nodes] = np.bitwise_or.reduce(reads[graph.operands_of(nodes)], axis=1)
    places, found = {node: i for i, node in enumerate(variables.tolist())}, []
    for output in outputs.tolist():
        clock.check()
        linear, terms, weights, pending = {}, [ZERO], {output: Fraction(1)}, [-output]
        sizes = {output: 1.0}  # what each weight would be if nothing cancelled
        while pending:
            weight = weights[node := -heapq.heappop(pending)]
            if 0 < abs(weight) < _LEAST_LEFT * sizes[node]:
                terms.append(node)
            elif node in places:
                linear[places[node]] = weight
            elif (parts := _linear_parts(graph, node, values)) is None:
                terms.append(node)
            else:
                for operand, factor in parts:
                    if operand not in weights:
                        heapq.heappush(pending, -operand)
                    weights[operand] = weights.get(operand, 0) + weight * factor
                    sizes[operand] = sizes.get(operand, 0) + sizes[node] * abs(factor)
        in_terms = np.unpackbits(np.bitwise_or.reduce(reads[terms]))
        found.append(_Equation(linear, set(np.flatnonzero(in_terms).tolist())))
    return found


def _linear_parts(graph: Graph, node: int, values: dict[int, Any]) -> Any:
    """The operands with their factors; None unless the node is linear in them."""
    operation, first = graph.operations[graph.code[node]], graph.first[node]
    operands = graph.operands[first : first + graph.count[node]].tolist()
    if operation is ops.SUM or operation in _SIGNS:
        return zip(operands, _SIGNS.get(operation, [1] * len(operands)), strict=True)
    for own, other in (operands, operands[::-1]) if operation is ops.MUL else ():
        if other in values:
            return [(own, Fraction(values[other]))]
    return None


def _epigraphs(problem: Problem, rows: list[_Equation]) -> Iterator[tuple[int, int, Any]]:
    """(variable, constraint, limit) for inequalities on whose limits the objective presses."""
    (objective, *others), constraints = rows, problem.constraints
    assert constraints is not None
    for j, cost in objective.linear.items():
        holding = [i for i, own in enumerate(others) if j in own.linear or j in own.nonlinear]
        is_free = problem.lower[j] == -np.inf and problem.upper[j] == np.inf
        if cost and is_free and len(holding) == 1 and j not in objective.nonlinear:
            (number,) = holding
            is_pressed_up = cost * others[number].linear.get(j, 0) < 0
            limit = (constraints.upper if is_pressed_up else constraints.lower)[number]
            if np.isfinite(limit):
                yield j, number, limit


def _definitions(problem: Problem, rows: list[_Equation]) -> list[Definition]:
    """The variables to substitute, in an order in which each needs only those before it."""
    assert problem.constraints is not None
    lower, upper = problem.constraints.lower, problem.constraints.upper
    limits = {int(i): lower[i] for i in np.flatnonzero((lower == upper) & np.isfinite(lower))}
    only = dict[int, int]()
    for j, number, limit in _epigraphs(problem, rows):
        if number not in limits:
            limits[number], only[number] = limit, j
    open_sides = np.isinf(problem.lower).astype(int) + np.isinf(problem.upper)
    is_eligible = problem.domain.where_integer(False, problem.lower < problem.upper)

    def candidates(number: int) -> list[int]:
        own = rows[1 + number]
        least = _LEAST_PIVOT * max(map(abs, own.linear.values()), default=0)
        return [
            j
            for j, a in own.linear.items()
            if is_eligible[j] and j not in own.nonlinear and only.get(number, j) == j
            if abs(a) > (least if open_sides[j] < 2 else 0)
            # The bounds of a variable serve enclosures better than a linear equation's terms do.
            if own.nonlinear or open_sides[j] == 2
            if 1 / _LARGEST_COEFFICIENT < abs(a) < _LARGEST_COEFFICIENT
            and a in (float(near := problem.dtype.type(a)), typed_limit(near))
        ]

    chosen, needs = list[Definition](), dict[int, set[int]]()
    for number in sorted(limits, key=lambda number: len(candidates(number))):
        own = rows[1 + number]
        read = own.linear.keys() | own.nonlinear
        indirect = set().union(*(needs[j] for j in read if j in needs))
        free = [j for j in candidates(number) if j not in needs and j not in indirect]
        if free and len(chosen) < problem.size - 1:
            j = max(free, key=lambda j: open_sides[j])
            chosen.append(Definition(j, number, own.linear[j], limits[number], not own.nonlinear))
            added = (read | indirect) - {j}
            needs = {k: old | added if j in old else old for k, old in needs.items()} | {j: added}
    return sorted(chosen, key=lambda definition: len(needs[definition.variable]))


def _copied(old: Graph, new: Graph, twins: Nodes, outputs: Nodes) -> Nodes:
    """The outputs in the new graph, given the `twins` there of the old leaves."""
    twins = twins.copy()
    for nodes in grouped(old, outputs).groups:
        operation, table = old.operations[old.code[nodes[0]]], twins[old.operands_of(nodes)]
        twins[nodes] = new.total(table) if operation is ops.SUM else new(operation, *table.T)
    return twins[outputs]


def _substituted(
    problem: Problem, rows: Enclosure, objective: _Equation, definitions: list[Definition]
) -> Reduced:
    constraints, old = problem.constraints, rows.outputs.graph
    variables, outputs = rows.outputs.variables, rows.outputs.nodes
    assert constraints is not None
    kept = np.setdiff1d(np.arange(problem.size), [own.variable for own in definitions])
    graph, twins = Graph(old.most_nodes), np.full(old.size, _UNSET, np.int32)
    twins[variables[kept]] = graph.leaves(Leaf.INPUT, kept.shape, VARIES)
    every, dtype = np.arange(old.size), rows.data.dtype
    values, radii = rows.known(every), rows.known_decimals(every)
    twins[list(values)] = graph.constant(list(values.values()))
    radii = {twins[node]: radius for node, radius in radii.items()}

    def decimal(number: Any) -> Nodes:
        value = np.array([float(number)], dtype)
        (node,) = graph.constant(value)
        radii[node] = decimals.radii(value)[0]
        return node

    for j, number, coefficient, limit, _ in definitions:
        clock.check()
        twins[variables[j]] = ZERO
        rest = _copied(old, graph, twins, outputs[1 + number, None])
        # Either way a zero comes out as +0.0, like that of any other variable.
        if coefficient > 0:
            value = graph(ops.SUB, decimal(typed_limit(limit)), rest)
        else:
            value = graph(ops.ADD, rest, decimal(-typed_limit(limit)))
        if abs(coefficient) != 1:
            value = graph(ops.DIV, value, decimal(abs(coefficient)))
        twins[variables[j]] = graph(ops.NAMED, value)[0]

    none, (low, high) = rows.data[:0], (problem.lower[kept], problem.upper[kept])

    def enclosure(nodes: Nodes) -> Enclosure:
        return Enclosure(none, none, None, Outputs(graph, twins[variables[kept]], nodes), False)

    def is_defined(node: Nodes) -> bool:
        found = enclosure(np.asarray(node)).values(low[:, None], high[:, None])
        return bool(found.flaws[0] <= MAY_JUMP)

    table = np.stack([constraints.lower, constraints.upper, np.ones_like(constraints.lower)])
    is_needed, sources = np.ones(table.shape[1], bool), outputs.copy()
    finite = _SHARE_OF_LARGEST * precision(problem.dtype).largest
    in_objective = grouped(old, outputs[:1]).groups
    read = {outputs[0], *(node for nodes in in_objective for node in old.operands_of(nodes).flat)}
    is_free_beside_poles = len(definitions) == is_needed.size and not problem.domain.integers
    for j, number, coefficient, _, is_linear in definitions:
        table[:, number] = problem.lower[j], problem.upper[j], min(1 / abs(coefficient), 1)
        sources[1 + number] = variables[j]
        # Where the definition is NaN or infinite, the point is infeasible. Something must show it.
        shows_nan = is_linear or (variables[j] in read and not rows.outputs.can_hide_nan)
        # An objective that is linear in it is infinite too, and falls as far beside the pole.
        shows_pole = j in objective.linear and j not in objective.nonlinear
        shows_pole = shows_pole and is_free_beside_poles
        shows_pole = shows_pole or not graph.traits[twins[variables[j]]] & PAST_POLE
        shows_pole = shows_pole or is_defined(twins[variables[j]])
        if not shows_pole:
            table[:2, number] = np.clip(table[:2, number], -finite, finite)
        is_needed[number] = np.isfinite(table[:2, number]).any() or not shows_nan
    nodes = _copied(old, graph, twins, sources[np.append(True, is_needed)])

    of_constants = np.zeros(graph.given_count(Leaf.CONSTANT), dtype)
    of_constants[graph.first[list(radii)]] = list(radii.values())
    constrained = dataclasses.replace(
        enclosure(nodes), radii=(of_constants, none, none) if of_constants.any() else None
    )
    (lower, upper, share), given = table[:, is_needed], constraints.given_tolerance
    remaining = dataclasses.replace(
        constraints,
        lower=lower,
        upper=upper,
        tolerance=constraints.tolerance[is_needed] * share,
        given_tolerance=None if given is None else given[is_needed] * share,
    )
    integers = tuple(np.searchsorted(kept, problem.domain.integers).tolist())
    smaller = dataclasses.replace(
        problem,
        lower=low,
        upper=high,
        constraints=remaining if is_needed.any() else None,
        layout=Layout(jax.tree.structure(0), (kept.shape,)),
        domain=Domain(integers, bool(np.isinf(high - low).any())),
    )
    model = Model(enclosure(np.asarray(nodes[0])), constrained if is_needed.any() else None)
    return Reduced(smaller, model, kept, enclosure(twins[variables]))


def reduced(problem: Problem, model: Model) -> Reduced:
    """On the host: the problem without the variables that can be substituted."""
    unchanged = Reduced(problem, model, np.arange(problem.size), None)
    if (constraints := problem.constraints) is None or (rows := model.rows) is None:
        return unchanged
    graph = rows.outputs.graph
    may_define = problem.domain.is_open or (constraints.lower == constraints.upper).any()
    if not may_define or rows.nonfinite_data or graph.code_of(RESULT) >= 0:
        return unchanged
    if graph.size > _MOST_NODES:
        return unchanged
    values = known_values(rows, np.arange(graph.size))
    equations = _equations(rows, values)
    definitions = _definitions(problem, equations)
    return _substituted(problem, rows, equations[0], definitions) if definitions else unchanged
