"""The items of an .nl file. Its text and binary forms differ only in how those are written."""

import abc
import math
import struct
from typing import NamedTuple

_LONGEST_NUMBER = 300  # characters; a longer whole number would not fit in a float


class NlError(ValueError):
    """The file cannot be solved. The message says why, and what to do."""


class UnsupportedModelError(NlError):
    """The file is sound, but its model is too large or has a feature that we lack."""


class EmptyRangeError(NlError):
    """The bounds of a variable or a constraint hold no value, so the model is infeasible."""


def damaged(cause: str) -> NlError:
    return NlError(f"it is truncated or damaged: {cause}. Write it again.")


def lacks(feature: str) -> NlError:
    return UnsupportedModelError(
        f"it has {feature}, which jaxopt-bb lacks. Write the model without that."
    )


def not_utf8(file: str) -> NlError:
    return NlError(
        f"the encoding of {file} is not UTF-8, but another such as UTF-16 or Windows-1252. "
        "Save it as UTF-8."
    )


class IntegerFormats(NamedTuple):
    """The formats of `struct` in which the variants of the binary form differ."""

    ordinary: str = "i"
    operator: str = "i"


class Stream(abc.ABC):
    """A record is a line of the text form: perhaps a letter, and then some numbers."""

    _integers = IntegerFormats()

    @property
    @abc.abstractmethod
    def has_ended(self) -> bool: ...

    @property
    @abc.abstractmethod
    def place(self) -> str:
        """Where the last record was, for a message."""

    @abc.abstractmethod
    def letter(self) -> str:
        """Begin a record that starts with a letter."""

    @abc.abstractmethod
    def begin(self) -> None:
        """Begin a record that has no letter."""

    @abc.abstractmethod
    def _next(self, code: str) -> int | float:
        """The next number, which in the binary form has this format of `struct`."""

    @abc.abstractmethod
    def name(self) -> str: ...

    def integer(self, code: str | None = None) -> int:
        return int(self._next(code or self._integers.ordinary))

    def operator(self) -> int:
        return self.integer(self._integers.operator)

    def index(self, limit: int, what: str) -> int:
        if not 0 <= (found := self.integer()) < limit:
            raise damaged(f"{what} {found} at {self.place} is out of range")
        return found

    def number(self) -> float:
        """A real number, which may be NaN or infinite."""
        return self._next("d")

    def real(self) -> float:
        if math.isnan(found := self.number()):
            raise damaged(f"the number at {self.place} is NaN")
        return found

    def finite(self) -> float:
        if math.isinf(found := self.real()):
            raise damaged(f"the coefficient at {self.place} is infinite")
        return found


class TextStream(Stream):
    def __init__(self, body: bytes, lines_before: int) -> None:
        text = body.decode("latin-1").rstrip(" \t")
        if text and not text.endswith(("\n", "\r")):
            # A number that has lost its last digits could not be noticed in any other way.
            raise NlError("it seems truncated, since it ends without a line break. Write it again.")
        self._lines, self._lines_before = text.rstrip().split("\n"), lines_before
        self._read = 0 if text.strip() else len(self._lines)
        self._words: list[str] = []

    @property
    def has_ended(self) -> bool:
        return self._read >= len(self._lines)

    @property
    def place(self) -> str:
        return f"line {self._lines_before + self._read}"

    def _line(self) -> str:
        if self.has_ended:
            raise damaged("it ends in the middle of a segment")
        self._read += 1
        return self._lines[self._read - 1].partition("#")[0].strip()

    def letter(self) -> str:
        line = self._line()
        self._words = line[1:].split()[::-1]
        return line[:1]

    def begin(self) -> None:
        self._words = self._line().split()[::-1]

    def _next(self, code: str) -> int | float:
        try:
            word = self._words.pop()
            if "_" in word or len(word) > _LONGEST_NUMBER:
                raise ValueError
            return float(word) if code == "d" else int(word)
        except (IndexError, ValueError):
            raise damaged(f"a number is missing or malformed at {self.place}") from None

    def name(self) -> str:
        return self._words.pop() if self._words else ""


class BinaryStream(Stream):
    def __init__(
        self, data: bytes, start: int, integers: IntegerFormats, *, is_big_endian: bool
    ) -> None:
        self._data, self._at, self._integers = data, start, integers
        self._formats = {code: struct.Struct("<>"[is_big_endian] + code) for code in "Bhiqd"}

    @property
    def has_ended(self) -> bool:
        return self._at >= len(self._data)

    @property
    def place(self) -> str:
        return f"byte {self._at}"

    def letter(self) -> str:
        return chr(self.integer("B"))

    def begin(self) -> None:
        pass

    def _next(self, code: str) -> int | float:
        layout = self._formats[code]
        if self._at + layout.size > len(self._data):
            raise damaged("it ends in the middle of a segment")
        self._at += layout.size
        return layout.unpack_from(self._data, self._at - layout.size)[0]

    def name(self) -> str:
        if not 0 <= (length := self.integer("i")) < len(self._data) - self._at:
            raise damaged(f"the length {length} at {self.place} is out of range")
        self._at += length
        return self._data[self._at - length : self._at].decode("latin-1")
