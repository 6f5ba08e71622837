"""What earlier releases stored: checkpoints of every kind of search, and pickles of results."""

import functools
import json
import pickle

import jax
import numpy as np
import pytest

import jaxopt_bb as bb
from tests.runtime.released_searches import (
    FALSE_PROOFS,
    PROOFS,
    SAMPLERS,
    SEARCHES,
    Simulator,
    folder_of,
    sines,
    stored,
)
from tests.runtime.stored_searches import CAMEL

exhaustive = pytest.mark.exhaustive
QUICK = ["interval", "relaxations", "substituted", "elimination", "remainder", "fit", "roots"]
OF_FORMATS_2_AND_3 = ["interval", "constrained", "parts", "global_minimizers", "lipschitz"]


def case(name, version=4):
    is_quick = name in QUICK or (name, version) in {("parts", 2), ("default_black_box", 4)}
    return pytest.param(name, version, marks=() if is_quick else exhaustive)


def contents(path):
    with np.load(path) as saved:
        arrays = dict(saved)
    return json.loads(str(arrays.pop("header"))), arrays


def assert_is_proved_and_true(result, search, slack=1e-9):
    assert result.certified
    if search.count is not None:
        assert result.count == search.count
    if isinstance(result, bb.Roots):
        assert max(abs(sines(root)).max() for root in result.x[: search.count]) < 1e-12
    elif isinstance(result, bb.Minima):
        assert result.fun[0] == pytest.approx(search.best, rel=slack)
    elif isinstance(result, bb.Maximum):
        assert result.fun - slack <= search.best <= result.upper_bound + slack
    else:
        assert result.lower_bound - slack <= search.best <= result.fun + slack


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("parts", ".parts['batch 0"),
        ("elimination", ".parts['network 0"),
        ("remainder", ".remainder."),
        ("global_minimizers", ".archive."),
        ("every_minimum", ".unresolved."),
        ("roots", ".unresolved."),
    ],
)
def test_a_stored_search_holds_the_engine_that_it_is_named_for(name, part):
    header, arrays = contents(folder_of(4) / f"{name}.npz")
    assert header["version"] == 4 and arrays[".pool['references']"].size > 1
    assert any(key.startswith(part) for key in arrays)


@pytest.mark.parametrize(
    ("name", "version"),
    [*map(case, PROOFS), *(case(name, v) for name in OF_FORMATS_2_AND_3 for v in (2, 3))],
)
def test_a_stored_proof_reaches_the_true_answer(name, version, tmp_path):
    path, search = stored(name, tmp_path, version), SEARCHES[name]
    before, paused = contents(path)[1], search.run(path, max_evals=1)
    after = contents(path)[1]
    assert paused.nfev == before[".tally.nfev"] and paused.nodes == before[".tally.nodes"]
    assert after[".tally.fun"] == pytest.approx(before[".tally.fun"], abs=1e-9)
    if name == "lipschitz":
        np.testing.assert_equal(after[".pool['references']"].size, 45)
    elif name not in ("simplicial", "intgo"):
        assert after[".pool['references']"].size == 1 and not paused.certified
    result = search.run(path)
    assert_is_proved_and_true(result, search)
    assert result.nfev > paused.nfev


@pytest.mark.parametrize("name", FALSE_PROOFS)
def test_a_stored_false_proof_is_searched_again(name, tmp_path):
    search = SEARCHES[name]
    result = search.run(stored(name, tmp_path))
    assert result.fun == pytest.approx(search.best)
    # Where a constraint underflows, no box can be discarded.
    if name != "vanishing_slope":
        assert_is_proved_and_true(result, search)


def test_a_stored_list_that_was_wrongly_complete_is_searched_again(tmp_path):
    with jax.enable_x64(False):
        found = SEARCHES["overflow"].run(stored("overflow", tmp_path))
    assert found.nodes > 8 and (found.count == 1 or not found.certified)


def rewritten(path, changes):
    header, arrays = contents(path)
    np.savez(path, header=json.dumps(header | {"version": 4}), **arrays | changes)


@pytest.mark.parametrize(
    ("name", "x"), [("interval", [1.0, 1.0]), ("constrained", [-1.0, -1.0]), ("open", [np.inf, 0])]
)
def test_neither_a_stored_value_nor_a_stored_point_is_trusted(name, x, tmp_path):
    path, too_low = stored(name, tmp_path), np.array(-7.0)
    values = dict.fromkeys((".tally.fun", ".best.value", ".best.rank"), too_low)
    rewritten(path, values | {".tally.x": np.array(x)})
    result = SEARCHES[name].run(path)
    assert_is_proved_and_true(result, SEARCHES[name])
    assert result.fun == pytest.approx(CAMEL)


@pytest.mark.on_host
@pytest.mark.parametrize(
    ("name", "is_paused"), [("elimination", False), ("relaxations", False), ("relaxations", True)]
)
def test_a_search_that_starts_again_gets_the_default_budget_anew(name, is_paused, tmp_path):
    path, spent = stored(name, tmp_path), np.array(10**10)
    rewritten(path, {".tally.nfev": spent, ".tally.nodes": spent})
    if is_paused:
        assert SEARCHES[name].run(path, max_evals=1).nfev == spent
    assert_is_proved_and_true(SEARCHES[name].run(path), SEARCHES[name])


@exhaustive
def test_an_older_lipschitz_proof_with_a_nested_call_starts_again(tmp_path):
    def solve(**options):
        search = SEARCHES["lipschitz"]
        return search.run(tmp_path / "search.npz", fun=jax.jit(search.fun), **options)

    ended = solve()
    rewritten(tmp_path / "search.npz", {".tally.x": np.zeros(1), ".tally.fun": np.array(-7.0)})
    again = solve()
    assert_is_proved_and_true(again, SEARCHES["lipschitz"])
    assert again.nfev > 3 * ended.nfev // 2


def test_a_stored_black_box_with_other_data_is_refused(tmp_path):
    other = bb.blackbox(functools.partial(Simulator(), c=-3))
    with pytest.raises(ValueError, match="another function"):
        SEARCHES["default_black_box"].run(stored("default_black_box", tmp_path), fun=other)


@pytest.mark.parametrize(
    ("name", "version"), [*map(case, SAMPLERS), *(case("default_black_box", v) for v in (2, 3))]
)
def test_a_stored_sampler_goes_on_where_it_stopped(name, version, tmp_path):
    path, search = stored(name, tmp_path, version), SEARCHES[name]
    before = contents(path)[1]
    paused = search.run(path, max_evals=1)
    after = contents(path)[1]
    np.testing.assert_equal({key: after[key] for key in before}, before)
    ended = search.run(path, max_evals=4000)
    assert ended.nfev > paused.nfev > 1
    assert np.min(ended.fun) == pytest.approx(search.best, abs=1e-6)


def test_a_black_box_that_was_stored_in_float32_goes_on_in_float32(tmp_path):
    path = stored("float32_black_box", tmp_path)
    with jax.enable_x64(False):
        result = SEARCHES["float32_black_box"].run(path, max_evals=600)
    assert result.x.dtype == np.float32 and result.nfev == 600 and result.fun == pytest.approx(1)


def test_a_search_that_was_stored_in_float32_goes_on_in_float32(tmp_path):
    with jax.enable_x64(False):
        result = SEARCHES["float32"].run(stored("float32", tmp_path))
        assert_is_proved_and_true(result, SEARCHES["float32"], slack=1e-6)
        assert result.x.dtype == np.float32 and result.nfev > 300


def unpickled(name, version):
    return pickle.loads((folder_of(version) / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("version", [2, 3, 4])
def test_pickled_results_and_lists_load(version):
    result, minima = unpickled("result", version), unpickled("minima", version)
    assert isinstance(result, bb.Result) and result.status == bb.Status.PROVED
    assert result.lower_bound <= CAMEL and result.fun == pytest.approx(CAMEL)
    assert isinstance(minima, bb.Minima) and isinstance(minima.enclosure, bb.Box)
    np.testing.assert_allclose(minima.fun[:2], CAMEL)
    for found in (result, minima):
        assert found.success and "PROVED" in repr(found) and found.message and not found.statistics


def test_a_pickled_maximum_and_pickled_roots_load():
    maximum, roots = unpickled("maximum", 4), unpickled("roots", 4)
    assert isinstance(maximum, bb.Maximum) and isinstance(roots, bb.Roots)
    assert_is_proved_and_true(maximum, SEARCHES["maximum"])
    assert_is_proved_and_true(roots, SEARCHES["roots"])
    assert "PROVED" in repr(maximum) and "PROVED_COMPLETE" in repr(roots)
