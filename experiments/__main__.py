"""The command line of the experiments."""

import argparse
from collections.abc import Sequence

import jax

from experiments import bench_leb, leb
from experiments.tables import show

EXPERIMENTS = {"leb": leb, "bench-leb": bench_leb}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments")
    commands = parser.add_subparsers(dest="experiment", required=True)
    for name, module in EXPERIMENTS.items():
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=module.__doc__)
        command.add_argument("--markdown", action="store_true", help="print Markdown tables")
        module.add_arguments(command)
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    show(EXPERIMENTS[options.experiment].run(options), markdown=options.markdown)


if __name__ == "__main__":
    main()
