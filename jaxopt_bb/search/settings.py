"""The settings of interval branch and bound, the default method, and the solver for a call."""

import dataclasses
import functools
from typing import ClassVar

from jaxopt_bb.arrays import placement
from jaxopt_bb.arrays.pytrees import is_eager
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.graph.model import FEWEST_BOXES, budget_for, model_of, working_bytes
from jaxopt_bb.local.batch import check_local
from jaxopt_bb.local.finders import compiled_finder
from jaxopt_bb.local.walk import LocalMethod
from jaxopt_bb.pools.shapes import PoolShape, check_pool_settings, pool_shape
from jaxopt_bb.pools.solver import suits_bursts
from jaxopt_bb.problem.problem import Problem, as_count, unlimited
from jaxopt_bb.runtime.solver import Method, Request, Solver, Urge
from jaxopt_bb.search import plan
from jaxopt_bb.search.boxes.compiled import DeviceSearch
from jaxopt_bb.search.boxes.frontier import PoolFrontier
from jaxopt_bb.search.boxes.global_set import GlobalSet, tie_for
from jaxopt_bb.search.boxes.minimum import Minimum
from jaxopt_bb.search.boxes.step import BoxSearch, Goal
from jaxopt_bb.search.engines.boxes import history_of
from jaxopt_bb.search.engines.decomposition.on_device import CompiledParts
from jaxopt_bb.search.engines.engine import PARTS
from jaxopt_bb.search.facts import Facts
from jaxopt_bb.search.lists.solvers import plan_list
from jaxopt_bb.search.makers import recipe_for
from jaxopt_bb.search.on_host import PortfolioSearch
from jaxopt_bb.search.points.verification import tolerance_for
from jaxopt_bb.search.policy import current_policy
from jaxopt_bb.search.prices import Prices

# A CPU's batch is wide while its values stay in cache, which they do up to this much work on a box.
_WIDE_BATCH, _NARROW_BATCH, _MOST_WORK_WHEN_WIDE = 256, 64, 1000
# One box of a network already has many columns to multiply, and most questions end at the first.
_NETWORK_BATCH, _MOST_WORK_OF_A_NETWORK = 16, 20_000
_DEPTH, _DEPTH_PER_VARIABLE, _MOST_DEPTH = 64, 24, 512  # of the first pool, in blocks
# The search's own work on a box, in interval additions: for each variable, and for each entry of
# the constraints' Jacobian.
_WORK_PER_VARIABLE, _WORK_PER_ENTRY = 10, 8
_FEWEST_FOR_A_NETWORK = 1000  # evaluations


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
        model, policy = model_of(problem.functions), current_policy()
        tol = tolerance_for(problem, model, request)
        goal: Goal = Minimum(tol)
        if request.max_minima is not None:
            goal = GlobalSet(tol, tie_for(request, problem.dtype), request.max_minima)
        facts = Facts(problem, model, goal, request, policy, self, is_eager((problem, request)))
        if not self._starts_on_host(problem, request):
            return _compiled(facts, is_from_start=True), _default_budget(facts)
        return _on_host(facts)

    def _plan_list(self, problem: Problem, request: Request) -> tuple[Solver, int]:
        """Plan the search for every local minimum or, given constraints, for their roots."""
        on_numpy = self._starts_on_host(problem, request)
        return plan_list(problem, request, self.batch, self.capacity, on_numpy=on_numpy)

    def _starts_on_host(self, problem: Problem, request: Request) -> bool:
        is_allowed = request.may_use_host and current_policy().starts_on_host
        needs_jax = self.local is not None or problem.has_effects
        return is_allowed and not needs_jax and is_eager((problem, request))


def _work_on_a_box(facts: Facts) -> int:
    problem, n = facts.problem, facts.problem.size
    work = facts.model.work + _WORK_PER_VARIABLE * n
    if problem.constraints is not None:
        # Each box also has a linear program.
        work += n * (n + _WORK_PER_ENTRY * (1 + problem.constraints.lower.size))
    return work


def _default_budget(facts: Facts) -> int:
    if facts.model.is_dense and placement.on_cpu() and facts.request.time_limit is None:
        prices = Prices.of(facts.problem, facts.model, plan.contractors(facts).always, facts.policy)
        return max(int(facts.policy.default_work_of_a_network / prices.box), _FEWEST_FOR_A_NETWORK)
    return budget_for(_work_on_a_box(facts), facts.policy.default_work)


def _cpu_batch(facts: Facts, work: int) -> int:
    if facts.model.is_dense:
        return _NETWORK_BATCH if work < _MOST_WORK_OF_A_NETWORK else 2
    return _WIDE_BATCH if work < _MOST_WORK_WHEN_WIDE else _NARROW_BATCH


def _pool_shape(facts: Facts, more_work: int = 0) -> PoolShape:
    problem, work = facts.problem, _work_on_a_box(facts)
    return pool_shape(
        facts.settings.batch,
        facts.settings.capacity,
        facts.request.memory_limit,
        cpu_batch=_cpu_batch(facts, work),
        depth=min(_DEPTH + _DEPTH_PER_VARIABLE * problem.size, _MOST_DEPTH),
        record_bytes=Boxes.record_bytes(problem),
        working_bytes=working_bytes(work + more_work, problem.dtype),
        least_batch=2,
    )


def _compiled(facts: Facts, costly_pay: bool = False, *, is_from_start: bool = False) -> Solver:
    problem, model, request, settings = facts.problem, facts.model, facts.request, facts.settings
    always, _, costly = plan.contractors(dataclasses.replace(facts, is_compiled=True))
    shape = _pool_shape(facts, sum(each.largest_array for each in always))
    parts = None
    if is_from_start and not facts.is_list and PARTS not in facts.policy.without:
        parts = CompiledParts.of(problem, model, request.memory_limit)
    now, later = (costly, ()) if costly_pay or settings.second_order else ((), costly)
    finder = compiled_finder(problem, model, settings.local)
    frontier = PoolFrontier(shape.batch, shape.spare_blocks, problem.domain)
    switch = int(_default_budget(facts) * facts.policy.share_before_second_order)
    return DeviceSearch(
        *shape,
        search=BoxSearch(model, facts.goal, finder, frontier, always, now, parts, request.guess),
        later=later,
        later_from=as_count("max_evals", switch) if later else unlimited(),
        in_bursts=not facts.is_list and suits_bursts(problem),
    )


def _on_host(facts: Facts) -> tuple[Solver, int]:
    budget, policy = _default_budget(facts), facts.policy
    solver = PortfolioSearch(
        facts,
        plan.engines(facts),
        lambda: _pool_shape(facts),
        functools.partial(_compiled, facts),
    )
    if facts.falls_apart or facts.is_model or facts.model.is_dense:
        return solver, budget
    recipe, history = (
        recipe_for(facts, plan.contractors(facts)),
        history_of(facts.model, facts.goal),
    )
    has_limit = facts.request.time_limit is not None
    if has_limit and not recipe.search.is_dense:
        return solver, budget
    search, prices = recipe.fitted(facts.problem)
    if recipe.stays_on_host(search, prices):
        # The budget of a compiled search could last an hour on NumPy.
        affordable = max(int(policy.default_work_of_a_fit / prices.box), FEWEST_BOXES)
        return solver, min(budget, affordable) if recipe.search.is_dense else budget
    # Earlier calls may have used up the patience, or the first steps would.
    urge = recipe.with_costly_ones(prices).urge(history.work + prices.of_shortest_search, policy)
    if urge == Urge.SWITCH and not (has_limit or history.relaxations_prove):
        return _compiled(facts, history.costly_ones_pay), budget
    return solver, budget
