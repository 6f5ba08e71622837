"""Where a branch and bound gets its points: local searches, on the graph or on the function.

A finder only proposes. Whatever it finds is checked by enclosures before it counts.
"""

import dataclasses

import numpy as np

from jaxopt_bb.arrays.barriers import stage
from jaxopt_bb.arrays.host import Array, in_lanes, with_entry, xp
from jaxopt_bb.arrays.pytrees import pytree, static
from jaxopt_bb.graph.forms.fit import fit_of, fit_to_data
from jaxopt_bb.graph.model import Model
from jaxopt_bb.graph.structure import jumps
from jaxopt_bb.graph.structure.ties import constrained_variables
from jaxopt_bb.local import lbfgsb, marquardt, rprop, sqp
from jaxopt_bb.local.batch import (
    MOST_DENSE,
    advance_runs,
    affordable_lanes,
    runner_for,
    start_runs,
    stopping_for,
)
from jaxopt_bb.local.lockstep import Allowance, descended
from jaxopt_bb.local.runs import Run, Runner
from jaxopt_bb.local.walk import LocalMethod, Region
from jaxopt_bb.problem.problem import Problem, candidate
from jaxopt_bb.results.statistics import FINDER, Row
from jaxopt_bb.runtime import accounts
from jaxopt_bb.runtime.tally import Tally

STARTS = 16  # of one batch
# Searches that run one after another take only the first starts of a batch.
_STARTS_IN_TURN = 3
_MOST_STEPS_ON_A_NETWORK = 80  # Along its kinks, BFGS would creep on for thousands.
_BFGS, _MARQUARDT, _LBFGSB, _SQP, _RPROP = (
    accounts.Part(name, FINDER, "evaluations")
    for name in ("BFGS", "Marquardt", "L-BFGS-B", "SQP", "Rprop")
)
_LEAST = "least value"


def _leader_is_running(runs: Run) -> Array:
    return runs.running[xp.argmin(runs.walk.best_fun)] | (runs.nfev.max() == 0)


def _loosened(problem: Problem) -> Problem:
    """A local search need meet no tighter tolerance than the default: its point is restored."""
    constraints = problem.constraints
    if constraints is None or constraints.given_tolerance is None:
        return problem
    looser = xp.maximum(constraints.given_tolerance, constraints.tolerance)
    return dataclasses.replace(
        problem, constraints=dataclasses.replace(constraints, given_tolerance=looser)
    )


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class FunctionFinder:
    """Any local method, on the user's function and JAX's gradient of it. It is compiled."""

    runner: Runner

    @stage
    def values(
        self, problem: Problem, model: Model, points: Array, live: Array, estimates: Array
    ) -> Array:
        """The objective at the columns; +inf where it is NaN or `live` is false.

        Where `estimates` is not NaN, it may be returned instead.
        """
        return problem.evaluate(points, live)

    def searched(
        self, problem: Problem, model: Model, tally: Tally, starts: Array, live: Array, hurry: Array
    ) -> tuple[Array, Array, Tally]:
        """Where the searches from the `live` columns end, the values there, and the new tally.

        In a `hurry`, all searches end when the best one does.
        """
        assert self.runner.region is not None
        region = self.runner.region._replace(lower=problem.lower, upper=problem.upper)
        runner, problem = dataclasses.replace(self.runner, region=region), _loosened(problem)
        runs, most = start_runs(problem, runner, starts, live), runner.stopping.max_steps
        if problem.constraints is None:
            runs, tally = advance_runs(
                problem, runner, runs, tally, 2 * most, lambda own: ~hurry | _leader_is_running(own)
            )
        else:
            runs, tally = advance_runs(problem, runner, runs, tally, 4 * most)
        return *runs.point, tally

    def affordable(self, problem: Problem, room: Array, starts: int = STARTS) -> Array:
        """The starts of a batch that this many evaluations allow."""
        return affordable_lanes(problem, self.runner.step_cost(problem), room, starts)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class GraphFinder:
    """Local searches on the graph. It has the methods of `FunctionFinder`.

    Small problems get a batch of BFGS searches, or Marquardt's for a sum of squares. With
    constraints or many variables the searches run one after another, and only on the host.

    A network gets a few `is_rough` steps instead, if it has many inputs or any point that meets a
    target will do.
    """

    is_fit: bool = static(default=False)
    is_rough: bool = static(default=False)

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "GraphFinder":
        is_hasty = problem.size > MOST_DENSE or problem.target is not None
        if model.is_dense and problem.constraints is None and is_hasty:
            return cls(is_rough=True)
        if problem.constraints is not None or problem.size > MOST_DENSE:
            return cls()
        fit = fit_to_data(model.objective, problem.lower, problem.upper)
        return cls(fit is not None and fit.residuals is not None)

    def values(
        self, problem: Problem, model: Model, points: Array, live: Array, estimates: Array
    ) -> Array:
        values = in_lanes(xp.isnan(estimates), model.objective.computed, (points,), estimates)
        return xp.where(live, candidate(values), np.inf)

    def searched(
        self, problem: Problem, model: Model, tally: Tally, starts: Array, live: Array, hurry: Array
    ) -> tuple[Array, Array, Tally]:
        allowance = Allowance(live, hurry, problem.max_evals - tally.nfev)
        if model.is_dense and not self.runs_in_turn(problem):
            most = _MOST_STEPS_ON_A_NETWORK * live.sum(dtype=allowance.room.dtype)
            allowance = allowance._replace(room=xp.minimum(allowance.room, most))
        if self.runs_in_turn(problem):
            x, fun, spent = _in_turn(problem, model, starts, allowance)
        elif not xp.is_numpy:
            x, fun, spent = _in_lockstep(problem, model, starts, allowance, self)
        else:
            part = _RPROP if self.is_rough else _MARQUARDT if self.is_fit else _BFGS
            with accounts.running(part) as row:
                x, fun, spent = _in_lockstep(problem, model, starts, allowance, self)
            _note(row, fun.min(), spent)
        return x, fun, tally.offer(x, fun).add(nfev=spent, njev=spent)

    def affordable(self, problem: Problem, room: Array, starts: int = STARTS) -> Array:
        most = _STARTS_IN_TURN if self.runs_in_turn(problem) else starts
        return affordable_lanes(problem, 1, room, starts) & (np.arange(starts) < most)

    def runs_in_turn(self, problem: Problem) -> bool:
        return searches_in_turn(problem) and not self.is_rough


def searches_in_turn(problem: Problem) -> bool:
    """NumPy can leave out the fixed variables, of which a decomposition leaves many."""
    size = np.count_nonzero(problem.width) if xp.is_numpy else problem.size
    return problem.constraints is not None or not 0 < size <= MOST_DENSE


def held_on_jumps(problem: Problem, model: Model, x: Array, applies: Array = True) -> Problem:
    """The problem with those variables fixed that sit on a jump at `x`.

    Their slopes tell nothing of the other side, and would keep every step from succeeding.
    """
    if not jumps.can_jump(function := model.rows or model.objective):
        return problem
    is_held = applies & jumps.is_on_jump(function, (problem.lower, problem.upper), x)
    lower, upper = (xp.where(is_held, x, end) for end in (problem.lower, problem.upper))
    return dataclasses.replace(problem, lower=lower, upper=upper)


def searched_once(
    problem: Problem, model: Model, start: Array, budget: int, to_beat: float = np.inf
) -> tuple[Array, float, int]:
    """On the host: the point found, its value or +inf, and the evaluations, at most `budget`."""
    problem = held_on_jumps(problem, model, np.clip(start, problem.lower, problem.upper))
    if problem.constraints is None and np.count_nonzero(problem.width) > MOST_DENSE:
        with accounts.running(_LBFGSB) as row:
            found = lbfgsb.minimize(problem, model, start, budget)
        _note(row, *found[1:])
        return found
    if problem.constraints is not None and problem.size > sqp.MOST_VARIABLES:
        # Only the variables of the constraints move. A decomposition finds the others.
        held, is_moved = np.clip(start, problem.lower, problem.upper), constrained_variables(model)
        lower, upper = (np.where(is_moved, end, held) for end in (problem.lower, problem.upper))
        problem = dataclasses.replace(problem, lower=lower, upper=upper)
    if not sqp.suits(problem):
        return np.clip(start, problem.lower, problem.upper), np.inf, 0
    with accounts.running(_SQP) as row:
        found = sqp.minimize(problem, model, start, budget, to_beat)
    _note(row, *found[1:])
    return found


def _note(row: Row, value: float, evaluations: int) -> None:
    row.work += int(evaluations)
    if value < row.achieved.get(_LEAST, np.inf):
        row.achieved[_LEAST] = float(value)


def _in_turn(
    problem: Problem, model: Model, starts: Array, allowance: Allowance
) -> tuple[Array, Array, Array]:
    live, _, room = allowance
    x, fun, spent = np.array(starts), np.full(live.shape, np.inf, problem.dtype), 0
    for lane in np.flatnonzero(live):
        x[:, lane], fun[lane], more = searched_once(problem, model, x[:, lane], int(room - spent))
        spent += more
    return x, fun, spent


def _in_lockstep(
    problem: Problem, model: Model, starts: Array, allowance: Allowance, finder: GraphFinder
) -> tuple[Array, Array, Array]:
    lower, upper, width = (side[:, None] for side in (problem.lower, problem.upper, problem.width))
    points = problem.domain.rounded(xp.clip(starts, lower, upper))
    free = problem.width > 0 if xp.is_numpy else slice(None)

    def whole(own: Array) -> Array:
        return with_entry(points, free, own) if len(own) < len(points) else own

    def value_and_gradient(own: Array) -> tuple[Array, Array]:
        values, gradients = model.objective.computed_slopes(whole(own))
        return values, problem.domain.where_integer(0, gradients)[free]

    region = Region.of_box(lower[free], upper[free], width[free])
    outputs = fit_of(model.objective.outputs).residuals if finder.is_fit else None
    if outputs is None:
        descend = rprop.descended if finder.is_rough else descended
        x, fun, spent = descend(problem, value_and_gradient, region, points[free], allowance)
        return whole(x), fun, spent
    residuals = model.objective.of(outputs)

    def linearize(own: Array) -> tuple[Array, Array]:
        values, slopes = residuals.computed_slopes(whole(own))
        slopes = problem.domain.where_integer(0, xp.swapaxes(slopes, 0, 1))[free]
        return values, xp.swapaxes(slopes, 0, 1)

    region, most = (
        Region(*(side[:, 0] for side in region[:3])),
        stopping_for(problem, None).max_steps,
    )
    x, total, spent = marquardt.fitted(linearize, region, points[free], allowance, most)
    fun = candidate(model.objective.computed(whole(x)))
    return whole(x), xp.where(total < np.inf, fun, np.inf), spent


Finder = FunctionFinder | GraphFinder


def compiled_finder(problem: Problem, model: Model, local: LocalMethod | None) -> Finder:
    is_batched = not searches_in_turn(problem) or (model.is_dense and problem.constraints is None)
    if local is None and not problem.has_effects and is_batched:
        return GraphFinder.of(problem, model)
    return FunctionFinder(runner_for(problem, local))
