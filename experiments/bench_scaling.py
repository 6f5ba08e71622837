"""Two processes against one on Dixon-Price at n = 5, and the cost of checkpoints and progress.

Every process is pinned to one core. The two are joined by `jax.distributed` on this machine.
"""

import argparse
import contextlib
import functools
import io
import socket
import statistics
import tempfile
from pathlib import Path
from typing import Any

import jax

import jaxopt_bb as bb
from experiments import leb
from experiments.measure import in_fresh_processes, timed
from experiments.tables import Table
from problems.leb import problem as leb_problem


def _solve(looser: float = 1, **options: Any) -> float:
    """Million simplices a second."""
    problem, (lipschitz, tol) = leb_problem("dixon_price", 5), leb.paper_settings("dixon_price", 5)
    method = bb.SimplicialBB(lipschitz, "first")
    result, seconds = timed(
        lambda: bb.minimize(problem.fun, problem.bounds, method=method, tol=tol * looser, **options)
    )
    return int(result.nodes) / seconds / 1e6


def _watched(looser: float = 1) -> float:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        return _solve(looser, checkpoint=Path(folder) / "search.npz", progress=True)


def _alone(repeats: int) -> tuple[float, float]:
    _watched(looser=1.3)
    rates = [(_solve(progress=False), _watched()) for _ in range(repeats)]
    return statistics.median(plain for plain, _ in rates), statistics.median(
        watched / plain for plain, watched in rates
    )


def _together(address: str, process: int, repeats: int) -> float:
    jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)
    # The whole tree, since a smaller one may not compile all that this one needs.
    _solve(devices=jax.devices(), progress=False)
    return statistics.median(_solve(devices=jax.devices(), progress=False) for _ in range(repeats))


def free_address() -> str:
    """A port on this machine that nothing listens on."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--repeats", type=int, default=3)


def run(options: argparse.Namespace) -> list[Table]:
    alone, kept = in_fresh_processes(
        [(functools.partial(_alone, options.repeats), [0])], options.device
    )[0]
    address = free_address()
    jobs = [(functools.partial(_together, address, i, options.repeats), [i]) for i in range(2)]
    together = in_fresh_processes(jobs, options.device)[0]
    rows = [
        {"run": "one process", "million simplices/s": alone, "relative": 1.0},
        {
            "run": "with checkpoints and progress",
            "million simplices/s": alone * kept,
            "relative": kept,
        },
        {"run": "two processes", "million simplices/s": together, "relative": together / alone},
    ]
    return [Table("Long runs", rows, f"Warm; the median of {options.repeats} runs.")]
