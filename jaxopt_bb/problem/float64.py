"""Whether a function that was written for float32 is still the same function in float64."""

import contextlib
import contextvars
import enum
import functools
import operator
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.arrays.pytrees import is_traced
from jaxopt_bb.problem.tracing import Trace

# None outside a trial; otherwise whether the caller's own program has `jax_enable_x64` on.
_caller_has_x64: contextvars.ContextVar[bool | None] = contextvars.ContextVar("x64", default=None)
_COMPARISONS = frozenset({"eq", "ne", "lt", "le", "gt", "ge", "eq_to", "lt_to", "le_to"})


class _Origin(enum.Flag):
    X = enum.auto()
    FLOAT32 = enum.auto()  # a number that was widened to float64


class NeedsFloat32Error(Exception):
    """A function failed its trial in float64. If it raised an error, that is the cause."""


@contextlib.contextmanager
def on_trial(*, caller_has_x64: bool) -> Iterator[None]:
    """Meanwhile `tried` raises `NeedsFloat32Error` for a function that does not suit float64."""
    token = _caller_has_x64.set(caller_has_x64)
    try:
        yield
    finally:
        _caller_has_x64.reset(token)


def is_on_trial_without_x64() -> bool:
    return _caller_has_x64.get() is False


def tried(run_trace: Callable[[], Trace]) -> Trace:
    """The result of `run_trace()`."""
    if (caller_has_x64 := _caller_has_x64.get()) is None:
        return run_trace()
    try:
        if caller_has_x64:
            return run_trace()
        with warnings.catch_warnings():
            # JAX says this when x is written into a float32 array, which is found below.
            warnings.filterwarnings("ignore", "scatter inputs have incompatible types")
            traced = run_trace()
        if _suits_float64(traced):
            return traced
    except Exception as error:
        raise NeedsFloat32Error from error
    raise NeedsFloat32Error


def _suits_float64(traced: Trace) -> bool:
    jaxpr, program = jaxprs.open_jaxpr(traced.jaxpr)[0], traced.function.program
    if is_traced(traced.function):
        return False
    origins = [_Origin(0)] * (len(jaxpr.invars) - 1) + [_Origin.X]
    compares_data = False
    for eqn, origin in _with_origins(jaxpr, origins):
        rounds_x = _Origin.X in origin and _casts(eqn, np.float64, np.float32)
        if rounds_x or _draws_otherwise(eqn) or _needs_global_x64(eqn):
            return False  # If x is rounded, no gap of float64 would close.
        compares_data |= origin == _Origin.FLOAT32 and eqn.primitive.name in _COMPARISONS
    if (compares_data and _breaks_a_tie(traced)) or _drew_while_traced(traced):
        return False
    if any(name.startswith(("custom_jvp", "custom_vjp")) for name in program.primitives):
        _ = program.derivative_mode  # This traces the user's own rules, which may fail.
    return True


def _is_wide(value: Any) -> bool:
    return getattr(value, "dtype", bool) in (np.float64, np.int64, np.uint64, np.complex128)


def _casts(eqn: Any, source: type, target: type) -> bool:
    if eqn.primitive.name != "convert_element_type":
        return False
    before, after = eqn.invars[0].aval, eqn.outvars[0].aval
    return before.dtype == source and not before.weak_type and after.dtype == target


def _with_origins(jaxpr: Any, given: Sequence[_Origin]) -> Iterator[tuple[Any, _Origin]]:
    """Every equation, and what its operands may come from. `given` says it for the inputs."""
    origins = dict(zip(jaxpr.invars, given, strict=True))
    for eqn in jaxpr.eqns:
        each = [
            _Origin(0) if isinstance(a, Literal) else origins.get(a, _Origin(0)) for a in eqn.invars
        ]
        origin = functools.reduce(operator.or_, each, _Origin(0))
        yield eqn, origin
        widens = _casts(eqn, np.float32, np.float64)
        for nested in jaxprs.nested_jaxprs(eqn):
            inner = jaxprs.open_jaxpr(nested)[0]
            # In a loop, any input may come to depend on any other.
            is_call = jaxprs.called_jaxpr(eqn) is not None and len(inner.invars) == len(each)
            for found in _with_origins(inner, each if is_call else [origin] * len(inner.invars)):
                widens |= _casts(found[0], np.float32, np.float64)
                yield found
        origins.update(dict.fromkeys(eqn.outvars, origin | _Origin.FLOAT32 if widens else origin))


def _draws_otherwise(eqn: Any) -> bool:
    """A key gives other numbers in 64 bits, and a seed that needs them gives another key."""
    if eqn.primitive.name == "random_seed" and _is_wide((seed := eqn.invars[0]).aval):
        return not (isinstance(seed, Literal) and np.all(np.asarray(seed.val) >> 32 == 0))
    is_random = eqn.primitive.name.startswith(("random_", "rng_"))
    return is_random and any(_is_wide(var.aval) for var in eqn.outvars)


def _drew_while_traced(traced: Trace) -> bool:
    """Whether a constant is such a draw, made under `jax.ensure_compile_time_eval`.

    Few functions hold a JAX array of 64 bits. One that does is traced with another generator.
    """
    inputs = traced.function.inputs
    if not any(isinstance(value, jax.Array) and _is_wide(value) for value in inputs):
        return False
    with jax.threefry_partitionable(not jax.threefry_partitionable.value):
        others = traced.again().function.inputs
    return [*map(jaxprs.array_bytes, inputs)] != [*map(jaxprs.array_bytes, others)]


def _breaks_a_tie(traced: Trace) -> bool:
    """Whether a float64 constant equals a float32 one only in float32, as 0.1 does."""
    typed = list(zip(traced.function.inputs, traced.function.program.input_shapes, strict=True))
    narrow, wide = (
        np.concatenate([[], *(np.ravel(np.asarray(v)) for v, t in typed if t.dtype == dtype)])
        for dtype in (np.float32, np.float64)
    )
    with np.errstate(all="ignore"):
        rounded = wide.astype(np.float32)
    return bool(np.isin(rounded[rounded != wide], narrow).any())


def _needs_global_x64(eqn: Any) -> bool:
    """JAX calls back from other threads, where it cuts what comes and goes to 32 bits."""
    if eqn.primitive.name not in ("pure_callback", "io_callback"):
        return False
    is_wide = any(_is_wide(atom.aval) for atom in (*eqn.invars, *eqn.outvars))
    return is_wide and not jax.enable_x64.get_global()  # type: ignore[attr-defined]
