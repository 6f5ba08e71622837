"""`target` ends any search with success, once its value is good enough."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb
from jaxopt_bb.planning import METHODS

BOX, REACHED = [(-4, 4)] * 2, bb.Status.TARGET_REACHED
exhaustive = pytest.mark.exhaustive


def ripple(x):
    """Its minimum is about -1.89."""
    return jnp.sum(x**2 / 5 + jnp.sin(3 * x)) + x[0] * x[1] / 50


@pytest.mark.parametrize(
    "method",
    [pytest.param(name, marks=() if name == "interval" else exhaustive) for name in METHODS],
)
def test_a_method_stops_at_its_target_and_ignores_one_out_of_reach(method):
    early, whole = (bb.minimize(ripple, BOX, method=method, target=value) for value in (-1.0, -9.0))
    assert early.status == REACHED and early.success and not early.certified
    assert early.fun <= -1 and early.fun == pytest.approx(float(ripple(early.x)))
    assert early.lower_bound <= whole.fun and early.nfev < whole.nfev and whole.status != REACHED


@exhaustive
@pytest.mark.parametrize("method", ["interval", "ssb"])
def test_each_run_of_a_vmap_has_its_own(method):
    runs = jax.vmap(lambda value: bb.minimize(ripple, BOX, method=method, target=value))
    found = runs(jnp.array([-1.0, -9.0]))
    assert (found.status == REACHED).tolist() == [True, False] and found.nfev[0] < found.nfev[1]


@pytest.mark.on_host
def test_a_maximum_a_model_and_a_black_box():
    highest = bb.maximize(lambda x: -ripple(x), BOX, target=1)
    assert highest.status == REACHED and 1 <= highest.fun <= highest.upper_bound
    outside = bb.Constraint(lambda x: x @ x, lower=4)
    limited = bb.minimize(ripple, BOX, constraints=outside, target=0.5)
    assert limited.success and limited.fun <= 0.5 and limited.x @ limited.x >= 4 - 1e-8
    sampled = bb.minimize(bb.blackbox(lambda x: np.hypot(*x)), BOX, target=0.5)
    assert sampled.status == REACHED and sampled.fun <= 0.5 and sampled.nfev < 500


@pytest.mark.on_host
def test_a_checkpoint_goes_on_past_the_target(tmp_path):
    early = bb.minimize(ripple, BOX, target=-1, checkpoint=tmp_path / "search.npz")
    whole = bb.minimize(ripple, BOX, checkpoint=tmp_path / "search.npz")
    assert early.status == REACHED and whole.certified and whole.nodes > early.nodes


@pytest.mark.on_host
def test_no_value_meets_even_an_infinite_target():
    result = bb.minimize(lambda x: jnp.sqrt(x[0]), [(-2, -1)], target=np.inf)
    assert result.status == bb.Status.NO_FINITE_VALUE


@pytest.mark.parametrize("target", ["low", [1.0, 2.0], np.nan, True])
def test_a_target_must_be_one_number(target):
    with pytest.raises((TypeError, ValueError), match="target must be"):
        bb.minimize(ripple, BOX, target=target)
