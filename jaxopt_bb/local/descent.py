"""Descent along lines: the loop of the conjugate gradient methods.

With bounds, trials are projected onto the box and the variables that press on a face are held
there, so a minimizer on a face is reached exactly. Gradients and directions are in units of the
region's scale.
"""

import abc
import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_bb.local.line_search import MOST_TRIALS, Line, Probe, noise
from jaxopt_bb.local.walk import RUNNING, LocalMethod, Region, Sample, Stopping, Walk, dot
from jaxopt_bb.results.box import Layout
from jaxopt_bb.results.status import Status, first_status


class Heading(NamedTuple):
    """A direction, its length, the slope along it, and the step to try first."""

    direction: Array
    length: Array
    slope: Array
    step: Array
    squared_gradient: Array  # where it starts


class Turn(NamedTuple):
    """An accepted step, from which a method chooses its next heading."""

    gradient: Array
    squared_gradient: Array
    old_gradient: Array
    old: Heading
    reached: Probe
    fresh: Array  # there is no last step
    face_changed: Array
    first_step: Array


class Descent(NamedTuple):
    gradient: Array
    heading: Heading
    line: Line
    held: Array
    fresh: Array  # the next trial is the best point itself
    last_fresh_fun: Array


@dataclasses.dataclass(frozen=True)
class LineMethod(LocalMethod):
    @abc.abstractmethod
    def _turn(self, turn: Turn) -> Heading:
        """The next heading. It must descend."""

    @abc.abstractmethod
    def _judge(self, line: Line, trial: Probe) -> tuple[Array, Line]:
        """Whether to accept a trial and, if not, how the line search goes on."""

    def _start(self, x: Array, layout: Layout) -> Walk:
        zero, none = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        heading = Heading(none, zero, zero, zero, zero + 1)
        line, held = Line.begin(zero, zero, zero), jnp.zeros(x.shape, bool)
        return Walk.at(x, Descent(none, heading, line, held, jnp.bool(True), zero + jnp.inf))

    def _trial(self, region: Region | None, walk: Walk) -> Array:
        move = walk.own.line.step * walk.own.heading.direction
        if region is None:
            ahead = walk.x + move
        else:
            ahead = jnp.clip(walk.x + move * region.scale, region.lower, region.upper)
        return jnp.where(walk.own.fresh, walk.best_x, ahead)

    def _tell(self, region: Region | None, stopping: Stopping, walk: Walk, sample: Sample) -> Walk:
        own: Descent = walk.own
        walk = walk.seen(sample.x, sample.value)
        gradient, held, direction = sample.gradient, None, own.heading.direction
        bent = jnp.bool(False)
        if region is not None:
            held = region.blocked(sample.x, -gradient)
            gradient = jnp.where(held, 0, gradient * region.scale)
            stopped = region.blocked(sample.x, direction) & (direction != 0)
            bent, direction = stopped.any(), jnp.where(stopped, 0, direction)
        slope = dot(gradient, direction)
        finite = jnp.isfinite(sample.value + slope)
        trial = Probe(own.line.step, jnp.where(finite, sample.value, jnp.inf), slope)
        accepted, line = self._judge(own.line, trial)
        # The path has a corner where it meets a face, and no slope there need be flat.
        accepted = jnp.where(bent, trial.value < own.line.origin.value, accepted)
        accepted = finite & (accepted | own.fresh)

        def advance() -> Walk:
            face_changed = bent if held is None else bent | (held != own.held).any()
            squared = dot(gradient, gradient)
            first_step = jnp.asarray(stopping.first_step, squared.dtype)
            history = (own.gradient, own.heading, trial, own.fresh, face_changed)
            heading = self._turn(Turn(gradient, squared, *history, first_step))
            if region is not None:
                heading = _kept_inside(heading, gradient, region, sample.x)
                squared = dot(gradient / region.scale, gradient / region.scale)
            tiny = trial.step * own.heading.length <= stopping.xtol
            tiny &= ~own.fresh & ~face_changed & (heading.step * heading.length <= stopping.xtol)
            nit = walk.nit + (~own.fresh).astype(walk.nit.dtype)
            status = first_status(
                ((jnp.sqrt(squared) <= stopping.gtol) | tiny, Status.CONVERGED),
                (nit >= stopping.max_steps, Status.MAX_STEPS),
                otherwise=RUNNING,
            )
            turned = Descent(
                gradient,
                heading,
                Line.begin(heading.step, sample.value, heading.slope),
                own.held if held is None else held,
                jnp.bool(False),
                jnp.where(own.fresh, sample.value, own.last_fresh_fun),
            )
            nls = walk.nls + (own.line.trials > 0).astype(walk.nls.dtype)
            return walk._replace(
                x=sample.x, fun=sample.value, status=status, nit=nit, nls=nls, own=turned
            )

        refused = walk._replace(own=own._replace(line=line._replace(trials=line.trials + 1)))
        span = jnp.abs(line.high.step - line.low.step)
        exhausted = (line.trials >= MOST_TRIALS) | (span * own.heading.length <= stopping.xtol)
        failed = ~accepted & (exhausted | own.fresh)
        return _recovered(lax.cond(accepted, advance, lambda: refused), stopping, failed, own.fresh)


def _kept_inside(heading: Heading, gradient: Array, region: Region, x: Array) -> Heading:
    """Drop the components that point out of the box. They climb, so the rest still descends."""
    direction = jnp.where(region.blocked(x, heading.direction), 0, heading.direction)
    return heading._replace(direction=direction, slope=dot(gradient, direction))


def _recovered(walk: Walk, stopping: Stopping, failed: Array, was_fresh: Array) -> Walk:
    """Start afresh from the best point after a failed search, or if a better point was passed."""
    own: Descent = walk.own
    passed = (walk.status == int(Status.CONVERGED)) & (walk.best_fun < walk.fun - noise(walk.fun))
    gained = walk.best_fun < own.last_fresh_fun - noise(walk.best_fun)
    again = passed | (failed & gained & ~was_fresh)
    nit = walk.nit + again.astype(walk.nit.dtype)
    status = first_status(
        (walk.best_fun == -jnp.inf, Status.UNBOUNDED),
        (again & (nit >= stopping.max_steps), Status.MAX_STEPS),
        (again, RUNNING),
        (failed, Status.STALLED),
        otherwise=walk.status,
    )
    return walk._replace(status=status, nit=nit, own=own._replace(fresh=own.fresh | again))
