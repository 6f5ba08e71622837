"""Narrow parts as factors, each a function of a few variables, in a junction tree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.evaluation.disjoint import DisjointOutputs
from jaxopt_bb.graph.nodes import ZERO, Graph, Nodes
from jaxopt_bb.graph.reductions import segment_folds
from jaxopt_bb.graph.structure import terms
from jaxopt_bb.graph.structure.ties import NONE
from jaxopt_bb.search.engines.decomposition.junction_tree import (
    LARGEST_BAG,
    Bag,
    Scope,
    junction_tree,
)

OBJECTIVE = -1  # in place of the number of a constraint


class Factor(NamedTuple):
    terms: list[int]  # their nodes
    scope: Scope
    constraint: int


class Narrow(NamedTuple):
    """One part of the function, whose variables are tied narrowly."""

    factors: list[Factor]
    bags: list[Bag]
    homes: list[int]  # the bag of each factor

    @property
    def largest_bag(self) -> int:
        return max(len(bag.variables) for bag in self.bags)


def _merged(nodes: Nodes, scopes: list[Scope]) -> list[Factor]:
    """A term joins one that has all its variables, because their slopes may then cancel."""
    factors: list[Factor] = []
    holders: dict[int, list[Factor]] = {}
    by_scope: dict[Scope, Factor] = {}
    for node, scope in sorted(zip(nodes.tolist(), scopes, strict=True), key=lambda t: -len(t[1])):
        if scope not in by_scope:
            others = holders.get(scope[0], []) if scope else factors
            home = next((own for own in others if set(scope) <= set(own.scope)), None)
            if home is None:
                factors.append(home := Factor([], scope, OBJECTIVE))
                for variable in scope:
                    holders.setdefault(variable, []).append(home)
            by_scope[scope] = home
        by_scope[scope].terms.append(node)
    return [factor for factor in factors if factor.scope]


def narrow_part(addends: Nodes, constraints: dict[int, int], scopes: np.ndarray) -> Narrow | None:
    """None if its ties are dense. `constraints` has the node of each, by its number.

    `scopes` has the variables of every node, in one more place than a bag has.
    """
    table = scopes[np.append(addends, list(constraints.values())).astype(int)]
    if (table[:, LARGEST_BAG] != NONE).any():
        return None
    own = [tuple(variable for variable in row if variable != NONE) for row in table.tolist()]
    factors = _merged(addends, own[: addends.size])
    for (number, node), scope in zip(constraints.items(), own[addends.size :], strict=True):
        factors.append(Factor([node], scope, number))
    tree = junction_tree([factor.scope for factor in factors])
    return tree and Narrow(factors, *tree)


class Network(NamedTuple):
    """Several parts, all to be minimized or all to be maximized.

    Variables go by their places in `variables`. Its last entry is no variable of the problem, and
    fills the scopes that are shorter than the longest.
    """

    parts: np.ndarray  # their numbers in the structure
    sense: int
    variables: np.ndarray
    part_of: np.ndarray  # for each variable, a place in `parts`
    outputs: DisjointOutputs  # the factors, negated for a maximum
    scopes: np.ndarray  # [place, factor]
    constraints: np.ndarray  # for each factor
    bags: list[Bag]
    factors_of: list[list[int]]  # each bag's

    @property
    def part_of_factor(self) -> np.ndarray:
        return self.part_of[self.scopes[0]]

    @property
    def part_of_bag(self) -> np.ndarray:
        return self.part_of[[bag.variables[0] for bag in self.bags]]

    @classmethod
    def of(
        cls, graph: Graph, inputs: Nodes, parts: Sequence[tuple[int, Narrow]], sense: int
    ) -> "Network":
        factors = [factor for _, part in parts for factor in part.factors]
        owners = {v: i for i, (_, part) in enumerate(parts) for b in part.bags for v in b.variables}
        place = {variable: i for i, variable in enumerate(sorted(owners))}
        scopes = np.full((max(len(f.scope) for f in factors), len(factors)), len(place))
        for number, factor in enumerate(factors):
            scopes[: len(factor.scope), number] = [place[variable] for variable in factor.scope]

        bags: list[Bag] = []
        homes: list[int] = []
        for _, part in parts:
            homes += [len(bags) + home for home in part.homes]
            bags += [
                Bag(tuple(place[v] for v in own), None if parent is None else len(bags) + parent)
                for own, parent in part.bags
            ]
        factors_of: list[list[int]] = [[] for _ in bags]
        for number, home in enumerate(homes):
            factors_of[home].append(number)

        numbers = np.repeat(np.arange(len(factors)), [len(factor.terms) for factor in factors])
        addends = np.array([node for factor in factors for node in factor.terms], np.int32)
        nodes = segment_folds(graph, ops.ADD, numbers, addends)[1]
        read = np.append(inputs[list(place)], [ZERO])[scopes]
        copies = terms.copied(graph, graph(ops.NEG, nodes) if sense else nodes, read)
        return cls(
            np.array([number for number, _ in parts]),
            sense,
            np.array([*place, 0]),
            np.array([*(owners[variable] for variable in place), 0]),
            DisjointOutputs(graph, *copies),
            scopes,
            np.array([factor.constraint for factor in factors]),
            bags,
            factors_of,
        )
