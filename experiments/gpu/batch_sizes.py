"""Warm seconds of whole proofs under `jit`, for several batch sizes on one accelerator.

The programs are compiled side by side, and then timed one after another. The last column is the
same proof on one core of the machine's CPU, with the batch that suits a CPU.
"""

import argparse
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_bb as bb
from experiments.gpu.methods import BOX, ripples
from experiments.measure import timed
from experiments.tables import Table
from jaxopt_bb.runtime import backend
from problems import constrained

_BUDGET = 4 * 10**8
_REPEATS, _MOST_SECONDS = 3, 2
_COMPILERS = 12
Proof = Callable[[int | None, Any], bb.Result]


def _tied_waves(x: jax.Array, shift: jax.Array) -> jax.Array:
    """Every variable is tied to every other, so it cannot be taken apart."""
    return jnp.sum(jnp.sin(3 * x + shift) + x**2 / 10) + jnp.cos(jnp.sum(x) + jnp.prod(x) / 50)


def _dixon_price(x: jax.Array, shift: jax.Array) -> jax.Array:
    weights = np.arange(2.0, x.size + 1)
    return (x[0] - 1) ** 2 + jnp.sum(weights * (2 * x[1:] ** 2 - x[:-1]) ** 2) + shift


def _by_boxes(fun: Any, bounds: Any, batch: int | None, shift: Any, **options: Any) -> bb.Result:
    method = bb.IntervalBB(batch=batch)
    return bb.minimize(fun, bounds, args=(shift,), method=method, max_evals=_BUDGET, **options)


def _with_constraints(batch: int | None, shift: Any) -> bb.Result:
    case = constrained.PROBLEMS["g13"]
    method = bb.IntervalBB(batch=batch)
    return bb.minimize(
        lambda x: case.fun(x) + shift, case.bounds, constraints=case.constraints, method=method
    )


def _by_simplices(batch: int | None, shift: Any) -> bb.Result:
    method = bb.SimplicialBB(lipschitz=400, batch=batch)
    box = [(-2.0, 2.0)] * 4
    return bb.minimize(_dixon_price, box, args=(shift,), method=method, tol=8, max_evals=_BUDGET)


PROOFS: dict[str, Proof] = {
    "easy, 4 variables": functools.partial(_by_boxes, ripples, BOX),
    "tied waves, 10 variables": functools.partial(_by_boxes, _tied_waves, [(-4.0, 4.0)] * 10),
    "g13, constrained": _with_constraints,
    "simplicial, 4 variables": _by_simplices,
}


def _compiled(name: str, batch: int | None, device: Any) -> Any:
    with jax.default_device(device):
        options = backend.compiler_options(quick=True)
        solve = jax.jit(functools.partial(PROOFS[name], batch), compiler_options=options)
        return solve.lower(jax.device_put(np.float64(0.3), device)).compile()


def _warm(program: Any, device: Any) -> str:
    shift, times = jax.device_put(np.float64(0.3), device), list[float]()
    while len(times) < _REPEATS and sum(times) < _MOST_SECONDS:
        result, seconds = timed(lambda: program(shift))
        times.append(seconds)
    remark = "" if result.certified else f", {result.status}"
    return f"{min(times):.3g} ({int(result.nodes) / 1e6:.3g}{remark})"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--problems", nargs="+", choices=list(PROOFS), default=list(PROOFS))
    parser.add_argument("--powers", nargs="+", type=int, default=[13, 15, 17, 19], help="of two")


def run(options: argparse.Namespace) -> list[Table]:
    here, cpu = next(iter(jnp.zeros(()).devices())), jax.devices("cpu")[0]
    columns = {f"{2**power:,}": (2**power, here) for power in options.powers}
    columns |= {"default": (None, here), "CPU": (None, cpu)}
    with ThreadPoolExecutor(_COMPILERS) as threads:
        programs = {
            (name, column): threads.submit(_compiled, name, *setting)
            for name in options.problems
            for column, setting in columns.items()
        }
    rows = [
        {"proof": name}
        | {
            column: _warm(programs[name, column].result(), device)
            for column, (_, device) in columns.items()
        }
        for name in options.problems
    ]
    return [Table("Proofs by the size of the batch", rows, "Seconds, and millions of regions.")]
