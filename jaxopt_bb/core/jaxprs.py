"""Reading jaxprs. What differs between JAX versions lives here."""

import collections
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def open_jaxpr(jaxpr: Any) -> tuple[Any, list[Any]]:
    """A jaxpr and its constants, whether or not this version of JAX keeps them in one object."""
    if ClosedJaxpr is not Jaxpr and isinstance(jaxpr, ClosedJaxpr):
        return jaxpr.jaxpr, list(jaxpr.consts)
    return jaxpr, list(getattr(jaxpr, "consts", ()))


def _flat_params(eqn: Any) -> Iterator[tuple[str, Any]]:
    for name, value in sorted(eqn.params.items()):
        nested = isinstance(value, tuple) and any(map(_is_jaxpr, value))
        yield from ((name, item) for item in (value if nested else [value]))


def _is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, those of nested jaxprs included."""
    for eqn in open_jaxpr(jaxpr)[0].eqns:
        yield eqn
        for _, value in _flat_params(eqn):
            if _is_jaxpr(value):
                yield from equations(value)


def is_literal(atom: Any) -> bool:
    return isinstance(atom, Literal)


def shape_of(var: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype, weak_type=var.aval.weak_type)


def bind(eqn: Any, operands: Sequence[Any]) -> list[Any]:
    """Apply an equation's primitive, and return its outputs as a list."""
    outputs = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def scan_operands(eqn: Any, operands: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The operands of a `scan`: its constants, its carry, and what it slices."""
    if "num_consts" in eqn.params:
        consts, carried = eqn.params["num_consts"], eqn.params["num_carry"]
    else:
        consts, carried, _ = map(len, eqn.params["ft_in"].unpack())
    return operands[:consts], operands[consts : consts + carried], operands[consts + carried :]


def _needed(jaxpr: Any) -> tuple[list[Any], set[Any]]:
    """The equations and variables that the outputs depend on."""
    eqns, variables = [], {var for var in jaxpr.outvars if not isinstance(var, Literal)}
    for eqn in reversed(jaxpr.eqns):
        if not variables.isdisjoint(eqn.outvars):
            eqns.append(eqn)
            variables.update(var for var in eqn.invars if not isinstance(var, Literal))
    return eqns[::-1], variables


def readers(jaxpr: Any) -> dict[Any, list[Any]]:
    """For each variable, the needed equations that read it."""
    found = collections.defaultdict(list)
    for eqn in _needed(jaxpr)[0]:
        for var in {var for var in eqn.invars if not isinstance(var, Literal)}:
            found[var].append(eqn)
    return found


def used_inputs(closed: Any) -> list[bool]:
    """Whether the outputs depend on each input."""
    jaxpr = open_jaxpr(closed)[0]
    variables = _needed(jaxpr)[1]
    return [var in variables for var in jaxpr.invars]


def interpret(
    jaxpr: Any,
    consts: Sequence[Any],
    args: Sequence[Any],
    apply: Callable[[Any, list[Any]], Sequence[Any]],
) -> list[Any]:
    """The outputs, with `apply(eqn, operands)` for each equation that they depend on.

    Literals arrive as NumPy arrays.
    """
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(atom: Any) -> Any:
        dtype = atom.aval.dtype
        return np.asarray(atom.val, dtype) if isinstance(atom, Literal) else values[atom]

    for eqn in _needed(jaxpr)[0]:
        values.update(zip(eqn.outvars, apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def array_bytes(value: Any) -> bytes:
    """The contents of an array or of a random key."""
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


def fingerprint(jaxpr: Any) -> tuple[str, bool]:
    """A digest of the computation that is the same in every process, and whether it is complete.

    It leaves out the outermost constants, which are inputs. It is incomplete when the jaxpr holds
    Python code, such as a callback or a custom derivative.
    """
    digest = hashlib.sha256()
    complete = True

    def absorb(inner: Any) -> None:
        nonlocal complete
        numbers: dict[Any, int] = {}

        def absorb_atoms(atoms: Any) -> None:
            for atom in atoms:
                if isinstance(atom, Literal):
                    digest.update(array_bytes(atom.val))
                else:
                    digest.update(b"v%d" % numbers.setdefault(atom, len(numbers)))
                digest.update(f"{atom.aval};".encode())

        absorb_atoms([*inner.constvars, *inner.invars])
        for eqn in inner.eqns:
            digest.update(eqn.primitive.name.encode())
            absorb_atoms([*eqn.invars, *eqn.outvars])
            for name, value in _flat_params(eqn):
                if _is_jaxpr(value):
                    nested, consts = open_jaxpr(value)
                    digest.update(b"".join(map(array_bytes, consts)))
                    absorb(nested)
                elif callable(value) or hasattr(value, "call_wrapped") or " at 0x" in repr(value):
                    complete = False
                elif value is not None:  # later versions of JAX add optional parameters
                    digest.update(f"{name}={value!r}".encode())
        absorb_atoms(inner.outvars)

    absorb(open_jaxpr(jaxpr)[0])
    return digest.hexdigest(), complete
