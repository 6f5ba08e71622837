"""Read an .nl file into the arguments of `minimize` or `maximize`."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxopt_bb.interfaces.nl.expressions import Expressions, Program
from jaxopt_bb.interfaces.nl.header import Header, Preamble, opened, preamble_of
from jaxopt_bb.interfaces.nl.streams import (
    EmptyRangeError,
    NlError,
    Stream,
    UnsupportedModelError,
    damaged,
    lacks,
    not_utf8,
)
from jaxopt_bb.problem.constraints import Constraint
from jaxopt_bb.results.box import Box

MOST_BYTES = 64 * 2**20
# The one suffix that is a constraint. AMPL's `sos` only marks sets that its rows enforce anyway.
_ORDERED_SETS = "sosno"
# Writers put the largest float for a missing bound. From half of that, a range's width overflows.
_NO_BOUND = sys.float_info.max / 2
_REAL_SUFFIX = 4  # a flag in a suffix's kind


class NlModel(NamedTuple):
    """A model with one of the file's objectives, or else with the objective zero."""

    names: list[str]
    maximizes: bool
    objective: Program
    bounds: Box
    constraints: list[Constraint]
    integrality: np.ndarray
    initial: np.ndarray | None  # a point within the bounds, if the file gives any initial value

    @property
    def arguments(self) -> dict[str, Any]:
        return {
            "fun": self.objective,
            "bounds": self.bounds,
            "constraints": self.constraints,
            "integrality": self.integrality,
        }


class _Segments:
    """The rest of the file, by each segment's letter and number."""

    def __init__(self, header: Header, stream: Stream) -> None:
        self._header, self._stream = header, stream
        self.expressions = Expressions(header.variables)
        self.found: dict[tuple[str, int], Any] = {}
        self.maximized: set[int] = set()
        self.initial_values: dict[int, float] = {}
        while not stream.has_ended:
            self._segment(stream.letter())
        self._check_complete()

    def _keep(self, letter: str, number: int, read: Callable[[], Any]) -> None:
        if (letter, number) in self.found:
            raise damaged(f"the segment '{letter}' at {self._stream.place} comes twice")
        self.found[letter, number] = read()

    def _segment(self, letter: str) -> None:
        header, stream = self._header, self._stream
        if letter in ("C", "J"):
            number = stream.index(header.constraints, "constraint")
            self._keep(letter, number, self._expression if letter == "C" else self._linear_part)
        elif letter in ("O", "G"):
            number = stream.index(header.objectives, "objective")
            if letter == "O" and stream.index(2, "the sense"):
                self.maximized.add(number)
            self._keep(letter, number, self._expression if letter == "O" else self._linear_part)
        elif letter == "V":
            self._keep(letter, self._defined_number(), self._definition)
        elif letter in ("r", "b"):
            count = header.constraints if letter == "r" else header.variables
            self._keep(letter, 0, lambda: [self._limits() for _ in range(count)])
        elif letter == "x":
            for _ in range(stream.integer()):
                stream.begin()
                number = stream.index(header.variables, "variable")
                self.initial_values[number] = stream.number()
        elif letter == "d":
            self._skip(stream.integer(), stream.integer, stream.real)
        elif letter == "k":
            self._skip(stream.integer(), stream.integer)
        elif letter == "S":
            kind, count = stream.integer(), stream.integer()
            if stream.name() == _ORDERED_SETS:
                raise lacks("special ordered sets")
            self._skip(
                count, stream.integer, stream.real if kind & _REAL_SUFFIX else stream.integer
            )
        elif letter in ("F", "L"):
            raise lacks("external functions" if letter == "F" else "logical constraints")
        else:
            raise damaged(f"no segment starts with {letter!r}, as at {stream.place}")

    def _skip(self, count: int, *items: Callable[[], Any]) -> None:
        for _ in range(count):
            self._stream.begin()
            for item in items:
                item()

    def _defined_number(self) -> int:
        variables = self._header.variables
        number = self._stream.index(variables + self._header.defined_variables, "variable")
        if number < variables:
            raise damaged(f"variable {number} at {self._stream.place} cannot be defined")
        return number

    def _variable(self) -> int:
        if 0 <= (number := self._stream.integer()) < self._header.variables:
            return number
        if ("V", number) not in self.found:
            raise damaged(f"variable {number} at {self._stream.place} is not defined")
        return self.found["V", number]

    def _expression(self) -> int:
        return self.expressions.read(self._stream, self._variable)

    def _terms(self, count: int) -> list[tuple[int, float]]:
        terms = []
        for _ in range(count):
            self._stream.begin()
            terms.append((self._variable(), self._stream.finite()))
        return terms

    def _linear_part(self) -> list[tuple[int, float]]:
        return self._terms(self._stream.integer())

    def _definition(self) -> int:
        count, _ = self._stream.integer(), self._stream.integer()
        terms = self._terms(count)
        return self.expressions.with_linear_part(self._expression(), terms)

    def _limits(self) -> tuple[float, float]:
        stream = self._stream
        kind = stream.letter()
        if kind == "5":
            raise lacks("complementarity constraints")
        if kind not in ("0", "1", "2", "3", "4"):
            raise damaged(f"bounds were expected at {stream.place}")
        low = stream.real() if kind in "024" else -math.inf
        high = stream.real() if kind in "01" else low if kind == "4" else math.inf
        if low <= high and (_NO_BOUND <= low < math.inf or -math.inf < high <= -_NO_BOUND):
            raise UnsupportedModelError(
                f"the bounds at {stream.place} allow only values near the largest float. Rescale."
            )
        return -math.inf if low <= -_NO_BOUND else low, math.inf if high >= _NO_BOUND else high

    def _check_complete(self) -> None:
        header = self._header
        wanted = {"b": 1, "r": min(header.constraints, 1), "C": header.constraints}
        wanted |= {"O": header.objectives, "J": header.jacobian_entries}
        wanted |= {"G": header.gradient_entries}
        found = dict.fromkeys("VbrCOJG", 0)
        for (letter, _), content in self.found.items():
            found[letter] += len(content) if letter in "JG" else 1
        for letter, count in wanted.items():
            if found[letter] < count:
                raise damaged(f"it has less in its segments '{letter}' than its header says")

    def row(self, nonlinear: str, linear: str, number: int) -> int:
        node = self.found.get((nonlinear, number), self.expressions.constant(0.0))
        return self.expressions.with_linear_part(node, self.found.get((linear, number), ()))


def _check_order(lower: Any, upper: Any, names: Any, is_integer: Any = False) -> None:
    is_empty = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
    if (is_empty := is_empty | (is_integer & (np.ceil(lower) > upper))).any():
        i = int(is_empty.argmax())
        raise EmptyRangeError(
            f"the bounds ({lower[i]}, {upper[i]}) of {names[i]} hold no value that it can take, so "
            "the model is infeasible. Correct them."
        )


def _initial_point(given: dict[int, float], lower: Any, upper: Any) -> np.ndarray | None:
    """As in AMPL, a variable without an initial value starts at 0."""
    usable = {number: value for number, value in given.items() if math.isfinite(value)}
    if not usable:
        return None
    point = np.zeros(lower.size)
    point[list(usable)] = list(usable.values())
    return np.clip(point, lower, upper)


def _contents(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise NlError(f"{error.strerror}. Check the path.") from None
    if len(data) > MOST_BYTES:
        raise NlError(f"it is larger than {MOST_BYTES >> 20} MiB, the limit. Make it smaller.")
    return data


def _names(path: Path, count: int) -> list[str]:
    """The variables' names: from the .col file beside the model, or else their numbers."""
    if not path.is_file():
        return [f"v{i}" for i in range(count)]
    try:
        text = _contents(path).decode("utf-8-sig")
    except UnicodeDecodeError:
        raise not_utf8(path.name) from None
    if "\0" in text:  # No name has this, but every other byte of UTF-16 may.
        raise not_utf8(path.name)
    names = [line.strip() for line in text.strip().split("\n")][:count]
    if len(set(names) - {""}) < count:
        raise NlError(f"{path.name} does not name its {count} variables. Write or delete that.")
    return names


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except NlError as error:
        raise type(error)(f"{path} cannot be read: {error}") from None


def read_preamble(path: Path) -> Preamble:
    with _naming(path):
        return preamble_of(_contents(path))


def read_nl(path: Path, objno: int = 1) -> NlModel:
    """The model with objective number `objno`, counted from 1, or with none for 0.

    Raises `NlError` for a file that is damaged, too large, or has a feature that we lack.
    """
    with _naming(path):
        header, stream = opened(_contents(path))
        if not 0 <= objno <= (last := max(header.objectives, 1)):
            raise ValueError(f"objno must be from 0 to {last} for {path}, not {objno}.")
        segments = _Segments(header, stream)
        names = _names(path.with_suffix(".col"), header.variables)
        lower, upper = np.array(segments.found["b", 0]).T
        lower = np.where(header.is_binary, np.maximum(lower, 0), lower)
        upper = np.where(header.is_binary, np.minimum(upper, 1), upper)
        _check_order(lower, upper, names, header.is_integer)
        constraints = []
        if header.constraints:
            least, most = np.array(segments.found["r", 0]).T
            _check_order(least, most, [f"constraint {i}" for i in range(header.constraints)])
            # A row without limits is no constraint, even where it has no value.
            used = np.flatnonzero(np.isfinite(least) | np.isfinite(most))
            if rows := [segments.row("C", "J", int(i)) for i in used]:
                function = segments.expressions.function(rows)
                constraints.append(Constraint(function, least[used], most[used]))
        objective = segments.expressions.function([segments.row("O", "G", objno - 1)])
    bounds, initial = Box(lower, upper), _initial_point(segments.initial_values, lower, upper)
    maximizes = objno - 1 in segments.maximized
    return NlModel(names, maximizes, objective, bounds, constraints, header.is_integer, initial)
