"""The lifted model under construction: its columns, and the relations between them.

All coefficients are exact fractions, so that no rewriting is rounded. Equal columns are shared.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from jaxopt_bb.lifting import curves, surfaces
from jaxopt_bb.lifting.curves import Curve
from jaxopt_bb.lifting.surfaces import Surface

Exact = Any  # a Fraction or an int, whose arithmetic together mypy cannot follow
Monomial = tuple[tuple[int, Exact], ...]  # columns in order, with their exponents
Polynomial = dict[Monomial, Exact]  # no coefficient is zero; the monomial () is 1
Limit = Any  # exact, or an infinite float

_FEWEST_FACTORS_FOR_LOGARITHMS, _MOST_FACTORINGS = 4, 200


class Form(NamedTuple):
    terms: dict[int, Exact]
    constant: Exact


class Product(NamedTuple):
    left: int
    right: int


class OfCurve(NamedTuple):
    curve: Curve
    operand: int
    shape: float


class Opaque(NamedTuple):
    node: int


class OfSurface(NamedTuple):
    column: int
    surface: Surface
    weights: dict[int, Exact]


class Row(NamedTuple):
    """low <= polynomial <= high. The row of an `owner` matters only where that column does."""

    polynomial: Polynomial
    low: Limit
    high: Limit
    owner: int | None = None


def of_column(column: int, coefficient: Exact = 1) -> Polynomial:
    return {((column, 1),): coefficient}


def constant(value: Exact) -> Polynomial:
    return {(): value} if value else {}


def times(coefficient: Exact, limit: Limit) -> Limit:
    """Python would first make the coefficient a float, which may be zero or overflow."""
    if abs(limit) == math.inf:
        return limit if coefficient > 0 else -limit
    return coefficient * limit


def scaled(polynomial: Polynomial, factor: Exact) -> Polynomial:
    if factor == 1:
        return polynomial
    return {monomial: own * factor for monomial, own in polynomial.items()} if factor else {}


def total(*polynomials: Polynomial) -> Polynomial:
    found: Polynomial = {}
    for polynomial in polynomials:
        for monomial, coefficient in polynomial.items():
            found[monomial] = found[monomial] + coefficient if monomial in found else coefficient
    return {monomial: own for monomial, own in found.items() if own}


def difference(left: Polynomial, right: Polynomial) -> Polynomial:
    return total(left, scaled(right, -1))


def exact(value: float | Exact) -> Exact:
    return int(value) if value == int(value) else Fraction(value)


def limit(value: float) -> Limit:
    return exact(float(value)) if math.isfinite(value) else float(value)


def _end(terms: Iterable[Limit], constant: Exact) -> Limit:
    """The sum of one end of each term. Python cannot add a huge fraction to an infinity."""
    listed = list(terms)
    return next((own for own in listed if abs(own) == math.inf), None) or sum(listed, constant)


class Columns:
    """The columns and rows of a model. The first columns are its variables, with no definition."""

    def __init__(self, lower: Sequence[float], upper: Sequence[float], integers: Any) -> None:
        self.variables = len(lower)
        self.definitions: list[Any] = [None] * self.variables
        self.integers = set(integers)
        self.named: set[int] = set()  # columns that stand for a substituted variable
        self.rows: list[Row] = []
        self.ratios: list[tuple[int, int, int]] = []  # (numerator, quotient, denominator)
        self.factorings: list[tuple[int, int, int]] = []  # other ways to write products
        self.surfaces: list[OfSurface] = []
        self._ranges = {i: (limit(lower[i]), limit(upper[i])) for i in range(self.variables)}
        self._known: dict[Hashable, int] = {}
        self._monomials: list[Monomial] = []

    def _added(self, key: Hashable, definition: Any, is_integer: bool = False) -> int:
        if key not in self._known:
            self._known[key] = len(self.definitions)
            if is_integer:
                self.integers.add(len(self.definitions))
            self.definitions.append(definition)
        return self._known[key]

    def free(self, is_integer: bool) -> int:
        """A column that only rows say anything about."""
        return self._added(object(), None, is_integer)

    def opaque(self, node: int) -> int:
        return self._added(("opaque", node), Opaque(node))

    def product(self, left: int, right: int) -> int:
        if left == right:
            return self.power(left, 2)
        pair = Product(*sorted((left, right)))
        return self._added(("product", pair), pair, {left, right} <= self.integers)

    def curve(self, curve: Curve, operand: int, shape: Exact = 0) -> int:
        is_whole = curve is curves.ABS or (shape > 0 and shape.denominator == 1)
        own = OfCurve(curve, operand, float(shape))
        return self._added(own, own, is_whole and operand in self.integers)

    def power(self, base: int, exponent: Exact) -> int:
        if exponent == 1 or (exponent > 0 and self.is_binary(base)):
            return base
        kind = curves.SQUARE if exponent == 2 else curves.POWER
        return self.curve(curves.ODD_POWER if exponent % 2 == 1 else kind, base, exponent)

    def is_whole(self, polynomial: Polynomial) -> bool:
        return all(
            coefficient.denominator == 1
            and all(c in self.integers and p > 0 and p.denominator == 1 for c, p in monomial)
            for monomial, coefficient in polynomial.items()
        )

    def linear(self, polynomial: Polynomial) -> Form:
        """The polynomial as a linear form, with a column for each monomial."""
        terms: dict[int, Exact] = {}
        for monomial, coefficient in polynomial.items():
            if monomial:
                column = self.monomial(monomial)
                terms[column] = terms[column] + coefficient if column in terms else coefficient
        return Form({c: own for c, own in terms.items() if own}, polynomial.get((), 0))

    def column(self, polynomial: Polynomial) -> int:
        """The column that equals it."""
        if len(polynomial) == 1 and () not in polynomial and 1 in polynomial.values():
            return self.monomial(*polynomial)
        if (key := frozenset(polynomial.items())) not in self._known:
            own = self._added(key, self.linear(polynomial), self.is_whole(polynomial))
            self.rows.append(Row(difference(polynomial, of_column(own)), 0, 0, own))
        return self._known[key]

    def existing(self, polynomial: Polynomial) -> int | None:
        """The column of a sum, if it has one."""
        return self._known.get(frozenset(polynomial.items()))

    def monomial(self, monomial: Monomial) -> int:
        if len(monomial) == 1 and monomial[0][1] == 1:
            return monomial[0][0]
        if monomial not in self._known:
            self._known[monomial] = self._of_factors(monomial)
            self._monomials.append(monomial)
            self._relate_whole(self._known[monomial], monomial)
        return self._known[monomial]

    def add_factorings(self) -> None:
        """Relate each monomial to those with one factor fewer, as x^2 y to x y, for propagation."""
        monomials = {key: self._known[key] for key in self._monomials}
        for monomial, column in monomials.items():
            for factor, exponent in monomial:
                rest = tuple((c, p - (c == factor)) for c, p in monomial if (c, p) != (factor, 1))
                is_new = rest in monomials and self.definitions[column] != Product(
                    *sorted((factor, monomials[rest]))
                )
                if (
                    is_new
                    and exponent >= 1
                    and not self.is_binary(factor)
                    and len(self.factorings) < _MOST_FACTORINGS
                ):
                    self.factorings.append((column, factor, monomials[rest]))

    def _of_factors(self, monomial: Monomial) -> int:
        above = tuple((c, p) for c, p in monomial if p > 0)
        below = tuple((c, -p) for c, p in monomial if p < 0)
        if not (above and below):
            return self._chain(dict(monomial))
        numerator, denominator = self.monomial(above), self.monomial(below)
        reciprocal = self.monomial(tuple((c, -p) for c, p in below))
        quotient = self.product(numerator, reciprocal)
        if all(self.is_positive(c) or self.range(c)[1] < 0 for c, _ in below):
            self.ratios.append((numerator, quotient, denominator))
        return quotient

    def _chain(self, exponents: dict[int, Exact]) -> int:
        factors = []
        for column in list(exponents):
            own = self.definitions[column]
            is_logarithm = isinstance(own, OfCurve) and own.curve is curves.LOG
            if is_logarithm and exponents.get(column) == exponents.get(own.operand) == 1:
                factors.append(self.curve(curves.ENTROPY, own.operand))
                del exponents[column], exponents[own.operand]
        first, *others = [self.power(*pair) for pair in exponents.items()] + factors
        for factor in others:
            first = self.product(first, factor)
        return first

    def _relate_whole(self, column: int, monomial: Monomial) -> None:
        """Add what holds of a monomial as a whole, if no factor is negative."""
        exponents = sorted(p for _, p in monomial)
        if len(monomial) < 2 or not all(self.is_nonnegative(c) for c, _ in monomial):
            return
        if exponents[-2] < 0 and (exponents[-1] < 0 or sum(exponents) >= 1):
            self.surfaces.append(OfSurface(column, surfaces.CONVEX_MONOMIAL, dict(monomial)))
        elif exponents[0] > 0 and sum(exponents) <= 1:
            self.surfaces.append(OfSurface(column, surfaces.CONCAVE_MONOMIAL, dict(monomial)))
        # Logarithms make a long product a sum, and show that an exponential outgrows a power.
        is_long = len(monomial) >= _FEWEST_FACTORS_FOR_LOGARITHMS
        exponentials = {c for c, _ in monomial if self._is_exponential(c)}
        is_open = any(
            self.range(c)[1] == math.inf and self.definitions[c] is None for c, _ in monomial
        )
        if (is_long and all(self.is_positive(c) for c, _ in monomial)) or (
            exponentials and is_open
        ):
            logarithms = [
                self.definitions[c].operand if c in exponentials else self.curve(curves.LOG, c)
                for c, _ in monomial
            ]
            logarithm = total(
                *(of_column(c, p) for c, (_, p) in zip(logarithms, monomial, strict=True))
            )
            alike = self.curve(curves.EXP, self.column(logarithm))
            self.rows.append(Row(difference(of_column(alike), of_column(column)), 0, 0, column))

    def range(self, column: int) -> tuple[Limit, Limit]:
        """Loose bounds, which serve to tell signs."""
        while len(self._ranges) <= column:
            self._ranges[len(self._ranges)] = self._range(self.definitions[len(self._ranges)])
        return self._ranges[column]

    def _range(self, own: Any) -> tuple[Limit, Limit]:
        if isinstance(own, Form):
            ends = [[times(a, end) for end in self._ranges[c]] for c, a in own.terms.items()]
            return _end(map(min, ends), own.constant), _end(map(max, ends), own.constant)
        if isinstance(own, OfCurve) and own.curve is curves.ABS:
            return 0, max(map(abs, self._ranges[own.operand]))
        if isinstance(own, Product):
            is_nonnegative = self._ranges[own.left][0] >= 0 and self._ranges[own.right][0] >= 0
        elif isinstance(own, OfCurve) and own.curve is curves.ODD_POWER:
            is_nonnegative = self._ranges[own.operand][0] >= 0
        else:
            kinds = (curves.SQUARE, curves.POWER, curves.EXP)
            is_nonnegative = isinstance(own, OfCurve) and own.curve in kinds
        return 0 if is_nonnegative else -math.inf, math.inf

    def is_open(self, column: int) -> bool:
        return math.inf in map(abs, self.range(column))

    def is_nonnegative(self, column: int) -> bool:
        return self.range(column)[0] >= 0

    def _is_exponential(self, column: int) -> bool:
        own = self.definitions[column]
        return isinstance(own, OfCurve) and own.curve is curves.EXP

    def is_positive(self, column: int) -> bool:
        return self.range(column)[0] > 0 or self._is_exponential(column)

    def is_binary(self, column: int) -> bool:
        return column in self.integers and 0 <= self.range(column)[0] <= self.range(column)[1] <= 1
