"""The lifted model as arrays, which NumPy reads or compiled code takes as inputs."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.arrays.host import Array
from jaxopt_bb.arrays.pytrees import pytree, static
from jaxopt_bb.arrays.segments import Segments
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.intervals.rounding import ordinary_range
from jaxopt_bb.lifting import curves
from jaxopt_bb.lifting.columns import Columns, Limit, OfCurve, Opaque, Product
from jaxopt_bb.lifting.curves import Curve
from jaxopt_bb.lifting.sides import ABOVE, BELOW, LinearRow, Sides
from jaxopt_bb.lifting.surfaces import Surface


class OutOfRangeError(ArithmeticError):
    """A coefficient is too large or too small for the rules, which do not expect overflow."""


class Linear(NamedTuple):
    """Rows with low <= coefficients . columns <= high. Coefficients are rounded to nearest."""

    rows: Segments
    columns: Array
    coefficients: Array  # like the limits, with a last axis for the lanes
    low: Array
    high: Array


class Inequalities(NamedTuple):
    """Rows with sizes . ends <= high, where an end is a column or, past all those, its negative."""

    rows: Segments
    ends: Array
    opposite: Segments  # the other end of each entry's column
    sizes: Array
    high: Array


class Products(NamedTuple):
    """result = left * right."""

    result: Array
    left: Array
    right: Array
    ends: Segments  # the lower ends of all three in turn, and then their negated upper ends
    # Which products need planes, and whether below (1) or above (-1).
    relaxed: Array
    side: Array


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    """result = curve(operand)."""

    result: Array
    operand: Array
    shape: Array
    ends: Segments
    # Which curves need lines, and on which side, as for products.
    with_tangents: Array
    tangent_side: Array
    with_secant: Array
    secant_side: Array
    curve: Curve = static()


class Surfaces(NamedTuple):
    result: Array
    operands: Array
    weights: Array
    owners: Segments
    surface: Surface


class Lifted(NamedTuple):
    """The variables are its first columns."""

    is_integer: Array
    objective: Array  # the column that is at least the objective
    limited: Array  # the columns of the constraints, if their limits were not known
    inequalities: Inequalities
    products: Products
    curves: tuple[Curves, ...]
    opaque_columns: Array
    opaque: Enclosure | None
    linear: Linear  # the rows that the linear relaxation needs
    surfaces: tuple[Surfaces, ...]

    @property
    def size(self) -> int:
        return len(self.is_integer)


def _indices(values: Any) -> np.ndarray:
    return np.array(values, np.intp)


def _numbers(values: Sequence[Any], dtype: np.dtype) -> np.ndarray:
    """As a column."""
    return np.array([float(value) for value in values]).astype(dtype)[:, None]


def _coefficients(values: Sequence[Any], dtype: np.dtype) -> np.ndarray:
    numbers, (least, most) = _numbers(values, dtype), ordinary_range(dtype)
    if not ((abs(numbers) >= least) & (abs(numbers) <= most)).all():
        raise OutOfRangeError
    return numbers


def _at_least(limits: Sequence[Limit], dtype: np.dtype) -> np.ndarray:
    """Rounded up."""
    numbers = _numbers(limits, dtype)
    is_short = [near < limit for near, limit in zip(numbers[:, 0].tolist(), limits, strict=True)]
    raised = np.maximum(np.nextafter(numbers, np.inf), numbers + np.finfo(dtype).tiny)
    return np.where(np.array(is_short, bool)[:, None], raised, numbers)


def _entries(rows: Sequence[LinearRow], dtype: np.dtype) -> tuple[Segments, Array, Array]:
    owners = np.repeat(np.arange(len(rows)), [len(row.terms) for row in rows])
    columns = _indices([column for row in rows for column in row.terms])
    coefficients = _coefficients([a for row in rows for a in row.terms.values()], dtype)
    return Segments.of(owners, len(rows)), columns, coefficients


def _linear(rows: Sequence[LinearRow], dtype: np.dtype) -> Linear:
    low = -_at_least([-row.low for row in rows], dtype)
    return Linear(*_entries(rows, dtype), low, _at_least([row.high for row in rows], dtype))


def _inequalities(rows: Linear, size: int) -> Inequalities:
    owners, count = rows.rows.owners, len(rows.low)
    high = np.concatenate([rows.high, -rows.low])
    is_used, owners = high[:, 0] < math.inf, np.concatenate([owners, owners + count])
    entries = is_used[owners]
    coefficients = np.concatenate([rows.coefficients, -rows.coefficients])[entries]
    ends = np.tile(rows.columns, 2)[entries] + size * (coefficients[:, 0] < 0)
    return Inequalities(
        Segments.of((np.cumsum(is_used) - 1)[owners[entries]], int(is_used.sum())),
        ends,
        Segments.of((ends + size) % (2 * size), 2 * size),
        abs(coefficients),
        high[is_used],
    )


def _ends(size: int, *columns: np.ndarray) -> Segments:
    return Segments.of(np.concatenate([*columns, *(own + size for own in columns)]), 2 * size)


def _sided(pairs: list[tuple[int, int]], dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    return _indices([pair[0] for pair in pairs]), _numbers([pair[1] for pair in pairs], dtype)


def _products(columns: Columns, sides: Sides, dtype: np.dtype) -> Products:
    triples = [(c, *own) for c, own in enumerate(columns.definitions) if isinstance(own, Product)]
    needs = [sides.of(column) for column, _, _ in triples]
    needs += [[-side for side in sides.of(quotient)] for _, quotient, _ in columns.ratios]
    result, left, right = _indices(triples + columns.ratios + columns.factorings).reshape(-1, 3).T
    pairs = [(i, side) for i, own in enumerate(needs) for side in own]
    ends = _ends(len(columns.definitions), result, left, right)
    return Products(result, left, right, ends, *_sided(pairs, dtype))


def _bends(columns: Columns, own: OfCurve) -> tuple[int, ...]:
    """The sides on which the curve can have tangents."""
    if own.curve is curves.LOG or (own.curve is curves.POWER and 0 < own.shape < 1):
        return (ABOVE,)
    changes = own.curve is curves.ODD_POWER and not columns.is_nonnegative(own.operand)
    return (BELOW, ABOVE) if changes or own.curve in curves.WINDING else (BELOW,)


def _curves(columns: Columns, sides: Sides, dtype: np.dtype) -> tuple[Curves, ...]:
    kinds: dict[Curve, list[tuple[int, OfCurve]]] = {}
    for column, own in enumerate(columns.definitions):
        if isinstance(own, OfCurve):
            kinds.setdefault(own.curve, []).append((column, own))
    groups = []
    for curve, members in kinds.items():
        result, operand = _indices([(column, own.operand) for column, own in members]).T
        shape = _numbers([own.shape for _, own in members], dtype)
        if shape[:, 0].tolist() != [own.shape for _, own in members]:
            raise OutOfRangeError
        needs = [
            (i, side, _bends(columns, own))
            for i, (column, own) in enumerate(members)
            for side in sides.of(column)
        ]
        tangents = _sided([(i, side) for i, side, bends in needs if side in bends], dtype)
        secants = _sided([(i, side) for i, side, bends in needs if -side in bends], dtype)
        ends = _ends(len(columns.definitions), result, operand)
        groups.append(Curves(result, operand, shape, ends, *tangents, *secants, curve))
    return tuple(groups)


def _surfaces(columns: Columns, sides: Sides, dtype: np.dtype) -> tuple[Surfaces, ...]:
    kinds: dict[Surface, dict[int, Any]] = {}
    for own in columns.surfaces:
        if own.surface.side in sides.of(own.column):
            kinds.setdefault(own.surface, {})[own.column] = own.weights
    groups = []
    for surface, members in kinds.items():
        rows = [LinearRow(weights, 0, 0, None) for weights in members.values()]
        owners, operands, weights = _entries(rows, dtype)
        groups.append(Surfaces(_indices(list(members)), operands, weights, owners, surface))
    return tuple(groups)


def as_arrays(
    columns: Columns,
    rows: list[LinearRow],
    outputs: tuple[int, list[int]],
    enclosure: Enclosure,
    dtype: np.dtype,
) -> Lifted:
    """`outputs` are the columns of the objective and of the constraints with unknown limits."""
    (objective, limited), size = outputs, len(columns.definitions)
    sides = Sides(columns, rows, limited)
    opaque = {c: own.node for c, own in enumerate(columns.definitions) if isinstance(own, Opaque)}
    return Lifted(
        np.isin(np.arange(size), list(columns.integers))[:, None],
        _indices(objective),
        _indices(limited),
        _inequalities(_linear(rows, dtype), size),
        _products(columns, sides, dtype),
        _curves(columns, sides, dtype),
        _indices(list(opaque)),
        enclosure.of_nodes(tuple(opaque.values())) if opaque else None,
        _linear(sides.rows, dtype),
        _surfaces(columns, sides, dtype),
    )
