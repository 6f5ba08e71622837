"""Many small linear programs at once, by the dual simplex method with long steps.

Nothing here is rigorous. It only looks for multipliers, and any multipliers give a valid bound.
"""

from typing import NamedTuple

import numpy as np
from jax import lax

from jaxopt_bb.arrays.barriers import with_barriers
from jaxopt_bb.arrays.host import Array, larger, on_accelerator, while_loop, xp

_FEW_PIVOTS = 16


class _Tableau(NamedTuple):
    """basic = matrix . nonbasic. The first row is the cost, which puts each nonbasic at an end.

    An unknown is a variable or the value of a row. `basic` and `nonbasic` hold the two ends of
    each, and the number of its row or -1.
    """

    matrix: Array
    basic: Array
    nonbasic: Array
    excess: Array  # 1 or -1 for the basic unknown that was last found too high or too low
    pivoted: Array


def _first(marked: Array) -> Array:
    index = np.arange(len(marked), dtype=np.int32)[:, None]
    return index == (xp.where(marked, index, len(marked)).min(axis=0))


def _pick(chosen: Array, values: Array, axis: int) -> Array:
    return xp.where(chosen, values, 0).sum(axis=axis, keepdims=True)


@with_barriers
def _pivot(old: _Tableau, small: float) -> _Tableau:
    """Make the most violated row hold. Nothing moves if there is none, or if it cannot hold."""
    matrix, basic, nonbasic, cost = old.matrix, old.basic, old.nonbasic, old.matrix[0]
    values = (matrix * xp.where(cost > 0, nonbasic[0], nonbasic[1])).sum(axis=1)
    violation = larger(basic[0] - values, values - basic[1])
    worst = violation.max(axis=0)
    leaves = _first((violation == worst) & (worst > small))
    excess = xp.where(leaves, xp.sign(values - basic[1] + violation / 2), 0)
    row = _pick(leaves[:, None], matrix, 0)[0]

    helps = (xp.abs(row) > small) & ((excess.sum(axis=0) * row > 0) != (cost > 0))
    ratio = xp.where(helps, xp.abs(cost / row), np.inf)
    gain = xp.abs(row) * (nonbasic[1] - nonbasic[0])
    # The cheaper unknowns jump to their other ends, and the one that ends the violation enters.
    gained = xp.where(ratio[:, None] <= ratio, gain[:, None], 0).sum(axis=0)
    ratio = xp.where(gained >= worst, ratio, np.inf)
    enters = _first((ratio == ratio.min(axis=0)) & (ratio < np.inf))
    pivoted = enters.any(axis=0)

    solved = xp.where(enters, 1, -row) / _pick(enters, row, 0)
    others = xp.where(enters, 0, matrix) + _pick(enters, matrix, 1) * solved
    return _Tableau(
        xp.where(pivoted, xp.where(leaves[:, None], solved, others), matrix),
        xp.where(leaves & pivoted, _pick(enters, nonbasic, 1), basic),
        xp.where(enters, _pick(leaves, basic, 1), nonbasic),
        excess,
        pivoted,
    )


def _solved(start: _Tableau, small: float, most_pivots: int) -> _Tableau:
    if on_accelerator() and most_pivots <= _FEW_PIVOTS:
        # In so wide a batch some lane needs them all, and a test would wait for the host.
        return lax.fori_loop(0, most_pivots, lambda _, tableau: _pivot(tableau, small), start)
    return while_loop(
        lambda carry: carry[0].pivoted.any() & (carry[1] < most_pivots),
        lambda carry: (_pivot(carry[0], small), carry[1] + 1),
        (start, np.int32(0)),
    )[0]


@with_barriers
def row_weights(rows: Array, low: Array, high: Array) -> Array:
    """The multipliers for: minimize rows[0] . u, with low <= rows . u <= high and |u_i| <= 1.

    `rows` is [row, variable, lane]; the first row's limits are ignored. A weight is positive at an
    upper limit. The first is 1, or 0 if the others add up to a contradiction.
    """
    count, size, _ = rows.shape
    dtype, small = rows.dtype, float(np.finfo(rows.dtype).eps) ** (2 / 3)
    number = np.arange(count, dtype=dtype)[:, None]
    norm = xp.abs(rows).sum(axis=1)
    usable = (norm > 0) & (norm < np.inf)
    # Unequal costs keep the method from cycling.
    nudge = (number == 0)[:, None] * (small * np.sqrt(np.arange(2, size + 2, dtype=dtype)))[:, None]
    matrix = xp.where(usable[:, None], rows / norm[:, None], 0) + nudge
    binds = usable & (number > 0)
    low = xp.where(binds & (low / norm > -2), low / norm, -2)
    high = xp.where(binds & (high / norm < 2), high / norm, 2)
    ends = xp.where(
        number > 0, xp.stack([low, high]), np.array([-1, 1], dtype)[:, None, None] * np.inf
    )
    ones = xp.ones_like(rows[0])
    start = _Tableau(
        matrix,
        xp.concatenate([ends, xp.broadcast_to(number, low.shape)[None]]),
        xp.stack([-ones, ones, -ones]),
        xp.zeros_like(low),
        ones[0] > 0,
    )
    end = _solved(start, small, 2 * min(count, size) + 4)
    contradicts = ~end.pivoted & (end.excess != 0).any(axis=0)
    signs = xp.where(contradicts, end.excess, (number == 0).astype(dtype))
    shares = xp.concatenate([signs, -(signs[:, None] * end.matrix).sum(axis=0)])
    owners = xp.concatenate([end.basic[2], end.nonbasic[2]])
    weights = _pick(owners == number[:, None], (shares), 1)[:, 0]
    unit = xp.where(usable[0], norm[0], 1)
    return xp.where(number == 0, weights, xp.where(binds, weights * unit / norm, 0))
