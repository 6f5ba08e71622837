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
from jaxopt_bb.api import make_problem
from jaxopt_bb.graph.enclosure import enclosure_of
from jaxopt_bb.intervals.interval import CONTINUOUS, MAY_JUMP, UNDEFINED
from jaxopt_bb.runtime import backend

_SLACK = 1e-9
_TRIALS, _BOXES, _POINTS_IN_A_BOX = 12, 256, 16
_GRID = {1: 20_001, 2: 201}  # points along each side
_TOL, _FEASIBILITY_TOL, _MAX_EVALS = 1e-6, 1e-8, 20_000
_REACH = 3.0

Counts = collections.Counter[str]


def _as_in_a_search(fun: Callable[..., Any]) -> Any:
    # With its default options XLA compiles more slowly, and drops NaN from large minima.
    return jax.jit(fun, compiler_options=backend.compiler_options(quick=True))


def _plain(case: Case, tree: Node) -> Callable[..., np.ndarray]:
    """The function at points along the last axis."""
    batched = jax.vmap(compiled(case.text(tree)), (0, None, None, None))
    batched = _as_in_a_search(batched)
    return lambda x, args: np.array(batched(x.reshape(-1, case.size), *args)).reshape(x.shape[:-1])


def _slack(*values: np.ndarray) -> Any:
    return _SLACK * (1 + sum(np.where(np.isfinite(v), np.abs(v), 0) for v in values))


def _boxes(generator: np.random.Generator, case: Case) -> tuple[np.ndarray, ...]:
    """Small and large boxes as [box, variable], and points in them as [point, box, variable]."""
    size, inset = case.size, case.inset
    low = numbers(generator, (_BOXES, size), _REACH)
    high = low + generator.choice([0, 1e-3, 0.1, 0.5, 1, 3], (_BOXES, size))
    shares = np.clip(
        generator.uniform(-0.2, 1.2, (_POINTS_IN_A_BOX, _BOXES, size)), inset, 1 - inset
    )
    return low, high, np.clip(low + shares * (high - low), low, high)


def _first(wrong: np.ndarray, claim: str, low: Any, high: Any, args: Any) -> Iterator[str]:
    for box in np.flatnonzero(wrong.any(axis=0))[:1]:
        yield f"{claim} on the box from {low[box].tolist()} to {high[box].tolist()}, args = {args}"


def _is_outside(values: np.ndarray, low: Any, high: Any) -> np.ndarray:
    return np.isfinite(values) & (
        (values < low - _slack(values)) | (values > high + _slack(values))
    )


def check_values(case: Case, counts: Counts) -> Iterator[str]:
    plain = _plain(case, case.objective)
    enclosed = bb.enclose(compiled(case.text(case.objective)))
    enclosed = jax.jit(jax.vmap(enclosed, (0, 0, None, None, None)))
    for generator, args in case.trials(_TRIALS):
        low, high, points = _boxes(generator, case)
        wrong = _is_outside(plain(points, args), *jax.device_get(enclosed(low, high, *args)))
        counts["boxes"] += _BOXES
        yield from _first(wrong, "enclose misses a value", low, high, args)


def check_slopes(case: Case, counts: Counts) -> Iterator[str]:
    """Where a function is said to be continuous, its differences must obey the slopes."""
    plain, fun = _plain(case, case.objective), compiled(case.text(case.objective))
    enclosed = _as_in_a_search(lambda function, *box: enclosure_of(function).slopes(function, *box))
    for generator, args in case.trials(_TRIALS):
        low, high, points = _boxes(generator, case)
        function = make_problem(fun, [(-_REACH, _REACH)] * case.size, args).objective
        ranges, slopes = jax.device_get(enclosed(function, low.T, high.T))
        values, flaws = plain(points, args), np.asarray(ranges.flaws)
        steps = (points[1:] - points[:-1]).transpose(0, 2, 1)
        terms = [np.where(steps == 0, 0, steps * end) for end in (slopes.low, slopes.high)]
        rise, slack = values[1:] - values[:-1], _slack(values[1:], values[:-1])
        least, most = np.minimum(*terms).sum(axis=1), np.maximum(*terms).sum(axis=1)
        too_steep = np.isfinite(rise) & ((rise < least - slack) | (rise > most + slack))
        contradictions = {
            "the enclosure misses a value": _is_outside(values, ranges.low, ranges.high),
            "a value is said to be undefined": np.isfinite(values) & (flaws == UNDEFINED),
            "a NaN is said to be a value": np.isnan(values) & (flaws <= MAY_JUMP),
            "the slopes miss a difference": too_steep & (flaws == CONTINUOUS),
        }
        counts["boxes"] += _BOXES
        for claim, wrong in contradictions.items():
            yield from _first(wrong, claim, low, high, args)


class _Truth:
    """The plain problem on a grid."""

    def __init__(self, case: Case) -> None:
        self._case, self._objective = case, _plain(case, case.objective)
        self._constraint = case.constraint and _plain(case, case.constraint)

    def choose(self, generator: np.random.Generator, args: Any) -> dict[str, Any]:
        """Random bounds and limits, as the arguments of a search."""
        case, self._args = self._case, args
        upper = np.abs(numbers(generator, (case.size,), _REACH)) + 0.5
        lower = -upper if case.check == "list" else upper - generator.choice([1.0, 3.0, 6.0])
        sides = np.linspace(lower + case.inset, upper - case.inset, _GRID[case.size]).T
        self.grid = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, case.size)
        self._limit, constraints = float(numbers(generator, (), 2.0)), []
        if case.constraint is not None:
            constraints = [bb.Constraint(compiled(case.text(case.constraint)), upper=self._limit)]
        self.values = self.at(self.grid, -_SLACK)
        self.least = self.values.min()
        bounds = list(zip(lower.tolist(), upper.tolist(), strict=True))
        self.where = f" with bounds = {bounds}, limit = {self._limit}, args = {args}"
        call = {"bounds": bounds, "args": args, "constraints": constraints, "max_evals": _MAX_EVALS}
        return call | {"method": bb.IntervalBB(second_order=case.seed[1] % 4 == 0)}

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
            return {}
        gap = 2 * _TOL + _slack(fun)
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


def check_search(case: Case, counts: Counts) -> Iterator[str]:
    truth, fun = _Truth(case), compiled(case.text(case.objective))
    search = bb.minimize
    if case.check == "list":
        search = functools.partial(bb.find_minima, only_global=True, max_minima=32)  # type: ignore[assignment]
    for generator, args in case.trials(_TRIALS):
        found: Any = jax.device_get(search(fun, **truth.choose(generator, args)))
        counts.update(searches=1, proofs=int(found.certified))
        if case.check == "minimum":
            wrong = truth.contradictions(found, found.x[None], found.fun[None])
            wrong["lower_bound is above a value"] = found.lower_bound > truth.least + _slack(
                truth.least
            )
        else:
            x, values = found.x[: found.count], found.fun[: found.count]
            wrong = truth.contradictions(found, x, values)
            if found.status == bb.Status.PROVED_COMPLETE:
                # The function is even, so the mirror image of a global minimizer is one too.
                box = found.enclosure
                wrong["a complete list lacks a minimizer"] = not _meets_an_enclosure(
                    -box.upper[:1], -box.lower[:1], found
                )
        yield from (claim + truth.where for claim, is_wrong in wrong.items() if is_wrong)


CHECKS = {
    "values": check_values,
    "slopes": check_slopes,
    "minimum": check_search,
    "list": check_search,
}
