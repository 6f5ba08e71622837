"""Rewrite sums over long data as loops over pieces, so that the graph holds only one piece.

An array that depends on x and has a long axis is not computed, but kept as the way to compute a
piece of it. A sum along that axis becomes a `scan`. Any other use gets the whole array after all.
In real arithmetic, the function stays the same.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_bb.arrays import jaxprs

_ENTRY_BY_ENTRY = frozenset(
    {"add", "add_any", "sub", "mul", "div", "neg", "abs", "max", "min", "sign", "square", "copy"}
    | {"pow", "integer_pow", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p"}
    | {"sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh"}
    | {"logistic", "erf", "erfc", "lgamma", "floor", "ceil", "convert_element_type", "select_n"}
    | {"lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "is_finite", "stop_gradient"}
)


@dataclasses.dataclass(frozen=True, eq=False)
class _Long:
    """`compute` makes a piece from the pieces of the operands, and is told its length.

    Without operands it stands for the array `whole`, which exists.
    """

    shape: tuple[int, ...]
    axis: int
    operands: Sequence[Any] = ()
    compute: Callable[..., Any] | None = None
    whole: Any = None

    def cone(self) -> list["_Long"]:
        """Itself and all that it is made from, operands first."""
        found: dict[_Long, None] = {}
        pending: list[tuple[_Long, Iterator[Any]]] = [(self, iter(self.operands))]
        while pending:
            unseen = (x for x in pending[-1][1] if isinstance(x, _Long) and x not in found)
            if (operand := next(unseen, None)) is None:
                found[pending.pop()[0]] = None
            else:
                pending.append((operand, iter(operand.operands)))
        return list(found)


def _piece(cone: list[_Long], given: Sequence[Any], length: int) -> Any:
    """Of the last array. `given` has the pieces of those that exist, with the long axis first."""
    pieces, unread = dict[_Long, Any](), iter(given)
    for array in cone:
        if array.compute is None:
            pieces[array] = jnp.moveaxis(next(unread), 0, array.axis)
        else:
            operands = [pieces[x] if isinstance(x, _Long) else x for x in array.operands]
            pieces[array] = array.compute(length, *operands)
    return pieces[cone[-1]]


def _sources(cone: list[_Long]) -> list[Any]:
    return [jnp.moveaxis(array.whole, array.axis, 0) for array in cone if array.compute is None]


def _whole(value: Any) -> Any:
    if not isinstance(value, _Long):
        return value
    cone = value.cone()
    return _piece(cone, _sources(cone), value.shape[value.axis])


def _total(terms: _Long, most_entries: int) -> Any:
    """`terms` gives the sum over a piece."""
    cone, count = terms.cone(), terms.shape[terms.axis]
    width = max(math.prod(array.shape) for array in cone) // count
    length = min(max(most_entries // max(width, 1), 1), count)
    sources, steps = _sources(cone), count // length
    pieces = [x[: steps * length].reshape(steps, length, *x.shape[1:]) for x in sources]
    sums = lax.scan(lambda _, given: (None, _piece(cone, given, length)), None, pieces, steps)[1]
    total = sums.sum(axis=0, dtype=sums.dtype)
    if rest := count - steps * length:
        total += _piece(cone, [x[steps * length :] for x in sources], rest)
    return total


class _Rewriting:
    def __init__(self, most_entries: int) -> None:
        self._most = most_entries

    def run(self, closed: Any, operands: Sequence[Any], varying: Sequence[bool]) -> list[Any]:
        jaxpr, consts = jaxprs.open_jaxpr(closed)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        values = jaxprs.Values(zip(inputs, [*consts, *operands], strict=True))
        varies = {var for var, flag in zip(inputs[len(consts) :], varying, strict=True) if flag}
        for eqn in jaxprs.needed(jaxpr)[0]:
            flags = [not jaxprs.is_literal(atom) and atom in varies for atom in eqn.invars]
            outputs = self._applied(eqn, values.read(eqn.invars), flags)
            values.update(zip(eqn.outvars, outputs, strict=True))
            varies.update(eqn.outvars if any(flags) else ())
        return values.read(jaxpr.outvars)

    def _applied(self, eqn: Any, operands: list[Any], varying: list[bool]) -> Sequence[Any]:
        shapes = [getattr(atom.aval, "shape", ()) for atom in (*eqn.invars, *eqn.outvars)]
        if any(varying) and max(max(shape, default=0) for shape in shapes) > self._most:
            if (inner := jaxprs.called_jaxpr(eqn)) is not None:
                return self.run(inner, operands, varying)
            if (found := self._in_pieces(eqn, operands, shapes)) is not None:
                return [found]
        return jaxprs.bind(eqn, list(map(_whole, operands)))

    def _in_pieces(self, eqn: Any, operands: list[Any], shapes: list[tuple[int, ...]]) -> Any:
        """None if the equation needs its operands whole."""
        if (axes := _long_axes(eqn, shapes)) is None:
            return None
        *of_operands, axis = axes
        cut = [_along(*each) for each in zip(operands, shapes, of_operands, strict=False)]

        def compute(length: int, *pieces: Any) -> Any:
            own = eqn
            if eqn.primitive.name == "broadcast_in_dim":
                shape = (*shapes[-1][:axis], length, *shapes[-1][axis + 1 :])
                own = eqn.replace(params=eqn.params | {"shape": shape})
            return jaxprs.bind(own, list(pieces))[0]

        if axis is not None:
            return _Long(shapes[-1], axis, cut, compute)
        like = next(x for x in cut if isinstance(x, _Long))
        return _total(_Long(like.shape, like.axis, cut, compute), self._most)


def _along(value: Any, shape: tuple[int, ...], axis: int | None) -> Any:
    if isinstance(value, _Long) and value.axis == axis:
        return value
    return _whole(value) if axis is None else _Long(shape, axis, whole=_whole(value))


def _long_axes(eqn: Any, shapes: list[tuple[int, ...]]) -> Any:
    """For each operand and then the result: its axis that is cut, or None if it has none."""
    name, (*given, out), params = eqn.primitive.name, shapes, eqn.params

    def longest(shape: tuple[int, ...]) -> int:
        return shape.index(max(shape))

    def after_removing(axis: int, removed: Sequence[int]) -> int | None:
        return None if axis in removed else axis - sum(other < axis for other in removed)

    if name in _ENTRY_BY_ENTRY:
        axis = longest(out)
        return [axis if shape and shape[axis] == out[axis] else None for shape in given] + [axis]
    if name == "broadcast_in_dim" and len(given) == 1:
        axis, places = longest(out), list(params["broadcast_dimensions"])
        is_cut = axis in places and given[0][places.index(axis)] == out[axis]
        return [places.index(axis) if is_cut else None, axis]
    if name in ("reduce_sum", "squeeze") and jnp.issubdtype(
        eqn.outvars[0].aval.dtype, jnp.floating
    ):
        axis = longest(given[0])
        return [axis, after_removing(axis, params.get("axes", params.get("dimensions")))]
    if name != "dot_general" or not jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating):
        return None
    summed, batched = params["dimension_numbers"]
    if len(batched[0]):
        return None
    side = int(max(given[1], default=0) > max(given[0], default=0))
    axis = longest(given[side])
    if (free := after_removing(axis, summed[side])) is None:
        place = list(summed[side]).index(axis)
        return [summed[0][place], summed[1][place], None]
    return [None, axis, len(given[0]) - len(summed[0]) + free] if side else [axis, None, free]


def in_pieces(closed: Any, most_entries: int) -> Any:
    """The same function, whose last argument is x. A piece has about so many entries."""
    shapes = [jaxprs.shape_of(var) for var in jaxprs.open_jaxpr(closed)[0].invars]
    varying = [False] * (len(shapes) - 1) + [True]

    def rewritten(*inputs: Any) -> Any:
        return _whole(_Rewriting(most_entries).run(closed, inputs, varying)[0])

    return jax.make_jaxpr(rewritten)(*shapes)
