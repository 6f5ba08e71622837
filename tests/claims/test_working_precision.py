"""A program with `jax_enable_x64` off gets float64 answers, and can go on with them in float32."""

import json
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb

exhaustive = pytest.mark.exhaustive
pytestmark = pytest.mark.on_host
TIMES = 1.7e9 + np.array([10.0, 20.0, 30.0])
MINUTES = [(1.7e9, 1.7e9 + 600)]


@pytest.fixture(autouse=True)
def _float32_program():
    """JAX's defaults, for every thread."""
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_dtype_promotion("standard"):
        yield
    is_left_alone = not jax.enable_x64.value
    jax.config.update("jax_enable_x64", True)
    assert is_left_alone


def misfit(x):
    return jnp.sum((x[0] - TIMES) ** 2)


def bowl(x):
    return jnp.sum((x - 0.3) ** 2)


def test_the_mean_of_timestamps_keeps_its_digits():
    result = bb.minimize(misfit, MINUTES)
    assert result.certified and float(result.fun) == pytest.approx(200, abs=1e-6)
    assert float(result.x[0]) == pytest.approx(1_700_000_020, abs=1e-3)
    assert result.lower_bound <= 200


def test_every_entry_point_works_in_float64():
    shifted = lambda x, times: jnp.sum(x[0] - times)  # noqa: E731
    points = [
        bb.maximize(lambda x: -misfit(x), np.array(MINUTES)).x[0],
        bb.find_minima(misfit, MINUTES).x[0, 0],
        bb.find_roots(shifted, MINUTES, args=TIMES).x[0, 0],
        bb.minimize(bb.blackbox(lambda x: np.sum((x - TIMES) ** 2)), MINUTES, max_evals=600).x[0],
    ]
    np.testing.assert_allclose(points, 1_700_000_020, atol=0.1, rtol=0)
    low, high = bb.enclose(misfit)([1_700_000_020.0], [1_700_000_020.0])
    assert 200 - 1e-3 < low <= 200 <= high < 200 + 1e-3


def test_the_result_serves_a_float32_program():
    def fun(x):
        return bowl(x.at[0].add(0.1))

    result = bb.minimize(fun, [(-1, 1)] * 2)
    assert result.x.dtype == np.float64
    for value in (fun(result.x), jax.jit(fun)(result.x), jax.jit(lambda r: fun(r.x))(result)):
        assert value.dtype == np.float32 and value < 1e-10
    np.testing.assert_allclose(result.x + jnp.ones(2), [1.2, 1.3], rtol=1e-6)
    np.testing.assert_allclose(jnp.sin(result.x), np.sin([0.2, 0.3]), rtol=1e-6)
    np.testing.assert_allclose(jax.vmap(lambda i: result.x[i])(jnp.arange(2)), [0.2, 0.3], 1e-6)
    moved = jax.tree.map(lambda leaf: leaf.block_until_ready(), result).x
    moved += 1
    assert moved[0] == pytest.approx(1.2) and result.x[0] == pytest.approx(0.2)
    assert round(result.fun, 3) == 0 and f"{result.fun:.1f}" == "0.0"
    minima = bb.find_minima(lambda x: jnp.cos(x[0]), [(1, 11)])
    np.testing.assert_allclose(np.sort(minima.x[: minima.count, 0]), [np.pi, 3 * np.pi])


@pytest.mark.parametrize("made_with_x64", [False, True])
def test_a_pickle_keeps_the_digits(made_with_x64):
    with jax.enable_x64(made_with_x64):
        result = bb.minimize(misfit, MINUTES)
        stored, x = pickle.dumps(result), result.x.tolist()
    loaded = pickle.loads(stored)
    assert [float(loaded.x[0])] == x and loaded.status is bb.Status.PROVED
    assert repr(loaded) == repr(result)


def with_a_float32_carry(x):
    return jax.lax.scan(lambda s, _: (s + bowl(x), None), jnp.float32(0), length=2)[0]


def with_a_float32_buffer(x):
    return 5 + bowl(jnp.zeros(1, jnp.float32).at[0].set(x[0]))


def with_strict_promotion(x):
    with jax.numpy_dtype_promotion("strict"):
        return bowl(x * np.ones(1, np.float32))


@pytest.mark.parametrize(
    "fun", [with_a_float32_carry, with_a_float32_buffer, with_strict_promotion]
)
def test_a_function_that_needs_float32_gets_it(fun):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = bb.minimize(fun, [(-1, 1)])
    assert result.certified and result.x.dtype == np.float32 and not caught
    assert result.x[0] == pytest.approx(0.3, abs=0.03)


def test_a_black_box_that_needs_float32_gets_it(tmp_path):
    def simulate(x):
        return np.sum((x.astype(np.float32, casting="safe") - 0.3) ** 2)

    for budget in (100, 300):
        call = {"max_evals": budget, "checkpoint": tmp_path / "saved"}
        result = bb.minimize(bb.blackbox(simulate), [(-1, 1)], **call)
    assert result.x.dtype == np.float32 and result.x[0] == pytest.approx(0.3, abs=0.01)
    with pytest.raises(TypeError, match="has no len"):
        bb.minimize(bb.blackbox(lambda x: len(x[0])), [(-1, 1)])


def test_such_a_function_gets_float32_under_x64_too():
    with jax.enable_x64(True):
        assert bb.minimize(with_strict_promotion, [(-1, 1)]).x.dtype == np.float32


def test_float32_data_do_not_force_float32_but_float32_bounds_do():
    data = jnp.array([0.25, 0.5])
    fun = lambda x, k: jnp.sum((x - k * data) ** 2)  # noqa: E731
    assert bb.minimize(fun, [(-2, 2)] * 2, args=2.0).x.dtype == np.float64
    for bounds in (np.float32([(-2, 2)] * 2), bb.Box(jnp.full(2, -2.0), 2)):
        assert bb.minimize(fun, bounds, args=2.0).x.dtype == np.float32


def test_the_users_own_error_is_reported():
    with pytest.raises(KeyError, match="rate") as caught:
        bb.minimize(lambda x: x["k"] * x["rate"], {"k": (0, 1)})
    assert caught.value.__context__ is None


def test_a_listener_has_its_own_setting_and_an_error_keeps_the_digits():
    settings, calls = [], []

    def fails_late(x):
        calls.append(x[0])
        if len(calls) > 100:
            raise KeyboardInterrupt
        return np.sum((x - TIMES) ** 2)

    with pytest.raises(KeyboardInterrupt) as caught:
        listener = lambda _: settings.append(jax.enable_x64.value)  # noqa: E731
        bb.minimize(bb.blackbox(fails_late), MINUTES, progress=listener)
    assert settings and not any(settings)
    assert float(caught.value.partial_result.x[0]) in calls
    assert float(caught.value.partial_result.x[0]) == pytest.approx(1_700_000_020, abs=10)


def test_a_search_that_was_saved_in_float32_goes_on_in_float32(tmp_path):
    def ripple(x):
        return jnp.sum(x**2 / 4 - jnp.cos(3 * x - 1)) + jnp.sin(x[0] * x[1])

    for name, first in [("single", np.float32([(-3, 3)] * 2)), ("double", [(-3, 3)] * 2)]:
        stopped = bb.minimize(ripple, first, max_evals=20, checkpoint=tmp_path / name)
        result = bb.minimize(ripple, [(-3, 3)] * 2, checkpoint=tmp_path / name)
        assert not stopped.certified and result.certified and result.x.dtype == stopped.x.dtype
    assert result.x.dtype == np.float64


def test_the_status_reads_as_a_status_and_is_an_array_in_the_pytree():
    result = bb.minimize(bowl, [(-1, 1)])
    assert result.status is bb.Status.PROVED and result.status.name == "PROVED"
    assert f"{result.status} {result.status:d}" == "PROVED 0" and json.dumps(result.status) == "0"
    both = jax.tree.map(lambda *leaves: np.stack(leaves), result, result)
    assert both.status.tolist() == [0, 0] and both.status.dtype == np.int32
    assert jax.jit(lambda r: r.status == bb.Status.PROVED)(result)
    assert jax.jit(lambda r: r)(result).status is bb.Status.PROVED


def drawn_while_traced():
    with jax.ensure_compile_time_eval():
        return jax.random.uniform(jax.random.key(0))


@pytest.mark.parametrize(
    "target",
    [
        lambda: jax.random.uniform(jax.random.key(-1), dtype=np.float32),
        drawn_while_traced,
        pytest.param(lambda: jax.random.beta(jax.random.key(0), 2.0, 3.0), marks=exhaustive),
    ],
)
def test_a_draw_is_that_of_the_program(target):
    result = bb.minimize(lambda x: (x[0] - target()) ** 2, [(0, 1)])
    assert result.certified and result.x[0] == pytest.approx(float(target()), abs=1e-3)


def test_a_black_box_has_the_programs_setting_and_float64_points():
    seen = set()

    def simulate(x):
        seen.add((jax.enable_x64.value, x.dtype.name))
        return np.sum(x**2)

    for has_x64 in (False, True):
        with jax.enable_x64(has_x64):
            bb.minimize(bb.blackbox(simulate), [(-1, 1)], max_evals=50)
        assert seen == {(has_x64, "float64")}
        seen.clear()


def test_a_comparison_of_data_comes_out_as_in_the_program():
    data = jnp.array([0.1, 0.2, 0.3])
    for limits, dtype in [([0.1, 0.2, 0.3], np.float32), ([0.15, 0.25, 0.35], np.float64)]:
        fun = lambda x, limits: (x[0] - jnp.sum(data <= limits)) ** 2  # noqa: E731
        result = bb.minimize(fun, [(0, 4)], args=(np.array(limits),))
        assert result.x[0] == pytest.approx(3, abs=0.01) and result.x.dtype == dtype


def test_an_ordinary_function_is_traced_once():
    calls = []
    bb.minimize(lambda x: calls.append(1) or bowl(x - jnp.array([0.1, 0.2])), [(-1, 1)] * 2)
    assert len(calls) == 1


@exhaustive
def test_random_numbers_and_callbacks_stay_those_of_the_program():
    key = jax.random.key(1)
    result = bb.minimize(lambda x: (x[0] - jax.random.normal(key)) ** 2, [(-4, 4)])
    assert result.x[0] == pytest.approx(float(jax.random.normal(key)), abs=0.03)

    def calls_back(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(bowl, shape, x, vmap_method="sequential")

    result = bb.minimize(calls_back, [(-1, 1)], method="ssb", max_evals=300)
    assert result.x[0] == pytest.approx(0.3, abs=0.03)


@exhaustive
def test_a_local_search_restarts_from_a_result_and_a_traced_one_stays_float32():
    first = bb.minimize_local(misfit, [1.7e9])
    again = bb.minimize_local(misfit, first.x)
    assert again.success and float(again.x[0]) == pytest.approx(1_700_000_020, abs=1e-3)

    def nearest(a):
        return bb.minimize_local(lambda x: jnp.sum((x - a) ** 2), [0.0]).x[0]

    value, slope = jax.value_and_grad(nearest)(0.3)
    assert value.dtype == np.float32 and slope == pytest.approx(1)
    assert jax.eval_shape(lambda: nearest(0.3)).dtype == np.float32
    assert jax.vmap(lambda a: bb.enclose(lambda x: x + a)(0, 1)[0])(jnp.ones(2)).dtype == np.float32


@exhaustive
def test_a_compiled_method_calls_a_black_box_in_float64():
    box = bb.blackbox(lambda x: np.sum((x - TIMES) ** 2))
    result = bb.minimize(box, MINUTES, method=bb.Multistart(starts=4))
    assert float(result.x[0]) == pytest.approx(1_700_000_020, abs=0.1)


def test_a_black_box_in_the_callers_own_precision_converges():
    box = bb.blackbox(lambda x: float(jnp.sum((jnp.asarray(x) - 0.3) ** 2) + 10))
    result = bb.minimize_local(box, [1.0, 2.0])
    assert result.success and result.x == pytest.approx(0.3, abs=3e-3)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize("unit", [1, 1e-5])
def test_steps_coarser_than_those_of_float32_are_noise(unit):
    box = bb.blackbox(lambda x: float(np.float32(unit * round(rosenbrock(x), 2))))
    assert bb.minimize_local(box, [-1.2, 1.0]).status == bb.Status.NOISY


@pytest.mark.parametrize("rounded", [lambda v: float(np.float32(v + 1e6)), lambda v: round(v, 4)])
def test_a_rounded_black_box_that_runs_out_of_steps_says_so(rounded):
    box = bb.blackbox(lambda x: rounded(rosenbrock(x)))
    result = bb.minimize_local(box, [-1.2, 1.0], gtol=1e-5, max_steps=3)
    assert result.status == bb.Status.MAX_STEPS


def test_large_data_do_not_excuse_a_constant_trace():
    def fun(x, _timestamp):
        return (x[0] - 1) ** 2 - 5 if isinstance(x, np.ndarray) else 0.0

    result = bb.minimize(fun, [(0, 2)], args=(np.array([1.7e18]),), max_evals=500)
    assert not result.certified and result.fun == pytest.approx(-5, abs=1e-2)
