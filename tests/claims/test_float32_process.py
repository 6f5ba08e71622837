"""JAX's default, x64 off for the whole process, which the other tests' setup does not have."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.exhaustive
IMPORTS = """
import math, jax, jax.numpy as jnp, numpy as np, jaxopt_bb as bb
from jaxopt_bb import scipy
"""
PROGRAMS = {
    "scipy": """
fun = lambda x: math.cosh(x[0] - 1) + math.cosh(x[1])
result = scipy.minimize(fun, [(-3, 3)] * 2)
assert abs(result.fun - 2) < 1e-10 and result.x.dtype == np.float64, result
left = {"type": "ineq", "fun": lambda x: math.tanh(0.5 - x[0])}
result = scipy.minimize(fun, [(-3, 3)] * 2, constraints=left, maxfev=3000)
assert abs(result.x[0] - 0.5) < 1e-6 and not jax.enable_x64.value, result
""",
    "proofs": """
wells = lambda x, scale: scale * (x[0] ** 2 - 1) ** 2
for scale, reach in [(1.0, 3), (1e-12, 3), (1e6, 3), (1.0, 1e4)]:
    minima = bb.find_minima(wells, np.float32([(-reach, reach)]), args=(scale,), only_global=True)
    assert minima.certified and minima.x.dtype == np.float32, minima
    assert minima.count == 2 and np.allclose(np.abs(minima.x[:2]), 1, atol=1e-3), minima
square = np.float32([(-2, 2)] * 2)
disc = bb.Constraint(lambda x: x @ x, upper=2)
result = bb.minimize(jnp.sum, square, constraints=disc)
assert result.certified and result.lower_bound <= -2 and abs(result.fun + 2) < 2e-3, result
result = bb.minimize(jnp.sum, square, constraints=disc, tol=1e-9, max_evals=10**6)
assert result.status == bb.Status.PRECISION and "float64" in result.message, result
""",
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_in_a_process_without_x64(name):
    command = [sys.executable, "-W", "error", "-c", IMPORTS + PROGRAMS[name]]
    environment, root = os.environ | {"JAX_ENABLE_X64": "0"}, Path(__file__).parents[2]
    run = subprocess.run(command, env=environment, cwd=root, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
