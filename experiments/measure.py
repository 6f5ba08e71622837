"""Timing, and what it was measured on."""

import importlib
import os
import platform
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def timed(run: Callable[[], T]) -> tuple[T, float]:
    """The value of `run()` and the seconds until it was ready."""
    start = time.perf_counter()
    value = jax.block_until_ready(run())
    return value, time.perf_counter() - start


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def environment() -> dict[str, Any]:
    """The hardware and the versions."""
    return {
        "device": next(iter(jax.numpy.zeros(()).devices())).device_kind,
        "processor": _processor(),
        "cores": os.cpu_count(),
        "Python": platform.python_version(),
        "JAX": jax.__version__,
    }


def cold_and_warm(run: Callable[[], T], repeats: int = 5) -> tuple[T, float, float]:
    """The value of `run()`, the seconds that compiling took, and the median warm seconds."""
    value, cold = timed(run)
    times = [timed(run)[1]]
    while len(times) < repeats and sum(times) < 2:
        times.append(timed(run)[1])
    warm = statistics.median(times)
    return value, max(cold - warm, 0), warm


def require(module: str) -> Any:
    """A peer's module, or an exit that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise SystemExit(f"This needs {module}: pip install '.[bench]' in the checkout.") from None
