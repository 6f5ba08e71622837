"""What `gpu-check` runs: its parts, and the items of each."""

import argparse
import contextlib
import dataclasses
import functools
import io
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from experiments import everything, fuzz
from experiments.benchmarks.proof_cases import CLASSIC
from experiments.gpu import comparison
from experiments.gpu.methods import BOX, FAMILIES, ripples, runs_of
from experiments.gpu.networks import NETWORK_CALLS
from experiments.gpu.records import Item, Parts, Record
from experiments.gpu.settings import use_device
from experiments.measure import MissingPeer
from experiments.tables import Table
from jaxopt_bb import minimize
from jaxopt_bb.graph.self_test import measure_margins
from jaxopt_bb.interfaces.compiled_cases import compiled_cases
from jaxopt_bb.search.policy import Policy, planning_with

_FIRST_PROOFS = [("interval", 0), ("simplicial", 0), ("interval", 4)]  # with the runs of a vmap
# The fuzzer's other checks start searches on NumPy, which hand their linear programs to HiGHS.
_WITHOUT_HIGHS = ("values", "slopes", "curvatures", "forms", "pieces", "roots", "minima")
_NEEDS_OF_CHECKS = dict.fromkeys(_WITHOUT_HIGHS, ()) | {"feasibility": ("highspy", "mpmath")}
_SHORT_LIMIT = 2  # seconds
_CHECKS_IN_A_PART, _PROOFS_IN_A_PART = 3, 4


def _proof(name: str, count: int, simulate: bool) -> list[Table]:
    row = {"runs": max(count, 1), **comparison.compared(name, count, simulate=simulate)}
    holds = row["agrees"] and row["proved"] == row["runs"]
    return [Table("First proofs, against the CPU", [row], "Under jit.", has_failure=not holds)]


def _relaxed_proof() -> list[Table]:
    """The least sum on the unit ball in four variables is -2."""
    in_the_ball = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    result = minimize(jax.numpy.sum, [(-2.0, 2.0)] * 4, constraints=in_the_ball)
    row = {"proved": bool(result.certified), "bound": float(result.lower_bound)}
    holds = row["proved"] and row["bound"] <= -2 and np.isclose(result.fun, -2)
    return [Table("A constrained proof, not under jit", [row], has_failure=not holds)]


def _handed_over() -> list[Table]:
    """An eager search goes from NumPy to the device, and another is stopped by its limit."""
    impatient = Policy(patience=1e3, patience_per_group=0, without={"relaxations"})
    with planning_with(impatient):
        moved = minimize(ripples, BOX, args=(0.3,))
    stayed = minimize(lambda x, centre: ripples(x, centre) + 0, BOX, args=(0.3,))
    stopped = minimize(ripples, BOX, args=(0.3,), method="simplicial", time_limit=_SHORT_LIMIT)
    row = {
        "handed over": "boxes, compiled" in moved.statistics,
        "agrees": bool(moved.certified) and comparison.agree(moved, stayed),
        f"seconds, with a limit of {_SHORT_LIMIT}": stopped.statistics.seconds,
    }
    holds = row["handed over"] and row["agrees"] and stopped.lower_bound <= stayed.fun
    return [Table("Eager searches", [row], has_failure=not holds)]


def _network(name: str, simulate: bool) -> list[Table]:
    call, count = NETWORK_CALLS[name]
    row = {"runs": max(count, 1), **comparison.compared(name, count, simulate=simulate, call=call)}
    holds = row["agrees"] and row["proved"] == row["runs"]
    note = "Under jit. Verdicts may differ in value, since a search ends once the sign is settled."
    return [Table("Networks, against the CPU", [row], note, has_failure=not holds)]


def _margins(dtype: str) -> list[Table]:
    used = measure_margins(np.dtype(dtype))
    rows = [{"rule": rule, "share": float(share)} for rule, share in used.items()]
    title, note = f"The share of each margin used, {dtype}", "At 1 or more, proofs are unsound."
    return [Table(title, rows, note, has_failure=not all(share < 1 for share in used.values()))]


def _cases(dtype: str) -> list[Table]:
    held = compiled_cases(np.dtype(dtype))
    rows = [{"case": case, "type": dtype, "holds": holds} for case, holds in held.items()]
    return [Table("Whether each compiled case holds", rows, has_failure=not all(held.values()))]


def _compared(name: str, count: int, simulate: bool) -> list[Table]:
    return [comparison.table_of([name], count, simulate=simulate)]


def _fuzzed(check: str, minutes: float) -> list[Table]:
    parser = argparse.ArgumentParser()
    fuzz.add_arguments(parser)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        failures = fuzz.run(parser.parse_args(["--check", check, "--minutes", str(minutes)]))
    row = {"check": check, "failures": failures, "output": printed.getvalue().strip()}
    return [Table("The fuzzer", [row], has_failure=failures > 0)]


def _benchmark(command: str, options: argparse.Namespace) -> list[Table]:
    tables = everything.tables_of(command, options)
    for table in tables:
        # An item has one problem, so its mean would only repeat it.
        table.rows = [row for row in table.rows if row.get("problem") != "geometric mean"]
    return tables


def _on_device(device: str | None, tables_of: Callable[..., list[Table]], *inputs: Any) -> Record:
    use_device(device)
    try:
        tables = tables_of(*inputs)
    except MissingPeer as missing:
        return {"status": "skipped", "detail": str(missing)}
    record: Record = {"status": "passed", "tables": list(map(dataclasses.asdict, tables))}
    if faulty := [table.title for table in tables if table.has_failure]:
        record |= {"status": "failed", "detail": f'See the table "{faulty[0]}".'}
    return record


def _numbered(name: str, items: list[Item], size: int) -> Parts:
    starts = range(0, len(items), size)
    return {f"{name}-{i}": items[start : start + size] for i, start in enumerate(starts, 1)}


def parts_for(options: argparse.Namespace) -> Parts:
    """In the order in which they run."""

    def item(name: str, *work: Any, needs: tuple[str, ...] = ()) -> Item:
        return Item(name, functools.partial(_on_device, options.device, *work), needs)

    def benchmark(command: str) -> Item:
        shared = argparse.Namespace(device=options.device, out=options.out, fresh=options.fresh)
        return item(command, _benchmark, command, shared)

    first = [
        item(f"a proof: {name}, {comparison.form_of(count)}", _proof, name, count, options.simulate)
        for name, count in _FIRST_PROOFS
    ]
    relaxed = item("a proof with HiGHS", _relaxed_proof, needs=("highspy",))
    parts: dict[str, Sequence[Item]] = {"first": [*first, relaxed]}
    parts["eager"] = [item("a hand-over, and a time limit", _handed_over)]
    for dtype in ("float64", "float32"):
        parts[f"margins-{dtype}"] = [item(f"margins, {dtype}", _margins, dtype)]
        parts[f"cases-{dtype}"] = [item(f"compiled cases, {dtype}", _cases, dtype)]
    for count in options.vmap:
        for family, names in FAMILIES.items():
            parts[f"{family}-vmap{count}" if count else family] = [
                item(
                    f"{name}, {comparison.form_of(runs_of(name, count))}",
                    _compared,
                    name,
                    runs_of(name, count),
                    options.simulate,
                )
                for name in names
                if name in options.methods
            ]
    parts["networks"] = [
        item(f"{name}, {comparison.form_of(count)}", _network, name, options.simulate)
        for name, (_, count) in NETWORK_CALLS.items()
    ]
    minutes = options.minutes / len(fuzz.CHECKS)
    checks = [
        item(
            f"fuzz --check {check} --minutes {minutes:.3g}",
            _fuzzed,
            check,
            minutes,
            needs=_NEEDS_OF_CHECKS.get(check, ("highspy",)),
        )
        for check in fuzz.CHECKS
    ]
    parts |= _numbered("fuzz", checks, _CHECKS_IN_A_PART)
    if not options.no_benchmarks:
        parts["bench-leb"] = [benchmark("bench-leb --dimensions 5 --cores 2 --repeats 1")]
        proofs = "bench-proofs --only jit --peers --repeats 1 --problems"
        timed = [benchmark(f"{proofs} {problem}") for problem in CLASSIC]
        parts |= _numbered("bench-proofs", timed, _PROOFS_IN_A_PART)
        for name in ("fits", "uneven", "seeds"):
            parts[f"bench-{name}"] = [
                benchmark(f"bench-batches --peers --repeats 1 --parts {name}")
            ]
    return {name: items for name, items in parts.items() if items}
