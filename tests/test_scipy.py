import numpy as np
import pytest
import scipy.optimize

from jaxopt_bb.scipy import minimize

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
    with pytest.raises(TypeError, match="integrality"):
        minimize(np.sum, [(0, 1)], integrality=[True])
