"""The graph: a table of scalar operations, each on earlier ones.

A node is a number, and an array of nodes stands for an array of values. Nodes are added an array
at a time, so a long sum of like terms costs Python no more than a short one. An operation that is
already in the table is not added again.
"""

import enum
import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxopt_bb.graph import operations as ops
from jaxopt_bb.graph.forms.preconditioning import CENTRE, MULTIPLIER, SEALED
from jaxopt_bb.graph.operations import Operation
from jaxopt_bb.graph.refusals import TooLargeError

Nodes = np.ndarray

# A larger array is shared only as a whole, because a dictionary entry for each node costs too much.
_MOST_SHARED_SINGLY = 2048
# Odd numbers with well mixed bits, for the hashes of a node's first, second and other operands.
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0xD6E8FEB86659FD93], np.uint64)
_COLUMNS = {
    "code": np.int32,
    "first": np.int32,
    "count": np.int32,
    "level": np.int32,
    "depth": np.int8,
    "traits": np.uint8,
    "form": np.uint64,
}
_SPARED_BY_A_DATUM = 0.65  # of a node's room, as it has neither operands nor a derivative
_SPARE_ROOM = 256  # entries, added whenever a column doubles
_MIXING_SHIFT = np.uint64(29)  # folds the high bits of a hash into its low ones


class Leaf(enum.IntEnum):
    """The codes of the nodes that are given, not computed."""

    CONSTANT = 0  # known when the graph is built, and finite
    NUMBER = 1  # given with each call, and finite
    DATUM = 2  # given with each call, and possibly NaN or infinite
    INPUT = 3  # differs from lane to lane or from step to step, as a variable does


# What a node may do. Each errs on the side of yes, which only makes an enclosure wider or slower.
VARIES = 1  # it depends on x
DOUBTFUL = 2  # a datum can make it NaN or infinite
PAST_POLE = 4  # a pole can make it infinite
FLAT = 8  # it can be constant on a whole region
NEGATIVE_ZERO = 16  # it can be -0.0 on a whole region
ANY_TRAIT = 31  # that a function of x can have
PER_BOX = 32  # it is a step that reads a preconditioner, and so is no such function

ZERO, ONE, MINUS_ONE = 0, 1, 2  # the first nodes of every graph


class Graph:
    """The columns have an entry for each node, and room for more."""

    code: np.ndarray  # a `Leaf`, or the place of its operation in `operations`
    first: np.ndarray  # where its operands start in `operands`; for a leaf, its place in its kind
    count: np.ndarray  # of its operands
    level: np.ndarray  # above that of every operand
    depth: np.ndarray  # the number of loops whose steps it depends on
    traits: np.ndarray
    form: np.ndarray  # a hash of its formula, in which all leaves of one kind are the same

    def __init__(self, most_nodes: int) -> None:
        self.size, self.most_nodes = 0, most_nodes
        self.piece = 0  # the length of the pieces that its long sums are cut into, if they are
        self.products: dict[Hashable, Nodes] = {}  # the results of each dense node
        self.operations: list[Any] = list(Leaf)
        self.operands, self._operands_used = np.zeros(0, np.int32), 0
        self.constants = np.zeros(0)
        self._given = dict.fromkeys(Leaf, 0)
        self._codes: dict[Any, int] = {}
        self._known: dict[Hashable, dict[Any, Any]] = {}
        self._known_constants: dict[str, Nodes] = {}
        for name, dtype in _COLUMNS.items():
            setattr(self, name, np.zeros(0, dtype))
        for value in (0.0, 1.0, -1.0):
            self.constant(value)

    def code_of(self, operation: Any) -> int:
        """The code of the nodes with this operation; -1 if there are none."""
        return self._codes.get(operation, -1)

    def check_room(self, count: int) -> None:
        if self.size + count - _SPARED_BY_A_DATUM * self._given[Leaf.DATUM] > self.most_nodes:
            raise TooLargeError(self.most_nodes)

    def append(self, length: int, **columns: Any) -> Nodes:
        """New nodes with these entries, and zeros in the other columns."""
        self.check_room(length)
        start, self.size = self.size, self.size + length
        if self.size > self.code.size:
            for name in _COLUMNS:
                setattr(self, name, _with_room(getattr(self, name), self.size))
        for name, entries in columns.items():
            getattr(self, name)[start : self.size] = entries
        return np.arange(start, self.size, dtype=np.int32)

    def leaves(self, kind: Leaf, shape: tuple[int, ...], traits: int = 0, depth: int = 0) -> Nodes:
        """The next leaves of a kind."""
        length, start = math.prod(shape), self._given[kind]
        self.check_room(int(length * (1 - _SPARED_BY_A_DATUM * (kind == Leaf.DATUM))))
        self._given[kind] += length
        if traits & DOUBTFUL or (kind == Leaf.NUMBER and shape):
            # Data may hold zeros, and so may their products. `outline` keeps such single numbers.
            traits |= NEGATIVE_ZERO
        form = 1 + kind + (len(Leaf) * self.size if kind == Leaf.INPUT else 0)
        first = np.arange(start, start + length)
        nodes = self.append(length, code=kind, first=first, traits=traits, depth=depth, form=form)
        return nodes.reshape(shape)

    def stand_ins(self, nodes: Nodes) -> Nodes:
        """New inputs that take the place of these nodes, and may do whatever those may."""
        inputs = self.leaves(Leaf.INPUT, nodes.shape)
        self.traits[inputs] = self.traits[nodes] | VARIES
        return inputs

    def constant(self, values: Any) -> Nodes:
        """Finite numbers that are exact in the precision of the graph."""
        values, start = np.asarray(values, float), self._given[Leaf.CONSTANT]
        name = repr(float(values)) if values.ndim == 0 else ""
        if name in self._known_constants:
            return self._known_constants[name]
        nodes = self.leaves(Leaf.CONSTANT, values.shape)
        self.constants = _with_room(self.constants, start + values.size)
        self.constants[start : start + values.size] = values.ravel()
        self.traits[nodes[(values == 0) & np.signbit(values)]] = NEGATIVE_ZERO
        return self._known_constants.setdefault(name, nodes) if name else nodes

    def given_count(self, kind: Leaf) -> int:
        return self._given[kind]

    def forget_constants(self) -> None:
        """From now on, only halves of whole numbers share the nodes of earlier constants."""
        self._known_constants = {
            name: node for name, node in self._known_constants.items() if float(name) % 0.5 == 0
        }

    def _aligned(self, operands: tuple[Any, ...]) -> list[Nodes]:
        nodes = [self.constant(x) if type(x) in (int, float) else np.asarray(x) for x in operands]
        if all(x.shape == nodes[0].shape for x in nodes):
            return nodes
        self.check_room(math.prod(np.broadcast_shapes(*(x.shape for x in nodes))))
        return aligned(*nodes)

    def __call__(self, operation: Operation, *operands: Any) -> Nodes:
        """The operation, entry by entry. A Python number stands for a constant."""
        nodes = self._aligned(operands)
        self.check_room(nodes[0].size)
        table = np.empty((*nodes[0].shape, len(nodes)), np.int32)
        for k, column in enumerate(nodes):
            table[..., k] = column
        return self._shared(operation, table.reshape(-1, len(nodes))).reshape(nodes[0].shape)

    def total(self, terms: Nodes) -> Nodes:
        """The sums along the last axis."""
        *shape, count = terms.shape
        if count < 2:
            return terms[..., 0] if count else np.full(shape, ZERO, np.int32)
        self.check_room(terms.size // 2)
        table = np.ascontiguousarray(terms.reshape(-1, count), np.int32)
        return self._shared(ops.ADD if count == 2 else ops.SUM, table).reshape(shape)

    def chain(self, weight: Any, partial: Any) -> Nodes:
        """A product in a derivative, without a node where a factor is 0, 1 or -1."""
        weight, partial = self._aligned((weight, partial))
        unit, other = np.minimum(weight, partial), np.maximum(weight, partial)
        if (general := np.count_nonzero(is_general := unit > MINUS_ONE)) == unit.size:
            return self(ops.CHAIN, weight, partial)
        product = np.where(unit == ONE, other, unit)
        if general:
            product[is_general] = self(ops.CHAIN, weight[is_general], partial[is_general])
        if (is_negated := unit == MINUS_ONE).any():
            product[is_negated] = self._negated(other[is_negated])
        return product

    def _negated(self, nodes: Nodes) -> Nodes:
        was_negated = self.code[nodes] == self.code_of(ops.NEG)
        negated = np.full_like(nodes, ONE)
        negated[was_negated] = self.operands[self.first[nodes[was_negated]]]
        rest = ~was_negated & (nodes != MINUS_ONE)
        negated[rest] = self(ops.NEG, nodes[rest])
        return negated

    def operands_of(self, nodes: Nodes) -> Nodes:
        """[node, operand], for nodes that have equally many."""
        return self.operands.take(
            self.first.take(nodes)[:, None] + np.arange(self.count.item(nodes[0]))
        )

    def all_operands(self, nodes: Nodes) -> Nodes:
        """The operands of each node in turn, for nodes that may have different numbers of them."""
        counts = self.count[nodes]
        places = np.repeat(self.first[nodes] - (np.cumsum(counts) - counts), counts)
        return self.operands[places + np.arange(places.size)]

    def operation_of(self, nodes: Nodes) -> Any:
        """The operation or the `Leaf` of all of these nodes; None if they differ."""
        codes = self.code[nodes].ravel()
        is_one = codes.size == 1 or (codes.size and (codes == codes[0]).all())
        return self.operations[codes[0]] if is_one else None

    def _shared(self, operation: Operation, table: Nodes) -> Nodes:
        """The node for each row of operands, which is new unless the graph has it already."""
        if len(table) > _MOST_SHARED_SINGLY:
            return self._shared_whole(operation, table)
        known, start = self._known.setdefault(operation, {}), self.size
        self.check_room(len(table))
        offset, rows = start - len(known), table.view(f"V{4 * table.shape[1]}").ravel().tolist()
        nodes = np.array([known.setdefault(row, offset + len(known)) for row in rows], np.int32)
        if added := offset + len(known) - start:
            if added < len(table):
                table = table[np.unique(nodes, return_index=True)[1][-added:]]
            self.computed(operation, table)
        return nodes

    def _shared_whole(self, operation: Operation, table: Nodes) -> Nodes:
        known = self._known.setdefault((operation, table.shape), {})
        if (key := table.tobytes()) not in known:
            rows: Any = np.arange(len(table))
            owners = rows
            if table.shape[1] <= 2:
                pairs = table[:, 0].astype(np.int64) << 32 | table[:, -1]
                _, firsts, inverse = np.unique(pairs, return_index=True, return_inverse=True)
                owners = firsts[inverse]
            is_first = owners == rows
            known[key] = self.computed(operation, table[is_first])[np.cumsum(is_first)[owners] - 1]
        return known[key]

    def computed(self, operation: Any, table: Nodes) -> Nodes:
        """A new node for each row of operands."""
        (length, count), start = table.shape, self._operands_used
        code = self._codes.setdefault(operation, len(self.operations))
        if code == len(self.operations):
            self.operations.append(operation)
        self._operands_used += table.size
        self.operands = _with_room(self.operands, self._operands_used)
        self.operands[start : self._operands_used] = table.ravel()
        mixers = (
            _MIXERS[:count] if count <= _MIXERS.size and operation is not ops.SUM else _MIXERS[-1]
        )
        form = (self.form.take(table) * mixers).sum(axis=1) + np.uint64(code)
        return self.append(
            length,
            code=code,
            first=np.arange(start, self._operands_used, count),
            count=count,
            level=self.level.take(table).max(axis=1) + 1,
            depth=self.depth.take(table).max(axis=1),
            traits=self._traits_of(operation, table),
            form=form ^ form >> _MIXING_SHIFT,
        )

    def _traits_of(self, operation: Any, table: Nodes) -> np.ndarray:
        traits = _traits(operation, self.traits.take(table))
        if operation is ops.MUL:
            rows, places = (self.code.take(table) == Leaf.CONSTANT.value).nonzero()
            traits[rows[self.constants[self.first[table[rows, places]]] == 0]] |= NEGATIVE_ZERO
        return traits


def aligned(*arrays: np.ndarray) -> list[np.ndarray]:
    """Like `np.broadcast_arrays`, whose views take longer to make than small copies do."""
    shape = np.broadcast(*arrays).shape
    return [x if x.shape == shape else np.full(shape, x) for x in arrays]


def _with_room(column: np.ndarray, size: int) -> np.ndarray:
    if size <= column.size:
        return column
    larger = np.zeros(2 * size + _SPARE_ROOM, column.dtype)
    larger[: column.size] = column
    return larger


def _traits(operation: Any, of_operands: np.ndarray) -> np.ndarray:
    traits = np.bitwise_or.reduce(of_operands, axis=1)
    if operation is ops.CHAIN:
        return traits & (VARIES | PER_BOX)
    if operation is CENTRE or operation is MULTIPLIER:
        return traits | PER_BOX
    if operation is SEALED:
        return traits & ANY_TRAIT
    if not isinstance(operation, Operation):
        return traits
    if operation.is_twin:
        return of_operands[:, 0] | traits & (VARIES | PER_BOX)
    if operation.pole is not None:
        traits |= (of_operands[:, operation.pole] & VARIES) * np.uint8(PAST_POLE)
    if operation.levels:
        traits |= (traits & VARIES) * np.uint8(FLAT)
    if operation in (ops.ADD, ops.SUB, ops.SUM):
        # A sum is -0.0 only if every term is. Of a difference, the second is then 0.0.
        is_negative_zero = of_operands & NEGATIVE_ZERO != 0
        if operation is ops.SUB:
            is_negative_zero[:, 1] |= of_operands[:, 1] & (FLAT | VARIES) != VARIES
        traits[~is_negative_zero.all(axis=1)] &= ~np.uint8(NEGATIVE_ZERO)
    elif operation.is_even:
        traits &= ~np.uint8(NEGATIVE_ZERO)
    elif operation.flips_sign:
        may_be_constant = (traits & FLAT != 0) | (traits & VARIES == 0)
        traits |= may_be_constant * np.uint8(NEGATIVE_ZERO)
    return traits
