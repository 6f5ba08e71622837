import json
import math
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.interfaces.nl import expressions, reader
from jaxopt_bb.interfaces.nl.reader import read_nl
from jaxopt_bb.posing import make_problem
from tests.interfaces.nl_files import (
    MAXIMIZER,
    MAXIMUM,
    RECORDS,
    as_binary,
    as_text,
    with_objective,
)

FORMS = {
    "text": as_text(),
    "windows": b"\xef\xbb\xbf" + as_text().replace(b"\n", b"\t# a comment\r\n") + b"\r\n",
    "binary": as_binary(),
    "big-endian": as_binary(order=">"),
    "capital": b"G" + as_text()[1:],
    "short-operators": as_binary(form="z"),
    "long-integers": as_binary(order=">", form="H"),
    "marked-sets": as_text().replace(b"priority", b"sos"),
}


@pytest.fixture
def read(tmp_path):
    def run(data):
        (path := tmp_path / "model.nl").write_bytes(data)
        return read_nl(path)

    return run


@pytest.mark.parametrize("form", FORMS)
def test_a_model_is_solved_with_its_names(form, command):
    Path("m.nl").write_bytes(FORMS[form])
    Path("m.col").write_bytes(b"x\r\nn\r\ny\r\nb\r\nd\r\n")
    code, out, _ = command("solve", "m.nl", "--json")
    described = json.loads(out)
    assert code == 0 and described["certified"] and described["upper_bound"] >= MAXIMUM - 1e-14
    assert described["fun"] == pytest.approx(MAXIMUM, abs=1e-7)
    assert described["x"] == pytest.approx(MAXIMIZER, abs=1e-5)


def test_names_stay_text_and_a_wrong_list_of_them_is_refused(command):
    Path("m.nl").write_bytes(as_text())
    assert "v1 = 2," in command("solve", "m.nl")[1]
    Path("m.col").write_text("[bold]x\nn\x1b[2J\ny\nb\n")
    out = command("solve", "m.nl")[1]
    assert "[bold]x = 1.2" in out and "\x1b" not in out and "maximum" in out
    Path("m.col").write_text("x\nx\ny\nb\n")
    code, _, errors = command("solve", "m.nl")
    assert code == 2 and "m.col does not name its 4 variables" in errors
    assert "No such file" in command("solve", "absent.nl")[2]


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_names_in_another_encoding_are_refused_for_that_reason(command, encoding):
    Path("m.nl").write_bytes(as_text())
    Path("m.col").write_text("xé\nxè\ny\nb\n" if encoding == "cp1252" else "x\nn\ny\nb\n", encoding)
    code, _, errors = command("solve", "m.nl")
    assert code == 2 and "the encoding of m.col is not UTF-8" in errors


def test_a_signed_power_and_the_logistic_function_are_proved(command):
    """Both rise with x, which ends at 1.2 if b is 1. With b = 0 they gain less than 2."""
    signed = [["o", 80], ["o", 1], x, ["n", 2.0], ["n", 1.852]]
    Path("m.nl").write_bytes(as_text(with_objective(["o", 0], *signed, ["o", 79], x)))
    described = json.loads(command("solve", "m.nl", "--json")[1])
    expected = 2 - 0.8**1.852 + 1 / (1 + math.exp(-1.2))
    assert described["certified"] and described["fun"] == pytest.approx(expected, abs=1e-6)


X, Y = 0.6, -1.7
UNARY = {13: math.floor, 14: math.ceil, 15: abs, 16: lambda x: -x, 34: lambda x: float(not x)}
UNARY |= {37: math.tanh, 38: math.tan, 39: math.sqrt, 40: math.sinh, 41: math.sin, 42: math.log10}
UNARY |= {43: math.log, 44: math.exp, 45: math.cosh, 46: math.cos, 47: math.atanh, 49: math.atan}
UNARY |= {50: math.asinh, 51: math.asin, 53: math.acos, 77: lambda x: x * x}
BINARY = {
    0: X + Y,
    1: X - Y,
    2: X * Y,
    3: X / Y,
    4: X,
    5: X**Y,
    6: X - Y,
    20: 1,
    21: 1,
    22: 0,
    23: 0,
}
BINARY |= {24: 0, 28: 1, 29: 1, 30: 1, 48: math.atan2(X, Y), 55: 0, 76: X**Y, 78: X**Y}
x, y = ["v", 0], ["v", 1]
OPERATORS = {
    **{code: ([x], function(X)) for code, function in UNARY.items()},
    **{code: ([x, y], value) for code, value in BINARY.items()},
    **{11: ([[3], x, y, x], Y), 12: ([[2], y, x], X), 54: ([[3], x, y, x], 2 * X + Y)},
    **{35: ([["o", 22], x, y, x, y], Y), 52: ([["o", 16], y], math.acosh(-Y))},
    **{79: ([y], 1 / (1 + math.exp(-Y))), 80: ([y, x], -((-Y) ** X))},
}


def test_every_operator_computes_what_its_code_stands_for(read):
    assert OPERATORS.keys() == expressions.OPERATORS.keys()
    for code, (operands, expected) in OPERATORS.items():
        model = read(as_text(with_objective(["o", code], *operands)))
        enclosure = model_of(make_problem(model.objective, model.bounds).functions).objective
        with on_host():
            value = enclosure.computed(np.array([[X], [Y], [0], [0]]))[0]
        assert value == pytest.approx(expected, abs=1e-14), code


def replaced(old, new):
    assert as_text().count(old) == 1
    return as_text().replace(old, new)


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (b"", "no .nl file"),
        (b"var x;\nminimize f: x;\n", "no .nl file"),
        (as_text().decode().encode("utf-16"), "not UTF-8"),
        (replaced(b"\n 1 1\n", b"\n 1 1 2 0\n"), "complementarity"),
        (replaced(b"\n1 3.0\n", b"\n5 1 2\n"), "complementarity"),
        (replaced(b" 0 0 0 1\n", b" 0 1 0 1\n"), "external functions"),
        (as_text(with_objective(["f", 0, 1], x)), "external functions"),
        (replaced(b" 4 2 1 1 0", b" 4 2 1 1 0 3"), "logical constraints"),
        (replaced(b"priority", b"sosno"), "special ordered sets"),
        (as_binary(with_objective(["o", 64], [2])), "piecewise linear"),
        (replaced(b" 4 2 1 1 0", b" 4000000000 2 1 1 0"), "4,000,000,000 variables.*limit"),
        (as_text(with_objective(*[["o", 41]] * 5000, x)), "nests over 500"),
        (as_text(with_objective(["o", 99], x)), "operator 99 at line 26"),
        (as_text(with_objective(["v", 5])), "variable 5 at line 26 is not defined"),
        (as_text(with_objective(["n", math.nan])), "NaN"),
        (as_text([*RECORDS, ["C", 0], x]), "comes twice"),
        (replaced(b"0 0.0 9.0", b"0 9.0 0.0"), r"\(9.0, 0.0\) of v1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_solved_is_named(read, data, complaint):
    with pytest.raises(ValueError, match=rf"model.nl cannot be read: .*{complaint}"):
        read(data)


def test_a_file_or_a_model_past_its_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(expressions, "MOST_NODES", 10)
    with pytest.raises(ValueError, match="over 10 operations"):
        read(as_text())
    monkeypatch.setattr(reader, "MOST_BYTES", 100)
    with pytest.raises(ValueError, match="larger than"):
        read(as_text())


def test_a_long_chain_of_additions_is_one_sum(read):
    model = read(as_text(with_objective(*[["o", 0]] * 20_000, *[x] * 20_001)))
    assert len(model.objective.steps) == 2


@pytest.mark.parametrize("form", ["text", "binary"])
def test_every_truncation_is_noticed(read, form):
    for length in range(1, len(FORMS[form])):
        with pytest.raises(ValueError, match="truncated"):
            read(FORMS[form][:length])


def mutated(data, rng):
    data, at = bytearray(data), rng.integers(len(data))
    span = slice(at, at + rng.integers(1, 9))
    words = [
        b"",
        data[span] * 2,
        b"-1",
        b"9" * 12,
        b"\xff\xff\xff\x7f",
        b"1e999",
        b"\n",
        rng.bytes(3),
    ]
    if (choice := rng.integers(len(words) + 2)) < len(words):
        data[span] = words[choice]
    else:
        data[at] = rng.choice(list(b"0123456789\0\1\2\3onvCOVJGbr -."))
    return bytes(data)


@pytest.mark.parametrize("form", ["text", "binary"])
def test_a_mutated_file_is_refused_in_words_or_is_a_model(read, form):
    rng, models = np.random.default_rng(0), []
    for _ in range(1500):
        try:
            models.append(read(mutated(FORMS[form], rng)))
        except ValueError as error:
            assert "model.nl cannot be read" in str(error)
    assert 100 < len(models) < 1400
    for model in models[::10]:
        point = jax.ShapeDtypeStruct((len(model.names),), float)
        assert jax.eval_shape(model.objective, point).shape == (1,)
        assert all(jax.eval_shape(c.fun, point).shape == c.lower.shape for c in model.constraints)
