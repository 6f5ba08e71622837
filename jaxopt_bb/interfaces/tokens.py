"""Split a formula into tokens, as people type or paste it."""

import re
import unicodedata
from typing import NamedTuple

MAX_LENGTH = 10_000

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_SPELLINGS = {
    **dict.fromkeys("−–—‐‑", "-"),
    **dict.fromkeys("×·⋅∙∗", "*"),
    **dict.fromkeys("÷∕⁄", "/"),
    **dict.fromkeys("[{", "("),
    **dict.fromkeys("]}", ")"),
    "**": "^",
    "≤": "<=",
    "≥": ">=",
    "==": "=",
}
_TOKEN = re.compile(
    rf"""(?P<space>[\s\u200b\ufeff]+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)
    |(?P<superscript>⁻?[{_SUPERSCRIPTS}]+)
    |(?P<name>π|[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}π]*)
    |(?P<symbol>\*\*|[<>=]=|.)""",
    re.VERBOSE | re.DOTALL,
)
_CONTEXT = 40  # characters that an error shows on each side of the spot


class FormulaError(ValueError):
    """A formula that cannot be read, with a caret under the spot."""

    def __init__(self, complaint: str, text: str, position: int) -> None:
        start = max(0, position - _CONTEXT)
        shown = "".join(c if c.isprintable() else " " for c in text[start : position + _CONTEXT])
        super().__init__(f"{complaint}\n  {shown}\n  {' ' * (position - start)}^")


class Token(NamedTuple):
    kind: str  # number, superscript, name, symbol or end
    text: str
    position: int


def plain(text: str) -> str:
    """Subscripts, italics and wide letters as ordinary characters, so that x₁ is x1."""
    return unicodedata.normalize("NFKC", text)


def tokenize(text: str) -> list[Token]:
    """The tokens of `text`, the last of kind "end"."""
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"The formula has {len(text):,} characters and the limit is {MAX_LENGTH:,}. "
            "Put the function in a Python file and pass file.py:name."
        )
    tokens = []
    for match in _TOKEN.finditer(text):
        kind, spelled = str(match.lastgroup), plain(match.group())
        # Made plain, e⁻ˣ would be e - x.
        if kind != "superscript" and "<super>" in unicodedata.decomposition(match.group()[0]):
            complaint = "Only a whole number can be a superscript. Write the exponent as ^(...)."
            raise FormulaError(complaint, text, match.start())
        if kind != "space":
            spelled = _SPELLINGS.get(spelled, spelled).replace("−", "-")
            tokens.append(Token(kind, spelled, match.start()))
    return [*tokens, Token("end", "", len(text))]
