"""The ten lines of text that open every .nl file."""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxopt_bb.interfaces.nl.streams import (
    BinaryStream,
    IntegerFormats,
    NlError,
    Stream,
    TextStream,
    UnsupportedModelError,
    damaged,
    lacks,
    not_utf8,
)

MOST_VARIABLES = MOST_CONSTRAINTS = 10_000
_LINES, _LONGEST_COUNT = 10, 18  # digits
_LEAST_COUNTS = (3, 2, 2, 3, 2, 5, 2, 2, 5)  # on each line after the first; the rest are optional
_MOST_COUNTS, _BIG_ENDIAN = 6, 2
_USUAL_OPTIONS, _MOST_OPTIONS = (1, 1, 0), 9
_HAS_BASIS_TOLERANCE = 3  # as the second option; a real number then follows the options
# A file's first letter, in either case, gives its form.
_TEXT_FORM = b"g"
_BINARY_FORMS = {
    b"b": IntegerFormats(),
    b"z": IntegerFormats(operator="h"),
    b"h": IntegerFormats(ordinary="q", operator="h"),
}


class Preamble(NamedTuple):
    """What a .sol file repeats from the header. Even a model that we refuse has it."""

    options: tuple[int, ...]
    basis_tolerance: float | None
    variables: int
    constraints: int
    objectives: int


class Header(NamedTuple):
    variables: int
    constraints: int
    objectives: int
    defined_variables: int
    jacobian_entries: int
    gradient_entries: int
    is_integer: np.ndarray
    is_binary: np.ndarray


def _counts(lines: list[bytes]) -> list[list[int]]:
    rows = []
    for number, (line, least) in enumerate(zip(lines, _LEAST_COUNTS, strict=True), start=2):
        words = line.partition(b"#")[0].split()
        if len(words) < least or not all(w.isdigit() and len(w) < _LONGEST_COUNT for w in words):
            raise damaged(f"line {number} should hold at least {least} whole numbers")
        rows.append([int(word) for word in words] + [0] * _MOST_COUNTS)
    return rows


def _kinds(size: int, nonlinear: list[int], discrete: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Variables come in blocks by where they occur, and each block has its integers last."""
    (in_constraints, in_objectives, in_both), (binary, linear, *counts) = nonlinear, discrete
    ends = [0, in_both, in_constraints, max(in_constraints, in_objectives), size]
    is_integer, is_binary = np.zeros(size, bool), np.zeros(size, bool)
    for start, end, count in zip(ends, ends[1:], [*counts, binary + linear], strict=False):
        if not start + count <= end <= size:
            raise damaged("the kinds of variables in its header do not add up")
        is_integer[end - count : end] = True
    is_binary[size - linear - binary : size - linear] = True
    return is_integer, is_binary


def _split(data: bytes) -> tuple[list[bytes], bytes]:
    """The lines of the header, and the rest."""
    data = data.removeprefix(b"\xef\xbb\xbf")  # the mark that some editors put before UTF-8
    if b"\0" in data[:4]:
        raise not_utf8("its header")
    if data[:1].lower() not in (_TEXT_FORM, *_BINARY_FORMS):
        raise NlError("it is no .nl file, which starts with g, b, h or z. Check the path.")
    *lines, body = data.split(b"\n", _LINES)
    if len(lines) < _LINES:
        raise damaged("its header has fewer than ten lines")
    return lines, body


def _options(first_line: bytes) -> tuple[tuple[int, ...], float | None]:
    """The options that a .sol file must repeat. If they cannot be read, the usual ones stand in."""
    with contextlib.suppress(ValueError, IndexError):
        count, *words = first_line[1:].partition(b"#")[0].split()
        options = tuple(map(int, words[: int(count)]))
        if len(_USUAL_OPTIONS) <= len(options) <= _MOST_OPTIONS:
            has_tolerance = options[1] == _HAS_BASIS_TOLERANCE
            return options, float(words[len(options)]) if has_tolerance else None
    return _USUAL_OPTIONS, None


def preamble_of(data: bytes) -> Preamble:
    lines, _ = _split(data)
    variables, constraints, objectives, *_ = _counts(lines[1:])[0]
    return Preamble(*_options(lines[0]), variables, constraints, objectives)


def opened(data: bytes) -> tuple[Header, Stream]:
    """The header, and the stream of the segments after it."""
    lines, body = _split(data)
    sizes, kinds, _, nonlinear, system, discrete, entries, _, defined = _counts(lines[1:])
    if sizes[5]:
        raise lacks("logical constraints")
    if kinds[2]:
        raise lacks("complementarity constraints")
    if system[1]:
        raise lacks("external functions")
    limits = {"variables": MOST_VARIABLES, "constraints": MOST_CONSTRAINTS}
    for count, (what, most) in zip(sizes, limits.items(), strict=False):
        if count > most:
            raise UnsupportedModelError(
                f"it has {count:,} {what}, and the limit is {most:,}. Make it smaller."
            )
    if not sizes[0]:
        raise UnsupportedModelError("it has no variables, so there is nothing to solve.")
    header = Header(
        sizes[0],
        sizes[1],
        sizes[2],
        sum(defined[:5]),
        entries[0],
        entries[1],
        *_kinds(sizes[0], nonlinear[:3], discrete[:5]),
    )
    if (form := lines[0][:1].lower()) == _TEXT_FORM:
        return header, TextStream(body, _LINES)
    start, is_big_endian = len(data) - len(body), system[2] == _BIG_ENDIAN
    return header, BinaryStream(data, start, _BINARY_FORMS[form], is_big_endian=is_big_endian)
