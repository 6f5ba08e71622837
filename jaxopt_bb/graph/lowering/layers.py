"""Lower products with given matrices to dense nodes, in the functions where that pays.

Those are networks, kernel methods, and whatever has a very large matrix. Elsewhere a product is
written out in scalars, which presolve, decomposition and the bounds for fits can look into.
"""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from jaxopt_bb.graph import dense, reductions
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.loops import RESULT, Loop
from jaxopt_bb.graph.lowering.builder import Builder, Value
from jaxopt_bb.graph.lowering.plain import Plain, derived
from jaxopt_bb.graph.nodes import VARIES, Graph, Leaf, Nodes

FLOATS = (np.float32, np.float64)
_MANY_PRODUCTS, _MOST_ALGEBRAIC_PRODUCTS = 2**17, 2**14
# A layer has at least this many neurons. One that feeds a single output has the second number.
_NARROWEST_LAYER, _NARROWEST_LAST_LAYER = 8, 16
_FEATURES_PER_VARIABLE = 2  # of a kernel method
_MOST_MATRICES = 16  # in a batch of them, each of which becomes a node
_POLYNOMIAL = {ops.ADD, ops.SUB, ops.SUM, ops.NEG, ops.MUL, ops.DIV, RESULT}
_OF_NEURONS = {*ops.KINKS, ops.SELECT, *ops.SIGMOIDS}


class IsDenseError(Exception):
    """The function is to be lowered again, with dense nodes."""


def _is_activation(operation: Any) -> bool:
    return not (
        isinstance(operation, Leaf | dense.Dense)
        or operation in _POLYNOMIAL
        or getattr(operation, "exponent", None)
        or getattr(operation, "name", "").startswith("cast")
    )


def _last_activation(graph: Graph, x: Nodes) -> int | None:
    """The node of an activation that x reads, and that is nearest to it, if there is one."""
    is_activation, front = np.array(list(map(_is_activation, graph.operations))), x.ravel()
    if not is_activation.any():
        return None
    seen = np.zeros(graph.size, bool)
    while (front := np.unique(front[~seen[front] & (graph.traits[front] & VARIES != 0)])).size:
        if (found := front[is_activation[graph.code[front]]]).size:
            return int(found.max())
        seen[front], front = True, graph.all_operands(front)
    return None


def _calls_for_dense(builder: Builder, rows: int, x: Nodes) -> bool:
    """For a product that is about to be written out. `x` is [..., column, vector]."""
    graph, columns = builder.graph, x.shape[-2]
    if rows * x.size >= _MANY_PRODUCTS and min(rows, columns) >= _NARROWEST_LAYER:
        return True
    is_wide, first_layer = rows * x.shape[-1] >= _NARROWEST_LAYER, builder.first_layer
    if is_wide:
        builder.first_layer = min(first_layer, graph.size)
    has_room = columns >= (_NARROWEST_LAYER if is_wide else _NARROWEST_LAST_LAYER)
    if not has_room or (activation := _last_activation(graph, x)) is None:
        return False
    if not is_wide:
        # A weighted sum of logarithms, say, is a likelihood, which other bounds know better.
        last = graph.operations[graph.code[activation]]
        read = graph.operations if isinstance(last, Loop) else [last]
        return first_layer < activation and not _OF_NEURONS.isdisjoint(read)
    is_kernel = rows >= _NARROWEST_LAYER and columns >= _FEATURES_PER_VARIABLE * builder.variables
    return first_layer < activation or is_kernel


def _is_algebraic(builder: Builder, rows: int, x: Nodes) -> bool:
    """Whether it may be a linear constraint beside a network, whose ties only scalars decide."""
    is_small = builder.is_in_constraints and rows * x.size <= _MOST_ALGEBRAIC_PRODUCTS
    return is_small and _last_activation(builder.graph, x) is None


def is_matrix(value: Value) -> bool:
    """Whether it is given, real, and the same in every step of a loop."""
    return (
        isinstance(value, Plain)
        and value.dtype in FLOATS
        and not value.depth
        and math.prod(value.shape) > 1
    )


def product(
    builder: Builder,
    weights: Plain,
    arrangement: Hashable,
    arrange: Callable[[Any], list[Any]],
    rows: int,
    x: Nodes,
    *,
    has_radii: bool = False,
) -> Nodes | None:
    """The products [matrix, row, vector] with x [matrix, column, vector]; None for scalars.

    `arrange` turns the weights into [matrix, row, column], followed by any radii of those.
    """
    if len(x) > _MOST_MATRICES or not (x.size and rows):
        return None
    if not builder.is_dense:
        if _calls_for_dense(builder, rows, x):
            raise IsDenseError
        return None
    if _is_algebraic(builder, rows, x):
        return None
    if (key := (weights, arrangement)) not in builder.matrix_numbers:
        builder.uses_float64 |= weights.dtype == np.float64
        types = [((rows, x.shape[1]), weights.dtype)] * (len(x) * (1 + has_radii))
        parts = derived(lambda own: [m for part in arrange(own) for m in part], [weights], types)
        builder.matrix_numbers[key] = [builder.matrix(*parts[k :: len(x)]) for k in range(len(x))]
    pairs = zip(builder.matrix_numbers[key], x, strict=True)
    return np.stack([dense.multiplied(builder.graph, number, rows, own) for number, own in pairs])


def dot(builder: Builder, x: Value, y: Value, dimension_numbers: Any) -> Nodes | None:
    """`dot_general`, if it becomes dense."""
    side = int(isinstance(y, Plain))
    weights, nodes = (x, y)[side], (y, x)[side]
    if not (isinstance(weights, Plain) and is_matrix(weights)) or isinstance(nodes, Plain):
        return None
    (summed, batch), (their_summed, their_batch) = (
        [tuple(pair[k]) for pair in dimension_numbers] for k in (side, 1 - side)
    )
    free = tuple(a for a in range(len(weights.shape)) if a not in (*summed, *batch))
    their_free = tuple(a for a in range(nodes.ndim) if a not in (*their_summed, *their_batch))
    shapes = [[weights.shape[axis] for axis in axes] for axes in (batch, free, summed)]
    matrices, rows, columns = map(math.prod, shapes)
    vectors = [nodes.shape[axis] for axis in their_free]
    if columns < 2:
        return None
    found = product(
        builder,
        weights,
        (batch, free, summed),
        lambda own: [own.transpose(*batch, *free, *summed).reshape(matrices, rows, columns)],
        rows,
        nodes.transpose(*their_batch, *their_summed, *their_free).reshape(
            matrices, columns, math.prod(vectors)
        ),
    )
    if found is None:
        return None
    if side:
        return found.swapaxes(1, 2).reshape((*shapes[0], *vectors, *shapes[1]))
    return found.reshape((*shapes[0], *shapes[1], *vectors))


def convolved(builder: Builder, x: Value, kernel: Value, **params: Any) -> Nodes | None:
    """`conv_general_dilated`, if it becomes dense: the kernel multiplies every window."""
    if isinstance(x, Plain) or not is_matrix(kernel):
        return None
    _, of_kernel, of_result = params["dimension_numbers"]
    windows = reductions.windows_under(x, kernel.shape, **params)
    builder.graph.check_room(windows.size // 2)
    summed = (1, *range(x.ndim, windows.ndim)), of_kernel[1:]
    found = dot(builder, windows, kernel, (summed, ((), ())))
    return None if found is None else np.moveaxis(found, -1, 1).transpose(np.argsort(of_result))
