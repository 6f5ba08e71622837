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
from jaxopt_bb.arrays.pytrees import is_eager, namespace
from jaxopt_bb.problem.domain import window
from jaxopt_bb.problem.tracing import Trace

COUNT = 32


@functools.lru_cache(8)
def _latin_hypercube(size: int) -> np.ndarray:
    generator = np.random.default_rng(0)
    strata = generator.permuted(np.tile(np.arange(COUNT), (size, 1)), axis=1).T
    return (strata + generator.uniform(size=strata.shape)) / COUNT


def points(lower: Any, upper: Any) -> Any:
    """The points, as rows."""
    lower, upper = window(lower, upper)
    unit = _latin_hypercube(lower.size).astype(lower.dtype)
    return namespace((lower, upper)).minimum(lower + unit * (upper - lower), upper)


def values(traced: Trace, rows: Any) -> Any:
    """The function at the rows, by its compiled program; in NumPy unless it is traced."""
    function, boxes = traced.function, traced.function.program.blackboxes
    if not is_eager((function, rows)):
        return function.program.at_rows(*lax.stop_gradient((function.inputs, rows)))
    with contextlib.ExitStack() as meanwhile:
        for box in boxes:
            meanwhile.enter_context(box.watched(lambda: False))
        function = meanwhile.enter_context(traced.shared())
        found = jax.device_get(function.program.at_rows(*placement.placed((function.inputs, rows))))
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
