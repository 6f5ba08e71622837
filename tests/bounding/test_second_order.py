import itertools
import os
import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_bb as bb
from jaxopt_bb.bounding import second_order as curvature
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.intervals.interval import Interval
from jaxopt_bb.posing import make_problem
from jaxopt_bb.runtime import driver

LANES = 200


@pytest.fixture(autouse=True)
def without_affine_forms(policy):
    """They would prove the fits here before the Hessian is needed."""
    policy(without={"bounds for fits", "affine forms"})


def least_of_form(low, high):
    return curvature.least_of_form(Interval(low, high))


def test_the_bound_on_a_convex_form_is_valid_and_nearly_exact(on_backend):
    rng = np.random.default_rng(0)
    # |A u - b|^2 with a condition number of up to 1e6, and minimizers inside and outside.
    matrices = rng.normal(size=(LANES, 4, 4)) * 10 ** rng.uniform(-3, 0, (LANES, 4, 1))
    targets = np.einsum("lij,lj->li", matrices, rng.normal(size=(LANES, 4)))
    exact = np.array(
        [
            scipy.optimize.lsq_linear(a, b, (-1, 1), method="bvls", tol=1e-15).cost
            for a, b in zip(matrices, targets, strict=True)
        ]
    )
    rows = np.concatenate([matrices, -targets[..., None]], axis=2)
    form = np.einsum("lki,lkj->ijl", rows, rows)
    bounds = np.asarray(on_backend(least_of_form)(form, form))
    assert np.all(bounds <= exact + 1e-14)
    assert np.mean(bounds >= 0.5 * exact - 1e-9) > 0.9


def test_the_bound_holds_for_indefinite_matrices_in_the_interval(on_backend):
    rng = np.random.default_rng(1)
    middle, radius = (m + m.transpose(1, 0, 2) for m in rng.normal(size=(2, 5, 5, LANES)))
    radius = np.abs(radius) * rng.choice([0, 0.01, 1], LANES)
    bounds = np.asarray(on_backend(least_of_form)(middle - radius, middle + radius))
    grid = np.array([(*u, 1) for u in itertools.product(np.linspace(-1, 1, 7), repeat=4)])
    worst = np.einsum("pi,ijl,pj->pl", grid, middle, grid)
    worst -= np.einsum("pi,ijl,pj->pl", np.abs(grid), radius, np.abs(grid))
    assert np.all(np.isfinite(bounds)) and np.all(bounds <= worst.min(axis=0) / 2 + 1e-13)


@jax.custom_jvp
def lying(x):
    return -(x**2)


lying.defjvp(lambda primals, tangents: (lying(primals[0]), 2 * primals[0] * tangents[0]))


@pytest.mark.exhaustive
def test_no_kink_jump_or_false_derivative_hides_below_the_bound(on_backend):
    def fun(x, weights):
        u, v = x
        terms = [
            -jnp.abs(u - v),
            jnp.minimum(u, v**2),
            jnp.floor(u),
            jnp.where(u > v, u * v, 0),
            lying(u) - jax.lax.stop_gradient(v) ** 2,
            jnp.exp(u * v) / (3 + jnp.sin(u)),
        ]
        return u**2 + v**2 + weights @ jnp.stack(terms)

    rng = np.random.default_rng(0)
    low = rng.uniform(-1.5, 1.5, (2, 512))
    high = low + 10 ** rng.uniform(-3, 0, low.shape)
    inside = low + rng.beta(0.4, 0.4, (300, *low.shape)) * (high - low)
    bound = on_backend(curvature.second_order_bounds)
    sample = jax.jit(jax.vmap(jax.vmap(fun, (1, None)), (0, None)))
    for weights in 3 * np.eye(6):
        problem = make_problem(fun, [(-3, 3)] * 2, (weights,))
        bounds = np.asarray(
            bound(problem, model_of(problem.functions), Boxes(low, high, None, None))
        )
        least = np.asarray(sample(inside, weights)).min(axis=0)
        assert np.all(bounds <= least) and np.mean(least - bounds < 1e-2) > 0.5


TIMES = np.linspace(0, 10, 200)
POWERS = np.vander(TIMES, 4)
DATA = POWERS @ [-0.03, 0.5, -2, 1] + np.random.default_rng(0).normal(0, 0.05, 200)


def fit(**options):
    return bb.minimize(
        lambda p, a, y: jnp.sum((a @ p - y) ** 2), [(-5, 5)] * 4, args=(POWERS, DATA), **options
    )


@pytest.mark.exhaustive
def test_a_compiled_search_turns_to_second_order_and_can_be_stopped_meanwhile(
    compiled, policy, monkeypatch, tmp_path
):
    policy(share_before_second_order=1e-4)
    unproved = fit(max_evals=16_000, method=bb.IntervalBB(second_order=False))
    assert unproved.status == bb.Status.MAX_EVALS

    def interrupted_at_once(search, *grown):
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.01)
        return grow(search, *grown)

    grow, path = driver._Search._go_over_to, tmp_path / "fit.npz"
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    with monkeypatch.context() as patch:
        patch.setattr(driver._Search, "_go_over_to", interrupted_at_once)
        stopped = fit(checkpoint=path)
    best, (minimum,) = np.linalg.lstsq(POWERS, DATA)[:2]
    assert stopped.status == bb.Status.INTERRUPTED and stopped.lower_bound <= minimum

    result = fit(checkpoint=path)
    assert result.certified and result.lower_bound <= minimum
    np.testing.assert_allclose(result.x, best, atol=1e-5)


def test_second_order_must_be_a_truth_value():
    with pytest.raises(TypeError, match="second_order"):
        bb.IntervalBB(second_order="yes")
