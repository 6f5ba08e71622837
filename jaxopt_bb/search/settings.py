"""The settings of interval branch and bound, the default method."""

import dataclasses
import functools
from typing import ClassVar

from jaxopt_bb.arrays.pytrees import is_eager
from jaxopt_bb.bounding.affine_bounds import AffineBounds
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.lifted_boxes import LiftedBounds, compiled_bounds
from jaxopt_bb.graph.model import Model, budget_for, model_of, working_bytes
from jaxopt_bb.graph.structure.ties import constrained_variables
from jaxopt_bb.lifting.model import Lifted
from jaxopt_bb.local import sqp
from jaxopt_bb.local.batch import check_local
from jaxopt_bb.local.finders import GraphFinder, compiled_finder
from jaxopt_bb.local.walk import LocalMethod
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.problem.problem import Problem, as_count, unlimited
from jaxopt_bb.runtime.solver import Method, Request, Solver
from jaxopt_bb.search.boxes.compiled import DeviceSearch
from jaxopt_bb.search.boxes.frontier import PoolFrontier
from jaxopt_bb.search.boxes.global_set import GlobalSet, tie_for
from jaxopt_bb.search.boxes.minimum import Minimum
from jaxopt_bb.search.boxes.step import BoxSearch, Goal
from jaxopt_bb.search.decomposed import DecomposedSearch
from jaxopt_bb.search.engines.decomposition.on_device import CompiledParts
from jaxopt_bb.search.engines.decomposition.structure import structure_of
from jaxopt_bb.search.lists.solvers import plan_list
from jaxopt_bb.search.on_host import HostSearch
from jaxopt_bb.search.points.verification import tolerance_for
from jaxopt_bb.search.pools.shapes import check_pool_settings, pool_shape
from jaxopt_bb.search.pools.solver import suits_bursts
from jaxopt_bb.search.race import Race

_MOST_FOR_HESSIANS = 10  # variables
# A compiled search turns second-order bounds on after this share of its default budget. Most end
# before that, and are spared a second compilation.
_SHARE_BEFORE_HESSIANS = 1 / 8
# A CPU's batch is wide while its values stay in cache, which they do up to this much work on a box.
_WIDE_BATCH, _NARROW_BATCH, _MOST_WORK_WHEN_WIDE = 256, 64, 1000
_DEPTH, _DEPTH_PER_VARIABLE, _MOST_DEPTH = 64, 24, 512  # of the first pool, in blocks
# The search's own work on a box, in interval additions: for each variable, and for each entry of
# the constraints' Jacobian.
_WORK_PER_VARIABLE, _WORK_PER_ENTRY = 10, 8


@dataclasses.dataclass(frozen=True, kw_only=True)
class IntervalBB(Method):
    """Interval branch and bound. It proves its answer from the function's code alone.

    Args:
        local: The local method that supplies upper bounds; by default a quasi-Newton method.
            With any other, the search is compiled from its start.
        second_order: Whether to bound by the enclosed Hessian too. It proves ill-conditioned
            minima, and takes two or three times as long to compile. By default an eager call on up
            to 10 variables uses it where it pays. Under `jit` it also brings the bounds for fits.
        batch: Boxes bounded in one step, a power of two. By default it suits the function and the
            backend.
        capacity: Room in the pool of open boxes. An eager call grows it when it is full; under
            `jit` or `vmap` the run ends with `POOL_FULL`.
    """

    local: LocalMethod | None = None
    second_order: bool | None = None
    batch: int | None = None
    capacity: int | None = None

    _takes_constraints: ClassVar[bool] = True
    _takes_integers: ClassVar[bool] = True
    _takes_open_bounds: ClassVar[bool] = True
    _lists_minima: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_local(self.local)
        if self.second_order not in (True, False, None):
            raise TypeError(f"second_order must be True, False or None, not {self.second_order!r}.")
        check_pool_settings(self.batch, self.capacity)

    def _plan(self, problem: Problem, request: Request) -> tuple[Solver, int]:
        if request.max_minima is not None and not request.only_global:
            if problem.constraints is not None:
                raise ValueError(
                    "With constraints, IntervalBB lists global minimizers only: pass "
                    "only_global=True, or use method='multistart' for every local one."
                )
            return self._plan_list(problem, request)
        n, model = problem.size, model_of(problem.functions)
        work = model.work + _WORK_PER_VARIABLE * n
        if problem.constraints is not None:
            # Each box also has a linear program.
            work += n * (n + _WORK_PER_ENTRY * (1 + problem.constraints.lower.size))
        is_now = is_eager((problem, request))
        starts_on_host = is_now and request.may_use_host and self._suits_host(problem)
        lifted = None if starts_on_host else compiled_bounds(problem, model)
        shape = pool_shape(
            self.batch,
            self.capacity,
            request.memory_limit,
            cpu_batch=_WIDE_BATCH if work < _MOST_WORK_WHEN_WIDE else _NARROW_BATCH,
            depth=min(_DEPTH + _DEPTH_PER_VARIABLE * n, _MOST_DEPTH),
            record_bytes=Boxes.record_bytes(problem),
            working_bytes=working_bytes(work + (lifted.work if lifted else 0), problem.dtype),
            least_batch=2,
        )
        tol, budget = tolerance_for(problem, model, request), budget_for(work)
        goal: Goal = Minimum(tol)
        if request.max_minima is not None:
            goal = GlobalSet(tol, tie_for(request, problem.dtype), request.max_minima)
        is_plain = problem.constraints is None and problem.domain == Domain()
        parts = None
        if request.max_minima is None and not starts_on_host:
            parts = CompiledParts.of(problem, model, request.memory_limit)
        finder = (
            GraphFinder.of(problem, model)
            if starts_on_host
            else compiled_finder(problem, model, self.local)
        )
        may_switch = is_now and self.second_order is None and n <= _MOST_FOR_HESSIANS
        switch = as_count("max_evals", int(budget * _SHARE_BEFORE_HESSIANS))
        # Under `jit` they would slow an easy fit, and nothing can find out whether it is one.
        affine = AffineBounds.of(problem, model) if is_now or self.second_order else None
        affine = affine and affine.if_compilable(model)
        frontier = PoolFrontier(shape.batch, shape.spare_blocks, problem.domain)
        second_order = bool(self.second_order)
        search = DeviceSearch(
            *shape,
            parts=BoxSearch(
                model, goal, finder, parts, lifted, frontier, second_order, affine, request.guess
            ),
            second_order_from=switch if may_switch else unlimited(),
            in_bursts=isinstance(goal, Minimum) and suits_bursts(problem),
        )
        if not starts_on_host:
            return search, budget
        host = HostSearch(problem, search, self.batch, may_switch, request.memory_limit)
        if request.max_minima is None and not is_plain:
            cheap_search = functools.partial(self._cheap_search, search, request.memory_limit)
            return Race(host, cheap_search, request.memory_limit), budget
        if request.max_minima is None and (
            structure := structure_of(model, Domain(), may_eliminate=True, may_leave_rest=True)
        ):
            return DecomposedSearch(host, structure, request.memory_limit), budget
        return host.compiled() if host.should_be_compiled else host, host.default_budget(budget)

    def _plan_list(self, problem: Problem, request: Request) -> tuple[Solver, int]:
        """Plan the search for every local minimum or, given constraints, for their roots."""
        is_now = is_eager((problem, request)) and request.may_use_host
        on_numpy = is_now and self._suits_host(problem)
        return plan_list(problem, request, self.batch, self.capacity, on_numpy=on_numpy)

    def _cheap_search(
        self,
        planned: DeviceSearch,
        memory_limit: float | None,
        problem: Problem,
        model: Model,
        lifted: Lifted | None,
    ) -> HostSearch:
        """The box search of a race, on what presolve has left. Open sides need propagation."""
        is_open = problem.domain.is_open
        bounds = LiftedBounds(lifted) if lifted is not None and is_open else None
        parts = dataclasses.replace(
            planned.parts,
            model=model,
            lifted=bounds,
            affine=None,
            guess=None,
            finder=GraphFinder.of(problem, model),
        )
        may_switch = self.second_order is None and problem.size <= _MOST_FOR_HESSIANS
        search = HostSearch(
            problem, dataclasses.replace(planned, parts=parts), self.batch, may_switch, memory_limit
        )
        search.may_relax = False
        return search

    def _suits_host(self, problem: Problem) -> bool:
        if self.local is not None or problem.has_effects:
            return False
        if problem.constraints is None:
            return True
        count, model = problem.constraints.lower.size, model_of(problem.functions)
        if problem.size <= sqp.MOST_VARIABLES:
            return count <= sqp.MOST_CONSTRAINTS
        return bool(
            count * problem.size <= sqp.MOST_VARIABLES * sqp.MOST_CONSTRAINTS
            and constrained_variables(model).sum() <= sqp.MOST_VARIABLES
            and structure_of(model, problem.domain, may_eliminate=True, may_leave_rest=False)
        )
