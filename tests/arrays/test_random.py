import jax
import numpy as np
import pytest

from jaxopt_bb.arrays import random
from jaxopt_bb.arrays.host import on_host


@pytest.mark.parametrize("dtype", [np.dtype(np.float32), np.dtype(np.float64)])
def test_numpy_draws_what_jax_draws(dtype):
    def draws(key):
        key = random.fold_in(key, np.uint32(4_000_000_000))
        return random.uniform(key, (3, 7), dtype), random.normal(key, (50, 2), dtype)

    key = jax.random.key(2**40 + 5)
    uniform, normal = jax.jit(draws)(key)
    with on_host():
        own_uniform, own_normal = draws(random.key_for_host(key))
    assert own_uniform.dtype == own_normal.dtype == dtype
    np.testing.assert_array_equal(own_uniform, uniform)
    np.testing.assert_allclose(own_normal, normal, atol=1000 * np.finfo(dtype).eps)


def test_a_seed_gives_jaxs_key_and_other_generators_stay_with_jax():
    assert all(random.key_of(seed) == jax.random.key(seed) for seed in (0, 7, -1, 2**40 + 5))
    assert random.key_for_host(jax.random.key(0, impl="rbg")) is None
