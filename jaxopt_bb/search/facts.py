"""What the plan may ask about a call."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxopt_bb.bounding.contractor import Contractor
from jaxopt_bb.graph.evaluation.enclosure import VALUES
from jaxopt_bb.graph.model import Model
from jaxopt_bb.graph.structure.layers import kinks_in, weights_in
from jaxopt_bb.lifting.model import Lifted
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime import memory
from jaxopt_bb.runtime.solver import Request
from jaxopt_bb.search.boxes.global_set import GlobalSet
from jaxopt_bb.search.boxes.step import Goal
from jaxopt_bb.search.engines.decomposition.structure import structure_of
from jaxopt_bb.search.engines.engine import PARTS
from jaxopt_bb.search.policy import Policy
from jaxopt_bb.search.prices import CALL, ENTRY

_BYTES_PER_SLOPE = 400  # of the constraints' dense Jacobian, in a step on two boxes
_EVALUATIONS_OF_A_SEARCH = 40  # the shortest search costs about as much as this many enclosures


class Contractors(NamedTuple):
    always: tuple[Contractor, ...]
    once_they_pay: tuple[Contractor, ...]  # on the host alone, after a trial on some boxes
    while_they_pay: tuple[Contractor, ...]  # on the boxes that are left; only their bounds count


@dataclasses.dataclass(frozen=True)
class Facts:
    problem: Problem
    model: Model
    goal: Goal
    request: Request
    policy: Policy
    settings: Any  # an `IntervalBB`
    is_eager: bool
    is_compiled: bool = False  # whether it is the compiled search that is planned
    lifted: Lifted | None = None  # on the host, if the relaxations have one

    @property
    def is_list(self) -> bool:
        return isinstance(self.goal, GlobalSet)

    @property
    def is_plain(self) -> bool:
        return self.problem.constraints is None and self.problem.domain == Domain()

    @property
    def is_model(self) -> bool:
        """Whether it is a minimum with constraints, integers or open sides, which is presolved."""
        return not (self.is_plain or self.is_list)

    @functools.cached_property
    def falls_apart(self) -> bool:
        if self.is_list or not self.is_plain or PARTS in self.policy.without:
            return False
        return bool(structure_of(self.model, Domain(), may_eliminate=True, may_leave_rest=True))

    @property
    def has_kinks(self) -> bool:
        return kinks_in((self.model.rows or self.model.objective).outputs) > 0

    @property
    def has_few_weights(self) -> bool:
        """Whether a linear program can hold its dense nodes."""
        weights = weights_in((self.model.rows or self.model.objective).outputs)
        return weights <= self.policy.most_weights_for_relaxations

    @property
    def jacobian_entries(self) -> int:
        constraints = self.problem.constraints
        return 0 if constraints is None else self.problem.size * constraints.lower.size

    @property
    def bytes_for_a_box(self) -> int:
        return _BYTES_PER_SLOPE * self.jacobian_entries

    @property
    def has_room_for_a_box(self) -> bool:
        """A list has no plainer search to fall back on."""
        return self.is_list or self.bytes_for_a_box <= memory.on_host()

    @property
    def is_dear(self) -> bool:
        """Whether even the first step of an engine may take a while."""
        costs = (self.model.rows or self.model.objective).costs(VALUES)
        work = CALL * costs.calls + ENTRY * (costs.entries + self.jacobian_entries)
        is_large = self.problem.size > self.policy.many_variables and not self.is_plain
        return is_large or _EVALUATIONS_OF_A_SEARCH * work >= self.policy.first_look_from

    @property
    def may_bound_fits(self) -> bool:
        """Under `jit` that would slow an easy fit, and nothing can find out whether it is one."""
        return self.is_eager or bool(self.settings.second_order)

    def wants_second_order(self, *, by_default: bool) -> bool:
        asked = self.settings.second_order
        return self.is_eager and by_default if asked is None else asked

    def allowed(self, **groups: Sequence[Any]) -> Contractors:
        def chosen(group: Sequence[Any]) -> tuple[Contractor, ...]:
            return tuple(each for each in group if each and each.name not in self.policy.without)

        return Contractors(**{name: chosen(group) for name, group in groups.items()})
