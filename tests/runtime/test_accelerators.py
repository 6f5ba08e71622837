"""What can be shown about a GPU without one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb
from experiments.gpu.comparison import compared
from experiments.gpu.methods import CALLS
from experiments.gpu.settings import as_on_a_gpu, for_a_gpu
from jaxopt_bb.pools.shapes import pool_shape
from jaxopt_bb.runtime import backend
from jaxopt_bb.runtime.archive import Archive, Finds

exhaustive = pytest.mark.exhaustive
BOX = np.array([(-1, 1)] * 2, np.float32)
MATRIX = np.float32([[2, 1], [0, 1], [1, 1]])


def misfit(x, centre):
    return jnp.sum((MATRIX @ jnp.sin(x) - centre) ** 2)


def for_cuda(function, operand):
    with for_a_gpu():
        return jax.export.export(jax.jit(function), platforms=["cuda"])(operand).mlir_module()


@exhaustive
@pytest.mark.parametrize("name", CALLS)
def test_every_method_lowers_for_cuda_without_the_host_or_a_large_constant(name):
    module = for_cuda(jax.vmap(CALLS[name]), np.zeros(3))
    assert "stablehlo.while" in module and "callback" not in module
    assert len(module) < 4e6


@exhaustive
@pytest.mark.parametrize(
    "options",
    [
        {"method": bb.IntervalBB(second_order=True)},
        {"constraints": bb.Constraint(lambda x: x @ x, upper=0.5), "method": "multistart"},
    ],
)
def test_no_matrix_product_on_a_gpu_loses_bits(options):
    def solution(centre):
        return bb.minimize(misfit, BOX, args=(centre,), **options).x.sum()

    # Around a `jit`, the rules for `vmap` and `grad` run after `minimize` has returned.
    module = for_cuda(jax.vmap(jax.grad(jax.jit(solution))), np.zeros(3, np.float32))
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@exhaustive
def test_a_checkpoint_moves_between_a_cpu_and_a_gpu(tmp_path):
    def solve(**options):
        return bb.minimize(misfit, BOX, args=(-0.3,), checkpoint=tmp_path / "fit.npz", **options)

    begun = solve(max_evals=2)
    with as_on_a_gpu():
        ended = solve()
    assert not begun.certified and ended.certified and ended.nfev > begun.nfev


@exhaustive
@pytest.mark.parametrize(
    ("name", "count"),
    [("interval", 0), ("simplicial, given constant", 0), ("all roots", 0), ("interval", 5)],
)
def test_a_gpus_real_batches_give_the_cpus_results(name, count):
    row = compared(name, count, simulate=True)
    assert row["agrees"] and row["proved"] == max(count, 1)


def test_a_gpus_batch_is_wide_unless_memory_or_its_work_narrow_it():
    def batch(memory, working_bytes=1000):
        with for_a_gpu(memory):
            sizes = {"depth": 160, "record_bytes": 104, "working_bytes": working_bytes}
            return pool_shape(None, None, None, cpu_batch=256, **sizes).batch

    assert batch(2**35) == 2**17 and batch(2**30) == 2**13 and batch(2**35, 2**16) == 2**13


def test_a_wide_batch_of_finds_is_merged_as_a_narrow_one_is():
    rng, lanes = np.random.default_rng(0), 2500
    x = rng.integers(0, 5, (2, lanes)) + rng.uniform(0, 1e-3, (2, lanes))
    fun = np.where(rng.random(lanes) < 0.9, rng.random(lanes), np.inf)
    finds, none = Finds(x, fun, x, x, fun, np.zeros((3, lanes), int)), np.full(32, np.inf)
    empty = Archive(Finds(*(field[..., :32] for field in finds))._replace(fun=none), none[0])
    merged = jax.jit(Archive.add)(empty, finds, np.full(2, 0.01))
    cells = 5 * np.floor(x[0]) + np.floor(x[1])
    least = sorted(fun[cells == cell].min() for cell in range(25))
    assert np.sort(merged.entries.fun)[: merged.count].tolist() == least


def bowl(x, centre):
    return ((x - centre) ** 2).sum()


def on_the_bowl(name, centre):
    if name == "cg":
        return bb.minimize_local(bowl, np.zeros(2), args=(centre,))
    method = bb.SimplicialBB(6) if name == "lipschitz" else name
    return bb.minimize(bowl, [(-1, 1)] * 2, args=(centre,), method=method)


@exhaustive
def test_simplices_share_a_batch_as_on_a_gpu():
    with for_a_gpu():
        assert backend.compiler_options() == {} and backend.batch_size(512) == 2**15
    with as_on_a_gpu():
        results = jax.vmap(lambda c: on_the_bowl("lipschitz", c))(np.array([0.3, -0.7, 2.0]))
    assert results.certified.all() and np.all(results.lower_bound <= np.array([0.0, 0, 2]))
    np.testing.assert_allclose(results.x[:, 0], [0.3, -0.7, 1], atol=0.05)


@pytest.mark.parametrize(
    "name",
    [
        "cg",
        *(
            pytest.param(name, marks=exhaustive)
            for name in ("lipschitz", "interval", "multistart", "ssb")
        ),
    ],
)
def test_the_loops_make_no_implicit_transfer(name):
    centre = jax.device_put(0.25)
    on_the_bowl(name, centre)
    with jax.transfer_guard("disallow"):
        result = on_the_bowl(name, centre)
    assert result.fun < 1e-2
