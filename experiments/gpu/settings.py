"""A GPU's batch sizes, bursts and code paths, on whatever device there is."""

import contextlib
from collections.abc import Iterator
from unittest import mock

import jax

from jaxopt_bb.arrays import barriers, placement
from jaxopt_bb.arrays.host import xp
from jaxopt_bb.runtime import backend
from jaxopt_bb.runtime.options import find_devices

A100_BYTES = 42_000_000_000
_SHARE_FOR_JAX = 0.75  # of a GPU's memory, by default


def use_device(name: str | None) -> None:
    """From now on, compute in float64 on the first device of this kind."""
    jax.config.update("jax_enable_x64", True)
    if name is not None:
        jax.config.update("jax_default_device", find_devices(name)[0])


@contextlib.contextmanager
def for_a_gpu(memory: float = _SHARE_FOR_JAX * A100_BYTES) -> Iterator[None]:
    """For compiling. JAX's caches are cleared, since they hold the traces for the other kind."""
    jax.clear_caches()
    try:
        with (
            mock.patch.object(placement, "on_cpu", lambda: False),
            mock.patch.object(backend, "device_memory", lambda: memory),
        ):
            yield
    finally:
        jax.clear_caches()


@contextlib.contextmanager
def as_on_a_gpu(memory: float = _SHARE_FOR_JAX * A100_BYTES) -> Iterator[None]:
    """For running. A CPU keeps its barriers and its compiler's options, or it would take hours."""
    with contextlib.ExitStack() as stack:
        if placement.on_cpu():
            options = backend.compiler_options(quick=True)
            stack.enter_context(mock.patch.object(barriers, "_are_needed", lambda: not xp.is_numpy))
            stack.enter_context(mock.patch.object(backend, "compiler_options", lambda **_: options))
            stack.enter_context(for_a_gpu(memory))
        yield
