"""The decomposition of a compiled search: small parts side by side, in stacks of fixed size."""

import dataclasses

from jaxopt_bb.arrays import placement
from jaxopt_bb.arrays.host import Array, while_loop, xp
from jaxopt_bb.arrays.pytrees import pytree, static
from jaxopt_bb.graph.model import Model
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tolerance import Tolerance
from jaxopt_bb.runtime import backend, memory
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.search.engines.decomposition import side_by_side
from jaxopt_bb.search.engines.decomposition.findings import Findings
from jaxopt_bb.search.engines.decomposition.outer import Outer
from jaxopt_bb.search.engines.decomposition.remainder import Remainder
from jaxopt_bb.search.engines.decomposition.side_by_side import Stacks
from jaxopt_bb.search.engines.decomposition.structure import Structure, structure_of

# On a CPU, a step bounds this many boxes of all parts together, but at least this many of each.
_BOXES_OF_A_STEP, _FEWEST_LANES = 512, 16
_DEPTH, _DEPTH_PER_VARIABLE, _LEAST_DEPTH = 8, 12, 4  # of a stack, in steps that fill it
# The parts get the budget divided by this. The rest is for the ordinary search.
_SHARE_OF_BUDGET = 2


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class CompiledParts:
    structure: Structure = static()
    lanes: int = static()
    depth: int = static()

    @classmethod
    def of(cls, problem: Problem, model: Model, limit: float | None) -> "CompiledParts | None":
        if problem.constraints is not None or problem.domain.is_known_open:
            return None
        structure = structure_of(model, problem.domain, may_eliminate=False, may_leave_rest=True)
        if structure is None:
            return None
        wanted = backend.batch_size(_BOXES_OF_A_STEP) // structure.sizes.size
        lanes = max(2 ** int(wanted).bit_length() // 2, _FEWEST_LANES)
        of_a_step = lanes * sum(4 * batch.variables.size for batch in structure.batches)
        room = int(memory.first_buffers(limit) // (of_a_step * problem.dtype.itemsize))
        depth = _DEPTH + _DEPTH_PER_VARIABLE * int(structure.sizes.max())
        return cls(structure, lanes, max(min(depth, room), _LEAST_DEPTH))

    def in_seat(self, batch: int) -> "CompiledParts":
        """On an accelerator many problems run at once, so each gets no more than a seat's lanes."""
        lanes = self.lanes if placement.on_cpu() else min(self.lanes, max(batch, _FEWEST_LANES))
        return dataclasses.replace(self, lanes=lanes)

    def solved(
        self, problem: Problem, model: Model, tol: Tolerance, tally: Tally
    ) -> tuple[Remainder, Array, Tally]:
        """What is left, whether a part had a region that it could not bound, and the work."""
        structure, lanes = self.structure, self.lanes
        outer, budget = Outer.of(problem, model, tol, structure), problem.max_evals

        def goes_on(carry: tuple[list[Stacks], Findings, Tally]) -> Array:
            stacks, _, tally = carry
            moves = [((own.sizes > 0) & own.has_room(lanes)).any() for own in stacks]
            return xp.stack(moves).any() & (tally.nfev + lanes <= budget // _SHARE_OF_BUDGET)

        def step(
            carry: tuple[list[Stacks], Findings, Tally],
        ) -> tuple[list[Stacks], Findings, Tally]:
            (stacks, findings, tally), changed = carry, []
            tolerances = outer.tolerances(findings)
            for batch, own in zip(structure.batches, stacks, strict=True):
                own, findings = side_by_side.stepped(
                    problem, model.objective, batch, (own, findings), tolerances, lanes
                )
                changed.append(own)
            return changed, findings, tally.add(nfev=lanes, nodes=lanes, nit=1)

        stacks = [Stacks.seeded(problem, batch, lanes * self.depth) for batch in structure.batches]
        first = stacks, Findings.none(problem, structure), tally
        _, findings, tally = while_loop(goes_on, step, first)
        return outer.remainder(findings), findings.has_uncuttable.any(), tally
