"""Run the items of a check one by one, and keep on disk what became of each.

An item that has passed is not run again. One that failed or was skipped is.
"""

import argparse
import importlib.util
import json
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from experiments import cells, report
from experiments.isolation import WorkError, isolated
from experiments.tables import Table

Record = dict[str, Any]


class Item(NamedTuple):
    """`work` returns a `status`, and may add a `detail` and the fields of some `tables`."""

    name: str  # also the key of its record, so it holds the settings that the work depends on
    work: Callable[[], Record]
    needs: tuple[str, ...] = ()  # modules without which it is skipped


Parts = Mapping[str, Sequence[Item]]


def _key(item: Item, options: argparse.Namespace) -> str:
    return f"gpu-check {'--simulate ' if options.simulate else ''}{item.name}"


def _stored(item: Item, options: argparse.Namespace) -> Record:
    return cells.stored(options, _key(item, options)) or {"status": "not run"}


def _attempt(item: Item, limit: float) -> Record:
    if missing := [name for name in item.needs if importlib.util.find_spec(name) is None]:
        return {"status": "skipped", "detail": f"It needs {missing[0]}, which is not installed."}
    before = os.times()
    try:
        # JSON has no infinity and no NaN, and a faulty device may well produce them.
        record = json.loads(json.dumps(isolated(item.work, limit)), parse_constant=str)
    except WorkError as error:
        record = {"status": "failed", "detail": str(error)}
    spent = os.times_result([new - old for new, old in zip(os.times(), before, strict=True)])
    cpu_seconds = spent.children_user + spent.children_system
    return record | {"seconds": spent.elapsed, "CPU seconds": cpu_seconds}


def _tables(parts: Parts, options: argparse.Namespace) -> list[Table]:
    """The items' tables, joined by their titles, and then what became of each item."""
    joined: dict[str, Table] = {}
    outcomes = []
    for part, items in parts.items():
        for item in items:
            record = _stored(item, options)
            for fields in record.pop("tables", ()):
                empty = Table(fields["title"], [], fields["note"])
                joined.setdefault(empty.title, empty).rows += fields["rows"]
            outcomes.append({"part": part, "item": item.name, **record})
    has_failure = any(row["status"] == "failed" for row in outcomes)
    return [*joined.values(), Table("Items", outcomes, has_failure=has_failure)]


def run_parts(parts: Parts, chosen: Sequence[str], options: argparse.Namespace) -> list[Table]:
    """The tables of the chosen parts. The report also has what earlier runs found in the others."""
    wanted = {part: parts[part] for part in chosen}
    items = [(part, item) for part in wanted for item in wanted[part]]
    if options.fresh:
        for _, item in items:
            cells.store(options, _key(item, options), None)
    for part, item in items:
        print(f"{part}: {item.name}", file=sys.stderr, flush=True)
        if _stored(item, options)["status"] == "passed":
            print("  passed in an earlier run", file=sys.stderr, flush=True)
            continue
        record = _attempt(item, options.item_limit)
        cells.store(options, _key(item, options), record)
        print(f"  {record['status']}. {record.get('detail', '')}", file=sys.stderr, flush=True)
        report.write({"gpu-check": _tables(parts, options)}, options.out)
    path = report.write({"gpu-check": _tables(parts, options)}, options.out)
    print(f"Report: {path}", file=sys.stderr)
    return _tables(wanted, options)
