"""Lower gathers, scatters and dynamic slices.

Indices that are known just pick nodes. Those that are traced, or that count the steps of a loop,
become choices among all the places where a window can start.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxopt_bb.arrays.host import Array, on_host, scattered_min, xp
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.builder import Builder, Value
from jaxopt_bb.graph.nodes import ZERO, Nodes
from jaxopt_bb.graph.plain import Plain, derived
from jaxopt_bb.graph.reductions import segment_folds
from jaxopt_bb.graph.refusals import NoRuleError
from jaxopt_bb.graph.windows import Windows, operands_of, windows_of

_FOLDS = {"scatter-add": ops.ADD, "scatter-min": ops.MIN, "scatter-max": ops.MAX}
_BOOL = np.dtype(bool)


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
    builder: Builder, eqn: Any, operands: list[Value], function: Callable[[Nodes], Nodes] | None
) -> Nodes:
    """The equation's output. `function` is what `x.at[...].apply` applies to one entry."""
    name, graph, aval = eqn.primitive.name, builder.graph, eqn.outvars[0].aval
    array, updates, indices = operands_of(eqn, operands)
    if not all(isinstance(index, Plain) for index in indices):
        raise NoRuleError(f"the primitive '{name}' with an index that depends on x")
    array, windows = builder.nodes(array).flatten(), windows_of(eqn)
    if not (array.size and windows.within.size):
        return np.full(aval.shape, ZERO, np.int32) if updates is None else array.reshape(aval.shape)
    known = [builder.known(index) for index in indices]
    is_known = all(index is not None for index in known)
    if is_known:
        with on_host():
            places, counts = windows.places(*known)  # type: ignore[arg-type]
    else:
        graph.check_room(windows.starts.size * windows.within.size)

    if updates is None:
        picked, counts = (
            (array[places], counts) if is_known else _chosen(builder, array, windows, indices)
        )
        if not windows.drops or (is_known and counts.all()):
            return picked
        fill = builder.nodes(Plain.of_constant(np.array(eqn.params["fill_value"], aval.dtype)))
        return (
            np.where(counts, picked, fill) if is_known else graph(ops.SELECT, counts, fill, picked)
        )

    new, fold = builder.nodes(updates), _FOLDS.get(name)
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
