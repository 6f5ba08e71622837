"""Choose where to cut a lifted box, from the solution of its relaxation and from past cuts.

An integer with a fractional value comes first. Otherwise each relation that the solution misses
blames the columns that it depends on. Both kinds of score are weighed by what cutting that column
has gained before, which is known as its pseudocost.
"""

import os
from typing import NamedTuple

import numpy as np

from jaxopt_bb.bounding.propagation import sides
from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.lifting.columns import Form, OfCurve, Opaque, Product
from jaxopt_bb.lifting.lift import Lifting
from jaxopt_bb.problem.domain import Domain, horizon
from jaxopt_bb.search.relaxed.relaxer import Nodes
from jaxopt_bb.search.relaxed.violations import Violations

T = lambda k, d: float(os.environ.get(k, d))
WHOLE = 1e-6  # a value this near to a whole number counts as one
_SHARE_OF_TANGENTS = T("TAN", 0.1)  # a miss that a tangent can mend counts this much
_SHARE_OF_ROWS = T("ROWS", 1.5)  # of a score; the rest is by the multipliers
_PULL_TO_MIDDLE = T("MID", 0.35)
_SHORTEST_SIDE = 1e-12  # of the root's
# A side that is this many times longer than its least size is cut as if it were open.
_ALL_BUT_OPEN = 1e5
_LEAST_GAIN = 1e-6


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


def _candidates(lifting: Lifting) -> tuple[np.ndarray, np.ndarray]:
    """The columns to cut, and as [column, candidate] those that each column depends on."""
    columns, supports = lifting.columns, list[set[int]]()
    chosen = set(range(columns.variables)) | (columns.named if T("NAMED", 1) else set())
    for column, own in enumerate(columns.definitions):
        operands = _operands(own, columns.variables)
        is_linear = isinstance(own, Form) and 1 < len(operands) <= T("FORMS", 99) and chosen.issuperset(operands)
        chosen |= {column} if is_linear else set()
        inherited = [{c} | supports[c] if c in chosen and T("BOTH",1) else {c} if c in chosen else supports[c] for c in operands]
        supports.append(set().union(*inherited))
    candidates = np.array(sorted(chosen))
    depends = np.zeros((len(supports), candidates.size))
    for column, support in enumerate(supports):
        depends[column, np.searchsorted(candidates, list(support))] = 1
    return candidates, depends


def _normalized(scores: np.ndarray) -> np.ndarray:
    totals = scores.sum(axis=0)
    return np.where(totals > 0, scores / totals, 0)


class Brancher:
    def __init__(self, lifting: Lifting, violations: Violations, dtype: np.dtype) -> None:
        self._lifted, self._violations, self._dtype = lifting.model, violations, dtype
        self.candidates, self._depends = _candidates(lifting)
        self._is_integer = self._lifted.is_integer[self.candidates]
        self._is_variable = (self.candidates < lifting.columns.variables)[:, None]
        self._domain = Domain(tuple(np.flatnonzero(self._lifted.is_integer).tolist()), True)
        self._is_nonlinear = np.array([not isinstance(d, Form | None) for d in lifting.columns.definitions])[:, None]
        # For cutting down, cutting up, and mending relations: the gains, and how many there were.
        self._gains, self._counts = np.zeros((2, 3, self.candidates.size))
        self._units = np.ones((self._lifted.size, 1))

    def start_from(self, root: np.ndarray) -> None:
        low, high, _ = sides(root)
        size = np.maximum(abs(np.clip(0, low, high)), 1)
        self._units = np.where(high > low, np.minimum(high - low, _ALL_BUT_OPEN * size), 1)

    def worth_tightening(self, ends: np.ndarray) -> np.ndarray:
        """The candidates that are open, or that a relation reads and that are not binary."""
        low, high, _ = sides(ends[:, 0], self.candidates)
        is_read = self._depends[self._is_nonlinear[:, 0]].any(axis=0) | self._is_variable[:, 0] * bool(T("ALLV", 1))
        is_binary = self._is_integer[:, 0] & (high - low <= 1)
        return self.candidates[(high - low == np.inf) | (is_read & ~is_binary)]

    def _pseudocosts(self) -> np.ndarray:
        """A column that was seldom cut is taken to be like the others."""
        mean = (self._gains.sum(axis=1) + _LEAST_GAIN) / (self._counts.sum(axis=1) + 1)
        prior = np.array([0.1, 0.1, T("PRIOR", 2)])[:, None]
        return ((self._gains + prior * mean[:, None]) / (self._counts + prior))[..., None]

    def learn(self, cuts: Cuts, gains: np.ndarray) -> None:
        """`gains` is [part, lane], as shares of the gap that the lower and the upper part closed."""
        is_spatial = np.isnan(cuts.fraction)
        for part, distance in enumerate((cuts.fraction, 1 - cuts.fraction)):
            places = np.where(is_spatial, 2, part), cuts.choice
            np.add.at(self._gains, places, gains[part] / np.where(is_spatial, 1, np.maximum(distance, 0.05)))
            np.add.at(self._counts, places, 1)

    def _lengths(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Each candidate's share of its side at the root; zero if it cannot be cut."""
        shares, size = (high - low) / self._units[self.candidates], np.maximum(-low, high)
        has_digits = high - low > 4 * precision(self._dtype).eps * size
        nearest = abs(np.clip(0, low, high))
        is_cuttable = np.where(shares < np.inf, has_digits, nearest < horizon(self._dtype))
        is_cuttable &= (shares > _SHORTEST_SIDE) | self._is_integer
        return np.where(is_cuttable, np.where(shares > 1, 1 + 1 / np.log(2 + nearest), shares), 0)

    def _blame(self, nodes: Nodes, lengths: np.ndarray) -> np.ndarray:
        by_cut, by_tangent = self._violations.of_columns(nodes.x)
        missed = by_cut + _SHARE_OF_TANGENTS * by_tangent
        by_rows = self._violations.shares_of_rows(nodes.x, by_cut + by_tangent, self._units)
        by_rows *= np.where(by_cut > 0, 1, _SHARE_OF_TANGENTS)
        scores = _normalized(missed * nodes.forces) + _SHARE_OF_ROWS * _normalized(by_rows)
        low, high, _ = sides(nodes.ends)
        opaque = self._lifted.opaque_columns
        scores[opaque] = np.minimum((high - low) / self._units, 1)[opaque] + np.sign(high - low)[opaque] / 2
        # Without a finite bound, or without a solution, the open columns are to blame.
        is_lost = np.isnan(nodes.x[0]) | (low[self._lifted.objective] == -np.inf)
        widths = np.where(high - low < np.inf, np.minimum((high - low) / self._units, 1), 1e3)
        scores = np.where(is_lost, widths * self._is_nonlinear, scores)
        weights = lengths ** T("POW", 0.7)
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
        blame = self._blame(nodes, lengths) * spatial ** T("PSC", 1)
        has_fraction, has_blame = is_fractional.any(axis=0), blame.max(axis=0) > 0
        scores = np.where(has_fraction, by_fraction, np.where(has_blame, blame, lengths * self._is_variable))
        choice, lanes = scores.argmax(axis=0), np.arange(scores.shape[1])
        low, high, x = (own[choice, lanes] for own in (low, high, x))
        is_integer = self._is_integer[choice, 0]
        at = np.where(has_fraction, x, self._points(low, high, x, is_integer))
        domain = Domain(tuple(np.flatnonzero(is_integer).tolist()), is_open=True)
        is_unproved = np.isnan(x) | (nodes.ends[self._lifted.objective] == -np.inf)
        return Cuts(
            np.where(scores.max(axis=0) > 0, choice, -1),
            self.candidates[choice],
            *domain.cut(at, low, high),
            np.where(has_fraction, x - np.floor(x), np.nan),
            has_fraction | has_blame | is_unproved,
        )

    def _points(self, low: np.ndarray, high: np.ndarray, x: np.ndarray, is_integer: np.ndarray) -> np.ndarray:
        """Between the solution and the middle, or as for an open side."""
        middle = low + (high - low) / 2
        at = np.where(np.isnan(x), middle, x + _PULL_TO_MIDDLE * (middle - x))
        far = _ALL_BUT_OPEN * np.maximum(abs(np.clip(0, low, high)), 1)
        sides = np.where(low < -far, -np.inf, low), np.where(high > far, np.inf, high)
        as_open = Domain(is_open=True).inside(np.full_like(at, np.nan), *sides)
        is_open = (sides[1] - sides[0] == np.inf) & (low < as_open) & (as_open < high)
        return np.where(is_open, as_open, at)
