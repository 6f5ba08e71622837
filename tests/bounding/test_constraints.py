import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_bb as bb
from jaxopt_bb.arrays.host import xp
from jaxopt_bb.bounding.boxes import Boxes
from jaxopt_bb.bounding.lagrangian import multipliers_at
from jaxopt_bb.bounding.linear_program import row_weights
from jaxopt_bb.bounding.mean_value import Expansion
from jaxopt_bb.bounding.relaxation import relax
from jaxopt_bb.bounding.second_order import second_order_bounds
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.posing import make_problem
from problems import constrained

exhaustive = pytest.mark.exhaustive


def test_the_multipliers_reach_the_optimum_or_show_a_contradiction(on_backend):
    rng, lanes = np.random.default_rng(0), 120
    rows = rng.normal(size=(7, 5, lanes)) * (rng.random((7, 5, lanes)) < 0.7)
    rows *= 10 ** rng.uniform(-2, 2, (7, 1, lanes))
    high = rng.normal(0.2, 0.3, (7, lanes)) * np.abs(rows).sum(axis=1)
    low = np.where(np.arange(7)[:, None] == 1, high, -np.inf)
    weights = np.asarray(on_backend(row_weights)(rows, low, high))
    assert np.all(weights[2:] >= 0) and 10 < weights[0].sum() < lanes - 10
    for a, b, w in zip(rows.transpose(2, 0, 1), high.T, weights.T, strict=True):
        exact = scipy.optimize.linprog(a[0], a[2:], b[2:], a[1:2], b[1:2], bounds=(-1, 1))
        dual = -np.abs(w @ a).sum() - w[1:] @ b[1:]
        assert w[0] == exact.success
        assert dual == pytest.approx(exact.fun, abs=1e-6) if exact.success else dual > 0


def test_a_minimizers_multipliers_balance_its_gradient(on_backend):
    # An upper limit, a lower limit and a face hold the point, and the last constraint is slack.
    x, forces = np.array([1.0, 2, -1, 3]), np.array([0.7, -2.5, 0])
    target = x + forces[0] * 2 * x + forces[1] * np.array([1, -1, 0, 1]) + [0, 0, 0, 4]
    limits = bb.Constraint(
        lambda x: jnp.stack([x @ x, x[0] - x[1] + x[3], x[2]]), [-np.inf, 2, -2], [15, np.inf, 0]
    )
    problem = make_problem(lambda x: jnp.sum((x - target) ** 2) / 2, [(-3, 3)] * 4, (), limits)
    found = on_backend(multipliers_at)(problem, model_of(problem.functions), x)
    np.testing.assert_allclose(found, forces, atol=1e-8)


def relaxed(problem, model, low, high, cutoff):
    middle = low + (high - low) / 2
    rows = Expansion(*model.rows.slopes(low, high), model.rows.values(middle, middle))
    boxes = Boxes(low, high, high - low, xp.full_like(low[0], -np.inf))
    return relax(rows, problem.constraints, boxes, middle, cutoff).boxes


def check_nothing_is_lost(boxes, low, high, points, values, matters):
    """`points` is [sample, variable, lane]. None that matters may even touch a new face."""
    new_low, new_high, _, bound = jax.device_get(boxes)
    inside = ((points > new_low) | (new_low == low)) & ((points < new_high) | (new_high == high))
    assert np.all((inside.all(axis=1) & (values >= bound))[matters])
    return ((new_high - new_low < 0.9 * (high - low)).any(axis=0) & matters.any(axis=0)).sum()


def exact_terms(x, c):
    u, v, w = x
    return c[:, 0] * u + c[:, 1] * v + c[:, 2] * w + c[:, 3] * u * v + c[:, 4] * w**2


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=exhaustive)])
def test_points_exactly_on_a_limit_or_at_the_cutoff_are_kept(dtype, on_backend):
    # With small whole numbers every value is exact, and many points meet their limits exactly.
    rng, shrunk = np.random.default_rng(0), 0
    steps = np.array(list(itertools.product(range(5), repeat=3)))[..., None]
    for _ in range(60):
        c = rng.integers(-2, 3, (4, 5)) * (rng.random((4, 5)) < [0.7, 0.7, 0.7, 0.3, 0.3])
        low = rng.integers(-4, 2, (3, 64))
        points = low + steps * rng.integers(0, 2, low.shape)
        values = exact_terms(points.transpose(1, 0, 2)[:, :, None], c[..., None])
        chosen = values[rng.integers(len(steps)), :, 0]
        lower, upper = np.array([chosen[1], -np.inf, chosen[3] - 4]), chosen[1:]
        limits = bb.Constraint(lambda x, c: exact_terms(x, c[1:]), lower, upper)
        box, args = bb.Box(*np.array([[-9] * 3, [9] * 3], dtype)), (c.astype(dtype),)
        problem = make_problem(lambda x, c: exact_terms(x, c[:1]), box, args, limits)
        matters = ((values[:, 1:] >= lower[:, None]) & (values[:, 1:] <= upper[:, None])).all(1)
        matters &= values[:, 0] <= chosen[0]
        ends = points[0].astype(dtype), points[-1].astype(dtype)
        boxes = on_backend(relaxed)(problem, model_of(problem.functions), *ends, dtype(chosen[0]))
        shrunk += check_nothing_is_lost(boxes, *ends, points, values[:, 0], matters)
    assert shrunk > 100


def awkward(x, weights):
    u, v = x
    terms = [u, v, u * v, jnp.abs(u - v), jnp.floor(2 * u), jnp.sin(3 * v), jnp.exp(u - v**2)]
    return (weights * jnp.stack(terms)).sum(axis=-1)


@exhaustive
def test_no_kink_jump_pole_or_gap_in_a_constraint_loses_a_point(on_backend):
    def fun(x, weights):
        return awkward(x, weights[0])

    def rows(x, weights):
        return jnp.append(awkward(x, weights[1:3]), jnp.sqrt(x[0] + 1) * weights[3, 0])

    def pole(x, weights):
        return weights[3, 1:2] / x[1]

    rng, shrunk, sharp = np.random.default_rng(0), 0, 0
    second_order = on_backend(second_order_bounds)
    sample = jax.jit(
        jax.vmap(jax.vmap(lambda *a: (fun(*a), rows(*a), pole(*a)), (1, None)), (0, None))
    )
    for _ in range(40):
        weights = rng.normal(size=(4, 7)) * (rng.random((4, 7)) < 0.6)
        limits = [bb.Constraint(rows, [-1, -np.inf, -1], [1, 0.5, np.inf]), bb.Constraint(pole, -2)]
        problem = make_problem(fun, [(-3, 3)] * 2, (weights,), limits)
        low = rng.uniform(-1.5, 1, (2, 256))
        high = low + 10 ** rng.uniform(-2, 0.3, low.shape)
        points = low + rng.beta(0.4, 0.4, (300, *low.shape)) * (high - low)
        values, *others = jax.device_get(sample(points, weights))
        others, own = np.concatenate(others, axis=-1), problem.constraints
        feasible = ((others >= own.lower) & (others <= own.upper)).all(axis=-1)
        cutoff = np.quantile(values, 0.7)
        model = model_of(problem.functions)
        boxes = on_backend(relaxed)(problem, model, low, high, cutoff)
        matters = feasible & (values <= cutoff)
        shrunk += check_nothing_is_lost(boxes, low, high, points, values, matters)
        multipliers = rng.normal(size=(4, 256)) * (rng.random((4, 256)) < 0.5)
        bounds = np.asarray(second_order(problem, model, Boxes(low, high, None, None), multipliers))
        assert np.all((values >= bounds)[feasible])
        sharp += (np.isfinite(bounds) & feasible.any(axis=0)).sum()
    assert shrunk > 100 and sharp > 1000


@exhaustive
@pytest.mark.parametrize("name", ["g01", "g10", "pooling"])
def test_published_minima_are_proved(name):
    problem = constrained.PROBLEMS[name]
    result = bb.minimize(problem.fun, problem.bounds, constraints=problem.constraints)
    assert result.certified and result.lower_bound <= problem.minimum + 1e-7
    assert result.fun == pytest.approx(problem.minimum, rel=1e-7)


@exhaustive
def test_the_lagrangians_curvature_proves_an_eigenvalue_at_once():
    matrix = np.random.default_rng(0).normal(size=(6, 6))
    matrix += matrix.T
    result = bb.minimize(
        lambda x: x @ matrix @ x,
        [(-1, 1)] * 6,
        constraints=bb.Constraint(lambda x: x @ x, 1, 1),
        method=bb.IntervalBB(second_order=True, batch=64),
    )
    assert result.certified and result.lower_bound <= np.linalg.eigvalsh(matrix)[0]
    assert result.nodes < 2000


@exhaustive
def test_boxes_that_shrink_to_a_point_are_bounded_again():
    def solve(entry, lower, upper, **options):
        rows = bb.Constraint(lambda x: jnp.stack([x[0] + x[1], x[0] - x[1]]), lower, upper)
        return entry(lambda x: jnp.sum(x**3 + x**2 - x), [(1, 2)] * 2, constraints=rows, **options)

    # A corner that no constraint touches, and a point that two equalities fix.
    for limits, x in (((-50, 50), [1, 1]), (([3, 0.5], [3, 0.5]), [1.75, 1.25])):
        best, listed = solve(bb.minimize, *limits), solve(bb.find_minima, *limits, only_global=True)
        assert best.certified and listed.certified and listed.count == 1
        np.testing.assert_allclose([best.x, listed.x[0]], [x, x], atol=1e-6)


@exhaustive
def test_every_global_minimizer_on_a_constraint_is_proved():
    on_circle = bb.Constraint(lambda x: x @ x, 1, 1)
    minima = bb.find_minima(jnp.prod, [(-2, 2)] * 2, constraints=on_circle, only_global=True)
    assert minima.certified and minima.count == 2
    found = np.sort(np.asarray(minima.x[:2]), axis=0)
    np.testing.assert_allclose(found, np.sqrt(0.5) * np.array([[-1, -1], [1, 1]]), atol=1e-4)
