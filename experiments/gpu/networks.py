"""Calls on small networks, each with one traced argument. They reach the dense matrix products."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_bb as bb
from experiments.benchmarks.network_cases import NETWORK_GAP, margins
from experiments.benchmarks.network_models import outputs, random_layers

_INPUTS, _WIDTH, _CLASSES, _RADIUS = 3, 32, 4, 0.1


def _minimum(centre: Array) -> Any:
    layers = random_layers(np.random.default_rng(0), [_INPUTS, _WIDTH, _WIDTH, 1])
    return bb.minimize(
        lambda x, own: outputs(layers, x - own, jnp.tanh)[0],
        [(-1.0, 1.0)] * _INPUTS,
        args=(centre,),
        tol=NETWORK_GAP,
    )


def _robustness(angle: Array) -> Any:
    """The points lie on a curve that crosses between classes, so that both verdicts occur."""
    layers = random_layers(np.random.default_rng(0), [_INPUTS, _WIDTH, _WIDTH, _CLASSES])
    point = jnp.sin(3 * angle + 2 * jnp.arange(_INPUTS))
    label = outputs(layers, point, jax.nn.relu).argmax()
    box = bb.Box(point - _RADIUS, point + _RADIUS)
    return bb.verify(lambda x, own: margins(layers, x, own), box, args=(label,))


# With the runs of a `vmap`; 0 is one alone.
NETWORK_CALLS: dict[str, tuple[Callable[..., Any], int]] = {
    "a network's minimum": (_minimum, 0),
    "a network's robustness": (_robustness, 32),
}
