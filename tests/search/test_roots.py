from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxopt_bb as bb
from jaxopt_bb.intervals.interval import Interval
from jaxopt_bb.search.lists import matrices, newton

exhaustive, on_host = pytest.mark.exhaustive, pytest.mark.on_host
SQUARE = [(-5, 5)] * 2


def circle_and_curve(x, radius=2.0):
    return [x @ x - radius**2, x[1] - jnp.exp(x[0])]


def holds(box, row, point):
    """Compared exactly, so that the point may have more digits."""
    ends = zip(
        np.asarray(box.lower)[row].tolist(), point, np.asarray(box.upper)[row].tolist(), strict=True
    )
    return all(low <= x <= high for low, x, high in ends)


def test_the_enclosures_hold_the_roots_of_mpmath():
    roots = bb.find_roots(circle_and_curve, SQUARE)
    assert roots.certified and roots.success and roots.count == 2
    with mpmath.workdps(40):
        for row, start in enumerate([(-2, 0), (1, 2)]):
            root = mpmath.findroot(lambda x, y: (x * x + y * y - 4, y - mpmath.exp(x)), start)
            assert holds(roots.enclosure, row, root)
    assert (roots.enclosure.upper - roots.enclosure.lower)[:2].max() < 1e-13
    assert abs(roots.fun[:2]).max() < 1e-14
    assert np.isnan(roots.x[2:]).all() and np.isnan(roots.unresolved.lower).all()


@on_host
@pytest.mark.parametrize(
    ("fun", "bounds", "expected"),
    [
        (lambda x: x**3 - x, (-1, 1), [-1, 0, 1]),
        (lambda x: x**2 + 1, (-9, 9), []),
        (lambda x: jnp.sin(x), (0.5, 300), np.pi * np.arange(1, 96)),
        (lambda x: jnp.prod(x - np.arange(1.0, 21)), (0, 21), range(1, 21)),
        (lambda x: (x - 1) * (x - 1 - 1e-9), (0, 9), [1, 1 + 1e-9]),
        (lambda x: jnp.log(x) + 30, (-1, 2), [np.exp(-30)]),
        (lambda x: abs(x) - 0.5, (-1, 2), [-0.5, 0.5]),
        (lambda x: 1 / x - 2, (-1, 1), [0.5]),
        (lambda x: 1 / (x - 0.3) ** 3, (-1, 1), []),
        (lambda x: jnp.tan(x) - 1, (0, 7), np.pi * np.array([0.25, 1.25])),
        (lambda x: (x + 2) / (x * x - 2) + jnp.sin(x) / 99, (-1.9, 3), []),
    ],
)
def test_roots_of_one_variable_and_no_poles(fun, bounds, expected):
    roots = bb.find_roots(fun, [bounds])
    assert roots.status == bb.Status.PROVED_COMPLETE
    np.testing.assert_allclose(roots.x[: roots.count, 0], expected, rtol=1e-13, atol=0)


@on_host
def test_random_systems_with_known_roots():
    """In turned variables, each equation is a cubic of one of them."""
    rng = np.random.default_rng(0)
    for _ in range(6):
        turn, mix = np.linalg.qr(rng.normal(size=(2, 3, 3)))[0]
        zeros = np.sort(rng.uniform(-1, 1, (3, 3)))
        roots = bb.find_roots(
            lambda x, turn, mix, zeros: mix[:2, :2] @ jnp.prod((turn @ x)[:, None] - zeros, axis=1),
            [(-1, 1)] * 2,
            args=(turn[:2, :2] + np.eye(2) * 2, mix + np.eye(3) * 2, zeros[:2] * 3),
        )
        grid = np.array(np.meshgrid(*zeros[:2] * 3)).reshape(2, -1)
        truth = np.linalg.solve(turn[:2, :2] + np.eye(2) * 2, grid).T
        truth = truth[(abs(truth) <= 1).all(axis=1)]
        assert roots.certified
        np.testing.assert_allclose(roots.x[: roots.count], truth[truth[:, 0].argsort()], atol=1e-11)


@on_host
def test_a_boundary_value_problem_has_its_two_solutions():
    def bratu(u):
        padded = jnp.pad(u, 1)
        return jnp.diff(padded, 2) + jnp.exp(u) / (u.size + 1) ** 2

    roots = bb.find_roots(bratu, [(-1e8, 20)] * 10)
    assert roots.certified and roots.count == 2 and abs(roots.fun[:2]).max() < 1e-12


@on_host
@pytest.mark.parametrize(
    ("fun", "bounds", "count", "inside", "longest"),
    [
        (lambda x: x**2 * (x - 1), [(-1, 2)], 1, [0], 1e-9),
        (lambda x: x**3 - 3 * x**2 + 3 * x - 1, [(-1, 2)], 0, [1], 1e-3),
        (lambda x: jnp.sign(x) + 0.5, [(-1, 2)], 0, [0], 1e-9),
        (lambda x: [x @ x - 1, 2 * (x @ x) - 2], SQUARE, 0, [0.6, -0.8], 2.1),
        (lambda x: 0 * x, SQUARE, 0, [5, -5], 10),
    ],
)
def test_what_cannot_be_proved_is_unresolved(fun, bounds, count, inside, longest):
    roots = bb.find_roots(fun, bounds)
    assert roots.status == bb.Status.UNRESOLVED and not roots.certified and roots.count == count
    assert holds(roots.unresolved, 0, inside) and "unresolved: Box" in repr(roots)
    assert np.nanmax(roots.unresolved.upper - roots.unresolved.lower) <= longest


@on_host
def test_named_and_fixed_variables():
    roots = bb.find_roots(lambda p: {"e": p["x"] ** 2 - p["y"]}, {"x": (-2, 2), "y": (2, 2)})
    assert roots.certified and roots.x["y"][:2].tolist() == [2, 2]
    np.testing.assert_allclose(roots.enclosure.upper["x"][:2], [-(2**0.5), 2**0.5])


@on_host
def test_float32_is_kept():
    box = bb.Box(np.float32([-5, -5]), np.float32([5, 5]))
    roots = bb.find_roots(circle_and_curve, box)
    assert roots.certified and roots.x.dtype == np.float32
    assert holds(roots.enclosure, 1, [0.6392630748084, 1.8950838295934])


@on_host
def test_a_list_that_is_cut_short_is_not_certified(tmp_path):
    def solve(**options):
        return bb.find_roots(jnp.sin, [(0.5, 40)] * 2, **options)

    for capacity in (20, 143):
        crowded = solve(max_roots=capacity)
        assert crowded.status == bb.Status.TOO_MANY_ROOTS and crowded.count == capacity
    assert solve(max_roots=144).certified
    path = tmp_path / "roots.npz"
    first = solve(max_evals=200, checkpoint=path)
    assert first.status == bb.Status.MAX_EVALS and first.nfev <= 200 and not first.certified
    assert solve(progress=lambda _: True, max_evals=10**6).status == bb.Status.INTERRUPTED
    ended = solve(checkpoint=path)
    assert ended.certified and ended.count == 144


@pytest.mark.parametrize(
    ("fun", "bounds", "options", "error", "words"),
    [
        (jnp.sum, SQUARE, {}, ValueError, "returns 1 for 2"),
        (jnp.sin, [(0, None)], {}, ValueError, "finite range for a list of roots"),
        (lambda x: x == 1, SQUARE, {}, TypeError, "a - b"),
        (lambda x: x.astype(complex), SQUARE, {}, TypeError, "real"),
        (lambda x: None, SQUARE, {}, TypeError, "residuals"),
        (np.sin, SQUARE, {}, TypeError, "cannot trace"),
        (bb.blackbox(np.sin), [(0, 1)], {}, ValueError, "jax.numpy"),
        (jnp.sin, SQUARE, {"max_roots": 0}, ValueError, "max_roots"),
        (jnp.sin, SQUARE, {"method": "ssb"}, TypeError, "IntervalBB"),
    ],
)
def test_bad_input_is_named(fun, bounds, options, error, words):
    with pytest.raises(error, match=words):
        bb.find_roots(fun, bounds, **options)


@exhaustive
def test_roots_under_jit_and_vmap_and_their_derivatives():
    def first_variables(radius):
        roots = bb.find_roots(circle_and_curve, SQUARE, args=(radius,), max_roots=4)
        return jnp.nansum(roots.x[:, 0]), roots

    radii = np.array([0.1, 2.0, 3.0])
    slopes, roots = jax.jit(jax.vmap(jax.grad(first_variables, has_aux=True)))(radii)
    assert roots.certified.all() and roots.count.tolist() == [0, 2, 2]
    x = np.asarray(roots.x[..., 0])
    # From x^2 + exp(2x) = radius^2.
    np.testing.assert_allclose(slopes, np.nansum(radii[:, None] / (x + np.exp(2 * x)), axis=1))


@exhaustive
@on_host
def test_a_long_search_is_compiled_and_divided(policy):
    policy(patience_of_a_list=0, patience_of_a_list_per_group=0)
    roots = bb.find_roots(
        lambda x: [jnp.sin(x[0] + x[1]), jnp.sin(x[0] - x[1]) * (x[0] - 1)],
        [(0.1, 30)] * 2,
        method=bb.IntervalBB(batch=8),
        devices=jax.devices("cpu"),
    )
    # Two lattices of 81 and 100 points, and nine on the line x = 1.
    assert roots.certified and roots.count == 190
    assert roots.statistics["complete list, compiled"].work


def test_a_product_of_matrices_holds_the_exact_one(on_backend):
    rng = np.random.default_rng(0)
    points, low = rng.normal(size=(2, 4, 4, 30)) * 10.0 ** rng.integers(-9, 9, (2, 4, 4, 30))
    high = low + abs(low) * rng.choice([0, 1e-15, 1], low.shape)
    found = jax.device_get(on_backend(newton.enclosed_product)(points, Interval(low, high)))
    exact = np.vectorize(Fraction, otypes=[object])
    terms = [exact(points)[:, :, None] * exact(end)[None] for end in (low, high)]
    assert (exact(found.low) <= np.minimum(*terms).sum(axis=1)).all()
    assert (exact(found.high) >= np.maximum(*terms).sum(axis=1)).all()


def test_inverses_and_axes_agree_with_numpy(on_backend):
    general = np.random.default_rng(0).normal(size=(200, 3, 3))
    general[0] = np.eye(3)[::-1]
    symmetric = (
        general + general.swapaxes(1, 2) + 2 * np.eye(3) * (np.arange(200) > 0)[:, None, None]
    )
    inverse = on_backend(matrices.inverse)(np.moveaxis(general, 0, -1))
    np.testing.assert_allclose(np.moveaxis(inverse, -1, 0), np.linalg.inv(general), atol=1e-9)
    rows, is_definite = on_backend(matrices.Axes.of)(np.moveaxis(symmetric, 0, -1))
    bends = np.einsum("ail,lij,ajl->la", rows, symmetric, rows)
    np.testing.assert_array_equal(is_definite, np.linalg.eigvalsh(symmetric)[:, 0] > 0)
    np.testing.assert_array_equal(is_definite, bends.min(axis=1) > 0)
