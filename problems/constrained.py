"""Classic constrained problems, for the proofs' tests and benchmark.

The g problems are numbered as in Liang et al., "Problem definitions and evaluation criteria for the
CEC 2006 special session on constrained real-parameter optimization". The rest are Hock and
Schittkowski's number 71, Haverly's pooling problem, and Golinski's speed reducer.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

import jaxopt_bb as bb

Terms = Callable[[Array], list[Array]]


@dataclasses.dataclass(frozen=True, eq=False)
class ConstrainedProblem:
    """`terms` gives the objective, then `equalities` values that are 0, then those at most 0."""

    terms: Terms
    bounds: Sequence[tuple[float, float]]
    minimum: float  # as published
    equalities: int = 0

    def fun(self, x: Array) -> Array:
        return self.terms(x)[0]

    def residuals(self, x: Array) -> Array:
        return jnp.stack(self.terms(x)[1:])

    @property
    def constraints(self) -> bb.Constraint:
        count = len(self.terms(jnp.ones(len(self.bounds)))) - 1
        lower = [0 if i < self.equalities else -jnp.inf for i in range(count)]
        return bb.Constraint(self.residuals, lower, 0)


def g01(x: Array) -> list[Array]:
    return [
        5 * jnp.sum(x[:4] - x[:4] ** 2) - jnp.sum(x[4:]),
        *(2 * x[i] + 2 * x[j] + x[9 + i] + x[9 + j] - 10 for i, j in ((0, 1), (0, 2), (1, 2))),
        *(x[9 + i] - 8 * x[i] for i in range(3)),
        *(x[9 + i] - 2 * x[3 + 2 * i] - x[4 + 2 * i] for i in range(3)),
    ]


def g04(x: Array) -> list[Array]:
    a, b, c, d, e = x
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    cost = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return [cost, u - 92, -u, v - 110, 90 - v, w - 25, 20 - w]


def g07(x: Array) -> list[Array]:
    a, b, c, d, e, f, g, h, i, j = x
    coupled = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2
    rest = (e - 3) ** 2 + 2 * (f - 1) ** 2 + 5 * g**2 + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2
    return [
        coupled + rest + (j - 7) ** 2 + 45,
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    ]


def g09(x: Array) -> list[Array]:
    a, b, c, d, e, f, g = x
    separate = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return [
        separate + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


def g10(x: Array) -> list[Array]:
    a, b, c, d, e, f, g, h = x
    return [
        a + b + c,
        0.0025 * (d + f) - 1,
        0.0025 * (e + g - d) - 1,
        0.01 * (h - e) - 1,
        -a * f + 833.33252 * d + 100 * a - 83333.333,
        -b * g + 1250 * e + b * d - 1250 * d,
        -c * h + 1250000 + c * e - 2500 * e,
    ]


def g13(x: Array) -> list[Array]:
    a, b, c, d, e = x
    return [jnp.exp(jnp.prod(x)), jnp.sum(x**2) - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


def hs71(x: Array) -> list[Array]:
    a, b, c, d = x
    return [a * d * (a + b + c) + c, jnp.sum(x**2) - 40, 25 - jnp.prod(x)]


def pooling(x: Array) -> list[Array]:
    sour, sweet, pool_1, pool_2, direct_1, direct_2, sulphur = x
    first, second = pool_1 + direct_1, pool_2 + direct_2
    return [
        6 * sour + 16 * sweet + 10 * (direct_1 + direct_2) - 9 * first - 15 * second,
        pool_1 + pool_2 - sour - sweet,
        sulphur * (pool_1 + pool_2) - 3 * sour - sweet,
        sulphur * pool_1 + 2 * direct_1 - 2.5 * first,
        sulphur * pool_2 + 2 * direct_2 - 1.5 * second,
        first - 100,
        second - 200,
    ]


def speed_reducer(x: Array) -> list[Array]:
    width, module, teeth, length_1, length_2, shaft_1, shaft_2 = x
    gears = 0.7854 * width * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    shafts = 7.4777 * (shaft_1**3 + shaft_2**3) - 1.508 * width * (shaft_1**2 + shaft_2**2)
    pitch = module * teeth
    return [
        gears + shafts + 0.7854 * (length_1 * shaft_1**2 + length_2 * shaft_2**2),
        27 / (width * module**2 * teeth) - 1,
        397.5 / (width * pitch**2) - 1,
        1.93 * length_1**3 / (pitch * shaft_1**4) - 1,
        1.93 * length_2**3 / (pitch * shaft_2**4) - 1,
        jnp.sqrt((745 * length_1 / pitch) ** 2 + 16.9e6) / (110 * shaft_1**3) - 1,
        jnp.sqrt((745 * length_2 / pitch) ** 2 + 157.5e6) / (85 * shaft_2**3) - 1,
        pitch / 40 - 1,
        5 * module / width - 1,
        width / (12 * module) - 1,
        (1.5 * shaft_1 + 1.9) / length_1 - 1,
        (1.1 * shaft_2 + 1.9) / length_2 - 1,
    ]


_REDUCER = [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)]
PROBLEMS = {
    "g01": ConstrainedProblem(g01, [(0, 1)] * 9 + [(0, 100)] * 3 + [(0, 1)], -15),
    "g04": ConstrainedProblem(g04, [(78, 102), (33, 45)] + [(27, 45)] * 3, -30665.5386718),
    "g07": ConstrainedProblem(g07, [(-10, 10)] * 10, 24.3062091),
    "g09": ConstrainedProblem(g09, [(-10, 10)] * 7, 680.6300574),
    "g10": ConstrainedProblem(
        g10, [(100, 10000)] + [(1000, 10000)] * 2 + [(10, 1000)] * 5, 7049.2480205
    ),
    "g13": ConstrainedProblem(g13, [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3, 0.0539498, 3),
    "hs71": ConstrainedProblem(hs71, [(1, 5)] * 4, 17.0140173, 1),
    "pooling": ConstrainedProblem(
        pooling, [(0, 300)] * 2 + [(0, 100), (0, 200)] * 2 + [(1, 3)], -400, 2
    ),
    "speed_reducer": ConstrainedProblem(speed_reducer, _REDUCER, 2994.4710661),
}
