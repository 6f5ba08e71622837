"""The units of the objective and of the constraints, and the width of the bounds, do not matter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb

exhaustive = pytest.mark.exhaustive
SCALES = pytest.mark.parametrize("scale", [1e-12, 1e-8, 1.0, 1e12])


def eggholder(x, scale):
    u, v = x[0], x[1] + 47
    return -scale * (v * jnp.sin(jnp.sqrt(abs(u / 2 + v))) + u * jnp.sin(jnp.sqrt(abs(u - v))))


def wells(x, scale, centre=1.0):
    return scale * (x[0] ** 2 - centre**2) ** 2


def listed(minima):
    return np.sort(minima.x[: minima.count, 0])


@exhaustive
@SCALES
def test_the_same_minimizer(scale):
    result = bb.minimize(eggholder, [(-512, 512)] * 2, args=(scale,))
    assert result.certified and result.x.tolist() == pytest.approx([512, 404.2318], abs=0.1)


@exhaustive
def test_a_fit_of_two_low_peaks():
    def peaks(x):
        heights = np.array([2e-4, 1e-4])
        return jnp.exp(-(((np.linspace(0, 10, 200)[:, None] - x) / 0.05) ** 2)) @ heights

    data = peaks(np.array([7.3, 2.1]))
    result = bb.minimize(lambda x: jnp.sum((peaks(x) - data) ** 2), [(0, 10)] * 2)
    assert result.certified and result.x.tolist() == pytest.approx([7.3, 2.1], abs=1e-3)


@exhaustive
@SCALES
@pytest.mark.parametrize(("reach", "centre"), [(10, 1.0), (1e5, 1.0), (1e9, 1.0), (1, 1e-5)])
def test_the_same_proved_list(scale, reach, centre):
    minima = bb.find_minima(wells, [(-reach, reach)], args=(scale, centre), only_global=True)
    assert minima.certified and listed(minima) == pytest.approx([-centre, centre], rel=1e-3)


@exhaustive
@SCALES
@pytest.mark.parametrize("method", ["interval", "multistart"])
def test_a_local_minimum_is_never_listed_as_global(method, scale):
    def fun(x, scale):
        return scale * (jnp.cos(x[0]) + (x[0] ** 2 - np.pi**2) ** 2 * 1e-6 + 1)

    minima = bb.find_minima(fun, [(-11, 11)], args=(scale,), only_global=True, method=method)
    assert listed(minima) == pytest.approx([-np.pi, np.pi], abs=1e-4)


@exhaustive
@SCALES
def test_the_same_verdict_on_a_constraint(scale):
    def solve(least):
        above = bb.Constraint(lambda x, scale: scale * x[0], lower=least * scale)
        return bb.minimize(lambda x, _: x[0], [(0, 1)], args=(scale,), constraints=above)

    assert solve(5.0).status == bb.Status.INFEASIBLE
    assert solve(0.3).certified and solve(0.3).x[0] == pytest.approx(0.3, abs=1e-6)


@exhaustive
@SCALES
@pytest.mark.parametrize("scaled", ["objective", "constraint"])
@pytest.mark.parametrize("method", ["interval", "multistart"])
def test_the_same_list_on_a_circle(method, scaled, scale):
    a, b = (scale, 1.0) if scaled == "objective" else (1.0, scale)
    circle = bb.Constraint(lambda x, a, b: b * (x @ x - 2), 0, 0)
    call = {"args": (a, b), "constraints": circle, "only_global": True, "method": method}
    minima = bb.find_minima(lambda x, a, b: a * x[0] * x[1], [(-3, 3)] * 2, **call)
    assert minima.success and listed(minima) == pytest.approx([-1, 1], abs=1e-4)


@exhaustive
def test_tol_is_absolute_and_rtol_is_relative():
    def gap(scale, **tolerances):
        result = bb.minimize(eggholder, [(-512, 512)] * 2, args=(scale,), **tolerances)
        assert result.certified
        return float(result.fun - result.lower_bound)

    assert gap(1e-10) <= 1e-12 < gap(1e-10, tol=1e-6) <= 1e-6
    assert 1e3 < gap(1e6, rtol=1e-3) <= 960e3 and gap(1e-10, tol=0, rtol=1e-9) <= 1e-16


@exhaustive
def test_each_lane_has_its_own_units():
    solve = jax.vmap(lambda scale: bb.minimize(eggholder, [(-512, 512)] * 2, args=(scale,)))
    results = solve(np.array([1e-12, 1]))
    assert results.certified.all() and np.allclose(results.x[:, 0], 512)


@pytest.mark.parametrize(
    "bad", [{"rtol": -1}, {"feasibility_tol": 0}, {"tol": 0}, {"memory_limit": np.nan}]
)
def test_a_bad_tolerance_or_limit_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        bb.minimize(lambda x: x[0], [(0, 1)], **bad)
