"""Checks of scalar arguments, with errors that name the argument and the remedy."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxopt_bb.arrays.pytrees import is_traced
from jaxopt_bb.arrays.random import key_of


def check_number(name: str, value: Any, *, allow_zero: bool = False) -> None:
    """Raise unless `value` is one finite positive number. A traced value is checked in the run."""
    if is_traced(value):
        if np.ndim(value):
            raise TypeError(f"{name} must be one number; use jax.vmap to try several.")
        return
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be one real number, not {value!r}.")
    if not np.isfinite(array) or array < 0 or (array == 0 and not allow_zero):
        wanted = "zero or more" if allow_zero else "greater than zero"
        raise ValueError(f"{name} must be finite and {wanted}, not {value!r}.")


def check_count(name: str, value: Any, *, least: int = 1) -> None:
    """Raise unless `value` is a plain whole number, as anything that sets a shape must be."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a Python int, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def as_key(key: Any) -> Any:
    """A typed random key from a key of either style or a seed; None stays None."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if key is None or (
        shape == () and dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    ):
        return key
    if shape == (2,) and dtype == np.uint32:
        return jax.random.wrap_key_data(key)
    if isinstance(key, int):
        return key_of(key)
    if shape == () and dtype is not None and dtype.kind in "iu":
        return jax.random.key(key)
    raise TypeError(
        f"key must be one key such as jax.random.key(0), not {key!r}. For many, use jax.vmap."
    )
