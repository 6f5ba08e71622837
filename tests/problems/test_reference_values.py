import json
from pathlib import Path

import jax
import numpy as np
import pytest

from problems import leb, madsen, mcs, sfr, ssb

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())["problems"]


def evaluated(fun, points):
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(fun)))(np.array(points))
    return values.tolist(), np.asarray(gradients)


@pytest.mark.parametrize("sizes", [(4,), pytest.param((5, 6), marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("name", leb.NAMES)
def test_leb(name, sizes):
    for n in sizes:
        problem, reference = leb.problem(name, n), REFERENCE[f"leb/{name}/{n}"]
        points, values = zip(*reference["probes"], strict=True)
        points = np.array([*points, problem.minimizers[0], reference["steepest"]])
        (*probed, least, steep), gradients = evaluated(problem.fun, points)
        assert np.isfinite(gradients[:3]).all()
        assert probed == pytest.approx(values, rel=1e-9)
        assert least == pytest.approx(0, abs=1e-12)
        assert problem.constants.maximum == pytest.approx(values[-1], rel=1e-9)
        slope = steep / np.linalg.norm(points[-1] - points[-2])
        assert slope * (1 - 1e-12) <= problem.constants.lipschitz <= slope * (1 + 2e-5)


@pytest.mark.parametrize("name", sfr.NAMES)
def test_sfr(name):
    reference, large = REFERENCE[f"sfr/{name}"], sfr.problem(name, 100)
    points, values = zip(*reference["probes"], strict=True)
    found, gradients = evaluated(large.fun, [*points, reference["minimizer"]])
    assert found == pytest.approx([*values, reference["minimum"]], rel=1e-9, abs=1e-12)
    assert np.isfinite(gradients).all() and np.abs(gradients[-1]).max() < 1e-9
    assert jax.jit(large.fun)(large.x0) == pytest.approx(reference["start_100"])


FIXED_SIZE = {
    f"{suite}/{problem.name}": problem
    for suite, problems in {"madsen": madsen, "mcs": mcs, "ssb": ssb}.items()
    for problem in problems.PROBLEMS.values()
}


@pytest.mark.parametrize("key", FIXED_SIZE)
def test_problems_of_fixed_size(key):
    problem = FIXED_SIZE[key]
    middle = np.mean(problem.bounds, axis=1) + 0.01
    if problem.name == "growth_synthetic":  # It has no published values.
        points, values = [middle], [None]
    else:
        points, values = zip(*REFERENCE[key]["probes"], strict=True)
        assert problem.minimum == REFERENCE[key]["minimum"]
    found, gradients = evaluated(problem.fun, [*points, *problem.minimizers])
    assert values == [None] or found[: len(points)] == pytest.approx(values, rel=1e-9, abs=1e-12)
    least = found[len(points) :]
    if problem.name == "bukin_6":  # Compiled, it takes the root of a fused multiply-add's residue.
        least = [float(problem.fun(jax.numpy.asarray(x))) for x in problem.minimizers]
    assert least == pytest.approx([problem.minimum] * len(problem.minimizers), abs=1e-9)
    assert np.isfinite(gradients[: len(points)]).all()
    assert np.all(np.abs(problem.minimizers - middle) <= np.ptp(problem.bounds, axis=1) / 2 + 0.011)
