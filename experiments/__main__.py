"""The command line of the experiments."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax

from experiments import bench_cg, bench_leb, leb, sfr
from experiments.tables import show

EXPERIMENTS = {"leb": leb, "sfr": sfr, "bench-leb": bench_leb, "bench-cg": bench_cg}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments")
    commands = parser.add_subparsers(dest="experiment", required=True)
    for name, module in EXPERIMENTS.items():
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=module.__doc__)
        command.add_argument("--markdown", action="store_true", help="print Markdown tables")
        command.add_argument("--out", type=Path, default=Path("results"), help="for files")
        module.add_arguments(command)
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    show(
        EXPERIMENTS[options.experiment].run(options), markdown=options.markdown, folder=options.out
    )


if __name__ == "__main__":
    main()
