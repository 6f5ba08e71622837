"""Functions and constraints written for SciPy: traced where that is faithful, else called back."""

import contextlib
import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from scipy.optimize import LinearConstraint

from jaxopt_bb.problem import fidelity
from jaxopt_bb.problem.blackbox import Blackbox, blackbox
from jaxopt_bb.problem.bounds import FlatBox
from jaxopt_bb.problem.constraints import Constraint, constraint_parts, vector_output
from jaxopt_bb.problem.tracing import Output, scalar_output, trace
from jaxopt_bb.results.box import Layout

# A trace is compared with the plain function at this many points.
COMPARISONS = 8


def _is_faithful(
    fun: Callable[..., Any], args: tuple[Any, ...], layout: Layout, rows: np.ndarray, output: Output
) -> bool:
    try:
        traced = trace(fun, args, layout, rows.dtype, output)
    except Exception:  # If it is broken as well, the real call will say so.
        return False
    return not (
        fidelity.hides_tracing_error(traced) or fidelity.differs(fun, args, traced, layout, rows)
    )


def _of_one_point(fun: Callable[..., Any], x: Any) -> Callable[..., Any]:
    """A vectorized constraint, which may insist on points as columns."""
    with contextlib.suppress(IndexError, TypeError, ValueError):
        fun(x.copy())
        return fun
    return lambda x: fun(x[:, None])


class Functions:
    """Converts the functions of one problem."""

    def __init__(
        self, box: FlatBox, constraints: Sequence[Any], args: tuple[Any, ...], vectorized: bool
    ) -> None:
        self._layout, self._args, self._vectorized = box.layout, args, vectorized
        self._rows = box.survey_points()
        # (function, lower, upper) of the inequalities that must hold wherever `fun` is called
        self._guards: list[tuple[Callable[..., Any], Any, Any]] = []
        # The same of every constraint, as the user wrote it
        self._plain: list[tuple[Callable[..., Any], Any, Any]] = []
        self.constraints = [self._constraint(given) for given in constraints]
        self.calls = 0  # of the plain objective, for the comparison

    def _constraint(self, given: Any) -> Any:
        if isinstance(given, Mapping) and isinstance(given.get("type"), str):
            given = {**given, "type": given["type"].lower()}
        is_bounds = hasattr(given, "lb") and not hasattr(given, "fun") and not hasattr(given, "A")
        plain = Constraint(lambda x: x, given.lb, given.ub) if is_bounds else given
        fun, args, lower, upper = constraint_parts(
            plain, self._args, self._layout.size, self._rows.dtype
        )
        is_ours, x = is_bounds or isinstance(given, LinearConstraint | Constraint), self._rows[0]
        if self._vectorized and not (is_ours or isinstance(given, Mapping)):
            fun = _of_one_point(fun, x)
        # A product in NumPy takes a hundredth of the time of one in JAX.
        check = (lambda x, matrix: matrix @ x) if isinstance(given, LinearConstraint) else fun
        self._plain.append((lambda x: np.ravel(check(x, *args)), np.ravel(lower), np.ravel(upper)))
        kept = getattr(given, "keep_feasible", False) & (np.asarray(lower) < upper)
        if kept.any():
            limits = np.where(kept, lower, -np.inf), np.where(kept, upper, np.inf)
            self._guards.append((self._plain[-1][0], *limits))
        if is_ours:
            return plain
        called = fun
        if not _is_faithful(fun, args, self._layout, self._rows[:COMPARISONS], vector_output):
            called = fidelity.as_blackbox(
                fun, args, self._layout.unflatten(x.copy()), vector_output
            )
        return Constraint(lambda x: called(x, *args), lower, upper)

    def violations(self, x: Any) -> dict[str, Any]:
        """By how much `x` misses each constraint and the worst of all, under SciPy's names."""
        if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(x)):  # as from an empty list
            return {"constr": [], "constr_violation": np.nan, "maxcv": np.nan}
        excesses = []
        for fun, lower, upper in self._plain:
            values = fun(copy.deepcopy(x))
            nearest = np.clip(values, lower, upper)
            excess = np.subtract(values, nearest, np.zeros(values.shape), where=values != nearest)
            excesses.append(abs(excess))
        worst = float(np.concatenate([[0.0], *excesses]).max())
        return {"constr": excesses, "constr_violation": worst, "maxcv": worst}

    def _may_call_at(self, x: np.ndarray) -> bool:
        checks = ((fun(x.copy()), lower, upper) for fun, lower, upper in self._guards)
        return all(((values >= lower) & (values <= upper)).all() for values, lower, upper in checks)

    def objective(self, fun: Callable[..., Any], comparisons: int) -> Any:
        """`fun` if its trace is faithful, or a black box that respects `keep_feasible`."""

        def counted(x: Any, *args: Any) -> Any:
            self.calls += isinstance(x, np.ndarray)
            return fun(x, *args)

        def at_columns(rows: np.ndarray, *args: Any) -> np.ndarray:
            allowed = np.array([self._may_call_at(row) for row in rows])
            values = np.full(len(rows), np.nan)
            if allowed.any():
                values[allowed] = np.ravel(fun(rows[allowed].T, *args))
            return values

        if self._vectorized:
            return Blackbox(at_columns, batched=True)
        rows = self._rows[[self._may_call_at(row) for row in self._rows]][:comparisons]
        if _is_faithful(counted, self._args, self._layout, rows, scalar_output):
            self.calls = 0  # Nothing can observe the calls of a pure function.
            return fun
        if not self._guards:
            return blackbox(fun)
        return blackbox(lambda x, *args: fun(x, *args) if self._may_call_at(x) else np.nan)
