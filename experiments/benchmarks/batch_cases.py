"""Many runs in one `vmap`. They use the public interface alone, as an earlier release has it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_bb as bb
from experiments.benchmarks.proof_cases import GAP, TIMES, misfit
from experiments.measure import peak_megabytes, timed
from problems.common import rastrigin
from problems.constrained import ConstrainedProblem

_FIT_BOUNDS, _NOISE = [(0.0, 5.0), (0.5, 5.0)], 0.1
_sine_misfit = misfit(lambda a, b, t: a * jnp.sin(b * t))
_EASY_RUNS, _EASY_TILT, _HARD_TILT = 100, 0.1, 7e-4
_SEEDS, _WARM_RUNS = 50, 3
SAMPLERS: dict[str, Callable[[], Any]] = {
    "SSB": bb.SSB,
    "SSB, refined": lambda: bb.SSB(refine=True),
    "Multistart": bb.Multistart,
    "MCSFilter": bb.MCSFilter,
}


def _first_and_warm(run: Callable[[], Any], repeats: int = 1) -> tuple[Any, float, float]:
    results, first = timed(run)
    return results, first, min(timed(run)[1] for _ in range(repeats))


def _sine_waves(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    data = rng.uniform(1, 4, (count, 1)) * np.sin(rng.uniform(1, 4, (count, 1)) * TIMES)
    return data + rng.normal(0, _NOISE, data.shape)


def many_fits(count: int, under_jit: bool) -> dict[str, Any]:
    data = _sine_waves(count)
    solve = jax.vmap(lambda own: bb.minimize(_sine_misfit, _FIT_BOUNDS, args=(own,), tol=GAP))
    solve = jax.jit(solve) if under_jit else solve
    results, first, warm = _first_and_warm(lambda: solve(data))
    return {
        "proved": int(results.certified.sum()),
        "mean minimum": float(results.fun.mean()),
        "first call, s": first,
        "warm, s": warm,
        "peak MB": peak_megabytes(),
    }


def fits_by_maingo(count: int, first: int, stride: int) -> dict[str, Any]:
    """Every so many of the same fits, one after another."""
    from experiments.benchmarks.proof_peers import solved_problem

    runs = [
        solved_problem(
            "MAiNGO",
            ConstrainedProblem(lambda x, own=own: [_sine_misfit(x, own)], _FIT_BOUNDS, np.nan),  # type: ignore[misc]
        )
        for own in _sine_waves(count)[first::stride]
    ]
    return {"seconds": sum(run[0] for run in runs), "minima": [run[1] for run in runs]}


def _hat(x: jax.Array, tilt: Any) -> jax.Array:
    """The less it is tilted, the more of a whole sphere is nearly as low as the minimum."""
    squared = jnp.sum(x**2)
    return squared * squared - 2 * squared + tilt * x[0] * (1 + x[1] * x[2] / 4)


def uneven(under_jit: bool) -> dict[str, Any]:
    """Easy problems and a hard one, apart and together."""

    def one(tilt: Any) -> bb.Result:
        return bb.minimize(_hat, [(-2.0, 2.0)] * 3, args=(tilt,), tol=GAP)

    solve = jax.jit(jax.vmap(one)) if under_jit else jax.vmap(one)
    easy = _EASY_TILT * np.linspace(0.9, 1.1, _EASY_RUNS)
    runs: dict[str, Callable[[], Any]] = {
        "easy": lambda: solve(easy),
        "hard": functools.partial(jax.jit(one), _HARD_TILT),
        "together": lambda: solve(np.insert(easy, _EASY_RUNS // 2, _HARD_TILT)),
    }
    figures = {}
    for name, run in runs.items():
        results, _, figures[f"{name}, s"] = _first_and_warm(run, _WARM_RUNS)
        if not results.certified.all():
            raise RuntimeError(f"The {name} problems were not proved:\n{results}")
        figures[f"{name}, boxes"] = int(results.nodes.sum())
    return figures


def many_seeds(method: str) -> dict[str, Any]:
    def one(seed: Any) -> bb.Result:
        settings = SAMPLERS[method]()
        return bb.minimize(rastrigin, [(-5.0, 4.0)] * 4, method=settings, key=seed)

    _, first, warm = _first_and_warm(lambda: jax.vmap(one)(np.arange(_SEEDS)))
    return {"first call": first, "compile": first - warm, "warm": warm}
