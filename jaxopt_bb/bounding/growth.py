"""Close the open sides of columns whose powers outgrow everything else in a row, on the host.

Propagation gets nothing from x^4 - 3 x^2 + x y + y^2 <= 1, where infinities meet. Let t be the
largest of 1 and the leading powers, here x^4 and y^2. Then each other term is at most C t^d in size
with d < 1, while the row is at least t less those. That can only hold up to some t.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxopt_bb.bounding.propagation import sides
from jaxopt_bb.intervals import rounding
from jaxopt_bb.lifting import curves, surfaces
from jaxopt_bb.lifting.columns import Exact, Form, OfCurve, Product
from jaxopt_bb.lifting.lift import Lifting

_HIGHEST_DEGREE, _LARGEST_T = 0.999, 1e100
_DEGREE_OF_LOGARITHM = 0.125  # log(x) <= x^d / d


class _Growth(NamedTuple):
    """The size of a column is at most factor * t^degree."""

    factor: float
    degree: float


_UNKNOWN = _Growth(math.inf, math.inf)


def _of_curve(own: OfCurve, operand: _Growth, least: float) -> _Growth:
    if own.shape > 0:
        return _Growth(np.power(operand.factor, own.shape), operand.degree * own.shape)
    if own.curve is curves.ABS:
        return operand
    if own.curve is curves.LOG and least > 0:
        rising = operand.factor**_DEGREE_OF_LOGARITHM / _DEGREE_OF_LOGARITHM
        return _Growth(abs(math.log(least)) + rising, operand.degree * _DEGREE_OF_LOGARITHM)
    return _UNKNOWN


def _of_log_sum_exp(weights: dict[int, Exact], growths: list[_Growth]) -> _Growth:
    """It is within the logarithms of the weights, and of their number, of its largest operand."""
    offset = math.log(len(weights)) + max(abs(math.log(weight)) for weight in weights.values())
    factor, degree = map(max, zip(*(growths[column] for column in weights), strict=True))
    return _Growth(factor + offset, degree)


def _growths(
    lifting: Lifting, low: list[float], high: list[float], leads: dict[int, float]
) -> list[_Growth]:
    found: list[_Growth] = []
    sums_of_exponentials = {
        own.column: own.weights
        for own in lifting.columns.surfaces
        if own.surface is surfaces.LOG_SUM_EXP
    }
    for column, own in enumerate(lifting.columns.definitions):
        if (size := max(-low[column], high[column])) < math.inf:
            growth = _Growth(size, 0)
        elif column in leads:
            growth = _Growth(1, 1 / leads[column])
        elif column in sums_of_exponentials:
            growth = _of_log_sum_exp(sums_of_exponentials[column], found)
        elif isinstance(own, Form):
            factor = sum(abs(a) * found[c].factor for c, a in own.terms.items())
            degree = max((found[c].degree for c in own.terms), default=0)
            growth = _Growth(factor + abs(own.constant), degree)
        elif isinstance(own, Product):
            left, right = found[own.left], found[own.right]
            growth = _Growth(left.factor * right.factor, left.degree + right.degree)
        elif isinstance(own, OfCurve):
            growth = _of_curve(own, found[own.operand], low[own.operand])
        else:
            growth = _UNKNOWN
        found.append(growth._replace(factor=max(growth.factor, 1)) if growth.degree else growth)
    return found


def _radii(
    lifting: Lifting, terms: dict[int, float], limit: float, low: list[float], high: list[float]
) -> dict[int, float]:
    """Bounds on the sizes of columns, from terms . columns <= limit."""
    least = {c: min(a * low[c], a * high[c]) for c, a in terms.items()}
    leading: dict[int, tuple[float, float]] = {}  # the exponent and the coefficient, by base
    for column, coefficient in terms.items():
        own = lifting.columns.definitions[column]
        is_power = isinstance(own, OfCurve) and (own.shape > 0 or own.curve is curves.ABS)
        base, exponent = (own.operand, own.shape or 1) if is_power else (column, 1)
        if least[column] >= 0 and high[base] - low[base] == math.inf:
            leading[base] = max(leading.get(base, (0, 0)), (exponent, abs(coefficient)))
    if not leading or min(least.values()) > -math.inf:
        return {}
    growths = _growths(lifting, low, high, {base: own[0] for base, own in leading.items()})
    others = [_Growth(max(limit, 0), 0)]
    for column, lowest in least.items():
        factor, degree = growths[column]
        if lowest < 0:
            is_open = lowest == -math.inf
            others.append(
                _Growth(abs(terms[column]) * factor, degree) if is_open else _Growth(-lowest, 0)
            )
    if not all(own.factor < math.inf and own.degree < _HIGHEST_DEGREE for own in others):
        return {}
    t, weakest = 1.0, min(own[1] for own in leading.values())
    while weakest * t <= rounding.GROWTH * sum(own.factor * t**own.degree for own in others):
        if (t := 4 * t) > _LARGEST_T:
            return {}
    return {base: rounding.GROWTH * np.power(t, 1 / own[0]) for base, own in leading.items()}


def closed_by_growth(lifting: Lifting, ends: np.ndarray) -> np.ndarray:
    """One box, with the sides closed that can be."""
    ends, size = ends.copy(), len(ends) // 2
    low, high = (side[:, 0].tolist() for side in sides(ends)[:2])
    for row in lifting.rows:
        for sign, limit in ((1, row.high), (-1, -row.low)):
            if limit < math.inf and any(high[c] - low[c] == math.inf for c in row.terms):
                terms = {column: sign * float(a) for column, a in row.terms.items()}
                for column, radius in _radii(lifting, terms, float(limit), low, high).items():
                    ends[[column, column + size]] = np.maximum(
                        ends[[column, column + size]], -radius
                    )
    return ends
