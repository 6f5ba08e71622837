"""The parts of `gpu-check` can be chosen, they resume, and one item's error costs no other."""

import argparse
import functools
import json
import os
import signal
import subprocess
import sys
import time

import pytest

from experiments.__main__ import main
from experiments.gpu import device_report
from experiments.gpu.methods import CALLS
from experiments.gpu.parts import parts_for
from experiments.gpu.records import Item
from experiments.isolation import WorkError, isolated

TABLES = [{"title": "Figures", "note": "", "rows": [{"share": float("inf")}]}]
PASSES = functools.partial(dict, status="passed", tables=TABLES)
RAISES = functools.partial(int, "no number")
CRASHES = functools.partial(signal.raise_signal, signal.SIGKILL)


@pytest.fixture
def check(tmp_path, monkeypatch):
    """Runs the command, and returns its exit code and the report's row for each item."""
    monkeypatch.setattr(os, "environ", dict(os.environ))

    def run(parts, *words):
        if parts is not None:
            monkeypatch.setattr(device_report, "parts_for", lambda _: parts)
        code = 0
        try:
            main(["gpu-check", "--simulate", "--out", str(tmp_path), *words])
        except SystemExit as end:
            code = end.code
        tables = json.loads((tmp_path / "figures.json").read_text())["tables"]
        return code, {row["item"]: row for row in tables[-1]["rows"]}

    return run


def statuses(rows):
    return [row["status"] for row in rows.values()]


def test_each_error_is_recorded_by_itself_and_shows_in_the_exit_code(check, capsys):
    items = [Item("a", RAISES), Item("b", CRASHES), Item("c", RAISES, ("not_a_module",))]
    code, rows = check({"one": [*items, Item("d", PASSES)]})
    assert code == 1 and statuses(rows) == ["failed", "failed", "skipped", "passed"]
    assert "no number" in rows["a"]["detail"] and "exit code -9" in rows["b"]["detail"]
    assert "skipped. It needs not_a_module" in capsys.readouterr().err


def test_chosen_parts_add_up_and_only_what_has_not_passed_runs_again(check):
    parts = {"one": [Item("a", PASSES)], "two": [Item("b", RAISES)]}
    code, rows = check(parts, "--parts", "two")
    assert code == 1 and statuses(rows) == ["not run", "failed"]
    code, rows = check(parts, "--parts", "one")
    assert code == 0 and statuses(rows) == ["passed", "failed"]
    swapped = {"one": [Item("a", RAISES)], "two": [Item("b", PASSES)]}
    code, rows = check(swapped)
    assert code == 0 and statuses(rows) == ["passed", "passed"]
    assert statuses(check(swapped, "--fresh", "--parts", "one")[1]) == ["failed", "passed"]


def test_a_run_that_is_stopped_keeps_its_finished_items(check, tmp_path):
    class Interrupts:
        def __reduce__(self):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        check({"one": [Item("a", PASSES), Item("b", Interrupts())]})
    assert "<td>passed</td>" in (tmp_path / "report.html").read_text()
    assert check({"one": [Item("a", RAISES), Item("b", PASSES)]})[0] == 0


def test_work_that_hangs_is_stopped():
    with pytest.raises(WorkError, match="stopped after"):
        isolated(functools.partial(time.sleep, 600), 0.1)


def test_every_method_is_in_a_part_and_an_unknown_part_is_refused():
    parser = argparse.ArgumentParser()
    device_report.add_arguments(parser)
    parts = parts_for(parser.parse_args([], argparse.Namespace(device=None, out=None, fresh=False)))
    names = [item.name for items in parts.values() for item in items]
    assert len(names) == len(set(names)) and {f"{name}, alone" for name in CALLS} <= set(names)
    with pytest.raises(SystemExit, match=r"no part 'second'\. Choose from: first "):
        device_report.run(
            parser.parse_args(
                ["--parts", "second"], argparse.Namespace(device=None, out=None, fresh=False)
            )
        )


@pytest.mark.exhaustive
def test_a_real_item_is_compared_with_the_cpu(check, tmp_path):
    code, rows = check(None, "--parts", "local", "--methods", "cg")
    assert code == 0 and rows["cg, alone"]["status"] == "passed"
    (row,) = json.loads((tmp_path / "figures.json").read_text())["tables"][0]["rows"]
    assert row["method"] == "cg" and row["largest difference"] < 1e-9


def test_the_command_starts_with_nothing_but_jax_numpy_scipy_and_optax():
    missing = ["highspy", "mpmath", "rich", "matplotlib"]
    code = f"import sys; sys.modules |= dict.fromkeys({missing}); import experiments.__main__"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
