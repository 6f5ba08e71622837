"""Inputs on which optimizers fail their users, for every method to which they apply."""

import gc
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_bb as bb
from problems.common import rastrigin, rosenbrock

GLOBAL = {
    "default": None,
    **{name: name for name in ("simplicial", "intgo", "multistart", "stogo", "mcsfilter", "ssb")},
    "refined": bb.SSB(refine=True),
}
LOCAL = {"cg": bb.CG(), "sfr": bb.CG("sfr"), "lbfgs": bb.Optax(optax.lbfgs())}
PROVING = ("default", "simplicial")


def methods(*names, quick=()):
    marked = [pytest.param(n, marks=() if n in quick else pytest.mark.exhaustive) for n in names]
    return pytest.mark.parametrize("name_of_method", marked)


def solve(name, fun, bounds, x0=None, tol=None, **options):
    if name in GLOBAL:
        return bb.minimize(fun, bounds, method=GLOBAL[name], tol=tol, **options)
    x0 = (np.array(bounds, float) @ [0.3, 0.7]).tolist() if x0 is None else x0
    options.pop("max_evals", None)
    return bb.minimize_local(fun, x0, bounds=bounds, method=LOCAL[name], gtol=tol, **options)


def closeness(name):
    """The paper's SSB is known to converge slowly."""
    return 0.3 if name == "ssb" else 2e-3


# The function, the bounds, the minimum and the minimizer. One variable is a second one fixed at 0.
UNUSED = (0, 0)
ROWS = {
    "nothing finite": (lambda x: jnp.sqrt(-1 - x[0]), [(0, 1), UNUSED], np.inf, None),
    "partly undefined": (lambda x: x[0] - jnp.log(x[0]), [(-1, 3), UNUSED], 1, [1, 0]),
    "overflow": (lambda x: jnp.exp(x[0] ** 2), [(-100, 50), UNUSED], 1, [0, 0]),
    "fixed variable": (lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2, [(3, 3), (-5, 5)], 4, [3, 2]),
    "all fixed": (lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2, [(3, 3), (1, 1)], 5, [3, 1]),
    "corner": (lambda x: x[0] - 2 * x[1], [(-1, 2), (0, 3)], -7, [-1, 3]),
    "infinite slope": (lambda x: jnp.sqrt(x[0]) + (x[1] - 1) ** 2, [(0, 4), (0, 4)], 0, [0, 1]),
    "unused variable": (lambda x: 2 * x[0], [(-1, 1), (-1, 1)], -2, None),
    "no operation": (lambda x: x[0], [(2, 5), UNUSED], 2, [2, 0]),
    "constant": (lambda x: 7.0, [(-1, 1), (-1, 1)], 7, None),
    "on a face": (rosenbrock, [(-2, 0.5), (-2, 2)], 0.25, [0.5, 0.25]),
    "midpoint": (lambda x: 1 + jnp.sum(jnp.abs(x)), [(-1, 1), (-1, 1)], 1, [0, 0]),
    "indexed update": (lambda x: jnp.sum(x.at[0].add(1) ** 2), [(-2, 2), (-2, 2)], 0, [-1, 0]),
    "scale": (rosenbrock, [(-2, 2), (-2, 2)], 0, [1, 1]),
}


def any_row(x, row, scale):
    # One program for all rows, so that each method is compiled once.
    return scale * jax.lax.switch(row, [fun for fun, *_ in ROWS.values()], x)


@pytest.mark.parametrize(
    ("row", "scale"), [*((row, 1.0) for row in ROWS), ("scale", 1e-8), ("scale", 1e8)]
)
@methods(*GLOBAL, *LOCAL, quick=("default", "cg"))
def test_awkward_functions(name_of_method, row, scale):
    _, bounds, minimum, minimizer = ROWS[row]
    x0 = np.array([5.0, 0]) if row == "overflow" else None
    args = (list(ROWS).index(row), scale)
    result = solve(
        name_of_method,
        any_row,
        bounds,
        x0,
        1e-6 * scale,
        args=args,
        max_evals=None if name_of_method in (*PROVING, "ssb", "refined") else 20_000,
    )
    lower, upper = np.array(bounds, float).T
    assert np.all((lower <= result.x) & (result.x <= upper))
    assert result.lower_bound <= minimum * scale
    if minimum == np.inf:
        assert not result.success and result.status == bb.Status.NO_FINITE_VALUE
        return
    assert result.fun / scale == pytest.approx(minimum, abs=closeness(name_of_method))
    if minimizer is not None:
        np.testing.assert_allclose(result.x, minimizer, atol=3 * closeness(name_of_method))
    assert result.certified or name_of_method not in PROVING


@methods(*GLOBAL, "cg")  # An optax optimizer keeps the scales that it is given.
@pytest.mark.exhaustive
def test_arguments_and_mixed_scales_in_pytrees_under_vmap(name_of_method):
    def fun(p, target, data):
        return (
            (p["k"] / 1e5 - target["k"]) ** 2 + (1e4 * p["m"] - data.mean()) ** 2 + target["least"]
        )

    def lane(k):
        args = ({"k": k, "least": 5.0}, np.array([2.0, 4.0]))
        bounds, x0 = {"k": (1e3, 1e6), "m": (0, 1e-3)}, {"k": 7e5, "m": 9e-4}
        return solve(name_of_method, fun, bounds, x0, args=args, max_evals=20_000)

    results = jax.vmap(lane)(np.array([2.0, np.nan, 3.0]))
    np.testing.assert_allclose(results.x["k"][::2], [2e5, 3e5], rtol=closeness(name_of_method))
    np.testing.assert_allclose(results.x["m"][::2], 3e-4, rtol=closeness(name_of_method))
    np.testing.assert_allclose(results.fun[::2], 5, atol=closeness(name_of_method))
    assert results.status[1] == bb.Status.NO_FINITE_VALUE


@methods(*GLOBAL)
def test_the_budget_caps_the_real_calls(name_of_method, counted):
    fun, points = counted(rastrigin)
    for budget in (50, 1):
        points.clear()
        result = solve(name_of_method, fun, [(-5.12, 5)] * 2, max_evals=budget)
        jax.effects_barrier()
        assert len(points) == result.nfev <= budget
        least = min((float(rastrigin(x)) for x in points), default=np.inf)
        # The probes of a finite difference are counted, but are no candidates.
        slack = 1e-3 if name_of_method in ("mcsfilter", "intgo") else 1e-12
        assert result.fun == pytest.approx(least, abs=slack)
    with pytest.raises(ValueError, match="max_evals"):
        solve(name_of_method, fun, [(-5.12, 5)] * 2, max_evals=0)


@methods(*GLOBAL, "cg")
def test_float32_ends_by_itself_and_proves_nothing_beyond_its_digits(name_of_method):
    with jax.enable_x64(False):
        bounds = np.float32([(-5, 4)])
        result = solve(name_of_method, lambda x: 1e4 + (x[0] - 1) ** 2, bounds, tol=1e-12)
    assert result.x.dtype == np.float32 and result.fun < 1e4 + 0.01 and not result.certified
    if name_of_method in PROVING:
        assert result.status == bb.Status.PRECISION and "jax_enable_x64" in result.message


@methods(*GLOBAL, "cg")
@pytest.mark.exhaustive
def test_fifteen_variables_are_solved_or_refused(name_of_method):
    def attempt():
        return solve(
            name_of_method, lambda x: jnp.sum((x - 0.3) ** 2), [(-1, 1)] * 15, max_evals=30_000
        )

    if name_of_method in ("simplicial", "ssb"):
        with pytest.raises(ValueError, match="method='"):
            attempt()
    else:
        assert attempt().fun < closeness(name_of_method)


@methods(*LOCAL, quick=("cg",))
def test_the_best_point_is_never_lost(name_of_method, counted):
    fun, points = counted(lambda x: jnp.abs(x - 0.3))
    result = bb.minimize_local(fun, 2.0, method=LOCAL[name_of_method], max_steps=20)
    jax.effects_barrier()
    assert result.fun <= np.abs(np.array(points) - 0.3).min() + 1e-12 and result.fun < 1e-3


@methods(*LOCAL, quick=("cg",))
def test_one_bad_lane_harms_no_other(name_of_method):
    starts = np.append(np.linspace(0.1, 9, 63), -1)
    runs = jax.vmap(
        lambda x0: bb.minimize_local(lambda x: x - jnp.log(x), x0, method=LOCAL[name_of_method])
    )(starts)
    np.testing.assert_allclose(runs.x[:63], 1, atol=1e-5)
    assert runs.success.tolist() == [True] * 63 + [False] and "1 of 64" in runs.message


LISTED = {
    "on a face": (rosenbrock, [(-2, 0.5), (-2, 2)], 1),
    "cutting planes": (lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, [(-2, 2)] * 2, 2),
    "many": (rastrigin, [(-5.12, 5.12)] * 2, 121),
}


def any_listed(x, row):
    return jax.lax.switch(row, [fun for fun, *_ in LISTED.values()], x)


@pytest.mark.parametrize("row", LISTED)
@methods("default", "stogo", "mcsfilter")
def test_minima_are_listed_once_each(name_of_method, row):
    # The paper's merge radius is a tenth of the box, and its stopping rule is hasty.
    method = (
        bb.MCSFilter("stream", coverage=0.005, merge_radius=0.01)
        if name_of_method == "mcsfilter"
        else GLOBAL[name_of_method]
    )
    found = bb.find_minima(
        any_listed, LISTED[row][1], args=(list(LISTED).index(row),), method=method
    )
    count, exist = int(found.count), LISTED[row][2]
    assert len({tuple(x) for x in np.round(np.asarray(found.x)[:count], 1)}) == count
    assert count == exist


@pytest.mark.parametrize(
    ("fun", "complaint"),
    [
        (lambda x: x, "shape"),
        (lambda x: (1, 2), "tuple"),
        (lambda x: 1j, "complex"),
        (lambda x: math.sin(x[0]), "bb.blackbox"),
    ],
)
@methods(*GLOBAL, *LOCAL, quick=(*GLOBAL, *LOCAL))
def test_bad_input_raises_at_once(name_of_method, fun, complaint):
    with pytest.raises(TypeError, match=complaint):
        solve(name_of_method, fun, [(0, 1), (0, 1)])
    with pytest.raises(ValueError, match=r"x\[1\] are reversed"):
        solve(name_of_method, jnp.sum, [(0, 1), (1, 0)])


@methods("default", "cg", quick=("cg",))
def test_repeated_solves_and_fresh_closures_compile_once_in_flat_memory(
    name_of_method, compilations
):
    def run(i):
        data = np.array([i / 1e4])
        return solve(
            name_of_method,
            lambda x, a: jnp.sum((x - data - a) ** 2),
            [(-1 - i, 2)],
            args=(0.1 * (i % 3),),
        )

    for i in range(100):
        run(i)
    compilations.clear()
    gc.collect()
    objects = len(gc.get_objects()), len(jax.live_arrays())
    for i in range(200):
        assert run(i).success
    gc.collect()
    assert compilations == []
    assert len(gc.get_objects()) < objects[0] + 5000 and len(jax.live_arrays()) <= objects[1] + 10
