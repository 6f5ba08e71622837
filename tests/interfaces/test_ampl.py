"""The solver protocol, on files that the tests write. `test_pyomo.py` has a real caller."""

import dataclasses
import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxopt_bb as bb
from jaxopt_bb.interfaces import ampl, ampl_options, main
from jaxopt_bb.interfaces.nl.reader import read_nl
from tests.interfaces.nl_files import (
    MAXIMIZER,
    MAXIMUM,
    RECORDS,
    as_binary,
    as_text,
    with_objective,
)


def read_sol(path="m.sol"):
    """The message, the options, the four counts, the values, the code, and the lines after it."""
    message, blank, title, count, *rest = Path(path).read_text(encoding="ascii").splitlines()
    assert (blank, title) == ("", "Options")
    options, counts, rest = rest[: int(count)], rest[int(count) :][:4], rest[int(count) + 4 :]
    values, (last, *after) = rest[: int(counts[3])], rest[int(counts[3]) :]
    assert last.startswith("objno 0 ")
    return message, options, [*map(int, counts)], [*map(float, values)], int(last[8:]), after


@pytest.mark.parametrize(
    ("stub", "data"), [("m", as_text()), ("m.nl", as_binary())], ids=["text", "binary"]
)
def test_a_proof_is_written_with_its_point_and_bound(command, stub, data):
    Path("m.nl").write_bytes(data)
    code, out, _ = command(stub, "-AMPL")
    message, options, counts, x, result, suffix = read_sol()
    assert (code, result, options, counts) == (0, 0, ["1", "1", "0"], [2, 0, 4, 4])
    assert x == pytest.approx(list(MAXIMIZER.values()), abs=1e-5) and "certified" in out
    assert message.startswith("jaxopt-bb ") and suffix[:2] == ["suffix 6 1 10 0 0", "bestbound"]
    assert MAXIMUM - 1e-14 <= float(suffix[2].removeprefix("0 ")) <= MAXIMUM + 1e-6


def replaced(old, new):
    assert as_text().count(old) == 1
    return as_text().replace(old, new)


@pytest.mark.parametrize(
    ("data", "expected", "words"),
    [
        (replaced(b"0 0.0 9.0", b"0 9.0 0.0"), 200, "infeasible"),
        (replaced(b"0 0.0 9.0", b"0 0.2 0.8"), 200, "infeasible"),
        (replaced(b"\n1 3.0\n", b"\n1 -1.0\n"), 200, "INFEASIBLE"),
        (replaced(b"\n2 0.0\n", b"\n2 1.7e308\n"), 500, "largest float"),
        (replaced(b"priority", b"sosno"), 500, "special ordered sets"),
        (replaced(b"\n 1 1\n", b"\n 1 1 2 0\n"), 500, "complementarity"),
        (as_text(with_objective(*[["o", 41]] * 5000, ["v", 0])), 500, "nests over"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_model_without_a_solution_has_a_code_and_no_values(command, data, expected, words):
    Path("m.nl").write_bytes(data)
    Path("m.col").write_text("x\nn\r\x1bé\ny\nb\n", encoding="utf-8")
    assert command("m", "-AMPL")[0] == 0
    message, _, counts, _, result, _ = read_sol()
    assert (result, counts) == (expected, [2, 0, 4, 0]) and words in message
    assert message.isprintable()


def test_a_search_without_a_proof_is_never_called_solved(command):
    Path("m.nl").write_bytes(as_text())
    assert command("m", "-AMPL", "max_evals=3")[0] == 0
    message, _, _, _, result, _ = read_sol()
    assert 400 <= result < 500 and "max_evals" in message


def test_the_largest_float_is_no_bound(command):
    largest = repr(sys.float_info.max).encode()
    data = replaced(b"\nb\n3 \n", b"\nb\n0 -%b %b\n" % (largest, largest))
    data = data.replace(b"\n2 0.0\n", b"\n0 0.0 1.797e308\n")
    Path("m.nl").write_bytes(data.replace(b"\n1 3.0\n", b"\n0 -1.797e308 3.0\n"))
    assert command("m", "-AMPL")[0] == 0
    assert read_sol()[3:5] == (pytest.approx(list(MAXIMIZER.values()), abs=1e-5), 0)


def test_objno_chooses_the_objective(command):
    """The second objective is to minimize x, and x + b >= 1 keeps that at 0 or more."""
    data = as_text([*RECORDS, ["O", 1, 0], ["v", 0]]).replace(b" 4 2 1 1 0", b" 4 2 2 1 0")
    Path("m.nl").write_bytes(data)
    assert command("m", "-AMPL", "objno=1")[0] == 0
    assert read_sol()[3:5] == (pytest.approx(list(MAXIMIZER.values()), abs=1e-5), 0)
    assert command("m", "-AMPL", "objno=2")[0] == 0
    *_, x, _, _, _, code, _, _, bound = Path("m.sol").read_text().splitlines()
    assert code == "objno 1 0" and bound.startswith("1 ")
    assert float(x) == pytest.approx(0, abs=1e-6)
    assert command("m", "-AMPL", "objno=0")[0] == 0
    assert Path("m.sol").read_text().endswith("objno -1 0\n")


@pytest.mark.parametrize("has_point", [True, False])
def test_only_a_proof_is_called_solved_and_only_a_point_feasible(
    command, monkeypatch, has_point, audits_that_fired
):
    """Most statuses cannot be had on demand, so each is put into the result of a real search."""
    Path("m.nl").write_bytes(as_text())
    found = bb.maximize(**read_nl(Path("m.nl")).arguments)
    found = found if has_point else dataclasses.replace(found, fun=np.float64(-np.inf))
    codes = {"INFEASIBLE": 200, "UNBOUNDED": 300, "NO_FINITE_VALUE": 500, "CONTRADICTED": 500}
    for status in (status for status in bb.Status if not status.success):
        ended = dataclasses.replace(found, status=np.int32(status))
        monkeypatch.setattr(ampl, "solved", lambda *_, ended=ended, **__: ended)
        assert command("m", "-AMPL")[0] == 0
        message, _, _, _, code, _ = read_sol()
        assert code == codes.get(status.name, 400 if has_point else 470)
        is_stopped_with_a_point = has_point and status is bb.Status.TIME_LIMIT
        assert ("time limit, feasible solution" in message) == is_stopped_with_a_point
    audits_that_fired.clear()


def test_the_tolerance_of_a_basis_is_handed_back(command):
    Path("m.nl").write_bytes(
        replaced(b"g3 1 1 0", b"g3 1 3 0 1e-05").replace(b"priority", b"sosno")
    )
    command("m", "-AMPL")
    lines = Path("m.sol").read_text().splitlines()
    assert lines[3:] == ["5", "1", "3", "0", "2", "0", "4", "0", "1e-05", "objno 0 500"]


def test_options_come_from_the_environment_and_then_from_the_command_line():
    environment = {
        "jaxopt_bb_options": "tol 1 seed=3 wantsol=1",
        "jaxopt-bb_options": 'tol = 2 checkpoint="a b.npz" outlev=0',
    }
    flags = ampl_options.as_flags(["TimeLimit=9", "seed=4 rtol=0"], environment)
    assert flags == [
        *("--tol=2", "--seed=4", "--checkpoint=a b.npz"),
        *("--no-progress", "--time-limit=9", "--rtol=0"),
    ]
    assert ampl_options.as_flags(["checkpoint=c d.npz"], {}) == ["--checkpoint=c d.npz"]


def test_every_option_is_listed_and_is_one_of_solve(command):
    code, out, _ = command("-=")
    assert code == 0 and [line.split()[0] for line in out.splitlines()] == [*ampl_options.OPTIONS]
    words = [f"{name}={'ssb' if name == 'method' else 1}" for name in ampl_options.OPTIONS]
    options = vars(main._parser().parse_args(["solve", *ampl_options.as_flags(words, {}), "m"]))
    assert all(options[name] in (1, "1", "ssb") for name in ampl_options.OPTIONS)


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["m", "-AMPL", "time_limt=1"], "Did you mean time_limit"),
        (["m", "-AMPL", "tol"], "name=value"),
        (["m", "-AMPL", "tol=", "rtol=1"], "name=value"),
        (["m", "-AMPL", "tol=-1"], "tol must be"),
        (["m", "-AMPL", "objno=2"], "objno must be from 0 to 1"),
        (["absent", "-AMPL"], "absent.nl cannot be read"),
        (["cut", "-AMPL"], "truncated"),
        (["blocked", "-AMPL"], "blocked.sol cannot be written"),
    ],
)
def test_bad_input_is_explained_and_writes_no_answer(command, words, complaint):
    for name, data in {"m": as_text(), "cut": as_text()[:-20], "blocked": as_text()}.items():
        Path(f"{name}.nl").write_bytes(data)
    Path("blocked.sol").mkdir()
    code, _, errors = command(*words)
    assert code == 2 and complaint in errors
    assert not any(path.is_file() for path in Path().glob("*.sol"))


def test_the_flag_after_a_command_is_still_a_formula(command):
    code, out, _ = command("minimize", "-AMPL", "AMPL=0:2", "--json")
    assert code == 0 and json.loads(out)["fun"] == -2
    subcommands = next(own for own in main._parser()._actions if own.dest == "command").choices
    assert tuple(subcommands) == main.COMMANDS


NEEDLE = (0.61234, 0.27182, 0.81415, 0.33333, 0.70707, 0.14142)


def needle_model(kind):
    """Minimize -exp(-1e8 |x² - NEEDLE²|²), which is level but for one narrow well."""
    size = len(NEEDLE)
    squares = [
        [["o", 77], ["o", 1], ["o", 77], ["v", i], ["n", at**2]] for i, at in enumerate(NEEDLE)
    ]

    def well(terms):
        total = [["o", 54], [len(terms)], *(item for term in terms for item in term)]
        return [["o", 16], ["o", 44], ["o", 2], ["n", -1e8], *total]

    objective = [["o", 0], *well(squares[:3]), *well(squares[3:])]
    if kind != "separable":  # The sine keeps the exponential from being taken apart.
        objective = [["o", 41], *well(squares)]
    rows = int(kind == "constrained")
    header = f"g3 1 1 0\n {size} {rows} 1 0 0\n 0 1\n 0 0\n 0 {size} 0\n 0 0 0 1\n 0 0 0 0 0\n"
    header += f" {2 * rows} 0\n 0 0\n 0 0 0 0 0\n"
    records = [["O", 0, 0], *objective, ["b"], *[["0", 0.0, 1.0]] * size]
    records += [["C", 0], ["n", 0.0], ["r"], ["1", 1.5], ["J", 0, 2], [0, 1.0], [1, 1.0]] * rows
    start = [["x", size], *([i, at + 1e-5] for i, at in enumerate(NEEDLE))]
    return [
        header.encode() + as_text(own).split(b"\n", 10)[10] for own in (records, records + start)
    ]


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("tied", ["max_evals=6"]),
        ("separable", ["max_evals=6"]),
        ("constrained", ["max_evals=6"]),
        pytest.param("tied", ["method=multistart"], marks=pytest.mark.exhaustive),
    ],
)
def test_initial_values_are_a_start(command, kind, words):
    distances = []
    for data in needle_model(kind):
        Path("m.nl").write_bytes(data)
        assert command("m", "-AMPL", *words)[0] == 0
        distances.append(math.dist(read_sol()[3], NEEDLE))
    assert distances[1] < 3e-5 and distances[0] > 1e-2


def test_initial_values_that_are_unusable_do_no_harm(command):
    at = RECORDS.index(["x", 1])
    values = [["x", 3], [0, math.nan], [1, 1e30], [2, -math.inf]]
    Path("m.nl").write_bytes(as_text([*RECORDS[:at], *values, *RECORDS[at + 2 :]]))
    command("m", "-AMPL")
    assert read_sol()[3:5] == (pytest.approx(list(MAXIMIZER.values()), abs=1e-5), 0)


def test_the_log_has_the_size_and_the_relative_gap_unless_it_is_turned_off(command):
    Path("m.nl").write_bytes(as_text())
    usual, verbose, quiet = (
        command("m", "-AMPL", *w)[1] for w in ([], ["verbose=1"], ["outlev=0"])
    )
    assert "As given: variables 4" in usual and "relative gap" in usual and "tracing" not in usual
    assert "tracing" in verbose and "relative gap" not in quiet and "certified" in quiet
