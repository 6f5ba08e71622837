import jax
import numpy as np
import pytest

from jaxopt_bb.arrays import random
from jaxopt_bb.arrays.host import on_host


@pytest.mark.parametrize("dtype", [np.dtype(np.float32), np.dtype(np.float64)])
def test_both_backends_draw_what_jax_draws(dtype):
    def draws(key, module=random):
        key = module.fold_in(key, np.uint32(4_000_000_000))
        return module.uniform(key, (30, 7), dtype), module.normal(key, (50, 2), dtype)

    key = jax.random.key(2**40 + 5)
    uniform, normal = jax.jit(lambda own: draws(own, jax.random))(key)
    with on_host():
        by_numpy = draws(random.key_for_host(key))
    for own_uniform, own_normal in (by_numpy, jax.jit(draws)(key)):
        assert own_uniform.dtype == own_normal.dtype == dtype
        np.testing.assert_array_equal(own_uniform, uniform)
        np.testing.assert_allclose(own_normal, normal, atol=1000 * np.finfo(dtype).eps)


def test_a_seed_gives_jaxs_key_and_other_generators_stay_with_jax():
    assert all(random.key_of(seed) == jax.random.key(seed) for seed in (0, 7, -1, 2**40 + 5))
    other, dtype = jax.random.key(0, impl="rbg"), np.dtype(float)
    assert random.key_for_host(other) is None
    np.testing.assert_array_equal(
        random.uniform(random.fold_in(other, 3), (2, 3), dtype),
        jax.random.uniform(jax.random.fold_in(other, 3), (2, 3), dtype),
    )
