"""The timed calls of `bench-networks` on its own networks, which the worker reads from a file."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

import jaxopt_bb as bb
from experiments.benchmarks.network_models import Layers, layers_in, outputs
from experiments.measure import peak_megabytes, timed

NETWORK_GAP, PROCESS_GAP = 1e-4, 1e-3
_OBSERVED, _VARIABLES, _LENGTH, _NOISE = 50, 3, 0.3, 1e-4

Figures = dict[str, Any]
Limits = dict[str, Any]  # keywords of the call


def _of_proof(result: Any, seconds: float, bound: Any) -> Figures:
    return {
        "seconds": seconds,
        "proved": bool(result.certified),
        "regions": int(result.nodes),
        "gap": abs(float(result.fun) - float(bound)),
        "status": str(result.status),
    }


def margins(layers: Layers, x: Any, label: Any) -> Any:
    """The label's logit less each of the others. The label may be traced."""
    logits = outputs(layers, x, jax.nn.relu)
    return logits[label] - logits[(label + jnp.arange(1, len(logits))) % len(logits)]


def network_minimum(path: str, activation: str, limits: Limits) -> Figures:
    layers, applied, minimize = layers_in(np.load(path)), getattr(jax.nn, activation), bb.minimize
    box = [(-1.0, 1.0)] * len(layers[0][0])
    result, seconds = timed(
        lambda: minimize(lambda x: outputs(layers, x, applied)[0], box, tol=NETWORK_GAP, **limits)
    )
    return _of_proof(result, seconds, result.lower_bound)


def many_verdicts(path: str, dtype: str, max_evals: int | None) -> Figures:
    jax.config.update("jax_enable_x64", dtype == "float64")
    arrays, verify = np.load(path), bb.verify
    layers, labels = layers_in(arrays, dtype=dtype), arrays["labels"]
    lows, highs = arrays["low"].astype(dtype), arrays["high"].astype(dtype)

    def fun(x: Any, label: Any) -> Any:
        return margins(layers, x, label)

    def decide(low: Any, high: Any, label: Any) -> Any:
        return verify(fun, bb.Box(low, high), args=(label,), max_evals=max_evals)

    decide_all = jax.vmap(decide)
    verdicts, first = timed(lambda: decide_all(lows, highs, labels))
    second = timed(lambda: decide_all(lows, highs, labels))[1]
    fields = {name: getattr(verdicts, name).tolist() for name in ("holds", "certified", "x")}
    return fields | {"first": first, "second": second}


def large_verdict(path: str, radius: float, limits: Limits) -> Figures:
    arrays, verify = np.load(path), bb.verify
    layers, centre, label = layers_in(arrays), arrays["centre"], int(arrays["label"])
    box = bb.Box(centre - radius, centre + radius)
    verdict, seconds = timed(lambda: verify(lambda x: margins(layers, x, label), box, **limits))
    return {
        "seconds": seconds,
        "status": str(verdict.status),
        "bound": float(verdict.lower_bound),
        "least seen": float(verdict.fun),
        "peak MB": peak_megabytes(),
    }


def confidence_bound(seed: int, limits: Limits) -> Figures:
    """Of a process on the unit cube, whose observations are a sample of that process itself."""
    rng, maximize = np.random.default_rng(seed), bb.maximize
    points = rng.uniform(0, 1, (_OBSERVED, _VARIABLES))
    distances = ((points[:, None] - points) ** 2).sum(axis=-1)
    factor = np.linalg.cholesky(np.exp(-distances / (2 * _LENGTH**2)) + _NOISE * np.eye(_OBSERVED))
    weights = np.linalg.solve(factor @ factor.T, factor @ rng.normal(size=_OBSERVED))

    def upper(x: Any) -> Any:
        kernel = jnp.exp(-jnp.sum((x - points) ** 2, axis=1) / (2 * _LENGTH**2))
        explained = solve_triangular(factor, kernel, lower=True)
        return kernel @ weights + 2 * jnp.sqrt(1 - explained @ explained)

    box = [(0.0, 1.0)] * _VARIABLES
    result, seconds = timed(lambda: maximize(upper, box, tol=PROCESS_GAP, **limits))
    return _of_proof(result, seconds, result.upper_bound)
