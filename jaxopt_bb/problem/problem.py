"""The problem as every method sees it: flat, checked, and a pytree."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.arrays.pytrees import is_traced, namespace, pytree, select, static
from jaxopt_bb.problem.checks import check_number
from jaxopt_bb.problem.constraints import Constraints
from jaxopt_bb.problem.domain import Domain, window
from jaxopt_bb.problem.tracing import Function
from jaxopt_bb.results.box import Layout

T = TypeVar("T")


def count_dtype() -> np.dtype:
    """The type of every counter: int64, or int32 without `jax_enable_x64`."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.int64))


def unlimited() -> Any:
    """A count that no counter reaches."""
    dtype = count_dtype()
    return np.asarray(np.iinfo(dtype).max, dtype)


def as_count(name: str, value: Any) -> Any:
    """A budget as a counter, capped so that counting regions, two for each, cannot overflow."""
    check_number(name, value)
    most = np.iinfo(count_dtype()).max // 3
    if is_traced(value):
        if jnp.issubdtype(value.dtype, jnp.integer):
            value = value.astype(count_dtype())
        return jnp.minimum(value, most).astype(count_dtype())
    if value != int(value):
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    return np.asarray(min(int(value), most), count_dtype())


def as_scalar(value: Any, dtype: np.dtype) -> Any:
    """A number in the problem's precision, so that its Python type never causes a compilation."""
    return namespace(value).asarray(value, dtype)


def as_lanes(sides: Array) -> Array:
    """A value for each variable as [variable, lane], unless it has one for each lane already."""
    return sides[:, None] if sides.ndim == 1 else sides


def candidate(values: Array) -> Array:
    """NaN means "not a candidate here". It becomes +inf, which no reduction can mishandle."""
    return xp.where(xp.isnan(values), np.inf, values)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimize `objective` over the box from `lower` to `upper`."""

    objective: Function
    lower: Array
    upper: Array
    max_evals: Array
    constraints: Constraints | None
    layout: Layout = static()
    domain: Domain = static(default=Domain())
    target: Array | None = None  # a value that is good enough

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def window(self) -> tuple[Array, Array]:
        """The box, or a finite part of it if it is open. Samples and units come from it."""
        return window(self.lower, self.upper) if self.domain.is_open else (self.lower, self.upper)

    @property
    def width(self) -> Array:
        low, high = self.window
        return high - low

    def is_reached_by(self, value: Array) -> Array:
        """Whether a point with this value meets the target."""
        return np.False_ if self.target is None else (value <= self.target) & (value < np.inf)

    def from_unit(self, unit: Array) -> Array:
        """Map columns of the unit cube into the window; faces go exactly to faces."""
        lower, upper = (end[:, None] for end in self.window)
        return xp.where(unit >= 1, upper, xp.minimum(lower + (upper - lower) * unit, upper))

    def with_integers_at(self, x: Array) -> "Problem":
        """The problem with its integer variables fixed at those of `x`."""
        lower, upper = (self.domain.where_integer(x, end) for end in (self.lower, self.upper))
        return dataclasses.replace(self, lower=lower, upper=upper)

    @property
    def functions(self) -> tuple[Function, ...]:
        """The objective, then the constraints."""
        return (self.objective, *(self.constraints.functions if self.constraints else ()))

    def with_functions(self, objective: Function, *others: Function) -> "Problem":
        constraints = self.constraints and dataclasses.replace(self.constraints, functions=others)
        return dataclasses.replace(self, objective=objective, constraints=constraints)

    @property
    def calls_back(self) -> bool:
        """Whether Python code sees each evaluation, so that padding lanes must not be run."""
        return any(function.program.calls_back for function in self.functions)

    @property
    def has_effects(self) -> bool:
        """Whether a function has debugging output, which its graph leaves out."""
        return any(function.program.has_effects for function in self.functions)

    @property
    def is_observed(self) -> bool:
        """Whether the user would notice an evaluation more or less."""
        return self.calls_back or self.has_effects

    def evaluate(self, points: Array, live: Array) -> Array:
        """The objective at the columns of `points`; +inf where it is NaN or `live` is false."""
        points = self.domain.rounded(points)
        if self.objective.program.is_blackbox:
            padded = xp.where(live, points, np.nan)
            if xp.is_numpy:
                return candidate(self.objective.called_at(self.layout.unflatten(padded.T)))
            return candidate(jax.vmap(self.objective, in_axes=1)(padded))
        nothing = jnp.full(live.shape, jnp.inf, self.dtype)
        return self.map_live(lambda x, _: candidate(self.objective(x)), live, points, nothing)

    def map_live(self, update: Callable[[Any, T], T], live: Array, inputs: Any, states: T) -> T:
        """`update(input, state)` in the live lanes. Lanes run along the last axis of every leaf."""
        if not self.calls_back:
            return select(live, jax.vmap(update, in_axes=-1, out_axes=-1)(inputs, states), states)

        def one(lane: Any) -> T:
            return lax.cond(lane[0], update, lambda _, state: state, *lane[1:])

        lanes = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), (live, inputs, states))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), lax.map(one, lanes))
