"""Derivatives of a solution with respect to whatever the problem depends on.

The search itself is never differentiated. At a solution, with L the Lagrangian of the active
constraints, the value moves as L does at a fixed point (the envelope theorem), and the point moves
so that L stays stationary along the active constraints and faces (the implicit function theorem).
A root moves so that its residuals stay zero.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_bb.arrays.products import in_full_precision
from jaxopt_bb.arrays.pytrees import is_traced
from jaxopt_bb.local.optimum import Optimum, solve
from jaxopt_bb.local.smoothness import Verdict, examined
from jaxopt_bb.local.walk import generic_direction
from jaxopt_bb.problem.constraints import Constraints
from jaxopt_bb.problem.problem import Problem

Operator = Callable[[Array], Array]


def _nan_unless(trusted: Array, tangent: Array, change: Any) -> Array:
    """The tangent, or NaN where it is used and not trusted: unused results spoil no gradient."""

    def spoil(_: Operator, value: Array) -> Array:
        return jnp.where(trusted | (value == 0), value, jnp.nan)

    # At a kink the tangent may not depend on the change at all, and a NaN must still reach every
    # input. The weights keep the changes of two inputs from cancelling.
    inputs = [leaf for leaf in jax.tree.leaves(change) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    link = sum(
        (jnp.where(trusted.all(), 0, leaf.ravel()) * generic_direction(leaf.size, leaf.dtype))
        .sum()
        .astype(tangent.dtype)
        / number
        for number, leaf in enumerate(inputs, 1)
    )
    linked = jnp.where(trusted, tangent, link)
    return lax.custom_linear_solve(lambda value: value, linked, spoil, symmetric=True)


def _tangents(problem: Problem, x: Array, change: Problem, verdict: Verdict) -> tuple[Array, Array]:
    x = verdict.x + (
        x - lax.stop_gradient(x)
    )  # the refined point, which moves as the solution does
    optimum = Optimum(problem, x)
    pushed_up = jax.grad(optimum.lagrangian, 1)(problem, x) < 0
    on_upper = (x >= problem.upper) & ((x > problem.lower) | pushed_up)
    carried = jnp.where(optimum.free, 0, jnp.where(on_upper, change.upper, change.lower))
    carried = problem.domain.where_integer(0, carried)

    def moved(function: Callable[[Problem, Array], Array], step: Array) -> Array:
        return jax.jvp(function, (problem, x), (change, step))[1]

    def inverse(_: Operator, right: Array) -> Array:
        return solve(optimum, x, verdict.units, optimum.along(right))

    forced = carried - optimum.inverse @ moved(optimum.residuals, carried) * optimum.scale
    right, curvature = -moved(optimum.slope, forced), functools.partial(optimum.curvature, x)
    rest = optimum.along(lax.custom_linear_solve(curvature, right, inverse, symmetric=True))
    x_change, value_change = forced + rest * optimum.scale, moved(optimum.lagrangian, carried)
    return (
        _nan_unless(verdict.is_smooth & ~verdict.is_degenerate, x_change, change),
        _nan_unless(verdict.is_smooth, value_change, change),
    )


@jax.jit
def _verdicts(problem: Problem, points: Array) -> Verdict:
    return jax.vmap(examined, (None, 0))(problem, points)


@jax.custom_jvp
def _attach(problem: Problem, found: dict[str, Array]) -> dict[str, Array]:
    """The identity, with a rule for derivatives.

    A run that is not differentiated compiles nothing for it.
    """
    return found


@_attach.defjvp
@in_full_precision
def _attach_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    problem, found = primals[0], _attach(*primals)
    if any(function.derivative_mode != "reverse" for function in problem.functions):
        raise TypeError(
            "A solution can be differentiated only if jax.grad works on the function: not on a "
            "black box or through a while_loop. Use jax.lax.stop_gradient on the arguments."
        )
    is_finite = jnp.isfinite(found["fun"])
    xs, usable = found["x"].reshape(is_finite.size, -1), is_finite.reshape(-1)
    # Rows that hold no solution borrow the first, so that no NaN reaches a sum over rows.
    points = jnp.where(usable[:, None], xs, xs[0])
    verdicts = _verdicts(*lax.stop_gradient((problem, points)))
    trusted = usable & verdicts.is_smooth
    if not is_traced(trusted) and not trusted.any():
        raise ValueError(
            "The solution cannot be differentiated: the run did not reach a minimizer, or the "
            "function has a kink there. Check result.message, and smooth any abs or max."
        )
    each = jax.vmap(lambda x, verdict: _tangents(problem, x, tangents[0], verdict))
    of_x, of_fun = each(points, verdicts._replace(is_smooth=trusted))
    changes = {"x": of_x.reshape(found["x"].shape), "fun": of_fun.reshape(is_finite.shape)}
    # It bounds the minimum, so it moves as the minimum does.
    changes["lower_bound"] = jnp.where(is_finite, changes["fun"], 0)
    return found, {name: changes[name] for name in found}


def differentiable(problem: Problem, outcome: Any) -> Any:
    """A `Result` or `Minima`, found without derivatives, as a function of `problem`."""
    names = {"x", "fun", "lower_bound"} & vars(outcome).keys()
    found = _attach(problem, {name: getattr(outcome, name) for name in names})
    return dataclasses.replace(outcome, **found)


@jax.custom_jvp
def _attach_to_roots(equations: Constraints, xs: Array, is_complete: Array) -> Array:
    return xs


@_attach_to_roots.defjvp
@in_full_precision
def _attach_to_roots_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    equations, xs = primals[0], _attach_to_roots(*primals)
    is_root = ~jnp.isnan(xs).any(axis=1, keepdims=True)

    def moves(x: Array) -> Array:
        change = jax.jvp(lambda own: own(x), (equations,), (tangents[0],))[1]
        return -jnp.linalg.solve(jax.jacfwd(equations)(x), change)

    def of_all() -> Array:
        # Rows that hold no root borrow the first, so that no NaN reaches a sum over rows.
        return jnp.where(is_root, jax.vmap(moves)(jnp.where(is_root, xs, xs[0])), 0)

    # A root on a kink is not listed, so an empty row of an incomplete list may stand for one.
    trusted = is_root | primals[2]
    if not is_traced(trusted) and not trusted.any():
        raise ValueError(
            "The roots cannot be differentiated: none was proved, as when one lies on a kink. "
            "Check result.message, and smooth any abs or max."
        )
    changes = lax.cond(is_root.any(), of_all, lambda: jnp.zeros_like(xs))
    return xs, _nan_unless(trusted, changes, tangents[0])


def differentiable_roots(problem: Problem, roots: Any) -> Any:
    """`Roots`, found without derivatives, as a function of `problem`."""
    assert problem.constraints is not None
    xs = _attach_to_roots(problem.constraints, roots.x, roots.certified)
    return dataclasses.replace(roots, x=xs)
