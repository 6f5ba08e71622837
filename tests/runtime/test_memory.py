"""A search keeps to its memory limit."""

import json
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import pytest

import jaxopt_bb as bb

pytestmark = pytest.mark.exhaustive


def ripple(x):
    return jnp.sum(x**2 / 3 + jnp.cos(4 * x + 1)) + x[0] * x[1] * x[2] / 50


@pytest.mark.parametrize("method", ["interval", "simplicial", "intgo"])
def test_at_the_limit_a_search_ends_with_its_point_and_a_bound(method):
    result = bb.minimize(ripple, [(-9, 9)] * 3, method=method, memory_limit=2000)
    assert result.status == bb.Status.MEMORY_LIMIT and "memory_limit" in result.message
    assert not result.certified and result.fun == pytest.approx(float(ripple(result.x)))
    assert result.lower_bound <= ripple(jnp.full(3, 0.51))


def test_a_checkpoint_goes_on_only_with_a_higher_limit(tmp_path):
    def solve(limit):
        call = {"method": bb.SimplicialBB(40, batch=2, capacity=8), "tol": 0.5}
        path = tmp_path / "search.npz"
        return bb.minimize(jnp.sum, [(0, 1)] * 2, **call, checkpoint=path, memory_limit=limit)

    stopped, again = solve(2000), solve(2000)
    assert stopped.status == again.status == bb.Status.MEMORY_LIMIT and stopped.nfev == again.nfev
    assert solve(10**8).certified


def test_ten_thousand_variables_stay_within_the_default():
    program = """
import json, jax, jax.numpy as jnp, numpy as np, jaxopt_bb as bb
from experiments.measure import peak_megabytes
jax.config.update("jax_enable_x64", True)
phase = np.linspace(0, 6, 10_000)
fun = lambda x: jnp.sum(x**2 / 3 + jnp.cos(4 * x + phase))
result = bb.minimize(fun, [(-3, 3)] * phase.size, time_limit=5)
print(json.dumps([peak_megabytes(), float(result.lower_bound), float(result.fun)]))
"""
    root = Path(__file__).parents[2]
    output = subprocess.check_output([sys.executable, "-c", program], cwd=root)
    megabytes, bound, fun = json.loads(output)
    assert megabytes < 2048 and -10_001 < bound <= fun < 0
