"""Seconds to prove a minimum to a gap of 1e-6, against MAiNGO and SCIP with default settings.

Our side gets ordinary `jax.numpy` code. The peers get the same formulas in their own operators.
"""

import argparse

from experiments.benchmarks import proof_tables
from experiments.benchmarks.proof_cases import CLASSIC
from experiments.tables import Table

_JIT_BUDGET = 1_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    proof_tables.add_arguments(parser, list(CLASSIC), peers=True)


def run(options: argparse.Namespace) -> list[Table]:
    return proof_tables.tables(options, "Proofs", _JIT_BUDGET)
