"""Compare what the library claims with the plain function on dense samples.

Each check yields a description of every contradiction. The plain function is rounded too, so a
contradiction must exceed `_SLACK`; the rounding margins have their own tests.
"""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxopt_bb as bb
from experiments.fuzz.cases import Case, numbers
from experiments.fuzz.expressions import Node, compiled
from jaxopt_bb.arrays.host import on_host, xp
from jaxopt_bb.bounding.affine_bounds import AffineBounds
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.contractor import Scope
from jaxopt_bb.bounding.second_order import second_order_bounds
from jaxopt_bb.graph.forms.fit import fit_of
from jaxopt_bb.graph.model import Model, model_of
from jaxopt_bb.intervals.interval import CONTINUOUS, MAY_JUMP, UNDEFINED
from jaxopt_bb.posing import make_problem
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime import backend

_SLACK = 1e-9
_TRIALS, _SEARCHES, _BOXES, _POINTS_IN_A_BOX = 12, 4, 256, 16
_GRID = {1: 20_001, 2: 201}  # points along each side
_TOL, _FEASIBILITY_TOL, _MAX_EVALS = 1e-6, 1e-8, 20_000
_REACH = 3.0
_EAGER_BOXES = 4  # each traces the function again

AUDIT_FIRES = "the audit fires"

Counts = collections.Counter[str]


def is_contradicted(found: Any) -> bool:
    """By name, so that the fuzzer also runs against releases without an audit."""
    return bb.Status(int(found.status)).name == "CONTRADICTED"


def as_in_a_search(fun: Callable[..., Any]) -> Any:
    # With its default options XLA compiles more slowly, and drops NaN from large minima.
    return jax.jit(fun, compiler_options=backend.compiler_options(quick=True))


def plain_function(case: Case, tree: Node) -> Callable[..., np.ndarray]:
    """The function at points along the last axis."""
    batched = jax.vmap(compiled(case.text(tree)), (0, None, None, None))
    batched = as_in_a_search(batched)
    return lambda x, args: np.array(batched(x.reshape(-1, case.size), *args)).reshape(x.shape[:-1])


def slack(*values: np.ndarray) -> Any:
    return _SLACK * (1 + sum(np.where(np.isfinite(v), np.abs(v), 0) for v in values))


def _boxes(generator: np.random.Generator, case: Case) -> tuple[np.ndarray, ...]:
    """Small and large boxes as [box, variable], and points in them as [point, box, variable]."""
    size = case.size
    low = numbers(generator, (_BOXES, size), _REACH)
    high = low + generator.choice([0, 1e-3, 0.1, 0.5, 1, 3], (_BOXES, size))
    shares = np.clip(generator.uniform(-0.2, 1.2, (_POINTS_IN_A_BOX, _BOXES, size)), 0, 1)
    return low, high, np.clip(low + shares * (high - low), low, high)


def _first(wrong: np.ndarray, claim: str, low: Any, high: Any, args: Any) -> Iterator[str]:
    for box in np.flatnonzero(wrong.any(axis=0))[:1]:
        yield f"{claim} on the box from {low[box].tolist()} to {high[box].tolist()}, args = {args}"


def _is_outside(values: np.ndarray, low: Any, high: Any) -> np.ndarray:
    return np.isfinite(values) & ((values < low - slack(values)) | (values > high + slack(values)))


def check_values(case: Case, counts: Counts) -> Iterator[str]:
    plain, eager = (
        plain_function(case, case.objective),
        bb.enclose(compiled(case.text(case.objective))),
    )
    batched = jax.jit(jax.vmap(eager, (0, 0, None, None, None)))
    for generator, args in case.trials(_TRIALS):
        low, high, points = _boxes(generator, case)
        values = plain(points, args)
        if not case.numpy_only:
            wrong = _is_outside(values, *jax.device_get(batched(low, high, *args)))
            yield from _first(wrong, "enclose misses a value when compiled", low, high, args)
            counts["boxes"] += _BOXES
        ends = np.array([eager(low[i], high[i], *args) for i in range(_EAGER_BOXES)])
        wrong = _is_outside(values[:, :_EAGER_BOXES], *ends.T)
        yield from _first(wrong, "enclose misses a value on NumPy", low, high, args)
        counts["boxes"] += _EAGER_BOXES


def _check_on_both_backends(
    case: Case,
    counts: Counts,
    claims: Callable[[Problem, Model, np.ndarray, np.ndarray], Any],
    contradictions: Callable[..., dict[str, np.ndarray]],
) -> Iterator[str]:
    """`contradictions` gets the `claims` on some boxes, points in them, and the plain function.

    Compiled, the `args` are traced. So an index is a choice there, and a known number on NumPy.
    """
    plain, fun = plain_function(case, case.objective), compiled(case.text(case.objective))

    def claimed(problem: Problem, low: np.ndarray, high: np.ndarray) -> Any:
        return claims(problem, model_of(problem.functions), low, high)

    by_xla = as_in_a_search(claimed)
    for generator, args in case.trials(_TRIALS):
        low, high, points = _boxes(generator, case)
        problem = make_problem(fun, [(-_REACH, _REACH)] * case.size, args)
        found = {} if case.numpy_only else {"when compiled": by_xla(problem, low.T, high.T)}
        model = model_of(problem.functions)
        with on_host():
            found["on NumPy"] = claims(problem, model, low.T, high.T)
        for where, own in jax.device_get(found).items():
            counts["boxes"] += _BOXES
            for claim, wrong in contradictions(own, points, lambda x: plain(x, args)).items():  # noqa: B023
                yield from _first(wrong, f"{where}, {claim}", low, high, args)


def _range_of_sum(factors: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[Any, Any]:
    """Of factors [point, ..., box] times the entries of an interval array [..., box]."""
    terms = [np.where(factors == 0, 0, factors * end) for end in (low, high)]
    axes = tuple(range(1, factors.ndim - 1))
    return np.minimum(*terms).sum(axis=axes), np.maximum(*terms).sum(axis=axes)


def check_slopes(case: Case, counts: Counts) -> Iterator[str]:
    """Where a function is said to be continuous, its differences must obey the slopes."""

    def claims(problem: Problem, model: Model, low: np.ndarray, high: np.ndarray) -> Any:
        ranges, slopes = model.objective.slopes(low, high)
        return ranges, ranges.flaws, slopes, model.objective.computed(low / 2 + high / 2)

    def contradictions(found: Any, points: np.ndarray, plain: Any) -> dict[str, np.ndarray]:
        (ranges, flaws, slopes, at_middle), values = found, plain(points)
        least, most = _range_of_sum((points[1:] - points[:-1]).transpose(0, 2, 1), *slopes[:2])
        rise, room = values[1:] - values[:-1], slack(values[1:], values[:-1])
        too_steep = np.isfinite(rise) & ((rise < least - room) | (rise > most + room))
        return {
            "the enclosure misses a value": _is_outside(values, *ranges[:2]),
            "the graph computes another value": _is_outside(at_middle[None], *ranges[:2]),
            "a value is said to be undefined": np.isfinite(values) & (flaws == UNDEFINED),
            "a NaN is said to be a value": np.isnan(values) & (flaws <= MAY_JUMP),
            "the slopes miss a difference": too_steep & (flaws == CONTINUOUS),
        }

    return _check_on_both_backends(case, counts, claims, contradictions)


def check_curvatures(case: Case, counts: Counts) -> Iterator[str]:
    """Where a function is said to be smooth, its second differences must obey the Hessian."""

    def claims(problem: Problem, model: Model, low: np.ndarray, high: np.ndarray) -> Any:
        bound = second_order_bounds(problem, model, Boxes(low, high, None, None))
        return *model.objective.curvatures(low, high), bound

    def contradictions(found: Any, points: np.ndarray, plain: Any) -> dict[str, np.ndarray]:
        (is_smooth, hessian, bound), values = found, plain(points)
        between = plain(points[1:] / 2 + points[:-1] / 2)
        steps = (points[1:] - points[:-1]).transpose(0, 2, 1) / 2
        least, most = _range_of_sum(steps[:, None] * steps[:, :, None], *hessian[:2])
        bend, room = values[1:] + values[:-1] - 2 * between, slack(values[1:], values[:-1])
        too_bent = np.isfinite(bend) & ((bend < least - room) | (bend > most + room))
        return {
            "the Hessian misses a second difference": too_bent & is_smooth,
            "a second-order bound is above a value": _is_outside(values, bound, np.inf),
        }

    return _check_on_both_backends(case, counts, claims, contradictions)


def check_forms(case: Case, counts: Counts) -> Iterator[str]:
    """Affine forms must hold the values, and no point below a level may be narrowed away."""

    args = next(case.trials(1))[1]
    first = make_problem(compiled(case.text(case.objective)), [(-_REACH, _REACH)] * case.size, args)
    own = model_of(first.functions)
    if not AffineBounds(fit_of(own.objective.outputs)).if_compilable(own):
        case = case._replace(numpy_only=True)

    def claims(problem: Problem, model: Model, low: np.ndarray, high: np.ndarray) -> Any:
        objective, bounds = model.objective, AffineBounds(fit_of(model.objective.outputs))
        boxes = Boxes(low, high, high - low, xp.full(_BOXES, -np.inf))
        middle = low / 2 + high / 2
        best = middle[:, xp.argmin(xp.where((at := objective.computed(middle)) > 0.5, at, np.inf))]
        scope = Scope(problem, model, best, 0, lambda bound: np.True_)
        total, level = bounds.level(scope, objective.computed(best[:, None])[0])
        narrowed = bounds.narrowed(objective, problem.domain, boxes, total)
        curved = bounds.second_order(objective, boxes, total) if bounds.fit.count else boxes.bound
        return level, narrowed, curved

    def contradictions(found: Any, points: np.ndarray, plain: Any) -> dict[str, np.ndarray]:
        (level, narrowed, curved), values = found, plain(points)
        is_wanted = values < level - slack(values)
        is_lost = ((points < narrowed.low.T) | (points > narrowed.high.T)).any(axis=-1)
        return {
            "a point below the level is lost": is_wanted & is_lost & np.isfinite(values),
            "an affine bound is above a value": _is_outside(
                values, np.minimum(narrowed.bound, level), np.inf
            ),
            "a fit's second-order bound is above a value": _is_outside(values, curved, np.inf),
        }

    return _check_on_both_backends(case, counts, claims, contradictions)


class Truth:
    """The plain problem on a grid."""

    def __init__(self, case: Case) -> None:
        self._case, self._objective = case, plain_function(case, case.objective)
        self._constraint = case.constraint and plain_function(case, case.constraint)

    def choose(self, generator: np.random.Generator, args: Any) -> tuple[bb.Box, float]:
        """Random bounds, and a limit for the constraint."""
        case, self._args = self._case, args
        upper = np.abs(numbers(generator, (case.size,), _REACH)) + 0.5
        lower = -upper if case.check == "list" else upper - generator.choice([1.0, 3.0, 6.0])
        sides = np.linspace(lower, upper, _GRID[case.size]).T
        self.grid = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, case.size)
        self._limit = float(numbers(generator, (), 2.0))
        self.values = self.at(self.grid, -_SLACK)
        self.least = self.values.min()
        bounds = list(zip(lower.tolist(), upper.tolist(), strict=True))
        self.where = f" with bounds = {bounds}, limit = {self._limit}, args = {args}"
        return bb.Box(lower, upper), self._limit

    def at(self, points: np.ndarray, excess: float) -> np.ndarray:
        """The values; +inf where there is none, or the constraint's excess is larger."""
        values = self._objective(points, self._args)
        if self._constraint is not None:
            values = np.where(
                self._constraint(points, self._args) <= self._limit + excess, values, np.inf
            )
        return np.where(np.isfinite(values), values, np.inf)

    def contradictions(self, found: Any, x: np.ndarray, fun: np.ndarray) -> dict[str, Any]:
        """Of what a `Result` and `Minima` both claim. `x` holds the points as rows."""
        if found.status == bb.Status.INFEASIBLE:
            return {"INFEASIBLE is false": self.least < np.inf}
        if not found.certified:
            return {AUDIT_FIRES: is_contradicted(found)}
        gap = 2 * _TOL + slack(fun)
        return {
            "a certified point is infeasible, or has another value": not (
                np.abs(self.at(x, 2 * _FEASIBILITY_TOL) - fun) <= gap
            ).all(),
            "a certified value is not the minimum": (fun > self.least + gap).any(),
        }


def _meets_an_enclosure(low: np.ndarray, high: np.ndarray, found: bb.Minima) -> bool:
    """Whether every box does. Their corners are rows."""
    meets = (high[:, None] >= found.enclosure.lower) & (low[:, None] <= found.enclosure.upper)
    return bool(meets.all(axis=2).any(axis=1).all())


def _search(case: Case, bounds: bb.Box, limit: Any, args: Any) -> Any:
    search: Any = bb.minimize
    if case.check == "list":
        search = functools.partial(bb.find_minima, only_global=True, max_minima=32)
    functions = [] if case.constraint is None else [compiled(case.text(case.constraint))]
    return search(
        compiled(case.text(case.objective)),
        bounds,
        args=args,
        constraints=[bb.Constraint(function, upper=limit) for function in functions],
        max_evals=_MAX_EVALS,
        method=bb.IntervalBB(second_order=case.seed[1] % 4 == 0),
    )


def of_minimum(truth: Truth, found: Any) -> dict[str, Any]:
    is_too_high = found.lower_bound > truth.least + slack(truth.least)
    wrong = truth.contradictions(found, found.x[None], found.fun[None])
    return wrong | {"lower_bound is above a value": is_too_high}


def _of_list(truth: Truth, found: Any) -> dict[str, Any]:
    wrong = truth.contradictions(found, found.x[: found.count], found.fun[: found.count])
    if found.status == bb.Status.PROVED_COMPLETE:
        # The function is even, so the mirror image of a global minimizer is one too.
        box = found.enclosure
        has_image = _meets_an_enclosure(-box.upper[:1], -box.lower[:1], found)
        wrong["a complete list lacks a minimizer"] = not has_image
    return wrong


def check_search(case: Case, counts: Counts) -> Iterator[str]:
    truth, eager = Truth(case), functools.partial(_search, case)
    searches = {"when eager": eager}
    searches |= {} if case.numpy_only else {"under jit": as_in_a_search(eager)}
    for generator, args in case.trials(_SEARCHES):
        bounds, limit = truth.choose(generator, args)
        for where, search in searches.items():
            found = jax.device_get(search(bounds, limit, args))
            counts.update(searches=1, proofs=int(found.certified))
            wrong = (of_minimum if case.check == "minimum" else _of_list)(truth, found)
            yield from (f"{where}, {claim}{truth.where}" for claim in wrong if wrong[claim])
