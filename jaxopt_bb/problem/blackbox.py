"""Functions that JAX cannot look into: NumPy code, a simulator, a subprocess."""

import contextlib
import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_bb.arrays.pytrees import is_eager
from jaxopt_bb.problem.decimals import radii_in_float32
from jaxopt_bb.problem.handles import addressed
from jaxopt_bb.problem.journal import Journal

_recorded: contextvars.ContextVar[list["HostCall"] | None] = contextvars.ContextVar(
    "calls", default=None
)
_reached: contextvars.ContextVar[list["Blackbox"] | None] = contextvars.ContextVar(
    "reached", default=None
)
_for_identity = contextvars.ContextVar("for_identity", default=False)
_caller_lacks_x64 = contextvars.ContextVar("caller_lacks_x64", default=False)
_ROUNDINGS = 16  # a function that computes in float32 has steps of at most so many epsilons


class NotDifferentiableError(ValueError):
    """JAX was asked for the derivative of a black box."""


class Blackbox:
    """See `blackbox`. A constraint's black box returns a vector of `shape`."""

    def __init__(self, fun: Callable[..., Any], batched: bool, shape: tuple[int, ...] = ()) -> None:
        self._fun, self._batched, self._shape = fun, batched, shape
        self._sign = 1
        self._should_stop: Callable[[], bool] | None = None
        self._journal: Journal | None = None
        # What the function raised during a watched run. It is not called again in that run.
        self.error: BaseException | None = None
        # Of the latest watched run: how many values it got, and the size of the largest finite one.
        self.answered, self.largest = 0, 0.0
        self._first = self._lowest = np.zeros(0)  # the first of them, and the two lowest
        self._has_float32_values = False

    def __call__(self, x: Any, *args: Any) -> Any:
        if is_eager((x, args)):
            return self._values(jax.tree.map(lambda leaf: np.asarray(leaf)[None], x), [0], args)[0]
        if _for_identity.get():
            _probe()
        leaves, treedef = jax.tree.flatten(args)
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        others = [None if i in arrays else leaf for i, leaf in enumerate(leaves)]
        ranks, structure = jax.tree.flatten(jax.tree.map(jnp.ndim, (x, arrays)))
        identities, has_x64 = (*map(_identity, others),), not _caller_lacks_x64.get()
        has_x64 &= jax.enable_x64.value
        host = HostCall(self, (*ranks,), structure, treedef, identities, has_x64, others)
        if (recorded := _recorded.get()) is not None:
            recorded.append(host)
        if (reached := _reached.get()) is not None:
            reached.append(self)
        value = jax.ShapeDtypeStruct(self._shape, jnp.result_type(*jax.tree.leaves(x)))
        is_local = jax.enable_x64.value and not jax.enable_x64.get_global()  # type: ignore[attr-defined]
        if is_local and not _for_identity.get():
            return _called_in_words(host, value, (x, arrays))
        callback, handle = addressed(host)
        return jax.pure_callback(callback, value, *handle, x, arrays, vmap_method="expand_dims")

    @property
    def identity(self) -> str:
        """The name and the code of the function. What else it reads shows only in its values."""
        fun = getattr(self._fun, "func", self._fun)
        code = getattr(fun, "__code__", None)
        numbers = [c for c in getattr(code, "co_consts", ()) if isinstance(c, int | float)]
        name = getattr(fun, "__qualname__", type(fun).__qualname__)
        parts = (name, getattr(code, "co_code", ""), getattr(code, "co_names", ()), numbers)
        return ("-" if self._sign < 0 else "") + repr(parts)

    @property
    def has_steps_of_float32(self) -> bool:
        """Whether the latest run's values were rounded to float32, and no more coarsely."""
        if not self._has_float32_values or self._lowest.size < 2:
            return False
        size = max(abs(self._lowest[0]), min(abs(self._first[0]), 1))
        return bool(np.ptp(self._lowest) <= _ROUNDINGS * np.finfo(np.float32).eps * size)

    @functools.cached_property
    def negated(self) -> "Blackbox":
        other = Blackbox(self._fun, self._batched, self._shape)
        other._sign = -self._sign
        return other

    def _is_halted(self) -> bool:
        return self._should_stop is not None and (self.error is not None or self._should_stop())

    def _values(self, points: Any, rows: Any, args: tuple[Any, ...]) -> np.ndarray:
        """One call of the function: at these rows of the points if it is batched, else at one."""
        index = rows if self._batched else rows[0]
        x = jax.tree.map(lambda leaf: leaf[index].copy(), points)
        return self._sign * _real(self._fun(x, *args), len(rows), self._shape)

    def _answers(self, points: Any, flat: np.ndarray, treedef: Any, leaves: list[Any]) -> Any:
        """The values at all rows: from the journal, from the function, or NaN after a stop."""
        journal, args = self._journal or Journal(), jax.tree.unflatten(treedef, leaves)
        values, keys = np.full((len(flat), *self._shape), np.nan), journal.keys(flat, leaves)
        wanted = journal.replay(keys, values)
        allowed, missing = wanted[: int(min(wanted.size, journal.most - journal.made))], wanted.size
        with self._catching():
            for rows in [allowed] if self._batched else allowed[:, None]:
                if not rows.size or self._is_halted():
                    break
                journal.count(rows.size)
                values[rows] = self._values(points, rows, args)
                journal.record(keys, rows, flat, values)
                missing -= rows.size
        journal.is_cut_short |= missing > 0
        self.answered += len(values) - missing
        finite = values[np.isfinite(values)]
        self.largest = abs(finite).max(initial=self.largest)
        self._first = np.append(self._first, finite)[:1]
        self._lowest = np.union1d(self._lowest, finite)[:2]
        self._has_float32_values |= bool(radii_in_float32(values).any())
        return values

    def _on_host(self, ranks: Any, treedef: Any, others: list[Any], *operands: Any) -> np.ndarray:
        """Any leading axes are a batch. A point with a NaN is padding, and is not evaluated."""
        x, arrays = operands = jax.tree.map(np.asarray, operands)
        leading = [
            a.shape[: a.ndim - r]
            for a, r in zip(*map(jax.tree.leaves, (operands, ranks)), strict=True)
        ]
        batch = np.broadcast_shapes(*leading)

        def as_rows(array: np.ndarray, rank: int) -> np.ndarray:
            own = array.shape[array.ndim - rank :]
            return np.broadcast_to(array, batch + own).reshape(-1, *own)

        points, arguments = jax.tree.map(as_rows, operands, ranks)
        flat = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(points)])
        live = np.flatnonzero(~np.isnan(flat).any(axis=1))
        values = np.full((len(flat), *self._shape), np.nan)
        shared = all(np.prod(shape) == 1 for shape in leading[len(jax.tree.leaves(x)) :])
        for rows in [live] if shared else live[:, None]:
            if rows.size:
                filled = [
                    arguments[i][rows[0]] if i in arrays else leaf for i, leaf in enumerate(others)
                ]
                chosen = jax.tree.map(lambda leaf: leaf[rows], points)  # noqa: B023
                values[rows] = self._answers(chosen, flat[rows], treedef, filled)
        return values.reshape(batch + self._shape).astype(flat.dtype)

    @contextlib.contextmanager
    def _catching(self) -> Iterator[None]:
        # XLA would turn the exception into one of its own, and drop the state of the search.
        try:
            yield
        except BaseException as error:
            if self._should_stop is None:
                raise
            self.error = error

    @contextlib.contextmanager
    def watched(
        self, should_stop: Callable[[], bool], journal: Journal | None = None
    ) -> Iterator[None]:
        """Meanwhile an exception is kept in `error`, and calls cease once the run should stop."""
        before = self._should_stop, self._journal, self.error
        self._should_stop, self._journal, self.error = should_stop, journal, None
        self.answered, self.largest = 0, 0.0
        self._first, self._lowest, self._has_float32_values = np.zeros(0), np.zeros(0), False
        try:
            yield
        finally:
            self._should_stop, self._journal, self.error = before


@jax.jit
def _probe() -> int:
    """The digests in checkpoints are of traces that call this, under this name, before a box."""
    return 0


def _identity(leaf: Any) -> Hashable:
    return repr(leaf) if type(leaf) in (str, int, float, bool) else id(leaf)


@dataclasses.dataclass(frozen=True)
class HostCall:
    """What compiled code calls. Two traces that make equal calls share their compilation."""

    box: Blackbox
    ranks: tuple[int, ...]
    structure: Any  # of x and the arrays among the arguments
    treedef: Any  # of all the arguments
    identities: tuple[Hashable, ...]
    has_x64: bool  # the caller's setting, on which the function's random numbers depend
    others: list[Any] = dataclasses.field(compare=False)  # the arguments that are no arrays

    def __call__(self, *operands: Any) -> np.ndarray:
        ranks = self.structure.unflatten(self.ranks)
        with jax.enable_x64(self.has_x64):
            return self.box._on_host(ranks, self.treedef, self.others, *operands)


@dataclasses.dataclass(frozen=True)
class _WordCall:
    """A `HostCall` whose 64-bit numbers come and go as pairs of 32-bit words."""

    host: HostCall
    dtypes: tuple[np.dtype, ...]

    def __call__(self, *leaves: Any) -> np.ndarray:
        operands = [
            np.ascontiguousarray(leaf).view(dtype)[..., 0] if _is_wide(dtype) else leaf
            for leaf, dtype in zip(leaves, self.dtypes, strict=True)
        ]
        values = self.host(*self.host.structure.unflatten(operands))
        return values[..., None].view(np.uint32) if _is_wide(values.dtype) else values


def _is_wide(dtype: np.dtype) -> bool:
    return dtype in (np.float64, np.int64, np.uint64)


def _called_in_words(host: HostCall, value: jax.ShapeDtypeStruct, operands: Any) -> Any:
    """The callback under `with jax.enable_x64`.

    That setting belongs to one thread, and JAX may call back from another, where it would cut
    every number to 32 bits.
    """

    def in_words(leaf: Any) -> Any:
        return lax.bitcast_convert_type(leaf, np.uint32) if _is_wide(leaf.dtype) else leaf

    leaves = list(map(jnp.asarray, jax.tree.leaves(operands)))
    callback, handle = addressed(_WordCall(host, tuple(leaf.dtype for leaf in leaves)))

    @jax.custom_jvp
    def call(*leaves: Any) -> Any:
        shape, words = jax.eval_shape(in_words, value), map(in_words, leaves)
        returned = jax.pure_callback(callback, shape, *words, vmap_method="expand_dims")
        return lax.bitcast_convert_type(returned, value.dtype)

    @call.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        # JAX would take the derivative of words for zero.
        raise NotDifferentiableError("A black box has no derivative that JAX can take.")

    return call(*handle, *leaves)


def _real(returned: Any, count: int, shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(None if isinstance(returned, tuple) and not shape else returned)
    if values.dtype.kind not in "biuf" or values.size != count * math.prod(shape):
        wanted = f"{shape[0]} real numbers" if shape else "one real scalar"
        wanted += f" for each of {count} points" if count > 1 else ""
        raise TypeError(f"The black box must return {wanted}, but it returned {returned!r}.")
    return values.reshape(count, *shape).astype(float)


@contextlib.contextmanager
def _collecting(variable: contextvars.ContextVar[Any]) -> Iterator[list[Any]]:
    found: list[Any] = []
    token = variable.set(found)
    try:
        yield found
    finally:
        variable.reset(token)


def recording_calls() -> contextlib.AbstractContextManager[list[HostCall]]:
    """Collects the calls of black boxes that are traced meanwhile, except within another trace."""
    return _collecting(_recorded)


def boxes_reached() -> contextlib.AbstractContextManager[list[Blackbox]]:
    """Collects the black box of each call that is traced meanwhile, at any depth."""
    return _collecting(_reached)


@contextlib.contextmanager
def tracing_for_identity() -> Iterator[None]:
    """Meanwhile a black box has one trace, in whichever way float64 was turned on."""
    token = _for_identity.set(True)
    try:
        yield
    finally:
        _for_identity.reset(token)


@contextlib.contextmanager
def called_without_x64() -> Iterator[None]:
    """A black box that is traced meanwhile runs with `jax_enable_x64` off, whatever its points."""
    token = _caller_lacks_x64.set(True)
    try:
        yield
    finally:
        _caller_lacks_x64.reset(token)


def blackbox(fun: Callable[..., Any], *, batched: bool = False) -> Blackbox:
    """Wrap a plain Python or NumPy function `fun(x, *args)` for use as an objective.

    It gets NumPy arrays, never outside the bounds and at most `max_evals` times. Methods that
    need gradients take finite differences. If it raises, the search stops and the exception reaches
    the caller as itself, with the outcome so far in its `partial_result` attribute. Under `jit`
    and `vmap`, JAX reports it inside an error of its own.

    Args:
        batched: `fun` takes many points at once, along a new first axis, and returns their values.

    >>> result = minimize(blackbox(lambda x: math.cosh(x[0] - 1)), [(-5, 5)], max_evals=500)
    >>> round(float(result.x[0]), 2)
    1.0
    """
    if not callable(fun):
        raise TypeError(f"blackbox needs a function, not {fun!r}.")
    return Blackbox(fun, batched)
