"""Complex arithmetic in real operations. Its nodes have a last axis over the two parts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph import reductions
from jaxopt_bb.graph.forms import twins
from jaxopt_bb.graph.lowering import primitives
from jaxopt_bb.graph.nodes import ONE, ZERO, Graph, Nodes
from jaxopt_bb.graph.refusals import NoRuleError
from jaxopt_bb.intervals.rounding import PHASE, precision

_SQRT = ops.MONOTONE["sqrt"]
_LONGEST_TRANSFORM = 512


class Complex(NamedTuple):
    real: Nodes
    imag: Nodes


def is_complex(atom: Any) -> bool:
    dtype = getattr(atom.aval, "dtype", None)
    return dtype is not None and jnp.issubdtype(dtype, jnp.complexfloating)


def _bilinear(g: Graph, times: Callable[[Nodes, Nodes], Nodes], x: Complex, y: Complex) -> Complex:
    real = g(ops.SUB, times(x.real, y.real), times(x.imag, y.imag))
    return Complex(real, g(ops.ADD, times(x.real, y.imag), times(x.imag, y.real)))


def _times(g: Graph, x: Complex, y: Complex, **_: Any) -> Complex:
    return _bilinear(g, lambda a, b: reductions.combined(g, ops.MUL, a, b), x, y)


def _conjugate(g: Graph, z: Complex, **_: Any) -> Complex:
    return Complex(z.real, g(ops.NEG, z.imag))


def _norm(g: Graph, z: Complex) -> Nodes:
    return g(ops.ADD, g(ops.SQUARE, z.real), g(ops.SQUARE, z.imag))


def _scaled(g: Graph, z: Complex, factor: Any) -> Complex:
    return Complex(*(g(ops.MUL, part, factor) for part in z))


def _over(g: Graph, x: Complex, y: Complex, **_: Any) -> Complex:
    """At a pole JAX has infinite parts where the formula has 0 / 0, so nothing is claimed there."""
    is_real = bool((y.imag == ZERO).all())
    scale = g(ops.power(-1), y.real if is_real else _norm(g, y))
    found = _scaled(g, x if is_real else _times(g, x, _conjugate(g, y)), scale)
    return Complex(*(g(twins.UNLESS_FLAWED, part, scale) for part in found))


def _whole_power(g: Graph, z: Complex, y: int, **_: Any) -> Complex:
    one = Complex(np.full_like(z.real, ONE), np.full_like(z.real, ZERO))
    if y <= 1:
        return z if y == 1 else _over(g, one, _whole_power(g, z, -y)) if y else one
    half = _whole_power(g, _times(g, z, z), y // 2)
    return _times(g, half, z) if y % 2 else half


def _polar(g: Graph, length: Nodes, angle: Nodes) -> Complex:
    return _scaled(g, Complex(g(ops.COS, angle), g(ops.SIN, angle)), length)


def _exp(g: Graph, z: Complex, **_: Any) -> Complex:
    return _polar(g, g(ops.EXP, z.real), z.imag)


def _log(g: Graph, z: Complex, **_: Any) -> Complex:
    return Complex(g(ops.MUL, g(ops.LOG, _norm(g, z)), 0.5), g(ops.ATAN2, z.imag, z.real))


def _sqrt(g: Graph, z: Complex, **_: Any) -> Complex:
    return _polar(g, g(_SQRT, g(_SQRT, _norm(g, z))), g(ops.MUL, g(ops.ATAN2, z.imag, z.real), 0.5))


def _power(g: Graph, z: Complex, y: Complex, **_: Any) -> Complex:
    if not (y.imag == ZERO).all():
        log = _log(g, z)
        found = _exp(g, _times(g, y, log))
        return Complex(*(g(twins.UNLESS_FLAWED, part, log.real) for part in found))
    length = g(ops.POW, g(_SQRT, _norm(g, z)), y.real)
    found = _polar(g, length, g(ops.MUL, g(ops.ATAN2, z.imag, z.real), y.real))
    return Complex(*(g(twins.UNLESS_FLAWED, part, length) for part in found))


def _hyperbolic(first: ops.Operation, second: ops.Operation) -> Callable[..., Complex]:
    return lambda g, z, **_: Complex(
        g(ops.MUL, g(first, z.real), g(ops.COS, z.imag)),
        g(ops.MUL, g(second, z.real), g(ops.SIN, z.imag)),
    )


def _turned(g: Graph, z: Complex, sign: int) -> Complex:
    """Times i or -i."""
    return Complex(g(ops.NEG, z.imag), z.real) if sign > 0 else Complex(z.imag, g(ops.NEG, z.real))


_sinh, _cosh = _hyperbolic(ops.SINH, ops.COSH), _hyperbolic(ops.COSH, ops.SINH)


def _tanh(g: Graph, z: Complex, **_: Any) -> Complex:
    """tanh by the addition theorem, since sinh and cosh would overflow."""
    real, imag = g(ops.MONOTONE["tanh"], z.real), g(ops.TAN, z.imag)
    return _over(g, Complex(real, imag), Complex(np.full_like(real, ONE), g(ops.MUL, real, imag)))


def _equal(g: Graph, x: Complex, y: Complex, **_: Any) -> Nodes:
    return g(ops.AND, g(ops.EQ, x.real, y.real), g(ops.EQ, x.imag, y.imag))


def _product(g: Graph, z: Complex, axes: Any, **_: Any) -> Complex:
    real, imag = (reductions.as_last_axis(part, axes) for part in z)
    found = Complex(*(np.full(real.shape[:-1], node, np.int32) for node in (ONE, ZERO)))
    for k in range(real.shape[-1]):
        factor = Complex(real[..., k], imag[..., k])
        found = _times(g, found, factor) if k else factor
    return found


def _dot(g: Graph, x: Complex, y: Complex, dimension_numbers: Any, **_: Any) -> Complex:
    return _bilinear(g, lambda a, b: reductions.dot(g, a, b, dimension_numbers), x, y)


def _transform(g: Graph, z: Complex, fft_type: Any, fft_lengths: Any, **_: Any) -> Complex:
    length, kind = fft_lengths[0], fft_type.name
    if len(fft_lengths) > 1 or kind == "IRFFT" or not 0 < length <= _LONGEST_TRANSFORM:
        raise NoRuleError(
            f"any transform but fft, ifft or rfft of up to {_LONGEST_TRANSFORM} entries"
        )
    rows = np.arange(length // 2 + 1 if kind == "RFFT" else length)
    angles = np.arange(length) * (2 * np.pi / length) * (1 if kind == "IFFT" else -1)
    # Each factor is the sum of two float32 numbers, which any graph holds exactly.
    waves, error = [], 2 * np.pi * PHASE * precision(np.dtype(float)).eps
    for wave in (np.cos(angles), np.sin(angles)):
        head = wave.astype(np.float32)
        tail = np.where(abs(wave - head) > error, wave - head, 0).astype(np.float32)
        radius = (2 * (abs(wave - head - tail) + error)).astype(np.float32)
        rest = g(twins.WITHIN, g.constant(tail), g.constant(radius))
        waves.append(g(ops.ADD, g.constant(head), rest)[np.outer(rows, np.arange(length)) % length])
    found = _dot(g, z, Complex(*waves), (((z.real.ndim - 1,), (1,)), ((), ())))
    return Complex(*(g(ops.DIV, part, length) for part in found)) if kind == "IFFT" else found


# Each takes the graph, the operands as complex numbers, and the primitive's parameters.
RULES: dict[str, Callable[..., Complex | Nodes]] = {
    "real": lambda g, z, **_: z.real,
    "imag": lambda g, z, **_: z.imag,
    "complex": lambda g, x, y, **_: Complex(x.real, y.real),
    "conj": _conjugate,
    "abs": lambda g, z, **_: g(_SQRT, _norm(g, z)),
    "mul": _times,
    "div": _over,
    "square": lambda g, z, **_: _times(g, z, z),
    "integer_pow": _whole_power,
    "pow": _power,
    "exp": _exp,
    "log": _log,
    "sqrt": _sqrt,
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "sin": lambda g, z, **_: _turned(g, _sinh(g, _turned(g, z, 1)), -1),
    "cos": lambda g, z, **_: _cosh(g, _turned(g, z, 1)),
    "tan": lambda g, z, **_: _turned(g, _tanh(g, _turned(g, z, 1)), -1),
    "eq": _equal,
    "ne": lambda g, x, y, **_: g(ops.NOT, _equal(g, x, y)),
    "reduce_prod": _product,
    "dot_general": _dot,
    "fft": _transform,
}
# These, and those that only move entries, treat the two parts alike and apart.
BY_PARTS = frozenset(
    {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "select_n", "convert_element_type"}
    | {"gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add"}
)


def lowered(graph: Graph, eqn: Any, operands: list[Nodes]) -> Nodes:
    """The output of an equation whose primitive is in `RULES`."""
    numbers = [
        Complex(x[..., 0], x[..., 1]) if is_complex(atom) else Complex(x, np.full_like(x, ZERO))
        for atom, x in zip(eqn.invars, operands, strict=True)
    ]
    found, shape = (
        RULES[eqn.primitive.name](graph, *numbers, **eqn.params),
        eqn.outvars[0].aval.shape,
    )
    if isinstance(found, Complex):
        return np.stack([np.broadcast_to(part, shape) for part in found], axis=-1)
    return np.broadcast_to(found, shape)


def converted(graph: Graph, eqn: Any, x: Nodes) -> Nodes:
    """A cast to or from a complex type. A real type drops the imaginary part."""
    (atom,), (var,) = eqn.invars, eqn.outvars
    old, new = (np.zeros((), own.aval.dtype).real.dtype for own in (atom, var))
    if not is_complex(var):
        if new == np.bool_:
            return graph(ops.OR, *(graph(ops.NE, x[..., k], 0) for k in (0, 1)))
        return x[..., 0] if old == new else primitives.converted(graph, x[..., 0], old, new)
    found = x if old == new else primitives.converted(graph, x, old, new)
    return found if is_complex(atom) else np.stack([found, np.full_like(found, ZERO)], axis=-1)
