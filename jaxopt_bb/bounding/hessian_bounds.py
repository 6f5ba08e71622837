"""The contractor that bounds by the enclosed Hessian: of the function, a Lagrangian, or a fit."""

import dataclasses
from typing import ClassVar

import numpy as np

from jaxopt_bb.arrays.host import Array, larger, xp
from jaxopt_bb.arrays.pytrees import pytree
from jaxopt_bb.bounding.affine_bounds import AffineBounds
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.contractor import Contracted, Contractor, Price, Scope
from jaxopt_bb.bounding.lagrangian import multipliers_at
from jaxopt_bb.bounding.second_order import second_order_bounds
from jaxopt_bb.graph.evaluation.enclosure import CURVATURES
from jaxopt_bb.graph.model import Model
from jaxopt_bb.problem.problem import Problem

_CALLS_PER_PIVOT = 30


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class HessianBounds(Contractor):
    fit: AffineBounds | None

    name: ClassVar[str] = "second order"

    def contract(self, scope: Scope, boxes: Boxes, cutoff: Array) -> Contracted:
        problem, model, multipliers = scope.problem, scope.model, None
        if scope.may_bind is not None:
            at_best = multipliers_at(problem, model, scope.best)
            multipliers = xp.where(scope.may_bind, at_best[:, None], 0)
        if multipliers is None and self.fit is not None:
            bound = self.fit.second_order(
                model.objective, boxes, self.fit.level(scope, cutoff).total
            )
        else:
            bound = second_order_bounds(problem, model, boxes, multipliers)
        return Contracted(boxes._replace(bound=larger(bound, boxes.bound)), np.inf)

    def price(self, problem: Problem, model: Model) -> Price:
        """Each box has a matrix to factor."""
        costs, size = (model.rows or model.objective).costs(CURVATURES), problem.size + 1
        return Price(costs.calls + _CALLS_PER_PIVOT * size, costs.entries + 2 * size**3)
