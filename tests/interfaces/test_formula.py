import math

import pytest

from jaxopt_bb.interfaces.formula import parse_formula
from jaxopt_bb.interfaces.inputs import read_ranges

VALUES = {"x": 3.0, "y": -2.0, "x1": 0.5, "θ": 4.0}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2 + y**3", 1),
        ("-x^2", -9),
        ("2^-y^2", 1 / 16),
        ("2^3^2", 512),
        ("x - y - 1", 4),
        ("x / y / 2", -0.75),
        ("x − 2 × y ÷ 4", 4),
        ("x² + y³ + x⁻¹", 1 + 1 / 3),
        ("1e-3 + 1E+2 + .5 + 2.", 102.501),
        ("SIN(x) + ln(e) + Log10(100)", math.sin(3) + 3),
        ("2πx + PI", 7 * math.pi),
        ("2x^2 + 3(x + 1) + (x)(y) + x y", 18),
        ("x^2 y + x²y + e^(y)x + √(θ)x + 2√θ + e^y*x", -18 - 18 + 6 + 4 + 6 * math.exp(-2)),
        ("floor(0.7/0.1) + ceil(0.1*30) + floor(0.1^-1)", 20),
        ("2e", 2 * math.e),
        ("x₁ + √θ + |y|", 4.5),
        ("max(x, y, 7) + min(x,y)", 5),
        ("\u00a0[x + 1] * {y}\n", -8),
        ("-" * 2001 + "x", -3),
        ("+".join(["x"] * 4000), 12000),
        ("1/0", math.inf),
    ],
    ids=lambda value: str(value)[:20],
)
def test_formulas_as_people_write_them(text, expected):
    assert parse_formula(text, VALUES)(VALUES) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "column", "complaint"),
    [
        ("x + 1,5", 5, "1.5"),
        ("max(x, 1,5)", 8, "decimal comma"),
        ("x + z", 4, "z=LOW:HIGH"),
        ("2 + xy", 4, "x*y"),
        ("sine(x)", 0, "Did you mean sin"),
        ("sin x", 4, "brackets"),
        ("1/2x", 3, "divisor"),
        ("x*e^-2x", 6, "exponent"),
        ("e^2x", 3, "exponent"),
        ("e^2 x", 4, "exponent"),
        ("x**2y", 4, "exponent"),
        ("x^-2 y", 5, "exponent"),
        ("e^-x y", 5, "exponent"),
        ("2^x(y + 1)", 3, "exponent"),
        ("e^-(x + 1)(x - 1)", 10, "exponent"),
        ("√2x", 2, "root"),
        ("1/√2π", 4, "root"),
        ("√x (y + 1)", 3, "root"),
        ("√x²y", 3, "root"),
        ("e⁻²ˣ", 3, "superscript"),
        ("e⁻ˣ", 1, "superscript"),
        ("2ˣ", 1, "superscript"),
        ("(x + 1", 6, "')'"),
        ("x 2", 2, "operator"),
        ("x +", 3, "end of the formula"),
        ("", 0, "end of the formula"),
        ("1e999", 0, "too large"),
        ("__import__('os')", 0, "Unknown function"),
        ("x.real", 1, "operator"),
    ],
)
def test_errors_point_at_the_spot(text, column, complaint):
    with pytest.raises(ValueError) as caught:
        parse_formula(text, VALUES)
    first, _, caret = str(caught.value).split("\n")
    assert complaint in first and caret.index("^") - 2 == column


@pytest.mark.parametrize(
    "text", ["(" * 5000 + "x", "x^" * 4000 + "x", "√" * 900, "x+" * 10**6], ids=len
)
def test_limits_on_length_and_nesting(text):
    with pytest.raises(ValueError, match=r"file\.py:name"):
        parse_formula(text, VALUES)


def test_bounds_are_formulas_too():
    ranges = read_ranges(["y=-pi:2π", "x = −1e-3:1/2", "z=4"])
    assert list(ranges.items()) == [("y", (-math.pi, math.tau)), ("x", (-1e-3, 0.5)), ("z", (4, 4))]


def test_a_side_that_is_left_out_or_infinite_is_open():
    ranges = read_ranges(["a=0:", "b=:1", "c=:", "d=-inf:+Inf", "f=−∞:2"])
    inf = math.inf
    assert list(ranges.values()) == [(0, inf), (-inf, 1), (-inf, inf), (-inf, inf), (-inf, 2)]


@pytest.mark.parametrize(
    "words", [["x=1:0"], ["x=inf:"], ["x=0,5:1"], ["x=0:1", "x=0:2"], ["x"], ["x="], ["x=0:1:2"]]
)
def test_bad_bounds_name_the_variable(words):
    with pytest.raises(ValueError, match=r"\bx\b"):
        read_ranges(words)
