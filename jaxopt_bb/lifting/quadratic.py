"""Write a convex or concave quadratic form as squares, whose tangents show its convexity.

The factors are computed in floating point. What they miss of the form is bounded, and charged to
the squares of its variables.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxopt_bb.intervals import rounding
from jaxopt_bb.lifting.columns import (
    Columns,
    Exact,
    Form,
    Monomial,
    Opaque,
    Polynomial,
    constant,
    exact,
    of_column,
    scaled,
    total,
)

# An eigenvalue, or a pivot, counts as zero up to this share of the largest.
_NEGLIGIBLE = 1e-11
# This share of the least eigenvalue stays on the squares of the variables, where it bounds them.
_SHARE_ON_DIAGONAL = 0.5
# A convex form of more variables gains too little from the planes of its products to keep them.
_MOST_VARIABLES_WITH_PRODUCTS = 4
# Multiplying out takes some 10 microseconds for each product of two terms. It is worth more of
# them on an open side, which may have no bound otherwise.
_MOST_PRODUCTS_OF_TERMS, _MOST_PRODUCTS_IF_OPEN = 2_000, 200_000


class Squares(NamedTuple):
    """A lower bound on a polynomial."""

    polynomial: Polynomial
    suffices: bool  # it is convex and exact but for rounding, and much the smaller of the two


def _pair(monomial: Monomial) -> tuple[int, int] | None:
    exponents = [p for _, p in monomial]
    return (monomial[0][0], monomial[-1][0]) if exponents in ([2], [1, 1]) else None


def _pairs(columns: Columns, polynomial: Polynomial) -> dict[Monomial, tuple[int, int]]:
    """The quadratic terms, each with its two factors."""
    pairs = {m: pair for m in polynomial if (pair := _pair(m))}
    # An opaque column is often a parameter, whose product with a variable is a linear term.
    return {
        m: pair
        for m, pair in pairs.items()
        if not any(isinstance(columns.definitions[c], Opaque) for c in pair)
    }


def _blocks(columns: Columns, polynomial: Polynomial) -> Iterator[dict[Monomial, tuple[int, int]]]:
    """The quadratic terms, in groups that share no columns. Lone squares are left out."""
    pairs = _pairs(columns, polynomial)
    groups: dict[int, set[int]] = {}
    for i, j in pairs.values():
        if i != j and j not in groups.get(i, ()):
            joined = groups.get(i, {i}) | groups.get(j, {j})
            groups |= dict.fromkeys(joined, joined)
    blocks: dict[int, dict[Monomial, tuple[int, int]]] = {}
    for monomial, pair in pairs.items():
        if pair[0] in groups:
            blocks.setdefault(id(groups[pair[0]]), {})[monomial] = pair
    return iter(blocks.values())


def _pivoted(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights and rows such that the matrix is about rows' diag(weights) rows."""
    rest, floor = matrix.copy(), _NEGLIGIBLE * np.abs(matrix).max()
    weights, rows = [], []
    while np.abs(rest.diagonal()).max() > floor:
        pivot = np.abs(rest.diagonal()).argmax()
        weights.append(rest[pivot, pivot])
        rows.append(rest[pivot] / weights[-1])
        rest -= weights[-1] * np.outer(rows[-1], rows[-1])
        rest[pivot] = rest[:, pivot] = 0
    return np.array(weights), np.reshape(rows, (len(rows), len(matrix)))


def _squares_below(columns: Columns, variables: list[int], matrix: np.ndarray) -> Squares | None:
    """None unless the matrix is semidefinite."""
    if not (matrix.diagonal().min() > 0 or matrix.diagonal().max() < 0):
        return None
    sign = np.sign(matrix[0, 0])
    # In units of the diagonal, so that the variables' own units do not matter.
    units = 2.0 ** np.round(np.log2(np.abs(matrix.diagonal())) / 2)
    matrix = matrix / units / units[:, None]
    least = np.linalg.eigvalsh(sign * matrix)[0]
    if least < -_NEGLIGIBLE * len(matrix):
        return None
    shift = _SHARE_ON_DIAGONAL * least if sign > 0 and least > _NEGLIGIBLE else 0
    weights, rows = _pivoted(matrix - shift * np.eye(len(matrix)))
    missed = matrix - rows.T @ (weights[:, None] * rows)
    sizes = np.abs(matrix) + np.abs(rows).T @ np.abs(weights[:, None] * rows)
    doubt = rounding.of_dot_products(sizes, len(matrix))
    # Gershgorin's discs bound what is missed from below.
    radii = (np.abs(missed - np.diag(missed.diagonal())) + doubt).sum(axis=1)
    diagonal = missed.diagonal() - radii - rounding.of_dot_products(radii, len(matrix))
    parts: list[Polynomial] = [
        {((c, 2),): exact(own)}
        for c, own in zip(variables, (diagonal * units**2).tolist(), strict=True)
    ]
    for weight, row in zip(weights.tolist(), rows, strict=True):
        unit = float(units[np.abs(row).argmax()])
        entries = zip(variables, (row * units / unit).tolist(), strict=True)
        form = columns.column(total(*(of_column(c, exact(a)) for c, a in entries)))
        parts.append({((form, 2),): exact(weight * unit**2)})
    return Squares(total(*parts), sign > 0 and len(matrix) > _MOST_VARIABLES_WITH_PRODUCTS)


def _factored(columns: Columns, polynomial: Polynomial) -> tuple[list[Squares], Polynomial]:
    """Squares below each semidefinite form, and the other terms."""
    rest, found = dict(polynomial), []
    for block in _blocks(columns, polynomial):
        variables = sorted({column for pair in block.values() for column in pair})
        if len(block) < 2 * len(variables) - 1:
            continue  # A square is missing.
        place, half = {c: i for i, c in enumerate(variables)}, np.zeros((len(variables),) * 2)
        for monomial, (i, j) in block.items():
            half[place[i], place[j]] = polynomial[monomial] / 2
        if (squares := _squares_below(columns, variables, half + half.T)) is not None:
            found.append(squares)
            rest = {monomial: own for monomial, own in rest.items() if monomial not in block}
    return found, rest


def _written_out(columns: Columns, column: int) -> Polynomial:
    """The column in terms of others that are no sums."""
    if not isinstance(form := columns.definitions[column], Form):
        return of_column(column)
    terms = (scaled(_written_out(columns, c), a) for c, a in form.terms.items())
    return total(constant(form.constant), *terms)


def _product(left: Monomial, right: Monomial) -> Monomial:
    """Of two monomials that are each a column or 1."""
    return ((left[0][0], 2),) if left and left == right else tuple(sorted(left + right))


def _are_convex(columns: Columns, polynomial: Polynomial) -> bool:
    """Whether each quadratic term is so by itself."""
    return all(i == j and polynomial[m] > 0 for m, (i, j) in _pairs(columns, polynomial).items())


def _multiplied_out(columns: Columns, polynomial: Polynomial) -> Polynomial | None:
    """The polynomial with its squares and products of sums multiplied out, if that may help.

    (x - 1)^2 + (y - 1)^2 + x y is convex, but only x^2 + y^2 + x y shows it.
    """
    pairs = _pairs(columns, polynomial)
    factors = {column for pair in pairs.values() for column in pair}
    if not any(isinstance(columns.definitions[column], Form) for column in factors):
        return None
    sums = {column: _written_out(columns, column) for column in factors}
    most = _MOST_PRODUCTS_IF_OPEN if any(map(columns.is_open, factors)) else _MOST_PRODUCTS_OF_TERMS
    if sum(len(sums[i]) * len(sums[j]) for i, j in pairs.values()) > most:
        return None
    products = (
        {_product(left, right): polynomial[monomial] * a * b}
        for monomial, (i, j) in pairs.items()
        for left, a in sums[i].items()
        for right, b in sums[j].items()
    )
    return total({m: a for m, a in polynomial.items() if m not in pairs}, *products)


def _of_expansion(columns: Columns, polynomial: Polynomial) -> Squares | None:
    """Squares below the polynomial, if multiplying it out shows its quadratic part to be convex."""
    expanded = _multiplied_out(columns, polynomial)
    if expanded is None or not (pairs := _pairs(columns, expanded)):
        return None
    squared = {i for m, (i, j) in pairs.items() if i == j and expanded[m] > 0}
    if not all(squared.issuperset(pair) for pair in pairs.values()):
        return None
    found, rest = _factored(columns, expanded)
    if not _are_convex(columns, rest):
        return None
    return Squares(total(rest, *(squares.polynomial for squares in found)), suffices=False)


def squares_below(columns: Columns, polynomial: Polynomial) -> Squares | None:
    """The polynomial with each semidefinite form replaced by squares; None if it has none."""
    found, rest = _factored(columns, polynomial)
    # A form that is concave by itself may be a part of a convex whole too.
    rest_and_squares = {
        m: a for m, a in polynomial.items() if m in rest or [p for _, p in m] == [2]
    }
    is_undecided = not any(_are_convex(columns, scaled(rest_and_squares, sign)) for sign in (1, -1))
    if is_undecided and (squares := _of_expansion(columns, polynomial)):
        return squares
    if not found:
        return None
    parts = (squares.polynomial for squares in found)
    return Squares(total(rest, *parts), all(squares.suffices for squares in found))


def as_norm(columns: Columns, polynomial: Polynomial) -> dict[int, Exact] | None:
    """Columns with positive weights, whose weighted squares add up to at most the polynomial."""
    if squares := squares_below(columns, polynomial):
        polynomial = squares.polynomial
    is_sum_of_squares = all([p for _, p in monomial] in ([], [2]) for monomial in polynomial)
    if not (is_sum_of_squares and polynomial and min(polynomial.values()) > 0):
        return None
    return {m[0][0] if m else columns.column({(): 1}): own for m, own in polynomial.items()}
