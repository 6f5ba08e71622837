"""The settings of simplicial branch and bound with longest-edge bisection."""

import dataclasses
from typing import Any

import numpy as np

from jaxopt_bb.arrays.pytrees import is_eager, namespace
from jaxopt_bb.graph.model import budget_for, model_of, working_bytes
from jaxopt_bb.intervals.rounding import VERTEX
from jaxopt_bb.pools.shapes import check_pool_settings, pool_shape
from jaxopt_bb.pools.solver import suits_bursts
from jaxopt_bb.problem.checks import check_choice, check_number
from jaxopt_bb.problem.problem import Problem, as_scalar
from jaxopt_bb.problem.tolerance import Tolerance
from jaxopt_bb.runtime.solver import Method, Request, Solver
from jaxopt_bb.search.points.verification import tolerance_for
from jaxopt_bb.simplicial.edge_rules import EDGE_RULES
from jaxopt_bb.simplicial.lattice import Lattice
from jaxopt_bb.simplicial.records import SimplexRecords
from jaxopt_bb.simplicial.search import SimplicialSolver
from jaxopt_bb.simplicial.slopes import EnclosedSlopes, GivenSlope, Slopes

MAX_DIMENSION = 8  # 40,320 first simplices
_DEFAULT_BUDGET, _BUDGET_WITH_TOL = 50_000_000, 1_000_000_000
# With a Lipschitz constant and no `tol`, the gap is that of a grid with 10^8 points, plus a floor.
_DIGITS_OF_GRID, _LEAST_TOL = 8, 1e-6
_CPU_BATCH, _DEPTH_PER_VARIABLE = 512, 32


@dataclasses.dataclass(frozen=True)
class SimplicialBB(Method):
    """Lipschitz branch and bound over simplices, for up to 8 variables (Herrera et al.).

    Args:
        lipschitz: A constant K with |f(x) - f(x*)| <= K |x - x*| for some global minimizer x*,
            in the Euclidean norm. Any Lipschitz constant of f will do. The proof rests on it.
            With None, each simplex gets a valid constant from the enclosed gradient.
        edge_rule: Which longest edge to bisect: "first", "angle", "centroid", "midpoint" or
            "weight".
        batch: Simplices bisected in one step, a power of two. By default it suits the backend.
        capacity: Bisected simplices that the pool holds beyond the first n!. An eager call grows
            the pool when it is full; under `jit` or `vmap` the run ends with `POOL_FULL`.
    """

    lipschitz: Any = None
    edge_rule: str = "midpoint"
    _: dataclasses.KW_ONLY
    batch: int | None = None
    capacity: int | None = None

    def __post_init__(self) -> None:
        if self.lipschitz is not None:
            check_number("lipschitz", self.lipschitz, allow_zero=True)
        check_choice("edge_rule", self.edge_rule, EDGE_RULES)
        check_pool_settings(self.batch, self.capacity)

    def _plan(self, problem: Problem, request: Request) -> tuple[Solver, int]:
        n, tol = problem.size, request.tol
        if n > MAX_DIMENSION:
            raise ValueError(
                f"SimplicialBB starts from n! simplices and takes at most {MAX_DIMENSION} "
                f"variables, not {n}. Use method='interval'."
            )
        xp, dtype = namespace(problem.width), problem.dtype
        diagonal = _norm(problem.width)
        drift = (
            VERTEX
            * np.finfo(dtype).eps
            * (diagonal + _norm(xp.maximum(-problem.lower, problem.upper)))
        )
        slopes: Slopes
        if self.lipschitz is None:
            model = model_of(problem.functions)
            work = model.work
            slopes, budget = EnclosedSlopes(diagonal, drift, model), budget_for(work)
            tolerance = tolerance_for(problem, model, request)
        else:
            lipschitz = as_scalar(self.lipschitz, dtype)
            slopes = GivenSlope(lipschitz * diagonal, lipschitz * drift)
            budget = _DEFAULT_BUDGET if tol is None else _BUDGET_WITH_TOL
            if tol is None:
                # About the finest gap that the default budget closes on a smooth function.
                tol = slopes.slope * 10 ** (-_DIGITS_OF_GRID / n) + _LEAST_TOL * namespace(
                    slopes
                ).clip(slopes.slope, np.finfo(dtype).tiny ** 0.5, 1)
            work, tolerance = 0, Tolerance.of(tol, request.rtol, dtype)
        # Only an eager call can move to a finer lattice, and only cheap steps gain from this.
        coarse = self.lipschitz is not None and is_eager((problem, slopes, tolerance))
        lattice = Lattice(n, 1 if coarse else n, 8 * dtype.itemsize)
        solver = SimplicialSolver(
            *pool_shape(
                self.batch,
                self.capacity,
                request.memory_limit,
                cpu_batch=_CPU_BATCH,
                depth=_DEPTH_PER_VARIABLE * max(n, 2),
                record_bytes=(n + 2) ** 2 * dtype.itemsize,
                working_bytes=working_bytes(work, dtype),
            ),
            records=SimplexRecords(lattice, weighted=self.edge_rule == "weight"),
            edge_rule=self.edge_rule,
            in_bursts=suits_bursts(problem),
            sides=problem.width / xp.where(diagonal > 0, diagonal, 1),
            slopes=slopes,
            tol=tolerance,
        )
        return solver, budget


def _norm(vector: Any) -> Any:
    """The Euclidean norm, without overflow or underflow in the squares."""
    xp = namespace(vector)
    scale = xp.abs(vector).max()
    return scale * xp.sqrt(xp.square(vector / xp.where(scale > 0, scale, 1)).sum())
