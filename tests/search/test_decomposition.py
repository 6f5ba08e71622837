import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.posing import make_problem
from jaxopt_bb.search.engines.decomposition.junction_tree import junction_tree
from jaxopt_bb.search.engines.decomposition.parts import Splitter, parts_in
from jaxopt_bb.search.engines.decomposition.structure import structure_of
from problems import constrained, sfr, structured
from problems.common import rosenbrock, styblinski_tang
from problems.mcs import shubert_product
from problems.structured import FAMILIES, chain_of_wells

exhaustive, on_host = pytest.mark.exhaustive, pytest.mark.on_host
EACH, ALL = [[0], [1], [2], [3]], [[0, 1, 2, 3]]
WEIGHTS = np.array([1.0, -2, 3, 0.5])


def summands_of(fun, n):
    outputs = model_of(make_problem(fun, [(0, 1)] * n).functions).objective.outputs
    return Splitter(outputs.graph, outputs.variables).summands(outputs.nodes, np.zeros(0, int))[0]


def groups_of(fun, n=4):
    return [summand.whole.variables.tolist() for summand in summands_of(fun, n)]


@pytest.mark.parametrize(
    ("fun", "groups"),
    [
        (styblinski_tang, EACH),
        (lambda x: 3 - (jnp.sum(x**4) - jnp.sin(x) @ WEIGHTS) / 7, EACH),
        (lambda x: jnp.cos(x[:, None] * WEIGHTS).sum(axis=1).mean(), EACH),
        (lambda x: x[0] * x[3] + jnp.exp(x[1]), [[0, 3], [1]]),
        (lambda x: jnp.sum(x * x[::-1]), [[0, 3], [1, 2]]),
        (lambda x: jnp.sum(x.reshape(2, 2).prod(axis=0)), [[0, 2], [1, 3]]),
        (lambda x: jnp.where(x[0] > 0.5, x[1], 0) + x[2] / x[3], [[0, 1], [2, 3]]),
        (lambda x: jnp.sum(jnp.clip(x, 0.2, 0.8)), EACH),
        (lambda x: jnp.maximum(x[0], x[1]) + x[:2].sum() + x[2:].min(), [[0, 1], [2, 3]]),
        (sfr.extended_rosenbrock, [[0, 1], [2, 3]]),
        (rosenbrock, ALL),
        (lambda x: 1 / jnp.sum(x), ALL),
        (lambda x: jnp.sum(x) * jnp.sum(x), ALL),
        (lambda x: jnp.sum(jnp.cumsum(x) ** 2), ALL),
        (lambda x: jnp.max(x), ALL),
        (lambda x: jnp.sum(x).astype(np.float32), ALL),
        (lambda x: jnp.sum((x * 1e9).astype(np.int32), dtype=np.int32), ALL),
        (lambda x: jax.lax.scan(lambda c, v: (c * v, None), 1.0, x)[0], ALL),
        (lambda x: 7.0, []),
    ],
)
def test_the_summands_of_a_function(fun, groups):
    assert groups_of(fun) == groups


@pytest.mark.parametrize(
    ("fun", "count"),
    [
        (shubert_product, 6),
        (lambda x: jnp.exp(jnp.sum(jnp.cos(x))), 6),
        (lambda x: -jnp.sqrt(jnp.sum(x[:3] ** 2)) * jnp.prod(x[3:]), 4),
        (lambda x: jnp.sin(jnp.sum(x)), 1),
    ],
)
def test_products_and_monotone_functions_are_looked_through(fun, count):
    (summand,) = summands_of(fun, 6)
    assert len(list(parts_in(summand.split))) == count


@pytest.mark.exhaustive
def test_no_mixed_difference_crosses_the_summands_of_a_random_function():
    moves = [
        lambda v: v[::-1],
        lambda v: jnp.roll(v, 2),
        lambda v: v.reshape(2, 3).T.ravel(),
        lambda v: jnp.concatenate(jnp.split(v, 2)[::-1]),
        lambda v: jnp.stack([v[:3], v[3:]], axis=1).ravel(),
        lambda v: jnp.broadcast_to(v.reshape(3, 2).sum(1)[:, None], (3, 2)).ravel(),
        lambda v: v,
        jnp.sin,
    ]
    joins = [jnp.add, jnp.subtract, jnp.multiply, lambda a, b: a / 3 + jnp.cos(b)]
    rng, separated = np.random.default_rng(0), 0
    for _ in range(40):
        chosen, join = rng.choice(moves, 4), rng.choice(joins)

        def fun(x, f=chosen, join=join):
            return jnp.sum(f[3](join(f[0](f[1](x)), f[2](x**2))) * np.arange(1.0, 7))

        a, b = rng.normal(size=(2, 6))
        for first, second in itertools.combinations(groups_of(fun, 6), 2):
            sides = ([], first, second, first + second)
            corners = [float(fun(np.where(np.isin(range(6), side), b, a))) for side in sides]
            assert np.dot(corners, [1, -1, -1, 1]) == pytest.approx(0, abs=1e-9)
            separated += 1
    assert separated > 50


def test_the_bags_of_random_ties_hold_every_scope_and_are_connected():
    rng = np.random.default_rng(0)
    for _ in range(100):
        scopes = [tuple(sorted({int(rng.integers(i)), i})) for i in range(1, 12)]
        scopes += [tuple(sorted(rng.choice(12, 3, replace=False).tolist())) for _ in range(2)]
        bags, homes = junction_tree(scopes)
        assert all({*s} <= {*bags[home].variables} for s, home in zip(scopes, homes, strict=True))
        for variable in range(12):
            own = {i for i, bag in enumerate(bags) if variable in bag.variables}
            assert sum(bags[i].parent not in own for i in own) == 1


@pytest.mark.parametrize(("name", "width"), [("chain", 2), ("ring", 3), ("grid", 4)])
def test_the_bags_are_as_small_as_they_can_be(name, width):
    problem = make_problem(FAMILIES[name].fun, FAMILIES[name].bounds(30))
    found = structure_of(
        model_of(problem.functions), problem.domain, may_eliminate=True, may_leave_rest=True
    )
    assert max(len(bag.variables) for bag in found.networks[0].bags) == width


def test_dense_ties_are_left_to_the_ordinary_search():
    problem = make_problem(lambda x: jnp.sum(jnp.cos(x[:, None] - x) * x), [(0, 1)] * 8)
    model = model_of(problem.functions)
    assert structure_of(model, problem.domain, may_eliminate=True, may_leave_rest=True) is None


def wells(x, tilts, pole=0.0):
    return jnp.sum(x**4 - 16 * x**2 + tilts * x) + jnp.where(pole > 0, x[0] / x[0], 0)


def least_of_wells(tilts):
    roots = np.array([np.roots([4, 0, -32, tilt]).real for tilt in tilts])
    return (roots**4 - 16 * roots**2 + tilts[:, None] * roots).min(axis=1).sum()


@on_host
def test_two_thousand_independent_terms():
    tilts = np.random.default_rng(0).normal(size=2000)
    result = bb.minimize(wells, [(-5, 4)] * 2000, args=(tilts,), tol=1e-6)
    assert result.certified and result.lower_bound <= least_of_wells(tilts) <= result.fun + 1e-8


def test_twenty_double_wells_are_bounded_on_any_budget():
    rng = np.random.default_rng(0)
    for budget in [10**6, *rng.integers(1, 500, 12)]:
        tilts = rng.choice([0, 1e-3, 5], 20) * rng.normal(size=20)
        result = bb.minimize(wells, [(-5, 4)] * 20, args=(tilts, 0.0), max_evals=budget)
        assert result.lower_bound <= least_of_wells(tilts) <= result.fun + 1e-9
        assert result.nfev <= budget and (result.certified or result.status == bb.Status.MAX_EVALS)
        assert result.certified == (result.fun - result.lower_bound <= 1e-6)
        assert result.certified or budget < 10**6


def test_a_part_that_cannot_be_closed_leaves_no_proof():
    tilts = np.full(20, 5.0)
    result = bb.minimize(wells, [(-5, 4)] * 20, args=(tilts, 1.0), max_evals=50_000)
    assert not result.certified and result.lower_bound <= least_of_wells(tilts) + 1


def test_a_product_takes_the_extremes_of_its_factors():
    x, i = np.linspace(-10, 10, 2_000_001)[:, None], np.arange(1, 6)
    factor = (i * np.cos((i + 1) * x + i)).sum(axis=1)
    result = bb.minimize(shubert_product, [(-10, 10)] * 10)
    assert result.certified and result.fun == pytest.approx(factor.min() * factor.max() ** 9, 1e-7)


def on_a_grid(values, size, pair, ring=False):
    """The least value of `chain_of_wells`, with any term of two neighbours, by a plain loop."""
    own = (values**2 - 1) ** 2 + 0.5 * structured.tilts(size)[:, None] * values
    ties = pair(values[:, None], values)
    # A ring is cut open once for each value of its first variable.
    best = np.where(np.eye(values.size, dtype=bool), own[0], np.inf) if ring else own[:1]
    for term in own[1:]:
        best = (best[:, :, None] + ties).min(axis=1) + term
    return (best + ties.T).min() if ring else best.min()


def springs(u, v):
    return 0.1 * (u - v) ** 2


@on_host
@pytest.mark.parametrize(("name", "size", "points"), [("chain", 60, 801), ("ring", 20, 161)])
def test_a_chain_and_a_ring_agree_with_a_grid(name, size, points):
    result = bb.minimize(FAMILIES[name].fun, FAMILIES[name].bounds(size))
    truth = on_a_grid(np.linspace(-2, 2, points), size, springs, ring=name == "ring")
    assert result.certified and truth - size * (4 / points) ** 2 < result.fun <= truth


@on_host
def test_a_maximum_at_corners_and_a_product_of_chains():
    most = bb.maximize(chain_of_wells, [(-2, 2)] * 10)
    corners = np.array([*itertools.product((-2.0, 2.0), repeat=10)])
    assert most.certified and most.fun == pytest.approx(jax.vmap(chain_of_wells)(corners).max())
    least = bb.minimize(chain_of_wells, [(-2, 2)] * 10)
    both = bb.minimize(lambda x: chain_of_wells(x[:10]) * chain_of_wells(x[10:]), [(-2, 2)] * 20)
    assert both.certified and both.fun == pytest.approx(float(least.fun * most.fun), abs=1e-3)


@on_host
@pytest.mark.exhaustive
def test_an_elimination_that_barely_leads_does_not_starve_the_other_searches():
    # All three bounds stay near zero for long. The search over boxes alone needs 50,000.
    problem = constrained.PROBLEMS["g13"]
    options = {"constraints": problem.constraints, "tol": 1e-6, "max_evals": 400_000}
    result = bb.minimize(problem.fun, problem.bounds, **options)
    assert result.certified and result.fun == pytest.approx(problem.minimum, abs=1e-6)


@on_host
def test_integers_and_constraints_in_a_chain():
    def limited(u, v):
        return np.where(u + v >= -1, springs(u, v), np.inf)

    result = bb.minimize(
        lambda x: chain_of_wells(x / 4),
        [(-8, 8)] * 50,
        integrality=[True] * 50,
        constraints=bb.Constraint(lambda x: x[1:] + x[:-1], lower=-4),
    )
    truth = on_a_grid(np.arange(-8, 9) / 4, 50, limited)
    assert result.certified and result.fun == pytest.approx(truth, abs=1e-6)


@on_host
def test_a_chain_that_is_undefined_everywhere_has_no_finite_value():
    result = bb.minimize(lambda x: jnp.sum(jnp.arcsin(x[1:] * x[:-1])), [(2, 3)] * 30)
    assert result.status == bb.Status.NO_FINITE_VALUE
    assert not result.certified


@on_host
def test_a_constraint_on_two_of_many_variables():
    tilts = np.linspace(1, 2, 600)
    on_a_line = bb.Constraint(lambda x: x[0] - x[1], 1, 1)
    result = bb.minimize(wells, [(-5, 4)] * 600, args=(tilts,), constraints=on_a_line)
    pair = np.linspace(-5, 3, 400_001) + np.array([[1], [0]])
    truth = (pair**4 - 16 * pair**2 + tilts[:2, None] * pair).sum(axis=0).min()
    assert result.certified
    assert result.fun == pytest.approx(truth + least_of_wells(tilts[2:]), abs=1e-5)


@on_host
@pytest.mark.parametrize(
    ("name", "size", "minimum"),
    [
        ("eggholder", 10, structured.EGGHOLDER_MINIMA[10]),
        pytest.param("rana", 7, structured.RANA_MINIMA[7], marks=exhaustive),
    ],
)
def test_the_published_minima(name, size, minimum):
    result = bb.minimize(FAMILIES[name].fun, FAMILIES[name].bounds(size), tol=1e-6)
    assert result.certified and result.fun == pytest.approx(minimum, abs=1e-7)


@on_host
@pytest.mark.parametrize(("name", "budget"), [("sum", 40), ("eggholder", 3000)])
def test_a_decomposition_resumes_where_it_stopped(name, budget, tmp_path):
    def solve(**options):
        return bb.minimize(FAMILIES[name].fun, FAMILIES[name].bounds(6), **options)

    whole, path = solve(), tmp_path / "search.npz"
    first = solve(checkpoint=path, max_evals=budget)
    paused, ended = solve(checkpoint=path, max_evals=1), solve(checkpoint=path)
    assert first.status == bb.Status.MAX_EVALS and first.nfev <= budget
    assert -np.inf < first.lower_bound <= paused.lower_bound + 1e-9 <= whole.fun
    assert ended.certified and ended.fun == pytest.approx(float(whole.fun), abs=1e-6)


@on_host
def test_tables_that_outgrow_the_memory_end_the_search_with_a_bound():
    result = bb.minimize(structured.eggholder, [(-512, 512)] * 30, memory_limit=1e7)
    assert result.status == bb.Status.MEMORY_LIMIT and -np.inf < result.lower_bound < -26607.72


@exhaustive
def test_parts_are_solved_side_by_side_under_vmap():
    tilts = np.random.default_rng(0).normal(size=(2, 100))
    found = jax.vmap(lambda own: bb.minimize(wells, [(-5, 4)] * 100, args=(own,)))(tilts)
    assert found.certified.all() and (found.nfev < 2000).all()
    np.testing.assert_allclose(found.fun, [least_of_wells(own) for own in tilts], atol=1e-6, rtol=0)


@exhaustive
def test_a_large_part_is_left_to_a_search_that_is_divided_and_resumed(tmp_path, compiled):
    def fun(x, tilts):
        # The last term ties six variables together, and is 0 in the whole box.
        return jnp.sum(x**4 - 16 * x**2 + tilts * x) + jnp.maximum(jnp.sum(x[:6]) - 99, 0)

    def solve(tilts, **options):
        return bb.minimize(fun, [(-5, 4)] * 9, args=(tilts,), **options)

    tilts, path = np.linspace(-5, 4, 9), tmp_path / "search.npz"
    for budget in (3000, 80_000, None):
        result = solve(tilts, max_evals=budget, checkpoint=path, devices=jax.devices("cpu"))
        assert result.lower_bound <= least_of_wells(tilts)
        assert result.certified == (budget is None)
    assert result.fun == pytest.approx(least_of_wells(tilts), abs=1e-6)
