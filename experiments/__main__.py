"""The command line of the experiments."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

from experiments import everything, fuzz, proof_picture
from experiments.gpu import batch_sizes, comparison, compile_report, device_report
from experiments.gpu.settings import use_device
from experiments.tables import show

_COMMANDS = {
    **everything.EXPERIMENTS,
    "all": everything,
    "proof-picture": proof_picture,
    "gpu-report": compile_report,
    "gpu-compare": comparison,
    "gpu-check": device_report,
    "gpu-batches": batch_sizes,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments")
    commands = parser.add_subparsers(dest="experiment", required=True)
    for name, module in _COMMANDS.items():
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=module.__doc__)
        command.set_defaults(run=module.run)
        command.add_argument("--markdown", action="store_true", help="print Markdown tables")
        command.add_argument("--out", type=Path, default=Path("results"), help="for all files")
        command.add_argument("--fresh", action="store_true", help="run finished cells again")
        command.add_argument("--device", help="cpu, gpu or tpu")
        module.add_arguments(command)
    summary = (fuzz.__doc__ or "").partition("\n")[0]
    command = commands.add_parser("fuzz", help=summary, description=fuzz.__doc__)
    command.add_argument("--device", help="cpu, gpu or tpu")
    fuzz.add_arguments(command)
    options = parser.parse_args(argv)
    # Benchmarks start processes of their own, which need their share of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    try:
        use_device(options.device)
    except ValueError as error:
        parser.error(str(error))
    if options.experiment == "fuzz":
        has_failed = bool(fuzz.run(options))
    else:
        tables = options.run(options)
        show(tables, markdown=options.markdown, folder=options.out)
        has_failed = any(table.has_failure for table in tables)
    if has_failed:
        parser.exit(1)


if __name__ == "__main__":
    main()
