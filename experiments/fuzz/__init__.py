"""Hunt for false claims with random array programs.

Each program's enclosures, derivatives, relaxations, lower bounds, proofs of infeasibility and
complete lists are compared with the plain function on dense samples and at planted points, and what
is called feasible is checked in exact arithmetic. A failure is shrunk to a small program and
printed, and the exit code is then 1. A seed always gives the same programs.
"""

import argparse
import collections
import contextlib
import itertools
import time
from collections.abc import Iterator

import numpy as np

from experiments.fuzz import (
    batches,
    checks,
    limits,
    lists,
    models,
    networks,
    planes,
    structures,
    wells,
)
from experiments.fuzz.cases import Case
from experiments.fuzz.checks import Counts
from experiments.fuzz.scripts import HEADER
from experiments.fuzz.worker import Attempt, Worker
from jaxopt_bb.graph.refusals import UnsupportedError


def _check_feasibility(case: Case, counts: Counts) -> Iterator[str]:
    # It needs mpmath, which `gpu-check` must be able to do without.
    from experiments.fuzz.feasibility import check_feasibility

    return check_feasibility(case, counts)


CHECKS = {
    "values": checks.check_values,
    "slopes": checks.check_slopes,
    "curvatures": checks.check_curvatures,
    "forms": checks.check_forms,
    "minimum": checks.check_search,
    "list": checks.check_search,
    "batch": batches.check_batch,
    "lifted": models.check_lifted,
    "model": models.check_model,
    "parts": structures.check_parts,
    "roots": lists.check_roots,
    "minima": lists.check_minima,
    "pieces": limits.check_pieces,
    "stopped": limits.check_stopped,
    "wells": wells.check_wells,
    "feasibility": _check_feasibility,
    "planes": planes.check_planes,
    "networks": networks.check_networks,
}
_SHRINKING_SECONDS, _SECONDS_FOR_A_PROGRAM = 30, 45


def add_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("--seed", type=int, default=0)
    command.add_argument("--minutes", type=float, default=1.0, help="start no program after that")
    command.add_argument("--first", type=int, default=0, help="the number of the first program")
    command.add_argument("--numpy-only", action="store_true", help="for many more programs")
    command.add_argument("--check", choices=CHECKS, help="this check on every program")
    command.add_argument(
        "--shrink", type=float, default=_SHRINKING_SECONDS, help="seconds for each failure"
    )
    command.add_argument(
        "--abandon", type=float, default=_SECONDS_FOR_A_PROGRAM, help="seconds for each program"
    )


def failure(case: Case, counts: Counts) -> str | None:
    """The first contradiction, if there is one. A crash is a failure too."""
    try:
        with np.errstate(all="ignore"):
            return next(CHECKS[case.check](case, counts), None)
    except UnsupportedError:
        counts["refused"] += 1
        return None
    except Exception as error:
        return f"it raises {error!r}"


def shrunk(
    case: Case, found: str, attempt: Attempt = failure, seconds: float = _SHRINKING_SECONDS
) -> tuple[Case, str]:
    """The smallest program that still fails, as far as a greedy search gets in its time."""
    deadline, tried = time.monotonic() + seconds, set()
    while time.monotonic() < deadline:
        untried = (simpler for simpler in case.simplifications() if simpler not in tried)
        if (simpler := min(untried, key=lambda each: each.nodes, default=None)) is None:
            break
        tried.add(simpler)
        again = attempt(simpler, collections.Counter())
        if again is not None and again.startswith("it raises") == found.startswith("it raises"):
            case, found = simpler, again
    return case, found


def _report(case: Case, outcome: str, with_functions: bool) -> None:
    print(f"Program {case.seed[1]} of seed {case.seed[0]} ({case.check}) {outcome}", flush=True)
    for name, tree in (("objective", case.objective), ("constraint", case.constraint)):
        if with_functions and tree is not None:
            print(f"  {name} = {case.text(tree)}", flush=True)


def run(options: argparse.Namespace) -> int:
    """Returns the number of failures."""
    counts: Counts = collections.Counter(programs=0, compiled=0, failures=0, abandoned=0)
    deadline = time.monotonic() + 60 * options.minutes
    with contextlib.closing(Worker(failure, options.abandon)) as attempt:
        for number in itertools.count(options.first):
            case = Case.random(options.seed, number, options.check)
            case = case._replace(numpy_only=case.numpy_only or options.numpy_only)
            counts.update(programs=1, compiled=int(not case.numpy_only))
            abandoned = counts["abandoned"]
            if (found := attempt(case, counts)) is not None:
                counts["failures"] += 1
                case, found = shrunk(case, found, attempt, options.shrink)
                _report(case, f"fails: {found}", with_functions=HEADER not in found)
            elif counts["abandoned"] > abandoned:
                _report(case, f"is abandoned after {options.abandon:g} s", with_functions=True)
            if time.monotonic() >= deadline:
                break
    print(", ".join(f"{count:,} {name}" for name, count in counts.items()))
    return counts["failures"]
