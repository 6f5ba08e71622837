import jax
import numpy as np
import pytest

import jaxopt_bb as bb

exhaustive = pytest.mark.exhaustive
BOUNDS = [(0.1, 0.7), (-0.3, 0.3)]


class Simulator:
    def __init__(self):
        self.points, self.fails_at = [], None

    def __call__(self, x, name="", offset=0.0):
        assert type(x) is np.ndarray and isinstance(name, str)
        self.points.append(x.astype(float))
        if len(self.points) == self.fails_at:
            raise KeyError("the mesh is missing")
        return np.hypot(x[0] - 1, x[1] - 0.1) + offset

    def stayed_inside(self):
        lower, upper = np.transpose(BOUNDS)
        return all(np.all((lower <= x) & (x <= upper)) for x in self.points)


@pytest.mark.parametrize(
    "method",
    [None, *(pytest.param(m, marks=exhaustive) for m in ("mcsfilter", "multistart", "stogo"))],
)
def test_budget_bounds_and_exceptions(method):
    simulator = Simulator()
    box = bb.blackbox(simulator)
    for budget in (1, 37, 900):
        simulator.points.clear()
        result = bb.minimize(box, BOUNDS, args=("run", 1.0), method=method, max_evals=budget)
        assert len(simulator.points) == result.nfev <= budget and simulator.stayed_inside()
    assert result.fun == pytest.approx(1.3, abs=1e-6)

    simulator.points.clear()
    simulator.fails_at = 100
    with pytest.raises(KeyError, match="mesh") as caught:
        bb.minimize(box, BOUNDS, args=("run", 1.0), method=method, max_evals=900)
    assert len(simulator.points) == 100
    least = min(Simulator()(x, "", 1) for x in simulator.points[:-1])
    assert caught.value.partial_result.fun == pytest.approx(least, abs=1e-4)


def test_finite_differences_stay_inside_even_in_float32():
    simulator = Simulator()
    with jax.enable_x64(False):
        result = bb.minimize_local(bb.blackbox(simulator), [0.1, 0.3], bounds=BOUNDS)
    assert simulator.stayed_inside() and result.nfev == len(simulator.points) and result.njev == 0
    np.testing.assert_allclose(result.x, [0.7, 0.1], atol=2e-3)


@exhaustive
def test_a_batched_box_gets_only_live_points_in_every_lane():
    sizes = []

    def rows(x):
        sizes.append(len(x["a"]))
        return (x["a"] - 0.5) ** 2

    box = bb.blackbox(rows, batched=True)
    runs = jax.vmap(lambda seed: bb.minimize(box, {"a": (0, 1)}, key=seed, max_evals=101))(
        np.arange(3)
    )
    assert np.all(runs.fun < 1e-4) and sum(sizes) == 303 and max(sizes) > 1


def test_a_box_that_returns_no_number_says_so():
    with pytest.raises(TypeError, match="one real scalar"):
        bb.minimize_local(bb.blackbox(lambda x: x), [1.0, 2.0])


def ripples(centre):
    return bb.blackbox(lambda x: np.sum((x - centre) ** 2 - np.cos(5 * (x - centre))))


def test_the_default_search_of_a_black_box_compiles_nothing(compilations):
    result = bb.minimize(ripples(0.3), [(-3, 4)] * 2)
    np.testing.assert_allclose(result.x, [0.3, 0.3], atol=1e-6)
    assert compilations == []


@pytest.mark.parametrize("is_x64_local", [False, pytest.param(True, marks=exhaustive)])
def test_another_black_box_of_the_same_size_compiles_nothing(is_x64_local, compilations, request):
    if is_x64_local:
        jax.config.update("jax_enable_x64", False)
        request.addfinalizer(lambda: jax.config.update("jax_enable_x64", True))
    with jax.enable_x64(True):
        for centre in (0.2, -0.1):
            compilations.clear()
            result = bb.minimize_local(ripples(centre), [0.0, 0.0])
            np.testing.assert_allclose(result.x, [centre, centre], atol=1e-6)
    assert compilations == []


@exhaustive
def test_other_constrained_black_boxes_compile_nothing_either(compilations):
    for limit in (0.1, 0.2):
        compilations.clear()
        above = bb.Constraint(bb.blackbox(lambda x, own=limit: x[0] - own), lower=0)
        result = bb.minimize(ripples(0), [(-0.5, 0.5)], constraints=above, max_evals=5000)
        assert result.x[0] == pytest.approx(limit, abs=1e-6)
    assert compilations == []


@exhaustive
@pytest.mark.parametrize(("size", "dtype"), [(2, np.float64), (5, np.float32)])
def test_a_key_visits_the_same_points_on_numpy_and_compiled(size, dtype):
    visited = []
    box = bb.blackbox(lambda x: visited.append(x) or np.sum((x - 0.3) ** 2))
    bounds = bb.Box(np.full(size, -1, dtype), np.linspace(1, 2, size, dtype=dtype))

    def solve(key):
        return bb.minimize(box, bounds, key=key, max_evals=300)

    results = solve(jax.random.key(7)), jax.device_get(jax.jit(solve)(jax.random.key(7)))
    assert results[0].x.dtype == results[0].fun.dtype == dtype == visited[0].dtype
    np.testing.assert_allclose(visited[:300], visited[300:], atol=1e-4)


def test_a_black_box_may_run_a_search_and_gets_numpys_warnings():
    def inner_minimum(y):
        return bb.minimize(lambda x: (x[0] - y[0]) ** 2 + x[0], [(-2, 2)]).fun

    result = bb.minimize(bb.blackbox(inner_minimum), [(0, 1)], max_evals=3)
    assert result.fun == pytest.approx(-0.25, abs=1e-6)
    with pytest.warns(RuntimeWarning, match="invalid value"):
        bb.minimize(bb.blackbox(lambda x: np.sqrt(x[0])), [(-1, 1)], max_evals=20)
