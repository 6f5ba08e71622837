"""Two processes against one on Dixon-Price at n = 5, and the cost of checkpoints and progress.

Every process is pinned to one core. The two are joined by `jax.distributed` on this machine.
"""

import argparse
import contextlib
import functools
import io
import socket
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

import jaxopt_bb as bb
from experiments.measure import in_fresh_processes, timed
from experiments.papers import leb
from experiments.tables import Table
from problems.leb import problem as leb_problem


def _solve(**options: Any) -> float:
    """Million simplices a second."""
    problem, (lipschitz, tol) = leb_problem("dixon_price", 5), leb.paper_settings("dixon_price", 5)
    method = bb.SimplicialBB(lipschitz, "first")
    result, seconds = timed(
        lambda: bb.minimize(problem.fun, problem.bounds, method=method, tol=tol, **options)
    )
    return int(result.nodes) / seconds / 1e6


def _watched() -> float:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        return _solve(checkpoint=Path(folder) / "search.npz", progress=True)


def _rates(address: str, process: int, repeats: int) -> list[list[float]]:
    """In the first process: the three rates of each repeat. They take turns, as machines drift."""
    jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)
    rates = []
    for _ in range(1 + repeats):
        alone = [_solve(progress=False), _watched()] if process == 0 else []
        multihost_utils.sync_global_devices("both are ready")
        rates.append([*alone, _solve(devices=jax.devices(), progress=False)])
    return rates[1:]  # the first ones include compiling


def free_address() -> str:
    """A port on this machine that nothing listens on."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--repeats", type=int, default=3)


def run(options: argparse.Namespace) -> list[Table]:
    address = free_address()
    jobs = [(functools.partial(_rates, address, i, options.repeats), [i]) for i in range(2)]
    rates = np.array(in_fresh_processes(jobs, options.device)[0])
    names = ("one process", "with checkpoints and progress", "two processes")
    rows = [
        {
            "run": name,
            "million simplices/s": float(np.median(own)),
            "relative": float(np.median(own / rates[:, 0])),
        }
        for name, own in zip(names, rates.T, strict=True)
    ]
    return [Table("Long runs", rows, f"Warm; medians of {options.repeats} turns.")]
