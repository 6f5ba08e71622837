"""Enclosures of programs that JAX or XLA treat otherwise than they read."""

import math
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_bb as bb

exhaustive = pytest.mark.exhaustive


def holds(ends, *values):
    return all(np.all((ends[0] <= value) & (value <= ends[1])) for value in values)


@pytest.mark.parametrize(("method", "value"), [("apply", math.e), ("multiply", 3), ("power", 1)])
def test_an_indexed_update_is_enclosed_or_refused(method, value):
    def fun(x):
        return getattr(x.at[0], method)(jnp.exp if method == "apply" else 3.0)[0]

    try:
        ends = bb.enclose(fun)(jnp.ones(2), jnp.full(2, 2.0))
    except NotImplementedError:
        assert method != "apply"
    else:
        assert holds(ends, value, fun(jnp.full(2, 2.0)))


@pytest.mark.parametrize(
    "indeterminate",
    [lambda x, far: 0 * (x - far), lambda x, far: (x + far) - far, lambda x, far: (x + far) / far],
)
def test_an_indeterminate_form_is_known_for_nan(indeterminate):
    def fun(x, far):
        p = indeterminate(x, far)
        return x + jnp.where(jnp.isnan(p), -5, p)

    assert holds(bb.enclose(fun)(0.0, 1.0, np.inf), -4.5)


@pytest.mark.parametrize("at_zero", [lambda x: x * (1 / x), lambda x: jnp.sin(jnp.log(x))])
def test_a_pole_can_make_a_nan_too(at_zero):
    assert holds(bb.enclose(lambda x: jnp.nan_to_num(at_zero(x), nan=-5))(0.0, 1.0), -5)


def test_a_large_integer_is_not_exact_in_float32():
    at = np.float32(16777218)
    with jax.enable_x64(False):
        assert holds(bb.enclose(lambda x: x.astype(jnp.int32) - 16777217)(at, at), 1)


def test_xla_may_not_reassociate_across_a_plain_operand():
    enclosed = bb.enclose(lambda x, p: x + (p + 1e16))
    assert holds(jax.jit(lambda p: enclosed(-1e16, -1e16, p))(1.0), 0)


@pytest.mark.parametrize("remat3", [False, True])
def test_a_checkpointed_function_is_enclosed(remat3):
    if not hasattr(jax.config, "jax_remat3"):
        pytest.skip("This JAX has one kind of checkpoint.")
    before = jax.config.jax_remat3
    jax.config.update("jax_remat3", remat3)
    try:
        ends = bb.enclose(jax.checkpoint(lambda x: (x - 3) ** 2))(1.0, 2.0)
    finally:
        jax.config.update("jax_remat3", before)
    assert holds(ends, 1, 4) and ends[1] < 4.001


def test_a_parameter_that_no_rule_knows_is_refused():
    def fun(x):
        numbers = lax.GatherDimensionNumbers((), (0,), (0,))
        return lax.gather(x, jnp.array([[1]]), numbers, (1,), mode=lax.GatherScatterMode.ONE_HOT)

    with pytest.raises(NotImplementedError, match="mode"):
        bb.enclose(fun)(jnp.zeros(2), jnp.ones(2))


def test_no_enclosure_uses_the_arctangent_that_xla_miscompiles():
    # The next test shows the miscompilation itself, but only on a processor with AVX-512.
    enclosed = bb.enclose(lambda x: jnp.arctan(x) + jnp.arctan2(x, 1 - x))
    assert "hlo.atan" not in jax.jit(enclosed).lower(0.0, 1.0).as_text()


@exhaustive
def test_inverse_trigonometric_functions_with_wide_vectors():
    program = """
import jax, jax.numpy as jnp, numpy as np, jaxopt_bb as bb
jax.config.update("jax_enable_x64", True)
for dtype in (np.float64, np.float32):
    x = np.linspace(-0.99, 0.99, 256).astype(dtype)
    for fun in (lambda xp, x: xp.arctan(x), lambda xp, x: xp.arctan2(x, x - 0.5),
                lambda xp, x: xp.arcsin(x), lambda xp, x: xp.arccos(x)):
        enclosed, truth = bb.enclose(lambda x: fun(jnp, x)), fun(np, x.astype(np.longdouble))
        for low, high in (enclosed(x, x), jax.jit(jax.vmap(enclosed))(x, x)):
            assert ((np.asarray(low) <= truth) & (truth <= np.asarray(high))).all()
"""
    flags = {"XLA_FLAGS": "--xla_cpu_prefer_vector_width=512"}
    command, root = [sys.executable, "-c", program], Path(__file__).parents[2]
    assert subprocess.run(command, env=os.environ | flags, cwd=root).returncode == 0


def test_the_arctangent_of_a_nan_is_no_candidate():
    result = bb.minimize(lambda x: -jnp.arctan(x[0] ** 1.5), [(-3, 0.1)])
    assert result.certified and result.fun == pytest.approx(-math.atan(0.1**1.5), abs=1e-6)
