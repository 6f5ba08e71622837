"""Enclosures of a function and of its derivatives over a batch of boxes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.arrays.cache import Recent
from jaxopt_bb.graph import accepted, separation
from jaxopt_bb.intervals import arithmetic, structure
from jaxopt_bb.intervals.coefficients import Coefficient
from jaxopt_bb.intervals.interpreter import Interpreter
from jaxopt_bb.intervals.interval import (
    CONTINUOUS,
    UNDEFINED,
    Interval,
    UnsupportedError,
    converted,
)
from jaxopt_bb.intervals.provenance import Provenance, has_nonfinite_literal
from jaxopt_bb.intervals.rounding import without_subnormals
from jaxopt_bb.intervals.simplify import Simplifier
from jaxopt_bb.problem import survey
from jaxopt_bb.problem.bounds import Box, flatten_bounds
from jaxopt_bb.problem.fidelity import hides_tracing_error
from jaxopt_bb.problem.tracing import UNTRACEABLE, Function, Program, at_rows, trace
from jaxopt_bb.runtime.backend import fenced, stored

# Up to this many variables, each is also an input of its own; see `Simplifier`.
_MOST_SEPARATE = 64


class Enclosure:
    """The interval programs of one function. Boxes are [variable, lane], as two corners."""

    def __init__(self, program: Program) -> None:
        accepted.check_effects(program.closed)
        jaxpr, consts = jaxprs.open_jaxpr(program.closed)
        x = jaxpr.invars[-1].aval
        self._size, self._number_vectors = x.size, program.number_vectors
        self._inputs = [jaxprs.shape_of(var) for var in jaxpr.invars[:-1]]
        self._separate = x.size if x.size <= _MOST_SEPARATE else 0
        vector, entry = (jax.ShapeDtypeStruct(shape, x.dtype) for shape in (x.shape, ()))

        def simplified(inputs: list[Array], x: Array, entries: list[Array]) -> Array:
            simplify = Simplifier({id(x): entries} if entries else {})
            return jnp.asarray(simplify(jaxpr, consts, *inputs, x)[0])

        self._simplified = simplified
        self._signature = (self._inputs, vector, [entry] * self._separate)
        self._values = jax.make_jaxpr(simplified)(*self._signature)
        # The function may compute in more digits than its argument has.
        avals = [var.aval for eqn in jaxprs.equations(self._values) for var in eqn.outvars]
        is_wide = any(getattr(aval, "dtype", None) == np.float64 for aval in avals)
        self._dtype = np.dtype(np.float64 if is_wide else x.dtype)
        self.work = sum(getattr(aval, "size", 0) for aval in avals)
        self._provenances: dict[int, Provenance] = {}
        self._is_careful = (
            program.has_nonfinite_input
            or self._provenance(self._values, 0).can_hide_nonfinite
            or has_nonfinite_literal(self._values)
        )
        self._check(self._values)
        self.on_one_box = jax.jit(lambda *operands: _on_one_box(*operands))
        self._at_rows = at_rows(lambda *inputs: simplified(list(inputs[:-1]), inputs[-1], []))

    def _provenance(self, closed: Any, seeds: int) -> Provenance:
        if id(closed) not in self._provenances:
            arrays = len(self._inputs) - self._number_vectors
            self._provenances[id(closed)] = Provenance(closed, seeds, arrays, self._number_vectors)
        return self._provenances[id(closed)]

    def _check(self, closed: Any) -> None:
        # With the usual number of lanes, the rules traced here serve the search too.
        corner = jax.ShapeDtypeStruct((self._size, 256), self._dtype)
        jax.eval_shape(lambda *a: self._run(closed, *a), self._inputs, corner, corner)

    def _run(self, closed: Any, inputs: list[Any], lower: Array, upper: Array) -> list[Interval]:
        provenance = self._provenance(closed, seeds=len(inputs) - len(self._inputs))
        interpreter = Interpreter(self._dtype, lower.shape[-1], provenance, self._is_careful)
        x = converted(Interval(lower, upper), self._dtype)
        entries = [Interval(x.low[i], x.high[i]) for i in range(self._separate)]
        outputs = interpreter(closed, *inputs, x, *entries)
        checked = interpreter.checked(list(map(interpreter.lifted, outputs)))
        return [converted(output, lower.dtype) for output in checked]

    def surveyed(self, function: Function, lower: Array, upper: Array) -> Array:
        """The values at the points of a survey. No debugging callback sees them."""
        return survey.values(function, survey.points(lower, upper), self._at_rows)

    def computed(self, function: Function, x: Array) -> Array:
        """The value at a point in floating-point arithmetic. No debugging callback sees it."""
        return self._simplified(list(function.inputs), x, [])

    def values(self, function: Function, lower: Array, upper: Array) -> Interval:
        """Holds every value on each box."""
        return self._run(self._values, list(function.inputs), lower, upper)[0]

    def slopes(self, function: Function, lower: Array, upper: Array) -> tuple[Interval, Interval]:
        """The values, and the derivative as [..., variable, lane].

        The derivative means something only where the values are continuous.
        """
        try:
            closed, seed = self._slopes
            inputs = [Coefficient(seed), *function.inputs]
            values, of_vector, *of_entries = self._run(closed, inputs, lower, upper)
        except UnsupportedError:
            values = self.values(function, lower, upper)
            return values, _anything((*values.low.shape[:-1], *lower.shape), lower.dtype)
        uses_vector, *uses_entries = jaxprs.used_inputs(self._values)[len(self._inputs) :]
        of_vector = of_vector._replace(flaw=None)
        if not any(uses_entries):
            return values, of_vector
        rows = stored([entry._replace(flaw=None) for entry in of_entries])
        stacked = structure.moved(lambda *ends: jnp.stack(ends, axis=-2), rows)
        return values, arithmetic.add(stacked, of_vector) if uses_vector else stacked

    def curvatures(
        self, function: Function, lower: Array, upper: Array, weights: Array | None = None
    ) -> tuple[Array, Interval]:
        """Where a function and its gradient are continuous, and its Hessian there.

        The entries of a vector function are added up with `weights`, which are [entry, lane].
        """
        try:
            closed, (one, axes) = self._curvatures
            seed = (
                Coefficient(one)
                if weights is None
                else converted(Interval(weights, weights), self._dtype)
            )
            inputs = [seed, Coefficient(axes), *function.inputs]
            values, gradient, hessian = self._run(closed, inputs, lower, upper)
        except UnsupportedError:
            return jnp.bool(False), _anything((self._size, *lower.shape), lower.dtype)
        flaws = values.flaws if weights is None else values.flaws.max(axis=0)
        is_smooth = (flaws == CONTINUOUS) & (gradient.flaws == CONTINUOUS).all(axis=0)
        return is_smooth, hessian._replace(flaw=None)

    @functools.cached_property
    def additive_groups(self) -> list[list[int]]:
        """Groups of variables such that a scalar function is a sum of one term for each."""
        return separation.additive_groups(self._values, len(self._inputs), self._size)

    @functools.cached_property
    def _slopes(self) -> tuple[Any, np.ndarray]:
        output = self._values.out_avals[0]
        seed = np.eye(output.size, dtype=output.dtype) if output.ndim else np.ones((), output.dtype)

        def both(seed: Array, inputs: list[Array], x: Array, entries: list[Array]) -> Any:
            values, pull_back = jax.vjp(lambda *a: self._simplified(inputs, *a), x, entries)
            return values, (jax.vmap(pull_back) if output.ndim else pull_back)(seed)

        return _derivative_jaxpr(both, seed, *self._signature), seed

    @functools.cached_property
    def _curvatures(self) -> tuple[Any, tuple[np.ndarray, np.ndarray]]:
        dtype = self._signature[1].dtype
        seeds = np.ones(self._values.out_avals[0].shape, dtype), np.eye(self._size, dtype=dtype)

        def first(seed: Array, inputs: list[Array], x: Array) -> Any:
            value, pull_back = jax.vjp(lambda x: self._simplified(inputs, x, []), x)
            return value, pull_back(seed)[0]

        gradient = jaxprs.open_jaxpr(_derivative_jaxpr(first, seeds[0], *self._signature[:2]))

        def second(seed: Array, axes: Array, inputs: list[Array], x: Array, _: Any) -> Any:
            def along(axis: Array) -> Any:
                return jax.jvp(lambda x: Simplifier()(*gradient, seed, *inputs, x), (x,), (axis,))

            both, (_, hessian) = jax.vmap(along, out_axes=(None, 0))(axes)
            return both, hessian

        return _derivative_jaxpr(second, *seeds, *self._signature), seeds


def _derivative_jaxpr(derivative: Callable[..., Any], *signature: Any) -> Any:
    try:
        raw = jaxprs.open_jaxpr(jax.make_jaxpr(derivative)(*signature))
    except (ValueError, NotImplementedError) as error:
        raise UnsupportedError("its derivative") from error
    return jax.make_jaxpr(lambda *a: Simplifier()(*raw, *a))(*jax.tree.leaves(signature))


def _anything(shape: tuple[int, ...], dtype: np.dtype) -> Interval:
    unknown = jnp.full(shape, jnp.inf, dtype)
    return Interval(-unknown, unknown)


_enclosures: Recent[Enclosure] = Recent(32)


def enclosure_of(function: Function) -> Enclosure:
    """The function's interval programs. Raises `UnsupportedError` if it has none."""
    program = function.program
    return _enclosures.get(program) or _enclosures.put(program, Enclosure(program))


def budget_for(work: int) -> int:
    """A default number of boxes that takes about as long for any function: under a minute."""
    return min(max(2_000_000_000 // (work + 1), 100_000), 20_000_000)


def working_bytes(work: int, dtype: np.dtype) -> int:
    """About the memory that bounding one box takes: both ends of each value and of its slope."""
    return 4 * work * dtype.itemsize


def _real_output(value: Any, dtype: np.dtype) -> Array:
    if isinstance(value, tuple | list | dict) or jnp.iscomplexobj(value):
        raise TypeError("fun must return one real scalar or array to be enclosed.")
    return jnp.asarray(value).astype(dtype)


def _on_one_box(function: Function, lower: Array, upper: Array) -> tuple[Array, Array]:
    # Under the caller's `jit` these may be constants or sums, which XLA would fold into the rules.
    function, lower, upper = fenced((function, lower, upper))
    found = enclosure_of(function).values(
        function, *without_subnormals(lower[:, None], upper[:, None])
    )
    nowhere, misordered = found.flaws[..., 0] == UNDEFINED, ~(lower <= upper).all()
    low, high = (
        jnp.where(nowhere, sign * jnp.inf, end[..., 0])
        for sign, end in ((1, found.low), (-1, found.high))
    )
    return jnp.where(misordered, -jnp.inf, low), jnp.where(misordered, jnp.inf, high)


def enclose(fun: Callable[..., Any]) -> Callable[..., tuple[Array, Array]]:
    """A function `(lower, upper, *args) -> (low, high)` that holds every value of `fun` on a box.

    `lower` and `upper` have the structure of `x`, and may be infinite. `fun` may return an array,
    which is enclosed entry by entry. Points where `fun` is NaN are left out; if it is NaN on the
    whole box, the result may be the empty (+inf, -inf). It works under `jit` and `vmap`.

    >>> low, high = enclose(lambda x: x * x - 1)(-1.0, 2.0)
    >>> round(float(low), 3), round(float(high), 3)
    (-1.0, 3.0)
    """

    def enclosed(lower: Any, upper: Any, *args: Any) -> tuple[Array, Array]:
        low, high, layout = flatten_bounds(Box(lower, upper), finite=False)
        traced = functools.partial(trace, fun, args, layout, low.dtype, _real_output)
        function = traced().function
        if function.program.ignores_x and hides_tracing_error(traced):
            raise TypeError(UNTRACEABLE.format(name="fun"))
        return enclosure_of(function).on_one_box(function, low, high)

    return enclosed
