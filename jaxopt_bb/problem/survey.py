"""A function's values at a few fixed points of its box, which show what units it is in.

They serve to set tolerances, and never as candidates, so no search counts them.
"""

import contextlib
import functools
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxopt_bb.arrays import placement
from jaxopt_bb.arrays.pytrees import is_traced, namespace
from jaxopt_bb.problem.tracing import Function

COUNT = 32


@functools.lru_cache(8)
def _latin_hypercube(size: int) -> np.ndarray:
    generator = np.random.default_rng(0)
    strata = generator.permuted(np.tile(np.arange(COUNT), (size, 1)), axis=1).T
    return (strata + generator.uniform(size=strata.shape)) / COUNT


def points(lower: Any, upper: Any) -> Any:
    """The points, as rows."""
    unit = _latin_hypercube(lower.size).astype(lower.dtype)
    return namespace((lower, upper)).minimum(lower + unit * (upper - lower), upper)


def values(function: Function, rows: Any) -> Any:
    """The function at the rows, by its compiled program; in NumPy unless it is traced."""
    operands, boxes = (function.inputs, rows), function.program.blackboxes
    operands = lax.stop_gradient(operands) if is_traced(operands) else placement.placed(operands)
    with contextlib.ExitStack() as watching:
        for box in boxes:
            watching.enter_context(box.watched(lambda: False))
        found = function.program.at_rows(*operands)
        found = found if is_traced(found) else jax.device_get(found)
        for box in boxes:
            if box.error is not None:
                raise box.error
    return found


def upper_quartile(sampled: Any) -> tuple[Any, Any]:
    """The least finite value, and the upper quartile of those above it; +inf if none is finite.

    A quartile ignores steep walls, and leaving out the least value ignores a flat floor.
    """
    xp = namespace(sampled)
    ordered = xp.sort(xp.where(xp.isfinite(sampled), sampled, xp.inf))
    finite, on_floor = (ordered < xp.inf).sum(), (ordered == ordered[0]).sum()
    return ordered[0], ordered[xp.maximum(finite - 1 - xp.maximum(finite - on_floor, 0) // 4, 0)]
