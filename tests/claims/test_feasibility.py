"""A certified point has an exactly feasible one beside it, and decimals mean what was typed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb

exhaustive = pytest.mark.exhaustive
pytestmark = [pytest.mark.usefixtures("standard_promotion"), pytest.mark.on_host]
f32, f64 = np.float32, np.float64
EAGER = [(f64, False), (f32, False)]
TRACED = [pytest.param(dtype, True, marks=exhaustive) for dtype in (f64, f32)]


def solved(optimize, fun, bounds, dtype=f64, is_traced=False, **options):
    def call(box):
        return optimize(fun, bb.Box(box[:, 0], box[:, 1]), **options)

    with jax.enable_x64(dtype is f64):
        return (jax.jit(call) if is_traced else call)(np.array(bounds, dtype))


def at_most(g, limit):
    return bb.Constraint(g, upper=limit)


def at_least(g, limit):
    return bb.Constraint(g, lower=limit)


def equal(g, value):
    return bb.Constraint(g, lower=value, upper=value)


def first(x):
    return x[0]


@pytest.mark.parametrize(("dtype", "is_traced"), EAGER + TRACED[1:])
def test_a_jump_just_beyond_a_constraint_is_not_reached(dtype, is_traced):
    limit = at_most(first, 3)
    result = solved(
        bb.maximize, lambda x: jnp.ceil(x[0]), [(0, 5)], dtype, is_traced, constraints=limit
    )
    assert result.fun == 3 and result.x[0] <= 3
    assert result.certified or is_traced


@pytest.mark.parametrize("dtype", [f64, f32])
def test_a_jump_at_a_decimal_limit_is_not_passed(dtype):
    options = {"constraints": at_most(first, 0.7), "max_evals": 500}
    result = solved(
        bb.maximize, lambda x: jnp.where(x[0] > 0.7, 9, x[0]), [(0, 2)], dtype, **options
    )
    assert result.certified and result.x[0] <= dtype(0.7) and result.fun == pytest.approx(0.7, 1e-3)


def test_a_jump_just_beyond_a_curved_constraint_is_not_reached():
    disc = at_most(lambda x: jnp.sum(x**2), 9)
    result = bb.maximize(lambda x: jnp.ceil(x[0]), [(0, 5)] * 2, constraints=disc, max_evals=3000)
    assert result.fun == 3 and result.upper_bound >= 3


@pytest.mark.exhaustive
def test_a_constraint_that_underflows_is_not_taken_to_hold():
    bump = at_least(lambda x: (1 - x[0] ** 2) * jnp.exp(-(x[0] ** 2)), 0)
    result = bb.minimize(lambda x: (x[0] - 50) ** 2, [(-100, 100)], constraints=bump)
    assert result.fun == pytest.approx(2401) and result.lower_bound <= 2401
    assert result.status != bb.Status.MAX_EVALS


@pytest.mark.exhaustive
def test_a_flat_constraint_is_not_met_by_rounding():
    flat = at_most(lambda x: x[0] ** 8 + x[1], 1)
    result = bb.minimize(first, [(-0.01, 1), (1, 2)], constraints=flat)
    assert not result.certified or result.fun == pytest.approx(0, abs=1e-6)
    assert result.lower_bound <= 0 and result.status != bb.Status.MAX_EVALS


def test_a_steep_constraint_near_a_face():
    steep = at_least(lambda x: 1e16 * x[0], 1)
    result = bb.minimize(lambda x: 1e16 * x[0], [(0, 1)], constraints=steep)
    assert result.certified and result.fun == pytest.approx(1, abs=1e-6)


def test_a_pole_just_beyond_a_constraint_is_not_reached():
    result = bb.minimize(lambda x: jnp.log(x[0]), [(0, 1)], constraints=at_least(first, 1e-20))
    assert result.certified and result.fun == pytest.approx(np.log(1e-20), abs=1e-5)


@pytest.mark.parametrize(("dtype", "is_traced"), EAGER + TRACED[1:])
def test_a_knapsack_that_is_too_small_by_one_in_a_million(dtype, is_traced):
    weights = np.array([100001] + [100000] * 9, dtype)
    options = {"constraints": at_most(lambda x: weights @ x, 1e6), "integrality": True}
    result = solved(bb.maximize, jnp.sum, [(0, 1)] * 10, dtype, is_traced, **options)
    assert result.fun == 9
    assert result.certified or is_traced


def test_a_defined_variable_has_no_infinite_value():
    result = bb.minimize(
        lambda x: x[0] + jnp.exp(x[1]),
        [(0, 5), (-np.inf, np.inf)],
        constraints=equal(lambda x: x[1] - jnp.log(x[0]), 0),
        integrality=[1, 0],
    )
    assert result.certified and result.fun == pytest.approx(2)


@pytest.mark.parametrize(("dtype", "is_traced"), EAGER + TRACED)
def test_a_decimal_is_the_number_that_was_typed(dtype, is_traced):
    rows = at_most(lambda n: jnp.array([0.2 * n[0], 0.1 * n[1], 0.1 * n[2]]), [1, 0.7, 0.3])
    options = {"constraints": rows, "integrality": True}
    result = solved(bb.maximize, jnp.sum, [(0, 20)] * 3, dtype, is_traced, **options)
    assert result.certified and result.x.tolist() == [5, 7, 3]


def test_a_decimal_allows_no_more_than_its_rounding():
    short = at_most(lambda n: 0.1 * n[0], 0.69999999999999)
    result = bb.maximize(first, [(0, 20)], constraints=short, integrality=True)
    assert result.certified and result.fun == 6


@pytest.mark.parametrize("dtype_of_shares", [f64, f32])
def test_shares_that_add_up_to_one_as_typed(dtype_of_shares):
    shares = np.array([0.1, 0.2, 0.3, 0.4], dtype_of_shares)
    balance = at_most(lambda x: jnp.sum(shares * x[0]) - x[0], 0)
    result = bb.minimize(lambda x: (x[0] - 7) ** 2, [(1, 10)], constraints=balance)
    assert result.certified and result.x[0] == pytest.approx(7, abs=1e-3)


def test_a_tie_between_logarithms_is_feasible():
    tie = at_most(lambda n: jnp.log(n[0]), np.log(5))
    result = bb.maximize(first, [(1, 20)], constraints=tie, integrality=True)
    assert result.certified and result.fun == 5


def circle(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    "rows",
    [
        [equal(circle, 2)],
        [equal(circle, 2), equal(lambda x: 3 * circle(x), 6)],
        [at_least(circle, 2), at_most(circle, 2)],
    ],
    ids=["once", "twice", "from both sides"],
)
def test_an_equation_without_a_solution_in_floats(rows):
    result = bb.minimize(lambda x: x[0] + 2 * x[1], [(-2, 2)] * 2, constraints=rows)
    assert result.certified and result.fun == pytest.approx(-(10**0.5), abs=1e-6)


@pytest.mark.parametrize(("dtype", "is_traced"), EAGER + TRACED[:1])
def test_the_balances_of_a_transport_problem_depend_on_each_other(dtype, is_traced):
    supplies = equal(lambda x: x.reshape(2, 2).sum(axis=1), np.array([0.3, 0.7]))
    demands = equal(lambda x: x.reshape(2, 2).sum(axis=0), np.array([0.4, 0.6]))
    options = {"constraints": [supplies, demands]}
    result = solved(bb.minimize, circle, [(0, 1)] * 4, dtype, is_traced, **options)
    assert result.certified and result.fun == pytest.approx(0.3, abs=1e-3)


def test_equations_that_contradict_each_other_faintly_give_no_proved_point():
    rows = [equal(circle, 2), equal(lambda x: circle(x) + 1e-20 * jnp.exp(x[0]), 2)]
    result = bb.minimize(lambda x: x[0] + 2 * x[1], [(-2, 2)] * 2, constraints=rows, max_evals=2000)
    assert result.status != bb.Status.PROVED


def test_a_constraint_needs_a_limit():
    with pytest.raises(ValueError, match="without limits"):
        bb.minimize(first, [(0, 1)], constraints=bb.Constraint(first))


@pytest.mark.parametrize(
    "weights", [np.ones(3, f32) / 3, f32([1, 2, 4]) / 7, np.random.default_rng(0).random(3, f32)]
)
def test_weights_that_were_computed_in_float32_reach_their_sum(weights):
    total = equal(lambda x: weights @ x, weights.sum())
    with jax.enable_x64(False):
        result = bb.minimize(jnp.sum, [(0, 1)] * 3, constraints=total, integrality=True)
    assert result.certified and result.fun == 3


def test_histograms_that_were_normalized_in_float32_can_be_matched():
    counts = np.random.default_rng(3).random((2, 2), f32)
    first_shares, second_shares = counts / counts.sum(axis=1, keepdims=True)
    assert first_shares.sum(dtype=f64) != second_shares.sum(dtype=f64)
    rows = [
        equal(lambda x: x.reshape(2, 2).sum(axis=1), first_shares),
        equal(lambda x: x.reshape(2, 2).sum(axis=0), second_shares),
    ]
    with jax.enable_x64(False):
        assert bb.minimize(circle, [(0, 1)] * 4, constraints=rows).status == bb.Status.PROVED


def test_other_float32_data_in_constraints_leave_the_search_in_float64():
    weights = np.random.default_rng(0).random(3, f32)
    with jax.enable_x64(False):
        result = bb.minimize(circle, [(0, 2)] * 3, constraints=equal(lambda x: weights @ x, 1))
    assert result.certified and result.x.dtype == f64


@pytest.mark.parametrize("has_x64", [False, True])
def test_a_float32_threshold_is_the_same_in_the_objective_and_in_a_constraint(has_x64):
    demand = f32([0.7, 0.9])
    with jax.enable_x64(has_x64):
        result = bb.minimize(
            lambda x: jnp.where(x > demand, 1.0, 0.0).sum(),
            [(0, 1)] * 2,
            constraints=at_least(lambda x: x, demand),
        )
    assert result.certified and result.fun == 0


@pytest.mark.parametrize(
    ("row", "limit"),
    [
        (lambda x: 8.47497084875934 * x[0], 8.47497084875934 * 3),
        (lambda x: x[0] + 1022.9060939428197, 1022.9060939428197 + 3),
    ],
    ids=["product", "sum"],
)
def test_a_limit_that_was_computed_like_the_constraint_is_met(row, limit):
    options = {"constraints": at_most(row, limit), "integrality": True}
    result = bb.maximize(lambda x: jnp.where(x[0] > 0, x[0], -1), [(0, 10)], **options)
    assert result.certified and result.fun == 3


def test_a_pole_that_only_the_rounded_point_reaches_is_not_unbounded():
    beside = equal(lambda x: x[0] - 1, 1e-20)
    result = bb.minimize(lambda x: jnp.log(x[0] - 1), [(1, 2)], constraints=beside, max_evals=1000)
    assert result.status != bb.Status.UNBOUNDED
    shares = equal(lambda x: x[0] + jnp.exp(-x[1]), 1)
    box = [(0, 1), (0, 50)]
    result = bb.minimize(lambda x: jnp.log(1 - x[0]), box, constraints=shares, max_evals=1000)
    assert result.status != bb.Status.UNBOUNDED


def test_a_pole_that_another_constraint_isolates_is_not_unbounded():
    rows = [equal(lambda x: x[1] - jnp.log(x[0]), 0), at_least(lambda x: x[0] * (x[0] - 0.5), 0)]
    box = [(0, 1), (-np.inf, np.inf)]
    result = bb.minimize(lambda x: x[1], box, constraints=rows, max_evals=1000)
    assert result.status != bb.Status.UNBOUNDED


@pytest.mark.parametrize(("side", "is_unbounded"), [((-1, 0), False), ((0, 1), True)])
def test_a_defined_variable_is_unbounded_only_if_it_falls_beside_its_pole(side, is_unbounded):
    tie = equal(lambda x: x[1] - jnp.log(x[0]), 0)
    result = bb.minimize(lambda x: x[1], [side, (-np.inf, np.inf)], constraints=tie)
    assert (result.status == bb.Status.UNBOUNDED) == is_unbounded and not result.success


def test_a_step_in_one_constraint_does_not_hinder_another():
    rows = [equal(lambda x: x[0] ** 2, 0.5), equal(lambda x: x[1] % 2, 0)]
    result = bb.minimize(jnp.sum, [(0, 1), (1, 5)], constraints=rows, integrality=[0, 1])
    assert result.certified and result.fun == pytest.approx(2 + 0.5**0.5)


def test_prices_in_float32_that_add_up_to_the_budget_as_typed():
    prices = f32([15395.73, 16156.58, 10819.47])
    options = {"constraints": at_most(lambda x: prices @ x, 42371.78), "integrality": True}
    with jax.enable_x64(False):
        result = bb.maximize(jnp.sum, [(0, 1)] * 3, **options)
    assert result.certified and result.fun == 3


@pytest.mark.parametrize(
    ("rows", "side"),
    [
        (equal(lambda n: f32(1446.9381) * n[0] - f32(1446.9381) * f32(7), 0), (0, 10)),
        (at_most(lambda n: 0.00136876 * n[0] / 0.00958132, 1), (0, np.inf)),
    ],
    ids=["near a fraction", "on an open side"],
)
def test_a_tie_between_long_numbers_in_float32(rows, side):
    result = solved(bb.maximize, first, [side], f32, constraints=rows, integrality=True)
    assert result.certified and result.fun == 7


def test_a_coefficient_that_is_only_rounding_defines_no_variable():
    shares = np.array([0.9677579111571614, 0.0322420888428386])
    balance = at_least(lambda x: jnp.sum(shares * x[0]) - x[0], 0)
    result = bb.maximize(first, [(-np.inf, np.inf), (0, 1)], constraints=balance, max_evals=500)
    assert result.upper_bound == np.inf


def test_a_limit_that_float32_cannot_add_to_its_offset_is_kept():
    rows = at_most(lambda x: jnp.array([x[0] - 1.7e9, x[1] - (x[0] - 1.7e9)]), [20, 0])
    box, options = [(1.7e9, 1.8e9), (0, 50)], {"constraints": rows, "max_evals": 300}
    result = solved(bb.minimize, lambda x: jnp.where(x[1] > 45, 1, 0) - x[1], box, f32, **options)
    assert result.lower_bound <= -20


@pytest.mark.parametrize("row", [at_most, equal])
def test_a_bound_that_is_no_float_keeps_its_end(row):
    options = {"constraints": row(lambda x: 3 * x[0], 301), "max_evals": 100}
    assert (
        bb.maximize(lambda x: jnp.floor(3 * (x[0] - 100)), [(0, 200)], **options).upper_bound >= 1
    )


def test_an_offset_that_float32_rounds_away_is_kept():
    rows = at_most(lambda x: jnp.array([x[0] - 1.7e9 - 20, x[1] - (x[0] - 1.7e9)]), 0)
    box, options = [(1.7e9, 1.8e9), (0, 50)], {"constraints": rows, "max_evals": 300}
    result = solved(bb.minimize, lambda x: jnp.where(x[1] > 45, 1, 0) - x[1], box, f32, **options)
    assert result.lower_bound <= -20


def test_a_decimal_that_its_variable_is_not_compared_with_keeps_its_typed_value():
    def fun(x):
        return jnp.floor(10 * (x[0] - 100)) - (x[0] - 100.1) ** 2 - jnp.where(x[1] > 100.1, 1, 0)

    options = {"constraints": at_most(lambda x: x[0] - 100.1, 0), "max_evals": 100}
    assert bb.maximize(fun, [(0, 200)] * 2, **options).upper_bound >= 1


def test_a_jump_of_the_largest_entry_at_a_decimal_limit_is_not_passed():
    def fun(x):
        return jnp.where(jnp.max(x) - 0.7 > 0, 5, 0) + jnp.sum(x)

    result = bb.maximize(fun, [(0, 1)] * 2, constraints=at_most(lambda x: x, 0.7), max_evals=500)
    assert result.certified and result.fun == pytest.approx(1.4, abs=1e-5)


@pytest.mark.parametrize("tenths", [3, 7])
def test_no_point_is_returned_that_only_its_last_digit_takes_over_a_jump(tenths):
    options = {"constraints": at_most(first, tenths / 10), "max_evals": 1000}
    result = bb.maximize(lambda x: jnp.ceil(10 * x[0]), [(0, 5)], **options)
    assert result.fun == tenths and result.x[0] <= tenths / 10


def residue(n):
    shares = np.array([0.3070669295232256, 0.4845034043509332, 0.2084296661258412])
    return jnp.sum(shares * (1e4 * n)) - 1e4 * n


@pytest.mark.parametrize("upper", [10, np.inf])
@pytest.mark.parametrize("outer", [lambda r: r, lambda r: jnp.exp(20 * abs(r)) - 1])
def test_computed_shares_that_cancel_in_large_units_exclude_no_point(outer, upper):
    row = equal(lambda n: outer(residue(n[0])), 0)
    options = {"constraints": row, "integrality": True, "max_evals": 200}
    assert bb.maximize(first, [(1, upper)], **options).upper_bound >= upper


def test_a_point_on_a_kink_settles_by_another_variable():
    def row(x):
        return (1.2797771 * x[0] + 3.1613853 * x[1]) * jnp.exp(-20 * abs(x[1] - 1))

    box, options = [(0, 1), (0.9921875, 101)], {"constraints": at_least(row, 3.16267)}
    result = solved(bb.maximize, lambda x: 3 * (x[1] - x[0]), box, f32, **options)
    assert result.certified and row(np.asarray(result.x, float)) >= 3.16267 - 3e-7


def test_enumeration_allows_for_shares_that_cancel():
    generator = np.random.default_rng(0)
    weights = generator.integers(10**5, 10**6, 20).astype(float)
    planted = np.maximum(generator.integers(0, 2, 20), np.arange(20) < 3)
    rows = equal(lambda x: jnp.array([residue(x[0]) + x[1] - x[2], weights @ (x - planted)]), 0)
    result = bb.minimize(jnp.sum, [(0, 1)] * 20, constraints=rows, integrality=True, max_evals=9000)
    assert result.lower_bound <= planted.sum()


def test_the_shift_of_a_softmax_over_computed_weights_keeps_its_relaxation():
    weights = np.random.default_rng(1).random(12) / 5
    row = at_most(lambda x: jax.nn.logsumexp(weights * x) - weights[0] * x[0], 2.38)
    assert bb.minimize(lambda x: x @ x, [(-2, 2)] * 12, constraints=row, max_evals=2000).certified


@pytest.mark.parametrize("dtype", [f64, f32])
@pytest.mark.parametrize("limit", [0.3, 0.7, -1.00001])
@pytest.mark.parametrize("row", [at_most, equal])
def test_a_decimal_limit_on_one_variable_is_met_in_floats(row, limit, dtype):
    def fun(x):
        return jnp.sum((x - 2) ** 2)

    result = solved(bb.minimize, fun, [(-3, 3)] * 2, dtype, constraints=row(first, limit))
    assert result.certified and result.x[0] <= dtype(limit)
    assert row is at_most or result.x[0] == dtype(limit)


@pytest.mark.parametrize("term", [lambda u: u, jnp.square])
def test_shares_whose_floats_cancel_exactly_keep_what_was_typed(term):
    shares = f32([0.30222729, 0.25395734, 0.44381539])  # They add up to 1.00000002.
    row = at_least(lambda x: jnp.sum(shares * (1e6 * term(x[0]))) - 1e6 * term(x[0]) - x[1], 0)
    options = {"constraints": row, "max_evals": 200}
    assert (
        solved(bb.maximize, lambda x: x[1], [(1, 1000), (0, 30)], f32, **options).upper_bound >= 20
    )


@pytest.mark.parametrize("test", [lambda x: x[0] < -100.1, lambda x: x[0] + x[1] < 100.1])
def test_another_comparison_with_a_decimal_does_not_round_its_limit(test):
    def fun(x):
        return jnp.floor(10 * (x[0] - 100)) - jnp.where(test(x), 1, 0)

    options = {"constraints": at_most(first, 100.1), "max_evals": 100}
    assert bb.maximize(fun, [(-200, 200)] * 2, **options).upper_bound >= 1


def test_a_jump_at_a_decimal_lower_limit_is_not_passed():
    options = {"constraints": at_least(first, 0.1), "max_evals": 500}
    result = bb.minimize(lambda x: jnp.where(x[0] < 0.1, -9, x[0]), [(0, 2)], **options)
    assert result.certified and result.fun == pytest.approx(0.1, abs=1e-5)
