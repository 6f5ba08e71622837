"""Every curve's ranges, inverses and lines, against mpmath and without any slack."""

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax

from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.bounding.lifted_boxes import lifted_ends
from jaxopt_bb.bounding.planes import pattern_of, planes_on, spread_points
from jaxopt_bb.bounding.propagation import propagated, within
from jaxopt_bb.graph.model import model_of
from jaxopt_bb.lifting.lift import lift
from jaxopt_bb.posing import make_problem
from jaxopt_bb.problem.constraints import Constraint

LANES = 60
CURVES = {
    "square": (lambda x: x**2, lambda x: x**2),
    "cube": (lambda x: x**3, lambda x: x**3),
    "sixth": (lambda x: x**6, lambda x: x**6),
    "reciprocal": (lambda x: x**-1, lambda x: 1 / x),
    "inverse square": (lambda x: x**-2, lambda x: x**-2),
    "root": (jnp.sqrt, mp.sqrt),
    "inverse root": (lax.rsqrt, lambda x: 1 / mp.sqrt(x)),
    "power": (lambda x: x**1.7, lambda x: x ** mp.mpf(1.7)),
    "abs": (jnp.abs, abs),
    "exp": (jnp.exp, mp.exp),
    "log": (jnp.log, mp.log),
    "entropy": (lambda x: x * jnp.log(x), lambda x: x * mp.log(x)),
    "tanh": (jnp.tanh, mp.tanh),
    "sin": (jnp.sin, mp.sin),
    "cos": (jnp.cos, mp.cos),
}


def lifted_curve(function):
    """The model, in which the curve needs lines on both sides, and the curve's column."""
    tied = Constraint(lambda x: function(x[0]) - x[1], 0, 0)
    problem = make_problem(lambda x: x[1], [(None, None)] * 2, (), tied)
    model = model_of(problem.functions)
    with on_host():
        lifted = lift(problem, model).model
    return problem, lifted, int(max(group.result.max() for group in lifted.curves))


def random_sides(generator):
    """Narrow and wide, across zero and beside it, and open; with points, among them the ends."""
    low = generator.choice([-1, 1], LANES) * 10 ** generator.uniform(-3, 1.5, LANES)
    high = low + 10 ** generator.uniform(-9, 1.5, LANES)
    low[:5], high[5:10], low[5:10] = 0, 0, -abs(low[5:10])
    high = np.maximum(low, high)
    points = np.clip(low + np.linspace(0, 1, 6)[:, None] * (high - low), low, high)
    low[10:16], high[14:20] = -np.inf, np.inf
    points[1, 14:20] += 40
    return low, high, points


def truth(exact, x):
    try:
        value = exact(mp.mpf(x))
    except ZeroDivisionError:
        return None
    return value if isinstance(value, mp.mpf) and mp.isfinite(value) else None


@pytest.mark.parametrize("name", CURVES)
def test_no_point_of_a_curve_is_lost_or_cut_off(name, on_backend):
    function, exact = CURVES[name]
    (problem, lifted, column), rng = lifted_curve(function), np.random.default_rng(1)
    pattern, (low, high, points) = pattern_of(lifted), random_sides(rng)
    with np.errstate(all="ignore"), mp.workdps(60):
        values = [[truth(exact, x) for x in row] for row in points]
        # Half of the lanes also bound the value, tightly around that at one point.
        near = np.array([np.nan if v is None else float(v) for v in values[2]])
        is_bound = (np.arange(LANES) % 2 == 0) & np.isfinite(near)
        least, most = (np.where(is_bound, np.nextafter(near, to), to) for to in (-np.inf, np.inf))

        def relaxed(low, high, least, most):
            ends = lifted_ends(problem, lifted, low, high, np.float64(np.inf))
            ends = propagated(lifted, within(ends, np.array([column]), least, most), 3)
            return ends, planes_on(lifted, pattern, ends, spread_points(pattern, ends))

        free = np.full(LANES, np.inf)
        boxes = np.stack([low, -free]), np.stack([high, free]), least[None], most[None]
        ends, planes = on_backend(relaxed)(*boxes)
        ends, (entries, _, limits) = np.asarray(ends), map(np.asarray, planes)
        rows = len(lifted.linear.low) + np.flatnonzero(pattern.subjects == column)
        slopes, sides = (
            entries[np.isin(pattern.rows.owners, rows) & (pattern.columns.owners == own)]
            for own in (0, column)
        )
        checked = 0
        for i, lane in np.ndindex(points.shape):
            x, y = mp.mpf(points[i, lane]), values[i][lane]
            if y is None or not least[lane] <= y <= most[lane]:
                continue
            assert ends[0, lane] <= x <= -ends[lifted.size, lane]
            assert ends[column, lane] <= y <= -ends[lifted.size + column, lane]
            lines = zip(slopes[:, lane], sides[:, lane], limits[rows, lane], strict=True)
            assert all(x * float(a) + y * float(b) <= limit for a, b, limit in lines)
            checked += 1
    assert checked > LANES and np.isfinite(limits[rows]).mean() > 0.2
    assert (ends[0] > low)[is_bound].any() or name in ("sin", "cos")
