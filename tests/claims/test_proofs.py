"""Functions on which a proof could go wrong, each with its true minimum."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb

exhaustive = pytest.mark.exhaustive
TIMES, MEASURED = np.arange(3.0), np.array([1, np.nan, 1])


def proves(result, minimum, tol=1e-6):
    return result.certified and result.lower_bound <= minimum and abs(result.fun - minimum) <= tol


def untaken_root(x):
    u = jnp.abs(x[0])
    return jnp.where(u > 500, jnp.sqrt(u - 500), 0) + u


def fit_with_a_gap(x):
    return jnp.nansum((MEASURED + jnp.abs(x[0]) * (1 + TIMES)) ** 2)


def test_nan_on_an_untaken_branch():
    assert proves(bb.minimize(untaken_root, [(-100, 200)]), 0)


@exhaustive
def test_a_missing_datum_in_the_objective():
    assert proves(bb.minimize(fit_with_a_gap, [(-10, 20)]), 2)


@exhaustive
def test_a_missing_datum_in_a_constraint():
    close = bb.Constraint(fit_with_a_gap, upper=2.01)
    edge = (math.sqrt(64.4) - 8) / 20  # the root of 10 u² + 8 u = 0.01
    assert proves(bb.minimize(lambda x: x[0], [(-10, 20)], constraints=close), -edge + 1e-12)


@exhaustive
def test_a_missing_datum_in_a_list():
    minima = bb.find_minima(fit_with_a_gap, [(-10, 20)], only_global=True)
    assert minima.certified and minima.count == 1 and minima.fun[0] == pytest.approx(2, abs=2e-6)
    assert minima.enclosure.lower[0] <= 0 <= minima.enclosure.upper[0]


@exhaustive
def test_an_index_out_of_range():
    result = bb.minimize(lambda x: x[0] ** 2 + x[1] - 2 * x[jnp.array([2])].sum(), [(-1, 1)] * 2)
    assert proves(result, -1)


@exhaustive
def test_a_mutable_array_gets_no_proof():
    def fun(x):
        total = jax.new_ref(jnp.zeros(()))
        total[...] -= 5 * jnp.exp(-((100 * (x[0] - 0.7)) ** 2))
        return x[0] ** 2 + total[...]

    result = bb.minimize(fun, [(-1, 1)])
    assert result.status == bb.Status.NOT_ENCLOSABLE and "new_ref" in result.message
    assert result.fun == pytest.approx(-4.51, abs=0.01)


@exhaustive
def test_a_function_applied_at_an_index():
    result = bb.minimize(lambda x: jnp.sum((x.at[0].apply(jnp.exp) - 4) ** 2), [(1, 2)] * 2)
    assert proves(result, 4) and result.x[0] == pytest.approx(math.log(4), abs=1e-3)


@exhaustive
def test_nan_among_the_args_of_a_constraint():
    near = bb.Constraint(lambda x, c: jnp.min(jnp.abs(x[0] - c)), upper=0.5)
    centres = (np.array([1, np.nan]),)
    result = bb.minimize(lambda x, c: x[0], [(0, 2)], args=centres, constraints=near)
    assert result.status == bb.Status.INFEASIBLE and result.fun == np.inf


@exhaustive
@pytest.mark.parametrize("method", [None, "simplicial", "intgo"])
def test_a_value_that_is_rounding_error_gets_no_certificate(method):
    def fun(x):
        return (1 - jnp.cos(x[0])) / x[0] ** 2

    result = bb.minimize(fun, [(1e-9, 1e-7)], method=method, max_evals=20_000)
    assert not result.certified and result.lower_bound <= 0.5 and result.fun == fun(result.x)
    if method is None:
        assert result.status == bb.Status.PRECISION and "float64" not in result.message


@exhaustive
def test_a_minimum_at_the_edge_of_the_domain_is_still_proved():
    assert proves(bb.minimize(lambda x: jnp.sqrt(1 - x[0] ** 2) + x[0] / 4, [(-2, 2)]), -0.25)


@exhaustive
def test_a_point_within_the_tolerance_of_a_constraint_does_not_set_the_value():
    def solve(limit, **options):
        flat = bb.Constraint(lambda x: (x[0] - 0.3) ** 2, upper=limit)
        return bb.minimize(lambda x: x[0], [(-1, 1)], constraints=flat, **options)

    # 0.2999 misses the constraint by only 1e-8.
    assert proves(solve(0.0), 0.3)
    just_infeasible = solve(-1e-9)
    assert just_infeasible.status in (bb.Status.NEARLY_FEASIBLE, bb.Status.INFEASIBLE)
    accepted = solve(-1e-9, feasibility_tol=1e-6)
    assert accepted.success and (accepted.x[0] - 0.3) ** 2 <= 1e-6


@exhaustive
def test_where_constraints_touch_their_rounding_counts_against_the_tolerance():
    centres = np.array([-1.0, 1.0])
    discs = bb.Constraint(lambda x: (x[0] - centres) ** 2 + x[1] ** 2, upper=1)

    def solve(slope):
        return bb.minimize(lambda x: slope * x[1], [(-3, 3)] * 2, constraints=discs)

    # The origin alone is feasible, but rounding hides a miss of 3e-8.
    steep = solve(1e4)
    assert proves(solve(1.0), 0) and (proves(steep, 0) or not steep.certified)


@exhaustive
def test_the_pole_of_a_constraint_is_not_listed():
    on_a_root = bb.Constraint(lambda x: jnp.tan(x[0]), 0, 0)
    minima = bb.find_minima(lambda x: 0 * x[0], [(1, 4)], constraints=on_a_root, only_global=True)
    assert minima.count == 1 and minima.x[0, 0] == pytest.approx(math.pi, abs=1e-8)


@exhaustive
@pytest.mark.parametrize("rounded", [np.float32, lambda value: round(value, 4)])
def test_steps_in_a_black_boxs_values_are_not_taken_for_a_minimum(rounded):
    result = bb.minimize_local(bb.blackbox(lambda x: rounded((x[0] - 3) ** 2 + 100)), [0.0])
    assert result.x[0] == pytest.approx(3, abs=0.02)
    assert result.status == bb.Status.NOISY or result.fun == 100


@exhaustive
def test_a_true_plateau_is_no_noise():
    result = bb.minimize_local(bb.blackbox(lambda x: max(abs(x[0]) - 1, 0) ** 2), [1.7])
    assert result.status == bb.Status.CONVERGED and result.fun < 1e-12
