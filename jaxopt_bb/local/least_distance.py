"""The point of a polyhedron that is nearest to a target, by an active set on the multipliers.

It is Lawson and Hanson's method for nonnegative least squares. The multipliers are held lightly to
their last values. So rows may depend on each other, and rows that contradict each other are met in
the sense of least squares.
"""

import numpy as np

from jaxopt_bb.runtime import clock

_HOLD = 1e-12
_MET = 1e-13  # a row is met to this share of the sizes in it
_MOST_CHANGES_PER_ROW = 3


def nearest(
    target: np.ndarray,
    rows: np.ndarray,
    limits: np.ndarray,
    is_equation: np.ndarray,
    last: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The point with rows . point <= limits, and its multipliers. Each row has length one or zero.

    The search starts from the multipliers `last`.
    """
    excess, weights = rows @ target - limits, last.copy()
    is_active, point = is_equation | (weights > 0), target
    tolerance = _MET * (abs(limits) + np.linalg.norm(target))
    for _ in range(_MOST_CHANGES_PER_ROW * (len(rows) + 1)):
        if clock.is_over():
            break
        active = np.flatnonzero(is_active)
        own, now = rows[active], weights[active]
        gram = own @ own.T
        gram.flat[:: active.size + 1] += _HOLD
        aim = np.linalg.solve(gram, excess[active] + _HOLD * last[active])
        if (is_negative := (aim <= 0) & ~is_equation[active]).any():
            shares = np.where(is_negative, np.nan_to_num(now / (now - aim)), np.inf)
            first = shares.argmin()
            weights[active] = now + shares[first] * (aim - now)
            weights[active[first]], is_active[active[first]] = 0, False
            # A row that leaves as soon as it has come is violated by rounding alone.
            tolerance[active[first]] = np.inf if now[first] == 0 else tolerance[active[first]]
            continue
        weights[active], point = aim, target - aim @ own
        missed = np.where(is_active, 0, rows @ point - limits - tolerance)
        if not missed.max(initial=0) > 0:
            break
        is_active[missed.argmax()] = True
    return point, weights
