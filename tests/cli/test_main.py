import json
from pathlib import Path

import pytest

SIMPLICIAL = ("--lipschitz", "4", "--tol", "1e-2")


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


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
        (["x", "x=0:1", "--tol", "-1"], "tol must be"),
        (["x", "x=0:1", "--max-evals", "0", "--lipschitz", "1"], "max_evals must be"),
    ],
)
def test_bad_input_exits_with_two(command, words, complaint):
    code, out, err = command("minimize", *words)
    assert code == 2 and out == "" and complaint in err
