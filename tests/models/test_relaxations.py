"""What the relaxations prove that cheap boxes could not, and the race between the two."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import jaxopt_bb as bb
from problems import constrained

RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(24, 12)), RNG.normal(size=24), RNG.normal(size=12)
Q, FREE = A.T @ A, [(None, None)] * 12
SIMPLEX = bb.Constraint(jnp.sum, 1, 1)
SHARES = np.arange(1, 7) / 21


def by_bfgs(fun):
    return scipy.optimize.minimize(fun, np.zeros(12), tol=1e-9).fun


def chebyshev():
    rows = np.block([[A[:, :4], -np.ones((24, 1))], [-A[:, :4], -np.ones((24, 1))]])
    return scipy.optimize.linprog(np.eye(5)[4], rows, np.append(B, -B), bounds=(None, None)).fun


CONVEX = {
    "quadratic": (lambda x: x @ Q @ x + C @ x, FREE, (), lambda: -C @ np.linalg.solve(Q, C) / 4),
    "least squares": (
        lambda x: ((A @ x - B) ** 2).sum(),
        FREE,
        (),
        lambda: np.linalg.lstsq(A, B)[1][0],
    ),
    "largest residual": (lambda x: abs(A[:, :4] @ x - B).max(), FREE[:4], (), chebyshev),
    "ball": (
        lambda x: C @ x,
        FREE,
        bb.Constraint(jnp.linalg.norm, upper=1),
        lambda: -np.linalg.norm(C),
    ),
    "entropy": (
        lambda x: (x * jnp.log(x)).sum() + C @ x,
        [(1e-9, 1)] * 12,
        SIMPLEX,
        lambda: -scipy.special.logsumexp(-C),
    ),
    "geometric mean": (
        lambda x: -(x**SHARES).prod(),
        [(1e-3, 1)] * 6,
        SIMPLEX,
        lambda: -(SHARES**SHARES).prod(),
    ),
    "logsumexp": (
        lambda x: jax.nn.logsumexp(A @ x + B) + x @ x,
        FREE,
        (),
        lambda: by_bfgs(lambda x: scipy.special.logsumexp(A @ x + B) + x @ x),
    ),
    "logistic loss on a plain box": (
        lambda x: jax.nn.softplus(A @ x + B).sum() + x @ x,
        [(-9, 9)] * 12,
        (),
        lambda: by_bfgs(lambda x: np.logaddexp(A @ x + B, 0).sum() + x @ x),
    ),
}


@pytest.mark.parametrize("name", CONVEX)
def test_a_convex_model_is_proved_at_its_root(name, compilations):
    fun, bounds, constraints, minimum = CONVEX[name]
    result = jax.device_get(bb.minimize(fun, bounds, constraints=constraints, max_evals=5000))
    # A plain box gets a few steps of cheap boxes first.
    assert result.certified and result.nodes < (2000 if "plain" in name else 5) and not compilations
    assert result.lower_bound <= minimum() and float(result.fun) == pytest.approx(
        minimum(), abs=1e-6
    )


def test_a_linear_integer_model_agrees_with_highs():
    weights, values = abs(A[:4]).round(1), abs(C).round(2)
    limits = scipy.optimize.LinearConstraint(weights, ub=9)
    expected = -scipy.optimize.milp(-values, constraints=limits, integrality=1).fun
    result = bb.maximize(
        lambda x: values @ x, [(0, None)] * 12, constraints=limits, integrality=True
    )
    assert result.certified and float(result.fun) == pytest.approx(expected, abs=1e-9)


def test_a_point_is_found_on_badly_scaled_constraints_and_runs_repeat():
    case = constrained.PROBLEMS["g10"]
    first, again = (
        bb.minimize(case.fun, case.bounds, constraints=case.constraints, rtol=1e-4) for _ in "12"
    )
    assert first.certified and float(first.fun) == pytest.approx(7049.248, abs=1e-2)
    assert (first.nfev, first.fun, first.lower_bound) == (again.nfev, again.fun, again.lower_bound)


def test_cheap_boxes_take_over_where_relaxations_know_nothing():
    def opaque(x):
        return (
            jnp.arctan(x[0] * x[1]) - jnp.arctan(x[1] * x[0] - 0.5) + jnp.arcsinh(x[0] - x[1]) ** 2
        )

    disc = bb.Constraint(lambda x: x @ x, upper=8)
    result = bb.minimize(opaque, [(-3, 3)] * 2, constraints=disc)
    assert result.certified and float(result.fun) == pytest.approx(np.arctan(4) - np.arctan(3.5))


def circles(**options):
    """The largest least distance of five points in a square is 1 / sqrt(2)."""
    i, j = np.triu_indices(5, 1)

    def room(p):
        return ((p["x"][i] - p["x"][j]) ** 2).sum(axis=1) - p["d"]

    rows = [bb.Constraint(room, lower=0), bb.Constraint(lambda p: p["t"] - p["d"] ** 0.5, 0, 0)]
    rows += [bb.Constraint(lambda p: jnp.diff(p["x"][:, 0]), lower=0)]
    bounds = {"x": (np.zeros((5, 2)), 1), "d": (0.1, 2), "t": (None, None)}
    return bb.maximize(lambda p: p["t"], bounds, constraints=rows, tol=1e-4, **options)


def test_a_stopped_race_has_a_valid_bound_and_resumes_from_its_checkpoint(tmp_path):
    path = tmp_path / "circles.npz"
    stopped = circles(checkpoint=path, progress=lambda report: report.nodes > 20)
    assert stopped.status == bb.Status.INTERRUPTED and 0.5**0.5 <= stopped.upper_bound < 2
    paused = circles(checkpoint=path, max_evals=1)
    assert (paused.nodes, paused.fun) == (stopped.nodes, stopped.fun)
    assert float(paused.upper_bound) == pytest.approx(float(stopped.upper_bound))
    for _ in ("to the end", "after the end"):
        ended = circles(checkpoint=path)
        assert ended.certified and ended.fun <= 0.5**0.5 + 1e-8 <= ended.upper_bound


def test_a_checkpoint_belongs_to_its_integers_and_its_sense(tmp_path):
    call = {
        "fun": lambda x: (x[0] - 0.4) ** 2,
        "bounds": [(0, 2)],
        "checkpoint": tmp_path / "a.npz",
    }
    bb.minimize(**call, integrality=True)
    with pytest.raises(ValueError, match="other integers"):
        bb.minimize(**call)
    with pytest.raises(ValueError, match="another function"):
        bb.maximize(**call, integrality=True)


def test_a_race_keeps_to_its_budget_and_its_memory():
    for budget in (1, 7, 60):
        result = circles(max_evals=budget)
        assert result.nfev <= budget and not result.certified and result.upper_bound >= 0.5**0.5
    assert circles(memory_limit=1e5).status == bb.Status.MEMORY_LIMIT


@pytest.mark.exhaustive
def test_cheap_boxes_that_lead_for_long_are_compiled(policy):
    policy(patience_beside_relaxations=1e4, share_beside_compiler=0, without={"relaxations"})
    case = constrained.PROBLEMS["hs71"]
    result = bb.minimize(case.fun, case.bounds, constraints=case.constraints)
    assert result.statistics["boxes, compiled"].work and "relaxations" not in result.statistics
    assert result.certified and float(result.fun) == pytest.approx(17.0140173)
