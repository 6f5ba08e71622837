"""The ten lines of text that open every .nl file."""

from typing import NamedTuple

import numpy as np

from jaxopt_bb.interfaces.nl.streams import (
    BinaryStream,
    NlError,
    Stream,
    TextStream,
    damaged,
    lacks,
)

MOST_VARIABLES = MOST_CONSTRAINTS = 10_000
_LINES, _LONGEST_COUNT = 10, 18  # digits
_LEAST_COUNTS = (3, 2, 2, 3, 2, 5, 2, 2, 5)  # on each line after the first; the rest are optional
_MOST_COUNTS, _BIG_ENDIAN = 6, 2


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


def opened(data: bytes) -> tuple[Header, Stream]:
    """The header, and the stream of the segments after it."""
    data = data.removeprefix(b"\xef\xbb\xbf")  # the mark that some editors put before UTF-8
    if data[:1] not in (b"g", b"b"):
        raise NlError("it is no .nl file, which starts with 'g' or 'b'. Check the path.")
    *lines, body = data.split(b"\n", _LINES)
    if len(lines) < _LINES:
        raise damaged("its header has fewer than ten lines")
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
            raise NlError(f"it has {count:,} {what}, and the limit is {most:,}. Make it smaller.")
    if not sizes[0]:
        raise NlError("it has no variables, so there is nothing to solve.")
    header = Header(
        sizes[0],
        sizes[1],
        sizes[2],
        sum(defined[:5]),
        entries[0],
        entries[1],
        *_kinds(sizes[0], nonlinear[:3], discrete[:5]),
    )
    if data[:1] == b"g":
        return header, TextStream(body, _LINES)
    return header, BinaryStream(data, len(data) - len(body), is_big_endian=system[2] == _BIG_ENDIAN)
