"""Small helpers for pytrees and tracers."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike

from jaxopt_bb.arrays.host import xp

T = TypeVar("T")

with jax.core.eval_context():
    _OUTSIDE_TRANSFORMATIONS = get_opaque_trace_state()


def pytree(cls: type[T]) -> type[T]:
    """Register a dataclass as a pytree; its `static` fields become part of the structure."""
    return jax.tree_util.register_dataclass(cls)


def static(**options: Any) -> Any:
    """A dataclass field that shapes the compiled program instead of being an input to it."""
    return dataclasses.field(metadata={"static": True}, **options)


def is_traced(tree: Any) -> bool:
    """Whether any leaf stands for a value that is not known yet."""
    for leaf in jax.tree.leaves(tree):
        # JAX's own test of the class is slow.
        if type(leaf) is not np.ndarray and isinstance(leaf, jax.core.Tracer):
            return True
    return False


def namespace(tree: Any) -> Any:
    """NumPy for known values, since every eager JAX operation compiles a program of its own."""
    return jnp if is_traced(tree) else np


def is_eager(tree: Any) -> bool:
    """Whether a computation on `tree` runs now. Under `jit` it does not, even on constants."""
    if is_traced(tree):
        return False
    if get_opaque_trace_state() == _OUTSIDE_TRANSFORMATIONS:
        return True
    # Unlike any other operation, a transfer shows this without compiling anything.
    return not is_traced(jax.device_put(np.False_))


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)
