"""The commands and their exit codes."""

import argparse
import importlib.metadata
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

import jaxopt_bb as bb
from jaxopt_bb.api import METHODS
from jaxopt_bb.branch_bound.edge_rules import EDGE_RULES
from jaxopt_bb.cli import summary
from jaxopt_bb.cli.formula import parse_number
from jaxopt_bb.cli.inputs import read_function, read_ranges
from jaxopt_bb.core.solver import Method

EXIT_SUCCESS, EXIT_STOPPED_SHORT, EXIT_BAD_INPUT = 0, 1, 2


def _number(text: str) -> float:
    try:
        return parse_number(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxopt-bb", description="Global optimization with JAX.")
    parser.add_argument("--version", action="version", version=_version())
    commands = parser.add_subparsers(dest="command", required=True)
    command = commands.add_parser("minimize", help="find the global minimum over a box")
    command.set_defaults(run=_minimize)
    command.add_argument("function", help="a formula in quotes, file.py:name or module:name")
    command.add_argument("bounds", nargs="*", metavar="x=LOW:HIGH", help="one for each variable")
    command.add_argument("--method", type=str.lower, choices=METHODS)
    command.add_argument("--tol", type=_number, help="the gap to prove")
    command.add_argument("--max-evals", type=_number, help="a cap on evaluations")
    command.add_argument("--lipschitz", type=_number, help="the constant of the simplicial method")
    command.add_argument("--edge-rule", choices=EDGE_RULES, help="of the simplicial method")
    command.add_argument("--json", action="store_true", help="print JSON instead of a summary")
    return parser


def _version() -> str:
    try:
        return importlib.metadata.version("jaxopt-bb")
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    # A leading space keeps argparse from taking a formula such as -x^2 for an option.
    words = [w if re.fullmatch(r"-h|--[a-z].*|[^-].*|--|", w, re.S) else f" {w}" for w in argv]
    parser = _parser()
    options, late = parser.parse_known_args(words)
    if late and (not hasattr(options, "bounds") or any(word.startswith("-") for word in late)):
        parser.error(f"unrecognized arguments: {' '.join(late)}")
    if late:
        options.bounds += late
    return options


def _cache_compilations() -> None:
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxopt-bb"
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # Without a cache the answer is the same, only later.
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _method(options: argparse.Namespace) -> Method | str | None:
    if options.lipschitz is None and options.edge_rule is None:
        return options.method
    if options.method not in (None, "simplicial"):
        raise ValueError("--lipschitz and --edge-rule belong to --method simplicial.")
    return bb.SimplicialBB(options.lipschitz, options.edge_rule or "midpoint")


def _minimize(options: argparse.Namespace) -> bool:
    ranges = read_ranges(options.bounds)
    fun = read_function(options.function, list(ranges))
    result = bb.minimize(
        fun,
        list(ranges.values()),
        method=_method(options),
        tol=options.tol,
        max_evals=options.max_evals,
    )
    described = summary.describe_result(result, list(ranges))
    (summary.print_json if options.json else summary.print_result)(described)
    return result.success


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    options = _parse(sys.argv[1:] if argv is None else argv)
    jax.config.update("jax_enable_x64", True)
    _cache_compilations()
    try:
        return EXIT_SUCCESS if options.run(options) else EXIT_STOPPED_SHORT
    except (ValueError, TypeError) as error:
        print(f"jaxopt-bb: {error}", file=sys.stderr)
        return EXIT_BAD_INPUT
