"""The problems as users get them, through `jaxopt_bb.problems`."""

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxopt_bb as bb
from jaxopt_bb import problems

SIZES = {"herrera": 3, "abbo": 8}


def test_each_paper_lists_its_problems():
    counts = [len(problems.of_paper(paper)) for paper in problems.PAPERS]
    assert counts == [13, 20, 16, 22, 26]
    assert len(problems.get("abbo", "extended_rosenbrock").bounds) == 100
    assert problems.get("baniya", "branin") is problems.of_paper("baniya")["branin"]


@pytest.mark.parametrize("paper", problems.PAPERS)
def test_every_problem_has_its_minimizers_in_its_bounds_and_can_be_transformed(paper):
    for name, problem in problems.of_paper(paper, SIZES.get(paper)).items():
        (low, high), points = np.transpose(problem.bounds), problem.minimizers
        assert isinstance(problem, problems.TestProblem) and problem.name == name
        assert ((low <= points) & (points <= high)).all(), name
        transformed = jax.jit(jax.vmap(jax.value_and_grad(problem.fun)))
        values, slopes = jax.eval_shape(transformed, points)
        assert values.shape == (len(points),) and slopes.shape == points.shape


@pytest.mark.exhaustive
@pytest.mark.parametrize("n", [4, 12])
def test_no_local_search_beats_the_minima_of_the_problems_without_published_ones(n):
    rng = np.random.default_rng(0)
    for name, problem in problems.of_paper("abbo", n).items():
        both, (low, high) = jax.jit(jax.value_and_grad(problem.fun)), np.transpose(problem.bounds)
        assert both(problem.minimizers[0])[0] == pytest.approx(problem.minimum, abs=1e-12), name
        assert ((low <= problem.x0) & (problem.x0 <= high)).all()
        for start in (problem.x0, *rng.uniform(low, high, (3, n))):
            found = scipy.optimize.minimize(both, start, jac=True, bounds=problem.bounds)
            assert found.fun >= problem.minimum - 1e-12, name


@pytest.mark.parametrize("name", ["branin", "six_hump_camel", "shubert_product"])
def test_the_minimizers_of_baniyas_problems_are_all_the_global_ones(name):
    problem = problems.get("baniya", name)
    found = bb.find_minima(problem.fun, problem.bounds, only_global=True, max_minima=32)
    distances = abs(np.asarray(found.x)[: int(found.count), None] - problem.minimizers).max(axis=2)
    assert found.certified and found.count == len(problem.minimizers)
    assert distances.min(axis=0).max() < 1e-5


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        (("nobody", "branin"), "'herrera', 'madsen'"),
        (("baniya", "brannin"), "It has branin, "),
        (("baniya", "branin", 3), "leave out n"),
        (("herrera", "ackley", 2.5), "whole number"),
        (("abbo", "extended_powell", 6), "multiple of 4"),
    ],
)
def test_a_wrong_request_is_explained(arguments, remedy):
    with pytest.raises(ValueError, match=remedy):
        problems.get(*arguments)
