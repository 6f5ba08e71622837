"""The checks and benchmarks on your GPU, in parts, ending in one report that you can send us.

The report holds the figures, the versions, the names of the hardware, and the text of any error.
It is written anew after each item, and the same command goes on where a run was stopped. The exit
code is 1 if an item fails.
"""

import argparse

from experiments.gpu import comparison
from experiments.gpu.parts import parts_for
from experiments.gpu.records import run_parts
from experiments.tables import Table
from jaxopt_bb.arrays import placement


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--parts", nargs="+", metavar="PART", help="by default all; try `first`")
    parser.add_argument("--list", action="store_true", help="show the parts, and run nothing")
    parser.add_argument(
        "--item-limit", type=float, default=300.0, help="seconds after which an item has failed"
    )
    parser.add_argument("--minutes", type=float, default=5.0, help="for the fuzzer, in all")
    parser.add_argument("--no-benchmarks", action="store_true", help="only the checks")
    comparison.add_arguments(parser)


def run(options: argparse.Namespace) -> list[Table]:
    parts = parts_for(options)
    chosen = options.parts or list(parts)
    if unknown := [name for name in chosen if name not in parts]:
        raise SystemExit(f"There is no part {unknown[0]!r}. Choose from: {' '.join(parts)}")
    if options.list:
        rows = [
            {"part": part, "item": item.name, "needs": " ".join(item.needs)}
            for part in chosen
            for item in parts[part]
        ]
        return [Table("The parts of gpu-check", rows)]
    if placement.on_cpu() and not options.simulate:
        raise SystemExit(comparison.NO_ACCELERATOR)
    return run_parts(parts, chosen, options)
