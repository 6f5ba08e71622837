"""JAX's public functions: each is enclosed or refused, as the manual says."""

from pathlib import Path

import jax
import numpy as np
import pytest

from experiments import coverage

MANUAL = (Path(__file__).parents[2] / "docs" / "guarantees.md").read_text()
# In any version of JAX. The manual's table is for one version.
ESSENTIAL = {
    "jax.numpy": "interp searchsorted argmax argsort convolve sinc i0 logaddexp",
    "jax.numpy.linalg": "solve cholesky inv det slogdet norm",
    "jax.numpy.fft": "fft ifft rfft",
    "jax.nn": "softplus softmax log_softmax logsumexp gelu",
    "jax.scipy.special": "gamma digamma betaln betainc gammainc ndtr log_ndtr erfinv i0 entr",
    "jax.scipy.stats": "norm.logcdf gamma.logpdf gamma.cdf beta.logpdf t.logpdf nbinom.logpmf",
    "jax.scipy.linalg": "cholesky solve solve_triangular",
}


@pytest.mark.parametrize(
    "module",
    [
        own if own == "jax.numpy.linalg" else pytest.param(own, marks=pytest.mark.exhaustive)
        for own in coverage.MODULES
    ],
)
def test_public_functions_are_enclosed_as_the_manual_says(module):
    is_enclosed = {}
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        for call in coverage.calls(module):
            ends = coverage.enclosure(call, 1e-7)
            is_enclosed[call.name] = ends is not None
            if ends is not None:
                (low, high), value = ends, np.asarray(jax.jit(call.fun)(coverage.POINT))
                low, high, value = (own[np.isfinite(value)] for own in (low, high, value))
                assert ((low <= value + 1e-12) & (value <= high + 1e-12)).all(), call.name
                if call.name in ESSENTIAL[module].split():
                    assert (high - low < 1e-3).all() or call.name == "searchsorted", call.name
    assert all(is_enclosed[name] for name in ESSENTIAL[module].split())
    if f"With JAX {jax.__version__}" in MANUAL:
        assert f"| {' | '.join(coverage.row(module, is_enclosed).values())} |" in MANUAL
