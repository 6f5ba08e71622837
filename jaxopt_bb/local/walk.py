"""What every local search has in common.

A search takes one evaluation per step: it names a trial point and is told the value and the
gradient there. So a batch of searches shares one call of the function, and none waits for
another's line search.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.arrays.pytrees import is_traced, namespace
from jaxopt_bb.local.long_vectors import total
from jaxopt_bb.problem.magnitudes import log_width, spans_decades
from jaxopt_bb.problem.problem import count_dtype
from jaxopt_bb.results.box import Layout

RUNNING = -1  # the status of a search that has not ended


def dot(a: Array, b: Array) -> Array:
    """The inner product, kept elementwise because that batches far better under `vmap`."""
    return total(a * b)


def generic_direction(size: int, dtype: np.dtype) -> np.ndarray:
    """Entries from 1/2 to 1 in size, in a direction that is special to no function."""
    generator = np.random.default_rng(0)
    return (generator.uniform(0.5, 1, size) * generator.choice([-1, 1], size)).astype(dtype)


class Region(NamedTuple):
    """A box, and the length that counts as one unit of each variable."""

    lower: Array
    upper: Array
    scale: Array
    # Where this is not 0, BFGS works on the logarithm of the variable, of which it is one unit.
    log_scale: Array | None = None

    @classmethod
    def of_box(cls, lower: Array, upper: Array, width: Array) -> "Region":
        """A region measured in units of the box.

        Only sides that are known to span decades are measured along their logarithm.
        """
        own, log_scale = namespace(width), None
        if not is_traced((lower, upper)):
            ends = np.asarray(lower), np.asarray(upper)
            if (is_wide := spans_decades(*ends)).any():
                log_scale = np.where(is_wide, log_width(*ends), 0)
        return cls(lower, upper, own.where(width > 0, width, 1), log_scale)

    def moved(self, x: Array, move: Array) -> Array:
        """The point that is `move` units from `x`."""
        straight = x + move * self.scale
        if self.log_scale is None:
            return straight
        return xp.where(self.log_scale == 0, straight, x * xp.exp(move * self.log_scale))

    def move(self, start: Array, end: Array) -> Array:
        straight = (end - start) / self.scale
        if self.log_scale is None:
            return straight
        return xp.where(self.log_scale == 0, straight, xp.log(end / start) / self.log_scale)

    def unit_at(self, x: Array) -> Array:
        if self.log_scale is None:
            return self.scale
        return xp.where(self.log_scale == 0, self.scale, x * self.log_scale)

    def blocked(self, x: Array, direction: Array) -> Array:
        """Which variables lie on a face that `direction` points out of."""
        outward = ((x <= self.lower) & (direction < 0)) | ((x >= self.upper) & (direction > 0))
        return outward | (self.lower == self.upper)


class Stopping(NamedTuple):
    """When a search ends."""

    gtol: Any  # on the Euclidean norm of the projected gradient
    xtol: Any  # on the length of a step, in units of the region's scale
    max_steps: Any
    first_step: Any = 1.0  # its length, in the same units


class Walk(NamedTuple):
    """The state of a search: the current point, the best one seen, and the method's own part."""

    x: Array
    fun: Array
    best_x: Array
    best_fun: Array
    status: Array
    nit: Array
    nls: Array
    inner_evals: Array  # those that the last step made by itself
    own: Any

    @classmethod
    def at(cls, x: Array, own: Any) -> "Walk":
        unknown, zero = xp.asarray(np.inf, x.dtype), xp.zeros((), count_dtype())
        return cls(x, unknown, x, unknown, np.int32(RUNNING), zero, zero, zero, own)

    def seen(self, x: Array, value: Array) -> "Walk":
        better = value < self.best_fun
        best_x = xp.where(better, x, self.best_x)
        return self._replace(best_x=best_x, best_fun=xp.where(better, value, self.best_fun))


@dataclasses.dataclass(frozen=True)
class LocalMethod(abc.ABC):
    """The base of the settings objects for local searches. A region of None is all of space."""

    @abc.abstractmethod
    def _start(self, x: Array, layout: Layout) -> Walk:
        """A search from `x`, before any evaluation."""

    @abc.abstractmethod
    def _trial(self, region: Region | None, walk: Walk) -> Array:
        """Where to evaluate next."""

    @abc.abstractmethod
    def _tell(
        self, region: Region | None, stopping: Stopping, walk: Walk, sample: "Sample"
    ) -> Walk:
        """The search after the evaluation of its trial point."""

    def _identity(self, x: Array, layout: Layout) -> Any:
        """Text and arrays by which a checkpoint tells apart settings that print alike."""
        return ()

    def _most_inner_evals(self) -> int:
        """How often one step may call `Sample.fun`."""
        return 0


class Sample(NamedTuple):
    """An evaluation, and the function for a method that insists on calling it."""

    x: Array
    value: Array
    gradient: Array
    fun: Callable[[Array], Array]
    layout: Layout
