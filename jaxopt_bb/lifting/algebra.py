"""Products, powers and logarithms of polynomials, written so that their structure shows.

Each result equals the operation's value wherever that is a number.
"""

import math
from fractions import Fraction

from jaxopt_bb.lifting import curves, quadratic, surfaces
from jaxopt_bb.lifting.columns import (
    Columns,
    Exact,
    Form,
    Monomial,
    OfCurve,
    OfSurface,
    Polynomial,
    Row,
    constant,
    difference,
    of_column,
    scaled,
    total,
)

HALF = Fraction(1, 2)
# A product with a sum of up to this many terms is kept both multiplied out and as it was written.
_MOST_TERMS_FOR_BOTH = 6
LARGEST_EXPONENT = 64  # of a coefficient that is raised exactly
_MOST_BITS = 8192  # of a product or a power of coefficients, which repeated squares would double
_WHOLE_IN_FLOAT32 = 2**24  # every whole number below this is exact


def _varying(polynomial: Polynomial) -> int:
    return len(polynomial) - (() in polynomial)


def _is_linear(polynomial: Polynomial) -> bool:
    return all(len(monomial) < 2 and all(p == 1 for _, p in monomial) for monomial in polynomial)


def _is_float(number: Exact) -> bool:
    return abs(number) < _WHOLE_IN_FLOAT32 and float(number) == number


def _bits(number: Exact) -> int:
    return max(number.numerator.bit_length(), number.denominator.bit_length())


def is_too_long(x: Polynomial, count: Exact) -> bool:
    """Whether a product of so many such factors may make a column of it, coefficient and all."""
    return max(map(_bits, x.values()), default=0) * count > _MOST_BITS


def normalized(polynomial: Polynomial, *, signed: bool = True) -> tuple[Exact, Polynomial]:
    """A factor and a polynomial whose product it is. Multiples share the second."""
    if not _varying(polynomial):
        return 1, polynomial
    factor = polynomial[min(filter(None, polynomial))]
    factor = factor if signed else abs(factor)
    return factor, polynomial if factor == 1 else scaled(polynomial, 1 / Fraction(factor))


def _as_term(columns: Columns, x: Polynomial, *, signed: bool = True) -> tuple[Exact, Monomial]:
    if len(x) == 1:
        ((monomial, coefficient),) = x.items()
        return coefficient, monomial
    factor, rest = (1, x) if not signed and columns.is_whole(x) else normalized(x, signed=signed)
    return factor, ((columns.column(rest), 1),)


def _merged(columns: Columns, left: Monomial, right: Monomial) -> Monomial:
    exponents = dict(left)
    for column, exponent in right:
        if column not in exponents:
            exponents[column] = exponent
            continue
        both = exponents[column] + exponent
        is_whole = exponent.denominator == exponents[column].denominator == 1
        if not (_is_float(both) and (is_whole or columns.is_nonnegative(column))):
            pair = columns.product(columns.monomial(left), columns.monomial(right))
            return ((pair, 1),)
        exponents[column] = 1 if both > 0 and columns.is_binary(column) else both
    return tuple(sorted(pair for pair in exponents.items() if pair[1]))


def _multiplied_out(columns: Columns, x: Polynomial, y: Polynomial) -> Polynomial:
    return total(*({_merged(columns, m, n): a * b} for m, a in x.items() for n, b in y.items()))


def _factored(columns: Columns, x: Polynomial, y: Polynomial) -> Polynomial:
    (a, left), (b, right) = _as_term(columns, x), _as_term(columns, y)
    return {_merged(columns, left, right): a * b}


def product(columns: Columns, x: Polynomial, y: Polynomial) -> Polynomial:
    """A single term is multiplied into a sum, which gives tighter planes and shows quadratics."""
    x, y = sorted((x, y), key=lambda own: (_varying(own), len(own)))
    if not _varying(x):
        return scaled(y, x.get((), 0))
    if sum(max(map(_bits, factor.values())) for factor in (x, y)) > _MOST_BITS:
        return of_column(columns.product(columns.column(x), columns.column(y)))
    if len(y) == 1:
        return _factored(columns, x, y)
    are_linear = _is_linear(x) and _is_linear(y)
    is_factor = len(x) == 1 and all(p > 0 for monomial in x for _, p in monomial)
    is_small = _varying(y) <= _MOST_TERMS_FOR_BOTH
    if are_linear and len(x) == len(y) and normalized(x)[1] == normalized(y)[1]:
        return _factored(columns, x, y)
    if is_factor or (are_linear and _varying(x) == 1):
        expanded = _multiplied_out(columns, x, y)
        if is_small and _varying(y) > 1 and are_linear:
            columns.rows.append(Row(difference(expanded, _factored(columns, x, y)), 0, 0))
        return expanded
    return _factored(columns, x, y)


def power(columns: Columns, x: Polynomial, exponent: Exact) -> Polynomial:
    """The exponent is a floating-point number, and not zero."""
    is_whole = exponent.denominator == 1
    if exponent == 1:
        return x
    # The sign of a zero decides that of a pole, so a divisor or an odd power keeps its base's.
    is_odd = exponent % 2 == 1
    if is_odd and len(x) == 1 and min(x.values()) < 0:
        return scaled(power(columns, scaled(x, -1), exponent), -1)
    if x and is_whole and abs(exponent) <= LARGEST_EXPONENT:
        factor, monomial = _as_term(columns, x, signed=exponent > 0 and not is_odd)
        is_short = _bits(factor) * abs(exponent) <= _MOST_BITS
        if (
            is_short
            and all(_is_float(p * exponent) for _, p in monomial)
            and all(p.denominator == 1 or columns.is_nonnegative(c) for c, p in monomial)
        ):
            return {tuple((c, p * exponent) for c, p in monomial): Fraction(factor) ** exponent}
    elif len(x) == 1 and _varying(x) and 1 in x.values():
        (monomial,) = x
        if all(columns.is_nonnegative(c) and _is_float(p * exponent) for c, p in monomial):
            return {tuple((c, p * exponent) for c, p in monomial): 1}
    raised = ((columns.column(x), exponent),)
    if exponent == HALF and (weights := quadratic.as_norm(columns, x)):
        columns.surfaces.append(OfSurface(columns.monomial(raised), surfaces.NORM, weights))
    return {raised: 1}


def curve(columns: Columns, kind: curves.Curve, x: Polynomial) -> Polynomial:
    return of_column(columns.curve(kind, columns.column(x)))


def absolute(columns: Columns, x: Polynomial) -> Polynomial:
    if not _varying(x):
        return constant(abs(x.get((), 0)))
    if all(a > 0 and all(columns.is_nonnegative(c) for c, _ in m) for m, a in x.items()):
        return x
    factor, rest = normalized(x)
    return scaled(curve(columns, curves.ABS, rest), abs(factor))


def maximum(columns: Columns, x: Polynomial, y: Polynomial) -> Polynomial:
    distance = absolute(columns, difference(x, y))
    found = scaled(total(x, y, distance), HALF)
    if _operand(columns, min(distance, default=()), curves.ABS) is not None and len(distance) == 1:
        # The planes of the absolute value imply these, but propagation would not see them.
        owner = columns.monomial(*distance)
        columns.rows += [Row(difference(own, found), -math.inf, 0, owner) for own in (x, y)]
    return found


def _operand(columns: Columns, monomial: Monomial, kind: curves.Curve) -> Polynomial | None:
    """The argument, if the monomial is just a curve of this kind."""
    own = columns.definitions[monomial[0][0]] if len(monomial) == 1 else None
    if not (isinstance(own, OfCurve) and own.curve is kind and monomial[0][1] == 1):
        return None
    if not isinstance(form := columns.definitions[own.operand], Form):
        return of_column(own.operand)
    return total(constant(form.constant), *(of_column(*term) for term in form.terms.items()))


def _log_sum_exp(columns: Columns, terms: list[tuple[Exact, Polynomial]]) -> Polynomial:
    """log(sum(weight * exp(exponent))), without the shift that guards against overflow."""
    first, last = sorted((exponent for _, exponent in terms), key=len)[:: len(terms) - 1]
    if len(terms) == 2 and terms[0][0] == terms[1][0] and not first and len(last) == 1:
        # log(1 + exp(-|x|)) is log(1 + exp(x)) - max(x, 0).
        ((monomial, factor),) = last.items()
        if factor < 0 and (inner := _operand(columns, monomial, curves.ABS)) is not None:
            x = scaled(inner, -factor)
            smooth = _log_sum_exp(columns, [(terms[0][0], {}), (terms[0][0], x)])
            return total(smooth, scaled(difference(last, x), HALF))
    shift = _common_part([exponent for _, exponent in terms])
    weights: dict[int, Exact] = {}
    for weight, exponent in terms:
        column = columns.column(difference(exponent, shift))
        weights[column] = weights.get(column, 0) + weight
    inner = total(*(of_column(columns.curve(curves.EXP, c), w) for c, w in weights.items()))
    logarithm = columns.curve(curves.LOG, columns.column(inner))
    columns.surfaces.append(OfSurface(logarithm, surfaces.LOG_SUM_EXP, weights))
    return total(shift, of_column(logarithm))


def _common_part(polynomials: list[Polynomial]) -> Polynomial:
    first, *others = polynomials
    return {m: a for m, a in first.items() if m and all(own.get(m) == a for own in others)}


def logarithm(columns: Columns, x: Polynomial) -> Polynomial:
    if len(x) == 1 and _varying(x):
        ((monomial, factor),) = x.items()
        if factor > 0 and all(columns.is_nonnegative(c) for c, _ in monomial):
            parts = [scaled(curve(columns, curves.LOG, of_column(c)), p) for c, p in monomial]
            return total(*parts, {} if factor == 1 else curve(columns, curves.LOG, {(): factor}))
    exponents = [_operand(columns, monomial, curves.EXP) if monomial else {} for monomial in x]
    terms = [(w, e) for w, e in zip(x.values(), exponents, strict=True) if w > 0 and e is not None]
    if len(terms) == len(x) > 1:
        return _log_sum_exp(columns, terms)
    return curve(columns, curves.LOG, x)
