"""Points of the unit cube as integers, several coordinates to a machine word.

Midpoints of the cube's corners are dyadic, so they are exact here, and one addition bisects all
coordinates of a word. Moving words is the largest cost of a step, so a search starts on the
coarsest lattice and moves to a finer one just before a midpoint would fall between its points.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclasses.dataclass(frozen=True)
class Lattice:
    """Points are arrays [word, ...]; unpacked, they are [coordinate, ...]."""

    dimension: int
    words: int
    word_bits: int

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(f"uint{self.word_bits}")

    @property
    def per_word(self) -> int:
        return -(-self.dimension // self.words)

    @property
    def bits(self) -> int:
        """Bits to a coordinate; one short of a word at most, so that differences fit."""
        return min(self.word_bits // self.per_word, self.word_bits - 1)

    @property
    def one(self) -> int:
        """The coordinate of the upper face."""
        return 1 << (self.bits - 1)

    @property
    def is_finest(self) -> bool:
        """On the finest lattice a midpoint is rounded, by far less than a floating-point ulp."""
        return self.per_word == 1

    def finer(self) -> "Lattice":
        """The lattice with about twice the bits."""
        per_word = -(-self.per_word // 2)
        return dataclasses.replace(self, words=-(-self.dimension // per_word))

    def _shifts(self) -> np.ndarray:
        return (np.arange(self.per_word) * self.bits).astype(self.dtype)

    def pack(self, coordinates: np.ndarray) -> np.ndarray:
        """On the host: integer coordinates as words."""
        words = np.zeros((self.words, *coordinates.shape[1:]), self.dtype)
        for k, coordinate in enumerate(coordinates.astype(self.dtype)):
            words[k // self.per_word] |= coordinate << self._shifts()[k % self.per_word]
        return words

    def unpack(self, words: Any) -> Any:
        """Words as signed integer coordinates, in NumPy or in JAX."""
        shifts = self._shifts().reshape(-1, *[1] * (words.ndim - 1))
        fields = (words[:, None] >> shifts) & self.dtype.type(2**self.bits - 1)
        fields = fields.reshape(-1, *words.shape[1:])[: self.dimension]
        return fields.astype(np.int32 if self.bits < 32 else np.int64)

    def to_unit(self, words: Array, dtype: np.dtype) -> Array:
        """The points in floating point."""
        return self.unpack(words).astype(dtype) * (1 / self.one)

    def exhausted(self, words: Array) -> Array:
        """Which points use a lowest bit, so that a midpoint with them needs a finer lattice."""
        if self.is_finest:
            return jnp.zeros(words.shape[1:], bool)
        lowest_bits = (self.dtype.type(1) << self._shifts()).sum(dtype=self.dtype)
        return (words & lowest_bits != 0).any(axis=0)
