"""Checks of random models: with integers, open sides, a constraint and a defined variable.

One check is of each way to narrow a lifted box, none of which may lose a feasible point below the
cutoff. The other is of whole searches.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxopt_bb as bb
from experiments.fuzz.cases import Case, numbers
from experiments.fuzz.checks import (
    AUDIT_FIRES,
    Counts,
    as_in_a_search,
    is_contradicted,
    plain_function,
    slack,
)
from experiments.fuzz.expressions import Node, compiled
from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.growth import closed_by_growth
from jaxopt_bb.bounding.lifted_boxes import LiftedBounds, lifted_ends, projected
from jaxopt_bb.bounding.propagation import is_empty
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.lifting.lift import lift
from jaxopt_bb.posing import make_problem
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.search.engines.relaxed.relaxer import Relaxer
from jaxopt_bb.search.engines.relaxed.tightening import tightened

_TRIALS, _BOXES, _POINTS_IN_A_BOX, _POINTS, _BOXES_TIGHTENED = 6, 48, 64, 40_000, 3
_REACH, _FAR = 3.0, 30.0  # samples on an open side go this far, where rounding is still small
_SHARE_OPEN, _SHARE_INTEGER, _SHARE_POSITIVE = 0.25, 0.35, 0.3
_MAX_EVALS, _ROUNDS, _TOL, _ANY_WORK = 1000, 3, 1e-6, 1e9
_SHARES_OF_LIMITS = 0.35, 0.35, 0.2, 0.1  # upper, lower, both and none
_ON_A_FACE = 0.1  # the share of coordinates that are sampled on each face


class _Model(NamedTuple):
    """What stays the same in all trials of a case, so that they share their compilation."""

    case: Case
    is_integer: np.ndarray
    is_open: np.ndarray  # [side, variable]
    is_positive: np.ndarray

    @classmethod
    def of(cls, case: Case) -> "_Model":
        lots = np.random.default_rng(case.seed[::-1]).random((4, case.size))
        is_positive = lots[3] < _SHARE_POSITIVE
        is_open = (lots[1:3] < _SHARE_OPEN) & [~is_positive, lots[0] >= 0]
        return cls(case, lots[0] < _SHARE_INTEGER, is_open, is_positive)

    def box(self, generator: np.random.Generator) -> np.ndarray:
        low = numbers(generator, self.is_integer.shape, _REACH)
        low = np.where(self.is_positive, abs(low), low)
        ends = np.array([low, low + generator.choice([1.0, 3.0, 6.0], low.shape)])
        return np.where(self.is_open, [[-np.inf], [np.inf]], self.whole(ends))

    def details(self, box: np.ndarray, limits: Any, args: Any) -> str:
        return f"bounds = {box.tolist()}, integers = {self.is_integer}, {limits = }, {args = }"

    def whole(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.is_integer, np.rint(points) + 0, points)

    def samples(
        self, generator: np.random.Generator, low: Any, high: Any, *, count: int
    ) -> np.ndarray:
        """Along a new first axis."""
        reach = _FAR ** generator.random((count, *low.shape))
        start = np.where(low > -np.inf, low, np.minimum(high, 0) - reach)
        stop = np.where(high < np.inf, high, np.maximum(low, 0) + reach)
        shares = np.clip(generator.uniform(-_ON_A_FACE, 1 + _ON_A_FACE, reach.shape), 0, 1)
        return np.clip(self.whole(start + shares * (stop - start)), low, high)

    def plain(self, tree: Node | None) -> Callable[..., np.ndarray]:
        if tree is None:
            return lambda x, args: np.zeros(x.shape[:-1])
        return plain_function(self.case, tree)


def _limits(generator: np.random.Generator, sampled: np.ndarray) -> tuple[float, float]:
    """For a function with these values, so that some of them are within."""
    finite = np.append(sampled[np.isfinite(sampled)], [0])
    low, high = np.quantile(finite, np.sort(generator.random(2)))
    kinds = [(-np.inf, low), (high, np.inf), (low, high), (-np.inf, np.inf)]
    return kinds[generator.choice(len(kinds), p=_SHARES_OF_LIMITS)]


def _is_inside(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """By more than rounding."""
    return (
        np.isfinite(values)
        & (values >= limits[0] + slack(values))
        & (values <= limits[1] - slack(values))
    )


def _on_host(problem: Problem, boxes: Boxes, cutoff: float) -> Iterator[tuple[str, Boxes]]:
    if (lifting := lift(problem, model_of(problem.functions))) is None:
        return
    relaxer = Relaxer(lifting)
    ends = lifted_ends(problem, lifting.model, boxes.low, boxes.high, np.float64(cutoff))
    found = {"propagation": relaxer.propagated(ends, cutoff)}
    nodes = relaxer.fresh(found["propagation"].copy())
    for _ in range(_ROUNDS):
        nodes = relaxer.bounded(nodes, cutoff, 1)
    found |= {
        "the relaxation": nodes.ends,
        "growth": nodes.ends.copy(),
        "tightening": nodes.ends.copy(),
    }
    for lane in np.flatnonzero(~is_empty(nodes.ends))[:_BOXES_TIGHTENED, None]:
        found["growth"][:, lane] = closed_by_growth(lifting, nodes.ends[:, lane])
        found["tightening"][:, lane] = tightened(
            relaxer, nodes.at(lane), np.arange(problem.size), _ANY_WORK
        )
    for name, own in found.items():
        yield name, projected(problem, lifting.model, own, boxes)


def check_lifted(case: Case, counts: Counts) -> Iterator[str]:
    model, fun = _Model.of(case), compiled(case.text(case.objective))
    objective, constraint = model.plain(case.objective), model.plain(case.constraint)

    def problem_of(box: Any, limits: Any, args: Any) -> Problem:
        own = [
            bb.Constraint(compiled(case.text(tree)), *limits) for tree in [case.constraint] if tree
        ]
        return make_problem(fun, bb.Box(*box), args, own, model.is_integer)

    def batched(problem: Problem, boxes: Boxes, cutoff: Any) -> Boxes:
        bounds = LiftedBounds.for_compiled_code(problem, model_of(problem.functions))
        return boxes if bounds is None else bounds.narrowed(problem, boxes, cutoff, np.int32(0))

    fixed = model.box(np.random.default_rng(case.seed))
    by_xla = as_in_a_search(
        lambda limits, args, *own: batched(problem_of(fixed, limits, args), *own)
    )
    for trial, (generator, args) in enumerate(case.trials(_TRIALS)):
        box = model.box(generator) if trial % 2 else fixed
        low, high = np.sort(
            model.samples(generator, *np.repeat(box[:, None], _BOXES, 1), count=2), axis=0
        )
        low, high = (
            np.where(generator.random(e.shape) < 0.3, b, e)
            for b, e in zip(box, (low, high), strict=True)
        )
        points = model.samples(generator, low, high, count=_POINTS_IN_A_BOX)
        values, rows = objective(points, args), constraint(points, args)
        limits = _limits(generator, rows) if case.constraint else (-np.inf, np.inf)
        cutoff = np.float64(_limits(generator, values)[1])
        counts_as = _is_inside(rows, limits) & _is_inside(values, (-np.inf, cutoff))
        boxes, problem = (
            Boxes(low.T, high.T, low.T, np.full(_BOXES, -np.inf)),
            problem_of(box, limits, args),
        )
        model_of(problem.functions)  # Lowering needs JAX, so it must come before `on_host`.
        with on_host():
            found = dict(_on_host(problem, boxes, cutoff))
            found["the batched relaxation"] = batched(problem, boxes, cutoff)
        if not case.numpy_only and box is fixed:
            found["the compiled relaxation"] = jax.device_get(by_xla(limits, args, boxes, cutoff))
        for name, own in found.items():
            counts["lifted boxes"] += _BOXES
            counts["narrowed"] += int((own.bound > -np.inf).sum())
            is_lost = ((points < own.low.T) | (points > own.high.T)).any(axis=2)
            for i, j in np.argwhere(counts_as & (is_lost | (own.bound > values + slack(values))))[
                :1
            ]:
                yield (
                    f"{name} loses {points[i, j].tolist()} in the box from {low[j].tolist()} to "
                    f"{high[j].tolist()} below {cutoff}, with {model.details(box, limits, args)}"
                )


def _search(model: _Model, box: Any, limits: Any, args: Any, budget: Any) -> bb.Result:
    """In two of three cases the constraint's value is one more variable, tied by an equation."""
    case, (lower, upper), integers = model.case, box, model.is_integer
    fun, own = compiled(case.text(case.objective)), list[bb.Constraint]()
    search = functools.partial(bb.minimize, args=args, tol=_TOL, max_evals=budget)
    if case.constraint is not None:
        row = compiled(case.text(case.constraint))
        if case.seed[1] % 3:
            tie = bb.Constraint(lambda x, *args: 2 * x[-1] - 2 * row(x[:-1], *args), 0, 0)
            pairs = [*zip(lower, upper, strict=True), tuple(limits)]
            return search(
                lambda x, *args: fun(x[:-1], *args),
                pairs,
                constraints=tie,
                integrality=[*integers, False],
            )
        own = [bb.Constraint(row, *limits)]
    return search(fun, bb.Box(lower, upper), constraints=own, integrality=integers)


def check_model(case: Case, counts: Counts) -> Iterator[str]:
    model = _Model.of(case)
    objective, constraint = model.plain(case.objective), model.plain(case.constraint)
    box = model.box(np.random.default_rng(case.seed))
    searches = {"when eager": functools.partial(_search, model, box)}
    searches |= {} if case.numpy_only else {"under jit": as_in_a_search(searches["when eager"])}
    for generator, args in case.trials(_TRIALS):
        points = model.samples(generator, box[0], box[1], count=_POINTS)
        values, rows = objective(points, args), constraint(points, args)
        limits = _limits(generator, rows) if case.constraint else (-np.inf, np.inf)
        least = values[_is_inside(rows, limits) & np.isfinite(values)].min(initial=np.inf)
        # A small budget keeps local searches from hiding a wrong bound behind the right point.
        budget = int(_MAX_EVALS ** generator.uniform(0.3, 1.3))
        for where, search in searches.items():
            found = jax.device_get(search(limits, args, budget))
            counts.update(searches=1, proofs=int(found.certified))
            x, is_proved = found.x[None, : case.size], found.status == bb.Status.PROVED
            value, row = objective(x, args)[0], constraint(x, args)[0]
            wrong = {
                "lower_bound is above a value": found.lower_bound > least + slack(least),
                AUDIT_FIRES: is_contradicted(found),
                "an integer is not whole": (model.whole(x) != x).any(),
                "the point is outside the bounds": ((x < box[0]) | (x > box[1])).any(),
                "a certified point has another value": is_proved
                and abs(value - found.fun) > 2 * _TOL + slack(value),
                "a certified point is infeasible": is_proved
                and abs(row - np.clip(row, *limits)) > _TOL + slack(row),
                "a certified value is not the minimum": is_proved
                and found.fun > least + 2 * _TOL + slack(least),
            }
            details = model.details(box, limits, args)
            yield from (f"{where}, {claim} with {details}" for claim in wrong if wrong[claim])
