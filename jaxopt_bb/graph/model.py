"""A problem's functions as one graph, which is kept for the functions most recently solved."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_bb.arrays import jaxprs
from jaxopt_bb.arrays.barriers import fenced
from jaxopt_bb.arrays.cache import Recent
from jaxopt_bb.arrays.pytrees import is_traced, namespace
from jaxopt_bb.graph.evaluation.enclosure import VALUES, Enclosure
from jaxopt_bb.graph.evaluation.outputs import Outputs
from jaxopt_bb.graph.lowering import equations, folding, pieces
from jaxopt_bb.graph.lowering.builder import MOST_NODES, Builder, flushed
from jaxopt_bb.graph.lowering.layers import IsDenseError
from jaxopt_bb.graph.lowering.plain import Recipe
from jaxopt_bb.graph.nodes import VARIES, Leaf
from jaxopt_bb.graph.refusals import TooLargeError, UnsupportedError
from jaxopt_bb.intervals.matrices import Matrix
from jaxopt_bb.problem import decimals
from jaxopt_bb.problem.constraints import ConstraintFunction, allows_retyping
from jaxopt_bb.problem.tracing import Function
from jaxopt_bb.runtime import accounts, memory

# The default budget is this much work, which takes under a minute, within these limits on boxes.
DEFAULT_WORK, FEWEST_BOXES, _MOST_BOXES = 2e9, 100_000, 20_000_000
# The memory that a node of the function takes, with its derivatives and their schedules. A graph
# that does not fit is built again, if possible with its long sums in pieces, and may then be this
# much larger.
_BYTES_PER_NODE, _ROOM_IF_TIGHT = 460, 1.8
_PIECES_IN_A_GRAPH, _LONGEST_PIECE = 64, 8192


class Model(NamedTuple):
    objective: Enclosure
    rows: Enclosure | None  # the objective and then the constraints, if there are any

    @property
    def constraints(self) -> Enclosure:
        assert self.rows is not None
        return self.rows.of_nodes(tuple(self.rows.outputs.nodes[1:].tolist()))

    @property
    def is_dense(self) -> bool:
        """Whether its products with given matrices are dense nodes, as those of a network are."""
        return bool(self.objective.matrices)

    @property
    def work(self) -> int:
        """What enclosing the functions on one box costs, in interval additions."""
        return int((self.rows or self.objective).costs(VALUES).entries)


def budget_for(work: int, total: float = DEFAULT_WORK) -> int:
    """A default number of boxes that takes about as long for any function."""
    return min(max(int(total) // (work + 1), FEWEST_BOXES), _MOST_BOXES)


def working_bytes(work: int, dtype: np.dtype) -> int:
    """About the memory that bounding one box takes: both ends of each value and of its slope."""
    return 4 * work * dtype.itemsize


def _retyped(values: Any, first: int, ends: np.ndarray | None) -> Any:
    """The values, retyped from `first` on: each by itself, or array by array if these end so."""
    if first == values.size or values.dtype != np.float64:
        return values
    cuts = [first, values.size] if ends is None else [first, *ends[ends > first].tolist()]
    parts = [
        decimals.retyped(values[start:stop], together=ends is not None)
        for start, stop in itertools.pairwise(cuts)
    ]
    whole = namespace(values).concatenate([values[:first], *parts])
    return fenced(whole) if is_traced(whole) else whole


class _Lowered:
    """The graph of some programs, and how its leaves follow from their inputs."""

    def __init__(
        self,
        functions: Sequence[Function],
        inputs: Sequence[Any],
        most_nodes: int,
        piece: int = 0,
        room: float = 1,
        *,
        is_dense: bool,
    ) -> None:
        """With the length of a `piece`, the objective's long sums become loops."""
        programs = [function.program for function in functions]
        types = [shape for program in programs for shape in program.input_shapes]
        builder = Builder(inputs, types, int(most_nodes * room), is_dense=is_dense)
        graph, x = builder.graph, programs[0].outline.jaxpr.invars[-1].aval
        variables = graph.leaves(Leaf.INPUT, x.shape, VARIES)
        builder.variables = variables.size
        unread, nodes = iter(builder.inputs), list[np.ndarray]()
        before_decimals, self._first_in_constraints = None, np.inf
        for function, program in zip(functions, programs, strict=True):
            if isinstance(function, ConstraintFunction) and before_decimals is None:
                before_decimals = builder.begin_constraints()
                self._first_in_constraints = len(builder.matrices)
            own = [next(unread) for _ in program.input_shapes]
            closed = pieces.in_pieces(program.closed, piece) if piece and not nodes else None
            nodes.append(equations.lowered(builder, program.outline, own, variables, closed))
        graph.most_nodes, graph.piece = most_nodes, piece
        self.objective = Outputs(graph, variables, nodes[0])
        rows = np.concatenate([own.ravel() for own in nodes])
        self.rows = Outputs(graph, variables, rows) if len(nodes) > 1 else None
        self.indices = tuple(sorted(builder.indices))
        # A function may compute in more digits than its argument has.
        self._dtype = np.dtype(np.float64 if builder.uses_float64 else x.dtype)
        numbers, data = builder.given[Leaf.NUMBER], builder.given[Leaf.DATUM]
        self._matrices = [len(parts) for parts in builder.matrices]
        self._inputs, self._leaves = builder.inputs, len(numbers + data)
        self._recipe = Recipe([*numbers, *data, *itertools.chain(*builder.matrices)])
        self._retypes = allows_retyping(functions[0])
        self._numbers, self._before_decimals = len(numbers), before_decimals
        self._constants = graph.constants[: graph.given_count(Leaf.CONSTANT)].astype(self._dtype)

    def _vector(self, parts: Sequence[Any]) -> Any:
        own = [np.zeros(0, self._dtype)] + [
            (part if is_traced(part) else flushed(part)).astype(self._dtype).ravel()
            for part in parts
        ]
        # Rules take these for exact, so XLA must not merge their rounding with a rule's.
        return fenced(jnp.concatenate(own)) if is_traced(own) else np.concatenate(own)

    def _known(self, parts: Sequence[Any]) -> np.ndarray:
        return self._vector([np.full(x.shape, np.nan) if is_traced(x) else x for x in parts])

    def _given_matrices(self, parts: Sequence[Any]) -> tuple[Matrix, ...]:
        unread, found = iter(parts), list[Matrix]()
        for number, count in enumerate(self._matrices):
            own = [
                (x if is_traced(x) else flushed(x)).astype(self._dtype, copy=False)
                for x in itertools.islice(unread, count)
            ]
            if self._retypes and number >= self._first_in_constraints and count == 1:
                own = [decimals.retyped(own[0], together=True)]
            found.append(Matrix.of(*own))
        return tuple(found)

    def _with_decimals(self, numbers: Any, data: Any, arrays: Sequence[Any]) -> tuple[Any, ...]:
        """The numbers and the data as the constraints mean them, and the radii of all leaves."""
        firsts = self._before_decimals
        assert firsts is not None
        if self._retypes:
            numbers = _retyped(numbers, firsts[Leaf.NUMBER], None)
            data = _retyped(data, firsts[Leaf.DATUM], np.cumsum([np.size(x) for x in arrays]))
        radii = tuple(
            namespace(values).where(np.arange(values.size) < first, 0, decimals.radii(values))
            for values, first in zip((self._constants, numbers, data), firsts, strict=True)
        )
        return numbers, data, radii if is_traced(radii) or any(map(np.any, radii)) else None

    def model(self, inputs: Sequence[Any]) -> Model:
        given = {
            plain: lax.stop_gradient(value)
            if is_traced(value)
            else folding.as_known(value, plain.dtype)
            for plain, value in zip(self._inputs, inputs, strict=True)
        }
        parts = self._recipe.followed(given)
        parts, matrices = parts[: self._leaves], self._given_matrices(parts[self._leaves :])
        numbers, data = self._vector(parts[: self._numbers]), self._vector(parts[self._numbers :])
        radii = None
        if self._before_decimals is not None:
            numbers, data, radii = self._with_decimals(numbers, data, parts[self._numbers :])
        nonfinite = not all(
            is_traced(part) or np.isfinite(part).all() for part in parts[self._numbers :]
        )
        nonfinite |= is_traced(data) and self.objective.can_hide_nan
        is_finite = jnp.isfinite(data).all() if is_traced(data) and not nonfinite else None
        objective = Enclosure(numbers, data, is_finite, self.objective, nonfinite)
        if matrices:
            known = self._known(parts) if is_traced((numbers, data)) else np.append(numbers, data)
            objective = dataclasses.replace(objective, matrices=matrices, untraced=known)
        if self.rows is None:
            return Model(objective, None)
        return Model(objective, dataclasses.replace(objective, outputs=self.rows, radii=radii))


def _fitted(lower: Callable[..., _Lowered], most_nodes: int) -> _Lowered:
    with contextlib.suppress(TooLargeError):
        return lower()
    piece = min(most_nodes // _PIECES_IN_A_GRAPH, _LONGEST_PIECE)
    # In pieces, JAX's own functions are lowered as they are written, which some cannot be.
    with contextlib.suppress(UnsupportedError):
        return lower(piece, _ROOM_IF_TIGHT)
    return lower(room=_ROOM_IF_TIGHT)


def _lowered(functions: Sequence[Function], inputs: Sequence[Any], most_nodes: int) -> _Lowered:
    lower = functools.partial(_Lowered, functions, inputs, most_nodes)
    with contextlib.suppress(IsDenseError):
        return _fitted(functools.partial(lower, is_dense=False), most_nodes)
    return _fitted(functools.partial(lower, is_dense=True), most_nodes)


_graphs: Recent[_Lowered] = Recent(32)
_too_large: Recent[int] = Recent(32)
_indices: Recent[tuple[int, ...]] = Recent(32)


def model_of(functions: Sequence[Function]) -> Model:
    """The objective, followed by any constraints. Raises `UnsupportedError` if there is no graph.

    Indices that are known are built into the graph, so it is looked up by their values too.
    """
    inputs = [value for function in functions for value in function.inputs]
    kinds = ((type(function), function.program) for function in functions)
    most_nodes = min(int(memory.on_host() // _BYTES_PER_NODE), MOST_NODES)
    programs = (*kinds, *map(is_traced, inputs), most_nodes)
    if most := _too_large.get(programs):
        raise TooLargeError(most)

    def key(indices: tuple[int, ...]) -> Hashable:
        return programs, indices, *(jaxprs.array_bytes(inputs[i]) for i in indices)

    lowered = _graphs.get(key(_indices.get(programs) or ()))
    if lowered is None:
        with accounts.running(accounts.LOWERING) as row:
            try:
                lowered = _lowered(functions, inputs, most_nodes)
            except TooLargeError as error:
                _too_large.put(programs, error.most)
                raise
        row.work += lowered.objective.graph.size
        _graphs.put(key(_indices.put(programs, lowered.indices)), lowered)
    return lowered.model(inputs)
