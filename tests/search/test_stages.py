import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb
from jaxopt_bb.api import make_problem
from jaxopt_bb.graph.model import model_of
from problems import sfr
from problems.common import rosenbrock, styblinski_tang

EACH, ALL = [[0], [1], [2], [3]], [[0, 1, 2, 3]]
WEIGHTS = np.array([1.0, -2, 3, 0.5])


def groups_of(fun, n=4):
    return model_of(make_problem(fun, [(0, 1)] * n).functions).objective.outputs.additive_groups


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
def test_the_groups_of_a_function(fun, groups):
    assert groups_of(fun) == groups


def test_more_variables_than_a_word_has_bits():
    assert groups_of(sfr.extended_powell, 72) == np.arange(72).reshape(-1, 4).tolist()


def test_no_mixed_difference_crosses_the_groups_of_a_random_function():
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


def wells(x, tilts, pole):
    return jnp.sum(x**4 - 16 * x**2 + tilts * x) + jnp.where(pole > 0, x[0] / x[0], 0)


def least_of_wells(tilts):
    roots = np.array([np.roots([4, 0, -32, tilt]).real for tilt in tilts])
    return (roots**4 - 16 * roots**2 + tilts[:, None] * roots).min(axis=1).sum()


@pytest.mark.exhaustive
def test_twenty_double_wells_are_proved_and_bounded_on_any_budget():
    rng = np.random.default_rng(0)
    for budget in [None, None, *rng.integers(1, 25_000, 25)]:
        tilts = rng.choice([0, 1e-3, 5], 20) * rng.normal(size=20)
        result = bb.minimize(wells, [(-5, 4)] * 20, args=(tilts, 0.0), max_evals=budget)
        assert -np.inf < result.lower_bound <= least_of_wells(tilts) <= result.fun + 1e-9
        assert result.certified or result.status == bb.Status.MAX_EVALS
        assert result.certified == (result.fun - result.lower_bound <= 1e-6)
        assert budget or (result.certified and result.nodes < 50_000)


def test_a_group_that_cannot_be_closed_leaves_no_proof():
    tilts = np.full(20, 5.0)
    result = bb.minimize(wells, [(-5, 4)] * 20, args=(tilts, 1.0), max_evals=50_000)
    assert not result.certified and result.lower_bound <= least_of_wells(tilts) + 1


@pytest.mark.exhaustive
def test_a_large_group_comes_last_and_is_divided_and_resumed(tmp_path, compiled):
    def fun(x, tilts):
        # The last term ties six variables together, and is 0 in the whole box.
        return jnp.sum(x**4 - 16 * x**2 + tilts * x) + jnp.maximum(jnp.sum(x[:6]) - 99, 0)

    def solve(tilts, **options):
        return bb.minimize(fun, [(-5, 4)] * 9, args=(tilts,), **options)

    tilts, path = np.linspace(-5, 4, 9), tmp_path / "search.npz"
    for budget in (3000, 80_000, 160_000, None):
        result = solve(tilts, max_evals=budget, checkpoint=path, devices=jax.devices("cpu"))
        assert result.lower_bound <= least_of_wells(tilts)
        assert result.certified == (budget is None)
    both = jax.vmap(solve)(np.stack([tilts, -tilts]))
    assert both.certified.all() and both.fun[0] == pytest.approx(least_of_wells(tilts), abs=1e-6)
