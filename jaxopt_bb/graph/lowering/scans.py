"""Lower a scan: a short one step by step, and a long one as a loop.

What a long scan computes without x, such as its counter, becomes a plain scan of its own. The loop
reads that one's results a step at a time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.arrays.host import scan, xp
from jaxopt_bb.graph.loops import Loop, carried_inputs
from jaxopt_bb.graph.lowering.builder import Builder, Value
from jaxopt_bb.graph.lowering.plain import Plain, Recipe, derived
from jaxopt_bb.graph.nodes import Nodes

# Unrolling shows a scan's structure, but XLA compiles every step. This counts equations.
_MOST_UNROLLED = 64
# Linear bounds have no lines through a loop, so a recurrent network is worth much more code.
_MOST_UNROLLED_WITH_LAYERS, _PRODUCTS = 1024, {"dot_general", "conv_general_dilated"}

Body = Callable[[list[Value]], list[Value]]


def lowered(builder: Builder, eqn: Any, operands: list[Value], call: Body) -> list[Value]:
    """The outputs of a scan whose body is lowered by `call`."""
    consts, carry, sliced = jaxprs.scan_operands(eqn, operands)
    names = [own.primitive.name for own in jaxprs.equations(eqn.params["jaxpr"])]
    size = eqn.params["length"] * len(names)
    has_layers = builder.is_dense and not builder.loops and not _PRODUCTS.isdisjoint(names)
    most = _MOST_UNROLLED_WITH_LAYERS if has_layers else _MOST_UNROLLED
    is_short = size <= most and eqn.params["length"] <= _MOST_UNROLLED
    lower = _unrolled if is_short else _rolled
    return lower(builder, eqn, carry, sliced, lambda inputs: call([*consts, *inputs]))


def _entry(value: Value, step: int) -> Value:
    if not isinstance(value, Plain):
        return value[step, ...]
    (entry,) = derived(lambda rows: [rows[step]], [value], [(value.shape[1:], value.dtype)])
    entry.is_surely_finite = value.is_surely_finite
    return entry


def _stacked(builder: Builder, steps: list[Value], aval: Any) -> Value:
    if not steps:
        return Plain.of_constant(np.zeros(aval.shape, aval.dtype))
    plain = [value for value in steps if isinstance(value, Plain)]
    if len(plain) == len(steps):
        return derived(lambda *rows: [xp.stack(rows)], plain, [(aval.shape, aval.dtype)])[0]
    return np.stack(list(map(builder.nodes, steps)))


def _unrolled(
    builder: Builder, eqn: Any, carry: list[Value], sliced: list[Value], body: Body
) -> list[Value]:
    order, emitted = -1 if eqn.params["reverse"] else 1, []
    for step in range(eqn.params["length"])[::order]:
        outputs = body([*carry, *(_entry(value, step) for value in sliced)])
        carry = outputs[: len(carry)]
        emitted.append(outputs[len(carry) :])
    return carry + [
        _stacked(builder, [outputs[k] for outputs in emitted[::order]], var.aval)
        for k, var in enumerate(eqn.outvars[len(carry) :])
    ]


def _plain_scan(
    eqn: Any,
    depth: int,
    carry: dict[Plain, tuple[Plain, Plain]],
    sliced: dict[Plain, Plain],
    emitted: Sequence[Plain],
) -> tuple[list[Plain], list[Plain]]:
    """The final carry, and what is emitted. `carry` maps an input to its first and next values."""
    length, computed = eqn.params["length"], [value for value in emitted if value not in sliced]
    starts, following = ([pair[k] for pair in carry.values()] for k in (0, 1))
    recipe = Recipe([*following, *computed], depth)
    operands = [*starts, *sliced.values(), *recipe.outside]

    def compute(*values: Any) -> list[Any]:
        given = dict(zip(operands, values, strict=True))

        def step(carried: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
            slices = [np.asarray(x) if isinstance(x, np.generic) else x for x in slices]
            outputs = recipe.followed(
                given | dict(zip([*carry, *sliced], carried + slices, strict=True))
            )
            return outputs[: len(carry)], outputs[len(carry) :]

        start, rows = ([given[x] for x in own] for own in (starts, sliced.values()))
        final, stacked = scan(step, start, rows, length, eqn.params["reverse"])
        return [*final, *stacked]

    types = [(x.shape, x.dtype) for x in carry] + [((length, *x.shape), x.dtype) for x in computed]
    outputs = derived(compute, operands, types) if types else []
    by_step = sliced | dict(zip(computed, outputs[len(carry) :], strict=True))
    return outputs[: len(carry)], [by_step[value] for value in emitted]


def _flat(values: Sequence[Nodes]) -> Nodes:
    return np.concatenate([np.zeros(0, np.int32), *(nodes.ravel() for nodes in values)])


def _split(nodes: Nodes, like: Sequence[Nodes]) -> list[Nodes]:
    """Undoes `_flat` along the last axis."""
    parts = np.split(nodes, np.cumsum([own.size for own in like]), axis=-1)
    return [
        part.reshape((*nodes.shape[:-1], *own.shape))
        for part, own in zip(parts, like, strict=False)
    ]


def _rolled(
    builder: Builder, eqn: Any, carry: list[Value], sliced: list[Value], body: Body
) -> list[Value]:
    graph, depth, length = builder.graph, len(builder.loops) + 1, eqn.params["length"]

    def input_for(value: Value, shape: tuple[int, ...]) -> Value:
        if isinstance(value, Plain):
            return Plain(shape, value.dtype, depth=depth)
        return carried_inputs(graph, shape, depth)

    # A carried value depends on x if any pass through the body makes it do so.
    while True:
        builder.loops.append([])
        carried = [input_for(value, value.shape) for value in carry]
        slices = [input_for(value, value.shape[1:]) for value in sliced]
        outputs = body([*carried, *slices])
        pairs = list(zip(carry, outputs, strict=False))
        if not any(isinstance(a, Plain) and not isinstance(b, Plain) for a, b in pairs):
            break
        builder.loops.pop()
        carry = [a if isinstance(b, Plain) else builder.nodes(a) for a, b in pairs]

    def of_kind(kind: type, *lists: Sequence[Any]) -> list[Any]:
        return [own for own in zip(*lists, strict=False) if isinstance(own[0], kind)]

    varying = of_kind(np.ndarray, carried, carry, outputs)
    following = [builder.nodes(own[2]) for own in varying]
    lifted, emitted = builder.loops.pop(), outputs[len(carry) :]
    plain_emitted = [value for value in emitted if isinstance(value, Plain)]
    plain_final, plain_stacked = _plain_scan(
        eqn,
        depth,
        {own: (start, after) for own, start, after in of_kind(Plain, carried, carry, outputs)},
        dict(of_kind(Plain, slices, sliced)),
        [*plain_emitted, *(value for value, _ in lifted)],
    )
    by_step = of_kind(np.ndarray, slices, sliced) + [
        (inputs, builder.leaves(values))
        for (_, inputs), values in zip(lifted, plain_stacked[len(plain_emitted) :], strict=True)
    ]
    order = -1 if eqn.params["reverse"] else 1
    varying_emitted = [value for value in emitted if not isinstance(value, Plain)]
    final, stacked = Loop(
        depth,
        length,
        carry=_flat([own[0] for own in varying]),
        start=_flat([own[1] for own in varying]),
        following=_flat(following),
        sliced=tuple(
            (inputs.ravel(), values.reshape(length, inputs.size)[::order])
            for inputs, values in by_step
        ),
        emitted=_flat(varying_emitted),
    ).add_to(graph)

    plain = iter([*plain_final, *plain_stacked])
    nodes = iter([*_split(final, following), *_split(stacked[::order], varying_emitted)])
    return [next(plain) if isinstance(x, Plain) else next(nodes) for x in (*carried, *emitted)]
