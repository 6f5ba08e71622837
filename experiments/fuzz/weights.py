"""The weights of a random network. They follow from a few numbers, so a script can name them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_STEEPNESS = 8  # of the tanh neuron that closes a well


class Weights(NamedTuple):
    """A key names an array, so two layers with one key share their weights."""

    seed: tuple[int, int]
    width: int  # a multiple of 4
    dtype: str
    quirk: str

    def _generator(self, key: int) -> np.random.Generator:
        return np.random.default_rng([*self.seed, key, self.width])

    def plain(self, key: int, *shape: int) -> np.ndarray:
        return self._generator(key).normal(size=shape).astype(self.dtype)

    def matrix(self, key: int, *shape: int) -> np.ndarray:
        generator = self._generator(key)
        is_odd, power = generator.random() < 0.5, generator.choice([-30, -12, -4, 2, 4, 12, 30])
        found = generator.normal(size=shape) * 1.5 / shape[-1] ** 0.5
        if self.quirk == "single path":
            # A bound is then as tight as its lines.
            found.flat[1:], found.flat[0] = 0, found.flat[0] * shape[-1] ** 0.5
        elif self.quirk == "sparse":
            found = np.where(generator.random(shape) < 2 / shape[-1], 2 * found, 0)
        elif self.quirk == "round":
            found = np.rint(2 * found) / 2
        elif self.quirk == "dead":
            found[generator.random(shape[:-1]) < 0.3] = 0
        elif self.quirk == "scaled" and is_odd:
            found *= 10.0**power
        elif self.quirk == "not finite" and is_odd:
            found.flat[generator.integers(found.size)] = generator.choice([np.nan, np.inf, -np.inf])
        return found.astype(self.dtype)

    def bias(self, key: int, rows: int) -> np.ndarray:
        found = self._generator(key + 2**20).normal(size=rows) / 2
        if self.quirk == "round":
            found = np.rint(2 * found) / 2
        elif self.quirk == "dead":
            found[::3] = -30
        return found.astype(self.dtype)

    def __call__(self, key: int, h: Any, rows: int | None = None) -> jax.Array:
        """A layer without its activation."""
        h, rows = jnp.ravel(h), rows or self.width
        found = self.matrix(key, rows, h.size) @ h
        return found if self.quirk == "no bias" else found + self.bias(key, rows)

    def cancelling(self, key: int) -> np.ndarray:
        """Its halves nearly cancel, so a product is far smaller than its terms."""
        half = self.plain(key, self.width, self.width)
        return np.hstack([1000 * half, half.T - 1000 * half])

    def triangle(self, key: int) -> np.ndarray:
        """Both of its triangles are well conditioned, and a solve must ignore one of them."""
        diagonal = np.diag(1 + abs(self.plain(key + 2**20, self.width)))
        return (self.plain(key, self.width, self.width) / self.width + diagonal).astype(self.dtype)

    def distances(self, key: int, h: Any) -> jax.Array:
        """The squared distances from the data of a kernel method."""
        h = jnp.ravel(h)
        return jnp.sum((h - self.plain(key, self.width, h.size)) ** 2, axis=1) / h.size

    def gram(self, key: int, noise: float = 0.1) -> np.ndarray:
        data = self.plain(key, self.width).astype(float)
        found = np.exp(-((data - data[:, None]) ** 2)) + noise * np.eye(self.width)
        return found.astype(self.dtype)

    def factor(self, key: int, noise: float = 0.1) -> np.ndarray:
        gram = self._replace(dtype="float64").gram(key, noise)
        return np.linalg.cholesky(gram).astype(self.dtype)

    def dug(
        self, activation: Callable[..., Any], x: Any, centre: Any, radius: float, depth: float
    ) -> jax.Array:
        """A network of ReLU or tanh neurons, some of which dig a well along the first inputs."""
        steep, shift = np.eye(len(centre), len(x)) / radius, np.asarray(centre) / radius
        ones = np.ones(len(centre))
        if activation is jnp.tanh:
            rows, offsets = [steep, steep], [1 - shift, -1 - shift]
            joining, height = _STEEPNESS * np.append(ones, -ones), 2.0
            last_offset = _STEEPNESS * (0.75 - 2 * np.tanh(1) * len(centre))
        else:
            rows, offsets = [steep, -steep], [-shift, shift]
            joining, height, last_offset = -np.append(ones, ones), 1.0, 1.0
        width, own = self.width, self._replace(dtype="float64")
        first = np.vstack([own.matrix(1, width, len(x)), *rows])
        second = np.zeros((width + 1, len(first)))
        second[:width, :width], second[width, width:] = own.matrix(2, width, width), joining
        biases = (
            np.hstack([own.bias(1, width), *offsets]),
            np.append(own.bias(2, width), last_offset),
        )
        for matrix, bias in zip((first, second), biases, strict=True):
            x = activation(matrix.astype(self.dtype) @ x + bias.astype(self.dtype))
        last = np.append(own.matrix(3, width), -depth / height)
        return last.astype(self.dtype) @ x + float(-depth * (height - 1) / height)
