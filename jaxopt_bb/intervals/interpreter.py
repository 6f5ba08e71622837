"""Evaluate a simplified jaxpr on intervals. What does not depend on them stays a plain value."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.graph import accepted
from jaxopt_bb.intervals import infinities, rules
from jaxopt_bb.intervals.coefficients import Coefficient, apply_exactly, plain
from jaxopt_bb.intervals.interval import (
    MAY_BE_UNDEFINED,
    Interval,
    UnsupportedError,
    exact,
    point,
    smaller,
)
from jaxopt_bb.intervals.provenance import Provenance
from jaxopt_bb.intervals.structure import in_lanes
from jaxopt_bb.runtime.backend import fenced, stored

# The size of a rule's code, in additions. Storing a value costs about as much as `_STORE`.
_SIZES = {"neg": 0, "mul": 2, "div": 3, "sin": 5, "cos": 5, "tan": 8, "pow": 8}
_STORE = 4
# These branch, and each branch in a kernel can double the code of all that comes before it.
_BRANCHING = frozenset({"pad", "concatenate", "stack", "dynamic_update_slice"})
_MOST_BRANCHES = 2


def _worth_storing(jaxpr: Any) -> set[Any]:
    """The values that XLA:CPU should compute once.

    Left alone it copies the code of a value into each user, and runs it again for each entry
    that the value is broadcast to. Through slices and joins that grows exponentially.
    """
    readers, chosen = jaxprs.readers(jaxpr), set()
    pending: dict[Any, frozenset[Any]] = {}  # the rules behind a value since the last store
    sizes, branching = {}, set()
    for eqn in jaxpr.eqns:
        behind = frozenset().union(*(pending.get(id(var), ()) for var in eqn.invars))
        out, name = eqn.outvars[0], eqn.primitive.name
        if name == "reduce_sum":
            behind = frozenset()  # its terms are stored
        elif rules.is_elementwise(name):
            sizes[id(out)] = _SIZES.get(name, 1)
            behind |= {id(out)}
        elif name in _BRANCHING:
            sizes[id(out)] = 0
            branching.add(id(out))
            behind |= {id(out)}
        size, users = sum(sizes[rule] for rule in behind), readers[out]
        moves = any(
            user.outvars[0].aval.shape != out.aval.shape
            if rules.is_elementwise(user.primitive.name)
            or user.primitive.name not in ("reduce_sum", "squeeze")
            else False
            for user in users
        )
        is_large = size > 12 * _STORE or len(behind & branching) > _MOST_BRANCHES
        if is_large or size * (len(users) - 1) > _STORE or (moves and size > 1):
            chosen.add(out)
        else:
            pending.update({id(var): behind for var in eqn.outvars})
    return chosen


def _is_plain(value: Any) -> bool:
    return not isinstance(value, Interval | Coefficient)


class Interpreter:
    """One evaluation.

    A plain value may be NaN or infinite. A `careful` interpreter follows such values entry by
    entry. The other kind is faster: it assumes that there are none, and `checked` withdraws its
    results if that was wrong.
    """

    def __init__(self, dtype: np.dtype, lanes: int, provenance: Provenance, careful: bool) -> None:
        self._dtype, self._lanes, self._careful = dtype, lanes, careful
        self._provenance = provenance
        self._assumed_finite: dict[int, Any] = {}

    def __call__(self, closed: Any, *args: Any) -> list[Any]:
        jaxpr, consts = jaxprs.open_jaxpr(closed)
        to_store, values = _worth_storing(jaxpr), jaxprs.Values.of_inputs(jaxpr, consts, args)

        def apply(eqn: Any, operands: list[Any]) -> Sequence[Any]:
            outputs = self._apply(eqn, operands)
            return (
                stored(outputs)
                if eqn.outvars[0] in to_store and isinstance(outputs[0], Interval)
                else outputs
            )

        values.run(self._after_plain_part(jaxpr, values), apply)
        return values.read(jaxpr.outvars)

    def _after_plain_part(self, jaxpr: Any, values: jaxprs.Values) -> list[Any]:
        """Evaluate what does not depend on an interval, and return the other equations."""
        rest = []
        for eqn in jaxprs.needed(jaxpr)[0]:
            variables = [var for var in eqn.invars if not jaxprs.is_literal(var)]
            if all(var in values and _is_plain(values[var]) for var in variables):
                values.run([eqn], jaxprs.bind)
            else:
                rest.append(eqn)
        atoms = [*(atom for eqn in rest for atom in eqn.invars), *jaxpr.outvars]
        read = dict.fromkeys(atom for atom in atoms if not jaxprs.is_literal(atom))
        read_plain = [var for var in read if var in values and _is_plain(values[var])]
        # A rule takes a plain operand as exact, so XLA must not merge its rounding with the rule's.
        if rounded := [var for var in read_plain if var in self._provenance.rounded]:
            values.update(zip(rounded, fenced(values.read(rounded)), strict=True))
        for var in read_plain:
            if not self._careful and var in self._provenance.doubtful:
                self._assumed_finite[id(values[var])] = values[var]
        return rest

    def lifted(self, value: Any) -> Interval:
        """Any value as an interval with all its lanes."""
        interval = value if isinstance(value, Interval) else exact(plain(value), self._dtype)
        return in_lanes(interval, self._lanes)

    def checked(self, results: list[Interval]) -> list[Interval]:
        """The results, or nothing at all if a plain value was wrongly taken for finite."""
        if not self._assumed_finite:
            return results
        finite = [jnp.isfinite(value).all() for value in self._assumed_finite.values()]
        holds = stored(functools.reduce(jnp.logical_and, finite)[None])
        return [
            Interval(
                jnp.where(holds, x.low, -jnp.inf),
                jnp.where(holds, x.high, jnp.inf),
                jnp.where(holds, x.flaws, MAY_BE_UNDEFINED),
            )
            for x in results
        ]

    def _is_doubtful(self, atom: Any) -> bool:
        if jaxprs.is_literal(atom):
            return not np.isfinite(atom.val).all()
        return atom in self._provenance.doubtful

    def _lift(self, atom: Any, value: Any) -> Interval:
        return (exact if self._careful and self._is_doubtful(atom) else point)(value, self._dtype)

    def _rounded_from_here(self, value: Any) -> Any:
        return exact(value.value, self._dtype) if isinstance(value, Coefficient) else value

    def _apply(self, eqn: Any, operands: list[Any]) -> Sequence[Any]:
        if (inner := jaxprs.called_jaxpr(eqn)) is not None:
            return self(inner, *operands)
        if all(map(_is_plain, operands)):
            return fenced(jaxprs.bind(eqn, operands))
        varies = any(isinstance(operand, Interval) for operand in operands)
        if not varies and (outputs := apply_exactly(eqn, operands)) is not None:
            return outputs
        is_scan = eqn.primitive.name == "scan"
        # Beside an interval, a rule rounds for a plain operand too, and more cheaply.
        unmarked = plain if varies and not is_scan else self._rounded_from_here
        operands = list(map(unmarked, operands))
        if not is_scan:
            return self._by_rule(eqn, operands)
        if (objection := accepted.objection(eqn)) is not None:
            raise UnsupportedError(objection)
        return self._scan(eqn, operands)

    def _by_rule(self, eqn: Any, operands: list[Any]) -> list[Interval]:
        name, known = eqn.primitive.name, self._provenance
        lifted = rules.lifted_operands(eqn, operands, self._lift)
        if eqn.outvars[0] in known.seeded:
            if name == "select_n":
                lifted = list(map(_never_undefined, lifted))
            return rules.apply(eqn, operands, lifted)
        first, *others = rules.apply(eqn, operands, lifted)
        meets_pole = any(not jaxprs.is_literal(a) and a in known.past_pole for a in eqn.invars)
        if meets_pole or (self._careful and eqn.outvars[0] in known.doubtful):
            first = infinities.with_indeterminate_forms(name, lifted, first)
        position = infinities.divisor_position(eqn)
        if position is not None and isinstance(operands[position], Interval):
            divisor = eqn.invars[position]
            if divisor in known.flat:
                first = infinities.with_both_poles(
                    lifted[position], first, divisor in known.negative_zero
                )
        return [first, *others]

    def _scan(self, eqn: Any, operands: list[Any]) -> list[Any]:
        consts, carry, sliced = jaxprs.scan_operands(eqn, operands)
        varying = [isinstance(value, Interval) for value in carry]

        def of_fixed_type(carry: Sequence[Any]) -> list[Any]:
            lifted = [
                self.lifted(v) if varies else v for v, varies in zip(carry, varying, strict=True)
            ]
            return [
                self.lifted(v._replace(flaw=v.flaws)) if isinstance(v, Interval) else v
                for v in lifted
            ]

        def body(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = self(eqn.params["jaxpr"], *consts, *carry, *slices)
            return of_fixed_type(outputs[: len(carry)]), outputs[len(carry) :]

        # A carried value becomes an interval if any pass through the body makes it one.
        one_slice = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), sliced)
        while not all(varying):
            after = jax.eval_shape(lambda c, s: body(c, s)[0], of_fixed_type(carry), one_slice)
            if (now := [isinstance(value, Interval) for value in after]) == varying:
                break
            varying[:] = now
        length, reverse = eqn.params["length"], eqn.params["reverse"]
        carry, stacked = lax.scan(body, of_fixed_type(carry), sliced, length, reverse)
        return [*carry, *stacked]


def _never_undefined(slope: Interval) -> Interval:
    """Part of a derivative, in the form in which a choice must not leave it out.

    The derivative of a branch that is not taken is zero times whatever that branch computes. The
    zero is right even if the branch is NaN, and so is every sum that it is added to.
    """
    if slope.flaw is None:
        return slope
    return slope._replace(flaw=smaller(slope.flaw, MAY_BE_UNDEFINED))
