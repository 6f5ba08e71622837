import jax
import numpy as np
import scipy.optimize

from jaxopt_bb.branch_bound import curvature
from jaxopt_bb.intervals.interval import Interval

least_of_form = jax.jit(lambda low, high: curvature.least_of_form(Interval(low, high)))
LANES = 200


def test_the_bound_on_a_convex_form_is_valid_and_nearly_exact():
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
    bounds = np.asarray(least_of_form(form, form))
    print(
        np.percentile((bounds / exact)[exact > 1e-12], [1, 10, 25, 50]),
        np.percentile(bounds[exact <= 1e-12], [0, 10, 50]),
    )
    assert np.all(bounds <= exact + 1e-14)
    assert np.mean(bounds >= 0.5 * exact - 1e-9) > 0.9
