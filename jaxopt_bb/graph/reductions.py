"""Operations on whole arrays of nodes, built from scalar ones in few levels."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.groups import runs
from jaxopt_bb.graph.lowering import moves
from jaxopt_bb.graph.nodes import ZERO, Graph, Nodes
from jaxopt_bb.graph.operations import Operation
from jaxopt_bb.graph.refusals import NoRuleError


def unless_same(graph: Graph, x: Nodes, y: Nodes, operation: Operation, same: Operation) -> Nodes:
    """The operation on x and y, but `same` on x where they are one node. That is tighter."""
    graph.check_room(math.prod(np.broadcast_shapes(x.shape, y.shape)))
    if not (is_same := x == y).any():
        return graph(operation, x, y)
    (x, y), result = np.broadcast_arrays(x, y), np.empty(is_same.shape, np.int32)
    result[is_same] = graph(same, x[is_same])
    result[~is_same] = graph(operation, x[~is_same], y[~is_same])
    return result


def combined(graph: Graph, operation: Operation, x: Nodes, y: Nodes) -> Nodes:
    if operation is ops.MUL:
        return unless_same(graph, x, y, ops.MUL, ops.SQUARE)
    return graph(operation, x, y)


def fold(graph: Graph, operation: Operation, terms: Nodes) -> Nodes:
    """An associative operation along the last axis. Only a sum may have no terms."""
    if operation is ops.ADD:
        return graph.total(terms)
    leftovers = []
    while (count := terms.shape[-1]) > 1:
        leftovers += [terms[..., -1]] if count % 2 else []
        half = count // 2
        terms = combined(graph, operation, terms[..., :half], terms[..., half : 2 * half])
    result = terms[..., 0]
    for leftover in leftovers:
        result = combined(graph, operation, result, leftover)
    return result


def as_last_axis(nodes: Nodes, axes: Sequence[int]) -> Nodes:
    moved = np.moveaxis(nodes, axes, range(-len(axes), 0))
    kept = moved.shape[: moved.ndim - len(axes)]
    return moved.reshape(*kept, math.prod(moved.shape[len(kept) :]))


def segment_folds(
    graph: Graph, operation: Operation, keys: np.ndarray, terms: Nodes
) -> tuple[np.ndarray, Nodes]:
    """The distinct keys in order, and for each the fold of its terms."""
    if (keys[1:] > keys[:-1]).all():
        return keys, terms
    order = np.argsort(keys, kind="stable")
    keys, terms = keys[order], terms[order]
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    folds = np.empty(starts.size, np.int32)
    for count, places in runs(np.append(starts[1:], keys.size) - starts):
        folds[places] = fold(graph, operation, terms[starts[places, None] + np.arange(count)])
    return keys[starts], folds


def running(graph: Graph, operation: Operation, terms: Nodes) -> Nodes:
    """The fold of every prefix of the last axis, from those of the pairs (Ladner and Fischer)."""
    count, result = terms.shape[-1], terms.copy()
    if count > 1:
        pairs = combined(graph, operation, terms[..., : count - 1 : 2], terms[..., 1::2])
        result[..., 1::2] = running(graph, operation, pairs)
        result[..., 2::2] = combined(
            graph, operation, result[..., 1 : count - 1 : 2], terms[..., 2::2]
        )
    return result


def exchanges(count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rounds of Batcher's merge exchange (Knuth, Algorithm 5.2.2 M), as pairs of places."""
    powers = [2**k for k in reversed(range((count - 1).bit_length()))] if count else []
    for p in powers:
        for distance, bit in [(p, 0), *((q - p, p) for q in powers if q > p)]:
            first = np.flatnonzero(np.arange(count - distance) & p == bit)
            yield first, first + distance


def in_order(graph: Graph, terms: Nodes) -> Nodes:
    """The last axis sorted, with NaN last."""
    result = terms.copy()
    for first, second in exchanges(terms.shape[-1]):
        pair = result[..., first], result[..., second]
        result[..., first], result[..., second] = (
            graph(ops.LEAST_NUMBER, *pair),
            graph(ops.MAX, *pair),
        )
    return result


def dot(graph: Graph, x: Nodes, y: Nodes, dimension_numbers: Any) -> Nodes:
    return graph.total(terms_of_dot(graph, x, y, dimension_numbers))


def terms_of_dot(graph: Graph, x: Nodes, y: Nodes, dimension_numbers: Any) -> Nodes:
    """The products of `dot_general`, by batch axes, other axes of x, those of y, and terms."""
    (x_summed, y_summed), (x_batch, y_batch) = dimension_numbers
    batch = len(x_batch)

    def arranged(nodes: Nodes, batch_axes: Sequence[int], summed: Sequence[int]) -> Nodes:
        free = [axis for axis in range(nodes.ndim) if axis not in (*batch_axes, *summed)]
        moved = nodes.transpose([*batch_axes, *free, *summed])
        return as_last_axis(moved, range(batch + len(free), nodes.ndim))

    x, y = arranged(x, x_batch, x_summed), arranged(y, y_batch, y_summed)
    x_free, y_free = x.ndim - batch - 1, y.ndim - batch - 1
    x = np.expand_dims(x, tuple(range(batch + x_free, batch + x_free + y_free)))
    y = np.expand_dims(y, tuple(range(batch, batch + x_free)))
    return combined(graph, ops.MUL, x, y)


def _windows(
    x: Nodes, sizes: Sequence[int], padding: Any, spacings: Sequence[Any], filler: int
) -> Nodes:
    """Over the last axes, with new axes for the places in a window.

    `spacings` has the steps between the entries of x, between the windows, and within a window.
    """
    (dilation, strides, within), first = spacings, x.ndim - len(sizes)
    gaps = [(*ends, step - 1) for ends, step in zip(padding, dilation, strict=True)]
    x = moves.MOVES["pad"](x, np.array(filler, np.int32), [(0, 0, 0)] * first + gaps)
    spans = [(size - 1) * step + 1 for size, step in zip(sizes, within, strict=True)]
    if any(not 0 < span <= size for span, size in zip(spans, x.shape[first:], strict=True)):
        raise NoRuleError("a convolution or a pooling without any entries")
    steps = [slice(None, None, step) for step in (*[1] * first, *strides, *within)]
    axes = tuple(range(first, x.ndim))
    return np.lib.stride_tricks.sliding_window_view(x, spans, axes)[tuple(steps)]  # type: ignore[call-overload]


def windows_under(x: Nodes, kernel: Sequence[int], dimension_numbers: Any, **params: Any) -> Nodes:
    """What a kernel of this shape reads, as [batch, channel, *positions, *places in the window]."""
    of_x, of_kernel, _ = dimension_numbers
    spacings = [params[name] for name in ("lhs_dilation", "window_strides", "rhs_dilation")]
    sizes = [kernel[axis] for axis in of_kernel[2:]]
    return _windows(x.transpose(of_x), sizes, params["padding"], spacings, ZERO)


def pooled(operation: Operation, graph: Graph, x: Nodes, **params: Any) -> Nodes:
    """JAX's `reduce_window` with a sum, a maximum or a minimum."""
    spacings = [params[name] for name in ("base_dilation", "window_strides", "window_dilation")]
    filler = ZERO if operation is ops.ADD else -1
    windows = _windows(x, params["window_dimensions"], params["padding"], spacings, filler)
    graph.check_room(windows.size // 2)
    terms = as_last_axis(windows, range(x.ndim, windows.ndim))
    # In place of the padding, an extremum reads one of its entries again.
    if ((repeated := terms.max(axis=-1, keepdims=True)) < 0).any():
        raise NoRuleError("a pooling with a window that holds nothing but padding")
    return fold(graph, operation, np.where(terms < 0, repeated, terms))


def convolved(graph: Graph, x: Nodes, kernel: Nodes, **params: Any) -> Nodes:
    """JAX's `conv_general_dilated`, without groups."""
    _, of_kernel, of_result = params["dimension_numbers"]
    windows, axes = windows_under(x, kernel.shape, **params), tuple(range(2, x.ndim))
    kernel = kernel.transpose(of_kernel)
    graph.check_room(windows.size * len(kernel))
    summed = ((1, *range(x.ndim, windows.ndim)), (1, *axes))
    found = np.moveaxis(dot(graph, windows, kernel, (summed, ((), ()))), -1, 1)
    return found.transpose(np.argsort(of_result))
