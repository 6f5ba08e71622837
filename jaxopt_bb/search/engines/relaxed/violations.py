"""By how much the solution of a relaxation misses the relations that it stands in for."""

import numpy as np

from jaxopt_bb.arrays.segments import Segments
from jaxopt_bb.bounding.planes import Pattern
from jaxopt_bb.lifting.lift import Lifting

_NOISE = 1e-10  # a miss below this share of the value is rounding


def _beyond_noise(missed: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A relation that has no value at the solution counts as missed by one."""
    missed = np.where(np.isfinite(missed), missed, 1)
    return np.where(missed > _NOISE * np.fmax(abs(values), _NOISE), missed, 0)


class Violations:
    """Arrays are [column, lane]."""

    def __init__(self, lifting: Lifting, pattern: Pattern) -> None:
        self._lifted, self._pattern = lifting.model, pattern
        self._subjects = Segments.of(pattern.subjects, lifting.model.size)
        self._products = (
            len(lifting.model.products.result)
            - len(lifting.columns.ratios)
            - len(lifting.columns.factorings)
        )
        self._in_rows = Segments.of(lifting.model.linear.columns, lifting.model.size)

    def forces(self, weights: np.ndarray) -> np.ndarray:
        return self._subjects.sum(abs(weights[len(self._lifted.linear.low) :]))

    def on_tangents(self, weights: np.ndarray) -> np.ndarray:
        """Like `forces`, for each curve or surface that has tangents."""
        first = self._pattern.tangent_rows[:, 0] - len(self._lifted.linear.low)
        return self.forces(weights)[self._pattern.subjects[first]]

    def of_tangents(self, x: np.ndarray) -> np.ndarray:
        """For each curve or surface, what a tangent at the solution would cut off."""
        parts = [x[:0]]
        for group in self._lifted.curves:
            own, side = group.with_tangents, group.tangent_side
            result = x[group.result[own]]
            values = group.curve.value(x[group.operand[own]], group.shape[own])
            parts.append(_beyond_noise(side * (values - result), result))
        for result, operands, weights, owners, surface in self._lifted.surfaces:
            values = surface.tangent(x[operands], weights, owners)[0]
            parts.append(_beyond_noise(surface.side * (values - x[result]), x[result]))
        return np.where(np.isnan(x[0]), 0, np.concatenate(parts))

    def true_values(self, x: np.ndarray) -> np.ndarray:
        """Each product and each curve, given its operands in `x`."""
        values = x.copy()
        result, left, right = (own[: self._products] for own in self._lifted.products[:3])
        values[result] = x[left] * x[right]
        for group in self._lifted.curves:
            values[group.result] = group.curve.value(x[group.operand], group.shape)
        return values

    def of_columns(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The misses that only a smaller box can mend, and those that a tangent can."""
        excess, products = self.true_values(x) - x, self._lifted.products
        found = np.zeros((2, *x.shape))
        is_own = products.relaxed < self._products
        parts = [(0, products.result[products.relaxed[is_own]], products.side[is_own])]
        for group in self._lifted.curves:
            parts.append((0, group.result[group.with_secant], group.secant_side))
            parts.append((1, group.result[group.with_tangents], group.tangent_side))
        for kind, columns, side in parts:
            np.maximum.at(found[kind], columns, _beyond_noise(side * excess[columns], x[columns]))
        return found[0], found[1]

    def shares_of_rows(self, x: np.ndarray, missed: np.ndarray, units: np.ndarray) -> np.ndarray:
        """How much each column adds to the rows that its true value would violate.

        `units` holds a typical change of each column.
        """
        linear = self._lifted.linear
        values = np.where(missed > 0, self.true_values(x), x)
        totals = linear.rows.sum(linear.coefficients * values[linear.columns])
        excess = np.maximum(np.maximum(linear.low - totals, totals - linear.high), 0)
        sizes = abs(linear.coefficients)
        parts = sizes * missed[linear.columns]
        weights = excess / linear.rows.sum(parts) / linear.rows.max(sizes * units[linear.columns])
        shares = parts * linear.rows.spread(np.where(np.isfinite(weights), weights, 0))
        return self._in_rows.sum(shares)
