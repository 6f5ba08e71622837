"""Every table and benchmark, ending in one self-contained report and the figures as JSON and CSV.

The full run takes over an hour on two cores, and resumes if it is stopped. `--quick` takes a
sample of each paper's tables and benchmarks. A benchmark whose peer is missing is left out, and
the report says so.
"""

import argparse
import sys

from experiments import coverage, report
from experiments.benchmarks import (
    batches,
    blackbox,
    cg,
    constraints,
    easy,
    limits,
    minima,
    minlplib,
    networks,
    nist,
    points,
    proofs,
    reach,
    scaling,
    simplices,
    start,
    structure,
)
from experiments.measure import MissingPeer
from experiments.papers import leb, madsen, mcs, sfr, ssb
from experiments.tables import Table

EXPERIMENTS = {
    "leb": leb,
    "madsen": madsen,
    "mcs": mcs,
    "ssb": ssb,
    "sfr": sfr,
    "coverage": coverage,
    "bench-leb": simplices,
    "bench-proofs": proofs,
    "bench-easy": easy,
    "bench-constraints": constraints,
    "bench-minlplib": minlplib,
    "bench-nist": nist,
    "bench-networks": networks,
    "bench-reach": reach,
    "bench-batches": batches,
    "bench-structure": structure,
    "bench-start": start,
    "bench-limits": limits,
    "bench-points": points,
    "bench-minima": minima,
    "bench-blackbox": blackbox,
    "bench-cg": cg,
    "bench-scaling": scaling,
}
_WITH_ARGUMENTS = ("bench-cg", "bench-minlplib", "bench-nist")  # the last two need the user's files
_FULL = [
    "leb --problems all --rules all --enclosed",
    "leb --dimensions 5 --rules all",
    "leb --dimensions 6 --problems dixon_price --rules first",
    "madsen --problems all",
    "mcs --problems all",
    "ssb --peer-trials 20",
    "sfr --sizes 100 1000 10000",
    "bench-cg --sizes 100 1000 10000",
    *(name for name in EXPERIMENTS if name.startswith("bench") and name not in _WITH_ARGUMENTS),
]
_QUICK = [
    "leb --problems dixon_price",
    "madsen --problems hansen",
    "mcs --seeds 20",
    "ssb --trials 50",
    "sfr --rules sfr hz",
    "bench-leb --dimensions 4 --cores 2",
    "bench-proofs --problems goldstein_price --peers MAiNGO --repeats 1",
    "bench-minima --problems P7 --limit 2",
    "bench-cg --problems extended_rosenbrock --scaling",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="a sample, in under five minutes")


def tables_of(command: str, options: argparse.Namespace) -> list[Table]:
    """Of one experiment with its arguments, and with the options that all share."""
    name, *words = command.split()
    parser = argparse.ArgumentParser()
    EXPERIMENTS[name].add_arguments(parser)
    return EXPERIMENTS[name].run(parser.parse_args(words, argparse.Namespace(**vars(options))))


def run(options: argparse.Namespace) -> list[Table]:
    sections: dict[str, list[Table] | str] = {}
    for command in _QUICK if options.quick else _FULL:
        print(f"python -m experiments {command}", file=sys.stderr)
        try:
            sections[command] = tables_of(command, options)
        except MissingPeer as missing:
            sections[command] = f"Left out. {missing}"
    print(f"Report: {report.write(sections, options.out)}", file=sys.stderr)
    return [table for tables in sections.values() if isinstance(tables, list) for table in tables]
