"""What the default method proves beyond the usual test sets: fits and long sums."""

import argparse

from experiments.benchmarks import proof_tables
from experiments.benchmarks.proof_cases import FITS_AND_SUMS
from experiments.tables import Table

_JIT_BUDGET = 30_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    proof_tables.add_arguments(parser, list(FITS_AND_SUMS), peers=False)


def run(options: argparse.Namespace) -> list[Table]:
    return proof_tables.tables(options, "Fits and long sums", _JIT_BUDGET)
