"""The commands and their exit codes.

Whatever needs JAX is imported only once a command runs, so that `--help` answers at once.
"""

import argparse
import gc
import importlib.metadata
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from jaxopt_bb.interfaces import ampl_options, closed_pipe

EXIT_SUCCESS, EXIT_STOPPED_SHORT, EXIT_BAD_INPUT, EXIT_INTERRUPTED = 0, 1, 2, 130
EXIT_COUNTEREXAMPLE = 3  # Not 1, which is also what Python exits with if it crashes.
METHODS = ("interval", "simplicial", "intgo", "ssb", "stogo", "mcsfilter", "multistart")
EDGE_RULES = ("first", "angle", "centroid", "midpoint", "weight")
COMMANDS = ("minimize", "maximize", "solve", "minima", "roots", "verify", "check")
MAX_MINIMA = MAX_ROOTS = 1024
_OBJECTS_BETWEEN_COLLECTIONS = 500_000


def _number(text: str) -> float:
    from jaxopt_bb.interfaces.formula import parse_number

    try:
        return parse_number(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _add_problem_arguments(
    command: argparse.ArgumentParser, function: str = "a formula in quotes"
) -> None:
    add = command.add_argument
    add("function", help=f"{function}, file.py:name or module:name")
    add("bounds", nargs="*", metavar="x=LOW:HIGH", help="one for each variable; x=0: is open above")
    add("--constraint", action="append", default=[], help="such as 'x + y <= 1'; may be repeated")
    add("--blackbox", action="store_true", help="the Python function is not written in JAX")


def _add_search_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--method", type=str.lower, choices=METHODS)
    add("--tol", type=_number, help="the gap to prove")
    add("--rtol", type=_number, help="the gap to prove, as a share of the value")
    add("--feasibility-tol", type=_number, help="by how much a point may miss a constraint")
    add("--seed", type=int, default=0, help="for the randomized methods")
    _add_run_arguments(command)


def _add_run_arguments(command: argparse.ArgumentParser, *, draws: bool = True) -> None:
    add = command.add_argument
    add("--max-evals", type=_number, help="a cap on evaluations")
    add("--time-limit", type=_number, metavar="SECONDS")
    add("--memory-limit", type=_number, metavar="BYTES", help="such as 8e9")
    add("--checkpoint", metavar="FILE", help="save the search there, and resume from it")
    if draws:
        add("--plot", metavar="FILE", help="draw the result, as .png, .svg or .pdf")
    add("--progress", action=argparse.BooleanOptionalAction, help="by default only at a terminal")
    add(
        "--verbose",
        action=argparse.BooleanOptionalAction,
        help="log the search, and show where its time went",
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxopt-bb",
        description="Global optimization with JAX.",
        epilog="As a solver for Pyomo, JuMP or AMPL: jaxopt-bb STUB -AMPL [name=value ...] reads "
        "STUB.nl and writes STUB.sol. jaxopt-bb -= lists the names, and -v gives the version.",
    )
    parser.add_argument("--version", action="version", version=_version())
    subparsers = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        added = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.add_argument("--device", help="cpu, gpu or tpu; a search uses all of that kind")
        added.add_argument("--json", action="store_true", help="print JSON instead of a summary")
        return added

    for name, goal in (("minimize", "minimum"), ("maximize", "maximum")):
        _add_problem_arguments(optimize := command(name, f"find the global {goal} over a box"))
        _add_search_arguments(optimize)
        add = optimize.add_argument
        add("--target", type=_number, help=ampl_options.OPTIONS["target"])
        add("--integer", action="append", default=[], metavar="NAME", help="may be repeated")
        add("--seeds", type=int, metavar="N", help="run N seeds; show their spread")
        add("--lipschitz", type=_number, help="the simplicial method's constant")
        add("--edge-rule", choices=EDGE_RULES, help="of the simplicial method")

    solve = command("solve", "solve a model in AMPL's .nl format")
    solve.add_argument(
        "model", metavar="FILE.nl", help="names are read from FILE.col, if it exists"
    )
    solve.add_argument("--objno", type=int, default=1, help=ampl_options.OPTIONS["objno"])
    solve.add_argument("--target", type=_number, help=ampl_options.OPTIONS["target"])
    _add_search_arguments(solve)

    minima = command("minima", "list the local minima in a box")
    _add_problem_arguments(minima)
    _add_search_arguments(minima)
    minima.add_argument("--only-global", action="store_true", help="the global ones, with a proof")
    minima.add_argument("--max-minima", type=int, default=MAX_MINIMA)

    roots = command("roots", "list every solution of a system of equations in a box")
    roots.add_argument(
        "words",
        nargs="+",
        metavar="EQUATION | x=LOW:HIGH",
        help="formulas that are to be zero, or such as 'x^2 = y', or file.py:name; then the bounds",
    )
    roots.add_argument("--max-roots", type=int, default=MAX_ROOTS)
    _add_run_arguments(roots)

    verify = command("verify", "prove that a function is positive in a box, or find where it isn't")
    verify.epilog = (
        f"The exit code is {EXIT_SUCCESS} if the claim holds, {EXIT_COUNTEREXAMPLE} for a "
        f"counterexample, {EXIT_STOPPED_SHORT} if it is undecided, and {EXIT_BAD_INPUT} for bad "
        "input."
    )
    _add_problem_arguments(verify, "a formula that is to be positive, a claim such as 'x^2+1 > x'")
    verify.add_argument(
        "--integer", action="append", default=[], metavar="NAME", help="may be repeated"
    )
    _add_run_arguments(verify, draws=False)
    verify.set_defaults(plot=None)

    command("check", "show the devices, and test the margins and the compiled code on one")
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
    listed = getattr(options, "bounds", getattr(options, "words", None))
    if late and (listed is None or any(word.startswith("-") for word in late)):
        parser.error(f"unrecognized arguments: {' '.join(late)}")
    if listed is not None:
        listed += late
    return options


def _is_called_by_ampl(words: Sequence[str]) -> bool:
    """After a command, -AMPL is a formula, unless a model has the name of that command."""
    if ampl_options.FLAG not in words[1:]:
        return False
    return words[0] not in COMMANDS or Path(f"{words[0]}.nl").is_file()


def _set_up_jax() -> None:
    import jax

    from jaxopt_bb.interfaces import compilation_cache

    jax.config.update("jax_enable_x64", True)
    compilation_cache.turn_on()


def _answer_ampl(words: Sequence[str]) -> int:
    stub, *assignments = (word for word in words if word != ampl_options.FLAG)
    flags = ampl_options.as_flags(assignments, os.environ)
    options = _parser().parse_args(["solve", *flags, "--", stub])
    _set_up_jax()

    from jaxopt_bb.interfaces import ampl

    ampl.answer(options, f"jaxopt-bb {_version()}")
    return EXIT_SUCCESS


def _run_command(words: Sequence[str]) -> int:
    options = _parse(words)
    _set_up_jax()

    from jaxopt_bb.interfaces import commands

    if options.command == "verify":
        verdict = commands.verify(options)
        if not verdict.certified:
            return EXIT_STOPPED_SHORT
        return EXIT_SUCCESS if verdict.holds else EXIT_COUNTEREXAMPLE
    return EXIT_SUCCESS if getattr(commands, options.command)(options) else EXIT_STOPPED_SHORT


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    if words in (["-v"], ["-="]):  # the two questions that AMPL's solvers answer
        print(f"jaxopt-bb {_version()}" if words == ["-v"] else ampl_options.listing())
        return EXIT_SUCCESS
    try:
        return _answer_ampl(words) if _is_called_by_ampl(words) else _run_command(words)
    except (ValueError, TypeError) as error:
        print(f"jaxopt-bb: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return EXIT_BAD_INPUT
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED


def run() -> NoReturn:
    """The program."""
    # Collecting among JAX's modules and traces, now and at exit, would take a sixth of a short run.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    closed_pipe.tolerate()
    code = main()
    gc.freeze()

    # Python would wait for a compilation that a stopped search has left behind.
    compiler = sys.modules.get("jaxopt_bb.runtime.compiler")
    if compiler and compiler.is_busy():
        sys.stdout.flush()
        os._exit(code)
    sys.exit(code)
