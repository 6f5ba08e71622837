"""`verify` on formulas. It may leave a claim undecided, but must never decide one wrongly."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb
from jaxopt_bb import Status

LINE, SQUARE = [(-1, 1)], [(-1, 1)] * 2
DISC = bb.Constraint(lambda x: x @ x, upper=1)


def valley(x, margin=0.01):
    return x[0] ** 2 - 2 * x[0] * x[1] + x[1] ** 2 + margin


def assert_holds(verdict, least):
    assert verdict.status == Status.HOLDS and verdict and verdict.certified and verdict.success
    assert 0 < verdict.lower_bound <= least


def assert_refuted(verdict):
    assert verdict.status == Status.COUNTEREXAMPLE and verdict.certified and not verdict.holds
    assert not verdict and not verdict.fun > 0 and not verdict.lower_bound > 0


def assert_undecided(verdict, status):
    assert verdict.status == status and not (verdict or verdict.certified or verdict.success)


def test_every_entry_of_a_pytree_counts():
    def entries(p, limit):
        return {
            "array": jnp.stack([p["a"] + 2, 3 - p["b"]]),
            "rest": [limit - p["a"] * p["b"], 4.0],
        }

    bounds = {"a": (-1, 1), "b": (0, 2)}
    assert_holds(bb.verify(entries, bounds, args=(2.5,)), 0.5)
    assert_refuted(verdict := bb.verify(entries, bounds, args=(1.5,)))
    assert verdict.fun == pytest.approx(1.5 - verdict.x["a"] * verdict.x["b"])


@pytest.mark.parametrize(
    ("fun", "point"),
    [
        (lambda x: x[0] ** 2, 0),
        (lambda x: 1 - x[0], 1),
        (lambda x: jnp.where(x[0] == 0.3, -1.0, 1.0), 0.3),
    ],
)
def test_a_single_point_refutes(fun, point):
    assert_refuted(verdict := bb.verify(fun, LINE))
    assert verdict.x[0] == point


def test_entries_of_different_types_keep_their_signs():
    verdict = bb.verify(lambda x: [(x + 2).astype(np.float32), 1e-60, 3], LINE)
    assert_holds(verdict, 1e-60)


def test_tiny_values_have_a_sign():
    assert_holds(bb.verify(lambda x: x[0] ** 2 + 1e-200, LINE), 1e-200)
    assert_refuted(bb.verify(lambda x: x[0] ** 2 - 1e-200, LINE))


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: (x[0] + 1e-20) - x[0],  # positive, but computed as zero
        lambda x: jnp.exp(-1000 * x[0]),  # the same, by underflow
        lambda x: (1 - 1e-20 * x[0]) - 1 + 1e-30,  # negative, but computed as positive
        lambda x: (x[0] ** 2 - 2) ** 2,  # zero between two floats
    ],
)
def test_a_sign_that_rounding_hides_is_undecided(fun):
    assert_undecided(verdict := bb.verify(fun, [(1, 2)]), Status.PRECISION)
    assert "margin" in verdict.message and "tol" not in verdict.message


@pytest.mark.parametrize("constraints", [(), DISC], ids=["box", "disc"])
def test_a_nan_in_a_narrow_place_is_not_positive(constraints):
    def entries(x):
        return [x[0] + 2, jnp.sqrt((x[0] - 0.3) ** 2 - 1e-12) + 5]

    assert_refuted(verdict := bb.verify(entries, LINE, constraints=constraints))
    assert np.isnan(verdict.fun) and abs(verdict.x[0] - 0.3) <= 1e-6 and "NaN" in verdict.message


def test_a_nan_in_the_data_is_not_positive():
    assert_refuted(bb.verify(lambda x, data: x[0] + data, LINE, args=(np.array([2, np.nan]),)))


def test_a_nan_does_not_count_where_it_is_infeasible_or_due_to_rounding():
    right = bb.Constraint(lambda x: x[0], lower=0.25)
    assert_holds(bb.verify(lambda x: jnp.sqrt(x[0]), LINE, constraints=right), 0.5)
    verdict = bb.verify(lambda x: jnp.sqrt((x[0] + 1e-20) - x[0] - 1e-30), [(1, 2)])
    assert_undecided(verdict, Status.PARTLY_UNDEFINED)


def test_overflow_is_positive_and_not_vacuous():
    assert_holds(verdict := bb.verify(lambda x: jnp.exp(x[0]), [(900, 1000)]), np.inf)
    assert "vacuously" not in verdict.message


@pytest.mark.parametrize("lower", [-np.inf, 1], ids=["disc", "circle"])
def test_only_feasible_points_count(lower):
    def decide(margin):
        constraint = bb.Constraint(lambda x: x @ x, lower, 1)
        return bb.verify(lambda x: x.sum() + margin, SQUARE, constraints=constraint)

    assert_holds(decide(1.42), 1.42 - 2**0.5)
    assert_refuted(verdict := decide(1.41))
    assert lower - 1e-12 <= verdict.x @ verdict.x <= 1 + 1e-12 and verdict.x.sum() <= -1.41


def test_a_zero_on_a_constraint_refutes_but_not_one_just_outside():
    def decide(limit):
        constraint = bb.Constraint(lambda x: x[0], lower=limit)
        return bb.verify(lambda x: x[0] - 1, [(0, 2)], constraints=constraint)

    assert_refuted(decide(1))
    assert_holds(decide(1 + 2**-40), 2**-40)


def test_a_claim_about_no_points_holds_and_says_so():
    nothing = bb.Constraint(lambda x: (x[0] - 0.3) ** 2, upper=-1e-14)
    assert_holds(verdict := bb.verify(lambda x: x[0] - 5, LINE, constraints=nothing), np.inf)
    assert verdict.lower_bound == np.inf and "vacuously" in verdict.message


def test_integers():
    assert_holds(bb.verify(lambda n: n**2 - n + 0.125, [(-5, 5)], integrality=[True]), 0.125)
    verdict = bb.verify(
        lambda n: (n @ n - 25) ** 2,
        [(1, 9)] * 2,
        integrality=[True, True],
        constraints=bb.Constraint(jnp.sum, upper=7),
    )
    assert_refuted(verdict)
    assert sorted(verdict.x.tolist()) == [3, 4]


def test_open_bounds():
    assert_holds(bb.verify(lambda x: x[0] ** 2 - x[0] + 1, [(None, None)]), 0.75)
    assert_refuted(verdict := bb.verify(lambda x: 1e6 - x[0], [(0, None)]))
    assert 1e6 <= verdict.x[0] < np.inf


@pytest.mark.parametrize(
    ("limit", "status"),
    [({"max_evals": 5}, Status.MAX_EVALS), ({"progress": lambda _: True}, Status.INTERRUPTED)],
)
def test_a_stopped_search_is_undecided(limit, status):
    verdict = bb.verify(valley, SQUARE, args=(1e-9,), method=bb.IntervalBB(batch=4), **limit)
    assert_undecided(verdict, status)
    assert verdict.lower_bound <= 0 < verdict.fun and "tolerance" not in verdict.message


def test_limits_of_time_and_memory():
    def ripple(x):
        return x @ x - jnp.sin(5 * x) @ jnp.roll(x, 1) * jnp.cos(x.sum()) + 1.5

    assert_undecided(bb.verify(ripple, [(-2, 2)] * 6, memory_limit=1e4), Status.MEMORY_LIMIT)
    # A computed zero meets the search's target, which must not hide the limit.
    verdict = bb.verify(lambda x: (x[0] + 1e-20) - x[0], [(1, 2)], time_limit=1e-9)
    assert_undecided(verdict, Status.TIME_LIMIT)


def test_a_checkpoint_resumes_with_progress_and_only_in_verify(tmp_path):
    path, reports = tmp_path / "saved.npz", []
    assert_undecided(bb.verify(valley, SQUARE, checkpoint=path, max_evals=5), Status.MAX_EVALS)
    with pytest.raises(ValueError, match="belongs to a problem"):
        bb.minimize(valley, SQUARE, checkpoint=path)
    assert_holds(bb.verify(valley, SQUARE, checkpoint=path, progress=reports.append), 0.01)
    assert reports and all(report.lower_bound <= 0.01 for report in reports)

    bb.minimize(valley, SQUARE, checkpoint=tmp_path / "other.npz", max_evals=5)
    with pytest.raises(ValueError, match="belongs to a problem"):
        bb.verify(valley, SQUARE, checkpoint=tmp_path / "other.npz")


@pytest.mark.parametrize("margin", [0.01, -0.01])
def test_a_verdict_survives_pickle_and_tree_map(margin):
    verdict = bb.verify(valley, SQUARE, args=(margin,))
    for copy in pickle.loads(pickle.dumps(verdict)), jax.tree.map(lambda leaf: leaf, verdict):
        assert isinstance(copy, bb.Verdict) and bool(copy) == (margin > 0)
        assert repr(copy) == repr(verdict) and verdict.status.name in repr(copy)


@pytest.mark.parametrize("shift", [1, -0.5])
def test_a_black_box_is_only_sampled(shift):
    verdict = bb.verify(bb.blackbox(lambda x: math.sin(x[0]) ** 2 + shift), LINE, max_evals=200)
    assert not verdict.certified and not verdict and verdict.lower_bound == -np.inf
    assert verdict.fun == math.sin(verdict.x[0]) ** 2 + shift and verdict.fun * shift > 0


def counted_up(x):
    return jax.lax.while_loop(lambda value: value < 3, lambda value: value + 1, x[0]) - 3.5


@pytest.mark.exhaustive
def test_a_function_without_an_enclosure_is_only_sampled():
    assert_undecided(verdict := bb.verify(counted_up, LINE), Status.NOT_ENCLOSABLE)
    assert verdict.fun <= 0 and "'while'" in verdict.message


@pytest.mark.parametrize(
    ("changes", "error", "remedy"),
    [
        ({"fun": 3}, TypeError, "must be a function"),
        ({"fun": lambda x: x > 0}, TypeError, "return a - b"),
        ({"fun": lambda x: []}, TypeError, "no entries"),
        ({"fun": lambda x: "yes"}, TypeError, "real numbers"),
        ({"fun": lambda x: jax.lax.complex(x, x)}, TypeError, "complex"),
        ({"fun": lambda x: math.sin(x[0])}, TypeError, "blackbox"),
        ({"fun": counted_up, "method": bb.IntervalBB()}, ValueError, r"Rewrite that part\.$"),
        ({"method": "ssb"}, TypeError, "IntervalBB"),
        ({"bounds": [(1, 0)]}, ValueError, "bound"),
        ({"max_evals": 0}, ValueError, "max_evals"),
        ({"time_limit": -1}, ValueError, "time_limit"),
    ],
)
def test_bad_input_is_explained(changes, error, remedy):
    with pytest.raises(error, match=remedy):
        bb.verify(**{"fun": lambda x: x + 2, "bounds": LINE} | changes)


def test_the_precision_is_float64_without_x64_unless_the_bounds_are_float32():
    def nearly_zero(x):
        return (x[0] + 1e-10) - 1

    with jax.enable_x64(False):
        assert_holds(verdict := bb.verify(nearly_zero, [(1, 2)]), 1e-10)
        assert verdict.x.dtype == np.float64
        assert_undecided(verdict := bb.verify(nearly_zero, np.float32([(1, 2)])), Status.PRECISION)
        assert "float64" in verdict.message


@pytest.mark.exhaustive
def test_each_run_of_a_vmap_under_jit_has_its_own_verdict():
    def decide(shift, margin, upper):
        return bb.verify(lambda x: [x[0] + 2, jnp.sqrt(x[0] + shift) + margin], [(-1.0, upper)])

    cases = np.float32([(2, -0.5, 1), (2, -1.5, 1), (0.9, 1, 1), (2, 1, -2)])
    with jax.enable_x64(False):
        verdicts = jax.device_get(jax.jit(jax.vmap(decide))(*cases.T))
    expected = [Status.HOLDS, Status.COUNTEREXAMPLE, Status.COUNTEREXAMPLE, Status.INVALID_INPUT]
    assert verdicts.status.tolist() == expected
    assert verdicts.holds.tolist() == [True, False, False, False]
    assert verdicts.certified.tolist() == [True, True, True, False]
    assert verdicts.fun[1] < 0 and np.isnan(verdicts.fun[2]) and verdicts.x[2, 0] < -0.9
    assert len(verdicts.message.splitlines()) == 4


def test_a_limit_at_infinity_is_no_counterexample():
    verdict = bb.verify(lambda x: 1 / (1 + 1e-120 * x[0]), [(0, None)])
    assert verdict.status != bb.Status.COUNTEREXAMPLE
