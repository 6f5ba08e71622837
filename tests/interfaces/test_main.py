import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from jaxopt_bb import api, planning
from jaxopt_bb.interfaces import commands, compiled_cases, drawing, main
from jaxopt_bb.intervals import rounding
from jaxopt_bb.simplicial.edge_rules import EDGE_RULES
from tests.interfaces.nl_files import as_text

SIMPLICIAL = ("--lipschitz", "4", "--tol", "1e-2")


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.mark.exhaustive
def test_the_default_proves_a_constrained_minimum_and_draws_it(command):
    words = ["x+y", "x=-2:2", "y=-2:2", "--constraint", "x² + y² ≤ 2", "--plot", "out.png"]
    code, out, _ = command("minimize", *words, "--json")
    described = strict_json(out)
    assert code == 0 and described["certified"] and described["fun"] == pytest.approx(-2)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_roots_are_listed_with_their_enclosures(command):
    code, out, _ = command("roots", "x^2+y^2-4", "y-exp(x)", "x=-5:5", "y=-5:5")
    assert (
        code == 0 and "2 found, certified" in out and out.index("-1.99537") < out.index("0.63926")
    )
    code, out, _ = command("roots", "y = x^2", "--json", "x=0:5", "y=2")
    (root,) = strict_json(out)["roots"]
    assert code == 0 and root["enclosure"]["x"][0] < 2**0.5 < root["enclosure"]["x"][1]
    code, out, _ = command("roots", "-x^2 (x-1)", "x=-1:3")
    assert code == 1 and "1 found, not certified" in out and "unresolved: x=" in out


def test_roots_of_a_python_function(command):
    Path("system.py").write_text("def f(x, y):\n    return x + y - 3, x - y - 1\n")
    code, out, _ = command("roots", "system.py:f", "x=-5:5", "y=-5:5", "--json")
    assert code == 0 and strict_json(out)["roots"][0]["x"] == pytest.approx({"x": 2, "y": 1})


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (["x=0:1"], "Give the equations"),
        (["x<1", "x=0:1"], "not inequalities"),
        (["x"], "LOW:HIGH"),
    ],
)
def test_a_bad_system_is_explained(command, words, remedy):
    code, _, errors = command("roots", *words)
    assert code == 2 and remedy in errors


@pytest.mark.exhaustive
def test_minima_are_listed(command):
    code, out, _ = command("minima", "(x^2-1)^2 + x/4", "x=-2:2", "--plot", "out.svg")
    assert code == 0 and "2 found" in out and out.index("-1.029") < out.index("0.967")


@pytest.mark.exhaustive
def test_many_seeds_report_their_spread_and_the_best_can_be_repeated(command):
    words = ["minimize", "x^2+sin(9x)", "x=-5:5", "--method", "ssb", "--max-evals", "30", "--json"]
    many = strict_json(command(*words, "--seeds", "300", "--seed", "5")[1])
    spread = many["seeds"]
    assert (
        spread["count"] == 300
        and many["fun"] == spread["least"] < spread["median"] < spread["most"]
    )
    assert strict_json(command(*words, "--seed", str(spread["best_seed"]))[1])[
        "fun"
    ] == pytest.approx(many["fun"])


@pytest.mark.exhaustive
def test_check_passes_here_and_fails_without_margins(command, monkeypatch):
    code, out, _ = command("check")
    assert code == 0 and "Every margin holds" in out and "repeated indices" in out
    monkeypatch.setitem(rounding.MARGINS, "exp", (0, 0))
    monkeypatch.setattr(commands, "compiled_cases", lambda _: {})
    monkeypatch.setattr(commands, "_CHECKED_TYPES", ["float64"])
    assert command("check", "--json")[0] == 1


@pytest.mark.exhaustive
def test_check_fails_if_fused_arithmetic_is_not_rounded_outward(command, monkeypatch):
    monkeypatch.setattr(commands, "measure_margins", lambda _: {})
    monkeypatch.setattr(commands, "_CHECKED_TYPES", ["float64"])
    monkeypatch.setattr(compiled_cases, "_proves", lambda *_: True)
    monkeypatch.setattr(rounding, "_allowance", lambda size, ulps: 0 * size)
    jax.clear_caches()
    code, out, _ = command("check", "--json")
    jax.clear_caches()
    assert code == 1
    assert not strict_json(out)["case_holds"]["float64"]["fused multiply-add, cancelling"]


def test_a_formula_with_a_leading_minus(command):
    code, out, _ = command("minimize", "-x^2", *SIMPLICIAL, "x=-1:2")
    assert code == 0 and "x = 2" in out and "-4" in out and "lipschitz" in out


def test_json_stays_valid_without_a_lower_bound(command):
    code, out, _ = command("minimize", "-x^2", "x=-1:2", "--lipschitz", "0.1", "--json")
    described = strict_json(out)
    assert code == 1 and described["lower_bound"] is None and described["x"] == {"x": 2}
    assert described["status"] == "LIPSCHITZ_TOO_SMALL" and described["version"] == 1


@pytest.mark.parametrize("target", ["hill.py:height", "hill:height"])
def test_functions_from_a_file_or_a_module(command, target):
    Path("hill.py").write_text("def height(x):\n    return -x[0] ** 2\n")
    code, out, _ = command("minimize", target, "t=-1:2", *SIMPLICIAL, "--json")
    assert code == 0 and strict_json(out)["x"] == {"t": 2}


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["x+y", "x=0:1"], "y=LOW:HIGH"),
        (["x", "+", "1", "x=0:1"], "quotes"),
        (["absent.py:f", "x=0:1"], "no file"),
        (["absent:f", "x=0:1"], "No module named"),
        (["math:nothing", "x=0:1"], "no function"),
        (["x", "x=0:1", "--device", "tpu"], "no 'tpu' device"),
        (["x", "x=0:1", "--plot", "absent/a.png"], "existing folder"),
        (["x", "x=0:1", "--constraint", "x"], "<="),
        (["x", "x=0:1", "--seeds", "0"], "--seeds must be"),
        (["x", "x=0:1", "--tol", "-1"], "tol must be"),
        (["x", "x=0:1", "--max-evals", "0", "--lipschitz", "1"], "max_evals must be"),
    ],
)
def test_bad_input_exits_with_two(command, words, complaint):
    code, out, err = command("minimize", *words)
    assert code == 2 and out == "" and complaint in err


@pytest.mark.parametrize("words", [["--help"], ["--version"], ["-v"], ["minimize", "--help"]])
def test_help_and_version_do_not_import_jax(words):
    command = [sys.executable, "-X", "importtime", "-m", "jaxopt_bb", *words]
    ran = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert ran.returncode == 0 and "argparse" in imported and not imported & {"jax", "numpy"}


@pytest.mark.parametrize(
    ("words", "unbuffered"),
    [
        (["--help"], ""),
        (["-="], "1"),
        pytest.param(["solve", "m.nl"], "", marks=pytest.mark.exhaustive),
        pytest.param(["m", "-AMPL"], "1", marks=pytest.mark.exhaustive),
    ],
)
def test_a_reader_that_has_left_is_no_error(words, unbuffered, tmp_path):
    (tmp_path / "m.nl").write_bytes(as_text())
    (tmp_path / "m.col").write_text("θ\nn\ny\nb\n", "utf-8")
    settings = {"PYTHONPATH": str(Path(main.__file__).parents[2]), "PYTHONUNBUFFERED": unbuffered}
    environment = (
        os.environ | settings | {"XDG_CACHE_HOME": str(tmp_path), "PYTHONIOENCODING": "ascii"}
    )
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        command = [sys.executable, "-m", "jaxopt_bb", *words]
        ran = subprocess.run(
            command, cwd=tmp_path, env=environment, stdout=pipe, stderr=subprocess.PIPE
        )
    assert (ran.returncode, ran.stderr) == (0, b"")
    assert (tmp_path / "m.sol").exists() == ("-AMPL" in words)


def test_the_choices_that_help_lists_are_the_librarys():
    assert (tuple(planning.METHODS), tuple(EDGE_RULES)) == (main.METHODS, main.EDGE_RULES)
    assert main.MAX_MINIMA == api.MAX_MINIMA


@pytest.mark.on_host
def test_a_formula_is_proved_without_compiling(command, compilations):
    code, out, _ = command("minimize", "(x^2+y-11)^2 + (x+y^2-7)^2", "x=-5:5", "y=-5:5", "--json")
    assert code == 0 and strict_json(out)["certified"] and compilations == []


def test_maximize_with_an_open_side_and_an_integer(command):
    code, out, _ = command("maximize", "log(n) - n/3.4 - x^2", "n=1:", "x=:", "--integer", "n")
    assert code == 0 and "maximum" in out and "n = 3," in out and "upper bound" in out
    code, out, _ = command("minimize", "-x", "x=0:", "--json")
    assert code == 1 and strict_json(out)["status"] == "UNBOUNDED"
    code, _, errors = command("minimize", "x", "x=0:1", "--integer", "x,k")
    assert code == 2 and "--integer names 'k'" in errors


@pytest.mark.parametrize(
    ("words", "texts"),
    [
        (["roots", "x^2+y^2-4", "y-exp(x)", "x=-5:5", "y=-5:5"], ["Roots (2)", "roots found"]),
        (["solve", "m.nl"], ["upper bound"]),
        pytest.param(
            ["maximize", "log(x) - x/3 - n", "x=0:", "n=0:6", "--integer=n", "--constraint=x<n"],
            ["integer points", "infeasible", "best"],
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_each_search_is_drawn(command, words, texts):
    Path("m.nl").write_bytes(as_text())
    assert command(*words, "--plot", "out.svg")[0] == 0
    assert all(f"<!-- {text} -->" in Path("out.svg").read_text() for text in texts)


def test_progress_is_shown_beside_a_plot(command, monkeypatch):
    monkeypatch.setattr(drawing, "SECONDS_BETWEEN_LINES", 0)
    monkeypatch.setattr(drawing, "draw", lambda *_: None)
    errors = command("roots", "x^3-x", "x=-2:2", "--plot", "a.png", "--progress")[2]
    assert "roots found 3   0% of the box left" in errors.splitlines()[-1]


@pytest.mark.exhaustive
def test_a_maximum_is_drawn_and_is_the_best_of_many_seeds(command):
    words = ["maximize", "sin(9x) - x^2 - y^2", "x=-5:5", "y=-1:1"]
    assert command(*words, "--plot", "out.svg")[0] == 0 and Path("out.svg").stat().st_size
    many = strict_json(command(*words, "--max-evals", "30", "--seeds", "20", "--json")[1])
    assert many["fun"] == many["seeds"]["most"] > many["seeds"]["median"]


def test_verbose_and_target(command):
    words = "maximize", "sin(5x) + cos(7y) - x*y/9", "x=-9:9", "y=-9:9", "--json"
    code, out, errors = command(*words, "--verbose", "--target", "2")
    assert code == 0 and json.loads(out)["fun"] >= 2 and "TARGET_REACHED" in out
    assert "As given: variables 2" in errors and "relative gap" in errors and "tracing" in errors
    assert command(*words)[2] == ""
