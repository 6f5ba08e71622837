"""The papers' tables and the benchmarks against peers: `python -m experiments --help`."""
