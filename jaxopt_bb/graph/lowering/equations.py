"""Lower a traced function to the graph, one equation at a time.

An array that depends on x becomes an array of nodes, and any other stays plain. The graph computes
the same real function. Calls are inlined, and custom derivatives and `stop_gradient` are dropped,
because a proof needs the true derivative. So are effects, once `accepted` has found them harmless.
"""

import collections
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph import special
from jaxopt_bb.graph.forms import dense_quadratic_forms, quadratic_forms
from jaxopt_bb.graph.lowering import (
    accepted,
    complex_numbers,
    folding,
    indexing,
    layers,
    library_calls,
    matrices,
    moves,
    plain,
    primitives,
    scans,
    special_calls,
    windows,
)
from jaxopt_bb.graph.lowering.builder import Builder, Value
from jaxopt_bb.graph.lowering.complex_numbers import is_complex
from jaxopt_bb.graph.lowering.library_calls import Setting
from jaxopt_bb.graph.lowering.plain import Plain
from jaxopt_bb.graph.nodes import Nodes
from jaxopt_bb.graph.refusals import NoRuleError
from jaxopt_bb.problem.outline import Outline, Slot, hashable, is_opened
from jaxopt_bb.runtime import clock

_IDENTITIES = frozenset(
    {"copy", "copy_p", "stop_gradient", "optimization_barrier", "name", "device_put"}
    | {"sharding_constraint"}
)
_ADDITIONS = frozenset({"add", "add_any", "sub"})
_NAMES = primitives.NAMES | moves.MOVES.keys() | windows.READS | windows.WRITES
_NAMES |= {"scan", "cond", "sort", "polygamma", "lu", "cholesky", "triangular_solve"}
_COMPLEX_NAMES = {*complex_numbers.RULES, *complex_numbers.BY_PARTS, *moves.MOVES, "scan", "cond"}
# This many additions in a row, as a Python loop writes them, become one sum. A shorter row keeps
# its order, which may have been chosen to avoid cancellation.
_LONG_ROW = 6


def _long_rows(eqns: Sequence[Any], outputs: Sequence[Any]) -> tuple[set[Any], set[Any]]:
    """The results of the additions in long rows, and those of them that only the next one reads."""
    atoms = [*outputs, *(atom for eqn in eqns for atom in eqn.invars)]
    reads = collections.Counter(atom for atom in atoms if not jaxprs.is_literal(atom))
    rows: dict[Any, list[Any]] = {}
    for eqn in eqns:
        if eqn.primitive.name in _ADDITIONS and eqn.outvars[0].aval.dtype.kind == "f":
            left, out = eqn.invars[0], eqn.outvars[0]
            goes_on = (
                not jaxprs.is_literal(left)
                and reads[left] == 1
                and left.aval.shape == out.aval.shape
            )
            rows[out] = rows.pop(left, []) if goes_on else []
            rows[out].append(out)
    long = [row for row in rows.values() if len(row) >= _LONG_ROW]
    return {var for row in long for var in row}, {var for row in long for var in row[:-1]}


class _Lowering:
    """Lowers one function. In an open jaxpr, the outline has made inputs of numbers and arrays."""

    def __init__(self, builder: Builder, outline: Outline, taken_out: Sequence[Plain]) -> None:
        self._builder, self._outline = builder, outline
        self._arrays = taken_out[: len(outline.arrays)]
        self._numbers = dict(zip(outline.numbers, taken_out[len(outline.arrays) :], strict=True))
        self._plain: dict[Hashable, Any] = {}  # so that an equal plain value is the same one
        self._setting = Setting()

    def _taken_out(self, slot: Slot) -> Plain:
        if slot.dtype is None:
            return self._arrays[slot.position]
        if slot not in self._plain:
            vector, at = self._numbers[slot.dtype], slot.position
            (number,) = plain.derived(lambda v: [v[at]], [vector], [((), slot.dtype)])
            number.is_surely_finite, self._plain[slot] = True, number
        return self._plain[slot]

    def _constant(self, value: Any, aval: Any, slot: Slot | None) -> Plain:
        if slot is not None:
            return self._taken_out(slot)
        known = folding.as_known(value, aval.dtype)
        key = (aval.dtype, aval.shape, jaxprs.array_bytes(known))
        if key not in self._plain:
            self._plain[key] = Plain.of_constant(known.copy())
        return self._plain[key]

    def call(self, closed: Any, operands: Sequence[Value], is_open: bool) -> list[Value]:
        jaxpr, consts = jaxprs.open_jaxpr(closed)
        slot_of = self._outline.slot_of if is_open else lambda *_: None
        own = [
            self._constant(const, var.aval, slot_of(const))
            for var, const in zip(jaxpr.constvars, consts, strict=True)
        ]
        return self.run(jaxpr, [*own, *operands], is_open)

    def run(self, jaxpr: Any, inputs: Sequence[Value], is_open: bool) -> list[Value]:
        values: dict[Any, Any] = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atom: Any, eqn: Any = None, position: int = 0) -> Any:
            if not jaxprs.is_literal(atom):
                return values[atom]
            slot = self._outline.slot_of_literal(atom, eqn, position) if is_open else None
            return self._constant(atom.val, atom.aval, slot)

        eqns = jaxprs.needed(jaxpr)[0]
        in_row, unfinished = _long_rows(eqns, jaxpr.outvars)
        for eqn in eqns:
            clock.check()
            operands = [read(atom, eqn, i) for i, atom in enumerate(eqn.invars)]
            out = eqn.outvars[0]
            try:
                if out in in_row and not all(isinstance(x, Plain) for x in operands):
                    outputs: Sequence[Any] = [
                        self._in_row(eqn, *operands, is_last=out not in unfinished)
                    ]
                else:
                    outputs = self._apply(eqn, operands, is_open and is_opened(eqn))
            except NoRuleError as error:
                error.equations.append(eqn)
                raise
            values.update(zip(eqn.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _in_row(self, eqn: Any, left: Any, right: Value, *, is_last: bool) -> Any:
        """The list of the terms so far or, at the end of the row, their sum."""
        self._accept(eqn)
        graph, term = self._builder.graph, self._builder.nodes(right)
        terms = left if isinstance(left, list) else [self._builder.nodes(left)]
        terms.append(graph(ops.NEG, term) if eqn.primitive.name == "sub" else term)
        if not is_last:
            return terms
        return graph.total(
            np.stack([np.broadcast_to(x, eqn.outvars[0].aval.shape) for x in terms], -1)
        )

    def _accept(self, eqn: Any) -> None:
        name = eqn.primitive.name
        if any(map(is_complex, (*eqn.invars, *eqn.outvars))):
            if name not in _COMPLEX_NAMES or (eqn.params.get("update_jaxpr") and name == "scatter"):
                raise NoRuleError(f"the primitive '{name}' on complex numbers")
        elif name not in _NAMES or (name in ("lt_to", "le_to") and not self._setting.has_one_zero):
            raise NoRuleError(f"the primitive '{name}'")
        if (objection := accepted.objection(eqn)) is not None:
            raise NoRuleError(objection)
        for var in eqn.outvars:
            self._builder.graph.check_room(var.aval.size)
            self._builder.uses_float64 |= var.aval.dtype in (np.float64, np.complex128)

    def _apply(self, eqn: Any, operands: list[Any], is_open: bool) -> Sequence[Value]:
        name, builder = eqn.primitive.name, self._builder
        if (inner := jaxprs.called_jaxpr(eqn)) is not None:
            call = functools.partial(self.call, operands=operands, is_open=False)
            if (replaced := special_calls.lowered(builder, eqn, operands, call)) is not None:
                return replaced
            inline = functools.partial(self._inlined, inner, operands, is_open)
            return library_calls.lowered(builder, eqn, operands, inline)
        is_retyped = (
            name == "convert_element_type" and eqn.invars[0].aval.dtype == eqn.params["new_dtype"]
        )
        if name in _IDENTITIES or is_retyped:
            return operands
        if all(isinstance(operand, Plain) for operand in operands):
            return self._plain_outputs(eqn, operands, is_open)
        if (expanded := jaxprs.expanded_jaxpr(eqn)) is not None:
            return self.call(expanded, operands, False)
        if name == "custom_linear_solve":
            # Its value is whatever its solver computes.
            counts, solver = eqn.params["const_lengths"], eqn.params["jaxprs"].solve
            own = operands[counts.matvec + counts.vecmat :][: counts.solve]
            return self.call(solver, [*own, *operands[sum(counts) :]], False)
        self._accept(eqn)
        if name == "cond":
            return self._cond(eqn, operands, is_open)
        if name == "scan":
            body = eqn.params["jaxpr"]
            return scans.lowered(builder, eqn, operands, lambda own: self.call(body, own, is_open))
        if any(map(is_complex, (*eqn.invars, *eqn.outvars))):
            return self._complex(eqn, operands)
        if name in ("lu", "cholesky", "triangular_solve"):
            return self._of_matrix(eqn, operands)
        return self._real(eqn, operands)

    def _inlined(
        self, called: Any, operands: Sequence[Value], is_open: bool, setting: Setting | None
    ) -> list[Value]:
        outer, self._setting = self._setting, setting or self._setting
        try:
            return self.call(called, operands, is_open)
        finally:
            self._setting = outer

    def _real(
        self, eqn: Any, operands: list[Any], part: indexing.Part = np.real
    ) -> Sequence[Nodes]:
        name, builder = eqn.primitive.name, self._builder
        if name in windows.READS | windows.WRITES:
            return [self._indexed(eqn, operands, part)]
        if name == "polygamma":
            orders = builder.known(operands[0]) if isinstance(operands[0], Plain) else None
            if orders is None:
                return [special.any_polygamma(builder.graph, *map(builder.nodes, operands))]
            return [special.polygamma(builder.graph, orders, builder.nodes(operands[1]))]
        if (product := self._dense(eqn, operands)) is not None:
            return [product]
        nodes = list(map(builder.nodes, operands))
        if name in moves.MOVES:
            return moves.moved(eqn, nodes)
        if name == "sort":
            return primitives.in_order(builder.graph, eqn, nodes)
        found = primitives.lowered(builder.graph, eqn, nodes)
        is_sum = name in ("dot_general", "reduce_sum")
        forms = dense_quadratic_forms if builder.is_dense else quadratic_forms
        return [forms.recognised(builder, found) if is_sum else found]

    def _dense(self, eqn: Any, operands: list[Value]) -> Nodes | None:
        if any(atom.aval.dtype not in layers.FLOATS for atom in (*eqn.invars, *eqn.outvars)):
            return None
        if eqn.primitive.name == "dot_general":
            return layers.dot(self._builder, *operands, eqn.params["dimension_numbers"])  # type: ignore[call-arg]
        if eqn.primitive.name == "conv_general_dilated":
            return layers.convolved(self._builder, *operands, **eqn.params)
        return None

    def _complex(self, eqn: Any, operands: list[Value]) -> Sequence[Nodes]:
        name, builder = eqn.primitive.name, self._builder
        if name in complex_numbers.RULES:
            return [complex_numbers.lowered(builder.graph, eqn, list(map(builder.nodes, operands)))]
        if name == "convert_element_type":
            return [complex_numbers.converted(builder.graph, eqn, builder.nodes(operands[0]))]
        pairs = list(zip(eqn.invars, operands, strict=True))
        real, imag = (
            self._real(
                eqn,
                [builder.nodes(x)[..., k] if is_complex(atom) else x for atom, x in pairs],
                part,
            )
            for k, part in enumerate((np.real, np.imag))
        )
        return [np.stack(parts, axis=-1) for parts in zip(real, imag, strict=True)]

    def _of_matrix(self, eqn: Any, operands: list[Value]) -> Sequence[Value]:
        builder, (pivoting, checks, _) = self._builder, self._setting
        if eqn.primitive.name == "triangular_solve":
            right = builder.nodes(operands[1])
            return [matrices.triangular_solve(builder, operands[0], right, pivoting, **eqn.params)]
        matrix = builder.nodes(operands[0])
        if eqn.primitive.name == "cholesky":
            return [matrices.cholesky(builder, matrix)]
        if pivoting is None or checks is None:
            raise NoRuleError("an LU factorization other than that in solve, inv, det or slogdet")
        factors, check = matrices.lu(builder, matrix, pivoting)
        checks.append(check)
        rows = np.arange(matrix.shape[-1], dtype=eqn.outvars[1].aval.dtype)
        return [factors, *[Plain.of_constant(np.broadcast_to(rows, matrix.shape[:-1]))] * 2]

    def _plain_outputs(self, eqn: Any, operands: list[Plain], is_open: bool) -> Sequence[Plain]:
        if is_open and self._outline.reopens(eqn):
            # A loop or a branch whose numbers are inputs now is rebuilt around those.
            taken_out, count = [*self._arrays, *self._numbers.values()], len(operands)
            types = [(var.aval.shape, var.aval.dtype) for var in eqn.outvars]

            def compute(*values: Any) -> Sequence[Any]:
                return folding.by_jax(
                    lambda *own: self._outline.applied(eqn, own[:count], own[count:]), values, eqn
                )

            return plain.derived(compute, [*operands, *taken_out], types, eqn)
        key = (eqn.primitive, *operands, *((k, hashable(v)) for k, v in sorted(eqn.params.items())))
        if key not in self._plain:
            self._plain[key] = plain.of_equation(eqn, operands)
        return self._plain[key]

    def _cond(self, eqn: Any, operands: list[Any], is_open: bool) -> list[Value]:
        (which, *rest), branches, builder = operands, eqn.params["branches"], self._builder
        if isinstance(which, Plain) and which.constant is not None:
            return self.call(
                branches[int(np.clip(which.constant, 0, len(branches) - 1))], rest, is_open
            )
        outcomes = [self.call(branch, rest, is_open) for branch in branches]
        return [
            self._either(which, eqn.invars[0].aval.dtype, cases, builder)
            for cases in zip(*outcomes, strict=True)
        ]

    @staticmethod
    def _either(which: Value, which_type: Any, cases: Sequence[Any], builder: Builder) -> Value:
        if all(isinstance(value, Plain) for value in (which, *cases)):
            types = [(cases[0].shape, cases[0].dtype)]
            return plain.derived(folding.chosen, [which, *cases], types)[0]  # type: ignore[list-item]
        nodes = map(builder.nodes, cases)
        return primitives.select(builder.graph, builder.nodes(which), which_type, *nodes)

    def _indexed(self, eqn: Any, operands: list[Value], part: indexing.Part) -> Nodes:
        name, builder = eqn.primitive.name, self._builder

        def applied(entry: Nodes) -> Nodes:
            # The function ignores its second operand, the update.
            return builder.nodes(self.call(eqn.params["update_jaxpr"], [entry, entry], False)[0])

        applies = name == "scatter" and eqn.params["update_jaxpr"] is not None
        nodes = indexing.lowered(builder, eqn, operands, applied if applies else None, part)
        dtype = eqn.outvars[0].aval.dtype
        if name != "scatter-add":
            return np.asarray(nodes)
        return (
            builder.graph(ops.NE, nodes, 0)
            if dtype == np.bool_
            else primitives.in_type(builder.graph, nodes, dtype)
        )


def lowered(
    builder: Builder, outline: Outline, inputs: Sequence[Plain], x: Nodes, rewritten: Any = None
) -> Nodes:
    """The nodes of a function's output. Raises `UnsupportedError` if it has none.

    `rewritten` is a closed jaxpr of all its inputs, which is to be lowered in its place.
    """
    given = len(outline.jaxpr.constvars) + len(outline.jaxpr.invars) - 1
    try:
        accepted.check_effects(outline.jaxpr)
        lowering = _Lowering(builder, outline, inputs[given:])
        if rewritten is not None:
            return builder.nodes(lowering.call(rewritten, [*inputs, x], False)[0])
        return builder.nodes(lowering.run(outline.jaxpr, [*inputs[:given], x], True)[0])
    except NoRuleError as error:
        raise error.for_user() from None
