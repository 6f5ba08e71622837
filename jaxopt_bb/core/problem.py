"""The problem as every method sees it: flat, checked, and a pytree."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.core.checks import check_number
from jaxopt_bb.core.pytrees import is_traced, namespace, pytree
from jaxopt_bb.core.tracing import Function


def count_dtype() -> np.dtype:
    """The type of every counter: int64, or int32 without `jax_enable_x64`."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.int64))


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


def candidate(values: Array) -> Array:
    """NaN means "not a candidate here". It becomes +inf, which no reduction can mishandle."""
    return jnp.where(jnp.isnan(values), jnp.inf, values)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimize `objective` over the box from `lower` to `upper`."""

    objective: Function
    lower: Array
    upper: Array
    max_evals: Array

    @property
    def size(self) -> int:
        return self.lower.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    def from_unit(self, unit: Array) -> Array:
        """Map columns of the unit cube into the box; faces go exactly to faces."""
        lower, upper = self.lower[:, None], self.upper[:, None]
        return jnp.where(unit >= 1, upper, jnp.minimum(lower + (upper - lower) * unit, upper))

    def evaluate(self, points: Array, live: Array) -> Array:
        """The objective at the columns of `points`; +inf where it is NaN or `live` is false."""
        if self.objective.program.calls_back:
            values = _only_live(self.objective, points, live)
        else:
            values = jax.vmap(self.objective, in_axes=1)(points)
        return jnp.where(live, candidate(values), jnp.inf)


def _only_live(fun: Callable[[Array], Array], points: Array, live: Array) -> Array:
    # Python code would see the padding of a batch as calls beyond the budget.
    def one(lane: tuple[Array, Array]) -> Array:
        return lax.cond(lane[1], fun, lambda x: jnp.zeros((), x.dtype), lane[0])

    return lax.map(one, (points.T, live))
