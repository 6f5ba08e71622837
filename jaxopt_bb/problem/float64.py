"""Whether a function that was written for float32 is still the same function in float64."""

import contextlib
import contextvars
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
            # JAX says this when x is written into a float32 array, which `_rounds_x` finds.
            warnings.filterwarnings("ignore", "scatter inputs have incompatible types")
            traced = run_trace()
        if _suits_float64(traced):
            return traced
    except Exception as error:
        raise NeedsFloat32Error from error
    raise NeedsFloat32Error


def _suits_float64(traced: Trace) -> bool:
    jaxpr, program = jaxprs.open_jaxpr(traced.jaxpr)[0], traced.function.program
    if is_traced(traced.function) or _rounds_x(jaxpr, jaxpr.invars[-1:]):
        return False
    if any(map(_needs_global_x64, jaxprs.equations(jaxpr))):
        return False
    if any(name.startswith(("custom_jvp", "custom_vjp")) for name in program.primitives):
        _ = program.derivative_mode  # This traces the user's own rules, which may fail.
    return True


def _needs_global_x64(eqn: Any) -> bool:
    if eqn.primitive.name == "random_bits":
        # A key gives other numbers in float64, so the function would be another.
        return eqn.params["bit_width"] == 64
    if eqn.primitive.name not in ("pure_callback", "io_callback"):
        return False
    # JAX calls back from other threads, where it cuts what comes and goes to 32 bits.
    types = (getattr(atom.aval, "dtype", None) for atom in (*eqn.invars, *eqn.outvars))
    is_wide = any(dtype in (np.float64, np.int64, np.complex128) for dtype in types if dtype)
    return is_wide and not jax.enable_x64.get_global()  # type: ignore[attr-defined]


def _rounds_x(jaxpr: Any, varying_inputs: Sequence[Any]) -> bool:
    """Whether a float64 that may depend on x is cast to float32. No float64 gap would close."""
    varying = set(varying_inputs)
    for eqn in jaxpr.eqns:
        varies = [not isinstance(atom, Literal) and atom in varying for atom in eqn.invars]
        if not any(varies):
            continue
        if eqn.primitive.name == "convert_element_type":
            before, after = eqn.invars[0].aval, eqn.outvars[0].aval
            if before.dtype == np.float64 and not before.weak_type and after.dtype == np.float32:
                return True
        for nested in jaxprs.nested_jaxprs(eqn):
            inner = jaxprs.open_jaxpr(nested)[0]
            inputs = inner.invars  # In a loop, any input may come to depend on x.
            if jaxprs.called_jaxpr(eqn) is not None and len(inputs) == len(varies):
                inputs = [var for var, flag in zip(inputs, varies, strict=True) if flag]
            if _rounds_x(inner, inputs):
                return True
        varying.update(eqn.outvars)
    return False
