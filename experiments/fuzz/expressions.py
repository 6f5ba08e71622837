"""Random array programs, as trees that print as Python.

A program reads the variables `x`, finite numbers `p`, data `a` that may hold NaN and infinities,
and indices `k` that may be out of range. Every node is a scalar or a vector of three entries.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from experiments.fuzz import vocabulary
from experiments.fuzz.vocabulary import LENGTH

# `{0}`, `{1}` and `{2}` are operands, `{c}` is a constant, and `{i}` and `{j}` are indices.
VARIABLES = (
    "x[0]",
    "x[-1]",
    "jnp.stack([x[0], x[-1], p[0]])",
    "(x[0] * p)",
    "x[1 % len(x)]",
    "jnp.resize(x, 3)",
    "jnp.array([0.0, x[-1], -2.0])",
)
NUMBERS = ("{c}", "p", "p[1]", "a", "a[0]")
NESTED_LOOP = (
    "lax.fori_loop(0, 9, lambda _, s: lax.scan(lambda t, u: (t / 4 + u * jnp.cos(s), t), s, "
    "long({1}))[0], jnp.sum({0}))"
)
_CONSTANTS = (0.0, 1.0, -1.0, 0.5, 2.0, -0.3, 1.7)
_OF_LATER_JAX = (
    *("special.erfcx(jnp.clip({0}, -3.0, 99.0))", "special.erfcinv({0})", "special.ndtri({0})"),
    *("special.betaln({0}, {1})", "lax.sinpi({0})", "lax.cospi({0})", "lax.tanpi({0})"),
    *("special.kl_div({0}, {1})", "jnp.angle(lax.complex(vec({0}), vec({1})), deg=True)"),
    "jax.scipy.stats.cauchy.logcdf({0}, {1}, 0.7)",
)
# Functions of a vector, most of which the library knows by name.
_LIBRARY_CALLS = (
    *("jnp.signbit", "jnp.sort", "jnp.cumsum", "jax.nn.softmax", "jnp.sinc", "jnp.argsort"),
    *("lambda u: jnp.searchsorted(jnp.sort(p), u)", "lambda u: jnp.interp(u, jnp.arange(3.0), p)"),
    "lambda u: jnp.linalg.solve(definite(p, 3), u)",
)
_MIXED_MATRIX = "jnp.stack([p, vec({0}), jnp.array([1.0, -1.0, jnp.sum({1})])])"
OPERATIONS = {
    "arithmetic": (
        *("{0} + {1}", "{0} - {1}", "{0} * {1}", "{0} + {c}", "{c} * {0}", "{0} ** 2", "{0} ** 3"),
        *("{0} / {1}", "{0} / (1 + {1} ** 2)", "({0} - {c}) ** 2 + {1}"),
        "vec({0}) ** jnp.arange(3.0)",
        "(lambda u, v: u - v + u * v - {c} + u**2 - p + v / 2)({0}, {1})",
    ),
    "elementary": (
        *("jnp.sin({0})", "jnp.cos({0})", "jnp.tanh({0})", "jnp.arctan({0})", "jnp.tan({0})"),
        *("jnp.sqrt({0})", "jnp.log({0})", "jnp.log1p({0})", "jnp.arcsin({0})", "{0} ** 1.5"),
        *("jnp.exp(jnp.minimum({0}, 5.0))", "jnp.arctan2({0}, {1})", "jnp.hypot({0}, {1})"),
        *("jax.nn.softplus({0})", "jax.nn.sigmoid({0})", "jnp.logaddexp({0}, {1})"),
    ),
    # What lifting looks for: sums of powers, signomials, quadratic forms, norms and the like.
    "structure": (
        *("{0} ** 4 - {c} * {1}", "{0} ** 5", "jnp.exp(-{0} ** 2)", "jnp.abs({0}) ** 0.7"),
        *(
            "{0} ** -3 + {0} ** -2",
            "{0} ** 2.5",
            "jnp.sqrt({0}) * {1}",
            "(1.5 + {0} ** 2) ** jnp.tanh({1})",
        ),
        *("(lambda u: u * jnp.log(u))({0})", "jnp.log({0} * {1})", "{0} * ({1} + {2} + {c})"),
        *("jnp.prod((0.1 + vec({0}) ** 2) ** p)", "jnp.prod(jnp.sqrt(vec({0})) ** 0.6)"),
        # Their exact coefficients grow too long to keep.
        *(
            f"(lambda f: f(f(f(f(f(f(f(f(f(jnp.cos({{0}})))))))))))(lambda y: {step})"
            for step in ("-0.999 * y * y", "1.001 * y**2")
        ),
        "(lambda u: u[0] ** -0.5 * u[1] ** -1.5 * u[2] * (3 + u[0]))(1 + vec({0}) ** 2)",
        "(lambda u: u @ (jnp.outer(p, p) + {c} * jnp.eye(3)) @ u)(vec({0}))",
        "(lambda u, v: u * u - 2 * u * v + v * v)({0}, {1})",
        "(lambda u, v: 3 * u**4 + v**4 / 2 + {c} * (u * v) ** 2)({0}, {1})",
        "(lambda u, v: u**6 + 4 * v**2 + {c} * u**3 * v)({0}, {1})",
        "(2 * x[0] ** 4 + x[-1] ** 4 + {c} * x[0] ** 3 * x[-1] + jnp.sin({0}))",
        "(x[0] ** 3 + 5 * x[-1] ** 3 + {c} * x[0] * x[-1] ** 2 + jnp.sin({0}))",
        "(lambda u: jnp.sqrt(u @ (jnp.outer(p, p) + jnp.eye(3)) @ u + 1))(vec({0}))",
        *(
            "jnp.linalg.norm(vec({0}) - p)",
            "jax.nn.logsumexp(vec({0}) * p)",
            "jax.nn.softplus({0})",
        ),
        *("jnp.sin({0}) * {1}", "jnp.cos({0})", "jnp.tanh({0})", "jnp.cosh(jnp.sin({0}))"),
        *("jnp.sinh(jnp.cos({0}))", "jnp.expm1(-jnp.abs({0}))", "lax.rsqrt(1 + {0} ** 2.0)"),
    ),
    # Convex, if at all, only once they are multiplied out.
    "quadratics": (
        "(lambda u, v: (u - {c}) ** 2 + (v - p[0]) ** 2 + p[1] * u * v)({0}, {1})",
        "(lambda u, v: (u + {c} * v - 1) * (2 * u - v + p[0]) + 3 * (v + 1) ** 2)({0}, {1})",
        "(lambda u, v: (u - v + {c}) ** 2 + 2 * (u + v) ** 2 - (p[0] * u + 1) ** 2)({0}, {1})",
        "(jnp.sum((x - p[0]) ** 2) + {c} * x[0] * x[-1] + jnp.sin({0}))",
        "(jnp.sum((p * x[0] + x[-1] - {c}) ** 2) - (x[0] - p[1]) * x[-1] + jnp.sin({0}))",
    ),
    # Each divisor is zero at a round number, where faces often lie. Its sign decides the value.
    "poles": tuple(
        outer.format(f"{{0}} / {divisor}")
        for outer in ("jnp.tanh({})", "jax.nn.sigmoid({})", "1 / (1 + {})")
        for divisor in (
            *("(x[0] - {c})", "-({c} - x[-1])", "(x[0] - {c}) ** 3", "(x[0] * (x[-1] + {c}))"),
            *("jnp.sin(x[0])", "jnp.tanh(p[0] * x[-1])", "(jnp.abs(x[0]) - 1)", "jnp.floor(x[0])"),
            *("({c} - x[0]) ** 3", "(({c} - x[0]) * (1 + x[-1] ** 2))", "jnp.sinh(-x[0])"),
            *("((-x[0]) ** jnp.array([3.0, 2.0]))[0]", "special.erfinv(-jnp.tanh(x[-1]))"),
            *("jnp.log(1 / x[0])", "((2 * x[0] - 1) * x[0])"),
            # The exact coefficients of this product are too long to keep.
            "(lambda f: f(jnp.sin(x[0]), -0.9) * f(jnp.cos(x[-1] / 8), 0.9))"
            "(lambda y, k: [y := k * y * y for _ in range(7)][-1])",
        )
    ),
    "special": (
        *("special.gammaln({0})", "special.digamma({0})", "special.polygamma(1, {0})"),
        *("special.polygamma(2, 0.1 + {0} ** 2)", "special.gamma(jnp.clip({0}, -3.5, 4.0))"),
        *("special.erfinv({0})", "special.i0e({0})", "special.i1e({0})", "special.ndtr({0})"),
        *("special.i0(jnp.clip({0}, -5.0, 5.0))", "special.log_ndtr({0})"),
        *("special.ndtri(jax.nn.sigmoid(jnp.tanh({0})))", "special.betaln(jnp.abs({0}), 1.5)"),
        *("special.gammainc(jnp.clip({0}, -1.0, 9.0), {1})", "special.gammaincc(1.5, {0})"),
        "special.gammaincc(1.2 + jnp.sin({0}), jnp.abs({1}))",
        "special.betainc(1.2 + jnp.sin({0}), 2.0 + jnp.cos({1}), jax.nn.sigmoid({2}))",
        "special.betainc(0.5, jnp.clip({0}, -1.0, 9.0), {1})",
        *(_OF_LATER_JAX if hasattr(lax, "sinpi") else ()),
    ),
    # What gets a twin, and near misses that must not be taken for it.
    "forms": (
        *("special.entr({0})", "special.xlogy({0}, {1})", "special.rel_entr({0}, {1})"),
        *("(lambda u: special.xlogy(u, u))({0})", "(lambda u: {c} * u * jnp.log2(u))({0})"),
        "(lambda u, v: u * jnp.log(u / (u + v)))({0}, {1})",
        "(lambda u, v: u * ({c} + jnp.log(u * v) - jnp.log(v)))({0}, {1})",
        "(lambda u: -u * jnp.log(-u / {1}))({0})",
        "(lambda u: ({c} - u) * jnp.log1p(-u) + (u + 1) * jnp.log1p(u))({0})",
        "(lambda u: (lambda g: jnp.where(g, u * jnp.log(jnp.where(g, u, 1)), {c}))(u > {1}))({0})",
        "(lambda u: u ** ({c} * u))(jnp.clip({0}, -2.0, 3.0))",
        *("jnp.sinc({0})", "(lambda u: jnp.sin({c} * u) / u)({0})"),
        "(lambda u: jnp.sin(u) ** 2 / (u * u * {1}))({0})",
        *("(lambda u: {2} * u / (u + {1}))({0})", "(lambda u: u / jnp.sum(u))(vec({0}) ** 2)"),
        "(lambda u: u / ({c} * u + jnp.abs({1})))(jnp.abs({0}))",
        *("jax.nn.softmax(vec({0}) * p) * p", "jax.nn.log_softmax(vec({0}) + a)"),
        "(lambda u, m: jnp.log(jnp.sum(jnp.exp(u - m))) + m)(jnp.tanh(vec({0})), x[0])",
        "(lambda u: jnp.sqrt(u - {c} * u**2 + u**3 / 2))({0})",
        "(lambda u, v: 1 / (2.5 + u * u - 2 * u + v**4 - v))({0}, {1})",
        "(lambda u: u @ (jnp.outer(p, a) + {c} * jnp.eye(3)) @ u)(jnp.cos(vec({0}) * p))",
    ),
    "tables": (
        *(
            "jnp.interp({0}, jnp.array([-1.0, 0.0, 0.5, 2.0]), jnp.append(p, {c}))",
            "jnp.interp({0}, p, a)",
        ),
        "jnp.interp({0}, jnp.sort(p), vec({1}), left={c})",
        "jnp.interp({0}, jnp.arange(3.0), p, 'extrapolate', {c})",
        *("jnp.searchsorted(p, {0}).astype(float)", "p[jnp.argmax(vec({0}) + p)]"),
        "jnp.searchsorted(jnp.sort(a), {0}, method='scan_unrolled').astype(float)",
        "jnp.searchsorted(jnp.array([-1.0, 0.0, 0.0, 2.0]), {0}).astype(float)",
        "jnp.searchsorted(jnp.sort(vec({0}) * p), {1}, side='right').astype(float)",
        *("vec({1})[jnp.argmin(vec({0}) * p)]", "vec({1})[jnp.argsort(vec({0}) * p)] * p"),
        *("jnp.take(vec({1}), whole({0}))", "jnp.outer(p, a)[whole({0}), whole({1})]"),
        *("p.at[whole({0})].add(x[0]) * p", "p.at[whole(jnp.sum({0}))].set(x[0]) * p"),
        *("(whole({0}) // whole({1}) + whole({0}) % 3).astype(float)", "jnp.copysign({0}, {1})"),
        "jnp.convolve(vec({0}) * p, vec({1})[:2], 'same') * p",
    ),
    "matrices": (
        *(
            "jnp.linalg.solve(definite({0}, 3), vec({1}))",
            "jnp.linalg.inv(definite({0}, 6))[1, :3]",
        ),
        *("jnp.linalg.solve(definite(p, 3), vec({0}))", "jnp.linalg.slogdet(definite({0}, 6))[1]"),
        "jnp.linalg.solve(definite({0}, 3)[::-1].at[0, 0].set(0.0), p)",
        *(
            "jnp.linalg.det(definite({0}, 4)[::-1] - 1)",
            "jnp.linalg.slogdet(definite({0}, 4) - 2)[0]",
        ),
        "jnp.linalg.det(definite({0}, 6)) / 100",
        "jnp.linalg.cholesky(definite({0}, 3) - 2 * jnp.eye(3))[:, 0]",
        "linalg.cho_solve(linalg.cho_factor(definite({0}, 3)), vec({1}) * p)",
        "linalg.solve_triangular(definite(a, 3), vec({0}), trans=1, unit_diagonal=True)",
    ),
    # Few entries vary, each in its own way.
    "triangles": (
        *(
            f"linalg.solve_triangular(triangle({{0}}, {{1}}, {{2}}), p, {options})"
            for options in ("lower=True", "lower=True, trans=1", "lower=True, unit_diagonal=True")
        ),
        "jnp.linalg.solve(triangle({0}, {1}, {2}), p)",
        "jnp.linalg.inv(triangle({0}, {1}, {2}))[2]",
    ),
    "batched": tuple(
        f"(jax.jit(jax.vmap({call}, {axes}))({_MIXED_MATRIX}).astype(float) @ p * p[::-1])"
        for call in _LIBRARY_CALLS
        for axes in ("1, 0", "0, 1", "1, 1")
    ),
    "complex indices": tuple(
        f"jnp.{part}({read})"
        for part in ("real", "imag")
        for read in (
            "jnp.take(p + 1j * vec({1}), whole({0}))",
            "(1j * p).at[whole({0})].get(mode='fill')",
            "(vec({0}) + 1j * a)[k]",
            "jnp.where({0} > {c}, 1j * p, a + 1j * {1})",
        )
    ),
    "complex": (
        *("jnp.abs({0} / (1 + 1j * {1}))", "jnp.angle(lax.complex(vec({0}), vec({1})))"),
        *("jnp.imag(({0} + 1j * {1}) ** 3)", "jnp.abs(jnp.exp(1j * {0}) + {1}) ** 2"),
        *("jnp.imag(jnp.sqrt({0} + 1j * {1}))", "jnp.real((0.5 + 1j * {0}) ** jnp.tanh({1}))"),
        *("jnp.imag(jnp.log({0} - 0.5j))", "jnp.real(1 / ({0} + 1j * {1}))"),
        "(lambda z: jnp.imag(jnp.tanh(z) + jnp.sin(z) * jnp.conj(jnp.cos(z))))"
        "(jnp.sin({0}) + 1j * jnp.cos({1}))",
        "jnp.imag(jnp.prod(p + 1j * {0}) + (p * 1j) @ (vec({1}) + 2j))",
        "jnp.imag(jnp.fft.ifft(jnp.fft.fft(jnp.tanh(vec({0})) * p) * p)[k])",
    ),
    "kinks": (
        *("jnp.abs({0})", "jnp.abs({0} - {c})", "jnp.maximum({0}, {1})", "jnp.minimum({0}, {1})"),
        *("jax.nn.relu({0})", "jnp.clip({0}, -1.0, 2.0)", "jnp.fmax({0}, {1})"),
    ),
    "branches": (
        "jnp.where({0} > {c}, {1}, {2})",
        "(lambda u: jnp.where(u > {c}, jnp.sqrt(u - {c}), {1}) + u)({0})",
        "(lambda u: jnp.where(u < {c}, u, jnp.log(u - {c})))({0})",
        "(lambda u: jnp.where(jnp.isnan(u), {c}, u))({0})",
        "(lambda u: jnp.where(jnp.isfinite(u), u, {1}))({0})",
        "lax.cond(jnp.sum({0}) > {c}, jnp.log, jnp.cos, {1})",
    ),
    "indices": (
        *("vec({0})[{i}]", "vec({0})[jnp.array([{i}, {j}, 0])]", "vec({0})[k]", "vec({0})[k[0]]"),
        *("x[k] + {0}", "jnp.take(vec({0}), k)"),
        "vec({0}).at[k].get(mode='fill', fill_value={c})",
        "vec({0}).at[k].get(mode='clip')",
        "vec({0}).at[{i}].set(jnp.sum({1}))",
        "vec({0}).at[k].add({1})",
        "vec({0}).at[k].add({1}, mode='clip')",
        "vec({0}).at[k].max({1})",
        "vec({0}).at[k[0]].set(jnp.sum({1}), mode='clip')",
        "lax.dynamic_update_slice(vec({0}), vec({1})[:2], (k[0],))",
        "jnp.roll(vec({0}), 1)",
    ),
    "reductions": (
        *("jnp.sum({0})", "jnp.prod({0})", "jnp.max({0})", "jnp.min({0})", "vec({0}) @ vec({1})"),
        *("jnp.nansum({0})", "jnp.nanmean({0})", "jnp.nanmax({0})", "jnp.nanmin({0})"),
        *("jnp.nansum(({0} - a) ** 2)", "jnp.cumsum(vec({0}))", "jnp.sort(vec({0}))"),
        *("jnp.linalg.norm(vec({0}))", "jax.nn.logsumexp(vec({0}))", "jnp.polyval(p, {0})"),
    ),
    "scans": (
        "lax.scan(lambda s, u: (jnp.sin(s) + u, s), jnp.sum({0}), vec({1}))[0]",
        "lax.scan(lambda s, u: (jnp.fmax(s / 2, u), s * u), jnp.sum({0}), vec({1}))[1]",
        "lax.fori_loop(0, 2, lambda _, s: jnp.abs(s) / 2 - p, vec({0}))",
    ),
    # These are too long to be unrolled.
    "loops": (
        "lax.scan(lambda s, u: (jnp.sin(s) / 2 + u, s), jnp.sum({0}), long({1}))[0]",
        "lax.scan(lambda s, u: (jnp.fmax(s / 2, u), s * u), x[0], long({0}), reverse=True)[1][:3]",
        "lax.scan(lambda s, u: (s / 2 + u * x[0], s), vec({0}), long(a))[1][2]",
        "lax.fori_loop(0, 40, lambda i, s: s / 2 + vec({1})[i % 4] * x[-1], jnp.sum({0}))",
        "lax.fori_loop(0, 40, lambda i, s: s.at[i % 3].set(jnp.tanh(s[k[0]]) + {c}), vec({0}))",
        NESTED_LOOP,
    ),
    "casts": (
        *("jnp.floor({0})", "jnp.round({0})", "jnp.sign({0})", "{0} % 1.5"),
        "jnp.clip(jnp.nan_to_num({0}), -9.0, 9.0).astype(jnp.int32).astype(float)",
        # Without the difference, XLA would compute the product of this mask and a NaN as 0.
        "(1 - jnp.asarray({0} <= {1}).astype(float))",
    ),
}
# Each `{0}` and `{1}` is a model of three data, and `{2}` is anything.
_FITS = (
    "jnp.sum((vec({0}) * p - a) ** 2) + jnp.sum((vec({1}) + p) ** 2)",
    "jnp.mean(jnp.append(vec({0}) - p, vec({1}) * p - 1) ** 2) + {c} * jnp.sum({2})",
    "jnp.sum(a * (vec({0}) - p) ** 2) + jnp.sum((vec({1}) + p) ** 2 / p**2)",
    "jnp.linalg.norm(jnp.append(vec({0}) * p - {c}, vec({1}) - a))",
    "jnp.log(jnp.sum((vec({0}) / (p + {2}) - a) ** 2) + jnp.sum((p - vec({1})) ** 2) + {c})",
    "{c} * (jnp.sum((vec({0}) / (3 + p * x[0]) - p) ** 2) + jnp.sum((p * x[-1] - {1}) ** 2))",
)
# A fit may also be a sum of these. Each operand but the last of a mask is one of the `_SQUARES`.
_MASKS = (
    "{0} + {1}",
    "jnp.where(p > {c}, {0}, {1})",
    "jnp.where(p < {2}, {0}, {1})",
    "jnp.where(p < {2}, {0}, {c}) + {1}",
    "jnp.nansum({0} * a) + {1}",
)
# In a table of squares, some rows vary and some do not.
_SQUARES = (
    "(vec({0}) - p) ** 2",
    *(f"((jnp.stack([vec({{c}}), p[::-1], vec({{0}})]) - p) ** 2)[{row}]" for row in range(3)),
)
# A program draws on these kinds and on two others. Few kinds meet each other more often than many.
_ALWAYS, _OTHER_KINDS = ("arithmetic", "kinks"), 2
_SHARE_OF_VARIABLES, _SHARE_OF_MASKED_FITS = 0.75, 0.5


class Node(NamedTuple):
    template: str
    operands: tuple["Node", ...] = ()

    def __str__(self) -> str:
        return self.template.format(*(f"({o})" if o.operands else str(o) for o in self.operands))

    @property
    def size(self) -> int:
        return 1 + sum(operand.size for operand in self.operands)

    def without(self, template: str) -> "Node":
        """With each such operation replaced by its first operand."""
        operands = tuple(operand.without(template) for operand in self.operands)
        return operands[0] if self.template == template else self._replace(operands=operands)

    def simplifications(self) -> Iterator["Node"]:
        """Trees with one node replaced by an operand or by a variable."""
        if self.operands:
            yield from (*self.operands, Node(VARIABLES[0]))
        for i, operand in enumerate(self.operands):
            for simpler in operand.simplifications():
                yield self._replace(operands=(*self.operands[:i], simpler, *self.operands[i + 1 :]))


def pick(generator: np.random.Generator, choices: Any) -> Any:
    return choices[generator.integers(len(choices))]


def random_kinds(generator: np.random.Generator) -> list[str]:
    others = [kind for kind in OPERATIONS if kind not in _ALWAYS]
    return [*_ALWAYS, *2 * generator.choice(others, _OTHER_KINDS, replace=False).tolist()]


def random_tree(generator: np.random.Generator, kinds: list[str], depth: int) -> Node:
    if depth == 0:
        template = pick(
            generator, VARIABLES if generator.random() < _SHARE_OF_VARIABLES else NUMBERS
        )
    else:
        template = pick(generator, OPERATIONS[pick(generator, kinds)])
    constant = f"({pick(generator, _CONSTANTS)})"
    template = template.replace("{c}", constant if depth else f"jnp.array({constant}, float)")
    for index in ("{i}", "{j}"):
        template = template.replace(index, str(generator.integers(-LENGTH - 1, LENGTH + 2)))
    count = sum(f"{{{place}}}" in template for place in range(3))
    depths = [depth - 1, *generator.integers(0, max(depth, 1), 2)][:count]
    return Node(template, tuple(random_tree(generator, kinds, int(d)) for d in depths))


def random_fit(generator: np.random.Generator, kinds: list[str], depth: int = 2) -> Node:
    def model() -> Node:
        return random_tree(generator, kinds, int(generator.integers(depth + 1)))

    def drawn(templates: tuple[str, ...], operand: Callable[[], Node]) -> Node:
        template = pick(generator, templates).replace("{c}", f"({pick(generator, _CONSTANTS)})")
        operands = [operand() for _ in range(1 + ("{1}" in template))]
        return Node(template, (*operands, model()) if "{2}" in template else tuple(operands))

    if generator.random() >= _SHARE_OF_MASKED_FITS:
        return drawn(_FITS, model)
    return drawn(("{0} + {1}",), lambda: drawn(_MASKS, lambda: drawn(_SQUARES, model)))


def source(tree: Node, mirrored: bool) -> str:
    """The function's text. A mirrored one is even in every variable."""
    body = f"jnp.sum({tree})"
    return f"lambda x, p, a, k: {f'(lambda x: {body})(jnp.abs(x))' if mirrored else body}"


def compiled(text: str) -> Callable[..., Any]:
    """The function for a text that `source` wrote. It is never given anything else."""
    return eval(text, dict(vars(vocabulary)))
