import json
from pathlib import Path

import pytest

HOLDS, UNDECIDED, BAD_INPUT, COUNTEREXAMPLE = 0, 1, 2, 3
BOWL = ("x^2 - x*y + y^2 + 0.1", "x=-1:1", "y=-1:1")


def verified(command, *words):
    code, out, _ = command("verify", *words, "--json")
    return code, json.loads(out, parse_constant=pytest.fail)


def test_a_proof_as_text_with_its_statistics(command):
    code, out, errors = command("verify", *BOWL, "--verbose")
    assert code == HOLDS and out.split()[:2] == ["verdict", "holds"] and "lower bound" in out
    assert "tracing" in errors and "tracing" not in out


def test_the_json_is_that_of_a_minimum_with_holds(command):
    (_, verdict), minimum = verified(command, *BOWL), command("minimize", *BOWL, "--json")[1]
    assert verdict.keys() ^ json.loads(minimum).keys() == {"holds"} and verdict["holds"] is True
    assert verdict["version"] == 1 and verdict["status"] == "HOLDS"
    assert 0 < verdict["lower_bound"] <= 0.1


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["x^2 + 1 > x", "x=:"], HOLDS),
        (["sin(x) < 2", "x=-9:9"], HOLDS),
        (["sin(x) > 2", "x=-9:9"], COUNTEREXAMPLE),
        (["-x < 0", "x=0:1"], COUNTEREXAMPLE),
        (["0 < x < 3", "x=1:2"], HOLDS),
        (["0 < x < 2", "x=1:2"], COUNTEREXAMPLE),
        (["n^2 + 0.1 > n", "n=-5:5", "--integer=n"], HOLDS),
        (["x > 1", "x=0:5", "--constraint", "x >= 2"], HOLDS),
        (["x > 2", "x=0:5", "--constraint", "x >= 2"], COUNTEREXAMPLE),
        (["n > 2", "n=0:5", "--constraint", "n > 2", "--integer=n"], HOLDS),
        (["0.1n > 0.3", "n=3:9", "--integer=n"], UNDECIDED),
        (["cos(x) > 0", "x=0:pi/2"], UNDECIDED),
        (["sin(x) > 0", "x=1:pi"], UNDECIDED),
    ],
)
def test_the_exit_code_tells_the_verdict(command, words, expected):
    code, verdict = verified(command, *words)
    assert code == expected and verdict["holds"] == (code == HOLDS)
    assert verdict["certified"] == (code != UNDECIDED)


def test_the_boundary_of_a_strict_constraint_is_no_counterexample(command):
    words = "x > 2", "x=2:5", "--constraint", "x > 2", "--max-evals=50"
    assert command("verify", *words)[0] in (HOLDS, UNDECIDED)


def test_a_counterexample_is_printed_with_all_its_digits(command):
    code, out, _ = command("verify", "|x - pi|", "x=0:4")
    assert code == COUNTEREXAMPLE and "x = 3.141592653589793\n" in out


def test_a_nan_and_an_empty_set_are_explained(command):
    code, verdict = verified(command, "sqrt(x) > -1", "x=-1:1")
    assert code == COUNTEREXAMPLE and verdict["fun"] is None and "NaN" in verdict["message"]
    code, out, _ = command("verify", "x", "x=-1:1", "--constraint", "x >= 2")
    assert code == HOLDS and "vacuously" in out and "x =" not in out


def test_python_functions(command):
    Path("claims.py").write_text(
        "import math\nboth = lambda x, y: (x + 2, 1 - y)\nplain = lambda v: math.cos(v[0])\n"
    )
    code, verdict = verified(command, "claims.py:both", "x=-1:1", "y=0:2")
    assert code == COUNTEREXAMPLE and verdict["x"]["y"] >= 1
    code, verdict = verified(command, "claims.py:plain", "x=0:3", "--blackbox")
    assert code == UNDECIDED and verdict["status"] == "NOT_ENCLOSABLE" and verdict["fun"] < 0


def test_a_stopped_search_goes_on_from_its_checkpoint(command):
    words = "x^2 - 2x*y + y^2 + 0.01", "x=-1:1", "y=-1:1", "--checkpoint=saved.npz"
    code, out, _ = command("verify", *words, "--max-evals=5")
    assert code == UNDECIDED and "undecided" in out and Path("saved.npz").exists()
    assert command("verify", *words, "--time-limit=60")[0] == HOLDS


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (["x^2 >= 0", "x=0:1"], "'a > b - 1e-9'"),
        (["0 < x ≤ 1", "x=0:1"], "'a < b + 1e-9'"),
        (["x = x", "x=0:1"], "only strict inequalities"),
        (["x >", "x=0:1"], "Expected a number"),
        (["x > y", "x=0:1"], "y=LOW:HIGH"),
        (["1 > 0"], "Give the bounds"),
        (["x", "x=0:1", "--integer=n"], "has no bounds"),
        (["missing.py:f", "x=0:1"], "no file"),
    ],
)
def test_bad_input_is_explained(command, words, remedy):
    code, out, errors = command("verify", *words)
    assert code == BAD_INPUT and remedy in errors and not out


def test_the_help_gives_the_exit_codes_and_no_tolerance(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        command("verify", "--help")
    text = " ".join(capsys.readouterr().out.split())
    assert "3 for a counterexample" in text and "--tol" not in text
