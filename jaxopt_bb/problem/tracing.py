"""Turn a user's function into a program and its inputs.

A function is traced on every call, because nothing else can tell that what it reads is unchanged.
Compiled code is looked up by the program, not by the Python object. So a new lambda with the same
body compiles nothing, and the numbers and arrays that it closes over are inputs, as `args` are.
"""

import contextlib
import dataclasses
import functools
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_bb.arrays import jaxprs, products
from jaxopt_bb.arrays.cache import Recent
from jaxopt_bb.arrays.host import for_users_code
from jaxopt_bb.arrays.pytrees import pytree, static
from jaxopt_bb.problem import handles
from jaxopt_bb.problem.blackbox import Blackbox, HostCall, recording_calls, tracing_for_identity
from jaxopt_bb.problem.outline import Outline
from jaxopt_bb.problem.tracer_errors import TRACER_ERRORS, errors_so_far
from jaxopt_bb.results.box import Layout

UNTRACEABLE = (
    "JAX cannot trace {name}: it calls NumPy or math on its argument, or branches on it in Python. "
    "Write it with jax.numpy (jnp.where for branches), or wrap it as it is in bb.blackbox(fun) (on "
    "the command line, add --blackbox)."
)
_THRESHOLDS = (
    "lt",
    "le",
    "gt",
    "ge",
    "floor",
    "ceil",
    "round",
    "rem",
    "sign",
    "lt_to",
    "le_to",
    "argmax",
    "argmin",
)


class Program:
    """A computation on arrays, then vectors of finite numbers, and then x."""

    def __init__(
        self,
        outline: Outline,
        inputs: Sequence[Any],
        calls: Sequence[HostCall],
        is_blackbox: bool,
    ) -> None:
        self.outline = outline
        self.input_shapes = [_shape(value) for value in inputs]
        self.calls = calls  # of black boxes, unless it finds them by their handles
        self.is_blackbox = is_blackbox  # it is nothing else, and so skips a point that is NaN
        self._key = (outline.key, is_blackbox, jax.enable_x64.value)
        self._hash = hash(self._key)

    @functools.cached_property
    def closed(self) -> Any:
        """Its jaxpr, closed."""
        outline, traced = self.outline, self.outline.jaxpr
        variables = [*traced.constvars, *traced.invars]
        given = len(variables) - 1

        def rebuilt(*values: Array) -> Array:
            inputs = [
                jax.new_ref(value) if hasattr(var.aval, "inner_aval") else value
                for var, value in zip(variables, [*values[:given], values[-1]], strict=True)
            ]
            return outline.evaluate(inputs, values[given:-1])[0]

        return jax.make_jaxpr(rebuilt)(*self.input_shapes, jaxprs.shape_of(variables[-1]))

    @property
    def blackboxes(self) -> list[Blackbox]:
        return [call.box for call in self.calls]

    @property
    def output_size(self) -> int:
        return self.outline.jaxpr.outvars[0].aval.size

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        return frozenset(eqn.primitive.name for eqn in jaxprs.equations(self.outline.jaxpr))

    @functools.cached_property
    def calls_back(self) -> bool:
        """Whether running it calls Python code, which can observe every evaluation."""
        return any("callback" in name for name in self.primitives)

    @property
    def may_jump(self) -> bool:
        """Whether it has a threshold, at which the last digit of a number can matter."""
        return not self.primitives.isdisjoint(_THRESHOLDS)

    @property
    def has_effects(self) -> bool:
        return bool(self.outline.jaxpr.effects)

    @functools.cached_property
    def ignores_x(self) -> bool:
        return not jaxprs.used_inputs(self.outline.jaxpr)[-1]

    @functools.cached_property
    def derivative_mode(self) -> str:
        """ "reverse", "forward" (a `while_loop` allows no other), or "none" for a black box."""
        is_opaque = any(n == "while" or "callback" in n or "ffi" in n for n in self.primitives)
        is_opaque |= "regularized_incomplete_beta" in self.primitives  # JAX has no slope by a shape
        refusals = (ValueError, TypeError) if is_opaque else ()
        shapes = map(jaxprs.shape_of, jaxprs.open_jaxpr(self.closed)[0].invars)
        *inputs, x = shapes
        for mode, jacobian in (("reverse", jax.jacrev), ("forward", jax.jacfwd)):
            with contextlib.suppress(NotImplementedError, *refusals):
                jax.eval_shape(jacobian(self, argnums=len(inputs)), *inputs, x)
                return mode
        return "none"

    @functools.cached_property
    def at_rows(self) -> Callable[[Sequence[Array], Array], Array]:
        """Compiled: its values, given its inputs, at the rows of an array."""
        # One row after another needs no more memory than one.
        return jax.jit(lambda inputs, rows: jax.lax.map(lambda x: self(*inputs, x), rows))

    def __call__(self, *inputs: Array) -> Array:
        return jax.core.eval_jaxpr(*jaxprs.open_jaxpr(self.closed), *inputs)[0]

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        # Once a buffer in its code is overwritten, a cached program must not be found again.
        return (
            isinstance(other, Program)
            and self._key == other._key
            and self.outline.is_intact
            and other.outline.is_intact
        )


def _shape(value: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(value)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """A function of one flat vector, with everything else that it reads held as arrays."""

    inputs: tuple[Array, ...]
    program: Program = static()

    def __call__(self, x: Array) -> Array:
        return self.program(*self.inputs, x)

    def called_at(self, points: Any) -> Any:
        """On the host: the values of a black box, given x with a first axis of points."""
        (call,), types = self.program.calls, self.program.input_shapes
        arguments = [np.asarray(v, t.dtype) for v, t in zip(self.inputs, types, strict=True)]
        with for_users_code():
            return call(*call.structure.unflatten([*jax.tree.leaves(points), *arguments]))

    @property
    def derivative_mode(self) -> str:
        return self.program.derivative_mode


class Trace(NamedTuple):
    """A function as JAX traced it, by which a checkpoint recognises it, and ready to run."""

    jaxpr: Any
    inputs: tuple[Any, ...]  # its constants, and the arrays among `args`
    function: Function
    again: Callable[[], "Trace"]
    saw_error: bool  # of tracing, which JAX or the function then caught

    def fingerprints(self) -> tuple[str, list[Any]]:
        """Digests of the computation and its high-level primitives, alike in every process."""
        with tracing_for_identity(), products.as_the_user_set():
            would_differ = self.function.program.blackboxes or products.is_raised()
            jaxpr = (self.again() if would_differ else self).jaxpr
            return jaxprs.fingerprint(jaxpr), jaxprs.high_level_fingerprints(jaxpr)

    @contextlib.contextmanager
    def shared(self) -> Iterator[Function]:
        """Meanwhile the function, with a program that is the same for other black boxes."""
        if not self.function.program.blackboxes:
            yield self.function
            return
        with handles.traced_with_handles(self.again) as traced:
            yield traced.function


# An equal program is handed out again, so that what was derived from it is not derived anew.
_programs: Recent[Program] = Recent(64)

# Converts what the function returned into the one array that the program returns.
Output = Callable[[Any, np.dtype], Array]


def scalar_output(value: Any, dtype: np.dtype) -> Array:
    """The objective's value, or an error that says what was returned instead."""
    if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float | complex):
        raise TypeError(f"fun must return one real scalar, but it returned {type(value).__name__}.")
    if np.size(value) != 1:
        raise TypeError(
            f"fun must return a scalar, but it returned an array of shape {np.shape(value)}. "
            "Reduce it, for example with jnp.sum."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("fun must return a real scalar, not a complex one. Take jnp.abs or .real.")
    return jnp.asarray(value).reshape(()).astype(dtype)


def negated(fun: Any) -> Any:
    """The function to minimize for the maximum of `fun`. What is wrong with `fun` stays wrong."""
    if isinstance(fun, Blackbox):
        return fun.negated
    return (lambda *operands: _negative(fun(*operands))) if callable(fun) else fun


def _negative(value: Any) -> Any:
    if type(value) in (tuple, list):  # a batch of values, or SciPy's pair of value and gradient
        return type(value)(map(_negative, value))
    is_number = isinstance(value, jax.Array | np.ndarray | np.generic | numbers.Number)
    is_whole = is_number and hasattr(value, "dtype") and value.dtype.kind in "biu"
    return -(value.astype(float) if is_whole else value) if is_number else value


def _is_input(leaf: Any, integers_fixed: bool) -> bool:
    if isinstance(leaf, int | np.integer):
        return not integers_fixed
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float | complex)


def _frozen(value: Any) -> Any:
    """The value as it is now, whatever happens to the user's buffer during the search.

    JAX's view of a NumPy array is copied too. As long as a view from a float64 trace lives, JAX
    hands it to the caller's own float32 operations on that array, which then fail.
    """
    if isinstance(value, jax.Ref):
        return value[...]
    return value.copy() if isinstance(value, np.ndarray) else value


def _make_trace(
    fun: Callable[..., Any], args: Any, layout: Layout, dtype: np.dtype, output: Output, fixed: bool
) -> Trace:
    leaves, treedef = jax.tree.flatten(args)
    arguments = [leaf for leaf in leaves if _is_input(leaf, fixed)]

    def flat_function(*values: Array) -> Array:
        supplied = iter(values)
        filled = [next(supplied) if _is_input(leaf, fixed) else leaf for leaf in leaves]
        return output(
            fun(layout.unflatten(values[-1]), *jax.tree.unflatten(treedef, filled)), dtype
        )

    x, errors = jax.ShapeDtypeStruct((layout.size,), dtype), errors_so_far()
    with recording_calls() as calls:
        closed = jax.make_jaxpr(flat_function)(*arguments, x)
    # Later versions of JAX keep the constants in the jaxpr, which a cached program holds on to.
    copies = [c if isinstance(c, jax.Ref) else _frozen(c) for c in closed.consts]
    jaxpr, consts = jaxprs.open_jaxpr(closed.replace(consts=copies))
    outline = Outline.of(jaxpr)
    consts = [_frozen(c) if isinstance(c, jax.Ref) else c for c in consts]
    given = (*consts, *map(_frozen, arguments))
    arrays = (*given, *map(_frozen, outline.arrays))
    inputs: Any = (*arrays, *map(np.array, outline.numbers.values()))
    is_blackbox = isinstance(fun, Blackbox)
    program = Program(outline, inputs, () if handles.are_in_use() else calls, is_blackbox)
    program = _programs.get(program) or _programs.put(program, program)
    again = functools.partial(_make_trace, fun, args, layout, dtype, output, fixed)
    return Trace(jaxpr, given, Function(inputs, program), again, errors_so_far() > errors)


def trace(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    layout: Layout,
    dtype: np.dtype,
    output: Output = scalar_output,
    name: str = "fun",
) -> Trace:
    """`fun(x, *args)` as a function of the flat `x`."""
    if not callable(fun):
        raise TypeError(f"{name} must be a function, not {fun!r}.")
    attempt = functools.partial(_make_trace, fun, args, layout, dtype, output)
    try:
        try:
            return attempt(False)
        except (TypeError, IndexError):
            if not any(isinstance(leaf, int | np.integer) for leaf in jax.tree.leaves(args)):
                raise
        # An integer in args may set a shape, a range or a branch.
        return attempt(True)
    except TRACER_ERRORS as error:
        raise TypeError(UNTRACEABLE.format(name=name)) from error
