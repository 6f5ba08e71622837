"""Decide which parts of a function are solved apart, and by which method.

It depends on the graph alone, so it is worked out once for all calls on a function.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.evaluation.disjoint import DisjointOutputs
from jaxopt_bb.graph.evaluation.outputs import Outputs
from jaxopt_bb.graph.groups import grouped
from jaxopt_bb.graph.loops import RESULT
from jaxopt_bb.graph.model import Model
from jaxopt_bb.graph.nodes import VARIES, Nodes
from jaxopt_bb.graph.refusals import TooLargeError
from jaxopt_bb.graph.structure.ties import NONE, Reads
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.search.engines.decomposition.junction_tree import LARGEST_BAG
from jaxopt_bb.search.engines.decomposition.network import Narrow, Network, narrow_part
from jaxopt_bb.search.engines.decomposition.parts import (
    SMALL,
    Part,
    Splitter,
    Summand,
    built,
    parts_in,
)

LEAST, MOST = SENSES = range(2)  # which extreme of a part is sought
_LARGEST_SIDE_BY_SIDE = 8  # variables
_FEWEST_VARIABLES = 3


class Batch(NamedTuple):
    """Parts of one size that are searched side by side. Their integer variables come first."""

    parts: np.ndarray
    sense: int
    variables: np.ndarray  # [place, part]
    integers: int
    outputs: DisjointOutputs  # negated for a maximum


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """The function is the sum of the `summands` and the `rest`."""

    batches: list[Batch]
    networks: list[Network]
    part_of: np.ndarray  # for each variable; the number of parts, for one that is in none
    summand_of: np.ndarray  # for each part
    is_nested: np.ndarray  # for each part: it is not a summand itself
    is_constrained: np.ndarray
    summands: Outputs  # as functions of x
    outer: DisjointOutputs  # the same, as functions of the parts' values
    outer_groups: list[Nodes]  # the nodes between those two, in order
    rest: Outputs
    is_in_rest: np.ndarray  # for each variable

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.part_of)[: self.summand_of.size]


class Options(NamedTuple):
    integers: tuple[int, ...]
    may_eliminate: bool  # that runs on the host alone
    may_leave_rest: bool


def _narrow_parts(model: Model, splitter: Splitter, parts: list[Part]) -> dict[int, Narrow]:
    """Those of the parts that elimination suits, by their first variables."""
    outputs = (model.rows or model.objective).outputs
    graph, rows = outputs.graph, outputs.nodes.ravel()[1:]
    parts = [part for part in parts if part.variables.size > SMALL or part.constraints]
    if not parts or graph.code_of(RESULT) >= 0:
        return {}
    addends = splitter.terms([part.node for part in parts])
    scopes = Reads(graph, outputs.variables, np.concatenate([*addends, rows])).scopes(
        LARGEST_BAG + 1
    )
    found = {}
    for part, own in zip(parts, addends, strict=True):
        narrow = narrow_part(own, {number: rows[number] for number in part.constraints}, scopes)
        # With a bag that holds nearly all of a part, its boxes do better.
        if narrow and (part.constraints or part.variables.size > narrow.largest_bag + 1):
            found[int(part.variables[0])] = narrow
    return found


def _chosen(
    summands: list[Summand], narrow: dict[int, Narrow], options: Options
) -> tuple[list[Summand], list[Part]]:
    """The summands to solve apart, each split or not, and the others."""

    def is_narrow(part: Part) -> bool:
        return int(part.variables[0]) in narrow

    def is_small(part: Part) -> bool:
        return part.variables.size <= _LARGEST_SIDE_BY_SIDE and not part.constraints

    taken, left = [], []
    for whole, split in summands:
        inner = list(parts_in(split))
        if all(is_narrow(part) or (is_small(part) and len(inner) > 1) for part in inner):
            taken.append(Summand(whole, split))
        elif is_small(whole):
            taken.append(Summand(whole, whole))
        else:
            left.append(whole)
    # The ordinary search has stronger bounds, but they pay for one large part only.
    large = [s for s in taken if s.split is s.whole and s.whole.variables.size > SMALL]
    large = [summand for summand in large if not is_narrow(summand.whole)]
    if len(large) == 1 and not left and options.may_leave_rest:
        return [summand for summand in taken if summand is not large[0]], [large[0].whole]
    return taken, left


def _batches(outputs: Outputs, parts: dict[int, Part], sense: int, options: Options) -> list[Batch]:
    graph, is_real = outputs.graph, np.ones(outputs.variables.size, bool)
    is_real[list(options.integers)] = False
    kinds: dict[tuple[int, int], list[int]] = {}
    for number, part in parts.items():
        reals = int(is_real[part.variables].sum())
        kinds.setdefault((part.variables.size, reals), []).append(number)
    batches = []
    for (size, reals), numbers in kinds.items():
        variables = np.array([parts[number].variables for number in numbers]).T
        variables = np.take_along_axis(variables, np.argsort(is_real[variables], axis=0), axis=0)
        nodes = np.array([parts[number].node for number in numbers], np.int32)
        nodes = graph(ops.NEG, nodes) if sense == MOST else nodes
        own = DisjointOutputs(graph, outputs.variables[variables], nodes)
        batches.append(Batch(np.array(numbers), sense, variables, size - reals, own))
    return batches


def _assembled(
    outputs: Outputs, taken: list[Summand], rest: Nodes, narrow: dict[int, Narrow], options: Options
) -> Structure:
    graph, variables = outputs.graph, outputs.variables
    members = [(i, part) for i, summand in enumerate(taken) for part in parts_in(summand.split)]
    part_of = np.full(variables.size, len(members))
    for number, (_, part) in enumerate(members):
        part_of[part.variables] = number
    is_nested = np.array([taken[i].split is not part for i, part in members])

    batches, networks = [], []
    for sense in SENSES:
        own = {n: part for n, (_, part) in enumerate(members) if sense == LEAST or is_nested[n]}
        tied = [(n, narrow[v]) for n, part in own.items() if (v := part.variables[0]) in narrow]
        networks += [Network.of(graph, variables, tied, sense)] if tied else []
        small = {n: part for n, part in own.items() if part.variables[0] not in narrow}
        batches += _batches(outputs, small, sense, options)

    inputs = graph.stand_ins(np.array([part.node for _, part in members], np.int32))
    unread = iter(inputs.tolist())
    outer = np.array([built(graph, summand.split, unread) for summand in taken], np.int32)
    is_in_rest = Reads(graph, variables, rest).components().of_variables != NONE
    return Structure(
        batches,
        networks,
        part_of,
        np.array([i for i, _ in members]),
        is_nested,
        np.array([bool(part.constraints) for _, part in members]),
        Outputs(graph, variables, np.array([summand.whole.node for summand in taken], np.int32)),
        DisjointOutputs(graph, inputs, outer),
        [own for own in grouped(graph, outer).groups if graph.traits[own[0]] & VARIES],
        Outputs(graph, variables, graph.total(rest)),
        is_in_rest,
    )


def _analysed(model: Model, options: Options) -> Structure | None:
    outputs = model.objective.outputs
    constraints = (model.rows or model.objective).outputs.nodes.ravel()[1:]
    splitter = Splitter(outputs.graph, outputs.variables)
    summands, constants = splitter.summands(outputs.nodes, constraints)
    parts = [part for summand in summands for part in parts_in(summand.split)]
    narrow = _narrow_parts(model, splitter, parts) if options.may_eliminate else {}
    taken, left = _chosen(summands, narrow, options)
    is_split = any(summand.split is not summand.whole for summand in taken)
    is_long_sum = outputs.variables.size > SMALL and (bool(narrow) or len(summands) > 1)
    if not taken or not (is_split or is_long_sum) or (left and not options.may_leave_rest):
        return None
    rest = np.append(constants, [part.node for part in left]).astype(np.int32)
    return _assembled(outputs, taken, rest, narrow, options)


def structure_of(
    model: Model, domain: Domain, *, may_eliminate: bool, may_leave_rest: bool
) -> Structure | None:
    """How to take the function apart; None if there is nothing to gain."""
    outputs = (model.rows or model.objective).outputs
    options = Options(domain.integers, may_eliminate, may_leave_rest)

    def analysed() -> Structure | None:
        try:
            return _analysed(model, options)
        except TooLargeError:
            return None

    if model.is_dense or outputs.variables.size < _FEWEST_VARIABLES:
        return None
    return outputs.derived(options, analysed)
