"""Which public functions of JAX can be enclosed. The manual's table comes from here.

Each function is called with vectors or, failing that, matrices that depend on x, one for each of
its required arguments. One that takes neither, or whose result has no number that varies, is left
out.
"""

import argparse
import contextlib
import importlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_bb as bb
from experiments.tables import Table
from jaxopt_bb.arrays import jaxprs

MODULES = (
    *("jax.numpy", "jax.numpy.linalg", "jax.numpy.fft", "jax.nn"),
    *("jax.scipy.special", "jax.scipy.stats", "jax.scipy.linalg"),
)
POINT = np.array([0.3, 0.55, 0.7, 0.15])
_MOST_ARGUMENTS = 4
# These write files, print, or change settings.
_WITH_EFFECTS = ("save", "load", "from", "print", "array_repr", "array_str")


class Call(NamedTuple):
    module: str
    name: str
    fun: Callable[[Any], Any]  # of `POINT`, to a flat real array


def _public(module: Any, prefix: str = "") -> Iterator[tuple[str, Callable[..., Any]]]:
    for name in sorted(vars(module)):
        if name.startswith("_") or any(word in name for word in _WITH_EFFECTS):
            continue
        own = getattr(module, name)
        if inspect.ismodule(own) and own.__name__.startswith("jax.scipy.stats."):
            yield from _public(own, f"{name}.")
        elif callable(own) and not inspect.isclass(own):
            yield prefix + name, own


def _required(function: Callable[..., Any]) -> list[int]:
    """The numbers of arguments to try."""
    if isinstance(function, jnp.ufunc):
        return [function.nin]
    with contextlib.suppress(TypeError, ValueError):
        parameters = inspect.signature(function).parameters.values()
        kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
        count = sum(p.kind in kinds and p.default is p.empty for p in parameters)
        return [count] if 0 < count <= _MOST_ARGUMENTS else [1, 2]
    return [1, 2]


def _vector(x: Any, place: int) -> Any:
    return jnp.sort(x) * (1 - place / 8)


def _matrix(x: Any, place: int) -> Any:
    return jnp.outer(x, x) + (1 + place) * np.eye(x.size)


def _flat(function: Callable[..., Any], argument: Any, count: int) -> Callable[[Any], Any]:
    def fun(x: Any) -> Any:
        leaves = map(jnp.ravel, jax.tree.leaves(function(*(argument(x, k) for k in range(count)))))
        parts = [(z.real, z.imag) if jnp.iscomplexobj(z) else (z,) for z in leaves]
        return jnp.concatenate([part.astype(x.dtype) for own in parts for part in own])

    return fun


def _call(function: Callable[..., Any]) -> Callable[[Any], Any] | None:
    for count in _required(function):
        for argument in (_vector, _matrix):
            fun = _flat(function, argument, count)
            # Whatever it raises, it does not take such arguments.
            with contextlib.suppress(Exception), warnings.catch_warnings():
                warnings.simplefilter("error")
                if jaxprs.used_inputs(jax.make_jaxpr(fun)(POINT))[0]:
                    return fun
    return None


def calls(module: str) -> Iterator[Call]:
    for name, function in _public(importlib.import_module(module)):
        if (fun := _call(function)) is not None:
            yield Call(module, name, fun)


def enclosure(call: Call, reach: float = 0) -> tuple[np.ndarray, np.ndarray] | None:
    """Around `POINT`. None if the function is refused."""
    try:
        low, high = bb.enclose(call.fun)(POINT - reach, POINT + reach)
    except NotImplementedError:
        return None
    return np.asarray(low), np.asarray(high)


def row(module: str, is_enclosed: dict[str, bool]) -> dict[str, str]:
    refused = ", ".join(f"`{name}`" for name, own in is_enclosed.items() if not own)
    count = f"{sum(is_enclosed.values())} of {len(is_enclosed)}"
    return {"Module": f"`{module}`", "Enclosed": count, "Not enclosed": refused or "none"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--modules", nargs="+", choices=MODULES, default=MODULES)


def run(options: argparse.Namespace) -> list[Table]:
    rows = [
        row(module, {call.name: enclosure(call) is not None for call in calls(module)})
        for module in options.modules
    ]
    return [Table("Functions that can be enclosed", rows, f"With JAX {jax.__version__}.")]
