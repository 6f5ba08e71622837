"""Arrays of 64 bits, for a program that has `jax_enable_x64` off.

There JAX cuts an array of its own to 32 bits as soon as it is indexed, added to or unpickled. So
such numbers are returned in NumPy's arrays, which JAX's functions take as float32.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_bb.arrays.pytrees import is_traced


def _unless_frozen(in_place: Any) -> Any:
    """On a result, `x += 1` makes a new array, as it does for JAX's."""
    return lambda x, other: in_place(x, other) if x.flags.writeable else NotImplemented


class HostArray(np.ndarray):
    """A NumPy array that can stand where a JAX array is expected."""

    @classmethod
    def of(cls, array: Any) -> Self:
        frozen = np.array(array).view(cls)
        frozen.flags.writeable = False
        return frozen

    @property
    def at(self) -> Any:
        """JAX's indexed updates, which give a JAX array in the program's precision."""
        return jnp.asarray(self).at

    def block_until_ready(self) -> Self:
        return self

    def __getitem__(self, index: Any) -> Any:
        return jnp.asarray(self)[index] if is_traced(index) else super().__getitem__(index)

    def __round__(self, digits: int | None = None) -> Any:
        return round(self.item(), digits)

    __iadd__ = _unless_frozen(np.ndarray.__iadd__)
    __isub__ = _unless_frozen(np.ndarray.__isub__)
    __imul__ = _unless_frozen(np.ndarray.__imul__)
    __itruediv__ = _unless_frozen(np.ndarray.__itruediv__)
    __ifloordiv__ = _unless_frozen(np.ndarray.__ifloordiv__)
    __imod__ = _unless_frozen(np.ndarray.__imod__)
    __ipow__ = _unless_frozen(np.ndarray.__ipow__)

    def __reduce__(self) -> tuple[Any, ...]:
        return with_all_digits, (np.asarray(self),)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.__reduce__()

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def with_all_digits(array: Any) -> Any:
    """A JAX array if this program can hold the numbers in one, and otherwise a `HostArray`.

    Pickles name this function.
    """
    if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        return HostArray.of(array)
    return array if isinstance(array, jax.Array) else jax.device_put(array)


def for_pickle(leaf: Any) -> Any:
    """A leaf that keeps its digits, whatever the setting of the program that loads it."""
    is_wide = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.dtype.itemsize == 8
    return HostArray.of(leaf) if is_wide else leaf
