import jax
import numpy as np
import pytest

import jaxopt_bb as bb
from problems.ssb import PROBLEMS, ackley


def test_success_on_ackley_is_near_the_papers_90_percent():
    solve = jax.vmap(lambda seed: bb.minimize(ackley, PROBLEMS[1].bounds, method="ssb", key=seed))
    runs = solve(np.arange(200))
    assert 0.8 < np.mean(runs.fun < 1e-6) < 0.98 and np.all(runs.nfev == 4000)


@pytest.mark.exhaustive
def test_bisection_alone_closes_in_on_a_bowl_in_ten_variables():
    result = bb.minimize(
        lambda x: ((x - np.arange(10.0) / 20) ** 2).sum(), [(-1, 1)] * 10, method="ssb"
    )
    assert result.fun < 1e-2  # the middle of the box has 0.71


@pytest.mark.exhaustive
def test_refinement_solves_a_rotated_ill_conditioned_bowl_in_ten_variables():
    rng = np.random.default_rng(0)
    stretch = 10 ** np.linspace(0, 3, 10)[:, None] * np.linalg.qr(rng.normal(size=(10, 10)))[0]
    centre = rng.uniform(-4, 4, 10)
    result = bb.minimize(
        lambda x: ((stretch @ (x - centre)) ** 2).sum(),
        [(-5, 5)] * 10,
        method=bb.SSB(True),
        max_evals=40_000,
    )
    assert result.fun < 1e-8


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "method",
    [bb.SSB(), bb.SSB(True), bb.MCSFilter(), bb.Multistart(), bb.StoGO(random_starts=2)],
    ids=["ssb", "refined", "mcsfilter", "multistart", "stogo"],
)
def test_a_lane_equals_its_key_alone(method):
    def solve(key):
        return bb.minimize(
            PROBLEMS[20].fun, PROBLEMS[20].bounds, method=method, key=key, max_evals=600
        )

    keys = jax.random.split(jax.random.key(3), 5)
    lanes = jax.vmap(solve)(keys)
    for i, key in enumerate(keys):
        alone = solve(key)
        assert alone.nfev == lanes.nfev[i]
        np.testing.assert_allclose(alone.x, lanes.x[i], atol=1e-7)
        np.testing.assert_allclose(alone.fun, lanes.fun[i], rtol=1e-9, atol=1e-9)
