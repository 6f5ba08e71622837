"""A square system of equations as a problem: its constraints, with an objective of zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_bb.arrays.pytrees import is_traced
from jaxopt_bb.problem.bounds import check_closed, search_box
from jaxopt_bb.problem.constraints import Constraints
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.problem.fidelity import faithful_trace
from jaxopt_bb.problem.problem import Problem, as_count
from jaxopt_bb.problem.tracing import Trace, trace


def _flat(tree: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _residuals(value: Any, dtype: np.dtype) -> Array:
    leaves = jax.tree.leaves(value)
    is_number = (
        isinstance(leaf, jax.Array | np.ndarray | np.number | int | float) for leaf in leaves
    )
    if not leaves or not all(is_number):
        raise TypeError(f"fun must return the residuals of the equations, not {value!r}.")
    kinds = {jnp.result_type(leaf).kind for leaf in leaves}
    if "b" in kinds:
        raise TypeError("fun must return residuals, not truth values. Write a == b as a - b.")
    if "c" in kinds:
        raise TypeError("fun must return real residuals. Return .real and .imag as two equations.")
    return _flat([jnp.asarray(leaf).astype(dtype) for leaf in leaves])


def system_of(fun: Any, bounds: Any, args: Any, dtype: Any = None) -> tuple[Problem, list[Trace]]:
    """The checked problem, and the traces of its functions."""
    lower, upper, layout, _ = box = search_box(bounds, None, inward=False, dtype=dtype)
    check_closed(lower, upper, layout, "a list of roots")
    given = faithful_trace(fun, args if isinstance(args, tuple) else (args,), box, _residuals)
    traces = [trace(lambda _: 0.0, (), layout, lower.dtype), given]
    count, size = given.function.program.output_size, layout.size
    fixed = np.zeros(0, int) if is_traced((lower, upper)) else np.flatnonzero(lower == upper)
    if count == size - fixed.size < size:
        # Each fixed variable gets an equation of its own, which makes the system square.
        held = lower[fixed]
        traces.append(trace(lambda x: _flat(x)[fixed] - held, (), layout, lower.dtype, _residuals))
    elif count != size:
        raise ValueError(
            f"find_roots needs as many equations as variables, but fun returns {count} for "
            f"{size - fixed.size}. Fix variables with equal bounds, or minimize the sum of squares."
        )
    objective, *equations = (each.function for each in traces)
    zeros: Any = np.zeros(size, lower.dtype)
    stated: Any = np.stack([zeros] * 2)
    constraints = Constraints(tuple(equations), zeros, zeros, zeros, None, stated)
    budget = as_count("max_evals", 1)
    return Problem(objective, lower, upper, budget, constraints, layout, Domain()), traces
