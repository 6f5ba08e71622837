"""How a search shares out its memory limit."""

import contextvars
from typing import Any

import jax

from jaxopt_bb.runtime import backend

CPU_LIMIT = 2 * 2**30  # bytes
# The first buffers take this share, which leaves them room to double.
_FIRST_SHARE = 1 / 8
# Growing, merging or saving a state holds about this many copies of it for a moment.
_COPIES = 4
_SCRATCH_SHARE = 0.6
_FIXED_SHARE = 0.4
_FEWEST_RECORDS = 16

# The limit of the call under way, for the graph and its evaluations. Those are on the host.
in_force: contextvars.ContextVar[float | None] = contextvars.ContextVar("memory", default=None)
_LEAST_ON_HOST = 2**25  # a lower limit is meant for the pool, and no graph would fit it


def on_host() -> float:
    """The bytes that the call under way may take on the host."""
    given = in_force.get()
    return CPU_LIMIT if given is None else max(given, _LEAST_ON_HOST)


def _limit(given: float | None) -> float:
    if given is not None:
        return given
    return CPU_LIMIT if (total := backend.device_memory()) is None else total / 2


def first_buffers(limit: float | None) -> float:
    """The bytes for the buffers that a search starts with."""
    return _limit(limit) * _FIRST_SHARE


def for_fixed_buffers(limit: float | None) -> float:
    """The bytes for buffers that never grow and are never saved, as under `vmap`."""
    return _limit(limit) * _FIXED_SHARE


def for_scratch(limit: float | None) -> float:
    """The bytes for arrays that last one step, in a search whose state is much smaller."""
    return _limit(limit) * _SCRATCH_SHARE


def records_that_fit(wanted: int, record_bytes: int, limit: float | None) -> int:
    """A default capacity, cut down to the first buffers."""
    return min(wanted, max(int(first_buffers(limit) // record_bytes), _FEWEST_RECORDS))


def bytes_of(state: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))


def fits(used: int, limit: float | None) -> bool:
    """Whether buffers of this many bytes leave room to be saved."""
    return _COPIES * used <= _limit(limit)


def states_that_fit(state: Any, limit: float | None) -> int:
    """How many states of this size may be at work at once."""
    return int(_limit(limit) // (_COPIES * bytes_of(state)))
