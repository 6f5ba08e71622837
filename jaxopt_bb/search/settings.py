"""The settings of interval branch and bound, the default method."""

import dataclasses
from typing import Any, ClassVar

from jaxopt_bb.arrays.pytrees import is_eager
from jaxopt_bb.graph.enclosure import budget_for, enclosure_of, working_bytes
from jaxopt_bb.local.batch import check_local, runner_for
from jaxopt_bb.local.walk import LocalMethod
from jaxopt_bb.problem.problem import Problem, as_count, unlimited
from jaxopt_bb.runtime.solver import Method, Request, Solver
from jaxopt_bb.search.box_search import IntervalSolver
from jaxopt_bb.search.global_set import GlobalSetSolver, tie_for
from jaxopt_bb.search.stages import SeparableSolver, stage_numbers
from jaxopt_bb.search.tree import check_pool_settings, pool_shape
from jaxopt_bb.search.verification import tolerance_for

_MOST_FOR_HESSIANS = 10


@dataclasses.dataclass(frozen=True, kw_only=True)
class IntervalBB(Method):
    """Interval branch and bound. It proves its answer from the function's code alone.

    Args:
        local: The local method that supplies upper bounds; by default a quasi-Newton method.
        second_order: Whether to bound by the enclosed Hessian too. It proves ill-conditioned
            minima, and takes two or three times as long to compile. By default an eager call on up
            to 10 variables turns it on when the search has become long.
        batch: Boxes bounded in one step, a power of two. By default it suits the function and the
            backend.
        capacity: Boxes that the pool holds. An eager call grows the pool when it is full; under
            `jit` or `vmap` the run ends with `POOL_FULL`.
    """

    local: LocalMethod | None = None
    second_order: bool | None = None
    batch: int | None = None
    capacity: int | None = None

    _takes_constraints: ClassVar[bool] = True
    _lists_minima: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_local(self.local)
        if self.second_order not in (True, False, None):
            raise TypeError(f"second_order must be True, False or None, not {self.second_order!r}.")
        check_pool_settings(self.batch, self.capacity)

    def _plan(self, problem: Problem, request: Request) -> tuple[Solver, int]:
        if request.max_minima is not None and not request.only_global:
            raise ValueError(
                "IntervalBB lists global minimizers only: pass only_global=True, or use "
                "method='multistart' for every local one."
            )
        n = problem.size
        work = sum(enclosure_of(function).work for function in problem.functions) + 10 * n
        if problem.constraints is not None:
            work += n * (n + 8 * (1 + problem.constraints.lower.size))  # the linear program
        batch, blocks = pool_shape(
            self.batch,
            self.capacity,
            request.memory_limit,
            cpu_batch=256 if work < 1000 else 64,
            depth=min(64 + 24 * n, 512),
            record_bytes=(3 * n + 1) * problem.dtype.itemsize,
            working_bytes=working_bytes(work, problem.dtype),
        )
        budget = budget_for(work)
        may_switch = self.second_order is None and n <= _MOST_FOR_HESSIANS
        shared: dict[str, Any] = {
            "batch": max(batch, 2),
            "spare_blocks": blocks,
            "tol": tolerance_for(problem, request),
            "runner": runner_for(problem, self.local),
            # Most searches end before this, and are spared the second compilation.
            "second_order_from": as_count("max_evals", budget // 8)
            if may_switch and is_eager((problem, request))
            else unlimited(),
            "second_order": bool(self.second_order),
        }
        if request.max_minima is not None:
            tie = tie_for(request, problem.dtype)
            return GlobalSetSolver(**shared, tie=tie, max_minima=request.max_minima), budget
        if (stages := stage_numbers(problem)) is not None:
            return SeparableSolver(**shared, stages=stages), budget  # type: ignore[arg-type]
        return IntervalSolver(**shared), budget
