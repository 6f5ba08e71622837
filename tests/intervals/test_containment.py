"""Every rule against mpmath: on both backends, in batches above 4,096, and at awkward arguments."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.scipy import special

import jaxopt_bb as bb
from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.graph import operations
from jaxopt_bb.graph.evaluation.enclosure import Enclosure
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.intervals import rounding
from jaxopt_bb.intervals.interval import UNDEFINED
from jaxopt_bb.posing import make_problem
from jaxopt_bb.problem.bounds import flatten_bounds
from jaxopt_bb.problem.constraints import vector_output
from jaxopt_bb.problem.tracing import trace

LANES, CHECKED = 4500, 500


def whole_power(x, y):
    return mp.power(x, y) if y != 0 else 1


def saturating(function, low, high):
    """mpmath takes very long on astronomic arguments, where these functions have long settled."""
    return lambda x: function(x) if abs(x) < 1e4 else (high if x > 0 else low)


HUGE, TINY = mp.mpf(10) ** 4000, mp.mpf(10) ** -4000
EXP = saturating(mp.exp, TINY, HUGE)
# Each is (ours, the truth), on two numbers.
SMOOTH = {
    "add": (lambda x, y: x + y, lambda x, y: mp.fadd(x, y, exact=True)),
    "sub": (lambda x, y: x - y, lambda x, y: mp.fsub(x, y, exact=True)),
    "mul": (lambda x, y: -(x * y), lambda x, y: -x * y),
    "div": (lambda x, y: x / y, lambda x, y: x / y),
    "square": (lambda x, y: x * x, lambda x, y: x * x),
    "integer_pow": (lambda x, y: x**7, lambda x, y: x**7),
    "negative power": (lambda x, y: x**-2, lambda x, y: x**-2),
    "constants": (lambda x, y: (x + 2.0**60) - 2.0**60, lambda x, y: x),
    "by a constant": (lambda x, y: x / 3 * -7, lambda x, y: x / 3 * -7),
    "constant over": (lambda x, y: 3 / x, lambda x, y: 3 / x),
    "log of exp": (lambda x, y: jnp.log(jnp.exp(x)), lambda x, y: x),
    "pow": (lambda x, y: x**y, lambda x, y: whole_power(x, y) if abs(y) < 1e6 else None),
    "real power": (lambda x, y: x**2.5, lambda x, y: x**2.5),
    "constant base": (lambda x, y: 0.5**x, lambda x, y: EXP(-x * mp.ln2)),
    "atan2": (jnp.arctan2, lambda x, y: mp.atan2(x, y) if x else None),
    "max": (jnp.maximum, max),
    "min": (jnp.minimum, min),
}
UNARY = {
    "sqrt": (jnp.sqrt, mp.sqrt),
    "rsqrt": (jax.lax.rsqrt, lambda x: 1 / mp.sqrt(x)),
    "cbrt": (jnp.cbrt, lambda x: mp.sign(x) * mp.cbrt(abs(x))),
    "exp": (jnp.exp, EXP),
    "exp2": (jnp.exp2, saturating(lambda x: 2**x, TINY, HUGE)),
    "expm1": (jnp.expm1, saturating(mp.expm1, -1, HUGE)),
    "log": (jnp.log, mp.log),
    "log2": (jnp.log2, lambda x: mp.log(x, 2)),
    "log1p": (jnp.log1p, mp.log1p),
    "logistic": (jax.lax.logistic, lambda x: 1 / (1 + EXP(-x))),
    "sinh": (jnp.sinh, saturating(mp.sinh, -HUGE, HUGE)),
    "cosh": (jnp.cosh, saturating(mp.cosh, HUGE, HUGE)),
    "tanh": (jnp.tanh, saturating(mp.tanh, -1, 1)),
    "erf": (special.erf, saturating(mp.erf, -1, 1)),
    "erfc": (special.erfc, saturating(mp.erfc, 2, TINY)),
    "abs": (jnp.abs, abs),
    "sign": (jnp.sign, mp.sign),
    "round": (jnp.round, mp.nint),
    **{
        name: (getattr(jnp, name), getattr(mp, name))
        for name in ("sin", "cos", "tan", "floor", "ceil")
    },
    **{
        f"a{f}": (getattr(jnp, f"arc{f}"), getattr(mp, f"a{f}"))
        for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
}
JUMPS = {
    "rem": (
        jax.lax.rem,
        lambda x, y: mp.sign(x) * mp.fmod(abs(x), abs(y)) if abs(x) < 1e30 * abs(y) else None,
    ),
    "clip": (lambda x, y: jnp.clip(x, -1, 2), lambda x, y: min(max(x, -1), 2)),
    "lt": (lambda x, y: jnp.where(x < y, x, 3), lambda x, y: x if x < y else 3),
    "logic": (
        lambda x, y: jnp.where(((x >= y) & (x != 1)) ^ ~((y > 0) | (x == y) | (x <= -2)), 1, y),
        lambda x, y: 1 if (x >= y and x != 1) != (not (y > 0 or x == y or x <= -2)) else y,
    ),
    "is_finite": (lambda x, y: jnp.isfinite(jnp.sqrt(x)).astype(x.dtype), lambda x, y: int(x >= 0)),
    "a test of NaN": (
        lambda x, y: jnp.where(jnp.log(x) > -jnp.inf, 5, y),
        lambda x, y: 5 if x > 0 else y,
    ),
    "to integer": (
        lambda x, y: (jnp.clip(x, -99, 99).astype(jnp.int32) * 3).astype(x.dtype),
        lambda x, y: 3 * int(min(max(x, -99), 99)),
    ),
}
CASES = (
    SMOOTH
    | JUMPS
    | {name: (lambda x, y, f=f: f(x), lambda x, y, g=g: g(x)) for name, (f, g) in UNARY.items()}
)


def boxes(dtype):
    """Corners [lane, 2] of points, slivers and wide boxes, and a point inside each."""
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    marks = [0, 1, 2, 0.5, np.pi / 2, np.pi, 1 - info.eps, 1 + info.eps, 1e-20, 88.5, 709.5, 1e15]
    marks = np.array([*marks, info.tiny, info.smallest_subnormal, info.max])
    size = (LANES, 2)
    choices = [
        rng.choice(marks, size),
        10 ** rng.uniform(-30, 30, size),
        rng.uniform(0, 1, size),
        rng.uniform(0, 30, size),
    ]
    inside = (np.choose(rng.integers(4, size=size), choices) * rng.choice([-1, 1], size)).astype(
        dtype
    )
    reach = rng.choice([0, 0, 0, 0, 1e-6, 0.5, 4, np.inf], (2, *size)).astype(dtype)
    return inside - reach[0], inside + reach[1], inside


def enclosed_by_xla(fun, lower, upper):
    return map(np.asarray, jax.jit(jax.vmap(bb.enclose(fun)))(lower, upper))


def enclosed_by_numpy(fun, lower, upper):
    """What an eager `enclose` does, on all the boxes at once."""
    layout = flatten_bounds(bb.Box(lower[0], upper[0]))[2]
    function = trace(fun, (), layout, lower.dtype, vector_output).function
    enclosure = model_of([function]).objective
    with on_host():
        found = enclosure.values(*rounding.without_subnormals(lower.T, upper.T))
    is_empty = found.flaws == UNDEFINED
    return np.where(is_empty, np.inf, found.low).T, np.where(is_empty, -np.inf, found.high).T


on_both = pytest.mark.parametrize("enclosed", [enclosed_by_numpy, enclosed_by_xla])


@on_both
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_elementwise_rule_holds_the_true_value(dtype, enclosed):
    lower, upper, inside = boxes(dtype)
    # All in one function, so that there is one compilation.
    lows, highs = enclosed(lambda p: jnp.stack([f(*p) for f, _ in CASES.values()]), lower, upper)
    assert not np.isnan(lows).any() and not np.isnan(highs).any()
    with mp.workdps(60):
        for (k, name), lane in itertools.product(
            enumerate(CASES), range(0, LANES, LANES // CHECKED)
        ):
            try:
                truth = CASES[name][1](*(mp.mpf(float(v)) for v in inside[lane]))
            except ZeroDivisionError:
                continue
            if truth is not None and not isinstance(truth, mp.mpc) and mp.isfinite(truth):
                assert float(lows[lane, k]) <= truth <= float(highs[lane, k]), (
                    name,
                    lower[lane],
                    upper[lane],
                )

    # Values here are up to 3, so a margin on each side gives six times itself.
    ordinary = (lower == upper).all(axis=1) & (np.abs(np.abs(inside) - 0.75) < 0.2).all(axis=1)
    widths = (highs[ordinary] - lows[ordinary]).max(axis=0) / np.finfo(dtype).eps
    assert ordinary.sum() > 3
    for name, width in zip(CASES, widths, strict=True):
        rule = "pow" if name in ("real power", "constant base") else name
        margin = rounding.margin(rule, np.dtype(dtype)) if rule in rounding.MARGINS else 0
        assert width < 6 * margin + 300 or name == "constants", name


def test_no_elementwise_rule_is_left_out():
    covered = set(CASES) | {
        "neg",
        "add_any",
        "select_n",
        "le",
        "gt",
        "ge",
        "eq",
        "ne",
        "not",
        "and",
        "or",
        "xor",
    }
    assert set(operations.OF_PRIMITIVE) <= covered


MATRIX = np.random.default_rng(1).normal(size=(4, 4))


@jax.custom_jvp
def doubled(x):
    return 2 * x


doubled.defjvp(lambda primals, tangents: (2 * primals[0], 0 * tangents[0]))


def on_arrays(x):
    square = x.reshape(2, 2)
    parts = [
        *(f(x) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.mean, jnp.var, jnp.linalg.norm)),
        *(
            f(x)
            for f in (jnp.cumsum, jnp.cumprod, jax.lax.cummax, jax.lax.cummin, jnp.sort, jnp.flip)
        ),
        *(
            f(x)
            for f in (
                jax.nn.logsumexp,
                jax.nn.softplus,
                jax.nn.relu,
                jax.checkpoint(jnp.sin),
                doubled,
            )
        ),
        x @ x,
        MATRIX.astype(x.dtype) @ x,
        square @ square.T,
        jnp.einsum("ij,ji->i", square, square),
        jnp.outer(x, x[:2]),
        jnp.polyval(x[:3], x[3]),
        jnp.diag(square),
        jnp.tril(square),
        square.sum(1),
        x[::-2],
        x[np.array([3, 0, 0])],
        jnp.tile(x[:2], 2),
        jnp.roll(x, 1),
        jnp.pad(x, 1),
        *jnp.split(x, 2),
        x.at[0].add(1),
        x.at[np.array([1, 1])].add(x[2:]),
        x.at[1:3].set(x[0]),
        x.at[0].max(x[1]),
        x.at[0].min(x[1]),
        jnp.take(x, np.array([1, 9]), fill_value=7),
        jnp.any(x > 0),
        jnp.all(x > 0),
        jax.lax.dynamic_update_slice(x, jax.lax.dynamic_slice(x, (2,), (2,)), (1,)),
        (x > 0).sum(),
        *jax.lax.scan(lambda total, v: (total * v + x[0], total), jnp.ones((), x.dtype), x),
        jax.lax.fori_loop(0, 3, lambda i, v: jnp.cos(v) + x[i], x[3]),
        jax.lax.cond(x[0] > 0, jnp.sqrt, jnp.exp, x[0]),
        jax.jit(jnp.tanh)(x).astype(np.float32),
        jnp.nansum(x * np.array([1, np.nan, 1, 1], x.dtype)),
    ]
    return jnp.concatenate([jnp.ravel(part).astype(x.dtype) for part in parts])


@on_both
def test_array_operations_hold_values_computed_in_higher_precision(enclosed):
    rng = np.random.default_rng(0)
    inside = rng.normal(size=(LANES, 4)).astype(np.float32)
    reach = rng.choice(np.float32([0, 1e-3, 1]), (LANES, 1))
    low, high = enclosed(on_arrays, inside - reach, inside + reach)
    truth = np.asarray(jax.jit(jax.vmap(on_arrays))(inside.astype(float)))
    assert low.dtype == np.float32 and np.all((low <= truth) & (truth <= high))
    assert ((high - low) / (1 + np.abs(truth)))[reach[:, 0] == 0].max() < 1e-3


def test_derivatives_are_enclosed_where_they_do_not_depend_on_x(on_backend):
    def fun(x, a, b, c):
        return (x[0] * a) * b - x[0] * c + ((x[1] ** 2 * a) * b - x[1] ** 2 * c)

    # a b - c is -1, but 0 in floating point.
    problem = make_problem(fun, [(0, 1)] * 2, (2.0**27 + 1, 2.0**27 - 1, 2.0**54))
    enclosure, corner = model_of(problem.functions).objective, np.zeros((2, 1))
    slopes = on_backend(Enclosure.slopes)(enclosure, corner, corner)[1]
    is_smooth, hessian = on_backend(Enclosure.curvatures)(enclosure, corner, corner)
    assert -99 < slopes.low[0, 0] <= -1 <= slopes.high[0, 0] < 99
    assert is_smooth.all() and -199 < hessian.low[1, 1, 0] <= -2 <= hessian.high[1, 1, 0] < 199


def test_long_sums_hold_the_exact_sum():
    terms = np.random.default_rng(0).normal(size=5000) * 10.0 ** (np.arange(5000) % 20)
    low, high = bb.enclose(lambda x, signs: jnp.sum(x * signs))(terms, terms, np.ones(5000))
    with mp.workdps(60):
        assert float(low) <= mp.fsum(terms) <= float(high)


@pytest.mark.exhaustive
def test_a_long_chain_of_joins_compiles_in_a_search():
    def fun(x):
        return jnp.sum((sum(jnp.roll(x, shift) for shift in range(1, 25)) - 48) ** 2 + (x - 2) ** 2)

    result = bb.minimize(fun, [(0, 3)] * 25, max_evals=2000)
    assert result.lower_bound <= 0 <= result.fun < 1e-6


def test_a_repeated_factor_is_a_square_and_plain_values_stay_exact():
    low, high = bb.enclose(lambda p, k: jnp.stack([(p["a"] - 1) * (p["a"] - 1), k / 3]))(
        {"a": -1}, {"a": 2}, 1.0
    )
    assert low[0] == 0 and high[0] == pytest.approx(4) and low[1] == high[1] == 1 / 3


@pytest.mark.parametrize(
    ("fun", "name"),
    [
        (lambda x: jax.lax.while_loop(lambda v: v < 9, lambda v: 2 * v, x[0]), "while"),
        (lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x))[0], "eigh"),
        (lambda x: jax.scipy.linalg.lu_factor(jnp.outer(x, x))[0][0, 0], "LU factorization"),
        (lambda x: jnp.arcsin(x.astype(complex)).real[0], "'asin' on complex"),
    ],
)
def test_an_unsupported_primitive_is_named(fun, name):
    with pytest.raises(NotImplementedError, match=name):
        bb.minimize(fun, [(1, 2)] * 2, method="interval")
