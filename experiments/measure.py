"""Timing, and what it was measured on."""

import importlib
import multiprocessing
import os
import platform
import resource
import statistics
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def timed(run: Callable[[], T]) -> tuple[T, float]:
    """The value of `run()` and the seconds until it was ready."""
    start = time.perf_counter()
    value = jax.block_until_ready(run())
    return value, time.perf_counter() - start


def peak_megabytes() -> int:
    """The most memory that this process has held. `getrusage` would count its parent's too."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 2**20  # bytes on macOS
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) // 1024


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


class MissingPeer(SystemExit):
    """A program that an experiment compares with is not installed."""


def require(module: str) -> Any:
    """A peer's module, or an exit that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise MissingPeer(f"This needs {module}: pip install '.[bench]' in the checkout.") from None


def _pinned(work: Callable[[], T], cores: Sequence[int], platform_name: str | None) -> T:
    if hasattr(os, "sched_setaffinity"):
        allowed = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {allowed[core % len(allowed)] for core in cores})
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_default_device", platform_name)
    return work()


def in_fresh_processes(
    jobs: Sequence[tuple[Callable[[], T], Sequence[int]]], platform_name: str | None
) -> list[T]:
    """Run each (work, cores) side by side, in a new process that is pinned to those cores."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(len(jobs), context, max_tasks_per_child=1) as pool:
        running = [pool.submit(_pinned, work, cores, platform_name) for work, cores in jobs]
        return [job.result() for job in running]
