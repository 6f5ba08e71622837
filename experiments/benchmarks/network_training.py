"""The networks that the benchmark trains for itself, each from a seed."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.benchmarks.network_models import Layers, outputs, random_layers

_SAMPLES, _STEPS, _RATE = 1024, 800, 1e-2
_CLASSIFIER, _CLASSIFIER_SAMPLES, _CLASSIFIER_STEPS = (10, 100, 100, 100, 5), 4096, 300


def _trained(layers: Layers, loss: Callable[[Layers], Any], steps: int) -> Layers:
    adam = optax.adam(_RATE)

    def step(carry: Any, _: None) -> Any:
        own, state = carry
        updates, state = adam.update(jax.grad(loss)(own), state)
        return (optax.apply_updates(own, updates), state), None

    return jax.device_get(jax.lax.scan(step, (layers, adam.init(layers)), length=steps)[0][0])


def _hills(x: np.ndarray) -> np.ndarray:
    """The cosine keeps it from being a sum of functions of one variable."""
    return (np.sin(3 * x) + x**2).sum(axis=1) / 2 + np.cos(2 * x[:, 0] * x[:, 1] + x[:, -1])


def surrogate(activation: str, inputs: int, widths: Sequence[int], seed: int) -> Layers:
    """A fit to a smooth function with many minima in [-1, 1]^inputs."""
    rng, applied = np.random.default_rng(seed), getattr(jax.nn, activation)
    layers = random_layers(rng, [inputs, *widths, 1], 1.0 if activation == "tanh" else 2.0)
    x = rng.uniform(-1, 1, (_SAMPLES, inputs))
    y = _hills(x)
    return _trained(layers, lambda own: jnp.mean((outputs(own, x, applied)[:, 0] - y) ** 2), _STEPS)


def classifier(count: int) -> tuple[Layers, np.ndarray, np.ndarray]:
    """A ReLU network, and so many points that it was not trained on, with their true labels."""
    rng, inputs, classes = np.random.default_rng(0), _CLASSIFIER[0], _CLASSIFIER[-1]
    layers, directions = random_layers(rng, _CLASSIFIER), rng.normal(size=(inputs, classes))
    x = rng.uniform(-1, 1, (_CLASSIFIER_SAMPLES + count, inputs))
    labels = np.sin(x @ directions / 2).argmax(axis=1)
    seen, unseen = slice(_CLASSIFIER_SAMPLES), slice(_CLASSIFIER_SAMPLES, None)

    def loss(own: Layers) -> Any:
        logits = outputs(own, x[seen], jax.nn.relu)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[seen]).mean()

    return _trained(layers, loss, _CLASSIFIER_STEPS), x[unseen], labels[unseen]
