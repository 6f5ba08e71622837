"""Barriers that keep XLA:CPU from fusing operations. On NumPy and on a GPU most do nothing.

Left alone, XLA:CPU copies the code of a value into each user, and runs it again for every entry
that the value is broadcast to. Through slices and joins that grows exponentially. The mathematics
does not place barriers: a function is marked as a `stage`, or a pass chooses the values to store.
"""

import functools
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax import lax

from jaxopt_bb.arrays import jaxprs, placement
from jaxopt_bb.arrays.host import Array, on_accelerator, xp

T = TypeVar("T")
P = ParamSpec("P")

# Costs are in interval additions. Storing a value costs about this many.
_STORE = 4
_LARGEST_KERNEL = 48
_PRIMITIVE = 1 / 8
_FREE_PRIMITIVES = frozenset({"broadcast_in_dim", "reshape", "squeeze", "slice", "iota"})
_BARRIERS = frozenset({"cond", "while", "scan", "optimization_barrier", "custom_call"})


def _are_needed() -> bool:
    return not xp.is_numpy and placement.on_cpu()


def _filler(like: Any) -> Any:
    if jax.dtypes.issubdtype(like.dtype, jax.dtypes.extended):
        return jax.numpy.zeros(like.shape, like.dtype)
    # XLA would compile a kernel to fill an array with one value; it copies any other constant.
    return np.eye(1, like.size, dtype=like.dtype).reshape(like.shape)


def staged(function: Callable[..., T], *operands: Any) -> T:
    """Run a function as a stage of its own, between stored inputs and stored results.

    A `cond` is the one barrier that every supported version respects. Its predicate is hidden from
    the simplifier.
    """
    if not _are_needed():
        return function(*operands)
    traced_once = jax.jit(lambda: function(*operands))
    shapes = traced_once.eval_shape()
    always = lax.optimization_barrier(np.True_)
    return lax.cond(always, traced_once, lambda: jax.tree.map(_filler, shapes))


def stage(function: Callable[P, T]) -> Callable[P, T]:
    """Marks a function whose every call is `staged`."""

    @functools.wraps(function)
    def as_stage(*args: P.args, **kwargs: P.kwargs) -> T:
        if xp.is_numpy:
            return function(*args, **kwargs)
        return staged(functools.partial(function, *args, **kwargs))

    return as_stage


@jax.jit
def _through_cond(value: T) -> T:
    return staged(lambda: value)


def stored(value: T) -> T:
    """The same arrays, computed once and read from memory by whatever uses them."""
    if not _are_needed():
        return value
    # Older versions remove this barrier before they fuse.
    return (
        lax.optimization_barrier(value) if jax.__version_info__ >= (0, 12) else _through_cond(value)
    )


def unfused(value: T) -> T:
    """On an accelerator: the same arrays, from a kernel of their own."""
    return lax.optimization_barrier(value) if on_accelerator() else value


def read_once(read: Callable[[], T]) -> T:
    """A stage on every device, for what is read from a buffer that the same step overwrites.

    Otherwise XLA may read it again after the write, and so has to copy the whole buffer.
    """
    return unfused(staged(read))


def fenced(value: T) -> T:
    """`stored`, and on every device hidden from XLA's algebra, which would change its rounding."""
    return value if xp.is_numpy else stored(lax.optimization_barrier(value))


def as_batch(value: Array, lanes: int) -> Array:
    """The value with a last axis for the lanes: one lane, or for XLA:CPU this many copies.

    XLA compiles identical kernels once. So a stage that already runs on such a batch costs no more
    compilation for these copies, as it would for a single lane.
    """
    column = value[..., None]
    return stored(xp.broadcast_to(column, (*value.shape, lanes))) if _are_needed() else column


class Work(NamedTuple):
    """One value of a computation."""

    name: Hashable
    cost: float
    operands: Collection[Hashable]  # those whose code XLA may copy into its own
    users: int
    is_reread: bool  # a user would compute each entry several times, or without vectors


def worth_storing(values: Iterable[Work]) -> set[Hashable]:
    """The names of the values to store, given all values in the order of their computation."""
    chosen, costs = set(), {}
    unstored: dict[Hashable, frozenset[Hashable]] = {}  # what a value's kernel would compute
    for value in values:
        costs[value.name] = value.cost
        fused = frozenset({value.name}).union(*(unstored.get(name, ()) for name in value.operands))
        cost = sum(costs[name] for name in fused)
        is_repeated = cost * (value.users - 1) > _STORE or (value.is_reread and cost > 1)
        if is_repeated or cost > _LARGEST_KERNEL:
            chosen.add(value.name)
        else:
            unstored[value.name] = fused
    return chosen


def _is_reduction(eqn: Any) -> bool:
    return eqn.primitive.name.startswith(("reduce_", "arg"))


def _work_of(eqn: Any, readers: Sequence[Any]) -> Work:
    name, out = eqn.primitive.name, eqn.outvars[0]
    inner = [] if (called := jaxprs.called_jaxpr(eqn)) is None else jaxprs.equations(called)
    primitives = [each.primitive.name for each in inner] or [name]
    if not _BARRIERS.isdisjoint(primitives):
        return Work(out, 0, (), 1, False)
    cost = _PRIMITIVE * sum(each not in _FREE_PRIMITIVES for each in primitives)
    if _is_reduction(eqn):
        cost = _STORE + 1
    is_broadcast = any(reader.outvars[0].aval.size > out.aval.size for reader in readers)
    operands = [atom for atom in eqn.invars if not jaxprs.is_literal(atom)]
    # The users of an elementwise value mostly share one kernel, and then compute it once.
    users = len(readers) if _is_reduction(eqn) else 1
    return Work(out, cost, operands, users, is_broadcast or any(map(_is_reduction, readers)))


def with_barriers(function: Callable[P, T]) -> Callable[P, T]:
    """Marks a function in which a pass stores the costly values that are broadcast or reduced."""

    @functools.wraps(function)
    def with_stored_values(*args: P.args, **kwargs: P.kwargs) -> T:
        if not _are_needed():
            return function(*args, **kwargs)
        closed, shapes = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()
        jaxpr, consts = jaxprs.open_jaxpr(closed)
        readers = jaxprs.readers(jaxpr)
        chosen = worth_storing(
            _work_of(eqn, readers[eqn.outvars[0]]) for eqn in jaxprs.needed(jaxpr)[0]
        )

        def apply(eqn: Any, operands: list[Any]) -> list[Any]:
            outputs = jaxprs.bind(eqn, operands)
            return stored(outputs) if eqn.outvars[0] in chosen else outputs

        outputs = jaxprs.interpret(jaxpr, consts, [], apply)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return with_stored_values
