"""What can be shown about a GPU without one."""

import jax
import numpy as np
import optax
import pytest

import jaxopt_bb as bb
from jaxopt_bb.api import METHODS
from jaxopt_bb.arrays import placement
from jaxopt_bb.runtime import backend


def bowl(x, centre):
    return ((x - centre) ** 2).sum()


BOX = [(-1, 1)] * 2
CALLS = {
    **{
        name: lambda c, name=name: bb.minimize(bowl, BOX, args=(c,), method=name)
        for name in METHODS
    },
    "lipschitz": lambda c: bb.minimize(bowl, BOX, args=(c,), method=bb.SimplicialBB(6)),
    "refined": lambda c: bb.minimize(bowl, BOX, args=(c,), method=bb.SSB(refine=True)),
    "only_global": lambda c: bb.find_minima(bowl, BOX, args=(c,), only_global=True, max_minima=4),
    "cg": lambda c: bb.minimize_local(bowl, np.zeros(2), args=(c,)),
    "optax": lambda c: bb.minimize_local(
        bowl, np.zeros(2), args=(c,), method=bb.Optax(optax.lbfgs())
    ),
}


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(placement, "on_cpu", lambda: False)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", CALLS)
def test_every_method_lowers_for_cuda_without_the_host(name, as_on_a_gpu):
    module = jax.export.export(jax.jit(jax.vmap(CALLS[name])), platforms=["cuda"])(
        np.zeros(3)
    ).mlir_module()
    assert "stablehlo.while" in module and "callback" not in module


@pytest.mark.exhaustive
def test_lanes_in_lockstep_as_on_a_gpu(as_on_a_gpu):
    assert backend.compiler_options() == {} and backend.batch_size(512) == 2**15
    centres = np.array([0.3, -0.7, 2.0])
    results = jax.vmap(CALLS["lipschitz"])(centres)
    assert results.certified.all() and np.all(results.lower_bound <= np.array([0.0, 0, 2]))
    np.testing.assert_allclose(results.x[:, 0], [0.3, -0.7, 1], atol=0.05)


def test_batches_shrink_to_fit_the_memory(as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(backend, "device_memory", lambda: 2**30)
    assert backend.batch_size(512, bytes_per_lane=2**15) == 2**12


@pytest.mark.parametrize(
    "name",
    [
        "cg",
        *(
            pytest.param(n, marks=pytest.mark.exhaustive)
            for n in ("lipschitz", "interval", "multistart", "ssb")
        ),
    ],
)
def test_the_loops_make_no_implicit_transfer(name):
    centre = jax.device_put(0.25)
    CALLS[name](centre)
    with jax.transfer_guard("disallow"):
        result = CALLS[name](centre)
    assert result.fun < 1e-2
