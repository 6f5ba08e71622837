"""Reading jaxprs. What differs between JAX versions lives here."""

import hashlib
from collections.abc import Iterator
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
                else:
                    digest.update(f"{name}={value!r}".encode())
        absorb_atoms(inner.outvars)

    absorb(open_jaxpr(jaxpr)[0])
    return digest.hexdigest(), complete
