"""The gap that a proof must close."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_bb.core.problem import as_scalar


class Tolerance(NamedTuple):
    """A user's `tol` is absolute. The default also grows with a very large value."""

    absolute: Array
    relative: Array

    @classmethod
    def of(cls, tol: Any, dtype: np.dtype) -> "Tolerance":
        default = (1e-6, 1e-12) if dtype == np.float64 else (1e-3, 1e-3)
        return cls(*(as_scalar(value, dtype) for value in (default if tol is None else (tol, 0))))

    @property
    def valid(self) -> Array:
        return (self.absolute >= 0) & (self.absolute < jnp.inf)

    def at(self, best: Array) -> Array:
        size = jnp.where(jnp.isfinite(best), jnp.abs(best), 0)
        return jnp.maximum(self.absolute, self.relative * size)
