"""One call of every method, on a function of four variables with one traced argument."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxopt_bb as bb
from jaxopt_bb.planning import METHODS

BOX = [(-2.0, 2.0)] * 4
_LIPSCHITZ = 22.0  # for a centre of up to 1 in size
_LISTED = 16


def ripples(x: Array, centre: Array) -> Array:
    """The product keeps it from falling apart into functions of one variable."""
    return jnp.sum((x - centre) ** 2 + jnp.sin(5 * x)) + x[0] * x[1] * x[2] * x[3] / 10


def _cycle(x: Array, centre: Array) -> Array:
    return x**2 + jnp.roll(x, 1) / 10 - 1 - centre


def _minimize(centre: Array, **options: Any) -> Any:
    return bb.minimize(ripples, BOX, args=(centre,), **options)


def _minima(centre: Array, **options: Any) -> Any:
    return bb.find_minima(ripples, BOX, args=(centre,), max_minima=_LISTED, **options)


def _local(centre: Array, **options: Any) -> Any:
    return bb.minimize_local(ripples, np.zeros(len(BOX)), args=(centre,), **options)


_IN_A_BALL = {"type": "ineq", "fun": lambda x: 1 - jnp.sum(x**2)}
CALLS: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_minimize, method=name) for name in METHODS},
    "simplicial, given constant": functools.partial(
        _minimize, method=bb.SimplicialBB(_LIPSCHITZ), tol=1.0
    ),
    "interval, second order": functools.partial(_minimize, method=bb.IntervalBB(second_order=True)),
    "interval, constrained": functools.partial(_minimize, constraints=_IN_A_BALL),
    "interval, integers": functools.partial(_minimize, integrality=np.arange(len(BOX)) < 2),
    "ssb, refined": functools.partial(_minimize, method=bb.SSB(refine=True)),
    "global minimizers": functools.partial(_minima, only_global=True),
    "all minima, proved": functools.partial(_minima, method="interval"),
    "all minima, default": _minima,
    "all roots": lambda centre, **options: bb.find_roots(
        _cycle, BOX, args=(centre,), max_roots=_LISTED, **options
    ),
    "cg": _local,
    "optax": functools.partial(_local, method=bb.Optax(optax.lbfgs())),
}
# These take one box in each step, and the runs of a `vmap` in turn. On a GPU, each takes seconds.
_IN_TURN, _MOST_IN_TURN = ("intgo", "stogo"), 4


def runs_of(name: str, wanted: int) -> int:
    return min(wanted, _MOST_IN_TURN) if name in _IN_TURN else wanted


# `gpu-check` runs a family as one part, so each holds what compiles in a minute or two.
FAMILIES = {
    "interval": ("interval", "interval, second order"),
    "models": ("interval, constrained", "interval, integers"),
    "simplicial": ("simplicial", "simplicial, given constant"),
    "minima": ("global minimizers", "all minima, proved"),
    "lists": ("all minima, default", "all roots"),
    "papers": ("intgo", "stogo", "mcsfilter"),
    "sampling": ("multistart", "ssb", "ssb, refined"),
    "local": ("cg", "optax"),
}
