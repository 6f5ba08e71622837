"""The error for a function that has no graph, in the words and at the line that the user wrote."""

import os
from collections.abc import Sequence
from typing import Any

import jax

from jaxopt_bb.arrays import jaxprs

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_OWN_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep


class UnsupportedError(NotImplementedError, ValueError):
    """The function cannot be enclosed. `cause` is a sentence without its full stop."""

    def __init__(self, cause: str, remedy: str = "Rewrite that part") -> None:
        super().__init__(
            f"{cause}, so nothing can be proved about this function. {remedy}, or use "
            "method='multistart'."
        )
        self.cause, self.remedy = cause, remedy


class TooLargeError(UnsupportedError):
    def __init__(self, most: int) -> None:
        cause = f"The function takes more than the {most:,} scalar operations that fit memory_limit"
        super().__init__(cause, "Raise that, or give it fewer data or steps")
        self.most = most


class NoRuleError(Exception):
    """Raised at an equation. On its way out it collects the equations that hold that one."""

    def __init__(self, operation: str) -> None:
        super().__init__(operation)
        self.operation = operation
        self.equations: list[Any] = []  # the innermost first

    def for_user(self) -> UnsupportedError:
        return UnsupportedError(f"No interval rule covers {self.operation}{_call(self.equations)}")


def is_jax_function(eqn: Any) -> bool:
    """Whether the equation calls a function that JAX itself defines."""
    if (called := jaxprs.called_jaxpr(eqn)) is None:
        return False
    return _JAX_FOLDER in (jaxprs.open_jaxpr(called)[0].debug_info.func_src_info or "")


def _call(equations: Sequence[Any]) -> str:
    """Which of JAX's functions the user called, and where; as much of that as JAX has kept."""
    if not equations:
        return ""
    eqn = next(filter(is_jax_function, reversed(equations)), equations[0])
    name = str(eqn.params.get("name", "")).strip("_")
    for frame in getattr(eqn.source_info.traceback, "frames", ()):
        if not frame.file_name.startswith(_JAX_FOLDER):
            is_ours = frame.file_name.startswith(_OWN_FOLDER)
            place = "" if is_ours else f" at {os.path.basename(frame.file_name)}:{frame.line_num}"
            return f", in the call of {name}{place}" if name else place
        if frame.function_name.isidentifier() and not frame.function_name.startswith("_"):
            name = frame.function_name if frame.function_name != "current" else name
    return ""
