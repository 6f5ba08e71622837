"""Choose where to cut a lifted box, from the solution of its relaxation and from past cuts.

An integer with a fractional value comes first. Otherwise each relation that the solution misses
blames the columns that it depends on. Both kinds of score are weighed by what cutting that column
has gained before, which is known as its pseudocost.
"""

from typing import NamedTuple, TypeGuard

import numpy as np

from jaxopt_bb.bounding.propagation import sides
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.lifting import curves
from jaxopt_bb.lifting.columns import Columns, Form, OfCurve, Opaque, Product
from jaxopt_bb.lifting.lift import Lifting
from jaxopt_bb.problem.domain import (
    ALL_BUT_OPEN,
    WHOLE,
    Domain,
    horizon,
    least_size,
    without_far_sides,
)
from jaxopt_bb.search.engines.relaxed.relaxer import Nodes
from jaxopt_bb.search.engines.relaxed.violations import Violations

_SHARE_OF_TANGENTS = 0.1  # a miss that a tangent can mend counts this much
# A column is blamed for the rows that it violates this much more than for what the objective loses.
_WEIGHT_OF_ROWS = 1.5
_PULL_TO_MIDDLE = 0.35  # a cut lies this far from the solution towards the middle
_SHORTEST_SIDE = 1e-12  # of the root's
_POWER_OF_LENGTH = 0.7  # blame is shared out by this power of the sides' lengths
_BLAME_IF_OPEN = 1e3
_MANY_VARIABLES = 4
_LEAST_GAIN, _LEAST_FRACTION = 1e-6, 0.05
# A column's pseudocosts start from the mean of all columns, with the weight of this many cuts: for
# cuts of an integer downward and upward, and for cuts that mend a relaxation.
_PRIOR_CUTS = np.array([0.1, 0.1, 2])[:, None]


class Cuts(NamedTuple):
    """One for each lane. A `choice` of -1 means that no column can be cut."""

    choice: np.ndarray
    column: np.ndarray
    end: np.ndarray  # of the lower part
    start: np.ndarray  # of the upper part
    fraction: np.ndarray  # of an integer's value; NaN for a cut that mends a relation
    is_needed: np.ndarray  # the solution is fractional, misses a relation, or does not exist


def _operands(definition: object, variables: int) -> list[int]:
    if isinstance(definition, Form):
        return list(definition.terms)
    if isinstance(definition, OfCurve):
        return [definition.operand]
    if isinstance(definition, Opaque):
        return list(range(variables))
    return list(definition) if isinstance(definition, Product) else []


def _divides_by_many(columns: Columns, own: object, supports: list[set[int]]) -> bool:
    if not (isinstance(own, OfCurve) and own.curve.name == "pow" and own.shape < 0):
        return False
    return sum(c < columns.variables for c in supports[own.operand]) >= _MANY_VARIABLES


def _is_kink(definition: object) -> TypeGuard[OfCurve]:
    return isinstance(definition, OfCurve) and definition.curve is curves.ABS


def _candidates(lifting: Lifting, at_kinks: bool) -> tuple[np.ndarray, np.ndarray]:
    """The columns to cut, and as [column, candidate] those that each column depends on.

    Besides the variables, they are the substituted ones and the sums of either. A divisor that
    depends on many variables is one too, and stands in for them: one cut of it does for a ratio
    what it would take a cut of each to do. So may the operand of a kink.
    """
    columns, supports = lifting.columns, list[set[int]]()
    chosen = set(range(columns.variables)) | columns.named
    for column, own in enumerate(columns.definitions):
        operands = _operands(own, columns.variables)
        is_linear = isinstance(own, Form) and len(operands) > 1 and chosen.issuperset(operands)
        chosen |= {column} if is_linear else set()
        if _divides_by_many(columns, own, supports) or (at_kinks and _is_kink(own)):
            chosen.update(operands)
            supports.append(set(operands))
        else:
            supports.append(chosen.intersection(operands).union(*(supports[c] for c in operands)))
    candidates = np.array(sorted(chosen))
    depends = np.zeros((len(supports), candidates.size))
    for column, support in enumerate(supports):
        depends[column, np.searchsorted(candidates, list(support))] = 1
    return candidates, depends


def _normalized(scores: np.ndarray) -> np.ndarray:
    totals = scores.sum(axis=0)
    return np.where(totals > 0, scores / totals, 0)


class Brancher:
    def __init__(
        self, lifting: Lifting, violations: Violations, dtype: np.dtype, *, at_kinks: bool
    ) -> None:
        """`at_kinks` suits a network, which is linear once the side of each kink is settled."""
        self._lifted, self._violations, self._dtype = lifting.model, violations, dtype
        self.candidates, self._depends = _candidates(lifting, at_kinks)
        kinks = [own.operand for own in lifting.columns.definitions if at_kinks and _is_kink(own)]
        self._has_kink = np.isin(self.candidates, kinks)
        self._is_integer = self._lifted.is_integer[self.candidates]
        self._is_variable = (self.candidates < lifting.columns.variables)[:, None]
        self._is_nonlinear = np.array(
            [not isinstance(d, Form | None) for d in lifting.columns.definitions]
        )[:, None]
        # For cutting down, cutting up, and mending relations: the gains, and how many there were.
        self._gains, self._counts = np.zeros((2, 3, self.candidates.size))
        self._units = np.ones((self._lifted.size, 1))

    def start_from(self, root: np.ndarray) -> None:
        low, high, _ = sides(root)
        self._units = np.where(
            high > low, np.minimum(high - low, ALL_BUT_OPEN * least_size(low, high)), 1
        )

    def worth_tightening(self, ends: np.ndarray) -> np.ndarray:
        """The open candidates, and variables and operands that are not binary."""
        low, high, _ = sides(ends[:, 0], self.candidates)
        is_read = self._depends[self._is_nonlinear[:, 0]].any(axis=0) | self._is_variable[:, 0]
        is_binary = self._is_integer[:, 0] & (high - low <= 1)
        return self.candidates[(high - low == np.inf) | (is_read & ~is_binary)]

    def _pseudocosts(self) -> np.ndarray:
        """A column that was seldom cut is taken to be like the others."""
        mean = (self._gains.sum(axis=1) + _LEAST_GAIN) / (self._counts.sum(axis=1) + 1)
        return ((self._gains + _PRIOR_CUTS * mean[:, None]) / (self._counts + _PRIOR_CUTS))[
            ..., None
        ]

    def learn(self, cuts: Cuts, gains: np.ndarray) -> None:
        """`gains` is [part, lane], the shares of the gap that the two parts of each cut closed."""
        is_spatial = np.isnan(cuts.fraction)
        for part, distance in enumerate((cuts.fraction, 1 - cuts.fraction)):
            places = np.where(is_spatial, 2, part), cuts.choice
            np.add.at(
                self._gains,
                places,
                gains[part] / np.where(is_spatial, 1, np.maximum(distance, _LEAST_FRACTION)),
            )
            np.add.at(self._counts, places, 1)

    def _lengths(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Each candidate's share of its side at the root; zero if it cannot be cut."""
        shares, size = (high - low) / self._units[self.candidates], np.maximum(-low, high)
        has_digits = high - low > 4 * precision(self._dtype).eps * size
        nearest = least_size(low, high)
        is_cuttable = np.where(shares < np.inf, has_digits, nearest < horizon(self._dtype))
        is_cuttable &= (shares > _SHORTEST_SIDE) | self._is_integer
        # An open side comes first, and of two the one that is nearer.
        return np.where(is_cuttable, np.where(shares > 1, 1 + 1 / np.log(2 + nearest), shares), 0)

    def _blame(self, nodes: Nodes, lengths: np.ndarray) -> np.ndarray:
        by_cut, by_tangent = self._violations.of_columns(nodes.x)
        missed = by_cut + _SHARE_OF_TANGENTS * by_tangent
        by_rows = self._violations.shares_of_rows(nodes.x, by_cut + by_tangent, self._units)
        by_rows *= np.where(by_cut > 0, 1, _SHARE_OF_TANGENTS)
        scores = _normalized(missed * nodes.forces) + _WEIGHT_OF_ROWS * _normalized(by_rows)
        low, high, _ = sides(nodes.ends)
        widths = np.where(
            high - low < np.inf, np.minimum((high - low) / self._units, 1), _BLAME_IF_OPEN
        )
        # An opaque column has no planes, so it is always missed.
        opaque = self._lifted.opaque_columns
        scores[opaque] = np.sqrt(widths[opaque])
        # Without a finite bound, or without a solution, the open columns are to blame.
        is_lost = np.isnan(nodes.x[0]) | (low[self._lifted.objective] == -np.inf)
        scores = np.where(is_lost, widths * self._is_nonlinear, scores)
        weights = lengths**_POWER_OF_LENGTH
        shares = np.where(scores > 0, scores / (self._depends @ weights), 0)
        return weights * (self._depends.T @ np.where(shares < np.inf, shares, 0))

    def cuts(self, nodes: Nodes) -> Cuts:
        low, high, _ = sides(nodes.ends, self.candidates)
        x, lengths = np.clip(nodes.x[self.candidates], low, high), self._lengths(low, high)
        down, up, spatial = self._pseudocosts()
        fraction = x - np.floor(x)
        is_fractional = self._is_integer & self._is_variable & (abs(fraction - 0.5) < 0.5 - WHOLE)
        is_fractional &= lengths > 0
        by_fraction = np.where(is_fractional, (down * fraction) * (up * (1 - fraction)), 0)
        blame = self._blame(nodes, lengths) * spatial
        has_fraction, has_blame = is_fractional.any(axis=0), blame.max(axis=0) > 0
        scores = np.where(
            has_fraction, by_fraction, np.where(has_blame, blame, lengths * self._is_variable)
        )
        choice, lanes = scores.argmax(axis=0), np.arange(scores.shape[1])
        low, high, x = (own[choice, lanes] for own in (low, high, x))
        is_integer = self._is_integer[choice, 0]
        at = np.where(has_fraction, x, self._points(low, high, x))
        at = np.where(self._has_kink[choice] & (low < 0) & (high > 0) & ~has_fraction, 0, at)
        domain = Domain(tuple(np.flatnonzero(is_integer).tolist()), is_open=True)
        is_unproved = np.isnan(x) | (nodes.ends[self._lifted.objective] == -np.inf)
        return Cuts(
            np.where(scores.max(axis=0) > 0, choice, -1),
            self.candidates[choice],
            *domain.cut(at, low, high),
            np.where(has_fraction, x - np.floor(x), np.nan),
            has_fraction | has_blame | is_unproved,
        )

    def _points(self, low: np.ndarray, high: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Between the solution and the middle, or as for an open side."""
        middle = low + (high - low) / 2
        at = np.where(np.isnan(x), middle, x + _PULL_TO_MIDDLE * (middle - x))
        least, most = without_far_sides(low, high)
        as_open = Domain(is_open=True).inside(np.full_like(at, np.nan), least, most)
        is_open = (most - least == np.inf) & (low < as_open) & (as_open < high)
        return np.where(is_open, as_open, at)
