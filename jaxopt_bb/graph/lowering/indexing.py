"""Lower gathers, scatters and dynamic slices.

Indices that are known just pick nodes. Those that are traced, that count the steps of a loop, or
that depend on x become choices among all the places where a window can start.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxopt_bb.arrays.host import Array, on_host, scattered_min, xp
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.lowering import ranks
from jaxopt_bb.graph.lowering.builder import Builder, Value
from jaxopt_bb.graph.lowering.plain import Plain, derived
from jaxopt_bb.graph.lowering.windows import Windows, operands_of, windows_of
from jaxopt_bb.graph.nodes import ONE, ZERO, Nodes
from jaxopt_bb.graph.reductions import segment_folds
from jaxopt_bb.graph.refusals import NoRuleError

_FOLDS = {"scatter-add": ops.ADD, "scatter-min": ops.MIN, "scatter-max": ops.MAX}
_BOOL = np.dtype(bool)
Part = Callable[[np.ndarray], np.ndarray]  # `np.real` or `np.imag`


def _masks(
    builder: Builder, compute: Callable[..., Any], indices: Sequence[Plain], *shapes: Any
) -> list[Nodes]:
    return [builder.nodes(x) for x in derived(compute, indices, [(s, _BOOL) for s in shapes])]


def _chosen(builder: Builder, array: Nodes, windows: Windows, indices: Any) -> tuple[Nodes, Nodes]:
    """The entries that a gather picks, by one choice for each bit of k, and whether they count."""
    graph, shape = builder.graph, windows.within.shape
    count = (windows.starts.size - 1).bit_length()

    def bits(*indices: Array) -> list[Array]:
        chosen, counts = windows.choice(*indices)
        return [*((chosen >> bit) & 1 == 1 for bit in range(count)), counts]

    *choices, counts = _masks(builder, bits, indices, *[shape] * (count + 1))
    candidates = array[np.add.outer(windows.starts, windows.within)]
    for is_odd in choices:
        paired = len(candidates) // 2 * 2
        picked = graph(ops.SELECT, is_odd, candidates[:paired:2], candidates[1::2])
        candidates = np.concatenate([picked, candidates[paired:]])
    return candidates[0, ...], counts


def _computed_start(builder: Builder, windows: Windows, indices: Any) -> tuple[Nodes, Nodes]:
    """`Windows.choice` for indices that depend on x. It is exact, but for a margin below 1/2."""
    graph, columns = builder.graph, [builder.nodes(index) for index in indices]
    if len(columns) == 1 and columns[0].ndim:
        columns = list(np.moveaxis(columns[0], -1, 0))
    chosen, fits = None, np.array(ONE, np.int32)
    for column, last in zip(columns, windows.last_starts, strict=True):
        column = np.reshape(column, windows.batch_shape)
        inside = graph(ops.MIN, graph(ops.MAX, column, 0), last)
        chosen = (
            inside if chosen is None else graph(ops.ADD, graph(ops.MUL, chosen, last + 1), inside)
        )
        fits = graph(ops.AND, fits, graph(ops.EQ, inside, column)) if windows.drops else fits
    assert chosen is not None
    chosen = graph(ops.RINT, chosen) if len(columns) > 1 else chosen
    return np.broadcast_to(chosen, windows.within.shape), np.broadcast_to(
        fits, windows.within.shape
    )


def _written_by_x(
    builder: Builder, array: Nodes, windows: Windows, indices: Any, new: Nodes, fold: Any
) -> Nodes:
    """The array after updates whose places depend on x."""
    graph, (chosen, fits) = builder.graph, _computed_start(builder, windows, indices)
    starts = graph.constant(np.arange(windows.starts.size))
    hits = graph(ops.AND, graph(ops.EQ, chosen.reshape(-1, 1), starts), fits.reshape(-1, 1))
    places, new = np.add.outer(windows.within.ravel(), windows.starts), new.reshape(-1, 1)
    if fold is not None:
        terms = graph(ops.SELECT, hits, 0 if fold is ops.ADD else array[places], new)
        return segment_folds(
            graph, fold, np.append(np.arange(array.size), places), np.append(array, terms)
        )[1]
    for own, does_hit, value in zip(places, hits, new, strict=True):
        array[own] = graph(ops.SELECT, does_hit, array[own], value)
    return array


def _written(
    builder: Builder, size: int, windows: Windows, indices: Any, replaces: bool
) -> tuple[np.ndarray, Nodes, Nodes]:
    """Every place that an update might go to, whether it does, and whether any goes to each entry.

    Of the updates that replace one entry, only the last counts.
    """
    places = np.add.outer(windows.starts, windows.within.ravel())
    starts, updates = np.indices(places.shape, np.int32, sparse=True)

    def hits(*indices: Array) -> list[Array]:
        chosen, counts = (entries.ravel() for entries in windows.choice(*indices))
        targets = xp.asarray(windows.starts.astype(np.int32))[
            chosen
        ] + windows.within.ravel().astype(np.int32)
        last = -scattered_min(xp.ones(size, np.int32), xp.where(counts, targets, size), -updates[0])
        counts = counts & (last[targets] == updates[0]) if replaces else counts
        return [(chosen == starts) & counts, last >= 0]

    does_hit, is_hit = _masks(builder, hits, indices, places.shape, (size,))
    return places.ravel(), does_hit.ravel(), is_hit


def lowered(
    builder: Builder,
    eqn: Any,
    operands: list[Value],
    function: Callable[[Nodes], Nodes] | None,
    part: Part,
) -> Nodes:
    """The equation's output. `function` is what `x.at[...].apply` applies to one entry.

    Of a complex array, the operands hold one `part`.
    """
    name, graph, aval = eqn.primitive.name, builder.graph, eqn.outvars[0].aval
    array, updates, indices = operands_of(eqn, operands)
    is_computed = not all(isinstance(index, Plain) for index in indices)
    if is_computed and function is not None:
        raise NoRuleError("`apply` at an index that depends on x")
    array, windows = builder.nodes(array).flatten(), windows_of(eqn)
    if not (array.size and windows.within.size):
        return np.full(aval.shape, ZERO, np.int32) if updates is None else array.reshape(aval.shape)
    known = [None if is_computed else builder.known(index) for index in indices]  # type: ignore[arg-type]
    is_known = all(index is not None for index in known)
    if is_known:
        with on_host():
            places, counts = windows.places(*known)  # type: ignore[arg-type]
    else:
        graph.check_room(windows.starts.size * windows.within.size)

    if updates is None:
        if is_computed:
            chosen, counts = _computed_start(builder, windows, indices)
            picked = ranks.picked(
                graph, array[np.add.outer(windows.starts, windows.within)], chosen
            )
        else:
            picked, counts = (
                (array[places], counts) if is_known else _chosen(builder, array, windows, indices)
            )
        if not windows.drops or (is_known and counts.all()):
            return picked
        fill = builder.nodes(
            Plain.of_constant(part(np.array(eqn.params["fill_value"], aval.dtype)))
        )
        return (
            np.where(counts, picked, fill) if is_known else graph(ops.SELECT, counts, fill, picked)
        )

    new, fold = builder.nodes(updates), _FOLDS.get(name)
    if is_computed:
        return _written_by_x(builder, array, windows, indices, new, fold).reshape(aval.shape)
    if is_known:
        places, new, hits = places[counts], new[counts], None
    else:
        replaces = fold is None and function is None
        places, hits, is_hit = _written(builder, array.size, windows, indices, replaces)
        neutral = array[places] if fold in (ops.MIN, ops.MAX) else 0
        new = graph(ops.SELECT, hits, neutral, np.tile(new.ravel(), windows.starts.size))
    if function is not None:
        for i, place in enumerate(places):
            changed = function(array[place, ...])
            array[place] = (
                changed if hits is None else graph(ops.SELECT, hits[i], array[place], changed)
            )
    elif fold is not None:
        keys, terms = np.append(np.arange(array.size), places), np.append(array, new)
        array = segment_folds(graph, fold, keys, terms)[1]
    elif is_known:
        array[places] = new
    else:
        places, new = segment_folds(graph, ops.ADD, places, new)
        array[places] = graph(ops.SELECT, is_hit[places], array[places], new)
    return array.reshape(aval.shape)
