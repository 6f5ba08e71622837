"""What differs between a CPU and an accelerator."""

import contextlib
import functools
import os
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import jax

from jaxopt_bb.arrays import placement

T = TypeVar("T")

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Library kernels and XLA's own threads cost more than they save on batches that fit in cache.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# Half the compile time and slightly slower code, on the versions of XLA that still have a choice.
_QUICK_CPU_OPTIONS = {**_CPU_OPTIONS, "xla_cpu_use_fusion_emitters": False}
# With 512-bit vectors, the default code generator of JAX 0.10 gets these plainly wrong.
_MISCOMPILED_WHEN_WIDE = frozenset({"atan", "atan2"})
_SETTINGS: Any = (
    jax.enable_x64,
    jax.default_device,
    jax.numpy_dtype_promotion,
    jax.default_matmul_precision,
)
# An accelerator's batch is this many times a CPU's: for branch and bound, and for other methods.
_WIDER_TREE, _WIDER = 512, 64


def current_settings() -> tuple[Any, ...]:
    """Those of JAX's settings that change what is compiled."""
    return tuple(setting.value for setting in _SETTINGS)


def with_current_settings(function: Callable[..., T]) -> Callable[..., T]:
    """The function, to be run later or in another thread, with the JAX settings of here and now."""
    values = current_settings()

    def run(*operands: Any) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            return function(*operands)

    return run


def device_memory() -> float | None:
    """The bytes that JAX may use on an accelerator; None on a CPU."""
    return (placement.current_device().memory_stats() or {}).get("bytes_limit")


def batch_size(cpu: int) -> int:
    """Lanes per step: `cpu`, chosen to stay in cache, or enough to fill an accelerator."""
    return cpu if placement.on_cpu() else _WIDER * cpu


def tree_batch(cpu: int) -> int:
    """The batch of a branch and bound. An accelerator's kernels must outlast their launch."""
    return cpu if placement.on_cpu() else _WIDER_TREE * cpu


def stream_count() -> int:
    """How many compiled searches run side by side."""
    return core_count() if placement.on_cpu() else 1


def core_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _accepts(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _known_cpu_options(quick: bool) -> dict[str, Any]:
    wanted = _QUICK_CPU_OPTIONS if quick else _CPU_OPTIONS
    if _accepts(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if _accepts({name: value})}


def compiler_options(*, quick: bool = False, primitives: Collection[str] = ()) -> dict[str, Any]:
    """The options for a top-level `jit`, less any that this version of XLA does not know."""
    quick |= not _MISCOMPILED_WHEN_WIDE.isdisjoint(primitives)
    return _known_cpu_options(quick) if placement.on_cpu() else {}


def all_compiler_options() -> list[dict[str, Any]]:
    """Each set that a search is compiled with. The empty one serves under the caller's `jit`."""
    sets = [{}, compiler_options(quick=True), compiler_options()]
    return [options for i, options in enumerate(sets) if options not in sets[:i]]
