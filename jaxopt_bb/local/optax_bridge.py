"""optax both ways: its optimizers as local methods, and our directions as a transformation."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.local import conjugacy
from jaxopt_bb.local.walk import RUNNING, LocalMethod, Region, Sample, Stopping, Walk, dot
from jaxopt_bb.problem.checks import check_choice, check_count
from jaxopt_bb.results.box import Layout
from jaxopt_bb.results.status import Status, first_status

# optax is imported where it is used, because importing it would delay every other call.


class _Stepping(NamedTuple):
    next_x: Array
    state: Any


@dataclasses.dataclass(frozen=True)
class Optax(LocalMethod):
    """Any optax optimizer as a local method. Steps are projected onto the bounds.

    Args:
        optimizer: Such as `optax.adam(1e-2)` or `optax.lbfgs()`. It sees `x` in the user's
            structure. Create it once: each new optimizer object is compiled anew.
        most_line_evals: The most evaluations that its line search, if it has one, makes in a
            step. They are set aside to keep within `max_evals`.
    """

    optimizer: Any
    most_line_evals: int = 32

    def __post_init__(self) -> None:
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(
                f"optimizer must be an optax optimizer such as optax.adam(1e-2), not "
                f"{self.optimizer!r}."
            )
        check_count("most_line_evals", self.most_line_evals, least=0)

    def _start(self, x: Array, layout: Layout) -> Walk:
        state = self.optimizer.init(layout.unflatten(x))
        return Walk.at(x, _Stepping(x, jax.tree.map(jnp.asarray, state)))

    def _identity(self, x: Array, layout: Layout) -> Any:
        def first_step(x: Array, value: Array, gradient: Array) -> Walk:
            sample = Sample(x, value, gradient, jnp.sum, layout)
            return self._tell(None, Stopping(0.0, 0.0, 1), self._start(x, layout), sample)

        jaxpr, consts = jaxprs.open_jaxpr(jax.make_jaxpr(first_step)(x, x[0], x))
        return jaxprs.fingerprint(jaxpr), consts

    def _trial(self, region: Region | None, walk: Walk) -> Array:
        return walk.own.next_x

    def _most_inner_evals(self) -> int:
        return self.most_line_evals

    def _tell(self, region: Region | None, stopping: Stopping, walk: Walk, sample: Sample) -> Walk:
        import optax

        def inside(params: Any) -> Array:
            x = jnp.concatenate([leaf.reshape(-1) for leaf in jax.tree.leaves(params)])
            if region is None:
                return x
            # Unlike `clip`, this has the whole derivative on a face.
            return jnp.where(
                x < region.lower, region.lower, jnp.where(x > region.upper, region.upper, x)
            )

        gradient, scale = sample.gradient, 1 if region is None else region.scale
        if region is not None:
            gradient = jnp.where(region.blocked(sample.x, -gradient), 0, gradient)
        params, grads = sample.layout.unflatten(sample.x), sample.layout.unflatten(gradient)
        # optax's line searches mix integer counters with floats.
        with jax.numpy_dtype_promotion("standard"):
            updates, state = optax.with_extra_args_support(self.optimizer).update(
                grads,
                walk.own.state,
                params,
                value=sample.value,
                grad=grads,
                value_fn=lambda params: sample.fun(inside(params)),
            )
            next_x = inside(optax.apply_updates(params, updates))
        state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, walk.own.state)
        found = optax.tree_utils.tree_get_all_with_path(state, "num_linesearch_steps")
        inner_evals = sum((count.astype(walk.nit.dtype) for _, count in found), 0 * walk.nit)

        norm = jnp.sqrt(dot(gradient, gradient))
        finite = jnp.isfinite(sample.value + norm)
        move = (next_x - sample.x) / scale
        moved = (walk.fun < jnp.inf).astype(walk.nit.dtype)
        status = first_status(
            (sample.value == -jnp.inf, Status.UNBOUNDED),
            (finite & (norm <= stopping.gtol), Status.CONVERGED),
            (~finite & (walk.fun == jnp.inf), Status.STALLED),
            (walk.nit + moved >= stopping.max_steps, Status.MAX_STEPS),
            # A schedule may begin at zero, so standing still counts only after a few steps.
            (finite & (dot(move, move) < stopping.xtol**2) & (walk.nit > 2), Status.CONVERGED),
            otherwise=RUNNING,
        )
        back_off = _Stepping((walk.x + sample.x) / 2, walk.own.state)
        own = jax.tree.map(lambda a, b: jnp.where(finite, a, b), _Stepping(next_x, state), back_off)
        return walk.seen(sample.x, sample.value)._replace(
            x=jnp.where(finite, sample.x, walk.x),
            fun=jnp.where(finite, sample.value, walk.fun),
            status=status,
            nit=walk.nit + moved,
            nls=walk.nls + (inner_evals > 1).astype(walk.nls.dtype),
            inner_evals=inner_evals,
            own=own,
        )


class ScaleByCGState(NamedTuple):
    """The last parameters, gradient and direction; the direction is zero at first."""

    params: Any
    gradient: Any
    direction: Any


def scale_by_cg(rule: str = "hz") -> Any:
    """Conjugate gradient directions as an `optax.GradientTransformation`.

    Like `optax.scale_by_lbfgs` it points uphill, and it is scaled so that a step of 1 is as long
    as the last. It needs `params`, and a line search that is fairly exact:

    >>> import optax
    >>> zoom = optax.scale_by_zoom_linesearch(30, curv_rtol=0.1, initial_guess_strategy="one")
    >>> optimizer = optax.chain(scale_by_cg("hz"), optax.scale(-1.0), zoom)
    """
    import optax

    check_choice("rule", rule, conjugacy.BETAS)
    vdot = optax.tree_utils.tree_vdot

    def init(params: Any) -> ScaleByCGState:
        zeros = jax.tree.map(jnp.zeros_like, params)
        return ScaleByCGState(params, zeros, zeros)

    def update(gradient: Any, state: ScaleByCGState, params: Any = None) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("scale_by_cg needs the parameters: call update(grads, state, params).")
        move = jax.tree.map(jnp.subtract, params, state.params)
        distance, length = (jnp.sqrt(vdot(v, v)) for v in (move, state.direction))
        products = conjugacy.Products(
            new_new=vdot(gradient, gradient),
            new_old=vdot(gradient, state.gradient),
            old_old=vdot(state.gradient, state.gradient),
            new_slope=vdot(gradient, state.direction),
            old_slope=vdot(state.gradient, state.direction),
            length=length,
            step=distance / length,
        )
        new = conjugacy.combine(rule, products, restart=distance == 0)
        direction = jax.tree.map(
            lambda g, d: new.beta * d - new.gamma * g, gradient, state.direction
        )
        factor = jnp.where(new.length > 0, -jnp.where(distance > 0, distance, 1) / new.length, 0)
        updates = jax.tree.map(lambda d: factor * d, direction)
        return updates, ScaleByCGState(params, gradient, direction)

    return optax.GradientTransformation(init, update)
