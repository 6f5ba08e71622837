"""What a search over boxes costs on the host, and when it pays to compile it.

NumPy is 5 to 20 times slower than compiled code, but most searches end long before XLA would have
compiled theirs.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxopt_bb.bounding.contractor import Contractor
from jaxopt_bb.graph.evaluation.enclosure import SLOPES, VALUES
from jaxopt_bb.graph.model import Model
from jaxopt_bb.local.finders import STARTS, searches_in_turn
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime import memory
from jaxopt_bb.runtime.solver import Urge
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.boxes.frontier import StackFrontier
from jaxopt_bb.search.policy import Policy

# The microseconds of one interval addition on an array, and of each entry of that array.
CALL, ENTRY = 50, 0.018
# Besides evaluating the graph, a step costs this many such calls, this many entries for each
# variable, and this many more calls if there are constraints.
STEP_CALLS, STEP_ENTRIES, _CONSTRAINED_CALLS = 30, 20, 150
_AT_POINTS = 0.2  # a call in plain floating point takes this share of an interval's
# Beyond about this many groups, each group takes longer to compile, by up to this factor.
_DEEP, _MOST_IF_DEEP = 150, 12
_COMPILING_PER_PATIENCE = 3
_FEWEST_STEPS, _FEWEST_GRADIENTS = 2, 60  # of even the easiest search
# Larger arrays leave the cache, and a step on more boxes than this wastes many of them.
_MOST_ENTRIES, _MOST_LANES = 2**22, 2048
_BYTES_PER_ENTRY = 32  # of the memory limit, at most


class Prices(NamedTuple):
    step: float
    box: float
    gradient: float
    patience: float  # the work after which it pays to compile
    compiling: float

    @classmethod
    def of(
        cls, problem: Problem, model: Model, contractors: Sequence[Contractor], policy: Policy
    ) -> "Prices":
        enclosure, rows = model.rows or model.objective, 1
        values, slopes = enclosure.costs(VALUES), enclosure.costs(SLOPES)
        calls, patience = values.calls + slopes.calls + STEP_CALLS, policy.patience
        lanes = 1 if searches_in_turn(problem) else STARTS
        gradient = _AT_POINTS * (
            CALL * (slopes.calls + STEP_CALLS) / lanes + ENTRY * slopes.entries
        )
        if problem.constraints is not None:
            rows += problem.constraints.lower.size
            calls, patience = (
                calls + _CONSTRAINED_CALLS,
                patience + policy.patience_with_constraints,
            )
        entries = values.entries + slopes.entries + STEP_ENTRIES * problem.size * rows
        groups = values.code + slopes.code
        depth = min(1 + (groups / _DEEP) ** 2, _MOST_IF_DEEP)
        patience += policy.patience_per_group * groups * depth
        for price in (contractor.price(problem, model) for contractor in contractors):
            calls, entries = calls + price.calls, entries + price.entries
        compiling = _COMPILING_PER_PATIENCE * patience
        return cls(CALL * calls, ENTRY * entries, gradient, patience, compiling)

    def of_tally(self, tally: Tally) -> float:
        steps, boxes, gradients = int(tally.nit), int(tally.nodes), int(tally.njev)
        return self.step * steps + self.box * boxes + self.gradient * gradients

    @property
    def of_shortest_search(self) -> float:
        return _FEWEST_STEPS * (self.step + 2 * self.box) + _FEWEST_GRADIENTS * self.gradient

    def frontier(self, batch: int | None, domain: Domain, width: int = 1) -> StackFrontier:
        """Few boxes are cut until their entries cost as much as the step's calls do.

        Dense work does well in a batch of this many times the usual `width`.
        """
        if batch is not None:
            return StackFrontier(batch, max(batch, 2), domain)
        entries = min(_MOST_ENTRIES * width, memory.on_host() / _BYTES_PER_ENTRY)
        most = min(max(int(entries * ENTRY / self.box), 2), _MOST_LANES)
        return StackFrontier(min(max(int(self.step / self.box), 2), most // 2), most, domain)

    def urge(self, work: float, policy: Policy) -> Urge:
        """After this much work."""
        beside = policy.share_beside_compiler * self.compiling
        if work >= self.patience + beside:
            return Urge.SWITCH
        return Urge.PREPARE if work >= self.patience else Urge.NONE

    @property
    def least_seconds_to_compile(self) -> float:
        """Even on a quick machine."""
        return 1e-6 * self.compiling / _COMPILING_PER_PATIENCE
