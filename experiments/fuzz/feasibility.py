"""Checks of what is called feasible, in exact arithmetic.

A planted point meets each constraint with equality, as typed, or misses it by the last digit. No
bound may exclude a point that is feasible as typed. A proved point must be feasible for some
reading of the decimals, or lie within rounding of such a point that has the same value.
"""

import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from decimal import Context, Decimal
from typing import Any, NamedTuple

import mpmath
import numpy as np

import jaxopt_bb as bb
from experiments.fuzz import exact
from experiments.fuzz.cases import Case
from experiments.fuzz.checks import Counts
from experiments.fuzz.exact import iv
from experiments.fuzz.expressions import pick
from experiments.fuzz.formulas import DEFINITIONS, DEPENDENT, USES, Variable, variables_of
from experiments.fuzz.scripts import Script, literal, widest_gap

_TRIALS, _MOST_POINTS, _MAX_EVALS = 3, 120, 500
_FAR, _ULPS_TO_A_NEIGHBOUR = 1e6, 64
_DIGITS = 6  # Float32 gives back a decimal of so many digits.
# A solution of equations must lie this close to the point, relative to its size or to 1.
_NEAR = {np.dtype(np.float64): 1e-9, np.dtype(np.float32): 1e-4}
# A tie must hold to this many bits, since a term may be as small as exp(-10,000).
_BITS_OF_A_TIE = 16_384
_SHARE_FLOAT32, _SHARE_DEFINED, _SHARE_NEAR_MISS = 0.4, 0.15, 0.25
_SHARE_DEPENDENT, _SHARE_INCONSISTENT = 0.15, 0.4
_SHARES_OF_SIDES = {"upper": 0.43, "lower": 0.43, "both": 0.14}
# They draw the search to the planted point, so that it matters whether that is feasible.
_PULLS = (
    "",
    "",
    "",
    "4.0 * jnp.sum(({} - {}) ** 2)",
    "-8.0 * jnp.exp(-1e6 * jnp.sum(({} - {}) ** 2))",
)


class _Model(NamedTuple):
    variables: list[Variable]
    objective: str
    rows: str
    limits: list[tuple[float, float]]
    definition: str | None  # of one more variable, which has no bounds
    sign: int
    dtype: np.dtype
    is_inconsistent: bool  # two equations contradict each other, by less than rounding shows

    @property
    def box(self) -> np.ndarray:
        ends = [(v.low, v.high) for v in self.variables] + [(-np.inf, np.inf)] * bool(
            self.definition
        )
        return np.array(ends, self.dtype).T

    @property
    def is_integer(self) -> list[bool]:
        return [v.is_integer for v in self.variables] + [False] * bool(self.definition)

    def definitions(self) -> str:
        lower, upper = map(list, zip(*self.limits, strict=True))
        rows = f"bb.Constraint(lambda x: jnp.hstack([{self.rows}]), {lower}, {upper})"
        return "\n".join(
            [
                "def solve():",
                f"    return bb.{'minimize' if self.sign > 0 else 'maximize'}(",
                f"        lambda x: {self.objective},",
                f"        bb.Box(*{literal(self.box)}),",
                f"        constraints={rows},",
                f"        integrality={self.is_integer},",
                f"        max_evals={_MAX_EVALS},",
                "    )",
            ]
        )

    def as_rounded(self, number: float) -> Any:
        return exact.as_rounded(self.dtype, number)

    def as_face(self, number: float, bounds: Sequence[float]) -> Any:
        typed = float(str(self.dtype.type(number)))
        return self.as_rounded(typed) if number in bounds else iv.mpf(number)

    def value(self, x: Sequence[Any], reading: exact.Reading | None = None) -> Any:
        """Of the function that is minimized. By default its constants are the floats they are."""
        reading = reading or functools.partial(exact.as_stored, self.dtype)
        values = exact.enclosures(self.objective, x, reading)
        return None if values is None else self.sign * values[0]

    def may_be_feasible(self, x: Sequence[Any], reading: exact.Reading) -> bool:
        rows = exact.enclosures(self.rows, x, reading)
        return rows is not None and all(
            row.b >= reading(lower).a and row.a <= reading(upper).b
            for row, (lower, upper) in zip(rows, self.limits, strict=True)
        )

    def completed(self, point: Sequence[float]) -> list[Any] | None:
        """The point as typed, with the defined variable. None if that has no value."""
        x = [exact.as_typed(value) for value in point]
        defined = exact.enclosures(self.definition, x, exact.as_typed) if self.definition else []
        return x + defined if defined is not None and all(map(exact.is_sharp, defined)) else None

    def is_feasible(self, point: Sequence[float]) -> bool:
        """As typed. The box is that of the rounded bounds."""
        usual = iv.prec
        try:
            for iv.prec in (usual, _BITS_OF_A_TIE):
                x = self.completed(point) or []
                if not x or not self.may_be_feasible(x, exact.as_typed):
                    return False
        finally:
            iv.prec = usual
        rows = exact.enclosures(self.rows, x, exact.as_typed) or []
        is_inside = all(v in iv.mpf(ends) for v, ends in zip(x, self.box.T.tolist(), strict=True))
        return is_inside and not self.is_inconsistent and all(map(exact.is_sharp, rows))


def _limits(generator: np.random.Generator, value: Any, dtype: np.dtype) -> tuple[float, float]:
    """For a row with this value at the planted point."""
    limit = Decimal(0)
    if value is not None and exact.is_sharp(value) and 0 not in value:
        limit = Decimal(mpmath.nstr(mpmath.mpf(value.mid.a), 15))
    if limit != limit.to_integral_value() or float(dtype.type(limit)) != limit:
        limit = Context(prec=_DIGITS, Emin=-20, Emax=30, traps=[]).plus(limit)
    side = generator.choice(list(_SHARES_OF_SIDES), p=list(_SHARES_OF_SIDES.values()))
    if generator.random() < _SHARE_NEAR_MISS and limit.is_finite() and limit:
        digit = Decimal(1).scaleb(limit.adjusted() - _DIGITS + 1)
        if 1 < digit <= 10:
            digit = Decimal(1)  # Whole numbers stay exact a little longer.
        missed = limit + (digit if side == "lower" else -digit)
        limit = missed if digit != 1 or float(dtype.type(missed)) == missed else limit
    end = float(limit) if limit.is_finite() else 0.0
    return -np.inf if side == "upper" else end, np.inf if side == "lower" else end


def _dependent_row(
    generator: np.random.Generator, equation: str, dtype: np.dtype
) -> tuple[str, bool]:
    """A row that is zero if the equation is, or else one that is never quite zero then."""
    row = pick(generator, DEPENDENT).format(equation)
    # Another reading of a decimal could make up for the difference.
    if exact.has_inexact_numbers(equation, dtype) or generator.random() >= _SHARE_INCONSISTENT:
        return row, False
    return f"{row} + {float(np.finfo(dtype).eps) ** 2} * (1.0 + x[0] ** 2)", True


def _model(case: Case, generator: np.random.Generator) -> _Model:
    variables, sign = variables_of(case.seed), pick(generator, (1, -1))
    dtype = np.dtype(np.float32 if generator.random() < _SHARE_FLOAT32 else np.float64)
    size, planted = len(variables), [v.planted for v in variables]
    objective, rows, definition = str(case.objective), str(case.constraint or "x[0]"), None
    values = exact.enclosures(rows, [exact.as_typed(v) for v in planted], exact.as_typed)
    count = np.size(eval(rows, {"jnp": np, "inf": np.inf, "x": np.array(planted)}))
    limits = [_limits(generator, value, dtype) for value in values or [None] * count]
    is_inconsistent = False
    if generator.random() < _SHARE_DEPENDENT and count == 1:
        limit = min(limits[0], key=abs)
        row, is_inconsistent = _dependent_row(generator, f"(({rows}) - {limit})", dtype)
        rows, limits = f"jnp.hstack([{rows}, {row}])", [(limit, limit), (0.0, 0.0)]
    if pull := pick(generator, _PULLS).format("x", f"jnp.array({planted})"):
        objective += f" {'+' if sign > 0 else '-'} ({pull})"
    if generator.random() < _SHARE_DEFINED:
        objective, rows = (
            re.sub(r"\bx\b(?!\[)", f"x[:{size}]", text) for text in (objective, rows)
        )
        definition = pick(generator, DEFINITIONS).format(f"x[{generator.integers(size)}]")
        objective += " + " + pick(generator, USES).format(f"x[{size}]")
        rows, limits = f"jnp.hstack([{rows}, x[{size}] - ({definition})])", [*limits, (0.0, 0.0)]
    return _Model(variables, objective, rows, limits, definition, sign, dtype, is_inconsistent)


def _candidates(
    generator: np.random.Generator, variables: list[Variable]
) -> list[tuple[float, ...]]:
    """The planted point, and all others on a small grid or a sample of them."""
    axes = []
    for low, planted, high, is_integer in variables:
        steps = np.arange(low, high + 1) - planted if is_integer else (-2, -0.5, 0, 0.5, 2)
        ends = max(low, planted - 200), min(high, planted + 200)
        axes.append(sorted({*ends, *(round(planted + s, 30) for s in steps)}))
    if np.prod([len(axis) for axis in axes]) <= _MOST_POINTS:
        others = list(itertools.product(*axes))
    else:
        others = [tuple(pick(generator, axis) for axis in axes) for _ in range(_MOST_POINTS)]
    return [tuple(v.planted for v in variables), *(tuple(map(float, point)) for point in others)]


def _around(model: _Model, x: np.ndarray, reach: Any) -> list[Any]:
    """A real bound is a typed decimal too, and stands for all that rounds to it."""
    reach = reach * ~np.array(model.is_integer)
    sides = np.clip([x - reach, x + reach], *model.box).T.tolist()
    return [
        iv.mpf([model.as_face(low, box).a, model.as_face(high, box).b])
        for (low, high), box in zip(sides, model.box.T.tolist(), strict=True)
    ]


def _has_a_feasible_neighbour(model: _Model, x: np.ndarray, fun: float) -> bool:
    """Whether a point that rounding cannot tell from `x` may be feasible, and has its value.

    Inequalities can leave so little room that no float is feasible.
    """
    # XLA flushes subnormal numbers, so no step is shorter than the least normal one.
    ulps = np.maximum(abs(np.spacing(x.astype(model.dtype))), np.finfo(model.dtype).tiny)
    near = _around(model, x, _ULPS_TO_A_NEIGHBOUR * ulps)
    planted = [exact.as_typed(v.planted) for v in model.variables]
    # The objective may jump at the planted point, and then has no single value on a box around it.
    snapped = [own if own in side else side for own, side in zip(planted, near, strict=True)]
    value, gap = model.value(snapped), widest_gap(fun, model.dtype)
    has_value = value is not None and value.a >= fun - gap and value.b <= fun + gap
    return has_value and model.may_be_feasible(snapped, model.as_rounded)


def _is_beside_a_jump(model: _Model, x: np.ndarray, around: list[Any], fun: float) -> bool:
    """Whether `x` only stands for the planted point, whose value is not `fun`.

    That is known if one real variable is held there by an equation without decimals.
    """
    planted, reading = [v.planted for v in model.variables], model.as_rounded
    if model.is_integer.count(False) != 1 or model.definition or not model.is_feasible(planted):
        return False
    solution = [exact.as_typed(value) for value in planted]
    if not all(value in box for value, box in zip(solution, around, strict=True)):
        return False
    at_solution, at_x = (
        exact.enclosures(model.rows, point, reading) for point in (solution, [*map(iv.mpf, x)])
    )
    is_held = any(
        lower == upper and there.delta + reading(lower).delta == 0 and lower not in here
        for (lower, upper), there, here in zip(
            model.limits, at_solution or [], at_x or [], strict=False
        )
    )
    value, gap = model.value(solution), widest_gap(fun, model.dtype)
    return is_held and value is not None and bool(value.a > fun + gap or value.b < fun - gap)


def _contradictions(
    model: _Model, candidates: list[tuple[float, ...]], found: Any
) -> Iterator[str]:
    sign, status = model.sign, bb.Status(int(found.status))
    fun, x = sign * float(found.fun), np.asarray(found.x, float)
    bound = float(found.lower_bound if sign > 0 else -found.upper_bound)
    bound = np.inf if status == bb.Status.INFEASIBLE else bound
    for point in candidates if bound > -np.inf else ():
        value = model.value(whole) if (whole := model.completed(point)) else None
        if (
            value is not None
            and exact.is_sharp(value)
            and value.b < bound
            and model.is_feasible(point)
        ):
            # Between a decimal and its float, a step at that decimal has a value that nobody means.
            typed = model.value(whole or [], exact.as_typed)
            if (
                typed is not None
                and typed.b - value.b > widest_gap(fun, model.dtype)
                and typed.b >= bound
            ):
                continue
            has = f"{list(point)} is feasible, and has {sign * float(value.mid)}"
            yield f"{status.name} with the bound {sign * bound}, but {has}"
            break
    claim = f"{status.name} with {sign * fun} at {x.tolist()}"
    if status == bb.Status.UNBOUNDED:
        everywhere = model.value([iv.mpf(ends) for ends in model.box.T.tolist()])
        if everywhere is not None and everywhere.a > -float(np.finfo(model.dtype).max):
            yield f"{claim}, though the objective is bounded"
    # Far along an open side, UNBOUNDED is only an observation.
    is_at_pole = status == bb.Status.UNBOUNDED and fun == -np.inf and (abs(x) < _FAR).all()
    if status == bb.Status.PROVED or is_at_pole:
        yield from (f"{claim}, {fault}" for fault in _faults_of_point(model, x, fun, bound))


def _faults_of_point(model: _Model, x: np.ndarray, fun: float, bound: float) -> Iterator[str]:
    is_whole = (x == np.rint(x))[model.is_integer].all()
    if not (is_whole and (np.isfinite(x) & (x >= model.box[0]) & (x <= model.box[1])).all()):
        yield "which is outside the bounds, or not whole"
        return
    has_equations = any(lower == upper for lower, upper in model.limits)
    around = _around(model, x, has_equations * _NEAR[model.dtype] * np.maximum(abs(x), 1))
    gap, is_feasible = widest_gap(fun, model.dtype), model.may_be_feasible(around, model.as_rounded)
    is_feasible = is_feasible or (not has_equations and _has_a_feasible_neighbour(model, x, fun))
    if model.is_inconsistent or not is_feasible:
        yield "which is infeasible"
    elif fun > -np.inf:
        if (value := model.value(around)) is None or value.a > fun + gap or value.b < fun - gap:
            yield "which has another value"
        if _is_beside_a_jump(model, x, around, fun):
            yield "but the solution beside it has another value"
        if not fun - bound <= gap:
            yield f"and the gap {fun - bound}"


def check_feasibility(case: Case, counts: Counts) -> Iterator[str]:
    for trial, (generator, _) in enumerate(case.trials(_TRIALS)):
        model = _model(case, generator)
        script = Script.of(model.definitions(), model.dtype)
        judge = functools.partial(_contradictions, model, _candidates(generator, model.variables))
        # Each trial has other constants, and so would be compiled anew.
        # Compiled code has no exact algebra, and takes rows so nearly alike for dependent ones.
        is_compiled = not (case.numpy_only or trial or model.is_inconsistent)
        for solve in ["solve", "jax.jit(solve)"] if is_compiled else ["solve"]:
            yield from script.failures(f"result = {solve}()", judge, counts)
