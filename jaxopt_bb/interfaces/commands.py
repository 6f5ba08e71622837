"""What each command does. They return whether it succeeded, and `verify` its verdict."""

import argparse
import contextlib
import functools
import logging
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TextIO

import jax
import numpy as np

import jaxopt_bb as bb
from jaxopt_bb.graph.self_test import measure_margins
from jaxopt_bb.interfaces import drawing, summary
from jaxopt_bb.interfaces.compiled_cases import compiled_cases
from jaxopt_bb.interfaces.inputs import (
    read_claim,
    read_constraints,
    read_function,
    read_integers,
    read_ranges,
    read_system,
)
from jaxopt_bb.interfaces.nl.reader import read_nl
from jaxopt_bb.interfaces.nl.solving import solved
from jaxopt_bb.runtime.accounts import logger
from jaxopt_bb.runtime.options import find_devices
from jaxopt_bb.runtime.progress import Report

_CHECKED_TYPES = ("float32", "float64")

_MOST_SEEDS, _SEEDS_AT_ONCE = 10_000_000, 256
_SEED_BITS = 62
_TIE_BETWEEN_SEEDS = 1e-6  # without --tol, a run this close to the best one has found it too


def _problem(
    options: argparse.Namespace, read: Callable[[str, list[str]], Callable[[Any], Any]]
) -> tuple[list[str], dict[str, Any]]:
    """The names of the variables, and the arguments that state the problem."""
    ranges = read_ranges(options.bounds)
    names = list(ranges)
    fun = read(options.function, names)
    if not names:
        raise ValueError("Give the bounds of each variable, such as x=-5:5.")
    integers = read_integers(getattr(options, "integer", ()), names)
    return names, {
        "fun": bb.blackbox(fun) if options.blackbox else fun,
        "bounds": list(ranges.values()),
        "constraints": read_constraints(options.constraint, ranges, integers),
        **({"integrality": [name in integers for name in names]} if integers else {}),
    }


def _call(options: argparse.Namespace) -> tuple[list[str], dict[str, Any]]:
    """The names of the variables, and the arguments of the entry point."""
    names, problem = _problem(options, read_function)
    return names, problem | search_arguments(options)


def search_arguments(options: argparse.Namespace) -> dict[str, Any]:
    if not 0 <= options.seed < 2**_SEED_BITS:
        raise ValueError(f"--seed must be from 0 to 2^{_SEED_BITS}, not {options.seed}.")
    return {
        "method": options.method,
        "tol": options.tol,
        "rtol": options.rtol,
        "feasibility_tol": options.feasibility_tol,
        "key": options.seed,
        **({"target": options.target} if "target" in options else {}),
        **_run_arguments(options),
    }


def _run_arguments(options: argparse.Namespace) -> dict[str, Any]:
    devices = None if options.device is None else find_devices(options.device)
    if devices is not None and len(devices) == 1:
        # Without a mesh, one CPU device still uses every core.
        jax.config.update("jax_default_device", devices.pop())
    return {
        "max_evals": options.max_evals,
        "devices": devices or None,
        "checkpoint": options.checkpoint,
        "progress": bool(options.progress) if options.verbose else options.progress,
        "time_limit": options.time_limit,
        "memory_limit": options.memory_limit,
    }


@contextlib.contextmanager
def log_shown(stream: TextIO | None) -> Iterator[None]:
    """Meanwhile the search's log goes to this stream, if there is one."""
    if stream is None:
        yield
        return
    handler, level = logging.StreamHandler(stream), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _many_seeds(
    options: argparse.Namespace, optimize: Callable[..., bb.Result], call: dict[str, Any]
) -> tuple[bb.Result, dict[str, Any]]:
    """The best run of all, and the spread. Only one value is kept for each seed."""
    if not 1 <= options.seeds <= _MOST_SEEDS:
        raise ValueError(f"--seeds must be from 1 to {_MOST_SEEDS:,}, not {options.seeds}.")
    if options.checkpoint or options.time_limit or options.progress:
        raise ValueError(
            "--seeds takes no --checkpoint, --time-limit or --progress; use --max-evals."
        )
    if call["method"] is None:
        call["method"] = "multistart" if options.constraint else bb.SSB(refine=True)
    del call["key"]
    batch = jax.vmap(lambda seed: optimize(**call, key=seed))
    sign = -1 if optimize is bb.maximize else 1
    lanes, values = min(options.seeds, _SEEDS_AT_ONCE), np.full(options.seeds, np.inf)
    for first in range(0, options.seeds, lanes):
        # The last batch overlaps the one before, so that all have one shape.
        own = min(first, options.seeds - lanes) + np.arange(lanes)
        runs = jax.device_get(batch(options.seed + own))
        values[own] = sign * runs.fun
        if (lane := values.argmin() - own[0]) >= 0:
            best = jax.tree.map(lambda field, lane=lane: field[lane], runs)
    return best, summary.describe_spread(
        sign * values, options.seed, int(values.argmin()), options.tol or _TIE_BETWEEN_SEEDS
    )


def _search_and_show(
    options: argparse.Namespace,
    search: Callable[..., Any],
    call: dict[str, Any],
    names: list[str],
    describe: Callable[[Any, list[str]], dict[str, Any]],
    show: Callable[[dict[str, Any]], None],
) -> Any:
    """The outcome is printed before it is drawn, so that a picture which fails loses nothing."""
    reports: list[Report] = []
    with log_shown(sys.stderr if options.verbose else None):
        if options.plot is None:
            found = search(**call)
        else:
            drawing.check_file(options.plot)
            with drawing.recording(reports, call["progress"]) as listener:
                found = search(**call | {"progress": listener})
    if options.verbose:
        print(found.statistics, file=sys.stderr)
    (summary.print_json if options.json else show)(describe(found, names))
    if found.status == bb.Status.INTERRUPTED:
        raise KeyboardInterrupt
    if options.plot is not None:
        drawing.draw(options.plot, call, names, found, reports)
    return found


def _optimize(optimize: Callable[..., bb.Result], options: argparse.Namespace) -> bool:
    names, call = _call(options)
    if options.lipschitz is not None or options.edge_rule is not None:
        if options.method not in (None, "simplicial"):
            raise ValueError("--lipschitz and --edge-rule belong to --method simplicial.")
        call["method"] = bb.SimplicialBB(options.lipschitz, options.edge_rule or "midpoint")
    spread: dict[str, Any] = {}

    def best_of_seeds(**_: Any) -> bb.Result:
        best, spread["seeds"] = _many_seeds(options, optimize, call)
        return best

    def describe(result: bb.Result, names: list[str]) -> dict[str, Any]:
        return summary.describe_result(result, names) | spread

    search = optimize if options.seeds is None else best_of_seeds
    return _search_and_show(options, search, call, names, describe, summary.print_result).success


minimize = functools.partial(_optimize, bb.minimize)
maximize = functools.partial(_optimize, bb.maximize)


def solve(options: argparse.Namespace) -> bool:
    model = read_nl(Path(options.model), options.objno)
    search, call = functools.partial(solved, model), model.arguments | search_arguments(options)
    shown = summary.describe_result, summary.print_result
    return _search_and_show(options, search, call, model.names, *shown).success


def minima(options: argparse.Namespace) -> bool:
    names, call = _call(options)
    call |= {"only_global": options.only_global, "max_minima": options.max_minima}
    shown = summary.describe_minima, summary.print_minima
    return _search_and_show(options, bb.find_minima, call, names, *shown).success


def roots(options: argparse.Namespace) -> bool:
    fun, ranges = read_system(options.words)
    call = {"fun": fun, "bounds": list(ranges.values()), "max_roots": options.max_roots}
    call |= _run_arguments(options)
    shown = summary.describe_roots, summary.print_roots
    return _search_and_show(options, bb.find_roots, call, list(ranges), *shown).success


def verify(options: argparse.Namespace) -> bb.Verdict:
    names, problem = _problem(options, read_claim)
    shown = summary.describe_verdict, summary.print_verdict
    return _search_and_show(options, bb.verify, problem | _run_arguments(options), names, *shown)


def findings_of_check() -> tuple[dict[str, dict[str, float]], dict[str, dict[str, bool]]]:
    """For each float type: the share of each margin used, and whether each compiled case holds."""
    used = {name: measure_margins(np.dtype(name)) for name in _CHECKED_TYPES}
    return used, {name: compiled_cases(np.dtype(name)) for name in _CHECKED_TYPES}


def check(options: argparse.Namespace) -> bool:
    devices = jax.devices() if options.device is None else find_devices(options.device)
    with jax.default_device(devices[0]):
        used, held = findings_of_check()
    margins_hold = all(share < 1 for shares in used.values() for share in shares.values())
    passed = margins_hold and all(all(cases.values()) for cases in held.values())
    kinds = [f"{device.platform} {device.id}: {device.device_kind}" for device in devices]
    if options.json:
        found = {"passed": passed, "margin_used": used, "case_holds": held}
        summary.print_json({"jax": jax.__version__, "devices": kinds, **found})
        return passed

    def show(figures: dict[str, Any], text: Callable[[Any], str]) -> None:
        rows = [[key, *(text(own[key]) for own in figures.values())] for key in figures["float64"]]
        summary.print_rows([["", *figures], *rows])

    print(f"JAX {jax.__version__} on {'; '.join(kinds)}\nThe share of each rounding margin used:")
    show(used, "{:.0%}".format)
    print("Whole functions and searches, as they are compiled:")
    show(held, lambda holds: "holds" if holds else "FAILS")
    print(
        "Every margin holds, and every case."
        if passed
        else "A margin or a case FAILS: do not trust proofs on this device."
    )
    return passed
