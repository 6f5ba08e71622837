"""Plain networks: their outputs, random weights, and files."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

Layers = list[tuple[Any, Any]]  # the weights and the biases of each


def _relu(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0)


def outputs(layers: Layers, x: Any, activation: Callable[[Any], Any] = _relu) -> Any:
    """Of one point or of rows of points. The default activation computes on NumPy."""
    for weights, biases in layers[:-1]:
        x = activation(x @ weights + biases)
    weights, biases = layers[-1]
    return x @ weights + biases


def random_layers(rng: np.random.Generator, sizes: Sequence[int], gain: float = 2.0) -> Layers:
    """The default gain gives He's weights, which suit a ReLU."""
    return [
        (rng.normal(0, np.sqrt(gain / inputs), (inputs, width)), np.zeros(width))
        for inputs, width in itertools.pairwise(sizes)
    ]


def as_arrays(layers: Layers) -> dict[str, Any]:
    """Under the names W0, b0, W1 and so on, for an .npz file."""
    return {
        f"{letter}{i}": array
        for i, layer in enumerate(layers)
        for letter, array in zip("Wb", layer, strict=True)
    }


def layers_in(arrays: Mapping[str, Any], prefix: str = "", dtype: Any = np.float64) -> Layers:
    depth = next(i for i in itertools.count() if f"{prefix}W{i}" not in arrays)
    return [
        (arrays[f"{prefix}W{i}"].astype(dtype), arrays[f"{prefix}b{i}"].astype(dtype))
        for i in range(depth)
    ]
