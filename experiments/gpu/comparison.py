"""Run every method on an accelerator and on the CPU, and compare the results.

With `--simulate`, the CPU stands in for a GPU: it takes a GPU's batch sizes, bursts and code paths.
That tests their results. Its times say nothing about a GPU.
"""

import argparse
import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from experiments.gpu.methods import CALLS
from experiments.gpu.settings import as_on_a_gpu
from experiments.measure import timed
from experiments.tables import Table, with_progress
from jaxopt_bb.arrays import placement
from jaxopt_bb.runtime import backend

_CENTRE = 0.3
_ROUNDING = 1e-6  # between the values of a list
NO_ACCELERATOR = (
    "JAX sees no GPU. Install the extra cuda12 or cuda13, or pass --simulate to try a GPU's "
    "settings on the CPU."
)


def agree(ours: Any, theirs: Any) -> bool:
    """Whether ours prove all that the CPU's do, and neither contradicts the other."""
    if np.any(theirs.certified & ~ours.certified):
        return False
    if hasattr(ours, "holds") and np.any(theirs.certified & (ours.holds != theirs.holds)):
        return False
    if hasattr(ours, "lower_bound"):
        return bool(np.all((ours.lower_bound <= theirs.fun) & (theirs.lower_bound <= ours.fun)))
    own, others = (found.fun[theirs.certified] for found in (ours, theirs))
    same_count = (ours.count == theirs.count) | ~theirs.certified
    return bool(same_count.all() and np.allclose(own, others, atol=_ROUNDING, equal_nan=True))


def _measured(call: Callable[..., Any], centres: np.ndarray, warm: bool) -> tuple[Any, Any, Any]:
    options = backend.compiler_options(quick=True)
    solve = jax.jit(jax.vmap(call) if centres.ndim else call, compiler_options=options)
    results, first = timed(lambda: solve(centres))
    return jax.device_get(results), first, timed(lambda: solve(centres))[1] if warm else None


def compared(
    name: str, count: int, *, simulate: bool, call: Callable[..., Any] | None = None
) -> dict[str, Any]:
    """For a `vmap` of `count` runs, or for one alone. The call is by default that of the method."""
    call = call or CALLS[name]
    centres = np.linspace(-1, 1, count) if count else np.array(_CENTRE)
    with as_on_a_gpu() if simulate else contextlib.nullcontext():
        ours, first, warm = _measured(call, centres, not simulate)
    with jax.default_device(jax.devices("cpu")[0]):
        theirs, first_on_cpu, warm_on_cpu = _measured(call, centres, not simulate)
    is_listed = np.isfinite(ours.fun) & np.isfinite(theirs.fun)
    row = {
        "method": name,
        "agrees": agree(ours, theirs),
        "proved": int(np.sum(ours.certified)),
        "proved on the CPU": int(np.sum(theirs.certified)),
        "largest difference": float(
            abs(ours.fun[is_listed] - theirs.fun[is_listed]).max(initial=0)
        ),
        "evaluations": int(np.sum(ours.nfev)),
        "evaluations on the CPU": int(np.sum(theirs.nfev)),
    }
    if not simulate:
        row |= {"first call, s": first, "CPU / ours": first_on_cpu / first}
        row |= {"warm, s": warm, "warm CPU / ours": warm_on_cpu / warm}
    return row


def form_of(count: int) -> str:
    return f"vmap of {count}" if count else "alone"


def table_of(names: Sequence[str], count: int, *, simulate: bool) -> Table:
    where = "A GPU's settings" if simulate else "The accelerator"
    title = f"{where} against the CPU, {form_of(count)}"
    rows = [compared(name, count, simulate=simulate) for name in with_progress(names, title)]
    note = (
        "Under jit. Methods that prove nothing may differ, since one ulp can send a seed elsewhere."
    )
    return Table(title, rows, note, has_failure=not all(row["agrees"] for row in rows))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--methods", nargs="+", choices=list(CALLS), default=list(CALLS))
    parser.add_argument(
        "--vmap", nargs="+", type=int, default=[0, 64], help="runs at once; 0 is one alone"
    )
    parser.add_argument("--simulate", action="store_true", help="a GPU's settings on the CPU")


def run(options: argparse.Namespace) -> list[Table]:
    if placement.on_cpu() and not options.simulate:
        raise SystemExit(NO_ACCELERATOR)
    return [table_of(options.methods, count, simulate=options.simulate) for count in options.vmap]
