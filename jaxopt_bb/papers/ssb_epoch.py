"""One epoch of Samuelsson's stochastic simplex bisection, and the box for the next."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.simplicial.simplex import edges, kuhn_paths

# Up to this many variables an epoch starts from all of Kuhn's simplices, as in the paper.
_FEW = 3
_JITTER = 0.05  # of the cut, as a fraction of the edge

Corners = tuple[Array, Array]


class Simplices(NamedTuple):
    vertices: Array  # [simplex, vertex, variable]
    values: Array
    promise: Array  # the least value seen, less a quarter of the way up to the mean
    length: Array  # of the longest edge


class Hull(NamedTuple):
    """Around the very best point at the start, and each second-phase record of the epoch."""

    low: Array
    high: Array
    has_best: Array
    best: Array


def _longest_edge(vertices: Array) -> tuple[Array, Array, Array]:
    first, second = np.array(edges(len(vertices))).T
    squared = jnp.square(vertices[first] - vertices[second]).sum(axis=1)
    longest = jnp.argmax(squared)
    return jnp.asarray(first)[longest], jnp.asarray(second)[longest], jnp.sqrt(squared.max())


def _described(vertices: Array, values: Array, at_centres: Array) -> Simplices:
    seen = jnp.concatenate([values, at_centres[:, None]], axis=1)
    finite, least = seen < jnp.inf, seen.min(axis=1)
    mean = jnp.where(finite, seen, 0).sum(axis=1) / finite.sum(axis=1).astype(seen.dtype)
    promise = jnp.where(least < jnp.inf, least - (mean - least) / 4, jnp.inf)
    return Simplices(vertices, values, promise, jax.vmap(_longest_edge)(vertices)[2])


def _first_paths(problem: Problem, inside: Array) -> tuple[Array, np.ndarray]:
    """Corners of the unit cube as rows, and for each first simplex the rows of its vertices.

    Up to three variables these are all of Kuhn's n! simplices. Beyond, they are n of them: the one
    that holds the point `inside`, and those whose paths are its cyclic shifts.
    """
    n = problem.size
    orders = (
        itertools.permutations(range(n)) if n <= _FEW else (np.roll(range(n), k) for k in range(n))
    )
    numbers, rows = np.unique(kuhn_paths(np.array(list(orders))), return_inverse=True)
    corners = jnp.asarray(numbers[:, None] >> np.arange(n) & 1, problem.dtype)
    return corners if n <= _FEW else corners[:, jnp.argsort(jnp.argsort(-inside))], rows.reshape(
        n + 1, -1
    ).T


def _chosen(
    simplices: Simplices, count: Array, sharpness: Array, very_best: Array, lot: Array
) -> Array:
    """A simplex drawn with probability proportional to length * exp(-sharpness * excess)."""
    used = np.arange(len(simplices.length)) < count
    excess = jnp.where(used, jnp.maximum(simplices.promise - very_best, 0), jnp.inf)
    # Without the least excess taken off, every score can underflow.
    exponent = jnp.where(excess > excess.min(), sharpness * (excess - excess.min()), 0)
    scores = jnp.where(used, simplices.length * jnp.exp(-exponent), 0)
    cumulative = jnp.cumsum(scores)
    return jnp.minimum((cumulative < lot * cumulative[-1]).sum(), count - 1)


def run_epoch(
    problem: Problem,
    key: Array,
    box: Corners,
    tally: Tally,
    rounds: int,
    queued: int,
    greed: Array,
) -> tuple[Corners, Tally]:
    """Bisect `rounds` times, the first `queued` in turn and the rest at random."""
    (low, high), best_before = box, tally.fun
    # With only a few of the simplices, their common diagonal must change from epoch to epoch.
    flip_key = jax.random.fold_in(key, 1)
    flipped = jax.random.bernoulli(flip_key, shape=low.shape) if problem.size > _FEW else False
    first_corner, last_corner = jnp.where(flipped, high, low), jnp.where(flipped, low, high)
    corners, rows = _first_paths(problem, (tally.x - first_corner) / (last_corner - first_corner))
    corners = jnp.where(corners > 0, last_corner, first_corner)
    points = jnp.concatenate([corners, jnp.clip(corners[rows].mean(axis=1), low, high)])
    values, tally = tally.sampled(problem, points.T)
    highest = jnp.where(values < jnp.inf, values, -jnp.inf)[: len(corners)].max()
    first = _described(corners[rows], values[rows], values[len(corners) :])
    simplices = jax.tree.map(lambda f: jnp.pad(f, [(0, rounds)] + [(0, 0)] * (f.ndim - 1)), first)
    # In turn means: the first simplices, then their children in the order of birth.
    queue = list(range(len(rows)))
    for round_ in range(queued):
        queue += [queue[round_], len(rows) + round_]

    def bisect(carry: tuple[Simplices, Hull, Tally], inputs: Any) -> tuple[Any, None]:
        (simplices, hull, tally), (round_, in_turn, (lot, shift)) = carry, inputs
        sharpness = greed * jnp.fmax(1, 1 / (highest - tally.fun))
        drawn = _chosen(simplices, len(rows) + round_, sharpness, tally.fun, lot)
        parent = jnp.where(round_ < queued, in_turn, drawn)
        vertices = simplices.vertices[parent]
        i, j, _ = _longest_edge(vertices)
        cut = vertices[i] + (0.5 + _JITTER * (2 * shift - 1)) * (vertices[j] - vertices[i])
        replaced = jnp.stack([i, j])[:, None] == np.arange(len(vertices))
        children = jnp.where(replaced[..., None], cut, vertices)
        points = jnp.clip(jnp.concatenate([cut[None], children.mean(axis=1)]), low, high)
        values, tally = tally.sampled(problem, points.T)
        born = _described(
            children, jnp.where(replaced, values[0], simplices.values[parent]), values[1:]
        )
        slots = jnp.stack([parent, len(rows) + round_])
        simplices = jax.tree.map(lambda field, new: field.at[slots].set(new), simplices, born)
        return (simplices, _widened(hull, points, values, round_ >= queued), tally), None

    hull = Hull(tally.x, tally.x, jnp.bool(False), values.min())
    lots = jax.random.uniform(key, (rounds, 2), problem.dtype)
    inputs = (np.arange(rounds), np.resize(queue, rounds), lots)
    (_, hull, tally), _ = lax.scan(bisect, (simplices, hull, tally), inputs)
    growth = jnp.asarray(4.0, problem.dtype)
    if problem.size > _FEW:
        # Here few epochs have a best point, so a box that could only grow would never close in.
        collapsed = (high - low <= 1e3 * jnp.finfo(problem.dtype).eps * problem.width).all()
        growth = jnp.where(tally.fun < best_before, 1, jnp.where(collapsed, 1e30, growth / 12))
    return _next_box(problem, box, hull, tally.x, growth), tally.add(
        nit=1, nodes=len(rows) + 2 * rounds
    )


def _widened(hull: Hull, points: Array, values: Array, counts: Array) -> Hull:
    earlier = jnp.minimum(hull.best, jnp.stack([hull.best, values[0], values[:2].min()]))
    is_best = (counts & (values < earlier))[:, None]
    return Hull(
        jnp.minimum(hull.low, jnp.where(is_best, points, jnp.inf).min(axis=0)),
        jnp.maximum(hull.high, jnp.where(is_best, points, -jnp.inf).max(axis=0)),
        hull.has_best | is_best.any(),
        jnp.minimum(hull.best, values.min()),
    )


def _next_box(
    problem: Problem, box: Corners, hull: Hull, very_best: Array, growth: Array
) -> Corners:
    """The hull, padded by its own width; without a best point, `growth` times the box."""
    side = box[1] - box[0]
    low, high = jnp.minimum(hull.low, very_best), jnp.maximum(hull.high, very_best)
    padding = jnp.where(high > low, high - low, side / 4)
    low = jnp.where(hull.has_best, low - padding, very_best - growth / 2 * side)
    high = jnp.where(hull.has_best, high + padding, very_best + growth / 2 * side)
    return jnp.maximum(low, problem.lower), jnp.minimum(high, problem.upper)
