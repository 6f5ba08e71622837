"""Turn a user's function into a program and its inputs.

Compiled code is looked up by the program, not by the Python object. So a new lambda with the
same body compiles nothing, and arrays that it closes over are inputs, just as `args` are.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_bb.core import captured, jaxprs
from jaxopt_bb.core.blackbox import Blackbox, recording_blackboxes
from jaxopt_bb.core.bounds import Layout
from jaxopt_bb.core.cache import Recent
from jaxopt_bb.core.pytrees import is_traced, pytree, static


class Program:
    """A jaxpr that equals any other of the same computation."""

    def __init__(
        self, jaxpr: Any, blackboxes: Sequence[Blackbox] = (), is_blackbox: bool = False
    ) -> None:
        self.jaxpr = jaxpr
        self.blackboxes = blackboxes  # those that it calls
        self.is_blackbox = is_blackbox  # it is nothing else, and so skips a point that is NaN
        self.digest, self._comparable = jaxprs.fingerprint(jaxpr)
        self.derivative_mode: str | None = None  # found at first use

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        return frozenset(eqn.primitive.name for eqn in jaxprs.equations(self.jaxpr))

    @functools.cached_property
    def calls_back(self) -> bool:
        """Whether running it calls Python code, which can observe every evaluation."""
        return any("callback" in name for name in self.primitives)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Program):
            return False
        return self is other or (self._comparable and self.digest == other.digest)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """A function of one flat vector, with everything else that it reads held as arrays."""

    consts: tuple[Array, ...]
    args: tuple[Array, ...]
    program: Program = static()

    def __call__(self, x: Array) -> Array:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.consts, *self.args, x)[0]

    @property
    def derivative_mode(self) -> str:
        """ "reverse", "forward" (a `while_loop` allows no other), or "none" for a black box."""
        if self.program.derivative_mode is None:
            self.program.derivative_mode = _find_derivative_mode(self)
        return self.program.derivative_mode


def _find_derivative_mode(function: Function) -> str:
    jaxpr = function.program.jaxpr
    names = function.program.primitives
    if not any(name == "while" or "callback" in name or "ffi" in name for name in names):
        return "reverse"
    x = jaxprs.shape_of(jaxpr.invars[-1])
    for mode, jacobian in (("reverse", jax.jacrev), ("forward", jax.jacfwd)):
        with contextlib.suppress(ValueError, TypeError, NotImplementedError):
            jax.eval_shape(lambda f, x, of=jacobian: of(f)(x), function, x)
            return mode
    return "none"


class _Trace(NamedTuple):
    program: Program
    consts: tuple[Array, ...]
    integers_fixed: bool
    captured: captured.Snapshot | None
    bookkeeping: set[captured.Path]  # what the function itself changes, such as a call counter


_traces: Recent[_Trace] = Recent(32)

# Converts what the function returned into the one array that the program returns.
Output = Callable[[Any, np.dtype], Array]


def scalar_output(value: Any, dtype: np.dtype) -> Array:
    """The objective's value, or an error that says what was returned instead."""
    if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float | complex):
        raise TypeError(f"fun must return one real scalar, but it returned {type(value).__name__}.")
    if np.size(value) != 1:
        raise TypeError(
            f"fun must return a scalar, but it returned an array of shape {np.shape(value)}. "
            "Reduce it, for example with jnp.sum."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("fun must return a real scalar, not a complex one. Take jnp.abs or .real.")
    return jnp.asarray(value).reshape(()).astype(dtype)


def _is_input(leaf: Any, integers_fixed: bool) -> bool:
    if isinstance(leaf, int | np.integer):
        return not integers_fixed
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float | complex)


def _split(leaves: Sequence[Any], integers_fixed: bool) -> tuple[tuple[Any, ...], list[Any]]:
    """The leaves that are inputs to the program, and those that are baked into it."""
    inputs = tuple(leaf for leaf in leaves if _is_input(leaf, integers_fixed))
    return inputs, [leaf for leaf in leaves if not _is_input(leaf, integers_fixed)]


def _make_trace(
    fun: Callable[..., Any], args: Any, layout: Layout, dtype: np.dtype, output: Output, fixed: bool
) -> _Trace:
    leaves, treedef = jax.tree.flatten(args)
    inputs, baked = _split(leaves, fixed)

    def flat_function(*values: Array) -> Array:
        supplied = iter(values)
        filled = [next(supplied) if _is_input(leaf, fixed) else leaf for leaf in leaves]
        return output(
            fun(layout.unflatten(values[-1]), *jax.tree.unflatten(treedef, filled)), dtype
        )

    before = captured.snapshot((fun, baked))
    with recording_blackboxes() as blackboxes:
        closed = jax.make_jaxpr(flat_function)(*inputs, jax.ShapeDtypeStruct((layout.size,), dtype))
    after = captured.snapshot((fun, baked))
    jaxpr, consts = jaxprs.open_jaxpr(closed)
    program = Program(jaxpr, blackboxes, isinstance(fun, Blackbox))
    if before is None or after is None or is_traced(consts):
        return _Trace(program, tuple(consts), fixed, None, set())
    bookkeeping = captured.changed_paths(before, after)
    return _Trace(program, tuple(consts), fixed, after, bookkeeping)


def _still_valid(old: _Trace, fun: Callable[..., Any], leaves: Sequence[Any]) -> bool:
    now = captured.snapshot((fun, _split(leaves, old.integers_fixed)[1]))
    if now is None or old.captured is None:
        return False
    return captured.unchanged(old.captured, now, old.bookkeeping)


def _signature(leaf: Any) -> Hashable:
    return jax.typeof(leaf) if _is_input(leaf, integers_fixed=False) else None


def trace(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    layout: Layout,
    dtype: np.dtype,
    output: Output = scalar_output,
    name: str = "fun",
) -> Function:
    """`fun(x, *args)` as a `Function` of the flat `x`."""
    if not callable(fun):
        raise TypeError(f"{name} must be a function, not {fun!r}.")
    leaves, treedef = jax.tree.flatten(args)
    # Each access makes a new bound method; the snapshot tells their objects apart.
    identity = id(getattr(fun, "__func__", fun))
    signature = (treedef, *map(_signature, leaves), jax.dtypes.canonicalize_dtype(float))
    key = (identity, layout, dtype, output, signature)
    found = _traces.get(key)
    if found is None or not _still_valid(found, fun, leaves):
        attempt = functools.partial(_make_trace, fun, args, layout, dtype, output)
        found = _first_that_traces(attempt, leaves, name)
        if found.captured is not None:
            _traces.put(key, found)
    return Function(found.consts, _split(leaves, found.integers_fixed)[0], found.program)


def _first_that_traces(attempt: Callable[[bool], _Trace], leaves: list[Any], name: str) -> _Trace:
    try:
        try:
            return attempt(False)
        except (TypeError, IndexError):
            if not any(isinstance(leaf, int | np.integer) for leaf in leaves):
                raise
        # An integer in args may set a shape, a range or a branch.
        return attempt(True)
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise TypeError(
            f"JAX cannot trace {name}: it calls NumPy or math on its argument, or branches on it "
            "in Python. Write it with jax.numpy (jnp.where for branches), or wrap it as it is in "
            "bb.blackbox(fun) (on the command line, add --blackbox)."
        ) from error
