import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_bb.arrays import bursts
from jaxopt_bb.arrays.branches import branch


@pytest.mark.parametrize("is_rare", [False, True])
@pytest.mark.parametrize("x", [[-1.0, -2.0, -3.0], [-1.0, 4.0, 9.0]])
def test_a_branch_under_vmap_runs_only_if_some_run_takes_it(x, is_rare):
    runs = []

    def root(value, scale):
        def compute():
            jax.debug.callback(lambda: runs.append(1))
            return scale * jnp.sqrt(value)

        return branch(value > 0, compute, value, is_rare=is_rare)

    x = np.array(x)
    found = jax.jit(jax.vmap(root, (0, None)))(x, 2.0)
    np.testing.assert_array_equal(found, np.where(x > 0, 2 * np.sqrt(abs(x)), x))
    jax.effects_barrier()
    assert bool(runs) == (x > 0).any()


@pytest.mark.parametrize("has_branch", [False, True])
def test_a_burst_takes_its_steps_in_every_run(has_branch):
    def counted(most, scale):
        def step(carry):
            count, total = carry
            goes_on = count < most
            term = (
                branch(goes_on, lambda: 2 * scale, 0.0, is_rare=False) if has_branch else 2 * scale
            )
            return count + goes_on.astype(np.int32), total + jnp.where(goes_on, term, 0)

        return bursts.burst(lambda carry: carry[0] < most, step, (np.int32(0), jnp.zeros(2)))

    counts, totals = jax.jit(jax.vmap(counted, (0, None)))(np.int32([0, 5, 99]), np.float64(1.5))
    assert counts.tolist() == [0, 5, bursts.STEPS_OF_A_BURST]
    np.testing.assert_array_equal(totals[:, 0], 3 * np.asarray(counts))
