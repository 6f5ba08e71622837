"""Evaluate a JAX function in long doubles, with no help from the library.

Their eleven further bits show a missing rounding margin. Every array has the points on a first
axis, whose length is 1 if it is the same for all of them.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special

WIDE = np.longdouble
_JITTER, _JITTER_OF_DOUBLES = 16 * np.finfo(WIDE).eps, 2.0**-42
_REACH_OF_EXP = -np.log(np.finfo(WIDE).tiny)

_EXACT: dict[str, Callable[..., Any]] = {
    **{"neg": np.negative, "abs": np.abs, "sign": np.sign, "floor": np.floor},
    **{"max": np.maximum, "min": np.minimum, "is_finite": np.isfinite},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal, "and": np.bitwise_and, "or": np.bitwise_or},
    **{"not": np.invert, "stop_gradient": np.asarray, "copy": np.asarray},
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}
_ROUNDED: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide},
    **{"exp": np.exp, "expm1": np.expm1, "log": np.log, "log1p": np.log1p, "sqrt": np.sqrt},
    **{"tanh": np.tanh, "sin": np.sin, "cos": np.cos, "atan": np.arctan, "square": np.square},
    "pow": np.power,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
}
_IN_DOUBLES = {"erf": scipy.special.erf, "erfc": scipy.special.erfc}
_REDUCTIONS = {"reduce_max": np.max, "reduce_min": np.min, "reduce_or": np.any}
_MOVES = ("gather", "dynamic_slice", "rev", "tile")  # of their first operand, as the others say


class Values(NamedTuple):
    value: np.ndarray
    doubt: np.ndarray  # an estimate of its error; infinite if even long doubles overflow


def _shifted(axes: Sequence[int]) -> tuple[int, ...]:
    return tuple(axis + 1 for axis in axes)


def _lifted(value: Any, dtype: Any) -> np.ndarray:
    own = np.asarray(value, dtype)[None]
    return own.astype(WIDE) if own.dtype.kind == "f" else own


def _alike(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    count = max(map(len, arrays))
    return [np.broadcast_to(x, (count, *x.shape[1:])) for x in arrays]


def _dot(x: np.ndarray, y: np.ndarray, dimension_numbers: Any) -> np.ndarray:
    def arranged(own: np.ndarray, summed: Any, batch: Any) -> np.ndarray:
        free = [axis for axis in range(own.ndim - 1) if axis not in (*summed, *batch)]
        sizes = [int(np.prod([own.shape[a + 1] for a in axes])) for axes in (batch, free, summed)]
        return own.transpose(0, *_shifted([*batch, *free, *summed])).reshape(len(own), *sizes)

    left, right = map(arranged, (x, y), *dimension_numbers)
    return left @ right.swapaxes(-1, -2)


def _windows(x: np.ndarray, fill: float, shape: Any, *given: Any) -> list[np.ndarray]:
    """What lies under each entry of a window on the last axes of x."""
    strides, padding, spacing, dilation = given
    first = x.ndim - len(shape)
    sizes = [(n - 1) * step + 1 for n, step in zip(x.shape[first:], spacing, strict=True)]
    spread = np.full((*x.shape[:first], *sizes), fill, WIDE)
    spread[(slice(None),) * first + tuple(slice(None, None, step) for step in spacing)] = x
    x = np.pad(spread, [(0, 0)] * first + list(padding), constant_values=fill)
    starts = [
        [slice(k * gap, n - (size - 1 - k) * gap, stride) for k in range(size)]
        for n, size, gap, stride in zip(x.shape[first:], shape, dilation, strides, strict=True)
    ]
    return [x[(slice(None),) * first + own] for own in itertools.product(*starts)]


def _convolved(x: np.ndarray, kernel: np.ndarray, params: Any) -> np.ndarray:
    of_x, of_kernel, of_result = params["dimension_numbers"]
    x, kernel = x.transpose(0, *_shifted(of_x)), kernel[0].transpose(of_kernel)
    given = (params[name] for name in ("window_strides", "padding", "lhs_dilation", "rhs_dilation"))
    windows = np.stack(_windows(x, 0, kernel.shape[2:], *given))
    found = np.einsum("kpnc...,ock->pno...", windows, kernel.reshape(*kernel.shape[:2], -1))
    return found.transpose(0, *_shifted(np.argsort(of_result).tolist()))


def _solved(
    matrix: np.ndarray, right: np.ndarray, params: Any, jittered: Callable[..., Any]
) -> np.ndarray:
    is_turned, is_left = params["transpose_a"] == params["left_side"], params["left_side"]
    matrix = matrix.swapaxes(-1, -2) if is_turned else matrix
    found, size = np.array(right if is_left else right.swapaxes(-1, -2)), matrix.shape[-1]
    order = list(range(size))[:: 1 if params["lower"] != is_turned else -1]
    for count, row in enumerate(order):
        known = order[:count]
        terms, own = matrix[..., row, known, None] * found[..., known, :], found[..., row, :]
        # The rounding of each row grows in those that follow.
        sizes = (abs(own) + abs(terms).sum(axis=-2))[len(own) // 2 :]
        found[..., row, :] = jittered(own - terms.sum(axis=-2), sizes)
        if not params["unit_diagonal"]:
            found[..., row, :] /= matrix[..., row, row, None]
    return found if is_left else found.swapaxes(-1, -2)


class _Run:
    """The second half of its points repeats the first, with jitter on whatever is rounded."""

    def __init__(self, count: int) -> None:
        self._generator, self._count = np.random.default_rng(0), count
        self.is_lost, self._has_underflowed = np.zeros((2, 2 * count), bool)

    def _jittered(self, x: np.ndarray, size: Any = None, share: Any = _JITTER) -> np.ndarray:
        if len(x) > 1 and x.dtype == WIDE:
            half = x[self._count :]
            size = abs(half if size is None else size.reshape(half.shape))
            signs = self._generator.choice([-share, share], half.shape)
            half += np.where(size < np.inf, size, 0) * signs
        return x

    def called(self, closed: Any, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.invars, operands, strict=True))
        for name, value in zip(jaxpr.constvars, closed.consts, strict=True):
            known[name] = _lifted(value, name.aval.dtype)

        def read(name: Any) -> np.ndarray:
            return _lifted(name.val, name.aval.dtype) if hasattr(name, "val") else known[name]

        for equation in jaxpr.eqns:
            results = self._results(equation, list(map(read, equation.invars)))
            for name, x in zip(equation.outvars, results, strict=True):
                # What does not depend on the point is data, and has the digits of its type.
                known[name] = x if len(x) > 1 else _lifted(x[0], name.aval.dtype)
                if len(x) > 1 and self._has_underflowed.any():
                    is_finite = np.isfinite(x).reshape(len(x), -1).all(axis=1)
                    self.is_lost |= self._has_underflowed & ~is_finite
        return list(map(read, jaxpr.outvars))

    def _scanned(self, params: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
        """Forward, and for a body that only carries."""
        first, last = params["num_consts"], params["num_consts"] + params["num_carry"]
        carry = operands[first:last]
        for step in range(params["length"]):
            own = [x[:, step] for x in operands[last:]]
            carry = self.called(params["jaxpr"], [*operands[:first], *carry, *own])
        return carry

    def _results(self, equation: Any, operands: list[np.ndarray]) -> Sequence[np.ndarray]:
        name, params = equation.primitive.name, equation.params
        if name == "scan" and max(map(len, operands)) > 1:
            return self._scanned(params, operands)
        if name in ("jit", "pjit", "custom_jvp_call"):
            return self.called(params.get("jaxpr") or params["call_jaxpr"], operands)
        if name == "custom_linear_solve":
            lengths = params["const_lengths"]
            own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return self.called(params["jaxprs"].solve, [*own, *operands[sum(lengths) :]])
        if name == "split":
            return np.split(operands[0], np.cumsum(params["sizes"])[:-1], params["axis"] + 1)
        shape = equation.outvars[0].aval.shape
        if (found := self._entrywise(name, params, operands, len(shape))) is None:
            found = self._on_axes(name, params, operands, shape)
        if found is not None:
            return [found.reshape(len(found), *shape)]
        given = [x[0].astype(v.aval.dtype) for x, v in zip(operands, equation.invars, strict=True)]
        if name in _MOVES:
            places = np.arange(given[0].size, dtype=given[0].dtype).reshape(given[0].shape)
            places = np.asarray(equation.primitive.bind(places, *given[1:], **params), int)
            return [operands[0].reshape(len(operands[0]), -1)[:, places]]
        assert all(len(x) == 1 for x in operands), f"There is no {name} in long doubles."
        return [
            _lifted(x, x.dtype) for x in jax.tree.leaves(equation.primitive.bind(*given, **params))
        ]

    def _entrywise(self, name: str, params: Any, operands: list[np.ndarray], rank: int) -> Any:
        operands = [x.reshape(*x.shape, *[1] * (rank + 1 - x.ndim)) for x in operands]
        if name in _EXACT:
            return _EXACT[name](*operands)
        if name == "convert_element_type":
            kind = np.dtype(params["new_dtype"])
            return operands[0].astype(WIDE if kind.kind == "f" else kind)
        if name in ("exp", "expm1", "logistic", "erfc"):
            x = operands[0].reshape(len(operands[0]), -1)
            reach = 26 if name == "erfc" else _REACH_OF_EXP
            self._has_underflowed |= ((abs(x) > reach) & np.isfinite(x)).any(axis=1)
        if name in _IN_DOUBLES:
            found = _IN_DOUBLES[name](operands[0].astype(float)).astype(WIDE)
            return self._jittered(found, share=_JITTER_OF_DOUBLES)
        if name == "integer_pow":
            return self._jittered(operands[0] ** params["y"])
        return self._jittered(_ROUNDED[name](*operands)) if name in _ROUNDED else None

    def _on_axes(self, name: str, params: Any, operands: list[np.ndarray], shape: Any) -> Any:
        """The result's entries in their order; None if there is no rule."""
        if name in _REDUCTIONS:
            return _REDUCTIONS[name](operands[0], axis=_shifted(params["axes"]))  # type: ignore[operator]
        sums: dict[str, Callable[..., np.ndarray]] = {
            "reduce_sum": lambda x: x.sum(axis=_shifted(params["axes"])),
            "dot_general": lambda x, y: _dot(x, y, params["dimension_numbers"]),
            "conv_general_dilated": lambda x, kernel: _convolved(x, kernel, params),
        }
        if name in sums:
            sizes = (abs(x[len(x) // 2 :]) for x in operands)
            return self._jittered(sums[name](*operands), sums[name](*sizes))
        match name, operands:
            case "reshape" | "squeeze" | "expand_dims", [x]:
                return x
            case "broadcast_in_dim", [x]:
                own = np.ones(len(shape), int)
                own[list(params["broadcast_dimensions"])] = x.shape[1:]
                return np.broadcast_to(x.reshape(len(x), *own), (len(x), *shape))
            case "transpose", [x]:
                return x.transpose(0, *_shifted(params["permutation"]))
            case "slice", [x]:
                strides = params["strides"] or [1] * len(shape)
                return x[:, *map(slice, params["start_indices"], params["limit_indices"], strides)]
            case "concatenate", _:
                return np.concatenate(_alike(operands), params["dimension"] + 1)
            case "stack", _:
                return np.stack(_alike(operands), params["axis"] + 1)
            case "reduce_window_max", [x]:
                names = "window_strides", "padding", "base_dilation", "window_dilation"
                windows = _windows(x, -np.inf, params["window_dimensions"], *map(params.get, names))
                return functools.reduce(np.maximum, windows)
            case "triangular_solve", [matrix, right]:
                return _solved(matrix, right, params, self._jittered)
        return None


def in_long_doubles(fun: Callable[..., Any], size: int, dtype: Any) -> Callable[[Any], Values]:
    """The function of one vector, with a scalar result, at points along the last axis."""
    with jax.enable_x64(dtype == np.float64):
        closed = jax.make_jaxpr(fun)(np.zeros(size, dtype))

    def evaluated(points: np.ndarray) -> Values:
        x = np.asarray(points, WIDE).reshape(-1, size)
        run = _Run(len(x))
        with jax.enable_x64(dtype == np.float64), np.errstate(all="ignore"):
            (found,) = run.called(closed, [np.concatenate([x, x])])
            value, other = np.broadcast_to(found, 2 * len(x)).reshape(2, -1)
            is_same = (value == other) | (np.isnan(value) & np.isnan(other))
            doubt = np.where(is_same, 0, 2 * abs(value - other))
            doubt += np.where(np.isfinite(value), _JITTER * abs(value), 0)
        doubt[np.isnan(doubt) | run.is_lost.reshape(2, -1).any(axis=0)] = np.inf
        return Values(value.reshape(points.shape[:-1]), doubt.reshape(points.shape[:-1]))

    return evaluated
