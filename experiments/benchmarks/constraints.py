"""Seconds to prove a constrained minimum to a gap of 1e-6, against MAiNGO and SCIP."""

import argparse

from experiments.benchmarks import proof_tables
from experiments.benchmarks.proof_cases import CONSTRAINED
from experiments.tables import Table

_JIT_BUDGET = 60_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    proof_tables.add_arguments(parser, CONSTRAINED, peers=True)


def run(options: argparse.Namespace) -> list[Table]:
    return proof_tables.tables(options, "Constrained proofs", _JIT_BUDGET)
