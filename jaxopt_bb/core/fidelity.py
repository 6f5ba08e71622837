"""Check that a trace is the function that the user wrote.

Code that catches exceptions also catches those that tell JAX that it cannot be traced, and code
can behave differently on a tracer. A proof about such a trace would be about another function.
"""

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxopt_bb.core import jaxprs, survey
from jaxopt_bb.core.blackbox import Blackbox
from jaxopt_bb.core.bounds import Layout
from jaxopt_bb.core.pytrees import is_eager
from jaxopt_bb.core.tracing import TRACER_ERRORS, Output, Trace, scalar_output, trace

# NumPy and XLA round differently, so values agree if they share this fraction of their digits.
_SHARED_DIGITS = 0.6


def hides_tracing_error(run_trace: Callable[[], Any]) -> bool:
    """Whether the function raises an error of tracing, and catches it, while it is traced."""
    seen = []

    def observe(frame: Any, event: str, details: Any) -> Any:
        frame.f_trace_lines = False
        if event == "exception" and issubclass(details[0], TRACER_ERRORS):
            seen.append(frame.f_globals.get("__name__", "").partition(".")[0])
        return observe

    before = sys.gettrace()
    sys.settrace(observe)
    try:
        run_trace()
    finally:
        sys.settrace(before)
    return any(package not in ("jax", "jaxlib", "jaxopt_bb", "contextlib") for package in seen)


def _plain_value(fun: Callable[..., Any], x: Any, args: tuple[Any, ...]) -> np.ndarray | None:
    """The value on NumPy arrays. None if the function takes only JAX's, as `x.at` does."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        return np.ravel(np.asarray(fun(x, *args), float))
    return None


def differs(
    fun: Callable[..., Any], args: tuple[Any, ...], traced: Trace, layout: Layout, rows: np.ndarray
) -> bool:
    """Whether the plain function and its trace disagree at one of the rows."""
    expected = np.reshape(survey.values(traced.function, rows), (len(rows), -1))
    outputs = (var.aval for eqn in jaxprs.equations(traced.jaxpr) for var in eqn.outvars)
    dtypes = {rows.dtype, *(getattr(aval, "dtype", bool) for aval in outputs)}
    eps = max(float(jnp.finfo(d).eps) for d in dtypes if jnp.issubdtype(d, jnp.floating))
    size = np.where(np.isfinite(expected), np.abs(expected), 0)
    allowed = eps**_SHARED_DIGITS * (size + np.median(size, axis=0))
    for row, wanted, slack in zip(rows, expected, allowed, strict=True):
        value = _plain_value(fun, layout.unflatten(row.copy()), args)
        if value is not None and not (
            value.shape == wanted.shape
            and np.isclose(value, wanted, rtol=0, atol=slack, equal_nan=True).all()
        ):
            return True
    return False


def as_blackbox(fun: Callable[..., Any], args: tuple[Any, ...], x: Any, output: Output) -> Blackbox:
    """A black box for an objective, or for a constraint of the length that it has at `x`."""
    if output is scalar_output:
        return Blackbox(fun, batched=False)
    return Blackbox(fun, batched=False, shape=(np.size(fun(x, *args)),))


def faithful_trace(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    box: tuple[Any, Any, Layout],
    output: Output = scalar_output,
    name: str = "fun",
) -> Trace:
    """The trace of the function or, if that wrongly ignores x, of the function as a black box."""
    lower, upper, layout = box

    def traced(fun: Callable[..., Any]) -> Trace:
        return trace(fun, args, layout, lower.dtype, output, name)

    found = traced(fun)
    if not found.function.program.ignores_x:
        return found
    can_call = is_eager((lower, upper, found.function)) and np.isfinite(upper - lower).all()
    if can_call:
        rows = survey.points(lower, upper)
        if hides_tracing_error(lambda: traced(fun)) or differs(fun, args, found, layout, rows):
            return traced(as_blackbox(fun, args, layout.unflatten(rows[0]), output))
    elif hides_tracing_error(lambda: traced(fun)):
        shape = () if output is scalar_output else (found.function.program.output_size,)
        return traced(Blackbox(fun, batched=False, shape=shape))
    return found
