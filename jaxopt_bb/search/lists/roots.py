"""The tests for the roots of a square system. Its equations are the constraints of the problem."""

import dataclasses

import numpy as np

from jaxopt_bb.arrays.host import Array, larger, on_host, smaller, while_loop, xp
from jaxopt_bb.arrays.pytrees import pytree, select, static
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.lifted_boxes import LiftedBounds
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.forms import poles
from jaxopt_bb.graph.model import Model
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.interval import CONTINUOUS, MAY_JUMP, UNDEFINED
from jaxopt_bb.lifting.lift import lift
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.search.lists import findings, matrices, newton
from jaxopt_bb.search.lists.findings import Confirmed, Sifted
from jaxopt_bb.search.lists.newton import System

_MOST_LIFTED_NODES = 5000
# Epsilon inflation: a box is widened up to this many times, each time to this multiple of its image
# under the Newton step.
_INFLATIONS, _GROWTH = 8, 2


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class RootTests:
    equations: Enclosure
    sizes: Enclosure | None  # lower bounds on the sizes of those equations that have poles
    lifted: LiftedBounds | None
    blocks: tuple[int, ...] = static()

    @classmethod
    def of(cls, problem: Problem, model: Model, *, compiled: bool) -> "RootTests":
        assert model.rows is not None
        equations = model.rows.of_nodes(tuple(model.rows.outputs.nodes[1:].tolist()))
        sizes = poles.least_sizes(equations.outputs)
        with on_host():
            lifting = lift(problem, model, compiled=compiled, most_nodes=_MOST_LIFTED_NODES)
        lifted = lifting and LiftedBounds(lifting.model)
        return cls(
            equations,
            None if sizes is None else equations.of(sizes),
            lifted,
            findings.blocks_of(equations.outputs),
        )

    def _linearized(self, low: Array, high: Array, centre: Array) -> tuple[System, Array, Array]:
        """The system, the rows in which it holds, and the boxes that plainly have no root."""
        values, slopes = self.equations.slopes(low, high)
        at_centre = self.equations.values(centre, centre)
        is_empty = ((values.flaws == UNDEFINED) | (values.mignitude > 0)).any(axis=0)
        holds = xp.broadcast_to(values.flaws == CONTINUOUS, centre.shape)
        return System(at_centre, slopes), holds, is_empty

    def screened(self, problem: Problem, boxes: Boxes) -> Boxes:
        """Narrow the boxes by propagation."""
        if self.lifted is None:
            return boxes
        return self.lifted.narrowed(problem, boxes, xp.asarray(np.inf, problem.dtype), 0)

    def sifted(self, problem: Problem, boxes: Boxes) -> Sifted:
        centre, radius = newton.around(boxes.low, boxes.high)
        system, holds, is_empty = self._linearized(boxes.low, boxes.high, centre)
        if self.sizes is not None:
            is_empty |= (self.sizes.values(boxes.low, boxes.high).low > 0).any(axis=0)
        low, high = newton.moved(centre, system.solved(radius))
        low, high = xp.where(holds, low, -np.inf), xp.where(holds, high, np.inf)

        inverse = matrices.inverse(matrices.middle(system.matrix))
        applies = holds.all(axis=0) & newton.is_moderate(system.matrix)
        conditioned = system.transformed(inverse)
        ends = select(applies, newton.moved(centre, conditioned.solved(radius)), (low, high))
        low, high = (
            larger(larger(low, ends[0]), boxes.low),
            smaller(smaller(high, ends[1]), boxes.high),
        )
        narrowed = boxes.narrowed(low, high, is_empty)

        noise = newton.noise(system, centre)
        blur = findings.blur(inverse, noise)
        finest = blur + findings.resolution(problem, centre)
        is_dominant = applies & conditioned.is_dominant(radius + finest)
        is_regular = is_dominant.all(axis=0)
        is_found = is_regular & (narrowed.high - narrowed.low <= 2 * finest).all(axis=0)
        counts = holds & findings.is_undecided(system, radius, noise)
        shares = newton.shares(system, radius, counts) + (~holds).mean(axis=0, dtype=low.dtype)
        shares, residuals = (
            findings.block_by_block(shares, ~is_dominant, self.blocks),
            system.values,
        )
        merit = xp.where(residuals.flaws <= MAY_JUMP, residuals.magnitude, np.inf).max(axis=0)
        scored = findings.with_scores(problem, boxes, narrowed, shares)
        return Sifted(scored, centre, merit, is_regular, is_found, blur)

    def order(self, sifted: Sifted) -> Array:
        return sifted.boxes.low[0]

    def confirmed(self, problem: Problem, low: Array, high: Array) -> Confirmed:
        """If a step maps a box into its interior, the box holds exactly one root.

        The rows then have opposite signs on opposite faces, so there is a root, by Miranda's
        theorem. The pivots outweigh the rest, so no Jacobian is singular, and there is no other.
        """
        centre, least = newton.around(low, high)

        def tried(carry: tuple[Array, Array, Confirmed]) -> tuple[Array, Array, Confirmed]:
            count, radius, known = carry
            outer = rounding.down(centre - radius), rounding.up(centre + radius)
            system, holds, _ = self._linearized(*outer, centre)
            steps = system.transformed(matrices.inverse(matrices.middle(system.matrix))).solved(
                radius
            )
            is_inside = ((steps.low > -radius) & (steps.high < radius)).all(axis=0)
            is_empty = (steps.low > steps.high).any(axis=0)
            is_proved = (
                (is_inside | is_empty) & holds.all(axis=0) & newton.is_moderate(system.matrix)
            )
            ends = newton.moved(centre, steps)
            ends = larger(ends[0], outer[0]), smaller(ends[1], outer[1])
            x = findings.rounded_to_zero(*ends, centre + (steps.low / 2 + steps.high / 2))
            x = xp.clip(x, problem.lower[:, None], problem.upper[:, None])
            found = Confirmed(is_proved, *ends, x, x[0])
            wanted = xp.where(steps.magnitude < np.inf, steps.magnitude, 0)
            radius = larger(_GROWTH * wanted, radius)
            return count + 1, radius, select(known.is_proved, known, found)

        none = Confirmed(xp.zeros(low.shape[1], bool), low, high, centre, centre[0])
        first = rounding.up(_GROWTH * least + rounding.few_roundings(centre))
        return while_loop(
            lambda carry: (carry[0] < _INFLATIONS) & ~carry[2].is_proved.all(),
            tried,
            (np.int32(0), first, none),
        )[2]
