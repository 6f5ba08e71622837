import itertools
import json
from fractions import Fraction

import pytest


def solved(command, goal, function, constraint, *words):
    code, out, _ = command(goal, function, *words, "--constraint", constraint, "--json")
    return code, json.loads(out)


@pytest.mark.parametrize(
    ("constraint", "holds"),
    [
        ("n > 2", lambda n, m: n > 2),
        ("2 < n < m", lambda n, m: 2 < n < m),
        ("n*m > 6", lambda n, m: n * m > 6),
        ("|n - m| > 2", lambda n, m: abs(n - m) > 2),
        ("n^2 + m^2 > 25", lambda n, m: n**2 + m**2 > 25),
        ("0.1n > 0.3", lambda n, m: n > 3),
        ("n > 0.7/0.1", lambda n, m: n > 7),
        ("n/3 + m/7 > 1", lambda n, m: Fraction(n, 3) + Fraction(m, 7) > 1),
        ("2^(n + 1) > 8", lambda n, m: n > 2),
        ("2^(n - 9) > 0.1", lambda n, m: n > 5),
        ("n > pi", lambda n, m: n > 3),
        ("1 <= m = n - 2", lambda n, m: 1 <= m == n - 2),
    ],
)
def test_integers_against_enumeration(command, constraint, holds):
    points = [point for point in itertools.product(range(10), repeat=2) if holds(*point)]
    code, found = solved(
        command, "minimize", "10n + 11m", constraint, "n=0:9", "m=0:9", "--integer=n,m"
    )
    assert code == 0 and found["certified"] and tuple(found["x"].values()) in points
    assert found["fun"] == min(10 * n + 11 * m for n, m in points)


def test_less_than_and_a_model_that_only_the_boundary_would_satisfy(command):
    assert solved(command, "maximize", "n", "n < 5", "n=0:9", "--integer=n")[1]["x"] == {"n": 4}
    code, found = solved(command, "minimize", "n", "2 < n < 3", "n=0:9", "--integer=n")
    assert code == 1 and found["status"] == "INFEASIBLE"


@pytest.mark.parametrize("limit", [0, 2])
def test_a_real_variable_stays_inside_and_the_bound_holds_up_to_the_boundary(command, limit):
    code, found = solved(command, "minimize", "x", f"x > {limit}", "x=0:5")
    assert code == 0 and found["lower_bound"] <= limit < found["x"]["x"] <= limit + 1e-6


def test_a_jump_on_the_boundary_does_not_count(command):
    _, found = solved(command, "maximize", "floor(x)", "x < 3", "x=0:5", "--max-evals=500")
    assert found["fun"] == 2 and found["x"]["x"] < 3


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        ("x > 3", []),
        ("x < x", []),
        ("x^2 < 0", []),
        ("0.1x > 0.3", []),
        ("sqrt(x - 1)^2 > 2", ["--integer=x"]),
        ("2^x > 8", []),
    ],
)
def test_no_point_on_the_boundary_is_a_success(command, constraint, words):
    code, found = solved(command, "minimize", "x", constraint, "x=0:3", "--max-evals=200", *words)
    assert code == 1 and not found["success"]
