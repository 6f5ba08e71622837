"""A search keeps its limits wherever they fall. The clock here ticks when it is looked at."""

import threading
from fractions import Fraction

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import jaxopt_bb as bb
from experiments.benchmarks import limit_cases
from experiments.fuzz.limits import ticking
from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.graph.evaluation.enclosure import SLOPES
from jaxopt_bb.graph.lowering.pieces import in_pieces
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.posing import make_problem
from jaxopt_bb.runtime import compiler, memory
from jaxopt_bb.search import facts
from problems import constrained, madsen

pytestmark = pytest.mark.on_host
HANSEN, HS71 = madsen.PROBLEMS["hansen"], constrained.PROBLEMS["hs71"]
LIMIT = bb.Status.TIME_LIMIT


@pytest.mark.parametrize("case", [HANSEN, HS71], ids=["plain", "constrained"])
def test_slices_that_end_anywhere_keep_a_valid_bound_and_add_up_to_a_proof(case, tmp_path):
    call = {"constraints": getattr(case, "constraints", ()), "checkpoint": tmp_path / "search.npz"}
    for tick in (0.5, 0.02, 0.003, 0.002):
        with ticking(tick):
            result = bb.minimize(case.fun, case.bounds, **call, time_limit=1)
        assert result.status == LIMIT or (result.certified and tick < 0.01)
        assert result.lower_bound <= case.minimum <= result.fun + 1e-6
    assert result.nodes > 0
    result = bb.minimize(case.fun, case.bounds, **call)
    assert result.certified and result.fun == pytest.approx(case.minimum, abs=1e-5)


def test_a_long_loop_has_a_point_and_a_bound_before_its_first_step():
    with ticking(4e-5):
        result = limit_cases.simulator(40)(time_limit=0.2)
    assert (
        result.status == LIMIT
        and result.nodes == 0
        and 0 == result.lower_bound < result.fun < np.inf
    )
    assert result.statistics["first look"].achieved["better points"] == 1


def test_local_searches_take_over_when_time_runs_short(policy):
    policy(share_before_multistart=0)
    result = bb.minimize(HANSEN.fun, HANSEN.bounds, time_limit=600, max_evals=3000)
    assert result.statistics["multistart"].calls and result.nfev <= 3000
    assert result.fun == pytest.approx(HANSEN.minimum)
    assert "multistart" not in bb.minimize(HANSEN.fun, HANSEN.bounds).statistics


def test_they_do_so_under_constraints_if_the_gap_has_stalled(policy):
    policy(share_before_multistart=0, gap_of_a_stall=0, without={"relaxations", "decomposition"})
    call = {"constraints": HS71.constraints, "time_limit": 600, "max_evals": 4000}
    result = bb.minimize(HS71.fun, HS71.bounds, **call)
    assert result.statistics["penalty"].work > 0 and result.nfev <= 4000
    assert result.lower_bound <= HS71.minimum + 1e-6 and result.fun == pytest.approx(HS71.minimum)


@pytest.fixture
def stalled_compiler(monkeypatch):
    """No compilation ends before the test does, and then it fails, so that none is kept."""
    has_ended = threading.Event()

    def stall(*_):
        has_ended.wait()
        raise RuntimeError

    monkeypatch.setattr(compiler.Compilation, "_timed", stall)
    yield
    has_ended.set()


def test_a_search_goes_on_while_it_is_compiled_and_does_not_wait(policy, stalled_compiler):
    policy(patience=1e4, patience_per_group=0, without={"relaxations", "multistart"})
    result = bb.minimize(HANSEN.fun, HANSEN.bounds, time_limit=600)
    assert result.certified and result.statistics["compiling"].achieved == {"not waited for": 2}


@pytest.mark.parametrize("method", ["ssb", "multistart"])
def test_a_method_that_is_not_compiled_in_time_still_gives_a_point(stalled_compiler, method):
    inside = [bb.Constraint(lambda x: x[0], lower=1)] * (method == "multistart")
    call = {"method": method, "constraints": inside, "time_limit": 0.01, "max_evals": 9}
    result = bb.maximize(HANSEN.fun, HANSEN.bounds, **call)
    assert result.status == LIMIT and result.nfev == 9 and "not begun" in result.message
    assert result.fun == pytest.approx(float(HANSEN.fun(result.x))) and result.upper_bound == np.inf
    assert not inside or result.x[0] >= 1


def test_lists_that_are_not_planned_in_time_are_empty():
    with ticking(1):
        roots = bb.find_roots(lambda x: jnp.cos(x) ** 3 - x, [(0, 2)] * 2, time_limit=1)
        minima = bb.find_minima(lambda x: jnp.cos(x[0]) ** 5, [(0, 2)], time_limit=1)
    assert roots.status == minima.status == LIMIT and roots.count == minima.count == 0
    assert roots.fun.shape == roots.x.shape == (1024, 2) and "before any entry" in repr(minima)


def test_repeated_squares_do_not_outgrow_exact_fractions():
    result = limit_cases.repeated_squares(30)()
    assert result.certified and result.lower_bound <= 0 <= result.fun < 1e-6


@pytest.mark.parametrize("factor", [0.9, -0.9])
def test_nor_do_repeated_products(factor):
    def fun(x):
        y = x[0]
        for _ in range(24):
            y = factor * y * y
        return y + jnp.sin(5 * x[1]) * x[0]

    result = bb.minimize(fun, [(0, 1), (0, 2)], integrality=[False, True])
    assert result.certified and result.lower_bound <= np.sin(5) == pytest.approx(result.fun)


def test_a_constraint_without_entries_constrains_nothing():
    result = bb.minimize(lambda x: jnp.cos(x[0]), [(0, 4)], constraints=bb.Constraint(jnp.diff, 0))
    assert result.certified and result.fun == pytest.approx(-1)


def test_presolve_and_relaxations_do_not_end_with_the_dense_local_solver(policy):
    policy(without={"boxes"})
    result = limit_cases.knapsack(501)(max_evals=12)
    assert result.statistics["relaxations"].calls and result.statistics.presolved.integers == 501
    assert 1.05 * result.fun < result.lower_bound <= result.fun


def test_a_model_whose_jacobian_would_not_fit_gets_a_point_and_a_bound():
    result = limit_cases.long_chain(2000)(memory_limit=1e8)
    x = np.asarray(result.x)
    assert result.status == bb.Status.MEMORY_LIMIT and -4000 < result.lower_bound < result.fun < 0
    assert (x[:-1] * x[1:] <= 0.5).all() and x.sum() <= 1200


TIMES = np.linspace(0, 1, 11)
SUMS = {
    "residuals": lambda x, t: jnp.mean(jnp.where(t > 0.3, x[0] * t - jnp.exp(x[1] * t), x[1]) ** 2),
    "matrix": lambda x, t: jnp.linalg.norm(jnp.vander(t, 2) @ x - t),
    "rows": lambda x, t: jnp.sum(jnp.abs(x[:, None] - t).sum(axis=0) * t) + t @ jnp.sin(x[0] * t),
    "used whole too": lambda x, t: (lambda r: r @ r / jnp.max(r) + r[3])(jnp.exp(x[0] * t + x[1])),
}


@pytest.mark.parametrize("name", SUMS)
def test_a_sum_in_pieces_is_the_same_function(name):
    x = np.array([0.7, -1.3])
    closed = in_pieces(jax.make_jaxpr(lambda t, x: SUMS[name](x, t))(TIMES, x), 4)
    assert "scan" in {eqn.primitive.name for eqn in closed.eqns}
    (value,) = jax.jit(jax.extend.core.jaxpr_as_fun(closed))(TIMES, x)
    assert value == pytest.approx(float(jax.jit(SUMS[name])(x, TIMES)), rel=1e-14)


def test_long_data_are_bounded_in_pieces_and_give_the_same_proof():
    data = np.random.default_rng(0).integers(0, 1000, 30_001) / 8
    mean = sum(map(Fraction, data)) / data.size
    variance = sum((Fraction(value) - mean) ** 2 for value in data) / data.size
    call = (lambda x: jnp.mean(((x[0] - data) * 2) ** 2 / 4), [(0, 125)])
    result = bb.minimize(*call, memory_limit=1e6, rtol=1e-6)
    assert result.certified and float(result.lower_bound) <= variance <= float(result.fun) * (
        1 + 1e-12
    )
    assert result.statistics["lowering"].work < 3 * data.size


def test_lanes_that_would_not_fit_at_once_are_enclosed_alike():
    data = np.linspace(-1, 1, 5000)
    problem = make_problem(lambda x: jnp.sum(jnp.sqrt(x[0] + data) * x[1]), [(0, 3)] * 2)
    function = model_of(problem.functions).objective
    low = np.random.default_rng(0).uniform(0, 2, (2, 40))
    with on_host():
        whole = function.slopes(low, low + 0.5), function.computed_slopes(low + 1)
        token = memory.in_force.set(1)
        assert 40 * 64 * function.schedule(SLOPES).rows > memory.on_host()
        shared = function.slopes(low, low + 0.5), function.computed_slopes(low + 1)
        memory.in_force.reset(token)
    for one, other in zip(*map(jax.tree.leaves, (whole, shared)), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-12)


def test_blas_has_one_thread_during_a_large_search_and_its_own_afterwards():
    def threads():
        return {
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] == "blas"
        }

    seen = []
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        limit_cases.long_chain(50)(progress=lambda _: seen.append(threads()))
        assert seen[-1] == {1} and threads() == before


def test_parts_that_were_saved_in_pieces_are_not_taken_for_those_of_the_whole_graph(tmp_path):
    """In pieces, the constant terms lie inside the first part."""
    t = np.random.default_rng(0).uniform(1, 1.2, 10_000)

    def fun(x):
        waves = jnp.sin(t * x[0]) * x[1] + jnp.cos(t + x[1]) * jnp.sin(t - 2 * x[0])
        return jnp.sum(waves / t.size + t / t.size) + jnp.sum(jnp.sin(3 * x[2:]) * x[2:])

    call = {"bounds": [(4, 5), (1, 2)] + [(-2, 2)] * 9, "checkpoint": tmp_path / "search.npz"}
    first = bb.minimize(fun, **call, memory_limit=3e7, max_evals=40)
    second = bb.minimize(fun, **call, max_evals=80)
    assert "decomposition" in first.statistics and "decomposition" in second.statistics
    assert second.status == bb.Status.MAX_EVALS and second.lower_bound < second.fun


def test_a_limit_that_leaves_no_room_for_a_box_says_so_and_keeps_the_checkpoint(
    monkeypatch, tmp_path
):
    def solve(**options):
        return bb.minimize(HS71.fun, HS71.bounds, constraints=HS71.constraints, **options)

    path = tmp_path / "search.npz"
    first = solve(checkpoint=path, max_evals=400)
    with monkeypatch.context() as patch:
        patch.setattr(facts, "_BYTES_PER_SLOPE", 10**9)
        for result in (solve(), solve(checkpoint=path)):
            assert result.status == bb.Status.MEMORY_LIMIT and "Jacobian" in result.message
    assert solve(checkpoint=path, max_evals=1).lower_bound == pytest.approx(
        float(first.lower_bound)
    )


def test_a_search_that_cannot_begin_in_time_has_the_point_of_its_checkpoint(tmp_path):
    path = tmp_path / "search.npz"
    first, before = bb.minimize(HANSEN.fun, HANSEN.bounds, checkpoint=path), path.read_bytes()
    with ticking(1):
        again = bb.minimize(HANSEN.fun, HANSEN.bounds, checkpoint=path, time_limit=1)
    assert again.status == LIMIT and again.fun == pytest.approx(float(first.fun))
    assert path.read_bytes() == before


def test_a_function_that_cannot_be_lowered_in_pieces_is_lowered_whole(monkeypatch):
    monkeypatch.setattr("jaxopt_bb.graph.model.MOST_NODES", 700)
    t = np.linspace(1, 2, 100)
    low, high = bb.enclose(lambda x: jnp.sum(jnp.copysign(x * t, x - t) ** 2 + t))(3.0, 4.0)
    assert low == pytest.approx(np.sum(9 * t**2 + t)) and high == pytest.approx(
        np.sum(16 * t**2 + t)
    )
