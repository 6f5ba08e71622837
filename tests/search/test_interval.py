import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_bb as bb
from problems import madsen, mcs

exhaustive = pytest.mark.exhaustive


@jax.custom_jvp
def lying(x):
    return jnp.sin(5 * x)


lying.defjvp(lambda primals, tangents: (lying(primals[0]), tangents[0]))


def traps(x, weights, place):
    """A gentle slope, and dips that a careless derivative or sample would miss."""
    t = x[0]
    dips = [
        -jnp.exp(-(((t - place) / 1e-6) ** 2)),
        jnp.where((t > place) & (t < place + 1e-4), -1, 0).astype(t.dtype),
        jnp.floor(t - place - 1e-4) - jnp.floor(t - place),
        -jnp.maximum(1 - 1e3 * jnp.abs(jax.lax.stop_gradient(t) - place), 0),
        -lying(t - place + np.pi / 10),
    ]
    return t / 10 + weights @ jnp.stack(dips)


@pytest.mark.parametrize(
    "trap", range(5), ids=["needle", "where", "floor", "stop_gradient", "custom_jvp"]
)
def test_no_trap_hides_a_dip(trap):
    for place in np.random.default_rng(trap).uniform(0.1, 0.9, 5):
        result = bb.minimize(traps, [(0, 1)], args=(np.eye(5)[trap], place))
        assert result.certified and result.lower_bound <= place / 10 - 1 + 1e-12
        assert result.fun < place / 10 - 0.9999


UNARY = [
    jnp.sin,
    jnp.cos,
    jnp.abs,
    jnp.tanh,
    jnp.exp,
    jnp.sqrt,
    jnp.log,
    jnp.floor,
    jnp.square,
    jnp.arctan,
    jnp.cbrt,
]
BINARY = [
    jnp.add,
    jnp.subtract,
    jnp.multiply,
    jnp.divide,
    jnp.maximum,
    jnp.minimum,
    lambda a, b: jnp.where(a > b, a, -b),
]


def random_expression(rng, depth):
    if depth == 0:
        i, k = rng.integers(2), rng.integers(8)
        return lambda x, c: c[k] * x[i] + c[k - 1]
    operations = UNARY if rng.random() < 0.5 else BINARY
    operation = operations[rng.integers(len(operations))]
    operands = [random_expression(rng, depth - 1) for _ in range(1 if operations is UNARY else 2)]
    return lambda x, c: operation(*(operand(x, c) for operand in operands))


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=exhaustive) for seed in range(1, 7))]
)
def test_random_expressions_are_never_bounded_above_a_sample(seed):
    rng = np.random.default_rng(seed)
    fun, samples = random_expression(rng, 4), rng.uniform(-2, 2, (20_000, 2))
    sampled = jax.jit(jax.vmap(fun, (0, None)))
    for _ in range(15):
        constants = rng.normal(size=8)
        result = bb.minimize(
            fun, [(-2, 2)] * 2, args=(constants,), max_evals=int(rng.choice([300, 20_000]))
        )
        assert not np.any(np.asarray(sampled(samples, constants)) < result.lower_bound)
        assert not result.certified or result.fun - result.lower_bound <= max(
            1e-6, 1e-12 * abs(result.fun)
        )


@pytest.mark.parametrize("name", [pytest.param(name, marks=exhaustive) for name in ("P15", "P16")])
def test_constrained_problems_are_certified(name):
    problem = mcs.PROBLEMS[name]
    result = bb.minimize(problem.fun, problem.bounds, constraints=problem.constraints)
    assert result.certified and result.lower_bound <= problem.minimum
    np.testing.assert_allclose(result.x, problem.minimizers[0], atol=1e-3)


@pytest.mark.exhaustive
def test_scipys_constraints_and_an_empty_feasible_set():
    def solve(least_sum):
        constraints = [
            scipy.optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 2),
            scipy.optimize.LinearConstraint([[1, 1]], least_sum),
            {"type": "ineq", "fun": lambda x, top: top - x[1], "args": (1.2,)},
        ]
        return bb.minimize(lambda x: x[0], [(-2, 2)] * 2, constraints=constraints)

    result = solve(1.0)
    assert result.certified and result.lower_bound <= -0.2
    np.testing.assert_allclose(result.x, [-0.2, 1.2], atol=1e-6)
    empty = solve(2.001)
    assert empty.status == bb.Status.INFEASIBLE and empty.certified and not empty.success


def test_a_method_without_constraints_says_so():
    with pytest.raises(ValueError, match="SSB takes no constraints"):
        bb.minimize(jnp.sum, [(0, 1)], constraints=bb.Constraint(jnp.sum, 0), method="ssb")


def test_the_default_falls_back_to_multistart_and_names_the_cause():
    def fun(x):
        return (
            jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, jnp.cos(3 * c[1])), (0, x[0]))[1]
            + x[0] ** 2 / 99
        )

    result = bb.minimize(fun, [(-9, 9)])
    assert result.fun < -0.98 and not result.certified and "while_loop" in result.message


@exhaustive
def test_a_thousand_arguments_are_certified_in_one_vmap():
    shifts = np.linspace(-2, 2, 1000)
    solve = jax.vmap(
        lambda a: bb.minimize(lambda x: jnp.sum((x - a) ** 2 - jnp.cos(5 * (x - a))), [(-3, 3)] * 2)
    )
    results = solve(shifts)
    assert results.certified.all() and np.all(results.lower_bound <= -2)
    np.testing.assert_allclose(results.x[:, 1], shifts, atol=1e-3)


@exhaustive
@pytest.mark.parametrize("name", ["six_hump_camel", "hansen"])
def test_every_global_minimizer_is_enclosed(name):
    problem = madsen.PROBLEMS[name]
    found = bb.find_minima(problem.fun, problem.bounds, only_global=True)
    assert found.certified and found.count == len(problem.minimizers)
    points, box = problem.minimizers[:, None], found.enclosure
    inside = (points >= box.lower - 1e-10) & (points <= box.upper + 1e-10)
    assert np.all(inside.all(axis=2).sum(axis=1) == 1)


@pytest.mark.exhaustive
def test_a_continuum_of_minimizers_is_no_proof():
    def solve(tilt):
        return bb.find_minima(
            lambda x, a: (x @ x - 1) ** 2 + a * x[1] ** 2,
            [(-2, 2)] * 2,
            args=(tilt,),
            only_global=True,
            max_minima=64,
        )

    ring, pair = solve(0.0), solve(1.0)
    assert not ring.certified and ring.status in (bb.Status.CONTINUUM, bb.Status.TOO_MANY_MINIMA)
    assert pair.certified and sorted(np.round(pair.x[: pair.count, 0], 5)) == [-1, 1]


@pytest.mark.exhaustive
def test_intgo_makes_the_interval_calls_of_the_paper():
    problem = madsen.PROBLEMS["hansen"]
    for bisections, calls in {2: [17, 1421], 3: [200, 1686]}.items():
        method = bb.IntGO(bisections, iterations=4)
        found = bb.find_minima(
            problem.fun, problem.bounds, method=method, max_evals=5000, max_minima=16
        )
        assert found.count == 9 and not found.certified and found.njev == 0
        assert np.sort(found.found_after[:9, 2])[[0, -1]].tolist() == calls
