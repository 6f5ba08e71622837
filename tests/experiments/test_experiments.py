import argparse
import json

import jax
import numpy as np
import pytest

from experiments import cells, everything, proof_picture, report
from experiments.__main__ import main
from experiments.benchmarks import proof_cases, scalar_forms
from experiments.tables import Table
from tests.interfaces import nl_files


def test_finished_cells_are_not_computed_again(tmp_path):
    calls = []

    def square(number):
        calls.append(number)
        return number**2

    options = argparse.Namespace(out=tmp_path, fresh=False)
    assert [cells.cell(options, square, n) for n in (3, 4, 3)] == [9, 16, 9] and calls == [3, 4]


def test_the_report_holds_the_figures_and_keeps_text_as_text(tmp_path):
    table = Table("Sizes", [{"name": "<b>", "count": 1200}])
    page = report.write({"leb": [table], "bench-cg": "Left out."}, tmp_path).read_text()
    assert "&lt;b&gt;" in page and "1,200" in page and "Left out." in page
    figures = json.loads((tmp_path / "figures.json").read_text())
    assert figures["tables"][0]["rows"] == table.rows and "JAX" in figures["conditions"]
    assert (tmp_path / "sizes.csv").read_text().split() == ["name,count", "<b>,1200"]


@pytest.mark.parametrize("command", everything._FULL + everything._QUICK)
def test_the_commands_of_the_report_are_valid(command):
    name, *words = command.split()
    parser = argparse.ArgumentParser()
    everything.EXPERIMENTS[name].add_arguments(parser)
    assert parser.parse_known_args(words)[1] == []


@pytest.mark.exhaustive
def test_a_table_is_printed_beside_the_papers(tmp_path, capsys):
    main(["leb", "--problems", "rosenbrock", "--markdown", "--out", str(tmp_path)])
    assert "| 2,806,400 | 27% (27%) |" in capsys.readouterr().out


def test_the_pictured_proof_holds_the_minimum_in_every_round():
    x = np.linspace(-4, 4, 80_001)
    values = x**2 / 8 + np.sin(2 * x)
    rounds = list(proof_picture.rounds(6))
    for now in rounds:
        low, high = now.boxes[now.is_open].T
        assert now.lower_bound <= values.min() <= now.best_value
        assert np.any((low <= x[values.argmin()]) & (x[values.argmin()] <= high))
    # The manual says that only one valley is left by the third round.
    assert rounds[2].boxes[rounds[2].is_open].tolist() == [[-2, 0]]


@pytest.mark.parametrize("name", proof_cases.CLASSIC)
def test_a_scalar_form_is_the_same_function(name):
    case = proof_cases.CLASSIC[name]
    x = np.random.default_rng(0).uniform(*np.transpose(case.bounds))
    values = jax.jit(lambda x: (scalar_forms.FORMS[name](x), case.fun(x)))(x)
    assert float(values[0]) == pytest.approx(float(values[1]), rel=1e-9)


@pytest.mark.exhaustive
def test_first_calls_are_timed_in_both_styles(tmp_path, capsys):
    words = ["--problems", "hansen", "--peers", "--only", "first", "--repeats", "1", "--markdown"]
    main(["bench-proofs", *words, "--out", str(tmp_path)])
    assert capsys.readouterr().out.count("| hansen |") == 2


@pytest.mark.exhaustive
def test_models_are_compared_with_their_best_known_values(tmp_path, capsys):
    for name in ("right", "wrong"):
        (tmp_path / f"{name}.nl").write_bytes(nl_files.as_text())
    best = nl_files.MAXIMUM
    (tmp_path / "index.csv").write_text(f"name,kind,best\nright,a,{best}\nwrong,b,{best + 1}\n")
    words = ["--solvers", "ours", "ours-scalar", "--limit", "60", "--markdown"]
    main(["bench-minlplib", str(tmp_path), *words, "--out", str(tmp_path)])
    out = capsys.readouterr().out
    assert "| all | ours-scalar | 2 | 2 |" in out and "| right |" not in out
    assert "| wrong | contradiction | contradiction |" in out
    assert (tmp_path / "models-proved.png").exists()


@pytest.mark.exhaustive
def test_time_and_memory_are_measured_for_each_size(tmp_path, capsys):
    words = ["--problems", "eggholder", "--sizes", "5", "--peers", "--markdown"]
    main(["bench-structure", *words, "--out", str(tmp_path)])
    assert "| eggholder | 5 | -3719.7248363 |" in capsys.readouterr().out


@pytest.mark.exhaustive
def test_verdicts_on_networks_are_compared_with_the_files_answers(tmp_path, capsys):
    # The output is |x|, so it is above 0.25 in the first box, but not in the second.
    layers = {"W0": [[1.0, -1.0]], "b0": [0.0, 0.0], "W1": [[1.0], [1.0]], "b1": [0.0]}
    np.savez(tmp_path / "tiny.npz", **{f"1_1/{name}": own for name, own in layers.items()})
    boxes, unsafe = [[[0.5, 1.0]], [[-1.0, 0.0]]], [[[1.0, -0.25]]]
    listed = {
        "properties": {str(n): {"boxes": boxes[:n], "unsafe": unsafe} for n in (1, 2)},
        "instances": [{"network": "1_1", "property": name, "holds": True} for name in "12"],
    }
    (tmp_path / "tiny.json").write_text(json.dumps(listed))
    words = ["--parts", "acasxu", "--acasxu", str(tmp_path / "tiny.json"), "--solvers", "ours"]
    with pytest.raises(SystemExit, match="1"):
        main(["bench-networks", *words, "--markdown", "--out", str(tmp_path)])
    out = capsys.readouterr().out
    assert "| ours | 116 | 2 | 1 | 1 | 0 |" in out and "| 1_1 | 2 | yes | wrong |" in out
