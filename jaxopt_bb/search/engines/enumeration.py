"""Try every point of a polynomial model in a few dozen binary variables, on the host.

Relaxations of such a model are weak. But its value at a point is the sum of the coefficients of the
subsets of that point's ones, and Yates's algorithm adds those up for all 2^n points in n passes.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxopt_bb.intervals import rounding
from jaxopt_bb.lifting.columns import Exact, Form, OfCurve, Polynomial, Product
from jaxopt_bb.lifting.lift import Lifting
from jaxopt_bb.search.engines.engine import Engine
from jaxopt_bb.search.ledger import Reason
from jaxopt_bb.search.points.proposals import Proposals

Multilinear = dict[int, Exact]  # a monomial is the set of its variables, as bits

_MOST_VARIABLES, _MOST_PRODUCTS_OF_TERMS = 34, 200_000
# A block has all values of the low variables for some values of the others, and stays in cache.
_LOW_VARIABLES, _BLOCK, _BLOCKS_PER_STEP = 11, 64, 32
_PER_POINT = 0.006  # microseconds of work, for each row


class _Unsuited(Exception):
    """The model is no polynomial, or has too many terms."""


class _Expansion:
    def __init__(self, lifting: Lifting) -> None:
        self._definitions, self._products = lifting.columns.definitions, 0
        self._columns: list[Multilinear] = [{1 << i: 1} for i in range(lifting.columns.variables)]
        for own in self._definitions[len(self._columns) :]:
            is_objective = len(self._columns) == lifting.model.objective
            self._columns.append({} if is_objective else self._expanded(own))

    def _expanded(self, own: Any) -> Multilinear:
        if isinstance(own, Form):
            terms = ((a, self._columns[column]) for column, a in own.terms.items())
            return _total([(own.constant, {0: 1}), *terms])
        if isinstance(own, Product):
            return self._product(*(self._columns[factor] for factor in own))
        if isinstance(own, OfCurve):
            return self._of_powers([(own.operand, own.shape)])
        raise _Unsuited

    def _product(self, left: Multilinear, right: Multilinear) -> Multilinear:
        self._products += len(left) * len(right)
        if self._products > _MOST_PRODUCTS_OF_TERMS:
            raise _Unsuited
        found: Multilinear = {}
        for first, a in left.items():
            for second, b in right.items():
                found[first | second] = found.get(first | second, 0) + a * b
        return found

    def of_polynomial(self, polynomial: Polynomial) -> Multilinear:
        return _total((a, self._of_powers(monomial)) for monomial, a in polynomial.items())

    def _of_powers(self, powers: Any) -> Multilinear:
        if not all(0 < p <= _MOST_VARIABLES and p % 1 == 0 for _, p in powers):
            raise _Unsuited
        factors = [self._columns[column] for column, p in powers for _ in range(int(p))]
        return functools.reduce(self._product, factors, {0: 1})


def _total(terms: Iterable[tuple[Exact, Multilinear]]) -> Multilinear:
    found: Multilinear = {0: 0}
    for factor, polynomial in terms:
        for monomial, coefficient in polynomial.items():
            found[monomial] = found.get(monomial, 0) + factor * coefficient
    return found


class _Row:
    def __init__(self, polynomial: Multilinear, low_variables: int) -> None:
        monomials = np.array(sorted(polynomial, key=lambda m: m % 2**low_variables), np.int64)
        self._coefficients = np.array([polynomial[m] for m in monomials.tolist()], float)[:, None]
        self._high, self._low_variables = monomials[:, None] >> low_variables, low_variables
        self._low, self._starts = np.unique(monomials % 2**low_variables, return_index=True)
        self.error = float(rounding.of_dot_products(abs(self._coefficients).sum(), monomials.size))

    def values(self, high: np.ndarray) -> np.ndarray:
        """The values for every choice of the low variables (rows) and these of the high ones."""
        terms = np.where(self._high & high == self._high, self._coefficients, 0)
        table = np.zeros((2**self._low_variables, high.size))
        table[self._low] = np.add.reduceat(terms, self._starts)
        for bit in range(self._low_variables):
            halves = table.reshape(-1, 2, high.size << bit)
            halves[:, 1] += halves[:, 0]
        return table


class Enumeration(Engine):
    def __init__(self, lifting: Lifting, proposals: Proposals) -> None:
        size, expansion = proposals.problem.size, _Expansion(lifting)
        self._proposals, self._low_variables = proposals, min(size, _LOW_VARIABLES)
        self._objective, *rows = (
            _Row(expansion.of_polynomial(row.polynomial), self._low_variables)
            for row in lifting.given
        )
        self._constraints = [
            (
                row,
                math.nextafter(own.low - row.error, -math.inf),
                math.nextafter(own.high + row.error, math.inf),
            )
            for row, own in zip(rows, lifting.given[1:], strict=True)
        ]
        self._next, self._end = 0, 2 ** (size - self._low_variables)
        self.total_work = _PER_POINT * 2**size * len(lifting.given)

    @classmethod
    def of(cls, lifting: Lifting, proposals: Proposals) -> "Enumeration | None":
        problem = proposals.problem
        is_binary = (problem.lower == 0) & (problem.upper == 1)
        if not (
            len(problem.domain.integers) == problem.size <= _MOST_VARIABLES and is_binary.all()
        ):
            return None
        try:
            return cls(lifting, proposals)
        except (_Unsuited, OverflowError):
            return None

    @property
    def is_open(self) -> bool:
        return self._next < self._end

    @property
    def bound(self) -> float:
        return -np.inf if self.is_open else np.inf

    def step(self) -> None:
        stop = min(self._next + _BLOCK * _BLOCKS_PER_STEP, self._end)
        for start in range(self._next, stop, _BLOCK):
            self._try(np.arange(start, min(start + _BLOCK, stop)))
        self._next, self.work = stop, self.total_work * stop / self._end
        self._proposals.ledger.charge_step(1)

    def _try(self, high: np.ndarray) -> None:
        values, problem = self._objective.values(high), self._proposals.problem
        for row, least, most in self._constraints:
            own = row.values(high)
            values[(own < least) | (own > most)] = np.inf
        low, place = np.unravel_index(values.argmin(), values.shape)
        if (value := values[low, place]) < np.inf:
            bits = (high[place] << self._low_variables | low) >> np.arange(problem.size) & 1
            self._proposals.try_point(bits.astype(problem.dtype), value)
            self._proposals.ledger.close(self, Reason.ROUNDING, value - self._objective.error)
