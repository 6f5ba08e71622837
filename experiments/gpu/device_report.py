"""The checks and benchmarks on your GPU, ending in one report that you can send us.

It holds the figures, the versions, the names of the hardware, and the text of any error.
"""

import argparse
import contextlib
import functools
import io
import sys
from collections.abc import Callable

from experiments import everything, fuzz, report
from experiments.gpu import comparison
from experiments.measure import MissingPeer
from experiments.tables import Table
from jaxopt_bb.arrays import placement
from jaxopt_bb.interfaces.commands import findings_of_check

_BENCHMARKS = [
    "bench-leb --dimensions 5 --cores 2",
    "bench-proofs --only jit --peers --repeats 1",
    "bench-batches --peers --repeats 1",
]


def _checks() -> list[Table]:
    used, held = findings_of_check()
    margins = [{"rule": k, **{name: used[name][k] for name in used}} for k in used["float64"]]
    cases = [{"case": k, **{name: held[name][k] for name in held}} for k in held["float64"]]
    return [
        Table("The share of each margin used", margins, "At 1 or more, proofs are unsound."),
        Table("Whether each compiled case holds", cases),
    ]


def _fuzzed(minutes: float) -> list[Table]:
    parser = argparse.ArgumentParser()
    fuzz.add_arguments(parser)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        failures = fuzz.run(parser.parse_args(["--minutes", str(minutes)]))
    return [Table("The fuzzer", [{"minutes": minutes, "failures": failures}], printed.getvalue())]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--minutes", type=float, default=5.0, help="for the fuzzer")
    parser.add_argument("--no-benchmarks", action="store_true", help="only the checks")
    comparison.add_arguments(parser)


def run(options: argparse.Namespace) -> list[Table]:
    if placement.on_cpu() and not options.simulate:
        raise SystemExit(comparison.NO_ACCELERATOR)
    parts: dict[str, Callable[[], list[Table]]] = {
        "gpu-check": _checks,
        "gpu-compare": functools.partial(comparison.run, options),
        "fuzz": functools.partial(_fuzzed, options.minutes),
    }
    for command in [] if options.no_benchmarks else _BENCHMARKS:
        parts[command] = functools.partial(everything.tables_of, command, options)
    sections: dict[str, list[Table] | str] = {}
    for command, tables in parts.items():
        print(f"python -m experiments {command}", file=sys.stderr)
        try:
            sections[command] = tables()
        # On a device that we have never seen, a failure is itself a finding.
        except (Exception, MissingPeer) as error:
            sections[command] = f"It failed: {type(error).__name__}: {error}"
            print(sections[command], file=sys.stderr)
        path = report.write(sections, options.out)
    print(f"Report: {path}", file=sys.stderr)
    return [table for tables in sections.values() if isinstance(tables, list) for table in tables]
