"""Problems that are too large for their limits, each in another way."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_bb as bb

Call = Callable[..., Any]  # it takes `time_limit` and `memory_limit`
_MEGABYTE = 10**6


def _bound_to(search: Call, *operands: Any, **options: Any) -> Call:
    return lambda **limits: search(*operands, **options, **limits)


def simulator(steps: int = 200) -> Call:
    """Lotka and Volterra's equations by Runge and Kutta's method, fitted to a wave."""
    size, times = 0.05, np.arange(1, steps + 1) * 0.05
    data = np.stack([2 + np.sin(times), 1.5 + np.cos(times)], axis=1)

    def misfit(p: jax.Array) -> jax.Array:
        def rates(z: jax.Array) -> jax.Array:
            return jnp.stack([p[0] * z[0] - p[1] * z[0] * z[1], p[2] * z[0] * z[1] - p[3] * z[1]])

        def step(z: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            a = rates(z)
            b = rates(z + size / 2 * a)
            c = rates(z + size / 2 * b)
            z = z + size / 6 * (a + 2 * b + 2 * c + rates(z + size * c))
            return z, z

        return jnp.sum((jax.lax.scan(step, jnp.array([2.0, 2.5]), length=steps)[1] - data) ** 2)

    return _bound_to(bb.minimize, misfit, [(0.3, 3.0)] * 4)


def pooling(feeds: int = 20, pools: int = 8, products: int = 19, qualities: int = 5) -> Call:
    """The variables are each pool's shares of the feeds, and its flows to the products."""
    rng = np.random.default_rng(0)
    cost, price = rng.uniform(5, 15, feeds), rng.uniform(9, 16, products)
    quality, most = rng.uniform(0, 4, (feeds, qualities)), rng.uniform(1, 3, (products, qualities))

    def parts(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return x[: feeds * pools].reshape(feeds, pools), x[feeds * pools :].reshape(pools, products)

    def loss(x: jax.Array) -> jax.Array:
        shares, flows = parts(x)
        return jnp.sum((cost @ shares) @ flows - price * flows.sum(axis=0))

    def excess(x: jax.Array) -> jax.Array:
        shares, flows = parts(x)
        impure = ((quality.T @ shares) @ flows).T - most * flows.sum(axis=0)[:, None]
        supplies, demands = shares @ flows.sum(axis=1) - 60, flows.sum(axis=0) - 50
        return jnp.concatenate([impure.ravel(), supplies, demands])

    constraints = [
        bb.Constraint(excess, upper=0),
        bb.Constraint(lambda x: parts(x)[0].sum(axis=0), 1, 1),
    ]
    bounds = [(0, 1)] * (feeds * pools) + [(0, 50)] * (pools * products)
    return _bound_to(bb.minimize, loss, bounds, constraints=constraints)


def long_fit(count: int = 500_000) -> Call:
    times = np.linspace(0, 10, count)
    data = 2 * np.exp(-0.3 * times) * np.sin(3 * times + 0.5)
    data += np.random.default_rng(0).normal(0, 0.05, count)

    def misfit(p: jax.Array) -> jax.Array:
        return jnp.sum((p[0] * jnp.exp(-p[1] * times) * jnp.sin(p[2] * times + p[3]) - data) ** 2)

    return _bound_to(bb.minimize, misfit, [(0, 5), (0, 2), (0.5, 6), (-3, 3)])


def network(width: int = 1000) -> Call:
    rng, sizes = np.random.default_rng(0), [4, width, width, width, 1]
    weights = [rng.normal(size=(m, n)) / n**0.5 for n, m in itertools.pairwise(sizes)]

    def output(x: jax.Array) -> jax.Array:
        for layer in weights[:-1]:
            x = jnp.tanh(layer @ x)
        return (weights[-1] @ x)[0]

    return _bound_to(bb.minimize, output, [(-2, 2)] * 4)


def repeated_squares(steps: int = 20) -> Call:
    def last(x: jax.Array) -> jax.Array:
        z = x[0]
        for _ in range(steps):
            z = 0.9 * z**2
        return z + (x[1] - 0.3) ** 2

    above = bb.Constraint(lambda x: x[0] + x[1], lower=1)
    return _bound_to(bb.minimize, last, [(0, 1)] * 2, constraints=above)


def dense_quadratic(size: int = 300) -> Call:
    rng = np.random.default_rng(0)
    matrix, linear = rng.normal(size=(size, size)), rng.normal(size=size)
    few = bb.Constraint(jnp.sum, upper=size / 4)
    return _bound_to(
        bb.minimize, lambda x: x @ matrix @ x + linear @ x, [(0, 1)] * size, constraints=few
    )


def many_roots(size: int = 26) -> Call:
    """Broyden's banded system, on a wide box."""
    distance = np.arange(size)[:, None] - np.arange(size)
    band = ((distance >= -1) & (distance <= 5) & (distance != 0)).astype(float)
    return _bound_to(
        bb.find_roots, lambda x: x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x)), [(-99, 99)] * size
    )


def long_chain(size: int = 5000) -> Call:
    gains = np.random.default_rng(0).uniform(1, 2, size)
    constraints = [
        bb.Constraint(lambda x: x[:-1] * x[1:], upper=0.5),
        bb.Constraint(jnp.sum, upper=0.6 * size),
    ]
    return _bound_to(bb.minimize, lambda x: -gains @ x, [(0, 1)] * size, constraints=constraints)


def knapsack(size: int) -> Call:
    rng = np.random.default_rng(0)
    weights, gains = rng.integers(1, 100, (5, size)) * 1.0, rng.integers(1, 100, size) * 1.0
    rows = bb.Constraint(lambda x: weights @ x, upper=weights.sum(axis=1) // 4)
    return _bound_to(
        bb.minimize, lambda x: -gains @ x, [(0, 1)] * size, constraints=rows, integrality=True
    )


# The call, its seconds, and its bytes or None for the default.
CASES: dict[str, tuple[Callable[[], Call], float, float | None]] = {
    "simulator": (simulator, 3, None),
    "pooling": (pooling, 5, None),
    "long_fit": (long_fit, 3, 200 * _MEGABYTE),
    "network": (network, 3, 200 * _MEGABYTE),
    "repeated_squares": (repeated_squares, 2, None),
    "dense_quadratic": (dense_quadratic, 3, None),
    "many_roots": (many_roots, 10, None),
    "chain_5000": (long_chain, 3, 500 * _MEGABYTE),
    "chain_1000": (lambda: long_chain(1000), 3, 500 * _MEGABYTE),
    "knapsack_500": (lambda: knapsack(500), 3, None),
    "knapsack_501": (lambda: knapsack(501), 3, None),
}
