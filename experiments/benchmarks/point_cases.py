"""Problems with many local minima, whose variables are all tied, so that no proof is in reach."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_bb as bb


def _cluster(atoms: int) -> dict[str, Any]:
    """Lennard-Jones."""
    first, second = np.triu_indices(atoms, 1)

    def energy(x: jax.Array) -> jax.Array:
        places = x.reshape(atoms, 3)
        closeness = jnp.sum((places[first] - places[second]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(closeness**2 - closeness)

    return {"fun": energy, "bounds": [(-2, 2)] * (3 * atoms)}


def _rotated_rastrigin(size: int) -> dict[str, Any]:
    rng = np.random.default_rng(size)
    rotation, centre = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.uniform(-2, 2, size)

    def ripples(x: jax.Array) -> jax.Array:
        z = rotation @ (x - centre)
        return jnp.sum(z**2 - 10 * jnp.cos(2 * np.pi * z) + jnp.sin(z))

    return {"fun": ripples, "bounds": [(-5, 5)] * size}


def _waves(size: int, count: int = 60) -> dict[str, Any]:
    rng = np.random.default_rng(size)
    directions, phases = rng.normal(size=(count, size)), rng.uniform(0, 6, count)
    return {"fun": lambda x: jnp.sum(jnp.sin(directions @ x + phases)), "bounds": [(-2, 2)] * size}


def _three_sines() -> dict[str, Any]:
    times = np.linspace(0, 10, 120)
    data = np.array([1, 0.7, 0.4]) @ np.sin(np.outer([1.3, 4.1, 7.9], times) + 0.5)
    data += np.random.default_rng(0).normal(0, 0.1, times.size)

    def misfit(x: jax.Array) -> jax.Array:
        return jnp.sum((x[:3] @ jnp.sin(x[3:6, None] * times + x[6:, None]) - data) ** 2)

    return {"fun": misfit, "bounds": [(0, 2)] * 3 + [(0, 10)] * 3 + [(-3, 3)] * 3}


def _charges(count: int) -> dict[str, Any]:
    """Thomson's problem."""
    first, second = np.triu_indices(count, 1)

    def energy(x: jax.Array) -> jax.Array:
        places = x.reshape(count, 3)
        return jnp.sum(jnp.sum((places[first] - places[second]) ** 2, axis=1) ** -0.5)

    on_sphere = bb.Constraint(lambda x: jnp.sum(x.reshape(count, 3) ** 2, axis=1), 1, 1)
    return {"fun": energy, "bounds": [(-1, 1)] * (3 * count), "constraints": on_sphere}


CASES: dict[str, Callable[[], dict[str, Any]]] = {
    "cluster_13": lambda: _cluster(13),
    "rotated_rastrigin_10": lambda: _rotated_rastrigin(10),
    "waves_12": lambda: _waves(12),
    "waves_40": lambda: _waves(40),
    "three_sines": _three_sines,
    "charges_16": lambda: _charges(16),
    "waves_12_in_a_ball": lambda: (
        _waves(12) | {"constraints": bb.Constraint(lambda x: x @ x, upper=9)}
    ),
    "waves_12_whole": lambda: _waves(12) | {"integrality": np.arange(12) < 6},
}
