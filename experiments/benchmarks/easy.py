"""Seconds to prove the minimum of easy functions, where the fixed cost of a call decides."""

import argparse

from experiments.benchmarks import proof_tables
from experiments.benchmarks.proof_cases import EASY
from experiments.tables import Table

_JIT_BUDGET = 100_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    proof_tables.add_arguments(parser, list(EASY), peers=True)


def run(options: argparse.Namespace) -> list[Table]:
    return proof_tables.tables(options, "Easy proofs", _JIT_BUDGET)
