"""The problems of `bench-proofs` as someone would write them with loops over scalars."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from problems import common, mcs

_FIVE = range(1, 6)


def hansen(x: Array) -> Any:
    first = sum(i * jnp.cos((i - 1) * x[0] + i) for i in _FIVE)
    return first * sum(i * jnp.cos((i + 1) * x[1] + i) for i in _FIVE)


def shekel_10(x: Array) -> Any:
    wells = zip(common.SHEKEL_CENTRES.tolist(), common.SHEKEL_WIDTHS.tolist(), strict=True)
    return -sum(1 / (sum((x[j] - a[j]) ** 2 for j in range(4)) + c) for a, c in wells)


def hartmann_6(x: Array) -> Any:
    wells = zip(mcs.HARTMANN_DEPTHS, mcs.HARTMANN_6_STEEPNESS, mcs.HARTMANN_6_CENTRES, strict=True)
    return -sum(c * jnp.exp(-sum(a[j] * (x[j] - p[j]) ** 2 for j in range(6))) for c, a, p in wells)


def levy_7(x: Array) -> Any:
    ripple = [jnp.sin(3 * math.pi * x[i]) ** 2 for i in range(7)]
    last = (x[6] - 1) * (1 + jnp.sin(2 * math.pi * x[6]) ** 2)
    return ripple[0] + sum((x[i] - 1) ** 2 * (1 + ripple[i + 1]) for i in range(6)) + last


def griewank(x: Array) -> Any:
    waves = math.prod(jnp.cos(x[i] / math.sqrt(i + 1)) for i in range(10))
    return sum(x[i] ** 2 for i in range(10)) / 4000 - waves + 1


def shubert_4(x: Array) -> Any:
    return math.prod(sum(i * jnp.cos((i + 1) * x[j] + i) for i in _FIVE) for j in range(4))


def michalewicz_8(x: Array) -> Any:
    return -sum(jnp.sin(x[i]) * jnp.sin((i + 1) * x[i] ** 2 / math.pi) ** 20 for i in range(8))


FORMS = {
    form.__name__: form
    for form in (
        *(common.goldstein_price, hansen, shekel_10, hartmann_6),
        *(levy_7, griewank, shubert_4, michalewicz_8),
    )
}
