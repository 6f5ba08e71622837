"""The optimality conditions at a solution, and their linear systems."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_bb.intervals.rounding import precision
from jaxopt_bb.local.walk import generic_direction
from jaxopt_bb.problem.bounds import typical_size
from jaxopt_bb.problem.constraints import feasibility_tolerance
from jaxopt_bb.problem.problem import Problem

_NEARLY_ACTIVE = 100  # a constraint within this many default tolerances of its limit is active
_DIGITS_SOLVED = 0.75  # linear systems are solved to this power of epsilon
_MOST_DIAGONAL_ENTRIES = 256  # each costs one product with the Hessian


def largest(values: Array, axis: int | None = None) -> Array:
    """The greatest size, or 1 if that is 0. Dividing by it keeps squares from underflowing."""
    size = lax.stop_gradient(abs(values).max(axis=axis, initial=0))
    return jnp.where(size > 0, size, 1)


class Optimum:
    """The optimality conditions at `x`. Steps are in units of `scale`, to balance the variables."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.x = problem, x
        fixed = lax.stop_gradient(problem), lax.stop_gradient(x)
        self.scale = typical_size(fixed[1], fixed[0].width)
        self.scale = jnp.where(self.scale > 0, self.scale, 1)
        self.free = problem.domain.where_integer(False, (x > problem.lower) & (x < problem.upper))
        self.at_upper = self.active = jnp.zeros(0, bool)
        self.normals = jnp.zeros((0, x.size), x.dtype)
        self.inverse = self.normals.T
        if problem.constraints is not None:
            values = problem.constraints(x)
            jacobian = jax.jacobian(problem.constraints)(x)
            slack = problem.constraints.tolerance_at(x, jacobian, problem.width)
            self.near = jnp.maximum(
                2 * slack, _NEARLY_ACTIVE * jnp.minimum(slack, feasibility_tolerance(x.dtype))
            )
            self.at_upper = values >= problem.constraints.upper - self.near
            self.active = self.at_upper | (values <= problem.constraints.lower + self.near)
            self.normals = jnp.where(self.active[:, None] & self.free, jacobian * self.scale, 0)
            # Otherwise a constraint in small units would be taken for a redundant one.
            units = largest(self.normals, axis=1)
            self.inverse = jnp.linalg.pinv(self.normals / units[:, None]) / units
        slope = jnp.where(self.free, jax.grad(problem.objective)(x) * self.scale, 0)
        self.multipliers = -slope @ self.inverse

    def residuals(self, problem: Problem, x: Array) -> Array:
        if problem.constraints is None:
            return jnp.zeros(0, x.dtype)
        limit = jnp.where(self.at_upper, problem.constraints.upper, problem.constraints.lower)
        return jnp.where(self.active, problem.constraints(x) - limit, 0)

    def lagrangian(self, problem: Problem, x: Array) -> Array:
        return problem.objective(x) + self.multipliers @ self.residuals(problem, x)

    def along(self, step: Array) -> Array:
        """The part of a step that keeps to the active constraints and faces."""
        step = jnp.where(self.free, step, 0)
        return step - self.inverse @ (self.normals @ step)

    def slope(self, problem: Problem, x: Array) -> Array:
        return self.along(jax.grad(self.lagrangian, 1)(problem, x) * self.scale)

    def curvature(self, x: Array, step: Array) -> Array:
        tangent = self.along(step) * self.scale
        return jax.jvp(functools.partial(self.slope, self.problem), (x,), (tangent,))[1]

    def diagonal(self) -> Array:
        """The curvature along each variable. If they are many, the greatest stands for all."""
        size, dtype = self.x.size, self.x.dtype
        curvature = functools.partial(self.curvature, self.x)
        if size > _MOST_DIAGONAL_ENTRIES:
            product = abs(curvature(jnp.asarray(generic_direction(size, dtype))))
            found = jnp.where(product > 0, product.max(), 0)
        else:
            found = abs(jnp.diag(lax.map(curvature, jnp.eye(size, dtype=dtype))))
        # Of a variable that the constraints hold in place, only rounding errors are left.
        is_tied = (self.normals != 0).any(axis=0)
        floor = precision(dtype).eps ** 0.5 * jnp.where(is_tied, found, 0).max(initial=0)
        return lax.stop_gradient(jnp.where(is_tied, jnp.maximum(found, floor), found))


def balance(diagonal: Array) -> Array:
    """The units in which every variable has the curvature 1."""
    return lax.rsqrt(jnp.where(diagonal > 0, diagonal, largest(diagonal)))


def solve(
    optimum: Optimum, x: Array, units: Array, right: Array, error: Array | None = None
) -> Array:
    """The step for which the curvature at `x` gives `right`, to within `error`. NaN if none does.

    By conjugate gradients, so that no Hessian is stored.
    """
    eps, size = precision(right.dtype).eps, largest(units * right)
    right = units * right / size
    enough = 0 if error is None else jnp.linalg.norm(units * error / size)

    def balanced(step: Array) -> Array:
        return units * optimum.curvature(x, units * step)

    step = jax.scipy.sparse.linalg.cg(balanced, right, tol=eps**_DIGITS_SOLVED, atol=enough)[0]
    missed = jnp.linalg.norm(balanced(step) - right)
    is_solved = missed <= eps**0.25 * jnp.linalg.norm(right) + 2 * enough
    return jnp.where(is_solved, optimum.along(units * step) * size, jnp.nan)
