import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import jaxopt_bb as bb
from experiments.papers import madsen, mcs
from jaxopt_bb.papers import mcsfilter
from jaxopt_bb.posing import make_problem
from jaxopt_bb.runtime.archive import Archive, Finds
from jaxopt_bb.runtime.tally import Tally
from jaxopt_bb.sampling import points
from problems.mcs import PROBLEMS

exhaustive = pytest.mark.exhaustive


@pytest.mark.parametrize(
    "name", ["P7", *(pytest.param(n, marks=exhaustive) for n in ("P5", "P14", "P15", "P16"))]
)
def test_sampling_finds_exactly_the_minima_that_exist(name):
    problem = PROBLEMS[name]
    method = None if problem.constraints else "multistart"
    found = bb.find_minima(
        problem.fun, problem.bounds, constraints=problem.constraints, method=method
    )
    assert found.count == problem.local_count and found.success and not found.certified
    assert found.fun[0] == pytest.approx(problem.minimum, abs=1e-6)
    assert np.all(np.diff(found.fun[: found.count]) >= 0) and np.isnan(found.x[found.count :]).all()


@exhaustive
def test_an_overflowing_list_keeps_the_best():
    found = bb.find_minima(lambda x: x[0] - 9 * jnp.cos(x[0]), [(-1, 60)], max_minima=3)
    assert found.status == bb.Status.TOO_MANY_MINIMA and "max_minima" in found.message
    np.testing.assert_allclose(
        found.x[:, 0], 2 * np.pi * np.arange(3) - np.arcsin(1 / 9), atol=1e-6
    )


def test_the_archive_merges_chains_and_loses_no_box():
    problem = make_problem(jnp.sum, [(0, 9)])
    x, values = jnp.array([[1.0, 1.1, 1.2, 5, 7, 1.3]]), jnp.array([3.0, 2, 1, 0, 9, jnp.inf])

    @jax.jit
    def collected():
        finds, radius = Finds.of(x, values, Tally.start(problem)), jnp.array([0.15])
        return Archive.empty(problem, 2).add(finds, radius).consolidated(radius)

    entries, dropped = collected()
    assert entries.x.tolist() == [[5, 1.2]] and dropped == 9
    assert (entries.low[0, 1], entries.high[0, 1]) == (1, 1.2)


def test_our_own_direction_numbers_are_scipys():
    np.testing.assert_array_equal(
        points._sobol_directions(20), points._sobol_directions(21)[:, :20]
    )


def test_sobol_points_are_as_even_as_scipys():
    ours = np.asarray(
        jax.jit(lambda: points.sobol(jax.random.key(0), jnp.arange(256), 5, np.dtype(float)))()
    ).T
    assert all(len(set((256 * axis).astype(int))) == 256 for axis in ours.T)
    assert qmc.discrepancy(ours) < 1.5 * qmc.discrepancy(qmc.Sobol(5, rng=0).random(256))


def test_dispersion_gathers_or_spreads_the_points():
    draw = jax.jit(lambda dispersion: points.dispersed(jax.random.key(0), 200, 3, dispersion))
    counts = {
        a: np.array([np.histogram(x, 4, (0, 1))[0] for x in np.asarray(draw(a)).T])
        for a in (0.0, 1.0, 10.0)
    }
    assert np.all(counts[0].max(axis=1) == 200) and np.ptp(counts[10]) <= 3 < np.ptp(counts[1])


def test_the_rules_for_the_number_of_points():
    assert [mcsfilter.point_count(rule, np.array([2.5, 2, 6])) for rule in range(1, 5)] == [
        36,
        64,
        48,
        30,
    ]
    assert (
        mcsfilter.point_count(1, np.ones(3)) == 30
        and mcsfilter.point_count(1, np.full(8, 10.0)) == 1500
    )


def test_stogo_makes_the_calls_of_the_paper():
    assert madsen.calls_until_found("six_hump_camel", "stogo", 0.1) == "37/33 > 49/45"


@exhaustive
@pytest.mark.parametrize("rule", ["random", "rgp1"])
def test_mcsfilter_finds_as_many_as_the_paper(rule):
    found = mcs.counts("P2", rule, seeds=100)
    assert found["mean"] >= 0.9 * mcs.PAPER[rule][1] and found["most"] <= 6
