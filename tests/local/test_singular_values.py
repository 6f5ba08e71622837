import jax
import numpy as np
import pytest

from jaxopt_bb.arrays import placement
from jaxopt_bb.local.singular_values import decomposed


@pytest.mark.parametrize("columns", [1, 2, 3, 7])
def test_rotations_find_what_lapack_finds(columns, monkeypatch):
    monkeypatch.setattr(placement, "on_cpu", lambda: False)
    matrices = np.random.default_rng(0).normal(size=(6, 11, columns)) * 10.0 ** -np.arange(columns)
    matrices[0, :, 0], matrices[1, :, -1] = 0, matrices[1, :, 0]
    left, values, right = jax.jit(lambda own: decomposed(own))(matrices)
    expected = np.linalg.svd(matrices, compute_uv=False)
    np.testing.assert_allclose(-np.sort(-values), expected, atol=1e-13)
    np.testing.assert_allclose(left * values[:, None] @ right, matrices, atol=1e-13)
    np.testing.assert_allclose(right @ right.swapaxes(1, 2), [np.eye(columns)] * 6, atol=1e-13)
