"""Whole searches on networks and kernel methods, against grids and linear programs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import cho_solve, solve_triangular
from scipy.optimize import LinearConstraint, milp

import jaxopt_bb as bb

SQUARE = [(-1, 1)] * 2
GRID = np.array(list(itertools.product(np.linspace(-1, 1, 151), repeat=2)))


def random_layers(*sizes, seed=0):
    rng = np.random.default_rng(seed)
    return [
        (rng.normal(size=(a, b)) * np.sqrt(2 / a), rng.normal(size=b) / 3)
        for a, b in itertools.pairwise(sizes)
    ]


def network(x, layers, activation=jax.nn.relu):
    for weights, bias in layers[:-1]:
        x = activation(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


LAYERS = random_layers(2, 16, 16, 4)


def normalized_block(x):
    hidden = jnp.tanh(x @ LAYERS[0][0] + LAYERS[0][1])
    hidden = hidden + jax.nn.standardize(hidden) @ LAYERS[1][0]
    return hidden @ LAYERS[2][0][:, 0]


OBJECTIVES = {
    "relu": lambda x: network(x, LAYERS)[0] + x @ x,
    "gelu": lambda x: network(x, LAYERS, jax.nn.gelu)[1] + jnp.sin(4 * x[0]),
    "greatest output": lambda x: network(x, LAYERS).max() + x @ x,
    "margin": lambda x: (lambda y: y[0] - y[1:].max())(network(x, LAYERS)),
    "product": lambda x: network(x, LAYERS, jnp.tanh)[0] * network(x, LAYERS, abs)[2],
    "softmax": lambda x: jax.nn.softmax(network(x, LAYERS))[2],
    "residual and norm": normalized_block,
    "recurrent": lambda x: (
        jax.lax.scan(
            lambda h, _: (jnp.tanh(h @ LAYERS[1][0] / 2 + x @ LAYERS[0][0]) * 0.9 + 0.1 * h, None),
            jnp.zeros(16),
            length=12,
        )[0]
        @ LAYERS[2][0][:, 0]
    ),
    "gradient": lambda x: jax.grad(lambda z: network(z, LAYERS, jnp.tanh)[3])(x) @ x,
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_a_minimum_is_that_of_a_grid(name):
    result = bb.minimize(OBJECTIVES[name], SQUARE, tol=1e-5)
    least = float(jax.jit(jax.vmap(OBJECTIVES[name]))(GRID).min())
    assert result.certified and least - 0.02 < result.fun <= least + 1e-5
    assert result.lower_bound <= least and result.nodes < 3000
    assert result.statistics.rows["linear bounds"].achieved["rejected"]


def test_a_network_as_a_constraint_shrinks_boxes():
    outputs = np.asarray(jax.jit(network)(GRID, LAYERS))
    limit = float(np.median(outputs[:, 1]))
    constraint = bb.Constraint(lambda x: network(x, LAYERS)[1], lower=limit)
    result = bb.minimize(lambda x: network(x, LAYERS)[1] + x @ x, SQUARE, constraints=constraint)
    least = (outputs[:, 1] + (GRID**2).sum(axis=1))[outputs[:, 1] >= limit].min()
    assert result.certified and least - 0.02 < result.fun <= least and result.nodes < 3000


def least_by_integer_program(layers):
    """With a binary for each neuron, over the cube. Columns: inputs, neurons, their binaries."""
    inputs, count = len(layers[0][0]), sum(len(bias) for _, bias in layers[:-1])
    unit, big, rows = np.eye(inputs + 2 * count), 100, []
    before, first = unit[:inputs], inputs
    for weights, bias in layers[:-1]:
        own, is_on = (unit[start : start + len(bias)] for start in (first, first + count))
        rows += [
            LinearConstraint(own - weights.T @ before, lb=bias),
            LinearConstraint(own - weights.T @ before + big * is_on, ub=bias + big),
            LinearConstraint(own - big * is_on, ub=0),
        ]
        before, first = own, first + len(bias)
    lower, upper = np.repeat([[-1, 0, 0], [1, big, 1]], [inputs, count, count], axis=1)
    cost, is_binary = layers[-1][0][:, 0] @ before, np.arange(len(unit)) >= inputs + count
    found = milp(cost, constraints=rows, integrality=is_binary, bounds=(lower, upper))
    return found.fun + layers[-1][1][0]


def test_many_inputs_are_proved_by_branching_on_kinks():
    layers = random_layers(20, 8, 8, 1)
    result = bb.minimize(lambda x: network(x, layers)[0], [(-1, 1)] * 20, tol=1e-5)
    assert result.certified and result.statistics.rows["relaxations"].work < 300
    assert result.fun == pytest.approx(least_by_integer_program(layers), abs=1e-3)


@pytest.mark.parametrize(("depth", "holds"), [(0.9, True), (1.1, False)])
def test_a_well_in_the_weights_is_found(depth, holds):
    """The function is 1 - depth at one point, and 1 from a distance of 1e-6 on."""
    first = 1e6 * np.kron(np.eye(2), [1.0, -1, 0, 0])
    well = [(first, -np.array([0.123, -0.456]) @ first), (-np.ones((8, 8)), np.ones(8))]
    layers = [*well, (np.full((8, 1), -depth / 8), np.ones(1))]
    verdict = bb.verify(network, SQUARE, args=(layers,))
    assert (
        verdict.certified and verdict.holds == holds and "linear bounds" in verdict.statistics.rows
    )


def test_a_sliver_without_a_value_is_a_counterexample():
    def fun(x):
        return network(x, LAYERS) + 100 + jnp.sqrt(x @ x - 1e-8)

    verdict = bb.verify(fun, [(-0.7, 1)] * 2)
    assert verdict.status == bb.Status.COUNTEREXAMPLE and np.isnan(verdict.fun)


def test_many_inputs_need_no_slopes_in_the_forward_pass():
    layers, x = random_layers(100, 32, 32, 3), np.linspace(-1, 1, 100)
    at_middle = np.asarray(network(x, layers))
    verdicts = [
        bb.verify(lambda z: network(z, layers) - at_middle + 0.1, bb.Box(x - radius, x + radius))
        for radius in (3e-3, 0.1)
    ]
    assert [each.status for each in verdicts] == [bb.Status.HOLDS, bb.Status.COUNTEREXAMPLE]
    assert verdicts[0].nodes == 1


@pytest.mark.parametrize("form", ["solve_triangular", "cho_solve", "inverse"])
def test_the_upper_confidence_bound_of_a_process(form):
    points = np.random.default_rng(3).uniform(-1, 1, (16, 2))

    def kernel(x):
        return jnp.exp(-3 * jnp.sum((points - x) ** 2, axis=-1))

    matrix = np.exp(-3 * ((points[:, None] - points) ** 2).sum(axis=-1)) + 1e-4 * np.eye(16)
    factor, weights = np.linalg.cholesky(matrix), np.linalg.solve(matrix, np.sin(3 * points[:, 0]))
    explained = {
        "solve_triangular": lambda k: jnp.sum(solve_triangular(factor, k, lower=True) ** 2),
        "cho_solve": lambda k: k @ cho_solve((factor, True), k),
        "inverse": lambda k: k @ np.linalg.inv(matrix) @ k,
    }[form]
    result = bb.maximize(
        lambda x: kernel(x) @ weights + 2 * jnp.sqrt(1 - explained(kernel(x))), SQUARE, tol=1e-4
    )
    k = np.exp(-3 * ((GRID[:, None] - points) ** 2).sum(axis=-1))
    most = (k @ weights + 2 * np.sqrt(1 - (k * np.linalg.solve(matrix, k.T).T).sum(axis=1))).max()
    assert result.certified and most - 1e-4 <= result.fun < most + 0.01 and result.nodes < 5000


def test_a_run_repeats_on_any_number_of_cores(monkeypatch):
    layers, found = random_layers(4, 64, 64, 1), []
    for cores in (1, 3):
        monkeypatch.setattr("jaxopt_bb.runtime.backend.core_count", lambda cores=cores: cores)
        result = bb.minimize(lambda x: network(x, layers, jnp.tanh)[0], [(-1, 1)] * 4, tol=1e-3)
        found.append((float(result.fun), float(result.lower_bound), int(result.nodes)))
    assert found[0] == found[1]


def test_a_stopped_search_resumes(tmp_path):
    fun, file = OBJECTIVES["product"], tmp_path / "search.npz"
    stopped = bb.minimize(fun, SQUARE, checkpoint=file, max_evals=100)
    resumed, whole = (
        bb.minimize(fun, SQUARE, checkpoint=file, max_evals=10**5),
        bb.minimize(fun, SQUARE),
    )
    assert stopped.status == bb.Status.MAX_EVALS and stopped.lower_bound <= whole.fun
    assert resumed.certified and abs(resumed.fun - whole.fun) <= 1e-6


@pytest.mark.exhaustive
def test_a_vmap_of_verdicts_agrees_with_single_ones_and_new_weights_compile_nothing(compilations):
    def lead(x, layers, label):
        logits = network(x, layers)
        return logits[label] - jnp.where(jnp.arange(4) == label, -jnp.inf, logits).max()

    def decide(x, layers, label):
        return bb.verify(lead, bb.Box(x - 0.7, x + 0.7), args=(layers, label))

    points, outcomes = np.random.default_rng(4).uniform(-2, 2, (12, 2)), set()
    for seed in (0, 1):
        layers = random_layers(2, 16, 16, 4, seed=seed)
        labels = np.asarray(network(points, layers)).argmax(axis=1)
        compilations.clear()
        verdicts = jax.vmap(decide, (0, None, 0))(points, layers, labels)
        assert bool(compilations) == (seed == 0)
        single = [decide(x, layers, label).status for x, label in zip(points, labels, strict=True)]
        assert verdicts.status.tolist() == single
        outcomes.update(single)
    assert outcomes == {bb.Status.HOLDS, bb.Status.COUNTEREXAMPLE}


@pytest.mark.exhaustive
def test_a_compiled_search_in_float32_has_the_tables_and_the_tangents(compiled):
    layers, ends = jax.tree.map(np.float32, random_layers(2, 16, 1)), np.ones(2, np.float32)

    def fun(x):
        return -jnp.sqrt(1 + network(x, layers, jax.nn.silu)[0] ** 2) + x @ x

    result = bb.minimize(fun, bb.Box(-ends, ends))
    least = float(jax.jit(jax.vmap(fun))(GRID.astype(np.float32)).min())
    assert result.certified and result.lower_bound <= least < result.fun + 0.01


@pytest.mark.parametrize("share", [0.2, np.float32(1 / 3)])
def test_a_tie_in_a_linear_constraint_beside_a_network_is_decided(share, standard_promotion):
    """Three shares of float32 add up to 1 only in float32, where the caller has them."""
    with jax.enable_x64(False):
        shares, count = jnp.full(2, share) * jnp.ones(2), round(1 / share)
        result = bb.minimize(
            lambda x: 0.01 * network(x, LAYERS)[0] - x.sum(),
            [(0, 9)] * 2,
            integrality=True,
            constraints=bb.Constraint(lambda x: shares @ x, upper=1),
        )
    assert result.certified and result.x.sum() == count


def test_numpy_weights_still_serve_float32_after_a_search_in_float64():
    layers = random_layers(2, 16, 1, seed=5)
    with jax.enable_x64(False):
        result = bb.minimize(lambda x: network(x, layers)[0], SQUARE)
        value = network(jnp.asarray(result.x, np.float32), layers)[0]
    assert result.x.dtype == np.float64 and float(value) == pytest.approx(result.fun, abs=1e-5)


def test_an_activation_that_makes_nan_of_a_masked_neuron_does_not_hold():
    def fun(x):
        masked = jax.nn.silu(network(x, LAYERS) + np.array([0, 0, 0, -np.inf]))
        return jnp.where(abs(x - 0.3137).max() < 1e-4, 2 + jnp.tanh(masked), 1.0)

    assert not bb.verify(fun, SQUARE, max_evals=2_000).lower_bound > 0


def test_a_value_in_place_of_nan_is_a_case_of_its_own():
    def partial(x):
        return network(x, LAYERS)[0] + jnp.sqrt(x[0])

    plain = bb.minimize(partial, [(0, 1), (-1, 1)])
    for other in (100.0, -100.0):
        result = bb.minimize(
            lambda x, other=other: jnp.where(jnp.isnan(partial(x)), other, partial(x)), SQUARE
        )
        assert result.certified and abs(result.fun - min(other, plain.fun)) < 1e-5
