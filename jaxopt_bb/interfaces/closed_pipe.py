"""Standard output whose reader may leave early, as `head` does."""

import io
import sys
from typing import Any


class _Pipe(io.FileIO):
    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            return len(data)


def tolerate() -> None:
    """Drop what can no longer be read. A command then still saves its files, and keeps its code.

    To end at SIGPIPE would lose those, and would also end at the pipes of the user's function.
    """
    output = sys.stdout
    if isinstance(output, io.TextIOWrapper) and not output.isatty():
        sys.stdout = io.TextIOWrapper(
            io.BufferedWriter(_Pipe(output.fileno(), "w", closefd=False)),
            output.encoding,
            "backslashreplace",  # A name that the encoding lacks must not cost the result either.
            line_buffering=output.line_buffering or output.write_through,
        )
