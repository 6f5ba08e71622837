"""Judge where a local search has ended, by the function's values along rays from there.

A small gradient says nothing, since it changes with the units. So each ray is followed in steps
that grow from a few digits of x, until the function clearly rises or has ceased to fall. There are
rays along each variable, along Newton's step, along the direction of least curvature, and in a
direction that is special to no function. A large problem gets only a few.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.local.line_search import noise
from jaxopt_bb.local.walk import Region, generic_direction
from jaxopt_bb.problem.derivatives import evaluations_per_gradient, value_and_jacobian
from jaxopt_bb.problem.problem import Problem, candidate

# In sizes of the variable. Just short of 1, a ray passes the decades between x and 0.
_DECADES_TOWARDS_ZERO, _FAR_RUNGS = 4, (1, 2, 10, 1e2, 1e3, 1e4, 1e6, 1e9, 1e12, 1e15, 1e18)
_FIRST_DIGITS = 0.45  # the first step is the machine epsilon to this power
# So many times as far as where a ray first rises, a smooth function has risen by this many times
# its slope's share.
_PAST_THE_RISE, _RISE_OF_A_CURVE = 50, 4
_LEAST_CURVATURE = 0.75  # Newton's step divides by at least epsilon to this power
_FAR_BEHIND = 100  # variables that Newton's step moves by so many sizes get a ray to themselves
# Powers of the machine epsilon. A variable is no smaller than this share of the largest it has
# been, and one that has always been 0 is probed from this size on.
_SMALLEST_SHARE, _SIZE_OF_ZERO = 0.5, 0.75
# A function without these cannot be level by design. If it seems so, its slope has underflowed.
_LEVELLING = frozenset(
    {"max", "min", "clamp", "select_n", "cond", "reduce_max", "reduce_min", "abs"}
)


class Verdict(NamedTuple):
    x: Array  # the lowest point before any rise
    fun: Array
    gradient: Array  # at the point that was judged; 0 where a face blocks the descent
    is_kink: Array
    is_level: Array  # [side, variable]: the function never rises that way, and meets no face
    reach: Array  # how far each variable moves before the value clearly changes; inf if never
    nfev: Array
    njev: int


class _Rays(NamedTuple):
    rung: Array
    least: Array
    length: Array  # at which that was seen
    changed_at: Array  # the length at which the value first differed clearly
    rose_at: Array  # and that at which it first rose
    is_steep: Array  # well past that, the slope explains the rise
    is_open: Array
    is_level: Array
    nfev: Array


def least_size(dtype: np.dtype) -> float:
    """The size from which a variable is probed if nothing suggests one."""
    return precision(dtype).eps ** _SIZE_OF_ZERO


def region_at(problem: Problem, x: Array, extent: Array, size_of_zero: Any = None) -> Region:
    """The box, in the sizes of the variables. `extent` holds the greatest that they have had."""
    size_of_zero = least_size(x.dtype) if size_of_zero is None else size_of_zero
    size = jnp.maximum(abs(x), precision(x.dtype).eps ** _SMALLEST_SHARE * extent)
    size = jnp.minimum(jnp.where(size > 0, size, size_of_zero), problem.upper - problem.lower)
    return Region(problem.lower, problem.upper, jnp.where(size > 0, size, 1))


def is_plateau(problem: Problem, verdict: Verdict) -> Array:
    """A variable that changes nothing on either side may be unused, unless all are like it."""
    is_unused, is_level = verdict.is_level.all(axis=0), verdict.is_level.any(axis=0)
    if not _LEVELLING.isdisjoint(problem.objective.program.primitives):
        return (is_level & (verdict.gradient != 0)).any()
    return (is_level & ~is_unused).any() | is_unused.all()


def _rungs(dtype: np.dtype) -> np.ndarray:
    first = round(_FIRST_DIGITS * np.log10(precision(dtype).eps))
    short_of_one = 1 - 10.0 ** -np.arange(1, _DECADES_TOWARDS_ZERO + 1)
    return np.concatenate([10.0 ** np.arange(first, 0), [0.5], short_of_one, _FAR_RUNGS]).astype(
        dtype
    )


def _curved_directions(hessian: Array, gradient: Array) -> Array:
    """Newton's step and both ways along the least curvature."""
    hessian = jnp.where(jnp.isfinite(hessian + hessian.T), hessian + hessian.T, 0)
    # At the saddle of x * y, neither variable has a curvature by itself.
    diagonal = jnp.where(jnp.diag(hessian) != 0, abs(jnp.diag(hessian)), abs(hessian).max(axis=1))
    unit = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0)
    values, vectors = jnp.linalg.eigh(
        hessian * unit * unit[:, None] + jnp.diag((diagonal == 0).astype(unit.dtype))
    )
    floor = precision(values.dtype).eps ** _LEAST_CURVATURE
    along = (vectors.T * (unit * gradient)).sum(axis=1) / jnp.maximum(abs(values), floor)
    return unit * jnp.stack([-(vectors * along).sum(axis=1), vectors[:, 0], -vectors[:, 0]])


def _followed(problem: Problem, x: Array, fun: Array, gradient: Array, rays: Array) -> _Rays:
    rungs = _rungs(x.dtype)

    def advance(state: _Rays) -> _Rays:
        length = jnp.asarray(rungs)[state.rung]
        points = jnp.clip(x + length * rays, problem.lower, problem.upper)
        values = problem.evaluate(jnp.where(state.is_open[:, None], points, x).T, state.is_open)
        has_fallen = state.least < fun - noise(fun)
        rises = state.is_open & (
            (state.rose_at < np.inf) | (values > state.least + noise(state.least))
        )
        is_lower = state.is_open & ~rises & (values < state.least)
        differs = state.is_open & (abs(values - fun) > noise(fun))
        predicted = ((points - x) * gradient).sum(axis=1)
        is_stopped = ((rays == 0) | (points != x + length * rays)).all(axis=1)
        ends = (
            is_stopped
            | (rises & (has_fallen | (length >= _PAST_THE_RISE * state.rose_at)))
            | (values == -np.inf)
        )
        return _Rays(
            state.rung + 1,
            jnp.where(is_lower, values, state.least),
            jnp.where(is_lower, length, state.length),
            jnp.minimum(state.changed_at, jnp.where(differs, length, np.inf)),
            jnp.minimum(state.rose_at, jnp.where(rises, length, np.inf)),
            jnp.where(
                rises & ~is_stopped, values - fun < _RISE_OF_A_CURVE * predicted, state.is_steep
            ),
            state.is_open & ~ends,
            state.is_level & ~rises & ~is_stopped,
            state.nfev + state.is_open.sum(dtype=state.nfev.dtype),
        )

    none, every = jnp.zeros(len(rays), x.dtype), jnp.ones(len(rays), bool)
    zero, never = jnp.int32(0), none + np.inf
    first = _Rays(zero, none + fun, none, never, never, ~every, every, every, zero)
    return lax.while_loop(
        lambda state: state.is_open.any() & (state.rung < rungs.size), advance, first
    )


def _gradients(problem: Problem, points: Array, sizes: Array | None) -> tuple[Array, Array]:
    """The value at the first row, and the gradient at each."""

    def both(x: Array) -> tuple[Array, Array]:
        mode, box = problem.objective.derivative_mode, (problem.lower, problem.upper)
        return value_and_jacobian(problem.objective, mode, x, *box, sizes)

    values, gradients = lax.map(both, points)
    return candidate(values[0]), gradients


def nudged_inside(region: Region, x: Array, nudge: Array) -> Array:
    is_inside = (x + nudge >= region.lower) & (x + nudge <= region.upper)
    return jnp.clip(x + jnp.where(is_inside, nudge, -nudge), region.lower, region.upper)


def _verdict(
    problem: Problem,
    x: Array,
    fun: Array,
    gradient: Array,
    both_ways: Array,
    others: Array,
    gradients_taken: int,
) -> Verdict:
    """Only the rays that are followed `both_ways` tell of kinks, plateaus and reaches."""
    rays, count = jnp.concatenate([both_ways, -both_ways, others]), len(both_ways)
    last = _followed(problem, x, fun, gradient, rays)
    best = jnp.argmin(last.least)
    changed_at = last.changed_at[: 2 * count].reshape(2, count).min(axis=0)
    each = evaluations_per_gradient(problem.objective.derivative_mode, x.size)
    return Verdict(
        jnp.clip(x + last.length[best] * rays[best], problem.lower, problem.upper),
        last.least[best],
        gradient,
        last.is_steep[: 2 * count].any() | ~jnp.isfinite(gradient).all(),
        last.is_level[: 2 * count].reshape(2, count),
        changed_at * abs(both_ways).max(axis=0),
        last.nfev + each * gradients_taken,
        gradients_taken if each == 1 else 0,
    )


def _as_rays(directions: Array) -> Array:
    """With 1 for the greatest entry of each row."""
    rays = directions / abs(directions).max(axis=1, keepdims=True)
    return jnp.where(jnp.isfinite(rays), rays, 0)


def judged(
    problem: Problem, region: Region, x: Array, nudge: Array, sizes: Array | None = None
) -> Verdict:
    """The region's scale holds the size of each variable.

    The Hessian comes from gradients that are `nudge` apart. `sizes` are for finite differences.
    """
    nudged, axes = nudged_inside(region, x, nudge), np.eye(x.size, dtype=x.dtype)
    points = jnp.concatenate([x[None], jnp.where(axes > 0, nudged, x)])
    fun, gradients = _gradients(problem, points, sizes)
    is_free = ~region.blocked(x, -gradients[0])
    gradient = jnp.where(is_free, gradients[0], 0)
    hessian = (gradients[1:] - gradients[0]) * region.scale * (region.scale / (nudged - x))[:, None]
    curved = _curved_directions(
        jnp.where(is_free & is_free[:, None], hessian, 0), gradient * region.scale
    )
    generic = jnp.where(gradient == gradients[0], generic_direction(x.size, x.dtype), 0)
    others = _as_rays(jnp.concatenate([curved, jnp.stack([generic, -generic])])) * region.scale
    return _verdict(problem, x, fun, gradient, axes * region.scale, others, len(points))


def judged_briefly(problem: Problem, region: Region, x: Array, sizes: Array) -> Verdict:
    """As `judged`, with five rays and two gradients whatever the number of variables."""
    generic = generic_direction(x.size, x.dtype) * region.scale
    nudged = nudged_inside(region, x, precision(x.dtype).eps ** 0.25 * generic)
    fun, gradients = _gradients(problem, jnp.stack([x, nudged]), sizes)
    is_free = ~region.blocked(x, -gradients[0])
    gradient = jnp.where(is_free, gradients[0], 0)
    # This is Newton's step if no variable affects another. It finds those that were left behind.
    newton = -gradient * abs((nudged - x) / (gradients[1] - gradients[0])) / region.scale
    is_far = abs(newton) > _FAR_BEHIND
    near, far = (
        jnp.where(abs(newton) <= _FAR_BEHIND, newton, 0),
        jnp.where(is_far, jnp.sign(newton), 0),
    )
    downhill = jnp.stack([-gradient * region.scale, near, far])
    # A variable that presses on a face would add its slope to every rise.
    both_ways = jnp.where(is_free | ~is_free.any(), generic, 0)[None]
    return _verdict(problem, x, fun, gradient, both_ways, _as_rays(downhill) * region.scale, 2)
