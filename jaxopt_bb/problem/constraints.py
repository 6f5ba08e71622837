"""Every accepted form of constraint, reduced to one vector function between two bounds."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_bb.arrays.host import xp
from jaxopt_bb.arrays.pytrees import is_traced, namespace, pytree
from jaxopt_bb.problem import decimals
from jaxopt_bb.problem.bounds import FlatBox, typical_size
from jaxopt_bb.problem.fidelity import faithful_trace
from jaxopt_bb.problem.tracing import Function, Trace

# A constraint that is all but constant counts as varying by this share of its value.
_LEAST_RANGE = 1e-4
# A constraint too large for the absolute tolerance is met to this share of its digits.
_DIGITS_MET = 0.7


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """`lower <= fun(x) <= upper`, entry by entry. Equal bounds make an equality.

    One limit may be left out. `fun` also receives the objective's `args` if it has further required
    parameters or `*args`.

    >>> on_the_circle = Constraint(lambda x: x @ x, 1.0, 1.0)
    """

    fun: Callable[..., Any]
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise ValueError(
                "A Constraint without limits constrains nothing. For g(x) <= 0 write "
                "bb.Constraint(g, upper=0), and for g(x) = 0 bb.Constraint(g, 0, 0)."
            )
        for name, infinity in (("lower", -math.inf), ("upper", math.inf)):
            if getattr(self, name) is None:
                object.__setattr__(self, name, infinity)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class ConstraintFunction(Function):
    """A function whose constants stand for the decimals that were typed."""


def allows_retyping(objective: Function) -> bool:
    """A threshold of the objective keeps its float, so a constraint that shares it must too."""
    return not objective.program.may_jump


def feasibility_tolerance(dtype: np.dtype) -> float:
    """By how much a returned point may miss a constraint of ordinary size, by default."""
    return 1e-8 if dtype.itemsize == 8 else 1e-4


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Constraints:
    """All the constraints of a problem."""

    functions: tuple[Function, ...]
    lower: Array
    upper: Array
    tolerance: Array  # by how much a point may miss each, by default
    given_tolerance: Array | None
    stated: Array  # both limits before `decimals.retyped`, which checkpoints go by

    @property
    def widest(self) -> tuple[Array, Array]:
        """The limits, however their decimals are read. A bound must hold for these."""
        return decimals.outward(self.lower, self.upper)

    def __call__(self, x: Array) -> Array:
        return jnp.concatenate([function(x) for function in self.functions])

    @property
    def derivative_mode(self) -> str:
        """The least capable mode among the functions."""
        modes = {function.derivative_mode for function in self.functions}
        return min(modes, key=("none", "forward", "reverse").index)

    def excess(self, values: Array) -> Array:
        """By how much each value lies above (positive) or below (negative) its bounds."""
        nearest = xp.clip(values, self.lower, self.upper)
        # An infinite value meets an open side.
        return xp.where(values == nearest, 0, values - nearest)

    def rounding_tolerance(self, x: Array, jacobian: Array, width: Array) -> Array:
        """A tolerance that is well above what rounding `x` does to each constraint."""
        size = (abs(jacobian) * xp.maximum(typical_size(x, width), abs(x))).sum(axis=-1)
        return xp.where(size < np.inf, float(jnp.finfo(x.dtype).eps) ** _DIGITS_MET * size, 0)

    def default_at(self, x: Array, jacobian: Array, width: Array) -> Array:
        """The default tolerance, and more for a constraint so large that rounding exceeds it."""
        coarse = self.rounding_tolerance(x, jacobian, width)
        rounding = 4 * float(jnp.finfo(x.dtype).eps) ** (1 - _DIGITS_MET) * coarse
        return jnp.where(rounding > feasibility_tolerance(x.dtype), coarse, self.tolerance)

    def tolerance_at(self, x: Array, jacobian: Array, width: Array) -> Array:
        """By how much `x` may miss each constraint."""
        given = self.given_tolerance
        return self.default_at(x, jacobian, width) if given is None else given

    def hold(self, values: Array, tolerance: Array) -> Array:
        """Whether the values are feasible, to the tolerance. A NaN is not."""
        return (jnp.abs(self.excess(values)) <= tolerance).all()


def vector_output(value: Any, dtype: np.dtype) -> Array:
    array = jnp.asarray(value)
    if not jnp.issubdtype(array.dtype, jnp.floating) and not jnp.issubdtype(
        array.dtype, jnp.integer
    ):
        raise TypeError(
            f"A constraint must return real numbers, not {array.dtype}. For g(x) <= c write "
            "bb.Constraint(g, upper=c)."
        )
    return array.reshape(-1).astype(dtype)


def _wants_args(fun: Callable[..., Any]) -> bool:
    try:
        rest = list(inspect.signature(fun).parameters.values())
    except (TypeError, ValueError):
        return False
    positional = [p for p in rest if p.kind <= p.POSITIONAL_OR_KEYWORD and p.default is p.empty]
    return len(positional) > 1 or any(p.kind == p.VAR_POSITIONAL for p in rest)


def _linear(x: Any, matrix: Array) -> Array:
    flat = jnp.concatenate([leaf.reshape(-1) for leaf in jax.tree.leaves(x)])
    return (matrix * flat).sum(axis=1)


def constraint_parts(
    given: Any, args: tuple[Any, ...], size: int, dtype: np.dtype
) -> tuple[Any, ...]:
    """(function, its arguments, lower, upper)."""
    if isinstance(given, Constraint):
        return given.fun, args if _wants_args(given.fun) else (), given.lower, given.upper
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in given:
            raise ValueError('A constraint dict needs "fun", and a "type" of "eq" or "ineq".')
        upper = 0.0 if kind == "eq" else math.inf
        return given["fun"], tuple(given.get("args", ())), 0.0, upper
    if hasattr(given, "A") and hasattr(given, "lb"):
        matrix = np.atleast_2d(given.A.toarray() if hasattr(given.A, "toarray") else given.A)
        if matrix.shape[1] != size:
            raise ValueError(f"A LinearConstraint needs {size} columns, not {matrix.shape[1]}.")
        return _linear, (matrix.astype(dtype),), given.lb, given.ub
    if hasattr(given, "fun") and hasattr(given, "lb"):
        return given.fun, (), given.lb, given.ub
    raise TypeError(
        "constraints must hold bb.Constraint(fun, lower, upper), or SciPy's NonlinearConstraint, "
        f"LinearConstraint or dicts, not {given!r}."
    )


def _limits(ends: tuple[Any, Any], count: int, dtype: np.dtype, name: str) -> Any:
    xp = namespace(ends)
    try:
        limits = xp.stack([xp.broadcast_to(xp.asarray(e, dtype).ravel(), (count,)) for e in ends])
    except ValueError:
        raise ValueError(f"{name} has {count} values; give one bound, or one for each.") from None
    if not is_traced(limits) and not (limits[0] <= limits[1]).all():
        raise ValueError(f"The bounds of {name} are reversed or NaN; put the lower one first.")
    return limits


def _default_tolerance(values: Any) -> Any:
    """The usual tolerance, times each constraint's range in a survey if that is below 1."""
    xp = namespace(values)
    finite = xp.isfinite(values)
    least = xp.where(finite, values, xp.inf).min(axis=0)
    most = xp.where(finite, values, -xp.inf).max(axis=0)
    size = xp.maximum(most / 2 - least / 2, _LEAST_RANGE * xp.maximum(most, -least)) * 2
    unit = xp.where(finite.any(axis=0), xp.minimum(size, 1), 1)
    return (feasibility_tolerance(values.dtype) * unit).astype(values.dtype)


def flatten_constraints(
    given: Any,
    args: tuple[Any, ...],
    box: FlatBox,
    tolerance: Any,
    surveyed: Callable[[list[Trace]], Any],
    objective: Function,
) -> tuple[Constraints | None, list[Trace]]:
    """The constraints, checked, or None if there are none, and their traces.

    `surveyed` gives the values of functions in a survey, as [point, value].
    """
    listed = given if isinstance(given, list | tuple | Set) else [] if given is None else [given]
    dtype, traces, limits = box.lower.dtype, [], []
    for i, constraint in enumerate(listed):
        name = f"constraints[{i}]"
        fun, own_args, *ends = constraint_parts(constraint, args, box.layout.size, dtype)
        traced = faithful_trace(fun, own_args, box, vector_output, name)
        function = ConstraintFunction(traced.function.inputs, traced.function.program)
        traces.append(traced._replace(function=function))
        count = traces[-1].function.program.output_size
        limits.append(_limits((ends[0], ends[1]), count, dtype, name))
    if not any(each.function.program.output_size for each in traces):
        return None, []
    functions = [each.function for each in traces]
    retyped = [
        decimals.retyped(ends, together=True) if allows_retyping(objective) else ends
        for ends in limits
    ]
    stated, (lower, upper) = (namespace(limits).concatenate(x, axis=1) for x in (limits, retyped))
    own = None if tolerance is None else namespace(tolerance).full(lower.shape, tolerance, dtype)
    default = _default_tolerance(surveyed(traces))
    return Constraints(tuple(functions), lower, upper, default, own, stated), traces
