"""Checkpoints across releases, libraries, jobs and signals."""

import io
import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jaxopt_bb as bb
from tests.runtime.long_search import search
from tests.runtime.stored_searches import CAMEL, SEARCHES, camel, counter, resume, wells

exhaustive = pytest.mark.exhaustive
HERE = Path(__file__).parent


def stored(name, folder):
    return shutil.copy(HERE / "format_1" / f"{name}.npz", folder)


@pytest.mark.parametrize(
    "name",
    ["interval", "separable", "constrained", "list", pytest.param("simplicial", marks=exhaustive)],
)
def test_a_search_of_format_1_starts_again_with_its_best_point(name, tmp_path):
    path = stored(name, tmp_path)
    nodes, fun = counter(path, "nodes"), counter(path, "fun")
    paused = resume(name, path, max_evals=1)
    with np.load(path) as saved:
        assert json.loads(str(saved["header"]))["version"] == 5
        assert saved[".pool['references']"].size == (2 if name == "simplicial" else 1)
    assert counter(path, "fun") == pytest.approx(fun, abs=1e-12)
    ended, minimum = resume(name, path), SEARCHES[name][-1]
    if isinstance(ended, bb.Minima):
        assert paused.nodes == nodes and ended.certified and ended.count == 2
        assert minimum <= ended.fun[0] + 1e-12
        return
    assert paused.nodes == nodes and paused.fun == pytest.approx(fun, abs=1e-12)
    assert ended.certified and ended.lower_bound <= minimum <= ended.fun + 1e-12


@exhaustive
def test_a_search_of_format_1_starts_again_in_a_pool_too(tmp_path, compiled):
    ended = resume("interval", stored("interval", tmp_path))
    assert ended.certified and counter(stored("interval", tmp_path), "nodes") < ended.nodes
    assert ended.lower_bound <= CAMEL


by_bytecode = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="A black box is known by its bytecode."
)
OTHER_METHODS = ["ssb", "refined_ssb", "stogo", "mcsfilter", "multistart", "default_list"]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("default_black_box", marks=by_bytecode),
        *(pytest.param(name, marks=exhaustive) for name in OTHER_METHODS),
    ],
)
def test_every_other_method_resumes_from_format_1(name, tmp_path):
    path = stored(name, tmp_path)
    with np.load(path) as saved:
        before = {key: saved[key] for key in saved if key != "header"}
    paused = resume(name, path, max_evals=1)
    with np.load(path) as saved:
        np.testing.assert_equal({key: saved[key] for key in before}, before)
    ended = resume(name, path, max_evals=20_000)
    assert ended.nfev > paused.nfev > 1
    assert np.min(ended.fun) == pytest.approx(SEARCHES[name][-1], abs=1e-6)


def test_the_pickles_of_the_first_release_load():
    result, minima = (
        pickle.loads((HERE / "format_1" / f"{name}.pickle").read_bytes())
        for name in ("result", "minima")
    )
    assert isinstance(result, bb.Result) and result.nfev == 300 and "SEARCHED" in repr(result)
    assert isinstance(minima, bb.Minima) and isinstance(minima.enclosure, bb.Box) and minima.success
    np.testing.assert_allclose(minima.fun[: minima.count], [CAMEL, CAMEL])


@exhaustive
def test_a_false_proof_of_format_1_is_searched_again(tmp_path):
    path = stored("false_proof", tmp_path)
    assert counter(path, "fun") > 0.1
    result = resume("false_proof", path)
    assert result.certified and result.lower_bound <= 0 <= result.fun <= 1e-6


@exhaustive
def test_a_list_of_format_1_that_merged_two_minimizers_is_searched_again(tmp_path):
    minima = resume("merged_list", stored("merged_list", tmp_path))
    assert minima.certified and minima.count == 2


@exhaustive
@by_bytecode
def test_a_black_boxs_search_of_format_1_resumes_under_a_local_x64(tmp_path):
    path = stored("black_box", tmp_path)
    spent = counter(path, "nfev")
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            assert resume("black_box", path, max_evals=1).nfev == spent > 0
    finally:
        jax.config.update("jax_enable_x64", True)


def test_the_stray_array_that_older_numpy_stored_does_no_harm(tmp_path):
    path, stray = stored("lipschitz", tmp_path), io.BytesIO()
    np.save(stray, False)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("allow_pickle.npy", stray.getvalue())
    assert search(checkpoint=path, max_evals=1).nfev == 3000


def test_two_jobs_on_one_path_write_to_files_of_their_own(tmp_path, monkeypatch):
    path, sync, nested = tmp_path / "search.npz", os.fsync, []

    def save_meanwhile(descriptor):
        if not nested:
            nested.append(True)
            search(checkpoint=path, max_evals=200)
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", save_meanwhile)
    assert search(checkpoint=path, max_evals=100).nfev == 100
    assert list(tmp_path.iterdir()) == [path] and counter(path, "nfev") == 100


@pytest.mark.on_host
@exhaustive
def test_the_default_list_is_proved_after_a_small_budget_as_without_it(tmp_path):
    def solve(**options):
        return bb.find_minima(camel, [(-3, 3)] * 2, max_minima=8, **options)

    path = tmp_path / "search.npz"
    whole, first = solve(), solve(checkpoint=path, max_evals=200)
    assert not first.certified and solve(checkpoint=path, max_evals=200).nfev == first.nfev
    interrupted = solve(checkpoint=path, progress=lambda report: True)
    assert interrupted.status == bb.Status.INTERRUPTED and interrupted.count >= first.count
    ended = solve(checkpoint=path)
    assert ended.status == whole.status == bb.Status.PROVED_COMPLETE and ended.count == 6
    np.testing.assert_array_equal(ended.x, whole.x)
    assert ended.nfev == whole.nfev + first.nfev - first.nodes


def test_other_tolerances_are_another_search(tmp_path):
    search(checkpoint=tmp_path / "search.npz", max_evals=100)
    with pytest.raises(ValueError, match="another rtol"):
        search(checkpoint=tmp_path / "search.npz", rtol=0.5)


@exhaustive
def test_optax_optimizers_are_told_apart(tmp_path):
    def solve(optimizer):
        method, path = bb.Multistart(local=bb.Optax(optimizer)), tmp_path / "search.npz"
        return bb.minimize(wells, [(0, 2)], method=method, checkpoint=path, max_evals=1000)

    first = solve(optax.adam(1e-2))
    for other in (optax.sgd(1.0), optax.adam(2e-2)):
        with pytest.raises(ValueError, match="another optax optimizer"):
            solve(other)
    assert solve(optax.adam(1e-2)).nfev == first.nfev


@exhaustive
def test_sigterm_saves_and_then_ends_the_process(tmp_path):
    program = """
import os, signal, sys, jax
from tests.runtime.long_search import search
jax.config.update("jax_enable_x64", True)
def terminate(report):
    if report.nodes > 1000:
        os.kill(os.getpid(), signal.SIGTERM)
search(checkpoint=sys.argv[1], progress=terminate)
"""
    command = [sys.executable, "-c", program, tmp_path / "search.npz"]
    assert subprocess.run(command, cwd=HERE.parents[1]).returncode == -signal.SIGTERM
    assert counter(tmp_path / "search.npz", "nodes") > 1000
