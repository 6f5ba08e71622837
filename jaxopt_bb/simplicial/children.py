"""The two children of each simplex in a batch, and which of them stay open."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_bb.pools.pool import CLOSED
from jaxopt_bb.simplicial import cones
from jaxopt_bb.simplicial.edge_rules import edge_ends
from jaxopt_bb.simplicial.records import Vertices
from jaxopt_bb.simplicial.simplex import as_points, total


def midpoint_of(words: Array, edge: Array) -> Array:
    first, second = edge_ends(edge)
    ends = ((first == v) | (second == v) for v in range(words.shape[1]))
    return total(jnp.where(is_end, words[:, v] >> 1, 0) for v, is_end in enumerate(ends))


def weighed(parent: Vertices, midpoint: Vertices, edge: Array) -> tuple[Vertices, Vertices]:
    """For the weight rule: the ends of the edge gain one, modulo n, and the midpoint has one."""
    if parent.weights is None:
        return parent, midpoint
    first, second = edge_ends(edge)
    vertex = np.arange(len(parent.weights), dtype=np.int32)[:, None]
    raised = jnp.where(parent.weights + 1 < len(vertex) - 1, parent.weights + 1, 0)
    weights = jnp.where((vertex == first) | (vertex == second), raised, parent.weights)
    return parent._replace(weights=weights), midpoint._replace(weights=jnp.ones_like(edge))


def replaced_vertices(edge: Array, heights: Array) -> Array:
    """The vertex that each child loses. The one that keeps the lower end is searched first."""
    first, second = edge_ends(edge)
    lead = total(
        jnp.where(first == v, height, jnp.where(second == v, -height, 0))
        for v, height in enumerate(heights)
    )
    return jnp.where((lead < 0) == np.array([[True], [False]]), first, second)


class Cut(NamedTuple):
    """Bisected simplices, in float32. Heights are above the best value, in units of the slope."""

    middle: Array
    old: Array  # the heights at the parent's vertices
    new: Array
    old_weights: Array
    new_weight: Array
    replaced: Array  # [child, lane]
    slack: Array  # the gap, as a height
    has_slope: Array
    live: Array


def child_tags(shape: Array, cut: Cut, *, is_enclosed: bool) -> Array:
    """Tags [child, lane]: the replaced vertex, or `CLOSED` if a bound rejects the child."""

    def child(of_midpoint: Array, of_parent: Any) -> list[Array]:
        return [jnp.where(cut.replaced == v, of_midpoint, own) for v, own in enumerate(of_parent)]

    axes = map(child, cut.middle, zip(*as_points(shape), strict=True))
    radii = [height + cut.slack for height in child(cut.new, cut.old)]
    if is_enclosed:
        # An apex can lie below the threshold here, and the slope can be infinite.
        radii = [jnp.where((r > 0) & cut.has_slope, r, jnp.nan) for r in radii]
    vertices = list(zip(*axes, strict=True))
    rejected = cones.is_rejected(vertices, radii, child(cut.new_weight, cut.old_weights))
    return jnp.where(cut.live & ~rejected, cut.replaced, CLOSED)
