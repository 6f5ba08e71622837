"""Loops and indices against JAX itself, and what the graph makes of a function's structure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_bb as bb
from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.graph.evaluation.enclosure import SLOPES, VALUES
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.posing import make_problem

exhaustive = pytest.mark.exhaustive
SIGNAL, INDICES = np.sin(np.arange(50.0)), np.array([2, -1, 7, 0, 2])


def enclosure_of(fun, size=3, args=()):
    return model_of(make_problem(fun, [(0, 1)] * size, args).functions).objective


def filtered(x, signal, _):
    def step(level, sample):
        level = x[0] * jnp.tanh(level) + x[1] * sample
        return level, (level - x[2]) ** 2

    last, errors = lax.scan(step, x[2], signal)
    return last + errors @ signal


def backwards_with_a_counter(x, signal, _):
    def step(carry, sample):
        count, state = carry
        return (count + 1, jnp.roll(state, 1) / 2 + x[count % 3] * sample), state[0] * state[1]

    return lax.scan(step, (0, x), signal * x[0], reverse=True)[1][::7].sum()


def nested(x, signal, _):
    def outer(_, level):
        return lax.scan(lambda s, u: (s / 2 + u * jnp.cos(level) * x[1], None), level, signal)[0]

    signal = signal[:14]
    return lax.fori_loop(0, 10, outer, x[0] * x[2])


def indexed(x, signal, indices):
    table = jnp.outer(x, x).at[indices, 1].add(jnp.exp(x[0]))
    table = lax.dynamic_update_slice(table, jnp.sin(x)[None, :2], (indices[2], indices[3]))
    read = table.at[indices].get(mode="fill", fill_value=3.0) * x[indices, None]
    return jnp.sum(read**2) + x.at[indices[0]].set(x[0] ** 3) @ signal[:3]


@pytest.mark.parametrize("fun", [filtered, backwards_with_a_counter, nested, indexed])
@pytest.mark.parametrize("is_traced", [False, pytest.param(True, marks=exhaustive)])
def test_values_and_derivatives_are_jaxs(fun, is_traced):
    x, args = np.array([0.3, 0.8, 0.55]), (SIGNAL, INDICES)

    def enclosed(enclosure):
        return *enclosure.slopes(x[:, None], x[:, None]), enclosure.curvatures(*[x[:, None]] * 2)[1]

    if is_traced:
        found = jax.jit(lambda *own: enclosed(enclosure_of(fun, 3, own)))(*args)
    else:
        enclosure = enclosure_of(fun, 3, args)
        with on_host():
            found = enclosed(enclosure)
    # JAX's gradient of a gather leaves out an index that is out of range. Its tangents do not.
    orders = (fun, jax.jacfwd(fun), jax.jacfwd(jax.jacfwd(fun)))
    truths = jax.jit(lambda x: [order(x, *args) for order in orders])(x)
    for interval, truth in zip(found, truths, strict=True):
        for end in interval[:2]:
            np.testing.assert_allclose(end[..., 0], truth, rtol=1e-9, atol=1e-9)


def test_new_indices_in_args_give_a_new_answer():
    for index in (0, 2, 0):
        result = bb.minimize(lambda x, i: x[i], [(1, 2), (3, 4), (5, 6)], args=np.array(index))
        assert result.certified and result.fun == 1 + 2 * index


def test_arrays_and_scalars_make_the_same_groups():
    def with_arrays(x):
        return jnp.sum(jnp.sin(x) * x**2)

    def with_scalars(x):
        return sum(jnp.sin(x[i]) * x[i] ** 2 for i in range(40))

    arrays, scalars = (enclosure_of(f, 40).costs(SLOPES) for f in (with_arrays, with_scalars))
    assert scalars.code <= arrays.code + 1 < 15


def test_equal_subexpressions_are_shared():
    def twice(x):
        return jnp.exp(x[0] * x[1]) + x[2] * jnp.exp(x[0] * x[1])

    def once(x):
        shared = jnp.exp(x[0] * x[1])
        return shared + x[2] * shared

    assert enclosure_of(twice).costs(VALUES) == enclosure_of(once).costs(VALUES)


def test_a_long_scan_stays_a_loop_and_a_fit_grows_with_its_points():
    def fit(x, times):
        return jnp.sum((x[0] * jnp.exp(-x[1] * times) + x[2] - times) ** 2)

    short, long = (enclosure_of(filtered, 3, (np.ones(n), None)) for n in (100, 1000))
    assert short.costs(SLOPES).code == long.costs(SLOPES).code
    few, many = (enclosure_of(fit, 3, (np.ones(n),)).outputs.graph.size for n in (1000, 10_000))
    assert many <= 10 * few


def test_a_function_that_is_too_large_says_so_and_falls_back(monkeypatch):
    monkeypatch.setattr("jaxopt_bb.graph.model.MOST_NODES", 1000)

    def fun(x):
        return jnp.max((x[0] - np.linspace(0, 1, 2001)) ** 2)

    with pytest.raises(NotImplementedError, match="1,800 scalar operations"):
        bb.minimize(fun, [(0, 1)], method="interval")
    result = bb.minimize(fun, [(0, 1)])
    assert not result.certified and "memory_limit" in result.message
    assert result.x[0] == pytest.approx(0.5, abs=1e-3)


def test_a_refusal_names_what_the_user_called_and_where():
    with pytest.raises(NotImplementedError, match=r"eigvalsh at test_lowering\.py:\d+"):
        bb.enclose(lambda x: jnp.linalg.eigvalsh(x * jnp.eye(2)))(0.0, 1.0)
