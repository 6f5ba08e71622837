"""A trace, split into what shapes the compiled code and the numbers that are only fed to it.

JAX writes a Python number that a function closes over into the jaxpr. Compiling by that jaxpr
would compile again for every new number. So the numbers and arrays are taken out and become
inputs, and what is left, the outline, is the key under which compiled code is looked up.
"""

import collections
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.arrays.pytrees import is_traced
from jaxopt_bb.problem.blackbox import NotDifferentiableError

# Beyond this many numbers, reading them at run time would slow every compilation by more than
# an occasional new one costs. They then stay in the code.
_MOST_NUMBERS = 256
# JAX's own functions are full of these, and XLA simplifies much around them.
_KEPT_IN_CALLS = (0, 1, -1)
_OPENED = frozenset({"jit", "scan", "cond", "while"})
_CUSTOM_DERIVATIVES = frozenset({"custom_jvp_call", "custom_vjp_call"})


class Slot(NamedTuple):
    """Where a value that was taken out is found: in the numbers of one type, or the arrays."""

    dtype: np.dtype | None
    position: int


class _Opaque:
    """A parameter that cannot be hashed."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and other.value is self.value


def is_opened(eqn: Any) -> bool:
    """Whether numbers and arrays are also taken out of the jaxprs that the equation holds."""
    if eqn.params.get("branches_platforms"):
        return False  # Only its own kind of `cond` leaves out the other platforms' branches.
    return eqn.primitive.name in _OPENED or jaxprs.checkpointed_jaxpr(eqn) is not None


def _final_uses(eqn: Any, position: int) -> Iterator[tuple[Any, int]]:
    """The equations that read an operand, and at which position, looking through `jit`."""
    if eqn.primitive.name != "jit":
        yield eqn, position
        return
    inner = jaxprs.open_jaxpr(eqn.params["jaxpr"])[0]
    for reader in inner.eqns:
        for i, atom in enumerate(reader.invars):
            if atom is inner.invars[position]:
                yield from _final_uses(reader, i)


def _is_data(eqn: Any, position: int, value: np.ndarray) -> bool:
    """Whether a number is just a value, and not an index, a count or a whole exponent.

    Nor is a zero that can make -0.0, because the graph must know where a pole may change its sign.
    """
    uses = list(_final_uses(eqn, position))
    is_factor = any(use.primitive.name == "mul" for use, _ in uses)
    if jnp.issubdtype(value.dtype, jnp.floating):
        if value == 0 and (is_factor or np.signbit(value)):
            return False
        is_exponent = any(use.primitive.name == "pow" and i == 1 for use, i in uses)
        return bool(np.isfinite(value)) and not (is_exponent and float(value).is_integer())
    return value.dtype.kind in "iu" and all(
        use.primitive.name == "convert_element_type"
        and jnp.issubdtype(use.params["new_dtype"], jnp.floating)
        for use, _ in uses
    )


class Outline:
    """Two traces with equal `key` compute the same function of `numbers`, `arrays` and inputs."""

    def __init__(self, jaxpr: Any, *, takes_numbers: bool = True, reads_rules: bool = True) -> None:
        self.jaxpr, self._takes_numbers, self._reads_rules = jaxpr, takes_numbers, reads_rules
        self.numbers: dict[np.dtype, list[Any]] = collections.defaultdict(list)  # all finite
        self.arrays: list[Any] = []
        self._slots: dict[Hashable, Slot | None] = {}
        self._kept: list[tuple[Any, bytes]] = []  # the constants that stay, as they are now
        self._nested: dict[tuple[int, bool], Hashable] = {}
        self.key = self._walk(jaxpr, is_open=True)

    @classmethod
    def of(cls, jaxpr: Any) -> "Outline":
        outline = cls(jaxpr)
        is_small = sum(map(len, outline.numbers.values())) <= _MOST_NUMBERS
        return outline if is_small else cls(jaxpr, takes_numbers=False)

    @property
    def is_intact(self) -> bool:
        """Whether the jaxpr still matches `key`. Its constants may be the user's own buffers."""
        return all(
            not (isinstance(value, jax.Array) and value.is_deleted())
            and jaxprs.array_bytes(value) == contents
            for value, contents in self._kept
        )

    def _keep(self, value: Any) -> bytes:
        self._kept.append((value, contents := jaxprs.array_bytes(value)))
        return contents

    def _walk(self, jaxpr: Any, is_open: bool) -> Hashable:
        names = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
        key: list[Hashable] = [tuple(var.aval for var in names)]
        # An equation that repeats an earlier one shares its slots, or (x - a) * (x - a) would
        # no longer be known for a square.
        earlier: dict[Hashable, Any] = {}
        for eqn in jaxpr.eqns:
            operands = [self._name(atom, names, is_open) for atom in eqn.invars]
            params = self._params(eqn, is_open and is_opened(eqn))
            first = (
                eqn if eqn.effects else earlier.setdefault((eqn.primitive, *operands, params), eqn)
            )
            for i, atom in enumerate(eqn.invars):
                if is_open and jaxprs.is_literal(atom) and atom.aval.shape == ():
                    operands[i] = self._number_slot(eqn, first, i, jaxpr) or operands[i]
            for var, twin in zip(eqn.outvars, first.outvars, strict=True):
                names[var] = names.get(twin, len(names))
            outputs = tuple((names[var], var.aval) for var in eqn.outvars)
            key.append((eqn.primitive, tuple(operands), params, outputs))
        return (*key, tuple(self._name(atom, names, is_open) for atom in jaxpr.outvars))

    def _name(self, atom: Any, names: dict[Any, int], is_open: bool) -> Hashable:
        if not jaxprs.is_literal(atom):
            return names[atom]
        return self._constant(atom.val, atom.aval, is_open and atom.aval.shape != ())

    def _constant(self, value: Any, aval: Any, take_out: bool) -> Hashable:
        if not take_out:
            return aval, self._keep(value)
        if id(value) not in self._slots:
            self._slots[id(value)] = Slot(None, len(self.arrays))
            self.arrays.append(value)
        return aval, self._slots[id(value)]

    def _number_slot(self, eqn: Any, first: Any, position: int, within: Any) -> Slot | None:
        # JAX may put one equation into several jaxprs. It has one slot, and the key must show that.
        if (id(eqn), position) not in self._slots:
            self._slots[id(eqn), position] = (
                self._new_slot(eqn, position, within)
                if eqn is first
                else self._slots[id(first), position]
            )
        return self._slots[id(eqn), position]

    def _new_slot(self, eqn: Any, position: int, within: Any) -> Slot | None:
        value = jaxprs.literal_value(eqn.invars[position])
        if not (self._takes_numbers and isinstance(value, np.ndarray)):
            return None
        if not _is_data(eqn, position, value) or (
            within is not self.jaxpr and value in _KEPT_IN_CALLS
        ):
            return None
        self.numbers[value.dtype].append(value)
        return Slot(value.dtype, len(self.numbers[value.dtype]) - 1)

    def _params(self, eqn: Any, is_open: bool) -> Hashable:
        if (inner := jaxprs.checkpointed_jaxpr(eqn)) is not None:
            return self._nested_key(inner, is_open)
        if eqn.primitive.name in _CUSTOM_DERIVATIVES:
            # The rule is a new object in every trace, so it is known by what it computes.
            rule = self._derivative_key(eqn) if self._reads_rules else None
            return self._nested_key(jaxprs.called_jaxpr(eqn), False), rule
        return tuple(
            (name, self._nested_key(value, is_open) if jaxprs.is_jaxpr(value) else hashable(value))
            for name, value in jaxprs.flat_params(eqn)
        )

    def _derivative_key(self, eqn: Any) -> Hashable:
        def pulled_back(*operands: Any) -> Any:
            outputs, pull_back = jax.vjp(lambda *a: jaxprs.bind(eqn, a), *operands)
            return pull_back(outputs)

        try:
            closed = jax.make_jaxpr(pulled_back)(*map(jaxprs.shape_of, eqn.invars))
        except NotDifferentiableError:
            return None
        except Exception:  # The rule cannot be read, so this trace equals no other.
            return _Opaque(eqn)
        outline = Outline(jaxprs.open_jaxpr(closed)[0], takes_numbers=False, reads_rules=False)
        held = [*jaxprs.open_jaxpr(closed)[1], *outline.arrays]
        if is_traced(held):
            return _Opaque(eqn)
        self._kept += outline._kept
        return outline.key, tuple(map(self._keep, held))

    def _nested_key(self, closed: Any, is_open: bool) -> Hashable:
        if (id(closed), is_open) not in self._nested:
            jaxpr, consts = jaxprs.open_jaxpr(closed)
            own = tuple(self._constant(const, jax.typeof(const), is_open) for const in consts)
            self._nested[id(closed), is_open] = own, self._walk(jaxpr, is_open)
        return self._nested[id(closed), is_open]

    def _lost_values(self, closed: Any) -> bool:
        """Whether anything was taken out of a nested jaxpr."""
        jaxpr, consts = jaxprs.open_jaxpr(closed)
        atoms = [*jaxpr.outvars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)]
        places = [
            *map(id, consts),
            *(id(atom.val) for atom in atoms if jaxprs.is_literal(atom)),
            *((id(eqn), i) for eqn in jaxpr.eqns for i in range(len(eqn.invars))),
        ]
        return any(map(self._slots.get, places)) or any(map(self.reopens, jaxpr.eqns))

    def reopens(self, eqn: Any) -> bool:
        """Whether the equation must be rebuilt, because values were taken out of its jaxprs."""
        return is_opened(eqn) and any(map(self._lost_values, jaxprs.nested_jaxprs(eqn)))

    def slot_of(self, constant: Any) -> Slot | None:
        """Where a constant of an open jaxpr went, if it was taken out."""
        return self._slots.get(id(constant))

    def slot_of_literal(self, atom: Any, eqn: Any = None, position: int = 0) -> Slot | None:
        """The slot of a literal, which is an operand of `eqn` or else an output."""
        if atom.aval.shape != ():
            return self.slot_of(atom.val)
        return self._slots.get((id(eqn), position))

    def evaluate(self, inputs: Sequence[Any], taken_out: Sequence[Any]) -> list[Any]:
        """The trace's outputs. `taken_out` has the arrays, and a vector for each type of number."""
        split = len(self.jaxpr.constvars)
        return _Refill(self, taken_out).run(self.jaxpr, inputs[:split], inputs[split:])

    def applied(self, eqn: Any, operands: Sequence[Any], taken_out: Sequence[Any]) -> Sequence[Any]:
        """The outputs of one equation that `reopens`."""
        return _with_calls(eqn, list(operands), _Refill(self, taken_out).call)


class _Refill:
    """Evaluates an outline's jaxprs with new values for what was taken out."""

    def __init__(self, outline: Outline, taken_out: Sequence[Any]) -> None:
        self._outline, self._arrays = outline, taken_out[: len(outline.arrays)]
        numbers = map(_entries, taken_out[len(outline.arrays) :])
        self._numbers = dict(zip(outline.numbers, numbers, strict=True))

    def _fetched(self, slot: Slot | None, otherwise: Any) -> Any:
        if slot is None:
            return otherwise
        return (self._arrays if slot.dtype is None else self._numbers[slot.dtype])[slot.position]

    def _filled(self, atoms: Sequence[Any], values: Sequence[Any], eqn: Any = None) -> list[Any]:
        return [
            self._fetched(self._outline.slot_of_literal(atom, eqn, i), value)
            if jaxprs.is_literal(atom)
            else value
            for i, (atom, value) in enumerate(zip(atoms, values, strict=True))
        ]

    def _apply(self, eqn: Any, operands: list[Any]) -> Sequence[Any]:
        operands = self._filled(eqn.invars, operands, eqn)
        if self._outline.reopens(eqn):
            return _with_calls(eqn, operands, self.call)
        return jaxprs.bind(eqn, operands)

    def run(self, jaxpr: Any, consts: Sequence[Any], args: Sequence[Any]) -> list[Any]:
        outputs = jaxprs.interpret(jaxpr, consts, args, self._apply, effects=True)
        return self._filled(jaxpr.outvars, outputs)

    def call(self, closed: Any, *args: Any) -> list[Any]:
        jaxpr, consts = jaxprs.open_jaxpr(closed)
        return self.run(jaxpr, [self._fetched(self._outline.slot_of(c), c) for c in consts], args)


def _entries(vector: Any) -> list[Any]:
    return [lax.index_in_dim(vector, i, keepdims=False) for i in range(len(vector))]


def _with_calls(eqn: Any, operands: list[Any], call: Any) -> Sequence[Any]:
    """An equation's outputs, with `call(jaxpr, *inputs)` for the jaxprs that it holds."""
    name, params = eqn.primitive.name, eqn.params
    if name == "scan":
        return jaxprs.rescan(eqn, operands, call)
    if name == "cond":
        branches = [lambda *a, own=own: call(own, *a) for own in params["branches"]]
        return lax.switch(operands[0], branches, *operands[1:])
    if name == "while":
        tested, start = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: call(params["cond_jaxpr"], *operands[:tested], *carry)[0],
            lambda carry: call(params["body_jaxpr"], *operands[tested:start], *carry),
            operands[start:],
        )
    return call(jaxprs.called_jaxpr(eqn), *operands)


def hashable(value: Any) -> Hashable:
    """A parameter as part of a key."""
    if isinstance(value, int | float | complex | np.generic):
        return type(value).__name__, repr(value)  # tells 0.0 from -0.0, and a NaN equals itself
    try:
        hash(value)
    except TypeError:
        return _Opaque(value)
    return value
