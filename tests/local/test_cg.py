import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_bb as bb
from experiments.papers import sfr as tables
from jaxopt_bb.local import conjugacy
from problems import sfr
from problems.common import rosenbrock


@pytest.mark.parametrize(("rule", "margin"), [("fr", 2), ("sfr", 5)])
@pytest.mark.parametrize("n", [100, pytest.param(1000, marks=pytest.mark.exhaustive)])
def test_iterations_match_the_paper(rule, margin, n):
    for index in (0, 1, 4):
        result = tables.solve(index, n, rule)
        printed = [int(count) for count in tables.PAPER[n, rule].split()[index].split("/")]
        assert result.success and abs(result.nit - printed[0]) <= margin
        if rule == "fr" and n == 100:
            assert [result.nit, result.nfev, result.nls] == printed


def products(old, direction, new, step):
    pairs = [(new, new), (new, old), (old, old), (new, direction), (old, direction)]
    values = [*(a @ b for a, b in pairs), np.linalg.norm(direction), step]
    return conjugacy.Products(*map(jnp.asarray, values))


def test_the_descent_theorem_is_false_and_the_safeguard_holds():
    hessian, old = np.array([[0.5, -0.6], [-0.6, 1]]), np.array([1.0, 0])
    new = old - hessian @ old
    # Its hypotheses: both strong Wolfe conditions at step 1, and y.g' > 0.
    assert -old @ old + old @ hessian @ old / 2 <= -1e-3 * (old @ old)
    assert abs(new @ old) <= 0.9 * (old @ old) and (new - old) @ new > 0
    p = products(old, -old, new, 1.0)
    unclipped = -conjugacy.spectral_gamma(p) * new - (new @ new) * old
    assert new @ unclipped == pytest.approx(0.776, abs=1e-3)
    assert conjugacy.combine("sfr", p, jnp.bool(False)).slope < 0


@pytest.mark.parametrize("rule", conjugacy.BETAS)
def test_directions_follow_their_formulas(rule):
    g, d, h = np.array([[1.0, 0.2, 0], [-1.1, -0.1, 0.3], [-0.05, 0.7, 0.4]])
    y, step = h - g, 0.8
    beta = {
        "hs": y @ h / (y @ d),
        "dy": h @ h / (y @ d),
        "pr": y @ h / (g @ g),
        "hz": (y - d * (y @ y) / (y @ d)) @ h / (y @ d),
    }.get(rule, h @ h / (g @ g))
    gamma = min(1, (beta * y @ d + step * d @ h) / (y @ h)) if rule == "sfr" else 1
    direction = beta * d - gamma * h
    found = conjugacy.combine(rule, products(g, d, h, step), jnp.bool(False))
    np.testing.assert_allclose(found, [gamma, beta, h @ direction, np.linalg.norm(direction)])


@pytest.mark.exhaustive
def test_the_default_converges_after_values_have_sunk_into_rounding():
    problem = sfr.problem("almost_perturbed_quadratic", 100)
    result = bb.minimize_local(lambda x: 1e12 + problem.fun(x), problem.x0)
    assert result.status == bb.Status.CONVERGED
    assert np.linalg.norm(jax.grad(problem.fun)(result.x)) <= 1e-6


def test_bounds_are_kept_and_a_face_is_reached_exactly(counted):
    fun, points = counted(rosenbrock)
    result = bb.minimize_local(fun, [-1.2, 5.0], bounds=[(None, 0.5), (-2, 2)])
    assert result.success and result.x[0] == 0.5 and result.x[1] == pytest.approx(0.25)
    assert len(points) == result.nfev
    assert np.all(np.max(points, axis=0) <= [0.5, 2]) and np.min(points, axis=0)[1] >= -2


@pytest.mark.parametrize("method", [bb.CG(), bb.Optax(optax.lbfgs())], ids=["cg", "lbfgs"])
def test_random_bounded_quadratics_match_scipy(method):
    import scipy.optimize

    def fun(x, matrix, target):
        return jnp.sum((matrix @ x["w"] - target) ** 2)

    for seed in range(20):
        rng = np.random.default_rng(seed)
        matrix, target = rng.normal(size=(12, 8)), 3 * rng.normal(size=12)
        expected = scipy.optimize.lsq_linear(matrix, target, (-0.5, 0.7), method="bvls").x
        start, bounds = {"w": np.zeros(8)}, {"w": (-0.5, 0.7)}
        result = bb.minimize_local(fun, start, args=(matrix, target), bounds=bounds, method=method)
        assert result.success
        np.testing.assert_allclose(result.x["w"], expected, atol=1e-5)


def test_an_optax_optimizer_sees_the_structure_of_x():
    frozen = optax.multi_transform(
        {"move": optax.sgd(0.25), "stay": optax.set_to_zero()}, {"a": "move", "b": "stay"}
    )
    result = bb.minimize_local(
        lambda x: x["a"] ** 2 + x["b"] ** 2, {"a": 1, "b": 2}, method=bb.Optax(frozen), max_steps=30
    )
    assert result.status == bb.Status.MAX_STEPS and result.nit == 30
    assert abs(result.x["a"]) < 1e-7 and result.x["b"] == 2


@pytest.mark.exhaustive
def test_the_directions_chain_with_an_optax_line_search():
    zoom = optax.scale_by_zoom_linesearch(30, curv_rtol=0.1, initial_guess_strategy="one")
    method = bb.Optax(optax.chain(bb.scale_by_cg("sfr"), optax.scale(-1.0), zoom))
    result = bb.minimize_local(lambda x: rosenbrock(jnp.stack(x)), (-1.2, 1.0), method=method)
    assert result.success and result.nit < 100  # steepest descent needs thousands
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_a_while_loop_is_differentiated_forward():
    def fun(x):
        return jax.lax.while_loop(
            lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] ** 2), (0, x[0] - 1)
        )[1]

    result = bb.minimize_local(fun, [3.0], method="cg")
    assert bb.minimize_local(fun, [3.0]).fun < 1e-8
    assert result.success and result.fun < 1e-8 and result.njev == result.nfev


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"x0": [np.nan]}, r"x\[0\]"),
        ({"x0": []}, "empty"),
        ({"bounds": [(0, 1), (0, 1)]}, "must match x0"),
        ({"gtol": -1}, "gtol"),
        ({"max_steps": 0}, "max_steps"),
        ({"method": "bfgs"}, "'cg'"),
        ({"method": optax.adam(0.1)}, "bb.Optax"),
    ],
)
def test_bad_arguments(arguments, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        bb.minimize_local(jnp.sum, **{"x0": [1.0], **arguments})
