"""Screen many starts of a constrained problem at once on the host, by BFGS on a penalty function.

A search by quadratic programs costs as much as a hundred of these. The points are only nearly
feasible, so the best of them still needs one.
"""

import numpy as np

from jaxopt_bb.arrays.host import Array
from jaxopt_bb.graph.model import Model
from jaxopt_bb.local.lockstep import Allowance, descended
from jaxopt_bb.local.walk import Region
from jaxopt_bb.problem.problem import Problem

# The weights of a constraint's squared miss in turn. Each function is in units of its spread.
_WEIGHTS = (3, 300)
_EVALUATIONS_OF_A_STAGE = 80  # on average, for each start


def screened(
    problem: Problem, model: Model, starts: np.ndarray, room: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Where the searches from the columns end, the penalized values there, and the evaluations."""
    rows, constraints = model.rows, problem.constraints
    assert rows is not None and constraints is not None
    values = rows.computed(starts)
    spreads = np.subtract(
        *np.percentile(np.where(np.isfinite(values), values, 0), [75, 25], axis=1)
    )
    spreads = np.where(spreads > 0, spreads, 1).astype(problem.dtype)
    region = Region.of_box(
        *(side[:, None] for side in (problem.lower, problem.upper, problem.width))
    )
    x, spent, live = starts, 0, np.ones(starts.shape[1], bool)
    for weight in _WEIGHTS:
        weights = (weight * spreads[0] / spreads[1:] ** 2)[:, None]

        def penalized(points: Array, weights: Array = weights) -> tuple[Array, Array]:
            values, slopes = rows.computed_slopes(points)
            misses = np.asarray(constraints.excess(values[1:].T)).T
            gradient = slopes[0] + np.einsum("rl,rvl->vl", 2 * weights * misses, slopes[1:])
            total = values[0] + (weights * misses**2).sum(axis=0)
            return total, problem.domain.where_integer(0, gradient)

        most = np.asarray(min(room - spent, _EVALUATIONS_OF_A_STAGE * live.size))
        x, fun, more = descended(problem, penalized, region, x, Allowance(live, np.False_, most))
        spent += int(more)
    return x, fun, spent
