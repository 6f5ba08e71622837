"""Check that a trace is the function that the user wrote.

Code that catches exceptions also catches those that tell JAX that it cannot be traced, and code
can behave differently on a tracer. A proof about such a trace would be about another function.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.arrays.pytrees import is_eager
from jaxopt_bb.problem import float64, survey
from jaxopt_bb.problem.blackbox import Blackbox
from jaxopt_bb.problem.bounds import FlatBox
from jaxopt_bb.problem.tracer_errors import reach_users_code
from jaxopt_bb.problem.tracing import Output, Trace, scalar_output, trace
from jaxopt_bb.results.box import Layout

# NumPy and XLA round differently, so values agree if they share this fraction of their digits.
_SHARED_DIGITS, _ROUNDINGS = 0.6, 16


def hides_tracing_error(traced: Trace) -> bool:
    """Whether the function raised an error of tracing, and caught it, while it was traced."""
    return traced.saw_error and reach_users_code(traced.again)


def _plain_value(fun: Callable[..., Any], x: Any, args: tuple[Any, ...]) -> np.ndarray | None:
    """The value on NumPy arrays. None if the function takes only JAX's, as `x.at` does."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        return np.ravel(np.asarray(fun(x, *args), float))
    return None


def _is_float(value: Any) -> bool:
    return getattr(value, "dtype", bool) in (np.float32, np.float64)


def differs(
    fun: Callable[..., Any], args: tuple[Any, ...], traced: Trace, layout: Layout, rows: np.ndarray
) -> bool:
    """Whether the plain function and its trace disagree at one of the rows."""
    if not len(rows):
        return False
    expected = np.reshape(survey.values(traced, rows), (len(rows), -1))
    outputs = (var.aval for eqn in jaxprs.equations(traced.jaxpr) for var in eqn.outvars)
    dtypes = {rows.dtype, *(getattr(aval, "dtype", bool) for aval in outputs)}
    eps = max(float(jnp.finfo(d).eps) for d in dtypes if jnp.issubdtype(d, jnp.floating))
    size = np.where(np.isfinite(expected), np.abs(expected), 0)
    allowed = eps**_SHARED_DIGITS * (size + np.median(size, axis=0))
    values = [_plain_value(fun, layout.unflatten(row.copy()), args) for row in rows]
    distinct = {value.tobytes() for value in values if value is not None}
    if traced.function.program.ignores_x and len(distinct) == 1:
        # A constant may be all that rounding leaves of its data.
        data = np.concatenate(
            [[0.0], *(np.ravel(v) for v in traced.function.inputs if _is_float(v))]
        )
        allowed += _ROUNDINGS * eps * abs(data[np.isfinite(data)]).max()
    for value, wanted, slack in zip(values, expected, allowed, strict=True):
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
    box: FlatBox,
    output: Output = scalar_output,
    name: str = "fun",
) -> Trace:
    """The trace of the function or, if that is seen to be wrong, of the function as a black box.

    A trace is suspect if it ignores x, or if the function hid an error of tracing.
    """
    lower, upper, layout, _ = box
    found = float64.tried(lambda: trace(fun, args, layout, lower.dtype, output, name))
    program = found.function.program
    hides_error = hides_tracing_error(found)
    if program.is_blackbox or not (hides_error or program.ignores_x):
        return found
    is_wrong = program.ignores_x and hides_error
    if is_eager((lower, upper, found.function)):
        rows = box.survey_points()
        if not (is_wrong or differs(fun, args, found, layout, rows)):
            return found
        plain = as_blackbox(fun, args, layout.unflatten(rows[0]), output)
    elif is_wrong:
        shape = () if output is scalar_output else (program.output_size,)
        plain = Blackbox(fun, batched=False, shape=shape)
    else:
        return found
    return trace(plain, args, layout, lower.dtype, output, name)
