import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxopt_bb.scipy import maximize, minimize

exhaustive = pytest.mark.exhaustive


def test_a_numpy_function_with_the_arguments_of_differential_evolution():
    bounds = scipy.optimize.Bounds([-2, -2], [2, 2])
    result = minimize(
        scipy.optimize.rosen, bounds, maxiter=200, seed=1, strategy="best1bin", polish=True
    )
    assert isinstance(result, scipy.optimize.OptimizeResult) and type(result.x) is np.ndarray
    assert result.success is True and result.nfev <= 201 * 30
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@exhaustive
def test_the_arguments_of_shgo_give_a_list_of_minima():
    right_half = {"type": "ineq", "fun": lambda x: np.tanh(x[0])}
    result = minimize(lambda x, k: np.cos(k * x[0]) + x[0] / 9, ((-5, 4),), (3,), right_half, n=64)
    assert result.xl.shape == (2, 1) and result.funl.tolist() == sorted(result.funl)
    assert result.x == pytest.approx(np.pi / 3, abs=0.02)


@exhaustive
def test_a_traceable_function_is_proved_and_a_callback_can_stop():
    seen = []
    result = minimize(lambda x: (x[0] - 1) ** 2, [(-2, 2)], callback=lambda xk: seen.append(xk))
    assert result.certified and result.lower_bound <= 0 and seen[-1] == result.x
    stopped = minimize(
        lambda x: (x[0] - 1) ** 2, [(-2, 2)], method="ssb", callback=lambda xk, convergence: True
    )
    assert not stopped.success and stopped.nfev < 2000


def test_an_argument_without_a_counterpart_is_refused():
    with pytest.raises(TypeError, match="stepsize"):
        minimize(np.sum, [(0, 1)], stepsize=0.5)


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] - 1) ** 2


def plain_bowl(x):
    return math.hypot(x[0] - 1, x[1] - 1) ** 2


def swallowing(x):
    try:
        return math.log(x[0]) ** 2 + (x[1] - 1) ** 2
    except Exception:
        return 1e10


def by_type(x):
    return bowl(x) + (0 if isinstance(x, np.ndarray) else 7)


@exhaustive
@pytest.mark.parametrize("fun", [swallowing, by_type])
def test_a_function_that_differs_from_its_trace_is_a_black_box(fun):
    calls = []

    def counting(x):
        calls.append(isinstance(x, np.ndarray))
        return fun(x)

    result = minimize(counting, [(0.1, 3), (-2, 2)], maxfev=1500)
    assert not result.certified and result.fun < 1e-6 and sum(calls) == result.nfev <= 1500


@exhaustive
def test_shgos_arguments_keep_the_proof_and_the_local_searchs_constraints():
    local = {"method": "SLSQP", "constraints": [{"type": "ineq", "fun": lambda x: 1 - x.sum()}]}
    result = minimize(func=bowl, bounds=[(-2, 2)] * 2, n=32, minimizer_kwargs=local)
    assert result.certified and result.x == pytest.approx(0.5, abs=1e-3)
    assert result.lower_bound <= 0.5 and result.xl.tolist() == [result.x.tolist()]
    assert result.ignored == ["minimizer_kwargs.method", "n"] and ", n." in result.message


@exhaustive
def test_x0_is_searched_from():
    def needle(x):
        return plain_bowl(x) - 50 * math.exp(-1e6 * math.hypot(x[0] + 1.5, x[1] - 0.25) ** 2)

    result = minimize(needle, [(-2, 2)] * 2, x0=[-1.5001, 0.25], maxfev=1000)
    assert result.fun < -43 and result.nfev <= 1000 and result.ignored == []


@exhaustive
def test_keep_feasible_keeps_the_function_from_infeasible_points():
    seen = []
    below = scipy.optimize.LinearConstraint([[1, 1]], ub=1, keep_feasible=True)
    result = minimize(
        lambda x: seen.append(float(x.sum())) or plain_bowl(x),
        [(-2, 2)] * 2,
        constraints=below,
        maxfev=5000,
    )
    assert max(seen) <= 1 and result.x.sum() <= 1 and result.fun == pytest.approx(0.5, abs=0.01)


@exhaustive
def test_callbacks_gradients_seeds_and_unknown_options():
    seen = []
    with pytest.warns(scipy.optimize.OptimizeWarning, match="max_fev"):
        result = minimize(
            lambda x: (bowl(x), 2 * (x - 1)),
            [(-2, 2)] * 2,
            callback=lambda xk, conv: seen.append(conv),
            options={"max_fev": 5, "jac": True},
            seed=np.random.RandomState(0),
            integrality=[False, False],
        )
    assert result.certified and result.fun <= 1e-6 and seen


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"x0": [1, 2, 3]}, "x0 needs 2"),
        ({"func": bowl}, "one function"),
        ({"tol": -1}, "^tol"),
        ({"atol": -1}, "^atol"),
        ({"maxfev": -1}, "maxfev"),
    ],
)
def test_a_bad_argument_is_named(arguments, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        minimize(bowl, [(-2, 2)] * 2, **arguments)


def two_valleys(x, scale):
    """The least value is 0.01 * scale, in the narrow valley. The wide one has 2 * scale."""
    return scale * jnp.where(abs(x[0] - 2.3456) < 1e-5, 0.01, 2 + (x[0] + 1) ** 2)


@pytest.mark.parametrize(
    ("scale", "tolerance"),
    [
        (1e-5, {"tol": 0.01}),
        (1e-5, {"options": {"f_tol": 0.01}}),
        (1e-12, {"tol": 1e-7}),
    ],
)
def test_tol_is_relative(scale, tolerance):
    result = minimize(two_valleys, [(-3, 3)], (scale,), **tolerance)
    assert result.certified and result.fun == pytest.approx(0.01 * scale, rel=0.02, abs=0)
    assert result.fun - result.lower_bound <= 0.011 * result.fun


def test_a_small_tol_asks_for_more_than_the_default_and_atol_is_absolute():
    result = minimize(lambda x: x[0] ** 4 - x[0] + 1, [(-3, 3)], tol=1e-10)
    assert result.certified and result.fun - result.lower_bound <= 1e-10
    result = minimize(lambda x: x[0] ** 4 - x[0] + 1, [(-3, 3)], tol=1e-10, atol=0.1)
    assert result.certified and 1e-6 < result.fun - result.lower_bound <= 0.1
    assert minimize(bowl, [(-2, 2)] * 2, tol=0.01).certified


@pytest.mark.parametrize("args", [np.array([0.5, 1.0]), [0.5, 1.0], {"a": 0.5, "b": 1}.values()])
def test_args_are_unpacked(args):
    def fun(x, a, b=-1.0):
        return ((x - a) ** 2).sum() + b

    result = minimize(fun, [(-2, 2)] * 2, args)
    assert result.x == pytest.approx(0.5, abs=1e-3) and result.fun == pytest.approx(1, abs=1e-6)


def test_the_other_forms_that_scipy_takes():
    below = scipy.optimize.NonlinearConstraint(lambda x: x[0] + x[1], -np.inf, 1)
    free = scipy.optimize.NonlinearConstraint(lambda x: x[0], -np.inf, np.inf)
    bounds = np.float32([(-2, 2)] * 2)
    for constraints in ({below, free}, {"type": "INEQ", "fun": lambda x: 1 - x.sum()}):
        result = minimize(bowl, bounds, None, constraints, seed=np.random)
        assert result.certified and result.fun == pytest.approx(0.5, abs=1e-6)
        assert result.x.dtype == np.float64 and result.maxcv <= 1e-12


def test_workers_override_vectorized():
    result = minimize(lambda x: x @ x - x[0], [(-2, 2)] * 2, vectorized=True, workers=2)
    assert result.certified and result.fun == pytest.approx(-0.25, abs=1e-6)
    assert result.ignored == ["vectorized", "workers"]


def test_maxcv_is_the_violation_at_the_point():
    on_the_line = scipy.optimize.LinearConstraint([[1, 1]], 1, 1)
    beyond = scipy.optimize.Bounds([3, -np.inf], np.inf)
    result = minimize(bowl, [(-2, 2)] * 2, constraints=[on_the_line, beyond])
    expected = [abs(result.x.sum() - 1), 3 - result.x[0], 0]
    assert not result.success and np.concatenate(result.constr) == pytest.approx(expected)
    assert result.maxcv == result.constr_violation == pytest.approx(max(expected))


def test_a_callback_learns_the_iteration_and_the_convergence():
    seen = []
    result = maximize(
        lambda x: jnp.sin(5 * x[0]) * jnp.cos(3 * x[1] + x[0]) - x @ x / 9,
        [(-4, 4)] * 2,
        callback=lambda intermediate_result: seen.append(intermediate_result),
    )
    assert [report.nit for report in seen] == list(range(1, len(seen) + 1))
    assert result.certified and seen[0].convergence < 1 <= seen[-1].convergence
    assert seen[-1].fun == result.fun and seen[-1].maxcv == 0


@exhaustive
def test_a_list_is_no_success_if_the_proof_finds_the_problem_unbounded():
    def pit(x):
        return jnp.where(abs(x[0] - 0.3456) < 1e-9, -np.inf, (x[0] - 1) ** 2)

    result = minimize(pit, [(-2, 2)], n=8)
    assert not result.success and not result.certified and result.fun == -np.inf


@exhaustive
@pytest.mark.parametrize("settings", [{}, {"n": 8}])
def test_a_function_that_underflows_is_no_success(settings):
    result = maximize(lambda p: p[0] ** 700 * (1 - p[0]) ** 1300, [(0, 1)], maxfev=4000, **settings)
    assert not result.success and not result.certified and "underflow" in result.message
