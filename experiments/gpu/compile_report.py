"""Compile every method for an A100, without one, and report what a step would launch.

Nothing runs, so this gives no time of a search and no result. It needs the extra `gpu-report` and
the CUDA toolkit.
"""

import argparse
import functools
import os
import re
from typing import Any

import jax

from experiments.cells import cell
from experiments.gpu import a100, launches
from experiments.gpu.methods import CALLS
from experiments.measure import in_fresh_processes
from experiments.tables import Table, with_progress
from jaxopt_bb.intervals.rounding import MARGINS, QUOTIENT

# For each instruction, the error in ulps that NVIDIA gives, and the margin that must exceed it.
_ERRORS = {
    "div.full.f32": (2, QUOTIENT),
    "rcp.approx.f32": (1, QUOTIENT),
    "sqrt.approx.f32": (2, QUOTIENT),
    "rsqrt.approx.f32": (2, MARGINS["rsqrt"][0]),
    "ex2.approx.f32": (2, MARGINS["exp"][0]),
}
# CUDA's math library refines these at once. `jaxopt-bb check` measures what comes of it.
_FIRST_GUESSES = {"rcp.approx.f64", "rsqrt.approx.f64"}
_APPROXIMATE = re.compile(r"\b[a-z0-9]+(?:\.\w+)*\.(?:approx|full|tf32)\b(?:\.\w+)*")
_MEGABYTE = 1e6
_NOTE = (
    "Compiled, not run. Launches are kernels and copies. Launches and waits are those of a step "
    "that takes no branch and runs no inner loop; one pass through all those adds the optional "
    "launches. Compile time includes tracing, in a fresh process."
)


def uncovered(ptx: str) -> list[str]:
    """The approximate instructions that no rounding margin allows for."""
    found = {name.replace(".ftz", "") for name in _APPROXIMATE.findall(ptx)}
    covered = {name for name, (error, margin) in _ERRORS.items() if error + 1 <= margin}
    return sorted(found - covered - _FIRST_GUESSES)


def _compiled(name: str, count: int, dtype: str) -> dict[str, Any]:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", dtype == "float64")
    call = jax.vmap(CALLS[name]) if count else CALLS[name]
    program = a100.compiled(call, jax.ShapeDtypeStruct((count,) if count else (), dtype))
    step = launches.step_of(program.hlo)
    return {
        "method": name,
        "launches a step": step.launches,
        "waits a step": step.waits,
        "optional launches": step.optional,
        "largest copy, MB": step.largest_copy / _MEGABYTE,
        "memory, MB": round(program.bytes_used / _MEGABYTE),
        "compile, s": program.seconds,
        "uncovered instructions": " ".join(uncovered(program.ptx)) or "none",
    }


def _row(name: str, count: int, dtype: str) -> dict[str, Any]:
    job = functools.partial(_compiled, name, count, dtype), range(os.cpu_count() or 1)
    return in_fresh_processes([job], None)[0]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--methods", nargs="+", choices=list(CALLS), default=list(CALLS))
    parser.add_argument(
        "--vmap", nargs="+", type=int, default=[0, 1000], help="runs at once; 0 is one alone"
    )
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")


def run(options: argparse.Namespace) -> list[Table]:
    jax.config.update("jax_platforms", "cpu")  # or CUDA's plugin would look for a device
    tables = []
    for count in options.vmap:
        title = f"Compiled for an A100, {f'vmap of {count}' if count else 'alone'}"
        names = with_progress(options.methods, title)
        rows = [cell(options, _row, name, count, options.dtype) for name in names]
        tables.append(Table(title, rows, _NOTE))
    return tables
