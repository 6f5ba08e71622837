"""Functions that JAX computes in one way or another, depending on its version."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

import jaxopt_bb as bb
from jaxopt_bb.graph.lowering.special_calls import is_replaced

RNG = np.random.default_rng(0)
WIDE = np.concatenate([RNG.uniform(-9, 9, 40), RNG.uniform(-1, 1, 20), [0.0, -1.0, 2.0, 0.5]])
UNIT = np.concatenate([RNG.random(40), 10 ** RNG.uniform(-30, 0, 20), [0.5, 1 - 1e-6]])


def ndtri(p):
    with mp.workdps(90):
        return mp.sqrt(2) * mp.erfinv(2 * p - 1)


CASES = {
    "ndtr": (special, mp.ncdf, WIDE),
    "log_ndtr": (special, lambda x: mp.log(mp.ncdf(x)), WIDE),
    "ndtri": (special, ndtri, UNIT),
    "erfcinv": (special, lambda x: -ndtri(x / 2) / mp.sqrt(2), 2 * UNIT),
    "erfcx": (special, lambda x: mp.erfc(x) * mp.exp(x * x), WIDE),
    "gamma": (special, mp.gamma, WIDE[:60]),
    "sinc": (jnp, mp.sincpi, WIDE),
    "sinpi": (lax, mp.sinpi, WIDE),
    "cospi": (lax, mp.cospi, WIDE),
    "tanpi": (lax, lambda x: mp.sinpi(x) / mp.cospi(x), WIDE[:63]),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if hasattr(case[0], name)])
def test_enclosures_are_tight_and_hold_the_computed_and_the_true_values(name, dtype):
    module, truth, points = CASES[name]
    function, x = getattr(module, name), points.astype(dtype)
    low, high = map(np.asarray, bb.enclose(function)(x, x))
    computed = np.asarray(jax.jit(function)(x))
    assert ((low <= computed) & (computed <= high)).all()
    assert np.median((high - low) / (1 + abs(high))) < 2e4 * np.finfo(dtype).eps
    # Where JAX's own formula is enclosed, that is the function, however it approximates.
    if module is lax or is_replaced(name):
        with mp.workdps(50):
            for point, least, most in zip(x.tolist(), low.tolist(), high.tolist(), strict=True):
                assert least <= truth(mp.mpf(point)) <= most


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (lambda u, v: stats.cauchy.cdf(u, 0, abs(v)), lambda u, v: mp.atan2(abs(v), -u) / mp.pi),
        (
            lambda u, v: jnp.angle(lax.complex(u, v), deg=True),
            lambda u, v: mp.degrees(mp.atan2(v, u)),
        ),
        (
            lambda u, v: special.kl_div(abs(u), abs(v)),
            lambda u, v: abs(u) * mp.log(abs(u / v)) - abs(u) + abs(v),
        ),
    ],
    ids=["cauchy", "angle", "kl_div"],
)
def test_functions_of_two_arguments_hold_the_computed_and_the_true_values(function, truth, dtype):
    generator = np.random.default_rng(1)
    scales = 10 ** generator.uniform(-6, 6, (2, 200))
    x = np.hstack(
        [generator.uniform(-9, 9, (2, 200)), scales * generator.choice([-1, 1], (2, 200))]
    )
    x = x.astype(dtype)
    low, high = map(np.asarray, bb.enclose(lambda x: function(x[0], x[1]))(x, x))
    computed = np.asarray(jax.jit(function)(*x))
    assert ((low <= computed) & (computed <= high)).all()
    assert np.median((high - low) / (1 + abs(high))) < 2e2 * np.finfo(dtype).eps
    with mp.workdps(50):
        for point, least, most in zip(x.T.tolist(), low.tolist(), high.tolist(), strict=True):
            assert least <= truth(*map(mp.mpf, point)) <= most


def test_betaln_is_held_where_the_poles_of_its_terms_meet():
    places = np.array([-3.0, -2.5, -2, -1, -0.5, 0, 1e-9, 0.5, 1, 2, 3, 40, 1e9])
    x = np.stack(np.meshgrid(places, places)).reshape(2, -1)
    low, high = map(np.asarray, bb.enclose(lambda x: special.betaln(x[0], x[1]))(x, x))
    computed = np.asarray(jax.jit(special.betaln)(*x))
    assert not ((computed < low) | (computed > high)).any()
    assert (high - low)[((x > 0) & (x < 1e9)).all(axis=0)].max() < 1e-8


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jax.vmap(special.betaln, (0, None))(x, x[:2]),
        lambda x: jax.vmap(special.betaln, (None, 0))(x[0], x),
        lambda x: jax.vmap(jax.vmap(special.log_ndtr))(jnp.outer(x, x - 1)),
        lambda x: jax.vmap(special.gamma)(x) + jax.vmap(special.ndtr)(x),
        lambda x: jnp.einsum("i,j,j->i", x, x, x + 1),
    ],
)
def test_transformed_calls_keep_their_meaning(fun):
    x = np.array([0.3, 0.8, 2.6])
    low, high = map(np.asarray, bb.enclose(fun)(x, x))
    computed = np.asarray(jax.jit(fun)(x))
    assert ((low <= computed) & (computed <= high) & (high - low < 1e-9)).all()


def test_a_function_of_the_same_name_is_not_taken_for_that_of_jax():
    @jax.jit
    def ndtr(x):
        return 5 + special.ndtr(x)

    low, high = bb.enclose(ndtr)(0.0, 0.0)
    assert 5.4 < low <= 5.5 <= high < 5.6
