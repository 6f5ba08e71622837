"""How far above the best value a local search may end, and still have found a global minimum."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_bb.problem import survey
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.problem.tolerance import default_tolerances
from jaxopt_bb.runtime.tally import Tally

_PROBES = 4  # near the best point, and as many far from it
# A hundred times the step, as a share of the box, at which a local search stops.
_NEAR = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 1e-4}
_EPSILONS = 16  # of a value's rounding


def tie_level(problem: Problem, tally: Tally) -> tuple[Array, Tally]:
    """The highest value that ties with the best, whatever its units, and the tally after probing.

    A small function shows in its rise far from the best point, and a large one in its rise nearby.
    """
    far = survey.points(problem.lower, problem.upper)[:_PROBES].T
    steps = far - (problem.lower + problem.width / 2)[:, None]
    near = tally.x[:, None] + 2 * _NEAR[problem.dtype] * steps
    near = jnp.clip(near, problem.lower[:, None], problem.upper[:, None])
    points = jnp.concatenate([near, far], axis=1)
    if problem.calls_back:
        values, seen = tally.sampled(problem, points)
        tally = tally._replace(nfev=seen.nfev)
    else:
        values = problem.evaluate(points, jnp.ones(2 * _PROBES, bool))
    rises = jnp.sort(jnp.abs(values - tally.fun).reshape(2, _PROBES), axis=1)
    # Not the extremes, because a probe may lie beyond a jump or in another global basin.
    nearby, afar = jnp.nan_to_num(rises[0, 1], posinf=0), jnp.fmin(rises[1, -2], 1)
    share, size = default_tolerances(problem.dtype)[0], jnp.abs(tally.fun)
    # A value far larger than the function's rise is an offset, and only its rounding counts.
    scale = jnp.maximum(afar, jnp.fmin(size, rises[1, -2]))
    noise = jnp.maximum(nearby, _EPSILONS * np.finfo(problem.dtype).eps * size)
    return tally.fun + jnp.maximum(share * scale, noise), tally
