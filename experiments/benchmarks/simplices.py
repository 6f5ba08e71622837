"""Simplices a second on Dixon-Price, against the scalar C program in leb.c.

Each line is measured in a fresh process, pinned to its cores. The C program and ours take turns,
and the medians are compared.
"""

import argparse
import functools
import os
import shutil
import statistics
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import jax

from experiments.measure import MissingPeer, in_fresh_processes, peak_megabytes, timed
from experiments.papers import leb
from experiments.tables import Table, with_progress

# The C program's rate is steady, so it need not finish a large tree.
_C_NODES = 5e6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dimensions", type=int, nargs="+", choices=[4, 5, 6], default=[4, 5])
    parser.add_argument("--cores", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--repeats", type=int, default=3)


def _build(n: int, folder: str) -> str:
    compiler = shutil.which("cc")
    if compiler is None:
        raise MissingPeer("This benchmark needs a C compiler named cc on the PATH.")
    program = os.path.join(folder, f"leb{n}")
    flags = ["-O3", "-march=native", "-fno-math-errno", f"-DN={n}"]
    subprocess.run(
        [compiler, *flags, Path(__file__).with_name("leb.c"), "-o", program, "-lm"], check=True
    )
    return program


def _c_rate(program: str, n: int) -> float:
    command = [program, *map(str, (*leb.paper_settings("dixon_price", n), _C_NODES))]
    nodes, _, seconds = subprocess.check_output(command, text=True).split()
    return int(nodes) / float(seconds)


def _measure(program: str, n: int, cores: int, repeats: int) -> dict[str, Any]:
    jax.devices()
    compile_seconds = {}
    for rule in ("midpoint", "first"):
        short_run = functools.partial(leb.solve, "dixon_price", n, rule, looser=n - 3)
        cold, warm = timed(short_run)[1], timed(short_run)[1]
        compile_seconds[rule] = cold - warm
    c_rates, first, midpoint = [], [], []
    for _ in range(repeats):
        c_rates.append(_c_rate(program, n))
        result, seconds = timed(lambda: leb.solve("dixon_price", n, "first"))
        first.append(seconds)
        midpoint.append(timed(lambda: leb.solve("dixon_price", n, "midpoint"))[1])
    c_rate, rate = statistics.median(c_rates), int(result.nodes) / statistics.median(first)
    return {
        "n": n,
        "cores": cores,
        "C, million/s": c_rate / 1e6,
        "ours, million/s": rate / 1e6,
        "ratio": rate / c_rate,
        "first rule, s": statistics.median(first),
        "midpoint rule, s": statistics.median(midpoint),
        "compile, s": max(compile_seconds.values()),
        "peak MB": peak_megabytes(),
    }


def run(options: argparse.Namespace) -> list[Table]:
    rows = []
    lines = [(n, cores) for n in options.dimensions for cores in options.cores]
    with tempfile.TemporaryDirectory() as folder:
        for n, cores in with_progress(lines, "against C"):
            measure = functools.partial(_measure, _build(n, folder), n, cores, options.repeats)
            rows += in_fresh_processes([(measure, range(cores))], options.device)
    note = "Float64, warm, first rule. The C program always has one core."
    return [Table("Simplicial branch and bound against C", rows, note)]
