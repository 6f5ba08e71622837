"""The search for a complete list as a solver. It starts on NumPy, and is compiled if it is long."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxopt_bb.arrays.host import Array, on_host
from jaxopt_bb.arrays.pytrees import pytree
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.graph.evaluation.enclosure import CURVATURES, SLOPES, VALUES
from jaxopt_bb.graph.model import Model, budget_for, model_of, working_bytes
from jaxopt_bb.pools.shapes import PoolShape, pool_shape
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime.solver import Request, Solver, Urge
from jaxopt_bb.search.boxes.frontier import PoolFrontier
from jaxopt_bb.search.boxes.solvers import CompiledBoxes, HostBoxes
from jaxopt_bb.search.lists.minima import MinimumTests
from jaxopt_bb.search.lists.roots import RootTests
from jaxopt_bb.search.lists.search import ListSearch, ListState
from jaxopt_bb.search.lists.unresolved import Unresolved
from jaxopt_bb.search.policy import current_policy
from jaxopt_bb.search.prices import CALL, ENTRY, Prices

_NAME = "complete list"
_BATCH = 128
# The work of a step besides the graph, in the units of `prices`: its array operations, and the
# entries that it costs for each entry of a matrix and for each term of a matrix product.
_STEP_CALLS, _ENTRIES_OF_A_MATRIX, _ENTRIES_OF_A_PRODUCT = 80, 40, 0.5
# Propagation costs as much as enclosing the values this many times.
_PROPAGATION = 6
_DEPTH, _DEPTH_PER_VARIABLE, _MOST_DEPTH = 96, 32, 768  # of the first pool, in blocks


def _with_evaluated_point(problem: Problem, search: ListSearch, state: ListState) -> ListState:
    """The state, once the point in its tally is ranked as the centre of a box would be."""
    with on_host():
        problem, tests, tally = jax.device_get((problem, search.tests, state.tally))
        point = dataclasses.replace(problem, lower=tally.x, upper=tally.x)
        sifted = tests.sifted(problem, Boxes.root(point))
        return state._replace(tally=tally.offer(sifted.centre, sifted.merit))


@pytree
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class DeviceList(CompiledBoxes):
    search: ListSearch

    @property
    def name(self) -> str:
        return _NAME

    @property
    def _search(self) -> ListSearch:
        return dataclasses.replace(self.search, frontier=self.frontier(self.search.frontier.domain))

    def init(self, problem: Problem) -> ListState:
        return self._search.init(problem)

    def step(self, problem: Problem, state: ListState) -> ListState:
        return self._search.step(problem, state)

    def done(self, problem: Problem, state: ListState) -> Array:
        return super().done(problem, state) | self.search.is_hopeless(state)

    def with_checked_point(self, problem: Problem, state: ListState) -> ListState:
        return _with_evaluated_point(problem, self.search, state)

    def lower_bound(self, problem: Problem, state: ListState) -> Any:
        return -np.inf

    def result(self, problem: Problem, state: ListState) -> Any:
        return self.search.result(problem, state, self.open_bound(problem, state) < np.inf)

    def merge(self, states: Sequence[ListState]) -> ListState:
        with on_host():
            unresolved = Unresolved.union(jax.device_get([state.unresolved for state in states]))
        return super().merge(states)._replace(unresolved=unresolved)


def prices_of(problem: Problem, model: Model) -> Prices:
    """A problem has constraints if its roots are wanted."""
    enclosure, size = model.rows or model.objective, problem.size
    orders = [SLOPES, SLOPES, CURVATURES] if model.rows is None else [SLOPES, VALUES]
    costs = [enclosure.costs(order) for order in orders]
    groups = sum(own.code for own in costs)
    costs += [] if model.rows is None else [enclosure.costs(VALUES)] * _PROPAGATION
    entries = size**2 * (_ENTRIES_OF_A_MATRIX + _ENTRIES_OF_A_PRODUCT * size)
    policy = current_policy()
    patience = policy.patience_of_a_list + policy.patience_of_a_list_per_group * groups
    return Prices(
        CALL * (_STEP_CALLS + sum(own.calls for own in costs)),
        ENTRY * (entries + sum(own.entries for own in costs)),
        0,
        patience,
        compiling=patience,
    )


class HostList(HostBoxes):
    """`compiled` makes the solver to hand over to."""

    def __init__(
        self,
        search: ListSearch,
        prices: Prices,
        compiled: Callable[[], DeviceList],
        pool: Callable[[], PoolShape],
        problem: Problem,
        memory_limit: float | None,
    ) -> None:
        super().__init__(problem, pool, memory_limit)
        self.search, self.prices, self._compiled = search, prices, compiled

    @property
    def name(self) -> str:
        return _NAME

    def init(self, problem: Problem) -> ListState:
        return self.search.init(problem)

    def step(self, problem: Problem, state: ListState) -> ListState:
        return self.search.step(problem, state)

    def done(self, problem: Problem, state: ListState) -> Array:
        spent = state.tally.nfev >= problem.max_evals
        return bool(not state.pool.size or spent or self.search.is_hopeless(state))

    def urge(self, problem: Problem, state: ListState) -> Urge:
        if self.has_outgrown_host(state):
            return Urge.OUTGROWN
        return self.prices.urge(self.prices.of_tally(state.tally), current_policy())

    def compiled(self, problem: Problem, state: ListState) -> Solver:
        return self._compiled()

    def seconds_to_compile(self, state: ListState) -> float:
        return self.prices.least_seconds_to_compile

    def with_checked_point(self, problem: Problem, state: ListState) -> ListState:
        return _with_evaluated_point(problem, self.search, state)

    def result(self, problem: Problem, state: ListState) -> Any:
        return self.search.result(problem, state, np.bool_(state.pool.size > 0))


def plan_list(
    problem: Problem, request: Request, batch: int | None, capacity: int | None, *, on_numpy: bool
) -> tuple[Solver, int]:
    """The solver and its default budget. If the problem has constraints, their roots are listed."""
    assert request.max_minima is not None
    model, size, length = model_of(problem.functions), problem.size, request.max_minima
    prices = prices_of(problem, model)
    work = int(prices.box / ENTRY)
    shape = functools.partial(
        pool_shape,
        batch,
        capacity,
        request.memory_limit,
        cpu_batch=_BATCH,
        depth=min(_DEPTH + _DEPTH_PER_VARIABLE * size, _MOST_DEPTH),
        record_bytes=Boxes.record_bytes(problem),
        working_bytes=working_bytes(work, problem.dtype) // 2,
        least_batch=2,
    )

    def tests(*, compiled: bool) -> RootTests | MinimumTests:
        if problem.constraints is None:
            return MinimumTests.of(model.objective)
        return RootTests.of(problem, model, compiled=compiled)

    def compiled() -> DeviceList:
        pool = PoolFrontier(*shape()[:2], problem.domain)
        return DeviceList(*shape(), search=ListSearch(tests(compiled=True), length, pool))

    budget = budget_for(work // 4, current_policy().default_work)
    if not on_numpy:
        return compiled(), budget
    frontier = prices.frontier(batch, problem.domain)
    search = ListSearch(tests(compiled=False), length, frontier)
    return HostList(search, prices, compiled, shape, problem, request.memory_limit), budget
