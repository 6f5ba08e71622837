"""Factorizations and triangular systems, written out in scalar operations.

The pivots of an LU factorization would jump with x. But they do not show in a solution or a
determinant, so inside those functions of JAX other ways are open: see `Pivoting`.

Elimination would widen its intervals at every step. So a matrix is first made nearly diagonal, with
the factors that it has at the centre of the box. Every result is sealed: see `preconditioning`.
"""

import enum
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array, xp
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph import reductions
from jaxopt_bb.graph.forms import twins
from jaxopt_bb.graph.forms.preconditioning import CENTRE, MULTIPLIER, SEALED
from jaxopt_bb.graph.lowering import layers
from jaxopt_bb.graph.lowering.builder import Builder, Value
from jaxopt_bb.graph.lowering.plain import Plain, derived
from jaxopt_bb.graph.nodes import ONE, PER_BOX, ZERO, Graph, Nodes
from jaxopt_bb.graph.refusals import NoRuleError
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.matrices import times

MOST_ROWS = 32  # of a matrix that depends on x
MOST_ROWS_BY_MINORS = 5


class Pivoting(enum.Enum):
    NONE = enum.auto()  # tight, but it fails wherever a leading minor may vanish
    CRAMER = enum.auto()  # the matrix stands for its upper factor, which is solved by minors


def _check_size(name: str, matrix: Nodes) -> int:
    if (size := matrix.shape[-1]) > MOST_ROWS or not 0 < size == matrix.shape[-2]:
        raise NoRuleError(
            f"the primitive '{name}' of a matrix that depends on x, unless it is square and has "
            f"at most {MOST_ROWS} rows"
        )
    return size


def _product(graph: Graph, x: Nodes, y: Nodes) -> Nodes:
    """The product of matrices on the last two axes. A triangle's zeros and ones cost nothing."""
    x, y = np.broadcast_arrays(x[..., :, None, :], _transposed(y)[..., None, :, :])
    graph.check_room(x.size)
    terms = np.where(x == ONE, y, x)
    is_used = (x != ZERO) & (y != ZERO)
    is_product = is_used & (x != ONE) & (y != ONE)
    terms[is_product] = graph(ops.MUL, x[is_product], y[is_product])
    terms[~is_used] = ZERO
    # Sums of one length are computed together.
    sums, is_sum = terms.max(axis=-1), is_used.sum(axis=-1) > 1
    sums[is_sum] = graph.total(terms[is_sum])
    return sums


def determinant(graph: Graph, matrix: Nodes) -> Nodes:
    """The determinant by Laplace's expansion, in which each minor is computed once."""
    size = matrix.shape[-1]
    if not size:
        return np.full(matrix.shape[:-2], ONE, np.int32)
    minors = matrix[..., 0, :]
    places: dict[tuple[int, ...], int] = {(k,): k for k in range(size)}
    for row in range(1, size):
        sets = list(itertools.combinations(range(size), row + 1))
        smaller = [[places[own[:k] + own[k + 1 :]] for k in range(row + 1)] for own in sets]
        terms = graph(
            ops.MUL, matrix[..., row, :][..., np.array(sets)], minors[..., np.array(smaller)]
        )
        odd = slice((row + 1) % 2, None, 2)
        terms[..., odd] = graph(ops.NEG, terms[..., odd])
        minors, places = graph.total(terms), {own: k for k, own in enumerate(sets)}
    return minors[..., 0]


def _by_cramer(graph: Graph, matrix: Nodes, right: Nodes) -> Nodes:
    size = matrix.shape[-1]
    others = np.array([np.delete(np.arange(size), k) for k in range(size)]).reshape(size, size - 1)
    adjugate = determinant(graph, matrix[..., others[None, :, :, None], others[:, None, None, :]])
    is_odd = np.add.outer(np.arange(size), np.arange(size)) % 2 == 1
    adjugate = np.where(is_odd, graph(ops.NEG, adjugate), adjugate)
    scale = graph(ops.power(-1), determinant(graph, matrix))[..., None, None]
    return graph(
        twins.UNLESS_FLAWED, graph(ops.MUL, _product(graph, adjugate, right), scale), scale
    )


def _identity(like: Nodes) -> Nodes:
    unit = np.where(np.eye(like.shape[-1], dtype=bool), ONE, ZERO).astype(np.int32)
    return np.broadcast_to(unit, like.shape).copy()


def _transposed(matrix: Nodes) -> Nodes:
    return np.swapaxes(matrix, -1, -2)


def _preconditioner(graph: Graph, matrix: Nodes) -> tuple[Nodes, Nodes]:
    """A lower triangle with a diagonal of ones, and its inverse, which nearly clears the matrix's.

    Any such triangle would be right. So a pivot of zero is harmless, and only leaves its column.
    """
    size, factor = matrix.shape[-1], _identity(matrix)
    both = np.concatenate([graph(CENTRE, matrix), factor], axis=-1)
    for k in range(size - 1):
        rest, columns = slice(k + 1, None), slice(k + 1, size + k + 1)
        factor[..., rest, k] = graph(MULTIPLIER, both[..., rest, k], both[..., k, k, None])
        outer = graph(ops.MUL, factor[..., rest, k, None], both[..., None, k, columns])
        both[..., rest, columns] = graph(ops.SUB, both[..., rest, columns], outer)
    return factor, both[..., size:]


def _sealed(graph: Graph, results: Nodes) -> Nodes:
    sealed, is_per_box = results.copy(), graph.traits[results] & PER_BOX != 0
    sealed[is_per_box] = graph(SEALED, results[is_per_box])
    return sealed


class _Triangle(NamedTuple):
    """A lower triangle T, as a nearly diagonal one, `clearing` @ T."""

    clearing: Nodes
    cleared: Nodes


def _noted(builder: Builder, factor: Nodes, own: _Triangle) -> Nodes:
    """factor @ cleared. A system in it is solved from its parts, which are tighter."""
    whole = _sealed(builder.graph, _product(builder.graph, factor, own.cleared))
    builder.triangles[_key(whole)] = own
    return whole


def _key(lower: Nodes) -> bytes:
    return repr(lower.shape).encode() + lower.astype(np.int32).tobytes()


def lu(builder: Builder, matrix: Nodes, pivoting: Pivoting) -> tuple[Nodes, Nodes]:
    """Both factors in one matrix, and nodes that have no value where those are not right."""
    graph, size = builder.graph, _check_size("lu", matrix)
    if pivoting is not Pivoting.NONE:
        return matrix, matrix
    (lower, left), (upper, right) = (
        _preconditioner(graph, m) for m in (matrix, _transposed(matrix))
    )
    factors = _product(graph, _product(graph, left, matrix), _transposed(right))
    checks, is_below = [matrix.ravel()], np.tri(size, k=-1, dtype=bool)
    for k in range(size):
        rest, scale = slice(k + 1, None), graph(ops.power(-1), factors[..., k, k])
        factors[..., rest, k] = graph(ops.MUL, factors[..., rest, k], scale[..., None])
        outer = graph(ops.MUL, factors[..., rest, k, None], factors[..., None, k, rest])
        factors[..., rest, rest] = graph(ops.SUB, factors[..., rest, rest], outer)
        checks.append(scale.ravel())
    lower = _noted(builder, lower, _Triangle(left, np.where(is_below, factors, _identity(matrix))))
    upper = _noted(builder, upper, _Triangle(right, _transposed(np.where(is_below, ZERO, factors))))
    return np.where(is_below, lower, _transposed(upper)), _sealed(graph, np.concatenate(checks))


def cholesky(builder: Builder, matrix: Nodes) -> Nodes:
    """Cholesky's factor, read from the lower triangle. It has no value unless that is definite."""
    graph, size = builder.graph, _check_size("cholesky", matrix)
    matrix = np.where(np.tri(size, dtype=bool), matrix, _transposed(matrix))
    lower, inverse = _preconditioner(graph, matrix)
    left = _product(graph, _product(graph, inverse, matrix), _transposed(inverse))
    factor = np.full_like(matrix, ZERO)
    for k in range(size):
        pivot, rest = left[..., k, k], slice(k + 1, None)
        factor[..., k, k], scale = graph(ops.MONOTONE["sqrt"], pivot), graph(ops.RSQRT, pivot)
        factor[..., rest, k] = graph(ops.MUL, left[..., rest, k], scale[..., None])
        rows, columns = (k + 1 + own for own in np.tril_indices(size - k - 1))
        outer = reductions.combined(graph, ops.MUL, factor[..., rows, k], factor[..., columns, k])
        left[..., rows, columns] = graph(ops.SUB, left[..., rows, columns], outer)
    rows, columns = np.tril_indices(size)
    factor[..., rows, columns] = graph(
        twins.REQUIRING, factor[..., rows, columns], scale[..., None]
    )
    return _noted(builder, lower, _Triangle(inverse, factor))


def _substituted(graph: Graph, lower: Nodes, right: Nodes) -> Nodes:
    solution = right.copy()
    for k in range(lower.shape[-1]):
        known = (
            _product(graph, lower[..., k : k + 1, :k], solution[..., :k, :])[..., 0, :]
            if k
            else None
        )
        row = right[..., k, :] if known is None else graph(ops.SUB, right[..., k, :], known)
        pivot = lower[..., k, k, None]
        solution[..., k, :] = row if (pivot == ONE).all() else graph(ops.DIV, row, pivot)
    return solution


def _solved(builder: Builder, lower: Nodes, right: Nodes, *, is_transposed: bool) -> Nodes:
    graph = builder.graph
    if (own := builder.triangles.get(_key(lower))) is None:
        clearing = _preconditioner(graph, lower)[1]
        own = _Triangle(clearing, _product(graph, clearing, lower))
    if not is_transposed:
        return _substituted(graph, own.cleared, _product(graph, own.clearing, right))
    backwards = _substituted(graph, _transposed(own.cleared)[..., ::-1, ::-1], right[..., ::-1, :])
    return _product(graph, _transposed(own.clearing), backwards[..., ::-1, :])


def _inverse_and_error(matrix: Array, is_lower: bool, has_unit_diagonal: bool) -> list[Array]:
    """An approximate inverse X of a triangle T, and its error.

    With R = I - X T, the error is (I - R)^-1 R X.
    """
    size = matrix.shape[-1]
    identity, inside = np.eye(size, dtype=matrix.dtype), np.tri(size, dtype=bool)
    inside = inside if is_lower else inside.T
    triangle = xp.where(inside, matrix, 0)
    triangle = xp.where(identity == 1, 1, triangle) if has_unit_diagonal else triangle
    is_regular = xp.isfinite(triangle) & ((identity == 0) | (triangle != 0))
    is_regular = is_regular.all(axis=(-2, -1), keepdims=True)
    triangle = xp.where(is_regular, triangle, identity)
    # LAPACK swaps no rows of an upper triangle, so it cannot take that for singular.
    upper = xp.swapaxes(triangle, -1, -2) if is_lower else triangle
    inverse = xp.linalg.inv(upper)
    inverse = xp.where(inside, xp.swapaxes(inverse, -1, -2) if is_lower else inverse, 0)

    sizes = rounding.size_of_factor(inverse)
    slack = rounding.of_dot_products(
        times(sizes, rounding.size_of_factor(triangle)) + identity, size
    )
    residual = rounding.size_of_factor(
        rounding.up(abs(identity - times(inverse, triangle)) + slack)
    )
    first = rounding.above_sum(times(residual, sizes), size)
    rows = rounding.above_sum(residual.sum(axis=-1, keepdims=True), size)
    is_known = is_regular & (rows.max(axis=-2, keepdims=True) < 0.5)
    error = rounding.up(first + 2 * rows * first.max(axis=-2, keepdims=True), 4)
    is_known = is_known & (error < np.inf)
    return [xp.where(is_known, inverse, 0), xp.where(is_known, error, np.inf)]


def _constant_inverse(
    builder: Builder, matrix: Plain, is_lower: bool, has_unit_diagonal: bool
) -> Nodes:
    """Substitution would widen an interval in every row. One product with this widens it once."""
    graph, types = builder.graph, [(matrix.shape, matrix.dtype)] * 2
    found = derived(
        lambda own: _inverse_and_error(own, is_lower, has_unit_diagonal), [matrix], types
    )
    inside = np.tri(matrix.shape[-1], dtype=bool)
    return np.where(
        inside if is_lower else inside.T, graph(twins.WITHIN, *map(builder.nodes, found)), ZERO
    )


def _dense_solution(
    builder: Builder, matrix: Plain, right: Nodes, kind: tuple[bool, bool], is_transposed: bool
) -> Nodes | None:
    size = matrix.shape[-1]

    def inverses(own: Array) -> list[Array]:
        found = _inverse_and_error(own.reshape(-1, size, size), *kind)
        return [xp.swapaxes(part, -1, -2) if is_transposed else part for part in found]

    if not layers.is_matrix(matrix):
        return None
    x, key = right.reshape(-1, *right.shape[-2:]), ("inverse", kind, is_transposed)
    found = layers.product(builder, matrix, key, inverses, size, x, has_radii=True)
    return None if found is None else found.reshape(right.shape)


def triangular_solve(
    builder: Builder, matrix: Value, right: Nodes, pivoting: Pivoting | None, **params: Any
) -> Nodes:
    graph, is_lower, has_unit_diagonal = builder.graph, params["lower"], params["unit_diagonal"]
    is_transposed = params["transpose_a"] == params["left_side"]

    def turned(nodes: Nodes, turns: bool) -> Nodes:
        return np.swapaxes(nodes, -1, -2) if turns else nodes

    if not right.size:
        return right
    right = turned(right, not params["left_side"])
    if isinstance(matrix, Plain):
        kind = is_lower, has_unit_diagonal
        if (solution := _dense_solution(builder, matrix, right, kind, is_transposed)) is None:
            inverse = _constant_inverse(builder, matrix, *kind)
            solution = _product(graph, turned(inverse, is_transposed), right)
    elif pivoting is Pivoting.CRAMER:
        solution = right if is_lower else _by_cramer(graph, turned(matrix, is_transposed), right)
    else:
        lower = turned(matrix, not is_lower)
        is_inside = np.tri(
            _check_size("triangular_solve", matrix), k=-has_unit_diagonal, dtype=bool
        )
        lower = np.where(is_inside, lower, _identity(lower))
        solution = _solved(builder, lower, right, is_transposed=is_lower == is_transposed)
    return turned(_sealed(graph, solution), not params["left_side"])
