"""How boxes lie in the pool, and how they are cut."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_bb.intervals import arithmetic
from jaxopt_bb.intervals.interval import Interval
from jaxopt_bb.runtime.backend import staged, stored
from jaxopt_bb.search.pool import Pool, Popped

# Minimizers tend to sit at round numbers, and one on a cut would belong to up to 2^n boxes.
_CUT = 0.4873
# Halving a side takes between a half and a quarter off its share of the overestimate.
_URGE_LEFT = 0.4


class Boxes(NamedTuple):
    """A batch of boxes as [variable, lane]. In the pool the fields are consecutive rows."""

    low: Array
    high: Array
    urge: Array  # how much each side contributes to the gap; zero if it must not be cut
    bound: Array

    @classmethod
    def read(cls, pool: Pool, address: Array) -> "Boxes":
        rows = pool.read(address, np.arange(pool.rows, dtype=np.int32)[:, None])
        return cls._make([*jnp.split(rows[:-1], 3), rows[-1]])

    def offsets(self, centre: Array) -> Interval:
        """Every x - centre."""
        return arithmetic.sub(Interval(self.low, self.high), Interval(centre, centre))


def cut_into_lanes(pool: Pool, popped: Popped, most: Array) -> tuple[Boxes, Array]:
    """The popped boxes, each cut into as many pieces as fill the batch, and the lanes in use.

    A step costs the same however few lanes are used, so few boxes go down several levels at once.
    """
    lane = np.arange(pool.batch, dtype=np.int32)
    pieces = lax.div(jnp.minimum(most, pool.batch).astype(jnp.int32), jnp.maximum(popped.taken, 1))
    levels = stored(31 - lax.clz(jnp.maximum(pieces, 1)))
    side = np.arange((pool.rows - 1) // 3, dtype=np.int32)[:, None]

    def cut(level: Array, boxes: Boxes) -> Boxes:
        most_urgent = boxes.urge == boxes.urge.max(axis=0)
        chosen = side == jnp.where(most_urgent, side, side.size).min(axis=0)
        middle = jnp.minimum(boxes.low + _CUT * (boxes.high - boxes.low), boxes.high)
        is_upper = (lane >> level) & 1 == 1
        return boxes._replace(
            low=jnp.where(chosen & is_upper, middle, boxes.low),
            high=jnp.where(chosen & ~is_upper, middle, boxes.high),
            urge=jnp.where(chosen, _URGE_LEFT * boxes.urge, boxes.urge),
        )

    parents = staged(lambda: Boxes.read(pool, popped.address[lane >> levels]))
    return lax.fori_loop(jnp.int32(0), levels, cut, parents), popped.taken << levels > lane
